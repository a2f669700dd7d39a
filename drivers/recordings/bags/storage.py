"""The files of a bag (ROS 1, MCAP or SQLite), read as blocks of serialised messages.

rosbags decodes the messages. Its own readers need the index that a truncated bag lacks, and for ROS 1 they hold all of
it in memory, so the files are walked here.

The mcap library, which reads the daemon's log, is not used either. It discards a truncated chunk whole, which in a
bag can be all of the file, and it unpacks lz4 with no limit on memory. The daemon ends a chunk at each sync, so its
log loses little that way.
"""

import bz2
import io
import logging
import re
import sqlite3
import struct
import tempfile
import weakref
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import zstandard

from drivers.errors import InputError
from drivers.files.paths import check_expansion, children
from drivers.flightlog.topics import METADATA
from drivers.samples import NS_PER_S

log = logging.getLogger(__name__)

MAX_BLOCK_BYTES = 256_000_000
ZSTD_MARK = b"\x28\xb5\x2f\xfd"
_DAMAGE = struct.error, KeyError, ValueError, EOFError, OverflowError
_PIECE_BYTES = 1 << 16
_LONGEST_DEFINITION = 20_000


class Channel(NamedTuple):
    topic: str
    kind: str  # as in sensor_msgs/msg/Imu
    is_ros1: bool
    definition: str = ""  # of its type, if the bag holds that

    @classmethod
    def of(cls, topic: str, kind: str, is_ros1: bool, definition: str) -> "Channel":
        kind = f"{kind.partition('/')[0]}/msg/{kind.rpartition('/')[2]}"
        return cls(topic_name(topic), kind, is_ros1, definition[:_LONGEST_DEFINITION])


class Message(NamedTuple):
    channel: Channel
    data: bytes
    arrival_ns: int = 0  # by the recorder's clock


class Storage(ABC):
    def __init__(self, path: Path) -> None:
        self.path = path
        self.is_damaged = False  # known once `blocks` has ended

    @abstractmethod
    def blocks(self) -> Iterator[tuple[int, list[Message]]]:
        """Yields each block's key and messages, in file order."""

    @abstractmethod
    def block(self, key: int) -> list[Message]:
        """Reads one block again, by a key that `blocks` gave."""


class RecordFile(Storage):
    """A file that is a sequence of records, keyed by their offsets. A chunk is a record that holds more records."""

    MARK: bytes

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._channels: dict[int, Channel] = {}
        self._is_closed = False  # by its recorder

    def blocks(self) -> Iterator[tuple[int, list[Message]]]:
        with self.path.open("rb") as file, suppress(*_DAMAGE):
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
        """Reads the next one. Raises one of _DAMAGE if there is none."""

    def _chunk(self, packed: bytes, method: str, size: int) -> list[Message]:
        """Returns the messages that are complete."""
        if size > MAX_BLOCK_BYTES:
            raise _too_large(self.path)
        data = unpacked(packed, method, self.path)
        messages: list[Message] = []
        self.is_damaged |= len(data) != size
        file = io.BytesIO(data)
        try:
            while file.tell() < len(data):
                messages += self._record(file, is_inner=True)
        except _DAMAGE:
            self.is_damaged = True
        return messages


def topic_name(text: str) -> str:
    """ROS 1 records a name with or without its first slash."""
    return "/" + text.strip().strip("/")


def _take(file: IO[bytes], size: int, may_be_cut: bool = False) -> bytes:
    if size > MAX_BLOCK_BYTES or (len(data := file.read(size)) < size and not may_be_cut):
        raise EOFError
    return data


def _take_number(file: IO[bytes], size: int) -> int:
    return int.from_bytes(_take(file, size), "little")


def _take_counted(file: IO[bytes]) -> bytes:
    return _take(file, _take_number(file, 4))


def unpacked(packed: bytes, method: str, path: Path) -> bytes:
    """Decompresses up to the first damage."""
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
        f"{path}: a chunk unpacks to over {MAX_BLOCK_BYTES // 10**6} MB. Likely causes: it was written with very large "
        "chunks, or is damaged. Write it again with smaller ones."
    )


