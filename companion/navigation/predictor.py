"""The output predictor: carries the filter's estimate from its last measurement to the present.

The mean is integrated sample by sample. The covariance of attitude, velocity and position is carried in one step,
which is enough as the filter is never more than `tuning.TICK_S` behind.
"""

import numpy as np

from companion.geometry.rotations import skew
from companion.inertial.buffer import ImuBuffer
from companion.inertial.propagation import Strapdown
from companion.inertial.state import ACCEL_BIAS, ATTITUDE, GYRO_BIAS, POSITION, VELOCITY, InertialState
from drivers.samples import NS_PER_S, STANDARD_GRAVITY, Array


def _transition_terms() -> Array:
    """Of plain errors, with the biases on the world's axes. See `Predictor.covariance` for the factors."""
    terms, one, cross = np.zeros((15, 9, 15)), np.eye(3), skew(np.eye(3))
    terms[0] = np.eye(9, 15)
    terms[1, POSITION, VELOCITY] = one
    terms[1, ATTITUDE, GYRO_BIAS] = terms[1, VELOCITY, ACCEL_BIAS] = terms[2, POSITION, ACCEL_BIAS] = -one
    terms[3:6, VELOCITY, ATTITUDE] = terms[6:9, POSITION, ATTITUDE] = -cross
    terms[9:12, VELOCITY, GYRO_BIAS] = terms[12:, POSITION, GYRO_BIAS] = cross
    return terms.reshape(15, -1)


_TRANSITION_TERMS = _transition_terms()


class Predictor:
    def __init__(self, imu: ImuBuffer, state: InertialState, covariance: Array) -> None:
        """`covariance` is 15x15, of plain differences, with the biases' errors on the world's axes too."""
        self.mean = Strapdown(state)
        self._imu, self._covariance = imu, covariance
        self._start = state.time_ns, self.mean.velocity, self.mean.position
        self._gyro_noise = self._accel_noise = 0.0  # the variances that the worst axes have gained

    def advance(self, time_ns: int) -> None:
        if time_ns > self.mean.time_ns:
            span = self._imu.span(self.mean.time_ns, time_ns)
            self.mean.advance(span)
            noise = span.steps_s.dot(span.densities).tolist()
            self._gyro_noise += max(noise[:3])
            self._accel_noise += max(noise[3:])

    def covariance(self) -> Array:
        """9x9, at the mean's time."""
        start_ns, (ux, uy, uz), (qx, qy, qz) = self._start
        (vx, vy, vz), (px, py, pz), t = (
            self.mean.velocity,
            self.mean.position,
            (self.mean.time_ns - start_ns) / NS_PER_S,
        )
        if not t:
            return self._covariance[:9, :9].copy()
        # What the specific force has added to velocity and position. An error of attitude rotates that.
        fall = STANDARD_GRAVITY * t
        vx, vy, vz = vx - ux, vy - uy, vz - uz - fall
        px, py, pz = px - qx - ux * t, py - qy - uy * t, pz - qz - (uz + fall / 2) * t
        a, b = t / 2, t / 3
        factors = 1.0, t, t * a, vx, vy, vz, px, py, pz, vx * a, vy * a, vz * a, px * b, py * b, pz * b
        transition, start = np.array(factors).dot(_TRANSITION_TERMS).reshape(9, 15), self._covariance.copy()
        # The IMU's noise counts as a bias over the step. Integrated twice, white noise has a third more variance.
        gyro, accel = self._gyro_noise, self._accel_noise
        start.ravel()[9 * 16 :: 16] += (gyro / (t * t),) * 3 + (accel / (t * t),) * 3
        covariance: Array = transition.dot(start).dot(transition.T)
        level = gyro * fall * fall / 12
        covariance.ravel()[3 * 10 :: 10] += (level, level, 0.0) + ((accel + level) * t * t / 12,) * 3
        return covariance
