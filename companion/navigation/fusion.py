"""Keeps one continuous NED estimate through the odometry's losses and restarts."""

import math

import numpy as np

from companion.geometry.rotations import log_so3, wrap_angle, yaw_between
from companion.inertial.buffer import ImuBuffer
from companion.inertial.state import InertialState
from companion.navigation.drift import DriftModel
from companion.navigation.filter import NavigationFilter
from companion.navigation.heading import HEADING_DEVIATION, Heading
from companion.navigation.placement import Placement
from companion.navigation.status import Phase, SourceStatus
from drivers.samples import NS_PER_S, Array, OdometryLost, OdometryPose, OdometryResult

MAX_IMU_GAP_S = 0.5
# The filter waits this far behind the IMU for odometry that is still being computed.
_MAX_LATENESS_S = 1.0
_MAX_EARLINESS_S = 0.1
# Beyond this, the last good position is a better guess than the IMU's.
_MAX_DEAD_RECKONING_S = 10.0
# An odometry corrects itself by more than its jitter. Only what is beyond these, and 4 sigma, is a fault.
_TOLERATED = np.repeat([0.1, 1.0, 0.5], 3)
_BELIEVE_AFTER_S = 2.0
# A correction above these is announced to the autopilot as a jump.
_JUMP_M = 0.2
_JUMP_SPEED = 0.5
_JUMP_RAD = math.radians(3)
_HEADING_CHECK_S = 1.0
_REALIGN_BEYOND = math.radians(5)


class Fusion:
    def __init__(self, imu: ImuBuffer, heading: Heading) -> None:
        self.status = SourceStatus(reason="no frames")
        self.filter: NavigationFilter | None = None
        self.north_aligned = False
        self.on_ground_until_ns = 0
        self.jumps = 0
        self.tilt_variance = 0.0
        self._imu, self._heading = imu, heading
        self._epoch = 0
        self._drift: DriftModel | None = None
        self._last_good: Placement | None = None
        self._rejected_since_ns: int | None = None
        self._north_lost_at: Array = np.zeros(3)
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
        if self._fuse(self.filter, pose):
            self.filter.add_drift(self._drift.growth(pose))
            self._accept(self.filter, pose)
            self._follow_heading(self.filter, pose)
            return
        self.status.enter(Phase.REJECTED, pose.time_ns, "vision contradicts the IMU")
        self._rejected_since_ns = self._rejected_since_ns or pose.time_ns
        if pose.time_ns - self._rejected_since_ns > _BELIEVE_AFTER_S * NS_PER_S:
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
        self.jumps += _is_jump(before, running.state, (self._imu.newest_ns - pose.time_ns) / NS_PER_S)
        return True

    def _begin(self, pose: OdometryPose) -> None:
        """Starts a filter: at the origin the first time, and later where the last one was good."""
        yaw = self._heading.yaw_of_frame(pose)
        if yaw is None and self._heading.is_arriving(pose.time_ns):
            self._idle(pose.time_ns, "autopilot attitude unsettled")
            return
        if self._last_good is None:
            placement = Placement.origin(pose.time_ns, pose.odom_from_imu)
        else:
            placement = self._last_good.carried_to(pose.time_ns, self.filter.state if self.filter else None)
        self._place(pose, placement, yaw)

    def _place(self, pose: OdometryPose, placement: Placement, heading_yaw: float | None) -> None:
        yaw = yaw_between(placement.ned_from_imu, pose.odom_from_imu)
        if heading_yaw is not None:
            # Only the track since north was lost was drawn with the wrong heading.
            pivot = placement.position if self.north_aligned else self._north_lost_at
            placement, yaw = placement.turned(heading_yaw - yaw, pivot, HEADING_DEVIATION), heading_yaw
        elif self.north_aligned:
            self._north_lost_at = placement.position
        self.north_aligned = heading_yaw is not None
        self.filter = NavigationFilter(pose, yaw, placement.position, placement.covariance)
        self._epoch, self._drift = pose.epoch, DriftModel(pose)
        self.jumps += 1
        self._accept(self.filter, pose)

    def _accept(self, running: NavigationFilter, pose: OdometryPose) -> None:
        self.status.enter(Phase.FUSING, pose.time_ns)
        self._rejected_since_ns = None
        self.tilt_variance = float(pose.covariance[0, 0] + pose.covariance[1, 1]) / 2
        self._last_good = Placement.of(running.state, running.covariance)

    def _follow_heading(self, running: NavigationFilter, pose: OdometryPose) -> None:
        """Takes a heading that came late, or that changed on the ground.

        Once aligned, it is left alone in the air: by then the autopilot's yaw may be an echo of ours.
        """
        due = pose.time_ns - self._heading_checked_ns >= _HEADING_CHECK_S * NS_PER_S
        if not due or (self.north_aligned and pose.time_ns > self.on_ground_until_ns):
            return
        self._heading_checked_ns = pose.time_ns
        yaw = self._heading.yaw_of_frame(pose)
        if yaw is None or (self.north_aligned and abs(wrap_angle(yaw - running.yaw_of_frame())) < _REALIGN_BEYOND):
            return
        self._place(pose, Placement.of(running.state, running.covariance), yaw)


def _is_jump(before: InertialState, after: InertialState, age_s: float) -> bool:
    """As the output will show it: a change of velocity goes on acting until now."""
    faster = after.velocity - before.velocity
    return bool(
        np.linalg.norm(after.position - before.position + faster * age_s) > _JUMP_M
        or np.linalg.norm(faster) > _JUMP_SPEED
        or np.linalg.norm(log_so3(after.world_from_imu @ before.world_from_imu.T)) > _JUMP_RAD
    )


def _is_finite(pose: OdometryPose) -> bool:
    parts = (pose.position, pose.odom_from_imu, pose.velocity, pose.covariance, pose.gyro_bias, pose.accel_bias)
    return all(np.isfinite(part).all() for part in parts)
