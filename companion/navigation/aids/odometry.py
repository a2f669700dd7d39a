"""The odometry: `vio`, `vo` or an external one.

A segment is a stretch over which the odometry keeps one frame. The filter holds the similarity from that frame to NED,
and lets it drift with the distance flown.
"""

import math
from collections import deque
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import sub

import numpy as np

from companion.geometry.poses import Poses
from companion.geometry.quick import identity
from companion.geometry.rotations import about_z, exp_so3, log_so3, skew, yaw_between
from companion.inertial.scale import vio_scale_deviation
from companion.inertial.state import ATTITUDE, GRAVITY, INERTIAL, MOTION, POSITION, VELOCITY, InertialState
from companion.navigation import tuning
from companion.navigation.aids.base import Aid, FirstState, Observation
from companion.navigation.aids.scale import leave_stereo, start_scale, walk_scale
from companion.navigation.ekf import (
    AXES_FROM_SCALES,
    FRAME,
    FRAME_POSITION,
    FRAME_ROTATION,
    MOUNT,
    MOUNT_POSITION,
    MOUNT_ROTATION,
    ODOMETRY_DELAY,
    SCALE,
    SCALES,
    SIZE,
    VIO_VELOCITY_ERROR,
    YAW,
    Attachment,
    Ekf,
    chi_square,
)
from companion.navigation.history import Entry, History, Outcome
from companion.navigation.status import Phase
from drivers.samples import NS_PER_S, STANDARD_GRAVITY, Array, ExternalPose, OdometryPose, OdometrySeed, VisualPose

AnyPose = OdometryPose | VisualPose | ExternalPose

_VIO_OWN_COVARIANCE = np.diag(np.repeat([0.0, 0.0, tuning.JITTER.least[1], *tuning.VIO_BIAS_ERRORS], 3) ** 2)
_VIO_POSE_IS_FRAME = np.zeros((15, SIZE))
_VIO_POSE_IS_FRAME[ATTITUDE, FRAME_ROTATION] = _VIO_POSE_IS_FRAME[POSITION, FRAME_POSITION] = np.eye(3)


@dataclass(frozen=True, slots=True, eq=False)
class Alignment:
    """All that a segment begins with. An external odometry's comes from the bootstrap."""

    model: tuning.OdometryModel
    first: FirstState
    scale: float
    scale_deviation: float  # a share
    mount: Poses
    mount_deviations: Array  # (6,)


def alignment_of(pose: OdometryPose | VisualPose) -> Alignment:
    zero, tilt = np.zeros(3), tuning.ROUGH_TILT_RAD
    if isinstance(pose, OdometryPose):
        state = InertialState(pose.time_ns, pose.odom_from_imu, pose.velocity, zero, pose.gyro_bias, pose.accel_bias)
        # The pose replaces these deviations at once. They are what is left if it is rolled back.
        first = FirstState(state, tilt, tuning.UNKNOWN_SPEED_M_S)
        scale_deviation = vio_scale_deviation(pose.rests_on_stereo)
        return Alignment(tuning.VIO, first, 1.0, scale_deviation, Poses(np.eye(3), zero), np.zeros(6))
    mount = Poses.from_matrices(pose.imu_from_camera)
    state = InertialState(pose.time_ns, pose.odom_from_camera @ mount.rotation.T, pose.velocity, zero, zero, zero)
    first = FirstState(state, tilt, tuning.STANDING_M_S + (pose.scale_deviation + tilt) * math.hypot(*pose.velocity))
    return Alignment(tuning.VO, first, 1.0, pose.scale_deviation, mount, np.repeat(tuning.CAMERA_MOUNT, 3))


@dataclass(frozen=True, slots=True, eq=False)
class OdometryState:
    last: "SegmentPose | None" = None  # that was fused
    drift: Array = field(default_factory=lambda: np.zeros(3))  # variances so far: of yaw, position and scale
    admitted: tuple[float, ...] = (0.0, 0.0, 0.0)  # by `vio`: of yaw, level position and height
    jitter: Array = field(default_factory=lambda: np.array(tuning.JITTER.least))  # of attitude and position


