"""Flies PX4 in Offboard mode, by its own position. Each manoeuvre is a generator that yields at every step."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from drivers.mavlink.protocol import Message, mavlink
from drivers.samples import Array
from tools.sitl.links import Link

Steps = Iterator[None]
HEARD = {
    mavlink.MAVLINK_MSG_ID_HEARTBEAT,
    mavlink.MAVLINK_MSG_ID_LOCAL_POSITION_NED,
    mavlink.MAVLINK_MSG_ID_ATTITUDE,
    mavlink.MAVLINK_MSG_ID_HIL_ACTUATOR_CONTROLS,
}
_OFFBOARD, _AUTO, _LAND = 6, 4, 6  # PX4's modes
_POSITION_VELOCITY_AND_YAW = 0b1001_1100_0000
_SETPOINT_EVERY_S = 0.05
_TARGET_LASTS_S = 1.0


class MissionError(Exception):
    """The flight could not be flown as planned."""


class Pilot:
    def __init__(self, link: Link, is_our_process: bool) -> None:
        """`is_our_process` says that the other end is a PX4 SITL which the rig has started."""
        self.time_s = 0.0
        self.position: Array | None = None
        self.is_simulated = False  # it has sent us its motor commands
        self._link, self._is_our_process = link, is_our_process
        self._heartbeat: Message | None = None
        self._yaw = 0.0
        self._setpoint: tuple[Array, Array, float] | None = None
        self._target: tuple[float, Array] | None = None
        self._setpoint_due_s = 0.0

    @property
    def is_armed(self) -> bool:
        return bool(self._heartbeat and self._heartbeat.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)

    @property
    def is_in_offboard(self) -> bool:
        return bool(self._heartbeat and (self._heartbeat.custom_mode >> 16) & 0xFF == _OFFBOARD)

    @property
    def pad(self) -> Array | None:
        """Where the daemon's LANDING_TARGET has it."""
        return self._target[1] if self._target and self.time_s - self._target[0] < _TARGET_LASTS_S else None

    @property
    def goal(self) -> Array:
        assert self._setpoint
        return self._setpoint[0]

    def receive(self, message: Message) -> None:
        match message.get_type():
            case "HEARTBEAT" if message.autopilot == mavlink.MAV_AUTOPILOT_PX4:
                self._heartbeat = message
            case "LOCAL_POSITION_NED":
                self.position = np.array([message.x, message.y, message.z])
            case "ATTITUDE":
                self._yaw = message.yaw
            case "LANDING_TARGET":
                self._target = self.time_s, np.array([message.x, message.y, message.z])
            case "HIL_ACTUATOR_CONTROLS":
                self.is_simulated = True

    def keep_up(self, time_s: float) -> None:
        self.time_s = time_s
        if self._setpoint and self._heartbeat and time_s >= self._setpoint_due_s:
            self._setpoint_due_s, (place, velocity, yaw) = time_s + _SETPOINT_EVERY_S, self._setpoint
            head = 0, self._heartbeat.get_srcSystem(), 1, mavlink.MAV_FRAME_LOCAL_NED, _POSITION_VELOCITY_AND_YAW
            self._link.send(
                mavlink.MAVLink_set_position_target_local_ned_message(*head, *place, *velocity, 0, 0, 0, yaw, 0)
            )

    def wait(self, seconds: float) -> Steps:
        until_s = self.time_s + seconds
        while self.time_s < until_s:
            yield

    def until(
        self, what: str, condition: Callable[[], bool], seconds: float, nudge: Callable[[], None] = lambda: None
    ) -> Steps:
        deadline_s = self.time_s + seconds
        while not condition():
            if self.time_s > deadline_s:
                raise MissionError(f"Waited {seconds:g} s in vain for {what}.")
            nudge()
            yield from self.wait(0.5)

    def arm(self) -> Steps:
        yield from self.until("PX4's position", lambda: self.position is not None and self._heartbeat is not None, 30)
        assert self._heartbeat
        says_hil = self._heartbeat.base_mode & mavlink.MAV_MODE_FLAG_HIL_ENABLED
        if not (self.is_simulated and (self._is_our_process or says_hil)):
            raise MissionError(
                "This vehicle is not in HITL mode, so it is not armed. Set SYS_HITL to 1, and reboot it."
            )

        def try_to_arm() -> None:
            assert self.position is not None
            self._setpoint = self.position, np.zeros(3), self._yaw
            self._command(mavlink.MAV_CMD_DO_SET_MODE, mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED, _OFFBOARD)
            if self.is_in_offboard:
                self._command(mavlink.MAV_CMD_COMPONENT_ARM_DISARM, 1)

        yield from self.until("PX4 to arm", lambda: self.is_armed, 40, try_to_arm)

    def fly_to(self, place: Array, speed_m_s: float, yaw_change: float = 0.0) -> Steps:
        assert self._setpoint
        (start, _, yaw), start_s = self._setpoint, self.time_s
        duration_s = max(1.5 * math.dist(place, start) / speed_m_s, 0.5)
        while (share := (self.time_s - start_s) / duration_s) < 1:
            eased, rate = share**2 * (3 - 2 * share), 6 * share * (1 - share) / duration_s
            self._setpoint = (
                start + eased * (place - start),
                rate * (place - start),
                math.remainder(yaw + eased * yaw_change, math.tau),
            )
            yield
        self._setpoint = place, np.zeros(3), math.remainder(yaw + yaw_change, math.tau)

    def land(self) -> Steps:
        self._command(mavlink.MAV_CMD_DO_SET_MODE, mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED, _AUTO, _LAND)
        yield from self.until("PX4 to land and disarm", lambda: not self.is_armed, 30)

    def _command(self, command: int, *values: float) -> None:
        assert self._heartbeat
        padded = (*values, *[0] * 7)[:7]
        self._link.send(mavlink.MAVLink_command_long_message(self._heartbeat.get_srcSystem(), 1, command, 0, *padded))