_ROS1_MESSAGE, _ROS1_BAG_HEADER, _ROS1_CHUNK, _ROS1_CONNECTION = 2, 3, 5, 7


class Ros1File(RecordFile):
    MARK = b"#ROSBAG V2.0\n"
    _index_at = 0  # until the recorder closes the bag

    def _record(self, file: IO[bytes], is_inner: bool) -> Iterator[Message]:
        if not is_inner and file.tell() == self._index_at:
            self._is_closed = True
            return
        header = _fields(_take_counted(file))
        kind, size = _number(header["op"]), _take_number(file, 4)
        # A recorder that was killed leaves its last chunk's size at 0. Plain messages then follow as records.
        if kind == _ROS1_CHUNK and not size and header["compression"] != b"none":
            size = MAX_BLOCK_BYTES
        data = _take(file, size, may_be_cut=kind == _ROS1_CHUNK)
        if kind == _ROS1_CHUNK and not is_inner:
            yield from self._chunk(data, header["compression"].decode(), _number(header["size"]))
        elif kind == _ROS1_CONNECTION:
            about = {name: value.decode(errors="replace") for name, value in _fields(data).items()}
            channel = Channel.of(header["topic"].decode(), about["type"], True, about.get("message_definition", ""))
            self._channels[_number(header["conn"])] = channel
        elif kind == _ROS1_MESSAGE:
            if known := self._channels.get(_number(header["conn"])):
                yield Message(known, data, _number(header["time"][:4]) * NS_PER_S + _number(header["time"][4:]))
            self.is_damaged |= not known
        elif kind == _ROS1_BAG_HEADER:
            if header.get("encryptor", b"rosbag/NoEncryptor") != b"rosbag/NoEncryptor":
                raise InputError(f"{self.path}: the bag is encrypted. Run `rosbag decrypt` on it.")
            self._index_at = _number(header["index_pos"])


def _fields(data: bytes) -> dict[str, bytes]:
    file, fields = io.BytesIO(data), {}
    while file.tell() < len(data):
        name, value = _take_counted(file).split(b"=", 1)
        fields[name.decode()] = value
    return fields


def _number(data: bytes) -> int:
    return int.from_bytes(data, "little")


_MCAP_SCHEMA, _MCAP_CHANNEL, _MCAP_MESSAGE, _MCAP_CHUNK, _MCAP_METADATA, _MCAP_DATA_END = 3, 4, 5, 6, 12, 15
_TIMES_BYTES = 16
_MESSAGE_HEAD = struct.Struct("<4xq8x")  # the time of recording, between the sequence and the time of publishing


class McapFile(RecordFile):
    MARK = b"\x89MCAP0\r\n"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._kinds: dict[int, tuple[str, str]] = {}  # each one's name and definition

    def _record(self, file: IO[bytes], is_inner: bool) -> Iterator[Message]:
        kind, body = _next_mcap_record(file)
        if kind == _MCAP_CHUNK and not is_inner:
            _take(body, _TIMES_BYTES)
            size, checksum, method = _take_number(body, 8), _take_number(body, 4), _take_counted(body).decode()
            stated = _take_number(body, 8)
            data = unpacked(packed := body.read(stated), method, self.path)
            # A truncated chunk fails its checksum, but is valid up to the cut.
            if checksum and len(packed) == stated and zlib.crc32(data) != checksum:
                self.is_damaged = True
            else:
                yield from self._chunk(data, "none", size)
        elif kind == _MCAP_SCHEMA:
            number = _take_number(body, 2)
            name, language, definition = (_take_counted(body).decode(errors="replace") for _ in range(3))
            self._kinds[number] = name, definition if language.endswith("msg") else ""
        elif kind == _MCAP_CHANNEL:
            number, schema = _take_number(body, 2), _take_number(body, 2)
            topic, encoding = _take_counted(body).decode(), _take_counted(body)
            if encoding in (b"cdr", b"ros1") and schema in self._kinds:
                name, definition = self._kinds[schema]
                self._channels[number] = Channel.of(topic, name, encoding == b"ros1", definition)
        elif kind == _MCAP_MESSAGE and (channel := self._channels.get(_take_number(body, 2))):
            (arrival_ns,) = _MESSAGE_HEAD.unpack(_take(body, _MESSAGE_HEAD.size))
            yield Message(channel, body.read(), arrival_ns)
        elif kind == _MCAP_DATA_END and not is_inner:
            self._is_closed = True