@dataclass(frozen=True, eq=False)
class SegmentPose(Observation):
    """A rejected pose never resets the filter: the monitor restarts the odometry instead."""

    segment: int
    alignment: Alignment
    position: Array
    odom_from_sensor: Array

    def is_started(self, ekf: Ekf) -> bool:
        return ekf.attachment is not None and ekf.attachment.segment == self.segment

    def is_timed_out(self, ekf: Ekf) -> bool:
        return False

    def _attach(self, ekf: Ekf, frame: Poses, keeps_frame: bool, jitter: tuple[float, float]) -> None:
        alignment = self.alignment
        ekf.attachment = Attachment(self.segment, alignment.model, self.position)
        ekf.frame, ekf.mount = frame, alignment.mount
        ekf.initialise(MOUNT, 0.0, alignment.mount_deviations**2)
        start_scale(ekf, alignment.scale, alignment.scale_deviation, keeps_frame)
        ekf.remember(OdometryState(self, jitter=np.array(jitter)))

    def _advance(self, ekf: Ekf, anchor: Array, drift: Array, scale_drift: float) -> None:
        """Moves the frame's anchor on, so that scale and heading drift about the newest pose and not about the first.

        `drift` has the variances of the frame's rotation and position.
        """
        assert ekf.attachment
        rotation, state = ekf.frame.rotation, ekf.recall(OdometryState)
        by_axes = rotation * (ekf.scales * (anchor - ekf.attachment.anchor))
        jacobian = identity(ekf.size)[FRAME_POSITION].copy()
        jacobian[:, SCALES] = by_scales = by_axes.dot(AXES_FROM_SCALES)
        ekf.redefine(FRAME_POSITION, jacobian)
        ekf.frame = Poses(rotation, ekf.frame.position + by_scales[:, 0])
        ekf.attachment = Attachment(ekf.attachment.segment, ekf.attachment.model, anchor)
        about_anchor = identity(6).copy()
        about_anchor[3:, :3] = skew(ekf.frame.position)
        ekf.covariance[FRAME, FRAME] += (about_anchor * drift).dot(about_anchor.T)
        _, _, yaw, *shifts = drift.tolist()
        added = np.array((yaw, max(shifts), walk_scale(ekf, scale_drift)))
        ekf.remember(OdometryState(self, state.drift + added, state.admitted, state.jitter))

    def _judged(self, residual: Array, variances: Array) -> Outcome:
        """An odometry corrects itself by more than its jitter, so only what is beyond a tolerance is gated."""
        statistic, sizes = float(residual.dot(residual / variances)), np.abs(residual)
        excess = (sizes - np.sqrt(tuning.GATE * variances)).tolist()
        if all(each < self.alignment.model.tolerated[row // 3] for row, each in enumerate(excess)):
            return Outcome(Phase.FUSING, statistic, bounds_drift=True)
        return Outcome(Phase.REJECTED, statistic, "vision contradicts the IMU")


@dataclass(frozen=True, eq=False)
class VioPose(SegmentPose):
    """Replaces the inertial state.

    `vio` was made from the same IMU samples, so fusing the two would count them twice. What the filter estimates is
    the frame, the scale and the error of `vio`'s velocity, which lasts for seconds and so cannot be averaged away.
    """

    pose: OdometryPose

    def start(self, ekf: Ekf) -> Outcome:
        """Places the frame so that this pose falls on the filter's own, and inherits its uncertainty."""
        # A sound dead reckoning is about as good as a young `vio`, which may also have been seeded from it.
        if ekf.plain_variances(VELOCITY).sum() > tuning.TRUSTED_SPEED_ERROR[0] ** 2:
            self._correct_dead_reckoning(ekf)
        state = ekf.state
        frame = Poses(about_z(yaw_between(state.world_from_imu, self.odom_from_sensor)), state.position)
        self._attach(ekf, frame, False, tuning.JITTER.least)
        # The frame is level, so the state's tilt error passes on only as the shift that it means at this place.
        jacobian = np.zeros((6, ekf.size))
        jacobian[YAW, YAW], jacobian[3:, POSITION], jacobian[3:, :2] = 1, identity(3), -skew(state.position)[:, :2]
        ekf.redefine(FRAME, jacobian)
        ekf.initialise(VIO_VELOCITY_ERROR, 0.0, 1.0)
        ekf.remember(replace(ekf.recall(OdometryState), admitted=self._stated_drift()))
        return self.fuse(ekf)

    def fuse(self, ekf: Ekf) -> Outcome:
        (placed, by_errors), state = self.placed(ekf), ekf.state
        rotation = log_so3(placed.world_from_imu.dot(state.world_from_imu.T))
        residual = np.concatenate((rotation, placed.velocity - state.velocity, placed.position - state.position))
        jacobian = placed.plain_from_invariant().dot(by_errors[:9])
        jacobian[:, MOTION] -= state.plain_from_invariant()
        own = self._own_covariance(ekf.frame.rotation)
        variances = np.vecdot(jacobian.dot(ekf.covariance), jacobian) + own.diagonal()[:9] + 1e-6
        variances[VELOCITY] += self.pose.covariance.diagonal()[VELOCITY]
        if (outcome := self._judged(residual, variances)).fused:
            self.take_over(ekf, own)
        return outcome

    def take_over(self, ekf: Ekf, own_covariance: Array | None = None) -> None:
        """It needs no IMU, so it also carries a filter across a gap."""
        pose, known = self.pose, ekf.recall(OdometryState)
        assert known.last
        # The frame drifts by what `vio` admits, plus a share of the distance for the errors that it does not know of.
        moved_m = math.dist(self.position.tolist(), known.last.position.tolist())
        admitted = tuple(map(max, known.admitted, self._stated_drift()))
        yaw, level, down = map(sub, admitted, known.admitted)
        rotated, shifted, scaled = [moved_m * each**2 for each in tuning.VIO.drift]
        drift = np.array((0.0, 0.0, yaw + rotated, level + shifted, level + shifted, down + shifted))
        ekf.remember(OdometryState(known.last, known.drift, admitted, known.jitter))
        self._advance(ekf, self.position, drift, scaled)
        if not pose.rests_on_stereo:
            leave_stereo(ekf, moved_m)
        elapsed_s = (self.time_ns - known.last.time_ns) / NS_PER_S
        ekf.decay(VIO_VELOCITY_ERROR, math.exp(-elapsed_s / tuning.VELOCITY_ERROR_LASTS_S), 1.0)
        ekf.state, by_errors = self.placed(ekf)
        ekf.redefine(INERTIAL, by_errors)
        ekf.add_plain_error(self._own_covariance(ekf.frame.rotation) if own_covariance is None else own_covariance)

    def placed(self, ekf: Ekf) -> tuple[InertialState, Array]:
        """The pose as a state in NED, and the Jacobian of that state's error by the filter's."""
        assert ekf.attachment
        pose, rotation, position = self.pose, ekf.frame.rotation, ekf.frame.position
        jacobian, scaled = np.zeros((15, ekf.size)), rotation * ekf.scales
        jacobian[:, :SIZE] = _VIO_POSE_IS_FRAME
        jacobian[VELOCITY, SCALES] = (scaled * pose.velocity).dot(AXES_FROM_SCALES)
        if pose.position is not ekf.attachment.anchor:
            jacobian[POSITION, SCALES] = (scaled * (pose.position - ekf.attachment.anchor)).dot(AXES_FROM_SCALES)
            position = position + jacobian[POSITION, SCALE]
        jacobian[VELOCITY, VIO_VELOCITY_ERROR] = by_error = self.velocity_jacobian(ekf)
        velocity = jacobian[VELOCITY, SCALE] + by_error.dot(ekf.values[VIO_VELOCITY_ERROR])
        attitude = rotation.dot(pose.odom_from_imu)
        return InertialState(pose.time_ns, attitude, velocity, position, pose.gyro_bias, pose.accel_bias), jacobian

    def velocity_jacobian(self, ekf: Ekf) -> Array:
        """By `VIO_VELOCITY_ERROR`."""
        return ekf.frame.rotation * self._speed_deviations

    @cached_property
    def _speed_deviations(self) -> Array:
        deviations: Array = np.sqrt(self.pose.covariance.diagonal()[VELOCITY] + tuning.VIO_SPEED_ERROR_M_S**2)
        return deviations

    def _own_covariance(self, rotation: Array) -> Array:
        """The errors that are neither the frame's nor the velocity's. `rotation` is the frame's."""
        own, level = _VIO_OWN_COVARIANCE.copy(), rotation[:2, :2]
        own[:2, :2] = level.dot(self.pose.covariance[:2, :2]).dot(level.T)
        return own

    def _correct_dead_reckoning(self, ekf: Ekf) -> None:
        """A new start shows how far off the velocity, the tilt and the biases have been, and so the position."""
        state, pose = ekf.state, self.pose
        rotation = about_z(yaw_between(state.world_from_imu, pose.odom_from_imu))
        velocity, tilt = rotation @ pose.velocity, log_so3(rotation @ pose.odom_from_imu @ state.world_from_imu.T)
        biases = np.append(pose.gyro_bias - state.gyro_bias, pose.accel_bias - state.accel_bias)
        residual = np.concatenate([tilt[:2], velocity - state.velocity + skew(state.velocity) @ tilt, biases])
        rows, noise = np.r_[:2, VELOCITY, 9:15], self._own_covariance(rotation)
        noise[VELOCITY, VELOCITY] = rotation @ pose.covariance[VELOCITY, VELOCITY] @ rotation.T
        noise[VELOCITY, VELOCITY] += self.alignment.scale_deviation**2 * np.outer(velocity, velocity)
        # `vio` knows the sum of a tilt and an accelerometer bias far better than either.
        coupling = np.eye(15)
        coupling[12:, ATTITUDE] = state.world_from_imu.T @ skew(GRAVITY)
        noise = tuning.YOUNG_ERROR_FACTOR**2 * (coupling @ noise @ coupling.T)[np.ix_(rows, rows)] + 1e-8 * identity(11)
        if chi_square(residual, ekf.covariance[np.ix_(rows, rows)] + noise) < tuning.MAX_MISFIT * len(rows):
            whitening = np.linalg.inv(np.linalg.cholesky(noise))
            ekf.update(whitening @ residual, whitening @ identity(ekf.size)[rows], np.ones(len(rows)))

    def _stated_drift(self) -> tuple[float, ...]:
        own = self.pose.covariance.diagonal().tolist()
        return own[YAW], (own[6] + own[7]) / 2, own[8]


@dataclass(frozen=True, eq=False)
class SensorPose(SegmentPose):
    """A measurement of a sensor's attitude and position, from `vo` or an external odometry."""

    gyro: Array
    visual: VisualPose | None = None

    def start(self, ekf: Ekf) -> Outcome:
        attitude = ekf.state.world_from_imu
        sensor = Poses(attitude, ekf.state.position) @ self.alignment.mount
        frame = Poses(sensor.rotation @ self.odom_from_sensor.T, sensor.position)
        rotated = math.hypot(*log_so3(frame.rotation @ ekf.frame.rotation.T))
        self._attach(ekf, frame, not self.visual and rotated < tuning.ATTITUDE_MISMATCH_RAD, tuning.JITTER.first)
        ekf.initialise(ODOMETRY_DELAY, 0.0, tuning.ODOMETRY_DELAY_S**2)
        jacobian = np.zeros((6, ekf.size))
        jacobian[:3, ATTITUDE] = jacobian[3:, POSITION] = identity(3)
        jacobian[:3, MOUNT_ROTATION] = jacobian[3:, MOUNT_POSITION] = attitude
        jacobian[3:, MOUNT_ROTATION] = skew(sensor.position) @ attitude
        ekf.redefine(FRAME, jacobian)
        self._advance(ekf, self.position, np.repeat(tuning.FIRST_POSE_ERRORS, 3) ** 2, 0.0)
        return Outcome(Phase.FUSING)

    def fuse(self, ekf: Ekf) -> Outcome:
        known, (residual, jacobian) = ekf.recall(OdometryState), self.linearise(ekf)
        assert known.last
        # The deviations that `vo` states take its map for exact, and each keyframe moves that a little.
        jitter = np.maximum(2 * self.visual.deviations, tuning.JITTER.least) if self.visual else known.jitter
        noise, (drift, scale_drift) = np.repeat(jitter, 3) ** 2, self._drift_since(known.last, ekf.scale)
        variances = ((jacobian @ ekf.covariance) * jacobian).sum(1) + noise
        # The drift is reckoned from the pose itself, so it must not excuse the pose.
        outcome = self._judged(residual, variances)
        if outcome.fused:
            surprises = residual**2 / (variances + drift)
            if not self.visual:
                excess = np.minimum(surprises.reshape(2, 3).mean(1), tuning.MAX_MISFIT) - tuning.WANTED_SURPRISE
                jitter = np.clip(jitter * np.exp(tuning.NOISE_GAIN * excess), tuning.JITTER.least, tuning.JITTER.most)
            ekf.remember(replace(known, jitter=jitter))
            # What the IMU cannot explain is the odometry's frame slipping, and is kept out of the biases and the scale.
            slip = np.maximum(surprises - tuning.SIGNIFICANT**2, 0) * (variances + drift)
            # The anchor goes to the predicted pose. A step that held the jitter would shrink the scale every time.
            predicted = self.position - ekf.frame.rotation.T @ residual[3:] / ekf.scales
            self._advance(ekf, predicted, drift + slip, scale_drift)
            ekf.update(*self.linearise(ekf), noise)
        return outcome

    def linearise(self, ekf: Ekf) -> tuple[Array, Array]:
        """The residual of the sensor's attitude and position, on NED axes, and its Jacobian."""
        state, delay_s = ekf.state, ekf.values[ODOMETRY_DELAY]
        lever = state.world_from_imu @ ekf.mount.position
        angular_rate = state.world_from_imu @ (self.gyro - state.gyro_bias)
        velocity = state.velocity + skew(angular_rate) @ lever
        attitude = exp_so3(-delay_s * angular_rate) @ state.world_from_imu @ ekf.mount.rotation
        position, seen = state.position + lever - delay_s * velocity, ekf.sensor_position(self.position)

        jacobian = np.zeros((6, ekf.size))
        jacobian[:3, ATTITUDE] = jacobian[3:, POSITION] = identity(3)
        # Both sides rotate about the same point, so that a yaw of everything together stays unobservable.
        jacobian[3:, ATTITUDE] = -skew(seen)
        jacobian[:, FRAME_ROTATION], jacobian[:, FRAME_POSITION] = -jacobian[:, ATTITUDE], -jacobian[:, POSITION]
        jacobian[3:, VELOCITY] = -delay_s * identity(3)
        jacobian[:3, MOUNT_ROTATION] = jacobian[3:, MOUNT_POSITION] = state.world_from_imu
        jacobian[3:, SCALES] = ekf.scale_jacobian(ekf.frame.position - position)
        jacobian[:, ODOMETRY_DELAY] = -np.concatenate([angular_rate, velocity])
        rotation = log_so3(ekf.frame.rotation @ self.odom_from_sensor @ attitude.T)
        return np.concatenate([rotation, seen - position]), jacobian

    def _drift_since(self, last: SegmentPose, scale: float) -> tuple[Array, float]:
        """The variances of the frame's rotation and position, and that of the scale."""
        moved, per_unit = math.dist(self.position, last.position), np.square(self.alignment.model.drift)
        if self.visual is None:
            rotated = math.hypot(*log_so3(last.odom_from_sensor.T @ self.odom_from_sensor))
            variances = scale * moved * per_unit + rotated * np.square(tuning.EXTERNAL_DRIFT_PER_ROOT_RAD)
            return np.repeat(variances[:2], 3), variances[2]
        # `vo` drifts as its view is renewed, so by the depths flown. A near scene hides and warps its features.
        depth_m = self.visual.depth_m
        roughness = 1 + min(tuning.VO_NEAR_M / depth_m, 8)
        tilt, yaw, position, of_scale = roughness * moved / depth_m * per_unit
        return np.array([tilt, tilt, yaw, *[position * depth_m**2] * 3]), of_scale


class OdometryAid(Aid):
    def __init__(self, history: History) -> None:
        super().__init__("odometry", history, "no frames")
        self.alignment: Alignment | None = None  # of the segment that is attached
        self.trail: deque[tuple[int, Poses]] = deque(maxlen=60)  # the latest poses. It is replaced with the frame.
        self.restarts_ns: deque[int] = deque(maxlen=100)  # of an external odometry, until they are taken
        self._last: AnyPose | None = None
        self._segment = self._seeded_ns = 0
        self._faulty_epoch = self._told_epoch = -1

    @property
    def is_external(self) -> bool:
        return isinstance(self._last, ExternalPose)

    @property
    def vio_epoch(self) -> int | None:
        """None unless `vio` is the odometry that is attached."""
        return self._last.epoch if self.alignment and isinstance(self._last, OdometryPose) else None

    def is_attached(self, epoch: int) -> bool:
        return self.alignment is not None and self._last is not None and self._last.epoch == epoch

    def admit(self, pose: AnyPose) -> bool:
        """Whether the pose is to be used. The segment ends if the pose is in a new frame, or the filter has lost it."""
        last, ekf = self._last, self._history.latest
        if self._history.imu.longest_gap_s(pose.time_ns, self._history.imu.newest_ns) > tuning.MAX_IMU_GAP_S:
            return False
        if not _is_possible(pose):
            self.stop(pose.time_ns, "numerical fault")
            return False
        if not isinstance(pose, ExternalPose) and pose.epoch <= self._faulty_epoch:
            return False
        is_same_frame = last is not None and type(last) is type(pose) and last.epoch == pose.epoch
        if not is_same_frame or (self.alignment and not (ekf.attachment if ekf else self._bridge(pose))):
            self._end_segment(pose.time_ns, is_restart=not is_same_frame)
        if not self.trail or pose.time_ns > self.trail[-1][0]:
            self.trail.append((pose.time_ns, Poses(_attitude_of(pose), pose.position)))
        if last and self.alignment and pose.time_ns - last.time_ns < _shortest_interval_s(pose) * NS_PER_S:
            return False
        self._last = pose
        return True

    def begin_segment(self, alignment: Alignment) -> None:
        self.alignment, self._segment = alignment, self._segment + 1

    def add(self, pose: AnyPose) -> Entry | None:
        assert self.alignment
        if isinstance(pose, OdometryPose):
            return self.insert(self._vio_pose(pose), "vision is late")
        common = pose.time_ns, self.name, self._segment, self.alignment, pose.position, _attitude_of(pose)
        visual = pose if isinstance(pose, VisualPose) else None
        return self.insert(SensorPose(*common, self._history.imu.gyro_at(pose.time_ns), visual), "vision is late")

    def fail(self, time_ns: int, reason: str) -> None:
        """`vio` and `vo` are told to restart. An external odometry cannot be, so it is bootstrapped again."""
        assert self._last
        self._faulty_epoch = self._faulty_epoch if self.is_external else self._last.epoch
        self._end_segment(time_ns, is_restart=True)
        self.stop(time_ns, reason)

    def take_seed(self) -> OdometrySeed | None:
        """The state for the vision tier to start from. It is repeated, so that a lost one does no harm."""
        now_ns, ekf, faulty_epoch = self._history.imu.newest_ns, self._history.latest, self._faulty_epoch
        is_due = now_ns - self._seeded_ns >= tuning.STEP_S * NS_PER_S or faulty_epoch != self._told_epoch
        if self.is_external or not is_due:
            return None
        # `vio` needs none while it is fused, but `vo` does, as it may hand over.
        is_vio = self.alignment is not None and self.alignment.model is tuning.VIO
        if is_vio and ekf and ekf.status(self.name).age_s(now_ns) <= tuning.STEP_S:
            return None
        self._seeded_ns, self._told_epoch = now_ns, faulty_epoch
        # Frames come late, and a state can only be propagated forward.
        if ekf := self._history.before(now_ns - round(tuning.TICK_S * NS_PER_S)):
            state, covariance = ekf.state, ekf.state.restated(ekf.covariance[INERTIAL, INERTIAL], as_plain=True)
            motion = state.world_from_imu, state.velocity, state.gyro_bias, state.accel_bias
            return OdometrySeed(state.time_ns, faulty_epoch, *motion, covariance)
        # With no filter there is no state to give, but a failed epoch must still be ended.
        zero, unknown = np.zeros(3), np.full((15, 15), np.inf)
        is_awaited = self._last is not None and self._last.epoch == faulty_epoch
        return OdometrySeed(now_ns, faulty_epoch, np.eye(3), zero, zero, zero, unknown) if is_awaited else None

    def _vio_pose(self, pose: OdometryPose) -> VioPose:
        assert self.alignment
        return VioPose(pose.time_ns, self.name, self._segment, self.alignment, pose.position, pose.odom_from_imu, pose)

    def _bridge(self, pose: AnyPose) -> bool:
        """Starts the stopped filter again where `vio` has got to, if that has kept its frame through the gap."""
        last = self._history.last_aided
        if not (isinstance(pose, OdometryPose) and last and (vio := self._vio_pose(pose)).is_started(last)):
            return False
        ekf = last.copy()
        vio.take_over(ekf)
        ekf.flown_without_gps_m += math.dist(ekf.position, last.position)
        ekf.resets += 1
        self._history.start(ekf)
        return True

    def _end_segment(self, time_ns: int, is_restart: bool) -> None:
        if is_restart and self.alignment and self.is_external:
            self.restarts_ns.append(time_ns)
        self.alignment, self.trail = None, deque(maxlen=60)


def _attitude_of(pose: AnyPose) -> Array:
    if isinstance(pose, OdometryPose):
        return pose.odom_from_imu
    return pose.odom_from_camera if isinstance(pose, VisualPose) else pose.odom_from_sensor


def _is_possible(pose: AnyPose) -> bool:
    parts = [pose.position, *([pose.velocity, pose.deviations] if isinstance(pose, VisualPose) else [])]
    if isinstance(pose, OdometryPose):
        # Its biases replace the filter's with no gate, so they are bounded here.
        gyro, accel = math.hypot(*pose.gyro_bias.tolist()), math.hypot(*pose.accel_bias.tolist())
        if not (gyro < 10 * tuning.UNKNOWN_GYRO_BIAS_RAD_S and accel < STANDARD_GRAVITY / 2):
            return False
        parts += [pose.velocity, pose.covariance]
    (a, b, c), (d, e, f), (g, h, i) = _attitude_of(pose).tolist()
    determinant = a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
    return bool(abs(determinant - 1) < 0.01 and np.abs(np.concatenate(parts, axis=None)).max() < 1e12)


def _shortest_interval_s(pose: AnyPose) -> float:
    """Over a far scene a pose of `vo` jitters by much more than the IMU drifts between two, so fewer do as well."""
    if isinstance(pose, VisualPose):
        return tuning.STEP_S if pose.depth_m > 3 * tuning.VO_NEAR_M else tuning.SHORTEST_INTERVAL_S
    return tuning.SHORTEST_INTERVAL_S / 2 if isinstance(pose, ExternalPose) else 0.0
