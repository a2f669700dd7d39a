"""The GPS, and how far each fix is trusted.

`GpsAid` drops the samples that the receiver itself calls poor. `Fix` gates the rest against the filter, and says how
long they may be rejected before it is the filter that is reset. Whether it or the odometry is wrong is for `trust.py`.
"""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from companion.config.schema import GpsConfig
from companion.geometry.earth import Place
from companion.geometry.rotations import skew
from companion.inertial.state import ATTITUDE, GRAVITY, GYRO_BIAS, VELOCITY
from companion.navigation import tuning
from companion.navigation.aids.base import Aid, Observation, gated
from companion.navigation.aids.gps_noise import GpsErrors, GpsNoise
from companion.navigation.ekf import EARTH, GPS_BIAS, GPS_LATENCY, Ekf, chi_square
from companion.navigation.history import History, Measurement, Outcome
from companion.navigation.status import Phase
from drivers.samples import NS_PER_S, Array, GpsSample


@dataclass(frozen=True, slots=True, eq=False)
class GpsState:
    datum: Place | None = None  # None until a fix has tied the filter to the Earth
    tied_ns: int = 0
    noise: GpsNoise | None = None
    last: "Fix | None" = None
    last_misfit: tuple[int, Array] | None = None  # the filter's resets then, and the residual that it was left with
    velocity_is_fused: bool = False  # of the last fix
    velocity_rejections: int = 0  # in a row
    credit_s: float = tuning.REJECTION_TIMEOUT_S  # the first fixes may be the wrong ones, so trust has to be earned
    aided_ns: int = 0  # when a position or a velocity was last fused
    reset_ns: int | None = None  # when the aircraft's motion was last reset to a fix
    dispute: str = ""  # why no fix is fused, if the GPS has lost against the odometry

    def reset_age_s(self, time_ns: int) -> float:
        return math.inf if self.reset_ns is None else (time_ns - self.reset_ns) / NS_PER_S


@dataclass(frozen=True, eq=False)
class Dispute(Measurement):
    """Rejects every later fix, or with no reason ends that. Put into the past, it undoes the fixes since."""

    reason: str

    def apply(self, ekf: Ekf) -> Outcome:
        ekf.remember(replace(ekf.recall(GpsState), dispute=self.reason))
        return Outcome()