def is_foreign(path: Path) -> bool:
    """Whether an MCAP file is a bag. The daemon's log has no profile, and its own metadata follows the header."""
    with path.open("rb") as file, suppress(*_DAMAGE):
        file.seek(len(McapFile.MARK))
        if _take_counted(_next_mcap_record(file)[1]):
            return True
        kind, body = _next_mcap_record(file)
        return kind != _MCAP_METADATA or _take_counted(body) != METADATA.encode()
    return False


def _next_mcap_record(file: IO[bytes]) -> tuple[int, IO[bytes]]:
    if not (kind := _take_number(file, 1)):
        raise ValueError("the zeros that a power cut leaves")
    return kind, io.BytesIO(_take(file, _take_number(file, 8), may_be_cut=kind == _MCAP_CHUNK))


_SELECT = "SELECT id, topic_id, data, timestamp FROM messages"
_SQLITE_DAMAGE = sqlite3.Error, UnicodeDecodeError


class SqliteFile(Storage):
    MARK = b"SQLite format 3\0"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        # Nothing is written beside the bag, unless a killed recorder left its last messages in a journal.
        mode = "mode=ro" if path.with_name(f"{path.name}-wal").exists() else "immutable=1"
        try:
            self._database = sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True, check_same_thread=False)
            weakref.finalize(self, self._database.close)
            self._database.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, MAX_BLOCK_BYTES)
            self._database.execute("PRAGMA writable_schema = ON")  # without which a cut file does not open
            topics = self._database.execute("SELECT id, name, type FROM topics WHERE serialization_format = 'cdr'")
            definitions = self._definitions()
            self._channels = {
                number: Channel.of(str(name), str(kind), False, str(definitions.get(kind, "")))
                for number, name, kind in topics.fetchall()
            }
        except _SQLITE_DAMAGE as error:
            raise InputError(
                f"{path}: not a readable ROS 2 bag ({error}). Copy it again, or repair it with sqlite3's .recover."
            ) from None

    def _definitions(self) -> dict[str, str]:
        """Bags hold them from ROS 2 Iron on."""
        query = "SELECT topic_type, encoded_message_definition FROM message_definitions WHERE encoding = 'ros2msg'"
        with suppress(*_SQLITE_DAMAGE):
            return dict(self._database.execute(query).fetchall())
        return {}

    def blocks(self) -> Iterator[tuple[int, list[Message]]]:
        """SQLite fills a cut page with zeros, so a message counts as whole only once the next one is seen to be."""
        held: list[tuple[int, list[Message]]] = []
        try:
            for key, topic, data, arrival_ns in self._database.execute(f"{_SELECT} ORDER BY id"):
                if not isinstance(data, bytes) or not isinstance(key, int) or not isinstance(arrival_ns, int):
                    raise sqlite3.DatabaseError("not a message")
                yield from held
                held = [(key, [Message(self._channels[topic], data, arrival_ns)])] if topic in self._channels else []
        except _SQLITE_DAMAGE:
            self.is_damaged = True
        else:
            yield from held

    def block(self, key: int) -> list[Message]:
        try:
            rows = self._database.execute(f"{_SELECT} WHERE id = ?", (key,))
            return [Message(self._channels[topic], data) for _, topic, data, _ in rows]
        except (*_SQLITE_DAMAGE, KeyError):
            return []


