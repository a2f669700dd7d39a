"""Reads and writes an autopilot's parameters, for the pre-flight tools."""

import math
import struct
from collections.abc import Callable, Iterable

from drivers.mavlink.autopilot import Autopilot
from drivers.mavlink.protocol import Packet, mavlink
from drivers.mavlink.vehicle import Firmware

_TRIES, _ANSWER_WAIT_S, _HEARTBEAT_WAIT_S = 3, 0.4, 3.0


class NotDisarmedError(Exception):
    """The vehicle is armed, or does not say."""


class Parameters:
    def __init__(self, autopilot: Autopilot, wait_until: Callable[[Callable[[], bool], float], bool]) -> None:
        """`wait_until` polls the link until a condition holds, or for so many seconds."""
        assert autopilot.vehicle
        self._outbox, self._vehicle, self._wait_until = autopilot.outbox, autopilot.vehicle, wait_until
        self._received: dict[str, tuple[float, int]] = {}  # value and type
        self._is_armed: bool | None = None
        autopilot.on_packet = self._on_packet

    def read(self, names: Iterable[str]) -> dict[str, float]:
        """Parameters that this firmware lacks are left out of the result."""
        wanted = set(names)
        for _ in range(_TRIES):
            for name in sorted(wanted - self._received.keys()):
                self._outbox.send(mavlink.MAVLink_param_request_read_message(*self._vehicle.sender, name.encode(), -1))
                self._wait_until(lambda: False, 0.02)  # ArduPilot queues only a few requests
            self._wait_until(lambda: wanted <= self._received.keys(), _ANSWER_WAIT_S)
        return {name: self._received[name][0] for name in wanted & self._received.keys()}

    def write(self, name: str, value: float) -> bool:
        """Writes a parameter that `read` has returned, and returns whether the new value was read back.

        Each attempt first waits for a new heartbeat that reports the vehicle as disarmed.
        """
        self._outbox.also_allow("PARAM_SET")
        kind = self._received[name][1]
        field = struct.unpack("<f", struct.pack("<i", round(value)))[0] if self._is_bytewise(kind) else value
        for _ in range(_TRIES):
            self._is_armed = None
            if not self._wait_until(lambda: self._is_armed is not None, _HEARTBEAT_WAIT_S) or self._is_armed:
                raise NotDisarmedError
            self._outbox.send(mavlink.MAVLink_param_set_message(*self._vehicle.sender, name.encode(), field, kind))
            if self._wait_until(lambda: math.isclose(self._received[name][0], value, abs_tol=1e-6), _ANSWER_WAIT_S):
                return True
        return False

    def _is_bytewise(self, kind: int) -> bool:
        """PX4 puts an integer's four bytes into the float field, where ArduPilot converts it."""
        return self._vehicle.firmware is Firmware.PX4 and kind != mavlink.MAV_PARAM_TYPE_REAL32

    def _on_packet(self, packet: Packet, _: int) -> None:
        if packet.message_id == mavlink.MAVLINK_MSG_ID_HEARTBEAT:
            self._is_armed = bool(packet.decode().base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)
        elif packet.message_id == mavlink.MAVLINK_MSG_ID_PARAM_VALUE:
            message = packet.decode()
            value = message.param_value
            if self._is_bytewise(message.param_type):
                value = struct.unpack("<i", struct.pack("<f", value))[0]
            self._received[message.param_id] = value, message.param_type
