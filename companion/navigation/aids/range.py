"""The rangefinder: the height above one spot of ground, whose own height is a state.

Nothing says that the ground is level, so the range measures a change of height only while the beam stays near that
spot, as in a hover, a take-off or a landing. When the beam moves on, or meets a step, the ground is found again and the
pose stays where it is.
"""

import math
from dataclasses import dataclass

import numpy as np

from companion.config.schema import RangeConfig
from companion.inertial.beam import Beam, beam_of
from companion.navigation import tuning
from companion.navigation.aids.base import Aid, Observation
from companion.navigation.ekf import Ekf
from companion.navigation.history import History, Outcome
from companion.navigation.status import Phase
from drivers.samples import NS_PER_S, Array, RangeSample

NO_RETURN, NOT_DOWN, STEP = "no return", "the beam does not point down", "a step in the ground"


@dataclass(frozen=True, slots=True, eq=False)
class Ground:
    state: int | None = None  # its place in the filter, which gains it with the first reading
    place: Array | None = None  # north and east


@dataclass(frozen=True, eq=False)
class Clearance(Observation):
    beam: Beam

    def screen(self, ekf: Ekf) -> str | None:
        return NOT_DOWN if ekf.state.world_from_imu[2] @ self.beam.direction < tuning.RANGE_DOWN_COSINE else None

    def is_started(self, ekf: Ekf) -> bool:
        return self._strayed_m(ekf) < tuning.RANGE_SPOT_RADIUS_M

    def is_timed_out(self, ekf: Ekf) -> bool:
        """A rejected reading is far more likely a step than a fault of the filter, and waiting would gain nothing."""
        return ekf.status(self.source).phase is Phase.REJECTED

    def start(self, ekf: Ekf) -> Outcome:
        state = ekf.recall(Ground).state or ekf.augment(1)
        ekf.remember(Ground(state, self._spot(ekf)[:2]))
        ekf.reset(ekf.gain_of(state), *self.linearise(ekf), np.array([self._variance(ekf)]))
        return Outcome(Phase.FUSING)

    def fuse(self, ekf: Ekf) -> Outcome:
        (residual, jacobian), variance = self.linearise(ekf), self._variance(ekf)
        statistic = float(residual[0] ** 2 / (jacobian[0] @ ekf.covariance @ jacobian[0] + variance))
        if statistic > tuning.GATE_1D:
            return Outcome(Phase.REJECTED, statistic, STEP)
        # The vision tier has had this reading for its scale. And `vio` soon mends the error that it has at take-off,
        # so a climb would teach the filter a scale that no longer holds.
        ekf.update(residual, jacobian, np.array([variance]), holds_scales=True)
        return Outcome(Phase.FUSING, statistic)

    def linearise(self, ekf: Ekf) -> tuple[Array, Array]:
        """The spot's depth below the ground, which should be none."""
        state = ekf.recall(Ground).state
        north, east, _ = ekf.state.world_from_imu @ self.beam.spot
        jacobian = -np.array([[east, -north, 0, 0, 0, 0, 0, 0, 1]]) @ ekf.plain_jacobian()
        jacobian[0, state] = 1
        return np.array([self._spot(ekf)[2] - ekf.values[state]]), jacobian

    def _variance(self, ekf: Ekf) -> float:
        noise_m = self.beam.deviation_m(ekf.state.velocity @ ekf.state.world_from_imu)
        return noise_m**2 + (tuning.RANGE_GROUND_SLOPE * self._strayed_m(ekf)) ** 2

    def _spot(self, ekf: Ekf) -> Array:
        return ekf.position + ekf.state.world_from_imu @ self.beam.spot

    def _strayed_m(self, ekf: Ekf) -> float:
        place = ekf.recall(Ground).place
        return math.inf if place is None else math.dist(place, self._spot(ekf)[:2])


class RangeAid(Aid):
    def __init__(self, config: RangeConfig, history: History) -> None:
        super().__init__("range", history, "no readings")
        self._config = config
        self._taken_ns: int | None = None

    @property
    def is_present(self) -> bool:
        return self._taken_ns is not None

    def add(self, sample: RangeSample) -> None:
        if self._taken_ns is not None and 0 <= sample.time_ns - self._taken_ns < tuning.SHORTEST_INTERVAL_S * NS_PER_S:
            return
        self._taken_ns = sample.time_ns
        if beam := beam_of(sample, self._config):
            self.insert(Clearance(sample.time_ns, self.name, beam))
        else:
            self.stop(sample.time_ns, NO_RETURN)
