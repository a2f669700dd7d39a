"""The barometer: a height with a bias that walks, left out wherever the rotor wash may reach it."""

from dataclasses import dataclass, replace

import numpy as np

from companion.inertial.atmosphere import PRESSURE_RANGE_PA, pressure_altitude
from companion.navigation import tuning
from companion.navigation.aids.base import Aid, Observation, gated
from companion.navigation.ekf import BARO_BIAS, Ekf
from companion.navigation.history import History, Outcome
from drivers.samples import NS_PER_S, Array, BaroSample, LandedState


@dataclass(frozen=True, slots=True)
class BaroState:
    is_first: bool = True
    ground_down_m: float | None = None
    last: tuple[int, float] | None = None  # the time and the filter's height at the last reading that was tried
    walked: float = 0.0  # the variance that the bias has gained so far, for the pose graph


@dataclass(frozen=True, eq=False)
class Height(Observation):
    down_m: float
    landed: LandedState = LandedState.IN_AIR

    def screen(self, ekf: Ekf) -> str | None:
        state, down_m = ekf.recall(BaroState), float(ekf.position[2])
        began_at_rest = state.is_first and self.landed is LandedState.UNKNOWN and ekf.speed < tuning.STANDING_M_S
        ground_m = down_m if self.landed is LandedState.ON_GROUND or began_at_rest else state.ground_down_m
        ekf.remember(replace(state, is_first=False, ground_down_m=ground_m))
        # The place of landing may lie higher or lower than that of take-off.
        is_low = ground_m is not None and abs(down_m - ground_m) < tuning.ROTOR_WASH_M
        return "rotor wash" if is_low or self.landed is LandedState.LANDING else None

    def is_started(self, ekf: Ekf) -> bool:
        return ekf.recall(BaroState).last is not None

    def start(self, ekf: Ekf) -> Outcome:
        residual, jacobian = self.linearise(ekf)
        ekf.reset(ekf.gain_of(BARO_BIAS), residual, jacobian, np.array([self.deviation(ekf) ** 2]))
        self._note(ekf, 100 * residual[0] ** 2 * self.is_started(ekf))
        return gated(0.0)

    def fuse(self, ekf: Ekf) -> Outcome:
        last, deviation = ekf.recall(BaroState).last, self.deviation(ekf)
        assert last
        # The error that speed brings lasts a second or more, so the bias must be able to take it up.
        by_speed = min(deviation - tuning.BARO_NOISE_M, tuning.BARO_MOST_WALK_BY_SPEED)
        walk = (tuning.BARO_WALK_PER_ROOT_S**2 + by_speed**2) * (self.time_ns - last[0]) / NS_PER_S
        walk += tuning.BARO_WALK_PER_ROOT_M**2 * abs(ekf.position[2] - last[1])
        ekf.add_noise(BARO_BIAS, walk)
        self._note(ekf, walk)
        residual, jacobian = self.linearise(ekf)
        outcome = gated(float(residual[0] ** 2 / (jacobian[0] @ ekf.covariance @ jacobian[0] + deviation**2)))
        if outcome.fused:
            # In a climb of a few metres, the baro's errors would teach a metric odometry a worse scale than its own.
            holds_scales = ekf.attachment is not None and ekf.attachment.model.is_metric
            ekf.update(residual, jacobian, np.array([deviation**2]), holds_scales)
        return outcome

    def deviation(self, ekf: Ekf) -> float:
        return tuning.BARO_NOISE_M + tuning.BARO_NOISE_PER_SPEED_SQUARED * ekf.speed**2

    def linearise(self, ekf: Ekf) -> tuple[Array, Array]:
        jacobian = ekf.plain_jacobian()[8:]
        jacobian[0, BARO_BIAS] = 1
        return np.array([self.down_m - ekf.position[2] - ekf.values[BARO_BIAS]]), jacobian

    def _note(self, ekf: Ekf, walk: float) -> None:
        state = ekf.recall(BaroState)
        ekf.remember(replace(state, last=(self.time_ns, float(ekf.position[2])), walked=state.walked + walk))


class BaroAid(Aid):
    def __init__(self, history: History) -> None:
        super().__init__("baro", history, "no pressure")
        self._readings: list[BaroSample] = []

    def add(self, sample: BaroSample, landed: LandedState) -> None:
        readings = self._readings
        if not PRESSURE_RANGE_PA[0] < sample.pressure_pa < PRESSURE_RANGE_PA[1]:
            return
        if readings and sample.time_ns - readings[0].time_ns >= tuning.TICK_S * NS_PER_S:
            time_ns = sum(each.time_ns for each in readings) // len(readings)
            down_m = -pressure_altitude(sum(each.pressure_pa for each in readings) / len(readings))
            self.insert(Height(time_ns, self.name, down_m, landed))
            readings.clear()
        readings.append(sample)