# A recorder that splits a bag numbers its parts, at the end of the name or at its start, and may date each one.
_PART_NAME = re.compile(
    r"((?P<first>\d{1,6})_(?=.*\d{4}_\d\d_\d\d-\d\d_\d\d_\d\d\.))?(?P<stem>.*?)(_?(?P<date>\d{4}([-_]\d\d){5}))?"
    r"(_(?P<number>\d{1,6}))?(?P<backup>\.orig)?\.(?P<kind>bag|db3|mcap)(\.zstd|\.active|\.orig\.active)?",
    re.IGNORECASE,
)
_KINDS = Ros1File, McapFile, SqliteFile


def is_bag(path: Path) -> bool:
    """Judged by a file's first bytes or, if those are damaged, by its name."""
    if path.is_dir():
        return bool(_parts_in(path))
    head, named = _head(path), _PART_NAME.fullmatch(path.name)
    if head.startswith(McapFile.MARK):
        return is_foreign(path)
    has_name = named is not None and (named["kind"].lower() != "mcap" or head.startswith(ZSTD_MARK))
    return head.startswith((b"#ROSBAG", SqliteFile.MARK)) or has_name


def open_parts(path: Path) -> list[Storage]:
    """A folder holds one bag, which its recorder may have split. Its metadata.yaml is not needed."""
    if not path.is_dir():
        return [_open(path)]
    parts = _parts_in(path)
    # A part may be there both packed and unpacked, or with the backup that `rosbag compress` and `reindex` leave.
    by_worth = sorted(parts.items(), key=lambda part: (bool(part[1]["backup"]) or ".orig." in part[0].name, part[0]))
    numbered = {int(name["number"] or name["first"] or 0): file for file, name in reversed(by_worth)}
    dates = {(name["number"] or name["first"], name["date"]) for name in parts.values()}
    if len({(name["stem"], name["kind"]) for name in parts.values()}) > 1 or len(dates) > len(dict(dates)):
        listed = ", ".join(file.name for file in list(parts)[:10])
        raise InputError(f"{path}: it holds several bags. Give one of them: {listed}.")
    if missing := max(numbered) - min(numbered) + 1 - len(numbered):
        log.warning("%s: %d of its numbered files are missing, which leaves a gap", path, missing)
    return [_open(file) for _, file in sorted(numbered.items())]


def other_parts(path: Path) -> list[Path]:
    """Of a split bag, if only one of its files is given."""
    if not (ours := _PART_NAME.fullmatch(path.name)) or not (number := ours["number"] or ours["first"]):
        return []
    named = ((file, _PART_NAME.fullmatch(file.name)) for file in children(path.parent))
    return [
        file
        for file, name in named
        if name
        and name.group("stem", "kind") == ours.group("stem", "kind")
        and (name["number"] or name["first"]) != number
    ]


def _parts_in(folder: Path) -> dict[Path, re.Match[str]]:
    files = (file for file in children(folder) if not file.name.startswith("."))
    return {
        file: name for file in files if (name := _PART_NAME.fullmatch(file.name)) and file.is_file() and is_bag(file)
    }


def _open(path: Path) -> Storage:
    if not _head(path).startswith(ZSTD_MARK):
        return _by_mark(path, path)
    # A whole-file compression leaves no way to seek.
    folder = tempfile.TemporaryDirectory(prefix="companion-")
    try:
        storage = _by_mark(_unpack(path, Path(folder.name) / path.stem), path)
    except BaseException:
        folder.cleanup()
        raise
    weakref.finalize(storage, folder.cleanup)
    return storage


def _unpack(path: Path, copy: Path) -> Path:
    with zstandard.open(path, "rb") as packed, copy.open("wb") as file:
        try:
            while piece := packed.read(_PIECE_BYTES):
                check_expansion(path, file.tell() + len(piece))
                file.write(piece)
        except zstandard.ZstdError as error:
            log.warning("%s: it unpacks to only %d bytes (%s), which are used", path, file.tell(), error)
    return copy


def _by_mark(file: Path, path: Path) -> Storage:
    for kind in _KINDS:
        if _head(file).startswith(kind.MARK):
            return kind(file)
    raise InputError(
        f"{path}: it starts with {_head(file)!r}, as neither a ROS 1 bag of format 2.0 nor a ROS 2 bag does. "
        "Likely causes: it is another kind of file, or the copy failed."
    )


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(16)
