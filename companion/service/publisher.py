"""The last guard between the navigation tier and the autopilot."""

from dataclasses import replace

from companion.config.schema import OutputConfig
from companion.service import pose_messages
from companion.service.target_messages import landing_target
from drivers.mavlink.autopilot import Autopilot
from drivers.mavlink.notices import Notices
from drivers.mavlink.vehicle import local_scale
from drivers.samples import NS_PER_S, Event, NavigationPose

MAX_AGE_NS = NS_PER_S // 10  # PX4 1.14 discards a pose much older than this
_MAX_LEAD_NS = NS_PER_S // 50  # as far as an error in the clock offset could put a state in the future
_IMU_STOPPED_NS = NS_PER_S // 2
_TARGET_EVERY_US = 50_000
_REPEAT_WARNING_NS = 10 * NS_PER_S


class Publisher:
    def __init__(self, autopilot: Autopilot, config: OutputConfig) -> None:
        self._autopilot, self._config = autopilot, config
        self._notices = Notices(lambda: autopilot.clock.timeline.latest_ns)
        self.oldest_ns = 0  # the greatest age at which a pose has gone, since this was last cleared
        self._last_stamp_us = self._target_stamp_us = 0
        self._quiet_until_ns: dict[str, int] = {}
        self._said_no_heading = False
        self._sent_since_imu_stopped = False

    def publish(self, pose: NavigationPose, now_ns: int) -> bool:
        """Whether it was fit to go."""
        vehicle, state_ns = self._autopilot.vehicle, self._autopilot.clock.to_host(pose.time_ns)
        if vehicle is None or state_ns is None or not self._autopilot.in_contact:
            return False
        if pose.origin_latitude_deg is not None:
            pose = replace(pose, position=pose.position * local_scale(vehicle.firmware, pose.origin_latitude_deg))
        if fault := pose_messages.fault_in(pose) or _fault_in_age(now_ns - state_ns):
            self._warn(fault, now_ns)
            return False
        stamp_us = min(state_ns, now_ns) // 1000
        if stamp_us <= self._last_stamp_us:
            return False
        self._last_stamp_us, self._sent_since_imu_stopped = stamp_us, True
        self.oldest_ns = max(self.oldest_ns, now_ns - state_ns)
        if self._config.message == "odometry":
            message = pose_messages.odometry(pose, stamp_us, vehicle.firmware)
        else:
            message = pose_messages.vision_position_estimate(pose, stamp_us)
        target = None
        if pose.target and stamp_us - self._target_stamp_us >= _TARGET_EVERY_US:
            self._target_stamp_us = stamp_us
            target = landing_target(pose, stamp_us, vehicle.firmware, self._autopilot.own_estimate)
        self._autopilot.outbox.send_pose(message, state_ns + MAX_AGE_NS, target)
        if not pose.north_aligned and not self._said_no_heading:
            self._notices.warning("No heading: poses are not aligned to north")
        self._said_no_heading = not pose.north_aligned
        return True

    def watch_imu(self, now_ns: int) -> None:
        """The navigation tier has no clock but the IMU's, so it cannot itself say that the IMU has stopped."""
        if self._sent_since_imu_stopped and self._autopilot.clock.timeline.silence_ns(now_ns) > _IMU_STOPPED_NS:
            self._sent_since_imu_stopped = False
            self._notices.error("IMU has stopped: no poses")

    def take_events(self) -> list[Event]:
        return self._notices.take()

    def _warn(self, fault: str, now_ns: int) -> None:
        if now_ns >= self._quiet_until_ns.get(fault, 0):
            self._quiet_until_ns[fault] = now_ns + _REPEAT_WARNING_NS
            self._notices.warning(f"Pose withheld: {fault}")


def _fault_in_age(age_ns: int) -> str | None:
    if age_ns > MAX_AGE_NS:
        return "too old"
    return "dated in the future" if age_ns < -_MAX_LEAD_NS else None
