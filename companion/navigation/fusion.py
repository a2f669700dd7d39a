"""Keeps one continuous NED estimate through the odometry's losses and restarts."""

import math

import numpy as np

from companion.geometry.rotations import about_z, wrap_angle, yaw_between
from companion.inertial.buffer import ImuBuffer
from companion.inertial.state import InertialState
from companion.navigation.drift import DriftModel
from companion.navigation.filter import NavigationFilter
from companion.navigation.heading import HEADING_DEVIATION, Heading
from companion.navigation.status import Phase, SourceStatus
from drivers.samples import NS_PER_S, Array, OdometryLost, OdometryPose, OdometryResult

MAX_IMU_GAP_S = 0.5
# The filter waits this far behind the IMU for odometry that is still being computed.
_MAX_LATENESS_S = 1.0
_MAX_EARLINESS_S = 0.1
# Beyond this, the last good position is a better guess than the IMU's.
_MAX_DEAD_RECKONING_S = 10.0
_UNSEEN_SPEED = 1.0
_UNSEEN_TURN_RATE = 0.1
# An odometry corrects itself by more than its jitter. Only what is beyond these, and 4 sigma, is a fault.
_TOLERATED = np.repeat([0.1, 1.0, 0.5], 3)
_BELIEVE_AFTER_S = 2.0
# A correction above these is announced to the autopilot as a jump.
_JUMP_M = 0.2
_JUMP_RAD = math.radians(3)
_HEADING_CHECK_S = 1.0
_REALIGN_BEYOND = math.radians(5)


