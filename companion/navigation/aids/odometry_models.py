"""What an odometry's poses do to the filter."""

import math
from dataclasses import dataclass, replace

import numpy as np

from companion.geometry.poses import Poses
from companion.geometry.quick import identity
from companion.geometry.rotations import about_z, exp_so3, log_so3, skew, yaw_between
from companion.inertial.state import ATTITUDE, INERTIAL, POSITION, VELOCITY, InertialState
from companion.navigation.drift import Drift
from companion.navigation.filter import Attachment, NavigationFilter
from companion.navigation.journal import Outcome
from companion.navigation.layout import (
    FRAME,
    FRAME_SHIFT,
    FRAME_TURN,
    FRAME_YAW,
    MOUNT,
    MOUNT_SHIFT,
    MOUNT_TURN,
    ODOMETRY_DELAY,
    SCALE,
    SCALES,
    STRETCH,
    YAW,
)
from drivers.samples import Array, ExternalPose, OdometryPose

# An odometry corrects itself by more than its jitter. Only what is beyond these, and four deviations, is refused.
_VIO_TOLERATED = np.repeat([0.1, 1.0, 0.5], 3)
_EXTERNAL_TOLERATED = np.repeat([0.1, 0.3], 3)
_VIO_SCALE_DEVIATION, _STEREO_SCALE_FADES_M = 0.015, 5.0
# Of the errors that `vio` does not state: attitude, velocity, position and the two biases.
_VIO_FLOOR = np.diag(np.repeat([0.0, 0.01, 0.002, 0.002, 0.04], 3) ** 2)
_DELAY_DEVIATION_S = 0.03
_KEPT_SCALE_DEVIATION, _SAME_FRAME_WITHIN = 0.03, math.radians(12)


@dataclass(frozen=True, slots=True, eq=False)
class VioPose:
    """Replaces the inertial state.

    `vio` was made from the same IMU samples, so they can add nothing to it, and trying would only add their noise.
    The filter's own work is the frame and the scale, which other sensors correct.
    """

    pose: OdometryPose
    segment: int
    drift: Drift

    @property
    def time_ns(self) -> int:
        return self.pose.time_ns

    def apply(self, running: NavigationFilter) -> Outcome:
        if running.attachment is None or running.attachment.segment != self.segment:
            self._attach(running)
        state, by_frame = self.placed(running)
        own = _VIO_FLOOR.copy()
        turn = np.zeros((6, 6))
        turn[ATTITUDE, ATTITUDE] = turn[VELOCITY, VELOCITY] = running.frame.rotation
        stated = self.pose.covariance[:6, :6].copy()
        stated[YAW] = stated[:, YAW] = 0  # that, like the position's, is the frame's drift
        own[:6, :6] += turn @ stated @ turn.T

        residual = _difference(state, running.state)
        jacobian = running.plain_jacobian() - state.plain_from_invariant() @ by_frame[:9]
        variances = ((jacobian @ running.covariance) * jacobian).sum(1) + own.diagonal()[:9] + 1e-6
        statistic = float(residual**2 @ (1 / variances))
        if not (np.abs(residual) < _VIO_TOLERATED + 4 * np.sqrt(variances)).all():
            return Outcome(False, statistic)
        assert running.attachment
        moved_m = math.dist(self.pose.position, running.attachment.anchor)
        _move_anchor(running, self.pose.position, self.drift)
        if running.measured_segment is not None and running.gps_ns is None and not self.pose.rests_on_stereo:
            _fade_scales(running, math.exp(-moved_m / _STEREO_SCALE_FADES_M))
        running.state, by_frame = self.placed(running)
        running.redefine(INERTIAL, by_frame)
        running.add_plain_error(own)
        return Outcome(True, statistic)

    def placed(self, running: NavigationFilter) -> tuple[InertialState, Array]:
        """The pose as a state in NED, and the Jacobian of that state's error by the filter's."""
        pose, turn = self.pose, running.frame.rotation
        position, velocity = running.sensor_position(pose.position), turn @ (running.scales * pose.velocity)
        jacobian = np.zeros((15, running.size))
        jacobian[ATTITUDE, FRAME_TURN] = jacobian[POSITION, FRAME_SHIFT] = identity(3)
        jacobian[VELOCITY, SCALES] = running.by_scales(velocity)
        jacobian[POSITION, SCALES] = running.by_scales(position - running.frame.position)
        attitude = turn @ pose.odom_from_imu
        return InertialState(pose.time_ns, attitude, velocity, position, pose.gyro_bias, pose.accel_bias), jacobian

    def _attach(self, running: NavigationFilter) -> None:
        """Places the frame so that this pose falls on the filter's own, and inherits its uncertainty."""
        state = running.state
        running.frame = Poses(about_z(yaw_between(state.world_from_imu, self.pose.odom_from_imu)), state.position)
        running.attachment = Attachment.at(self.segment, self.time_ns, self.pose.position)
        # The frame is level, so the state's tilt error passes on only as the shift that it means at this place.
        jacobian = np.zeros((6, running.size))
        jacobian[FRAME_YAW - FRAME.start, YAW] = 1
        jacobian[3:, POSITION], jacobian[3:, :2] = identity(3), -skew(state.position)[:, :2]
        running.redefine(FRAME, jacobian)
        running.mount = Poses(np.eye(3), np.zeros(3))
        running.forget(MOUNT, 0.0)
        # A scale that a marker has shown is the rig's, and outlasts a restart.
        if running.measured_segment is None:
            running.values[SCALE] = 0.0
        running.forget(SCALE, _VIO_SCALE_DEVIATION**2)
        _forget_stretch(running)


