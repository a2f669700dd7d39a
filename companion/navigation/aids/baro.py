"""The barometer: a height with a bias that walks, left out wherever the rotors' wash may reach it."""

from dataclasses import dataclass

import numpy as np

from companion.inertial.atmosphere import PRESSURE_RANGE_PA, pressure_altitude
from companion.navigation.filter import NavigationFilter
from companion.navigation.journal import Journal, Outcome
from companion.navigation.layout import BARO_BIAS
from companion.navigation.status import Phase, SourceStatus
from drivers.samples import NS_PER_S, Array, BaroSample, LandedState

_MEAN_OVER_NS = NS_PER_S // 4
_NOISE_M = 0.25
_NOISE_PER_SPEED_SQUARED = 0.005  # the share of the dynamic pressure that reaches the sensor, in m per (m/s)^2
_WALK_PER_ROOT_SECOND = 0.07
# That error is bounded, and a walk is not. A faster one would leave a wing's height unheld within minutes.
_MOST_WALK_BY_SPEED = 0.3
# Air that is not the standard atmosphere's makes a climb read some per cent wrong.
_WALK_PER_ROOT_METRE = 0.1
GATE = 16.0
_REZERO_AFTER_S = 3.0
_WASH_HEIGHT_M = 2.0
_STANDING_SPEED = 0.5


def walk_variance(deviation_m: float, elapsed_s: float) -> float:
    """The error that speed brings lasts a second or more, so the bias must be able to take it up."""
    return (_WALK_PER_ROOT_SECOND**2 + min(deviation_m - _NOISE_M, _MOST_WALK_BY_SPEED) ** 2) * elapsed_s


@dataclass(frozen=True, slots=True)
class Height:
    time_ns: int
    down_m: float
    rezero: bool = False

    def deviation(self, running: NavigationFilter) -> float:
        return _NOISE_M + _NOISE_PER_SPEED_SQUARED * float(running.state.velocity @ running.state.velocity)

    def apply(self, running: NavigationFilter) -> Outcome:
        last, running.last_baro = running.last_baro, (self.time_ns, float(running.position[2]))
        residual, jacobian = self.linearise(running)
        noise = self.deviation(running) ** 2
        if last is None or self.rezero:
            running.values[BARO_BIAS] += residual[0]
            running.redefine(slice(BARO_BIAS, BARO_BIAS + 1), np.eye(1, running.size, BARO_BIAS) - jacobian)
            running.loosen(BARO_BIAS, noise)
            return Outcome(True)
        elapsed_s, climbed_m = (self.time_ns - last[0]) / NS_PER_S, abs(running.position[2] - last[1])
        running.loosen(
            BARO_BIAS, walk_variance(self.deviation(running), elapsed_s) + _WALK_PER_ROOT_METRE**2 * climbed_m
        )
        statistic = float(residual[0] ** 2 / (jacobian[0] @ running.covariance @ jacobian[0] + noise))
        if statistic < GATE:
            running.update(residual, jacobian, np.array([noise]))
        return Outcome(statistic < GATE, statistic)

    def linearise(self, running: NavigationFilter) -> tuple[Array, Array]:
        jacobian = running.plain_jacobian()[8:]
        jacobian[0, BARO_BIAS] = 1
        return np.array([self.down_m - running.position[2] - running.values[BARO_BIAS]]), jacobian


class BaroAid:
    def __init__(self, journal: Journal) -> None:
        self.status = SourceStatus(reason="no pressure")
        self._journal = journal
        self._readings: list[BaroSample] = []
        self._ground_down_m: float | None = None
        self._has_looked = False

    def add(self, sample: BaroSample, landed: LandedState) -> None:
        running = self._journal.latest
        if running is None or not PRESSURE_RANGE_PA[0] < sample.pressure_pa < PRESSURE_RANGE_PA[1]:
            return
        if self._is_in_wash(running, landed):
            self._readings.clear()
            self.status.idle(sample.time_ns, "rotor wash")
            return
        if self._readings and sample.time_ns - self._readings[0].time_ns >= _MEAN_OVER_NS:
            self._fuse(self._readings)
            self._readings = []
        self._readings.append(sample)

    def _is_in_wash(self, running: NavigationFilter, landed: LandedState) -> bool:
        standing = landed is LandedState.UNKNOWN and np.linalg.norm(running.state.velocity) < _STANDING_SPEED
        if landed is LandedState.ON_GROUND or (standing and not self._has_looked):
            self._ground_down_m = float(running.position[2])
        self._has_looked = True
        # The place of landing may lie higher or lower than that of take-off.
        near_ground = (
            self._ground_down_m is not None and abs(running.position[2] - self._ground_down_m) < _WASH_HEIGHT_M
        )
        return bool(near_ground) or landed is LandedState.LANDING

    def _fuse(self, readings: list[BaroSample]) -> None:
        time_ns = sum(each.time_ns for each in readings) // len(readings)
        down_m = -pressure_altitude(sum(each.pressure_pa for each in readings) / len(readings))
        if entry := self._journal.insert(
            Height(time_ns, down_m, self.status.rejected_for_s(time_ns) > _REZERO_AFTER_S)
        ):
            self.status.statistic = entry.outcome.statistic
            if entry.outcome.fused:
                self.status.enter(Phase.FUSING, time_ns)
            else:
                self.status.enter(Phase.REJECTED, time_ns, "it contradicts the other sensors")
