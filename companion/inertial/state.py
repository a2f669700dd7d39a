"""The IMU's state, and the right-invariant error that both filters use for it.

An error (a, dv, dp) rotates attitude, velocity and position together by `a` about the world's origin, then shifts
them. The directions that a camera cannot see, yaw and translation, are then the same at every estimate, so a filter
cannot gain false information about them by linearising in different places.
"""

from dataclasses import dataclass

import numpy as np

from companion.geometry.quick import identity
from companion.geometry.rotations import exp_so3, left_jacobian, skew
from drivers.samples import STANDARD_GRAVITY, Array

GRAVITY = np.array([0.0, 0.0, STANDARD_GRAVITY])

ATTITUDE = slice(0, 3)
VELOCITY = slice(3, 6)
POSITION = slice(6, 9)
GYRO_BIAS = slice(9, 12)
ACCEL_BIAS = slice(12, 15)
MOTION = slice(0, 9)
INERTIAL = slice(0, 15)
INERTIAL_SIZE = 15
POSE = np.array([0, 1, 2, 6, 7, 8])

# The matrix of `plain_from_invariant`, less the identity, for each axis of the velocity and then of the position.
_LEVERS = np.zeros((6, 9, 9))
_LEVERS[:3, VELOCITY, ATTITUDE] = _LEVERS[3:, POSITION, ATTITUDE] = -skew(np.eye(3))
_FLAT_LEVERS = _LEVERS.reshape(6, 81)


@dataclass(frozen=True, slots=True, eq=False)
class InertialState:
    time_ns: int
    world_from_imu: Array
    velocity: Array
    position: Array
    gyro_bias: Array
    accel_bias: Array

    def corrected(self, error: Array) -> "InertialState":
        rotation, carry = exp_so3(error[ATTITUDE]), left_jacobian(error[ATTITUDE])
        return InertialState(
            self.time_ns,
            rotation @ self.world_from_imu,
            rotation @ self.velocity + carry @ error[VELOCITY],
            rotation @ self.position + carry @ error[POSITION],
            self.gyro_bias + error[GYRO_BIAS],
            self.accel_bias + error[ACCEL_BIAS],
        )

    def plain_from_invariant(self) -> Array:
        """The 9x9 map from this error to plain differences of attitude, velocity and position on world axes."""
        return identity(9) + self._levers()

    def invariant_from_plain(self) -> Array:
        return identity(9) - self._levers()

    def _levers(self) -> Array:
        levers: Array = np.concatenate((self.velocity, self.position)).dot(_FLAT_LEVERS).reshape(9, 9)
        return levers

    def restated(self, covariance: Array, *, as_plain: bool) -> Array:
        """A 15x15 covariance of this error as one of plain differences, or the other way."""
        jacobian = identity(INERTIAL_SIZE).copy()
        jacobian[MOTION, MOTION] = self.plain_from_invariant() if as_plain else self.invariant_from_plain()
        restated: Array = jacobian.dot(covariance).dot(jacobian.T)
        return restated

    def plain_covariance(self, covariance: Array) -> Array:
        jacobian = self.plain_from_invariant()
        plain: Array = jacobian.dot(covariance[MOTION, MOTION]).dot(jacobian.T)
        return plain

    def body_rates(self, gyro: Array) -> Array:
        """The angular and the linear velocity, on the IMU's axes."""
        return np.concatenate([gyro - self.gyro_bias, self.velocity @ self.world_from_imu])

    def pose_rate(self, gyro: Array) -> Array:
        """The attitude and position error that one second of delay would amount to."""
        angular_rate = self.world_from_imu @ (gyro - self.gyro_bias)
        return np.concatenate([angular_rate, self.velocity + skew(self.position) @ angular_rate])
