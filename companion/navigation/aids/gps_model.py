"""What a fix does to the filter."""

import math
from dataclasses import dataclass
from enum import Enum

import numpy as np

from companion.geometry.rotations import skew
from companion.inertial.state import ATTITUDE, GRAVITY, GYRO_BIAS
from companion.navigation.aids.gps_noise import CORRELATION_S, GpsErrors
from companion.navigation.filter import NavigationFilter
from companion.navigation.journal import Outcome
from companion.navigation.layout import EARTH, GPS_BIAS, GPS_LATENCY
from drivers.samples import NS_PER_S, Array

GATE = 16.0
_LATENCY_DEVIATION_S = 0.07
_MISSED_TURN = 0.1
# Level position, height, level velocity and climb rate are gated apart.
_PARTS = ([0, 1], [2], [3, 4], [5])
# A receiver's own filter lags and overshoots in a manoeuvre: m/s for each m/s^2.
_SPEED_ERROR_PER_ACCELERATION = 0.04


class Concession(Enum):
    """What gives way when fixes have been refused for too long."""

    NONE = 0
    EARTH = 1  # the track was sound, but lies elsewhere on the Earth than the earlier fixes said
    SPEED = 2
    MOTION = 3  # speed and position
    DATUM = 4  # the first fix was far off, and this one takes its place


@dataclass(frozen=True, slots=True, eq=False)
class Fix:
    time_ns: int  # the stamp less `latency_s`
    latency_s: float
    position: Array  # of the antenna, from the first fix
    velocity: Array  # NaN where unknown
    errors: GpsErrors
    antenna: Array
    reading: Array  # the IMU's, around this time
    concession: Concession = Concession.NONE

    def apply(self, running: NavigationFilter) -> Outcome:
        """`fused` is of the level position. `variances` is NaN for each row that was left out."""
        if not running.north_aligned:
            return Outcome(False)
        is_first = running.gps_ns is None or self.concession is Concession.DATUM
        if is_first:
            self._tie(running)
        else:
            self._age_bias(running)
        running.gps_ns = self.time_ns
        residual, jacobian = self.linearise(running)
        if self.concession is not Concession.NONE and not is_first:
            self._concede(running, np.nan_to_num(residual))
        swerve = _SPEED_ERROR_PER_ACCELERATION * math.hypot(*jacobian[3:, GPS_LATENCY])
        noise = np.append(self.errors.white**2, self.errors.speed**2 + swerve**2)
        expected = jacobian @ running.covariance @ jacobian.T + np.diag(noise)
        statistics = [_chi_square(residual, expected, part) for part in _PARTS]
        rows = [row for part, statistic in zip(_PARTS, statistics, strict=True) if statistic < GATE for row in part]
        variances = np.full(6, np.nan)
        variances[rows] = expected.diagonal()[rows]
        noise[3:] *= self.errors.speed_samples
        # The first position has been spent on the tie.
        if used := [row for row in rows if row >= 3 or not is_first]:
            running.update(residual[used], jacobian[used], noise[used])
        return Outcome(statistics[0] < GATE, statistics[0], residual, variances)

    def linearise(self, running: NavigationFilter) -> tuple[Array, Array]:
        state, values = running.state, running.values
        lever, swing = self.lever(running)
        acceleration = state.world_from_imu @ (self.reading[3:] - state.accel_bias) + GRAVITY
        rates = np.append(state.velocity + swing, acceleration)
        predicted = np.append(running.position + lever + values[EARTH] + values[GPS_BIAS], rates[:3])
        predicted += rates * (self.latency_s - values[GPS_LATENCY])

        jacobian = running.plain_jacobian()[[6, 7, 8, 3, 4, 5]]
        jacobian[:, ATTITUDE] -= np.vstack([skew(lever), skew(swing)])
        jacobian[3:, GYRO_BIAS] = state.world_from_imu @ skew(self.antenna)
        jacobian[:3, EARTH] = jacobian[:3, GPS_BIAS] = np.eye(3)
        jacobian[:, GPS_LATENCY] = -rates
        return np.append(self.position, self.velocity) - predicted, jacobian

    def lever(self, running: NavigationFilter) -> tuple[Array, Array]:
        """The antenna's position and velocity, less the IMU's."""
        attitude, turn_rate = running.state.world_from_imu, self.reading[:3] - running.state.gyro_bias
        return attitude @ self.antenna, attitude @ skew(turn_rate) @ self.antenna

    def _tie(self, running: NavigationFilter) -> None:
        running.values[GPS_LATENCY] = self.latency_s
        running.forget(GPS_LATENCY, _LATENCY_DEVIATION_S**2)
        running.forget(GPS_BIAS, self.errors.wander**2)
        residual, jacobian = self.linearise(running)
        running.values[EARTH] += residual[:3]
        running.redefine(EARTH, np.eye(3, running.size, EARTH.start) - jacobian[:3])
        running.loosen(EARTH, self.errors.white**2)

    def _age_bias(self, running: NavigationFilter) -> None:
        assert running.gps_ns is not None
        variances = self.errors.wander**2
        kept = np.full(3, math.exp((running.gps_ns - self.time_ns) / NS_PER_S / CORRELATION_S))
        # A receiver that has become much better, as on gaining RTK, has left its old error behind.
        kept[running.covariance.diagonal()[GPS_BIAS] > 4 * variances] = 0
        running.values[GPS_BIAS] *= kept
        running.covariance[GPS_BIAS] *= kept[:, None]
        running.covariance[:, GPS_BIAS] *= kept
        running.loosen(GPS_BIAS, variances * (1 - kept**2))

    def _concede(self, running: NavigationFilter, residual: Array) -> None:
        shift = np.full(3, 100 * residual[:3] @ residual[:3])
        if self.concession is Concession.EARTH:
            running.loosen(EARTH, shift)
            return
        missed = 4 * residual[3:] ** 2 + 1.0
        running.add_plain_error(np.diag(np.concatenate([np.full(3, _MISSED_TURN**2), missed, missed / 4, np.zeros(6)])))
        if self.concession is Concession.MOTION:
            running.add_shared_error(0.0, shift)
            running.breaks += 1


def _chi_square(residual: Array, covariance: Array, rows: list[int]) -> float:
    """Of one or two rows. NaN if the receiver did not give them."""
    first, last = rows[0], rows[-1]
    statistic = residual[first] ** 2 / covariance[first, first]
    if last != first:
        slope = covariance[first, last] / covariance[first, first]
        rest = covariance[last, last] - slope * covariance[first, last]
        statistic += (residual[last] - slope * residual[first]) ** 2 / rest
    return float(statistic)