@dataclass(frozen=True, slots=True, eq=False)
class ExternalStart:
    """Attaches an external odometry with what the bootstrap found."""

    pose: ExternalPose
    segment: int
    scale: float
    scale_deviation: float  # a share
    mount: Poses
    mount_deviations: Array  # (6,)
    may_keep_scales: bool = True
    imu_scale_deviation: float = 0.0

    @property
    def time_ns(self) -> int:
        return self.pose.time_ns

    def apply(self, running: NavigationFilter) -> Outcome:
        state = running.state
        sensor = Poses(state.world_from_imu, state.position) @ self.mount
        frame = Poses(sensor.rotation @ self.pose.odom_from_sensor.T, sensor.position)
        if self.may_keep_scales and self._has_kept_its_scales(running, frame):
            running.measured_segment = self.segment
            running.loosen(SCALE, _KEPT_SCALE_DEVIATION**2)
        else:
            running.values[SCALE], running.measured_segment = math.log(self.scale), None
            running.forget(SCALE, self.scale_deviation**2)
            _forget_stretch(running)
        running.mount, running.frame = self.mount, frame
        running.attachment = Attachment.at(self.segment, self.time_ns, self.pose.position, self.imu_scale_deviation)
        running.values[ODOMETRY_DELAY] = 0.0
        running.forget(MOUNT, self.mount_deviations**2)
        running.forget(ODOMETRY_DELAY, _DELAY_DEVIATION_S**2)
        turned = state.world_from_imu
        jacobian = np.zeros((6, running.size))
        jacobian[:3, ATTITUDE] = jacobian[3:, POSITION] = identity(3)
        jacobian[:3, MOUNT_TURN] = jacobian[3:, MOUNT_SHIFT] = turned
        jacobian[3:, MOUNT_TURN] = skew(sensor.position) @ turned
        running.redefine(FRAME, jacobian)
        # This one pose has its jitter, and perhaps a delay.
        _add_drift(running, Drift(np.full(3, 0.02**2), np.full(3, 0.05**2), 0.0))
        return Outcome(True)

    def _has_kept_its_scales(self, running: NavigationFilter, frame: Poses) -> bool:
        """Whether those that a marker showed still hold: after a glitch they do, and after a true restart not."""
        turn = math.hypot(*log_so3(frame.rotation @ running.frame.rotation.T))
        errors = np.log(self.scale / running.scales)
        allowed = 2 * self.scale_deviation + 3 * np.sqrt(running.scale_covariance().diagonal())
        is_within = (errors + allowed).max() > 0 > (errors - allowed).min()
        return running.measured_segment is not None and turn < _SAME_FRAME_WITHIN and bool(is_within)