class Fusion:
    def __init__(self, imu: ImuBuffer, heading: Heading) -> None:
        self.status = SourceStatus(reason="no frames")
        self.filter: NavigationFilter | None = None
        self.north_aligned = False
        self.on_ground = False
        self.jumps = 0
        self.tilt_variance = 0.0
        self._imu, self._heading = imu, heading
        self._epoch = 0
        self._drift: DriftModel | None = None
        self._last_good: tuple[InertialState, Array] | None = None  # with the covariance of its yaw and position
        self._heading_checked_ns = 0

    def keep_up(self) -> None:
        """Moves the filter on while no odometry does, and drops it when the IMU alone has had it too long."""
        if self.filter is None:
            return
        since_ns, horizon_ns = self.filter.state.time_ns, self._imu.newest_ns - round(_MAX_LATENESS_S * NS_PER_S)
        if horizon_ns - since_ns > _MAX_EARLINESS_S * NS_PER_S:
            self._advance(self.filter, horizon_ns)

    def on_odometry(self, result: OdometryResult) -> None:
        if isinstance(result, OdometryLost):
            self._idle(result.time_ns, result.reason)
        elif not _is_finite(result):
            self._idle(result.time_ns, "numerical fault")
        elif not self._is_timely(result.time_ns):
            self._idle(result.time_ns, "vision is late")
        else:
            try:
                self._take(result)
            except np.linalg.LinAlgError:
                self.filter = None
                self._idle(result.time_ns, "numerical fault")

    def _idle(self, time_ns: int, reason: str) -> None:
        self.status.enter(Phase.STOPPED if self._last_good else Phase.WAITING, time_ns, reason)

    def _is_timely(self, time_ns: int) -> bool:
        age_s = (self._imu.newest_ns - time_ns) / NS_PER_S
        in_order = self.filter is None or time_ns >= self.filter.state.time_ns
        return bool(len(self._imu)) and in_order and -_MAX_EARLINESS_S <= age_s <= _MAX_LATENESS_S

    def _advance(self, running: NavigationFilter, time_ns: int) -> None:
        since_ns = running.state.time_ns
        unaided_s = (time_ns - self.status.fused_ns) / NS_PER_S
        if unaided_s > _MAX_DEAD_RECKONING_S or self._imu.longest_gap_s(since_ns, time_ns) > MAX_IMU_GAP_S:
            self.filter = None
        else:
            running.propagate(self._imu.span(since_ns, time_ns))

    def _take(self, pose: OdometryPose) -> None:
        if self.filter:
            self._advance(self.filter, pose.time_ns)
        if self.filter is None or self._drift is None:
            self._begin(pose)
            return
        if pose.epoch != self._epoch:
            self.filter.attach(pose)
            self._epoch, self._drift = pose.epoch, DriftModel(pose)
        self.filter.add_drift(self._drift.growth(pose))
        if self._fuse(self.filter, pose):
            self._accept(self.filter, pose)
            self._follow_heading(self.filter, pose)
            return
        self.status.enter(Phase.REJECTED, pose.time_ns, "vision contradicts the IMU")
        if pose.time_ns - self.status.since_ns > _BELIEVE_AFTER_S * NS_PER_S:
            # The odometry has held its own checks all this while, so it is our dead reckoning that is off.
            self._begin(pose)

    def _fuse(self, running: NavigationFilter, pose: OdometryPose) -> bool:
        residual, jacobian = running.linearise(pose)
        variances = running.innovation_covariance(pose, jacobian).diagonal()
        if not (np.abs(residual) < _TOLERATED + 4 * np.sqrt(variances)).all():
            return False
        # What the IMU cannot explain is the odometry correcting itself: follow it, and keep it out of the biases.
        running.loosen(np.maximum(residual**2 - 4 * variances, 0))
        before = running.state
        running.fuse(pose, residual, jacobian)
        turned = yaw_between(running.state.world_from_imu, before.world_from_imu)
        self.jumps += bool(
            np.linalg.norm(running.state.position - before.position) > _JUMP_M or abs(turned) > _JUMP_RAD
        )
        return True

    def _begin(self, pose: OdometryPose) -> None:
        """Starts a filter: at the origin the first time, and later where the last one was good."""
        yaw = self._heading.yaw_of_frame(pose)
        if yaw is None and self._heading.is_arriving(pose.time_ns):
            self._idle(pose.time_ns, "autopilot attitude unsettled")
            return
        position: Array = np.zeros(3)
        covariance: Array = np.zeros((4, 4))
        fallback_yaw = 0.0
        if self._last_good:
            last, known = self._last_good
            unseen_s = (pose.time_ns - last.time_ns) / NS_PER_S
            unseen_m = (_UNSEEN_SPEED + np.linalg.norm(last.velocity)) * unseen_s
            position, fallback_yaw = last.position, yaw_between(last.world_from_imu, pose.odom_from_imu)
            covariance = known + np.diag(np.square([min(_UNSEEN_TURN_RATE * unseen_s, math.pi), *[unseen_m] * 3]))
        self._place(pose, yaw, fallback_yaw, position, covariance)

    def _place(
        self, pose: OdometryPose, yaw: float | None, fallback: float, position: Array, covariance: Array
    ) -> None:
        if yaw is not None:
            covariance[0, :] = covariance[:, 0] = 0
            covariance[0, 0] = HEADING_DEVIATION**2
        self.north_aligned = yaw is not None
        self.filter = NavigationFilter(pose, fallback if yaw is None else yaw, position, covariance)
        self._epoch, self._drift = pose.epoch, DriftModel(pose)
        self.jumps += 1
        self._accept(self.filter, pose)

    def _accept(self, running: NavigationFilter, pose: OdometryPose) -> None:
        self.status.enter(Phase.FUSING, pose.time_ns)
        self.tilt_variance = float(pose.covariance[0, 0] + pose.covariance[1, 1]) / 2
        plain = running.state.plain_covariance(running.covariance)
        self._last_good = (running.state, plain[np.ix_([2, 6, 7, 8], [2, 6, 7, 8])])

    def _follow_heading(self, running: NavigationFilter, pose: OdometryPose) -> None:
        """Takes a heading that came late, or that changed on the ground.

        Once aligned, it is left alone in the air: by then the autopilot's yaw may be an echo of ours.
        """
        due = pose.time_ns - self._heading_checked_ns >= _HEADING_CHECK_S * NS_PER_S
        if not due or (self.north_aligned and not self.on_ground) or self._last_good is None:
            return
        self._heading_checked_ns = pose.time_ns
        yaw = self._heading.yaw_of_frame(pose)
        if yaw is None:
            return
        change = wrap_angle(yaw - running.yaw_of_frame())
        position, covariance = running.state.position, self._last_good[1].copy()
        if not self.north_aligned:
            # The whole track so far was drawn with this heading unknown.
            position = about_z(change) @ position
            covariance[1:3, 1:3] = np.eye(2) * (np.trace(covariance[1:3, 1:3]) / 2)
            across = HEADING_DEVIATION * np.array([-position[1], position[0]])
            covariance[1:3, 1:3] += np.outer(across, across)
        elif abs(change) < _REALIGN_BEYOND:
            return
        self._place(pose, yaw, yaw, position, covariance)


def _is_finite(pose: OdometryPose) -> bool:
    parts = (pose.position, pose.odom_from_imu, pose.velocity, pose.covariance, pose.gyro_bias, pose.accel_bias)
    return all(np.isfinite(part).all() for part in parts)
