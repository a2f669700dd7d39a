"""The IMU-driven error-state filter, and the place of the odometry's frame in the world.

Error layout: inertial (15), then the odometry frame's yaw and shift (4), in the same invariant form.
"""

import numpy as np

from companion.geometry.poses import Poses
from companion.geometry.rotations import about_z, log_so3, skew, yaw_between
from companion.inertial.buffer import ImuSpan
from companion.inertial.propagation import propagate
from companion.inertial.state import INERTIAL, MOTION, VELOCITY, InertialState
from companion.navigation.placement import YAW_AND_POSITION
from drivers.samples import Array, OdometryPose

FRAME = slice(15, 19)
SIZE = 19
# The odometry's jitter from pose to pose; its slow error is the frame's drift.
_JITTER = np.diag(np.repeat([0.002, 0.01, 0.002], 3) ** 2)
_IS_SHARED = np.array([1, 1, 0, 1, 1, 1, 0, 0, 0])  # yaw and position have the drift instead
_SEED_DEVIATIONS = np.repeat([0.0, 0.0, 0.0, 0.003, 0.1], 3)


class NavigationFilter:
    def __init__(self, pose: OdometryPose, yaw: float, position: Array, placement_covariance: Array) -> None:
        """Starts at an odometry pose, turned by `yaw` and put at `position`, with a 4x4 covariance for those two."""
        self.ned_from_odom: Array = about_z(yaw)
        self.odom_origin: Array = position - self.ned_from_odom @ pose.position
        attitude, velocity, _ = self._in_ned(pose)
        self.state = InertialState(pose.time_ns, attitude, velocity, position, pose.gyro_bias, pose.accel_bias)
        self.covariance: Array = np.zeros((SIZE, SIZE))
        self.covariance[INERTIAL, INERTIAL] = np.diag(_SEED_DEVIATIONS**2)
        self.covariance[MOTION, MOTION] = self._invariant(self._noise(pose))
        self._add_shared_error(placement_covariance)

    def propagate(self, span: ImuSpan) -> None:
        step = propagate(self.state, span)
        step.carry(self.covariance)
        self.state = step.state

    def predicted(self, span: ImuSpan) -> tuple[InertialState, Array]:
        """The state at the span's end, and the covariance of its plain errors. The filter stays where it is."""
        step, covariance = propagate(self.state, span), self.covariance[INERTIAL, INERTIAL].copy()
        step.carry(covariance)
        return step.state, step.state.plain_covariance(covariance)

    def attach(self, pose: OdometryPose) -> None:
        """Places a new odometry frame so that this pose falls on the filter's own, and inherits its uncertainty."""
        self.ned_from_odom = about_z(yaw_between(self.state.world_from_imu, pose.odom_from_imu))
        self.odom_origin = self.state.position - self.ned_from_odom @ pose.position
        self.covariance[FRAME] = self.covariance[YAW_AND_POSITION]
        self.covariance[:, FRAME] = self.covariance[:, YAW_AND_POSITION]

    def add_drift(self, variances: Array) -> None:
        """Of yaw about the present position, and of position.

        The state shares this error with the frame. The odometry was made from the same IMU samples, so those cannot
        reveal its drift, and trying would only add their noise to a good track.
        """
        self._add_shared_error(np.diag(variances))

    def linearise(self, pose: OdometryPose) -> tuple[Array, Array]:
        """The pose's residual in attitude, velocity and position, and its Jacobian."""
        attitude, velocity, position = self._in_ned(pose)
        state = self.state
        turn = log_so3(attitude @ state.world_from_imu.T)
        jacobian = np.zeros((9, SIZE))
        jacobian[:, MOTION] = state.plain_from_invariant()
        jacobian[:, FRAME] = -jacobian[:, YAW_AND_POSITION]
        return np.concatenate([turn, velocity - state.velocity, position - state.position]), jacobian

    def innovation_covariance(self, pose: OdometryPose, jacobian: Array) -> Array:
        return jacobian @ self.covariance @ jacobian.T + self._noise(pose)

    def fuse(self, pose: OdometryPose, residual: Array, jacobian: Array) -> None:
        gain = np.linalg.solve(self.innovation_covariance(pose, jacobian), jacobian @ self.covariance).T
        kept = np.eye(SIZE) - gain @ jacobian
        covariance = kept @ self.covariance @ kept.T + gain @ self._noise(pose) @ gain.T
        self.covariance = (covariance + covariance.T) / 2
        self.correct(gain @ residual)
        # Successive poses share their errors, so averaging them must not make the filter surer than one of them.
        least = self._noise(pose).diagonal() * _IS_SHARED
        self.loosen(np.maximum(least - self.state.plain_covariance(self.covariance).diagonal(), 0))

    def correct(self, error: Array) -> None:
        self.state = self.state.corrected(error[INERTIAL])
        frame = Poses(self.ned_from_odom, self.odom_origin).corrected(np.append([0.0, 0.0], error[FRAME]))
        self.ned_from_odom, self.odom_origin = frame.rotation, frame.position

    def loosen(self, variances: Array) -> None:
        """Adds plain attitude, velocity and position errors to the state alone."""
        self.covariance[MOTION, MOTION] += self._invariant(np.diag(variances))

    def yaw_of_frame(self) -> float:
        return yaw_between(self.ned_from_odom, np.eye(3))

    def _in_ned(self, pose: OdometryPose) -> tuple[Array, Array, Array]:
        turn = self.ned_from_odom
        return turn @ pose.odom_from_imu, turn @ pose.velocity, self.odom_origin + turn @ pose.position

    def _noise(self, pose: OdometryPose) -> Array:
        noise = _JITTER.copy()
        noise[VELOCITY, VELOCITY] += self.ned_from_odom @ pose.covariance[VELOCITY, VELOCITY] @ self.ned_from_odom.T
        return noise

    def _invariant(self, plain_covariance: Array) -> Array:
        jacobian = self.state.invariant_from_plain()
        return jacobian @ plain_covariance @ jacobian.T

    def _add_shared_error(self, covariance: Array) -> None:
        """An error of yaw and position that state and frame have in common."""
        effect = np.zeros((SIZE, 4))
        effect[FRAME] = np.eye(4)
        effect[16:19, 0] = skew(self.state.position)[:, 2]
        effect[YAW_AND_POSITION] = effect[FRAME]
        self.covariance += effect @ covariance @ effect.T