@dataclass(frozen=True, eq=False)
class Fix(Observation):
    """Its time is the sample's stamp less `latency_s`."""

    latency_s: float
    datum: Place
    position: Array  # of the antenna, from the datum
    velocity: Array  # NaN where unknown
    stated: Array  # the receiver's deviation on a level axis and on the vertical
    antenna: Array
    imu_reading: Array

    def screen(self, ekf: Ekf) -> str | None:
        return None if ekf.north_aligned else "heading unknown"

    def is_started(self, ekf: Ekf) -> bool:
        """Fixes from before a correction of the heading were compared with a wrong track."""
        state = ekf.recall(GpsState)
        return state.datum == self.datum and state.tied_ns >= ekf.heading_corrected_ns

    def start(self, ekf: Ekf) -> Outcome:
        """Ties the filter to the Earth. The pose about the start stays as it is."""
        errors = self.errors(ekf)
        ekf.initialise(GPS_LATENCY, self.latency_s, tuning.GPS_LATENCY_DEVIATION_S**2)
        ekf.initialise(GPS_BIAS, 0.0, errors.wander**2)
        residual, jacobian = self.linearise(ekf)
        ekf.reset(ekf.gain_of(EARTH), residual[:3], jacobian[:3], errors.white**2)
        ekf.remember(replace(ekf.recall(GpsState), datum=self.datum, tied_ns=self.time_ns, last_misfit=None))
        return self._update(ekf, errors, spent_rows=3)

    def fuse(self, ekf: Ekf) -> Outcome:
        return self._update(ekf, self._propagate_bias(ekf), spent_rows=0)

    def is_timed_out(self, ekf: Ekf) -> bool:
        state, rejected_s = ekf.recall(GpsState), ekf.status(self.source).rejected_for_s(self.time_ns)
        if state.dispute:
            return False
        if ekf.has_odometry:
            return rejected_s > min(tuning.GPS_TIMEOUT_WITH_ODOMETRY_S, state.credit_s)
        unaided_s = min(rejected_s, (self.time_ns - state.aided_ns) / NS_PER_S)
        # If velocity and position are both rejected, a shock that the IMU missed is likelier than a GPS fault.
        is_shocked = state.velocity_rejections >= tuning.IN_A_ROW and rejected_s > 0
        is_lost = unaided_s > tuning.REJECTION_TIMEOUT_S or is_shocked
        return is_lost or rejected_s > min(tuning.GPS_TIMEOUT_ON_VELOCITY_S, state.credit_s)

    def reset(self, ekf: Ekf) -> Outcome:
        """With odometry the track is sound, and only lies elsewhere on the Earth. Without it the fix is believed."""
        if ekf.has_odometry:
            return self.start(ekf)
        errors = self._propagate_bias(ekf)
        ekf.add_plain_error(np.diag(np.repeat([tuning.ROUGH_TILT_RAD, tuning.UNSEEN_SPEED_M_S, 0, 0, 0], 3) ** 2))
        residual, jacobian = self.linearise(ekf)
        gain, rows = np.hstack([ekf.shift_error(), ekf.gain_of(VELOCITY)]), np.isfinite(residual)
        noise = self._noise(errors, jacobian) * np.append(np.ones(3), errors.speed_samples)
        ekf.reset(gain[:, rows], residual[rows], jacobian[rows], noise[rows])
        ekf.resets += 1
        ekf.remember(replace(ekf.recall(GpsState), reset_ns=self.time_ns))
        return self._update(ekf, errors, spent_rows=6)

    def errors(self, ekf: Ekf | None) -> GpsErrors:
        noise = ekf.recall(GpsState).noise if ekf else None
        return (noise or GpsNoise.first(self.stated)).errors(self.stated)

    def linearise(self, ekf: Ekf) -> tuple[Array, Array]:
        state, values = ekf.state, ekf.values
        lever, swing = self.lever(ekf)
        acceleration = state.world_from_imu @ (self.imu_reading[3:] - state.accel_bias) + GRAVITY
        rates = np.append(state.velocity + swing, acceleration)
        predicted = np.append(ekf.position + lever + values[EARTH] + values[GPS_BIAS], rates[:3])
        predicted += rates * (self.latency_s - values[GPS_LATENCY])

        jacobian = ekf.plain_jacobian()[[6, 7, 8, 3, 4, 5]]
        jacobian[:, ATTITUDE] -= np.vstack([skew(lever), skew(swing)])
        jacobian[3:, GYRO_BIAS] = state.world_from_imu @ skew(self.antenna)
        jacobian[:3, EARTH] = jacobian[:3, GPS_BIAS] = np.eye(3)
        jacobian[:, GPS_LATENCY] = -rates
        return np.append(self.position, self.velocity) - predicted, jacobian

    def lever(self, ekf: Ekf) -> tuple[Array, Array]:
        """The antenna's position and velocity, less the IMU's."""
        attitude, angular_rate = ekf.state.world_from_imu, self.imu_reading[:3] - ekf.state.gyro_bias
        return attitude @ self.antenna, attitude @ skew(angular_rate) @ self.antenna

    def _propagate_bias(self, ekf: Ekf) -> GpsErrors:
        last, errors = ekf.recall(GpsState).last, self.errors(ekf)
        assert last
        kept = np.full(3, math.exp((last.time_ns - self.time_ns) / NS_PER_S / tuning.GPS_CORRELATION_S))
        # A receiver that has become much better, as on gaining RTK, has left its old error behind.
        kept[ekf.covariance.diagonal()[GPS_BIAS] > 4 * errors.wander**2] = 0
        ekf.decay(GPS_BIAS, kept, errors.wander**2)
        return errors

    def _noise(self, errors: GpsErrors, jacobian: Array) -> Array:
        lag = tuning.GPS_VELOCITY_LAG_S * math.hypot(*jacobian[3:, GPS_LATENCY])
        return np.append(errors.white**2, errors.speed**2 + lag**2)

    def _update(self, ekf: Ekf, errors: GpsErrors, spent_rows: int) -> Outcome:
        """Level position, height, level velocity and climb rate are gated apart. Rows spent on a reset are left out."""
        residual, jacobian = self.linearise(ekf)
        noise = self._noise(errors, jacobian)
        expected = jacobian @ ekf.covariance @ jacobian.T + np.diag(noise)
        parts = slice(0, 2), slice(2, 3), slice(3, 5), slice(5, 6)
        statistics = np.repeat([chi_square(residual[part], expected[part, part]) for part in parts], [2, 1, 2, 1])
        if (state := ekf.recall(GpsState)).dispute:
            ekf.remember(replace(state, last=self, last_misfit=None, velocity_is_fused=False, velocity_rejections=0))
            return Outcome(Phase.REJECTED, float(statistics[0]), state.dispute)
        passed = statistics < tuning.GATE
        noise[3:] *= errors.speed_samples
        if (used := passed & (np.arange(6) >= spent_rows)).any():
            ekf.update(residual[used], jacobian[used], noise[used])
        is_aided = bool(passed[0] or passed[3])
        state = replace(
            state,
            noise=self._learnt_noise(ekf, state, residual),
            last=self,
            last_misfit=(ekf.resets, self.linearise(ekf)[0][:3]),
            velocity_is_fused=bool(passed[3]),
            velocity_rejections=(state.velocity_rejections + 1) * bool((statistics[3:] >= tuning.GATE).any()),
            credit_s=state.credit_s + bool(passed[0]),
            aided_ns=self.time_ns if is_aided else state.aided_ns,
        )
        ekf.remember(state)
        return gated(float(statistics[0]), is_aided)

    def _learnt_noise(self, ekf: Ekf, state: GpsState, residual: Array) -> GpsNoise:
        """Without odometry the estimate is too weak a reference, so the receiver's velocity serves if it has one."""
        noise = state.noise or GpsNoise.first(self.stated)
        if state.last and state.last_misfit and state.last_misfit[0] == ekf.resets:
            interval_s = (self.time_ns - state.last.time_ns) / NS_PER_S
            by_velocity = self.position - state.last.position - (self.velocity + state.last.velocity) * interval_s / 2
            step = np.where(ekf.has_odometry | np.isnan(by_velocity), residual[:3] - state.last_misfit[1], by_velocity)
            noise = noise.after_step(step, interval_s)
        return noise.after_velocity(residual[3:]) if np.isfinite(residual[3]) else noise


