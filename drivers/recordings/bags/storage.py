"""One file of a bag, as blocks of serialised messages.

rosbags decodes the messages. Its own readers need the index that a cut bag lacks, and for ROS 1 hold all of it in
memory, so the files are walked here.
"""

import bz2
import io
import struct
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import zstandard

from drivers.errors import InputError

MAX_BLOCK_BYTES = 256_000_000
ZSTD_MARK = b"\x28\xb5\x2f\xfd"
DAMAGE = struct.error, KeyError, ValueError, EOFError, OverflowError
_PIECE_BYTES = 1 << 16


class Channel(NamedTuple):
    topic: str
    kind: str  # as in sensor_msgs/msg/Imu
    is_ros1: bool

    @classmethod
    def of(cls, topic: str, kind: str, is_ros1: bool) -> "Channel":
        return cls(topic_name(topic), f"{kind.partition('/')[0]}/msg/{kind.rpartition('/')[2]}", is_ros1)


class Message(NamedTuple):
    channel: Channel
    data: bytes


class Storage(ABC):
    def __init__(self, path: Path) -> None:
        self.path = path
        self.is_damaged = False  # known once `blocks` has ended

    @abstractmethod
    def blocks(self) -> Iterator[tuple[int, list[Message]]]:
        """In the order of the file, each after its key."""

    @abstractmethod
    def block(self, key: int) -> list[Message]:
        """Again, after `blocks`."""


class RecordFile(Storage):
    """A run of records, each keyed by its place, of which some hold more records."""

    MARK: bytes

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._channels: dict[int, Channel] = {}
        self._is_closed = False  # by its recorder

    def blocks(self) -> Iterator[tuple[int, list[Message]]]:
        with self.path.open("rb") as file, suppress(*DAMAGE):
            file.seek(len(self.MARK))
            while not self._is_closed:
                yield file.tell(), list(self._record(file, is_inner=False))
        self.is_damaged |= not self._is_closed

    def block(self, key: int) -> list[Message]:
        with self.path.open("rb") as file:
            file.seek(key)
            return list(self._record(file, is_inner=False))

    @abstractmethod
    def _record(self, file: IO[bytes], is_inner: bool) -> Iterator[Message]:
        """Reads the next one. Raises one of DAMAGE if there is none."""

    def _chunk(self, packed: bytes, method: str, size: int) -> list[Message]:
        """As many of its messages as are whole."""
        if size > MAX_BLOCK_BYTES:
            raise _too_large(self.path)
        data = unpacked(packed, method, self.path)
        messages: list[Message] = []
        self.is_damaged |= len(data) != size
        file = io.BytesIO(data)
        try:
            while file.tell() < len(data):
                messages += self._record(file, is_inner=True)
        except DAMAGE:
            self.is_damaged = True
        return messages


def topic_name(text: str) -> str:
    """ROS 1 records a name with or without its first slash."""
    return "/" + text.strip().strip("/")


def take(file: IO[bytes], size: int, may_be_cut: bool = False) -> bytes:
    if size > MAX_BLOCK_BYTES or (len(data := file.read(size)) < size and not may_be_cut):
        raise EOFError
    return data


def take_number(file: IO[bytes], size: int) -> int:
    return int.from_bytes(take(file, size), "little")


def take_counted(file: IO[bytes]) -> bytes:
    return take(file, take_number(file, 4))


def unpacked(packed: bytes, method: str, path: Path) -> bytes:
    """For as far as it is sound."""
    if method in ("", "none"):
        return packed
    source = io.BytesIO(packed)
    reader: Any
    if method == "zstd":
        reader = zstandard.ZstdDecompressor().stream_reader(source)
    elif method == "bz2":
        reader = bz2.BZ2File(source)
    elif method == "lz4":
        import lz4.frame  # late, as it comes with rosbags

        reader = lz4.frame.LZ4FrameFile(source)
    else:
        raise InputError(f"{path}: its compression, {method!r}, is not known. Use bz2, lz4, zstd or none.")
    data = io.BytesIO()
    with reader, suppress(OSError, EOFError, RuntimeError, zstandard.ZstdError):
        while piece := reader.read(_PIECE_BYTES):
            data.write(piece)
            if data.tell() > MAX_BLOCK_BYTES:
                raise _too_large(path)
    return data.getvalue()


def _too_large(path: Path) -> InputError:
    return InputError(
        f"{path}: a chunk unpacks to over {MAX_BLOCK_BYTES // 10**6} MB. It is damaged, or must be written again "
        "with smaller chunks."
    )