@dataclass(frozen=True, slots=True, eq=False)
class ExternalUpdate:
    pose: ExternalPose
    segment: int
    drift: Drift
    jitter: Array  # deviations of attitude and position
    gyro: Array

    @property
    def time_ns(self) -> int:
        return self.pose.time_ns

    def apply(self, running: NavigationFilter) -> Outcome:
        if running.attachment is None or running.attachment.segment != self.segment:
            return Outcome(False)
        residual, jacobian = self.linearise(running)
        noise = np.repeat(self.jitter, 3) ** 2
        drifted = np.concatenate([self.drift.turn, self.drift.position])
        variances = ((jacobian @ running.covariance) * jacobian).sum(1) + noise
        statistic = float(residual**2 @ (1 / (variances + drifted)))
        # The drift is reckoned from the pose itself, so it must not excuse the pose.
        if not (np.abs(residual) < _EXTERNAL_TOLERATED + 4 * np.sqrt(variances)).all():
            return Outcome(False, statistic)
        # What the IMU cannot explain is the odometry's frame slipping: keep it out of the biases and the scale.
        slip = np.maximum(residual**2 / 9 - variances - drifted, 0) * 9
        drift = Drift(self.drift.turn + slip[:3], self.drift.position + slip[3:], self.drift.scale)
        # To where the pose was expected: a step that held its jitter would shrink the scale a little every time.
        expected = self.pose.position - running.frame.rotation.T @ residual[3:] / running.scales
        _move_anchor(running, expected, drift)
        running.update(*self.linearise(running), noise)
        return Outcome(True, statistic, residual, variances + drifted)

    def linearise(self, running: NavigationFilter) -> tuple[Array, Array]:
        """The residual of the sensor's attitude and position, on NED axes, and its Jacobian."""
        state, delay_s = running.state, running.values[ODOMETRY_DELAY]
        lever = state.world_from_imu @ running.mount.position
        turn_rate = state.world_from_imu @ (self.gyro - state.gyro_bias)
        speed = state.velocity + skew(turn_rate) @ lever
        attitude = exp_so3(-delay_s * turn_rate) @ state.world_from_imu @ running.mount.rotation
        position, seen = state.position + lever - delay_s * speed, running.sensor_position(self.pose.position)

        jacobian = np.zeros((6, running.size))
        jacobian[:3, ATTITUDE] = jacobian[3:, POSITION] = identity(3)
        # Both sides turn about the same point, so that a yaw of everything together stays unseen.
        jacobian[3:, ATTITUDE] = -skew(seen)
        jacobian[:, FRAME_TURN], jacobian[:, FRAME_SHIFT] = -jacobian[:, ATTITUDE], -jacobian[:, POSITION]
        jacobian[3:, VELOCITY] = -delay_s * identity(3)
        jacobian[:3, MOUNT_TURN] = jacobian[3:, MOUNT_SHIFT] = state.world_from_imu
        jacobian[3:, SCALES] = running.by_scales(running.frame.position - position)
        jacobian[:, ODOMETRY_DELAY] = -np.concatenate([turn_rate, speed])
        turn = log_so3(running.frame.rotation @ self.pose.odom_from_sensor @ attitude.T)
        return np.concatenate([turn, seen - position]), jacobian


@dataclass(frozen=True, slots=True)
class Realignment:
    """The pose graph's word on scale or yaw, where the filter has fallen out with it."""

    time_ns: int
    segment: int
    state: int  # SCALE or FRAME_YAW
    error: float
    variance: float

    def apply(self, running: NavigationFilter) -> Outcome:
        if running.attachment is None or running.attachment.segment != self.segment:
            return Outcome(False)
        if self.state == SCALE:
            running.loosen(SCALE, self.error**2)
        else:
            running.add_shared_error(self.error**2, np.zeros(3))
        running.update(np.array([self.error]), np.eye(1, running.size, self.state), np.array([self.variance]))
        return Outcome(True)


PoseMeasurement = VioPose | ExternalUpdate
OdometryMeasurement = VioPose | ExternalStart | ExternalUpdate | Realignment


def _move_anchor(running: NavigationFilter, odometry_position: Array, drift: Drift) -> None:
    """Scale and turn drift about the newest pose, and leave the track behind it as it was."""
    assert running.attachment
    position = running.sensor_position(odometry_position)
    jacobian = np.eye(3, running.size, FRAME_SHIFT.start)
    jacobian[:, SCALES] = running.by_scales(position - running.frame.position)
    running.redefine(FRAME_SHIFT, jacobian)
    running.frame = Poses(running.frame.rotation, position)
    summed = running.attachment.drift + np.array([drift.turn[2], drift.position.max(), drift.scale])
    running.attachment = replace(running.attachment, anchor=odometry_position, drift=summed)
    _add_drift(running, drift)


def _fade_scales(running: NavigationFilter, kept: float) -> None:
    """What a marker found near the ground was the baseline's error. `vio` sheds that as it climbs."""
    running.values[SCALES] *= kept
    running.covariance[SCALES] *= kept
    running.covariance[:, SCALES] *= kept
    running.loosen(SCALE, _VIO_SCALE_DEVIATION**2 * (1 - kept**2))


def _forget_stretch(running: NavigationFilter) -> None:
    running.values[STRETCH] = 0.0
    running.forget(STRETCH, 0.0)


def _add_drift(running: NavigationFilter, drift: Drift) -> None:
    about_anchor = Poses(identity(3), running.frame.position).adjoint()
    running.covariance[FRAME, FRAME] += (about_anchor * np.concatenate([drift.turn, drift.position])) @ about_anchor.T
    running.loosen(SCALE, drift.scale)


def _difference(a: InertialState, b: InertialState) -> Array:
    turn = log_so3(a.world_from_imu @ b.world_from_imu.T)
    return np.concatenate([turn, a.velocity - b.velocity, a.position - b.position])
