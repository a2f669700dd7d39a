"""MAVLink's message set, framing and signatures.

The MAVLink 2 dialect is imported directly, because pymavlink otherwise picks its version by an environment variable.
Frames are found here, because pymavlink's parser trusts the length after any start byte, so that one stray byte costs
it up to 280 good ones. Here only a correct checksum moves the search past a frame.
"""

import hashlib
import hmac
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pymavlink.dialects.v20 import common as mavlink

from drivers.errors import InputError

__all__ = ["Framer", "Message", "Packet", "Sender", "Signing", "find_packets", "frame_size", "mavlink", "read_key"]

Message = Any  # pymavlink ships no type information


_START = re.compile(b"[\xfd\xfe]")
_CHECKSUM_BYTES = 2
_DECODER = mavlink.MAVLink(None)

Sender = tuple[int, int]  # system and component


@dataclass(frozen=True, slots=True)
class Packet:
    """A frame with a correct checksum. Most are never decoded."""

    message_id: int
    sender: Sender
    data: bytes

    def decode(self) -> Message:
        return _DECODER.decode(bytearray(self.data))


class _IncompleteError(Exception):
    """The bytes so far could be the start of a frame."""


class Framer:
    def __init__(self) -> None:
        self._unread = b""

    def feed(self, data: bytes) -> list[Packet]:
        buffer = self._unread + data
        packets = []
        position, keep_from = 0, len(buffer)
        while start := _START.search(buffer, position):
            position = start.end()
            try:
                packet = _packet_at(buffer, start.start())
            except _IncompleteError:
                # Search on: a whole frame further along shows that this start byte was false.
                keep_from = min(keep_from, start.start())
                continue
            if packet:
                packets.append(packet)
                position, keep_from = start.start() + len(packet.data), len(buffer)
        self._unread = buffer[keep_from:]
        return packets


def find_packets(data: bytes, position: int = 0) -> Iterator[tuple[int, Packet]]:
    """Each frame in a whole file, with where it starts."""
    while start := _START.search(data, position):
        position = start.end()
        with suppress(_IncompleteError):
            if packet := _packet_at(data, start.start()):
                position = start.start() + len(packet.data)
                yield start.start(), packet


def frame_size(data: bytes, start: int) -> int | None:
    """The size that a frame's header states, for a message of any dialect. None if no frame starts there."""
    if len(data) < start + 3 or not _START.match(data, start):
        return None
    if data[start] != mavlink.PROTOCOL_MARKER_V2:
        return int(mavlink.HEADER_LEN_V1 + data[start + 1] + _CHECKSUM_BYTES)
    signature = mavlink.MAVLINK_SIGNATURE_BLOCK_LEN if data[start + 2] & mavlink.MAVLINK_IFLAG_SIGNED else 0
    return int(mavlink.HEADER_LEN_V2 + data[start + 1] + _CHECKSUM_BYTES + signature)


def _packet_at(buffer: bytes, start: int) -> Packet | None:
    version_2 = buffer[start] == mavlink.PROTOCOL_MARKER_V2
    header_bytes = mavlink.HEADER_LEN_V2 if version_2 else mavlink.HEADER_LEN_V1
    header = buffer[start : start + header_bytes]
    if len(header) < header_bytes:
        raise _IncompleteError
    if version_2:
        flags, sender, message_id = header[2], (header[5], header[6]), int.from_bytes(header[7:], "little")
    else:
        flags, sender, message_id = 0, (header[3], header[4]), header[5]
    kind = mavlink.mavlink_map.get(message_id)
    if kind is None or flags & ~mavlink.MAVLINK_IFLAG_SIGNED:
        return None
    payload_end = start + header_bytes + header[1]
    end = payload_end + _CHECKSUM_BYTES + (mavlink.MAVLINK_SIGNATURE_BLOCK_LEN if flags else 0)
    if len(buffer) < end:
        raise _IncompleteError
    checksum = mavlink.x25crc(buffer[start + 1 : payload_end] + bytes([kind.crc_extra])).crc
    if checksum != int.from_bytes(buffer[payload_end : payload_end + _CHECKSUM_BYTES], "little"):
        return None
    return Packet(message_id, sender, buffer[start:end])


_NS_PER_TICK = 10_000
_NEW_STREAM_WITHIN_TICKS = 6_000_000  # a minute, as the protocol has it
_LINK_ID = 1
_FORGOTTEN_AFTER_NS = 5_000_000_000


def read_key(path: Path) -> bytes:
    """Reads 64 hexadecimal digits, or a passphrase, which is hashed as ground stations do it."""
    try:
        data = path.read_bytes()
        text = data.decode("utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig").strip()
    except OSError as error:
        raise InputError(f"link.signing_key_file: {path}: {error.strerror}. Check the path and its owner.") from None
    except UnicodeDecodeError:
        text = ""
    if len(text.splitlines()) != 1:
        raise InputError(f"link.signing_key_file: {path} must hold one line: a passphrase, or 64 hexadecimal digits.")
    return bytes.fromhex(text) if re.fullmatch(r"[0-9a-fA-F]{64}", text) else hashlib.sha256(text.encode()).digest()


class Signing:
    """Signs our messages and checks the autopilot's.

    Signatures carry the autopilot's time, advanced by the monotonic clock, because the board may not know the date.
    """

    def __init__(self, key: bytes) -> None:
        self._key = key
        self._last_ticks: dict[tuple[int, int, int], int] = {}
        self._ticks, self._ticked_ns = 0, 0

    def fault_in(self, packet: Packet, now_ns: int) -> str | None:
        data = packet.data
        if data[0] != mavlink.PROTOCOL_MARKER_V2 or not data[2] & mavlink.MAVLINK_IFLAG_SIGNED:
            return "unsigned"
        if not hmac.compare_digest(hashlib.sha256(self._key + data[:-6]).digest()[:6], data[-6:]):
            return "signed with another key"
        if now_ns - self._ticked_ns > _FORGOTTEN_AFTER_NS:  # PX4 may boot with the time at which it got its key
            self._last_ticks, self._ticks = {}, 0
        stream, ticks = (*packet.sender, data[-13]), int.from_bytes(data[-12:-6], "little")
        if ticks <= self._last_ticks.get(stream, self._ticks - _NEW_STREAM_WITHIN_TICKS):
            return "replayed"
        self._last_ticks[stream] = ticks
        self._ticks, self._ticked_ns = max(self._ticks, ticks), now_ns
        return None

    def prepare(self, encoder: Message, now_ns: int) -> None:
        """Must be called before each message that the encoder packs."""
        elapsed = (now_ns - self._ticked_ns) // _NS_PER_TICK if self._ticked_ns else 0
        signing = encoder.signing
        signing.secret_key, signing.link_id, signing.sign_outgoing = self._key, _LINK_ID, True
        signing.timestamp = max(signing.timestamp, self._ticks + elapsed + 1)
