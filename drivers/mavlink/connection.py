"""Keeps a port open, receives its packets, and sends what waits in the outbox.

Everything that we send passes through `Outbox`. It never blocks, its queues are bounded, and it refuses any message
that could command the vehicle. `Connection` reopens the port whenever it fails.
"""

import errno
import os
import struct
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from drivers.mavlink.notices import Notices
from drivers.mavlink.ports import Port
from drivers.mavlink.protocol import Framer, Message, Packet, Signing, mavlink
from drivers.samples import NS_PER_S

COMPONENT_ID = mavlink.MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY
_ALLOWED_MESSAGES = {
    "HEARTBEAT",
    "TIMESYNC",
    "STATUSTEXT",
    "VISION_POSITION_ESTIMATE",
    "ODOMETRY",
    "LANDING_TARGET",
    "SET_GPS_GLOBAL_ORIGIN",
    "PARAM_REQUEST_READ",
}
_ALLOWED_COMMANDS = {mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, mavlink.MAV_CMD_REQUEST_MESSAGE}
_POSES_REMEMBERED = 128
_QUEUE_LENGTH = 64
# A pose handed to the kernel can no longer be replaced by a newer one, so it waits here while the port is busy.
_BUSY_BYTES = 64


def heartbeat() -> Message:
    kind = mavlink.MAV_TYPE_ONBOARD_CONTROLLER, mavlink.MAV_AUTOPILOT_INVALID
    return mavlink.MAVLink_heartbeat_message(
        *kind, base_mode=0, custom_mode=0, system_status=mavlink.MAV_STATE_ACTIVE, mavlink_version=3
    )


class Outbox:
    def __init__(self, signing: Signing | None = None) -> None:
        self._signing = signing
        self._allowed_kinds: set[str | int] = {*_ALLOWED_MESSAGES, *_ALLOWED_COMMANDS}
        self._encoder = mavlink.MAVLink(None, srcSystem=1, srcComponent=COMPONENT_ID)
        self._queue: deque[Message] = deque(maxlen=_QUEUE_LENGTH)
        self._pending_pose: deque[Message] = deque()  # a pose, and the landing target that goes with it
        self._expires_ns = 0
        self._rest_of_frame = b""
        self._sent_positions: deque[bytes] = deque(maxlen=_POSES_REMEMBERED)

    def set_system_id(self, system_id: int) -> None:
        self._encoder.srcSystem = system_id

    def also_allow(self, kind: str | int) -> None:
        """Allows another message by its name, or another command by its number, once the user has asked for it."""
        self._allowed_kinds.add(kind)

    def send(self, message: Message) -> None:
        self._queue.append(self._allowed(message))

    def send_first(self, message: Message) -> None:
        self._queue.appendleft(self._allowed(message))

    def send_pose(self, message: Message, expires_ns: int, target: Message | None = None) -> None:
        """Replaces a pose that is still waiting. It is dropped if the port has not taken it in time."""
        self._pending_pose, self._expires_ns = (
            deque(self._allowed(each) for each in (message, target) if each),
            expires_ns,
        )
        self._sent_positions.append(_position(message))

    def has_sent(self, pose: Message) -> bool:
        """Whether this is an echo of our pose. Only positions are compared, as a relay may change all else."""
        return _position(pose) in self._sent_positions

    def clear(self) -> None:
        self._queue.clear()
        self._pending_pose.clear()
        self._rest_of_frame = b""

    def flush(self, port: Port, now_ns: int, most_messages: int = _QUEUE_LENGTH) -> None:
        if now_ns > self._expires_ns:
            self._pending_pose.clear()
        try:
            if self._rest_of_frame:
                self._rest_of_frame = self._rest_of_frame[port.write(self._rest_of_frame) :]
            while self._queue and most_messages and not self._rest_of_frame:
                self._write(port, self._queue[0], now_ns)
                self._queue.popleft()
                most_messages -= 1
            if self._pending_pose and port.unsent_bytes() <= _BUSY_BYTES:
                while self._pending_pose and not self._rest_of_frame:
                    self._write(port, self._pending_pose[0], now_ns)
                    self._pending_pose.popleft()
        except BlockingIOError:
            pass

    def _allowed(self, message: Message) -> Message:
        kind = message.get_type()
        if (message.command if kind == "COMMAND_LONG" else kind) in self._allowed_kinds:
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


_RETRY_NS = NS_PER_S // 4
_DEAD_AFTER_NS = 5 * NS_PER_S
_REMEDIES = {
    errno.ENOENT: "check the cable and the config",
    errno.EACCES: "add this user to the dialout group",
    errno.EAGAIN: "another program has locked it",
    errno.EADDRINUSE: "another program is using it",
}


class Connection:
    def __init__(
        self, name: str, open_port: Callable[[], Port], notices: Notices, signing: Signing | None = None
    ) -> None:
        self.outbox = Outbox(signing)
        self.received_bytes = 0
        self._signing = signing
        self._reported_faults: set[str] = set()
        self.port: Port | None = None
        self.opened_ns = 0
        self._name, self._open_port, self._notices = name, open_port, notices
        self._framer = Framer()
        self._retry_ns = 0
        self._received_ns = 0
        self._last_failure: str | None = None

    def receive(self, now_ns: int) -> list[Packet]:
        try:
            if self.port is None and now_ns >= self._retry_ns:
                self._open(now_ns)
            return self._read(self.port, now_ns) if self.port else []
        except OSError as error:
            self._fail(error, now_ns)
            return []

    def flush(self, now_ns: int, most_messages: int = _QUEUE_LENGTH) -> None:
        try:
            if self.port:
                self.outbox.flush(self.port, now_ns, most_messages)
        except OSError as error:
            self._fail(error, now_ns)

    def close(self) -> None:
        if self.port:
            with suppress(OSError):
                self.port.close()
        self.port = None

    def _open(self, now_ns: int) -> None:
        self.port = self._open_port()
        self.opened_ns = self._received_ns = now_ns
        self._framer = Framer()
        self.outbox.clear()

    def _read(self, port: Port, now_ns: int) -> list[Packet]:
        try:
            data = port.read()
        except BlockingIOError:
            if port.fails_silently and now_ns - self._received_ns > _DEAD_AFTER_NS:
                raise OSError("nothing arrives") from None
            return []
        self._received_ns = now_ns
        if data and self._last_failure:
            self._notices.info(f"Link {self._name} is up")
            self._last_failure = None
        self.received_bytes += len(data)
        return [packet for packet in self._framer.feed(data) if self._is_authentic(packet, now_ns)]

    def _is_authentic(self, packet: Packet, now_ns: int) -> bool:
        fault = self._signing.fault_in(packet, now_ns) if self._signing else None
        if fault and fault not in self._reported_faults:
            self._reported_faults.add(fault)
            self._notices.warning(f"Ignoring messages that are {fault}, first from system {packet.sender[0]}")
        return fault is None

    def _fail(self, error: OSError, now_ns: int) -> None:
        self.close()
        self._retry_ns = now_ns + _RETRY_NS
        number = error.errno or 0
        reason = os.strerror(number) if number > 0 else str(error)
        if number in _REMEDIES:
            reason += f" ({_REMEDIES[number]})"
        if reason != self._last_failure:
            self._notices.warning(f"Link {self._name} is down: {reason}. Retrying.")
            self._last_failure = reason