@dataclass(frozen=True, slots=True, eq=False)
class Reception:
    """What the receiver says of its latest 3D fix."""

    time_ns: int
    place: Place
    accuracy_m: float
    is_good: bool


class GpsAid(Aid):
    def __init__(self, config: GpsConfig, history: History) -> None:
        super().__init__("gps", history, "no fix")
        self.reception: Reception | None = None
        self.recent: deque[Fix] = deque(maxlen=150)  # for the bootstrap and the heading
        self._config = config

    @property
    def dispute(self) -> str:
        return ekf.recall(GpsState).dispute if (ekf := self._history.last_known) else ""

    def read(self, sample: GpsSample) -> Fix | None:
        """None for a sample that is not worth trying."""
        last, place = self.reception, Place(sample.latitude_deg, sample.longitude_deg, sample.altitude_m)
        if last and sample.time_ns - last.time_ns < tuning.SHORTEST_INTERVAL_S * NS_PER_S:
            return None
        if sample.fix_type < 3 or not place.is_valid:
            self.reception = None
            self.stop(sample.time_ns, "no fix")
            return None
        self.reception, ekf = _reception(sample, place, last), self._history.latest
        if not self.reception.is_good or 0 < sample.satellites < tuning.GPS_FEWEST_SATELLITES:
            self.reception = replace(self.reception, is_good=False)
            self.stop(sample.time_ns, "poor reception")
        elif last and last.place == place and ekf and ekf.speed > tuning.STANDING_M_S:
            self.stop(sample.time_ns, "the fix is frozen")
        else:
            fix = self._fix_of(sample, self.reception)
            if not self.recent or fix.time_ns > self.recent[-1].time_ns:
                self.recent.append(fix)
                return fix
        return None

    def why_not_enough(self, now_ns: int) -> str | None:
        """Why the GPS alone cannot carry the output. A filter that has just been reset must first settle."""
        state = ekf.recall(GpsState) if (ekf := self._history.last_known) else GpsState()
        if state.datum is None or state.dispute or now_ns - state.aided_ns > tuning.SILENT_AFTER_S * NS_PER_S:
            return f"GPS: {self.status.reason or 'no fix'}"
        return "IMU contradicts the GPS" if state.reset_age_s(now_ns) < tuning.REJECTION_TIMEOUT_S else None

    def _fix_of(self, sample: GpsSample, reception: Reception) -> Fix:
        ekf, latency_s = self._history.last_known, self._config.latency_s
        is_tied = ekf is not None and ekf.recall(GpsState).datum is not None
        if ekf and is_tied:
            latency_s = min(max(float(ekf.values[GPS_LATENCY]), 0.0), tuning.MAX_LATENESS_S / 2)
        time_ns, level_m = sample.time_ns - round(latency_s * NS_PER_S), reception.accuracy_m
        stated = np.maximum([level_m / math.sqrt(2), _or(sample.vertical_accuracy_m, 1.5 * level_m)], 0.01)
        # A velocity of exactly zero is as often a field left empty, and at rest the positions say as much.
        is_known = (np.abs(sample.velocity_ned) < tuning.GPS_FASTEST_M_S) & np.nan_to_num(sample.velocity_ned).any()
        datum = self.recent[-1].datum if self.recent else reception.place
        position, velocity = datum.offset_of(reception.place), np.where(is_known, sample.velocity_ned, np.nan)
        imu_reading = self._history.imu.span(time_ns - NS_PER_S // 20, time_ns + NS_PER_S // 20).mean()
        antenna = np.array(self._config.antenna_m)
        fix = Fix(time_ns, self.name, latency_s, datum, position, velocity, stated, antenna, imu_reading)
        # If a fix that is about to be believed lies far from the last ones, it was the datum that was the stray.
        expected = ekf.position + ekf.values[EARTH] if ekf and is_tied else np.zeros(3)
        is_believed = ekf is None or not is_tied or fix.is_timed_out(ekf)
        if is_believed and math.dist(fix.position, expected) > tuning.GPS_STRAY_DATUM_M:
            self.recent.clear()
            return replace(fix, datum=reception.place, position=np.zeros(3))
        return fix


def _reception(sample: GpsSample, place: Place, last: Reception | None) -> Reception:
    """Good or bad by the stated accuracy and its trend, with hysteresis, after Dai et al. (2020)."""
    accuracy_m, (good_m, bad_m) = _or(sample.horizontal_accuracy_m, tuning.GPS_UNSTATED_M), tuning.GPS_GOOD_AND_BAD_M
    trend = (accuracy_m - last.accuracy_m) / (sample.time_ns - last.time_ns) * NS_PER_S if last else 0.0
    is_good = accuracy_m < good_m
    if good_m <= accuracy_m <= bad_m:
        is_good = trend < 0 if abs(trend) > tuning.GPS_TREND_M_S else bool(last and last.is_good)
    return Reception(sample.time_ns, place, accuracy_m, is_good)


def _or(accuracy_m: float, unstated_m: float) -> float:
    return min(accuracy_m, 1000.0) if accuracy_m >= 0 else unstated_m
