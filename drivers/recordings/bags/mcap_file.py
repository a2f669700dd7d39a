"""An MCAP file of ROS messages."""

import io
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO

from drivers.flightlog.topics import METADATA
from drivers.recordings.bags.storage import (
    DAMAGE,
    Channel,
    Message,
    RecordFile,
    take,
    take_counted,
    take_number,
    unpacked,
)

_SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _METADATA, _DATA_END = 3, 4, 5, 6, 12, 15
_SEQUENCE_AND_TIMES_BYTES, _TIMES_BYTES = 20, 16


class McapFile(RecordFile):
    MARK = b"\x89MCAP0\r\n"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._kinds: dict[int, str] = {}

    def _record(self, file: IO[bytes], is_inner: bool) -> Iterator[Message]:
        kind, body = _next_record(file)
        if kind == _CHUNK and not is_inner:
            take(body, _TIMES_BYTES)
            size, checksum, method = take_number(body, 8), take_number(body, 4), take_counted(body).decode()
            stated = take_number(body, 8)
            data = unpacked(packed := body.read(stated), method, self.path)
            # A chunk that is only cut short is sound up to there.
            if checksum and len(packed) == stated and zlib.crc32(data) != checksum:
                self.is_damaged = True
            else:
                yield from self._chunk(data, "none", size)
        elif kind == _SCHEMA:
            number = take_number(body, 2)
            self._kinds[number] = take_counted(body).decode()
        elif kind == _CHANNEL:
            number, schema = take_number(body, 2), take_number(body, 2)
            topic, encoding = take_counted(body).decode(), take_counted(body)
            if encoding in (b"cdr", b"ros1") and schema in self._kinds:
                self._channels[number] = Channel.of(topic, self._kinds[schema], encoding == b"ros1")
        elif kind == _MESSAGE and (channel := self._channels.get(take_number(body, 2))):
            take(body, _SEQUENCE_AND_TIMES_BYTES)
            yield Message(channel, body.read())
        elif kind == _DATA_END and not is_inner:
            self._is_closed = True


def is_foreign(path: Path) -> bool:
    """Whether it is plainly not the daemon's log, which has no profile, and its own metadata after the header."""
    with path.open("rb") as file, suppress(*DAMAGE):
        file.seek(len(McapFile.MARK))
        if take_counted(_next_record(file)[1]):
            return True
        kind, body = _next_record(file)
        return kind != _METADATA or take_counted(body) != METADATA.encode()
    return False


def _next_record(file: IO[bytes]) -> tuple[int, IO[bytes]]:
    if not (kind := take_number(file, 1)):
        raise ValueError("the zeros that a power cut leaves")
    return kind, io.BytesIO(take(file, take_number(file, 8), may_be_cut=kind == _CHUNK))
