"""The one way out to the autopilot: bounded, never waiting, and closed to anything that could command the vehicle."""

import struct
from collections import deque

from drivers.mavlink.dialect import Message, mavlink
from drivers.mavlink.ports import Port
from drivers.mavlink.signing import Signing

COMPONENT_ID = mavlink.MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY
_ALLOWED_MESSAGES = {
    "HEARTBEAT",
    "TIMESYNC",
    "STATUSTEXT",
    "VISION_POSITION_ESTIMATE",
    "ODOMETRY",
    "LANDING_TARGET",
    "SET_GPS_GLOBAL_ORIGIN",
}
_ALLOWED_COMMANDS = {mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, mavlink.MAV_CMD_REQUEST_MESSAGE}
_POSES_REMEMBERED = 128
_QUEUE_LENGTH = 64
# A pose handed to the kernel can no longer be replaced by a newer one, so it waits here while the wire is busy.
_BUSY_BYTES = 64


class Outbox:
    def __init__(self, signing: Signing | None = None) -> None:
        self._signing, self._allowed_kinds = signing, set(_ALLOWED_MESSAGES)
        self._encoder = mavlink.MAVLink(None, srcSystem=1, srcComponent=COMPONENT_ID)
        self._queue: deque[Message] = deque(maxlen=_QUEUE_LENGTH)
        self._perishable: deque[Message] = deque()  # a pose, and the landing target that goes with it
        self._expires_ns = 0
        self._rest_of_frame = b""
        self._sent_positions: deque[bytes] = deque(maxlen=_POSES_REMEMBERED)

    def speak_for(self, system_id: int) -> None:
        self._encoder.srcSystem = system_id

    def also_allow(self, kind: str) -> None:
        """For the tools on the bench. The daemon never calls this."""
        self._allowed_kinds.add(kind)

    def send(self, message: Message) -> None:
        self._queue.append(self._allowed(message))

    def send_first(self, message: Message) -> None:
        self._queue.appendleft(self._allowed(message))

    def send_pose(self, message: Message, expires_ns: int, target: Message | None = None) -> None:
        """Replaces a pose that is still waiting. It is dropped if the port has not taken it in time."""
        self._perishable, self._expires_ns = (
            deque(self._allowed(each) for each in (message, target) if each),
            expires_ns,
        )
        self._sent_positions.append(_position(message))

    def has_sent(self, pose: Message) -> bool:
        """By its position, since a relay may give our pose another sender, stamp or message."""
        return _position(pose) in self._sent_positions

    def clear(self) -> None:
        self._queue.clear()
        self._perishable.clear()
        self._rest_of_frame = b""

    def flush(self, port: Port, now_ns: int) -> None:
        if now_ns > self._expires_ns:
            self._perishable.clear()
        try:
            if self._rest_of_frame:
                self._rest_of_frame = self._rest_of_frame[port.write(self._rest_of_frame) :]
            while self._queue and not self._rest_of_frame:
                self._write(port, self._queue[0], now_ns)
                self._queue.popleft()
            if self._perishable and port.unsent_bytes() <= _BUSY_BYTES:
                while self._perishable and not self._rest_of_frame:
                    self._write(port, self._perishable[0], now_ns)
                    self._perishable.popleft()
        except BlockingIOError:
            pass

    def _allowed(self, message: Message) -> Message:
        kind = message.get_type()
        if kind in self._allowed_kinds or (kind == "COMMAND_LONG" and message.command in _ALLOWED_COMMANDS):
            return message
        raise ValueError(f"the daemon must not send {message}")

    def _write(self, port: Port, message: Message, now_ns: int) -> None:
        if self._signing:
            self._signing.prepare(self._encoder, now_ns)
        frame = message.pack(self._encoder)
        self._rest_of_frame = frame[port.write(frame) :]
        self._encoder.seq = (self._encoder.seq + 1) % 256


def _position(pose: Message) -> bytes:
    return struct.pack("<3f", pose.x, pose.y, pose.z)
