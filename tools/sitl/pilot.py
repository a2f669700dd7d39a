"""Steers an autopilot by its own position. Each manoeuvre is a generator that yields at every step."""

import math
from abc import ABC, abstractmethod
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
    mavlink.MAVLINK_MSG_ID_STATUSTEXT,
}
_POSITION_VELOCITY_AND_YAW = 0b1001_1100_0000
_SETPOINT_EVERY_S = 0.05


class MissionError(Exception):
    """The flight could not be flown as planned."""


class Pilot(ABC):
    def __init__(self, link: Link) -> None:
        self.time_s = 0.0
        self.position: Array | None = None
        self._link = link
        self._heartbeat: Message | None = None
        self.yaw, self._last_text = 0.0, "none"
        self._setpoint: tuple[Array, Array, float] | None = None
        self._setpoint_due_s = 0.0

    @property
    @abstractmethod
    def is_steered(self) -> bool:
        """Whether it is in the mode that follows our setpoints."""

    @abstractmethod
    def arm(self) -> Steps: ...

    @abstractmethod
    def take_off(self, height_m: float) -> Steps: ...

    @abstractmethod
    def land_on_the_pad(self, home: Array) -> Steps: ...

    @property
    def is_armed(self) -> bool:
        return bool(self._heartbeat and self._heartbeat.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)

    @property
    def goal(self) -> Array:
        assert self._setpoint
        return self._setpoint[0]

    def receive(self, message: Message) -> None:
        match message.get_type():
            case "HEARTBEAT" if message.autopilot != mavlink.MAV_AUTOPILOT_INVALID:
                self._heartbeat = message
            case "LOCAL_POSITION_NED":
                self.position = np.array([message.x, message.y, message.z])
            case "ATTITUDE":
                self.yaw = message.yaw
            case "STATUSTEXT":
                self._last_text = message.text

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
                raise MissionError(f"Waited {seconds:g} s in vain for {what}. Its last words: {self._last_text}")
            nudge()
            yield from self.wait(0.5)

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

    def _set_mode(self, *mode: int) -> None:
        self._command(mavlink.MAV_CMD_DO_SET_MODE, mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED, *mode)

    def _arm_in(self, mode: int) -> Steps:
        def try_to_arm() -> None:
            assert self.position is not None
            self._setpoint = self.position, np.zeros(3), self.yaw
            self._set_mode(mode)
            if self.is_steered:
                self._command(mavlink.MAV_CMD_COMPONENT_ARM_DISARM, 1)

        yield from self.until("the autopilot to arm", lambda: self.is_armed, 40, try_to_arm)

    def _land_in(self, *mode: int) -> Steps:
        self._set_mode(*mode)
        yield from self.until("the autopilot to land and disarm", lambda: not self.is_armed, 40)

    def _command(self, command: int, *values: float) -> None:
        assert self._heartbeat
        padded = (*values, *[0] * 7)[:7]
        self._link.send(mavlink.MAVLink_command_long_message(self._heartbeat.get_srcSystem(), 1, command, 0, *padded))


class Px4Pilot(Pilot):
    _OFFBOARD, _AUTO, _LAND = 6, 4, 6
    _TARGET_LASTS_S, _DESCENT_M = 1.0, (1.5, 0.8, 0.8)

    def __init__(self, link: Link, is_our_process: bool) -> None:
        """`is_our_process` says that the other end is a PX4 SITL which the rig has started."""
        super().__init__(link)
        self.is_simulated = False  # it has sent us its motor commands
        self.controls: Array = np.zeros(4)
        self._is_our_process = is_our_process
        self._target: tuple[float, Array] | None = None

    @property
    def is_steered(self) -> bool:
        return bool(self._heartbeat and (self._heartbeat.custom_mode >> 16) & 0xFF == self._OFFBOARD)

    def receive(self, message: Message) -> None:
        super().receive(message)
        if message.get_type() == "LANDING_TARGET":
            self._target = self.time_s, np.array([message.x, message.y, message.z])
        elif message.get_type() == "HIL_ACTUATOR_CONTROLS":
            self.controls, self.is_simulated = np.clip(np.nan_to_num(message.controls[:4]), 0, 1), True

    def arm(self) -> Steps:
        yield from self.until("PX4's position", lambda: self.position is not None and self._heartbeat is not None, 30)
        assert self._heartbeat
        says_hil = self._heartbeat.base_mode & mavlink.MAV_MODE_FLAG_HIL_ENABLED
        if not (self.is_simulated and (self._is_our_process or says_hil)):
            raise MissionError(
                "This vehicle is not in HITL mode, so it is not armed. Set SYS_HITL to 1, and reboot it."
            )
        yield from self._arm_in(self._OFFBOARD)

    def take_off(self, height_m: float) -> Steps:
        yield from self.wait(1.5)
        yield from self.fly_to(self.goal - (0, 0, height_m), 1.0)

    def land_on_the_pad(self, home: Array) -> Steps:
        """It is steered down to where the daemon's LANDING_TARGET has the pad."""
        for height_m in self._DESCENT_M:
            pad = self._target[1] if self._target and self.time_s - self._target[0] < self._TARGET_LASTS_S else home
            yield from self.fly_to(np.array([pad[0], pad[1], home[2] - height_m]), 0.7)
            yield from self.wait(1)
        yield from self._land_in(self._AUTO, self._LAND)


class ArduPilotPilot(Pilot):
    _GUIDED, _LAND = 4, 9

    @property
    def is_steered(self) -> bool:
        return bool(self._heartbeat and self._heartbeat.custom_mode == self._GUIDED)

    def arm(self) -> Steps:
        def request_streams() -> None:
            for message_id in mavlink.MAVLINK_MSG_ID_LOCAL_POSITION_NED, mavlink.MAVLINK_MSG_ID_ATTITUDE:
                self._command(mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, message_id, 1e6 * _SETPOINT_EVERY_S)

        yield from self.until("ArduPilot's heartbeat", lambda: self._heartbeat is not None, 30)
        yield from self.until("ArduPilot's position", lambda: self.position is not None, 40, request_streams)
        yield from self._arm_in(self._GUIDED)

    def take_off(self, height_m: float) -> Steps:
        """Guided mode leaves the ground only by its own command, which a setpoint would cancel."""
        assert self._setpoint
        (start, still, yaw), self._setpoint = self._setpoint, None
        self._command(mavlink.MAV_CMD_NAV_TAKEOFF, *[0] * 6, height_m)
        top = start - (0, 0, height_m)
        yield from self.until("the take-off", lambda: self.position is not None and self.position[2] < top[2] + 0.3, 20)
        self._setpoint = top, still, yaw

    def land_on_the_pad(self, home: Array) -> Steps:
        """By its own precision landing. It begins to one side, so that only the landing target can bring it back."""
        yield from self.fly_to(self.goal + np.array([0.5, 0.3, 0]), 1.0)
        yield from self.wait(1)
        self._setpoint = None
        yield from self._land_in(self._LAND)
