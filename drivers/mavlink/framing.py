"""Finds MAVLink 1 and 2 frames in a byte stream.

pymavlink's own parser trusts the length after any start byte, so one stray byte costs it up to 280 good ones.
Here only a right checksum moves the search past a frame.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from drivers.mavlink.dialect import Message, mavlink

_START = re.compile(b"[\xfd\xfe]")
_CHECKSUM_BYTES = 2
_DECODER = mavlink.MAVLink(None)

Sender = tuple[int, int]  # system and component


@dataclass(frozen=True, slots=True)
class Packet:
    """A frame with a right checksum. Most are never decoded."""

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
    """As its header states it, for a message of any dialect. None if no frame starts there."""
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
