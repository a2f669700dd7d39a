"""The first pass over a bag, which finds its topics, the values of its small messages, and where each image is stored.

Each topic's values are kept in a temporary file, so that memory does not grow with the bag.
"""

import logging
import os
import struct
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from drivers.errors import InputError
from drivers.recordings.asl_format import IMU
from drivers.recordings.bags import realsense
from drivers.recordings.bags.decoding import TRANSFORMS, Decoder, UndecodedError
from drivers.recordings.bags.encodings import encoding_of
from drivers.recordings.bags.messages import CAMERA_INFO, IMAGE, KINDS, TRANSFORM, WIDTHS, pose_of
from drivers.recordings.bags.storage import Message, open_parts
from drivers.recordings.rows import (
    LARGEST_VALUE,
    LATE,
    MAX_STAMP_NS,
    NOT_FINITE,
    REPEATED,
    UNREADABLE,
    Faults,
    Row,
    Rows,
)
from drivers.recordings.stamps import Span

log = logging.getLogger(__name__)

_ROWS_READ = 1024
_LONGEST_ACCEL_GAP_NS = 100_000_000
_SAME_FIX_NS = 50_000_000


class Spool:
    def __init__(self, width: int) -> None:
        self._packing = struct.Struct(f"<qqd{width}d")
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 - closed with this object
        weakref.finalize(self, self._file.close)

    def add(self, time_ns: int, line: int, arrival_ns: int, numbers: Sequence[float]) -> None:
        self._file.write(self._packing.pack(time_ns, line, arrival_ns, *numbers))

    def restamp_last(self, time_ns: int) -> None:
        self._file.flush()
        os.pwrite(self._file.fileno(), struct.pack("<q", time_ns), self._file.tell() - self._packing.size)

    def __iter__(self) -> Iterator[Row]:
        self._file.flush()
        size, position = _ROWS_READ * self._packing.size, 0
        while data := os.pread(self._file.fileno(), size, position):
            position += len(data)
            for time_ns, line, arrival_ns, *numbers in self._packing.iter_unpack(data):
                yield Row(time_ns, line, numbers, [], arrival_ns)


class TopicRows(Rows):
    noun = "message"
    expects_w_first = False

    def __init__(
        self,
        place: str,
        rows: Callable[[], Iterable[Row]],
        required: int,
        damaged: Faults,
        within: Span | None,
        is_steady: bool = False,
    ) -> None:
        """The first `required` numbers of a row must be finite. `damaged` counts the messages that gave no row."""
        self._rows, self._required, self._damaged = rows, required, damaged
        super().__init__(place, within, is_steady)

    def at(self, line: int) -> str:
        return f"{self.place}, message {line}"

    def _parsed(self, faults: Faults) -> Iterator[Row]:
        faults.counts.update(self._damaged.counts)
        faults.first.update(self._damaged.first)
        for row in self._rows():
            if all(abs(each) < LARGEST_VALUE for each in row.numbers[: self._required]):
                yield row
            else:
                faults.add(NOT_FINITE, row.line, ", ".join(f"{each:.4g}" for each in row.numbers))

    def _remedies(self) -> dict[str, str]:
        return {
            UNREADABLE: "Likely causes: its writer defines this type in another way, or the bag is damaged.",
            REPEATED: "Likely cause: its driver does not put the time of measurement in each header's stamp.",
            LATE: "Split the bag where the clock was reset.",
        }


def joined_imu(gyro: Rows, accel: Rows) -> Iterator[Row]:
    """Joins two topics at the gyro's stamps. The acceleration is interpolated, but not across a gap."""
    forces = iter(accel)
    before = after = next(forces, None)
    for row in gyro:
        while after and after.time_ns < row.time_ns:
            before, after = after, next(forces, None)
        if before and after and before.time_ns <= row.time_ns:
            gap_ns = after.time_ns - before.time_ns
            if gap_ns <= _LONGEST_ACCEL_GAP_NS or after.time_ns == row.time_ns:
                left = (after.time_ns - row.time_ns) / max(gap_ns, 1)
                pairs = zip(before.numbers[3:], after.numbers[3:], strict=True)
                yield row._replace(numbers=row.numbers[:3] + [late + left * (early - late) for early, late in pairs])


def with_velocities(fixes: Iterable[Row], velocities: Rows) -> Iterator[Row]:
    """Gives each fix the velocity that has its stamp, or nearly."""
    remaining = iter(velocities)
    velocity = next(remaining, None)
    for fix in fixes:
        while velocity and velocity.time_ns < fix.time_ns - _SAME_FIX_NS:
            velocity = next(remaining, None)
        if velocity and velocity.time_ns <= fix.time_ns + _SAME_FIX_NS:
            fix = fix._replace(numbers=fix.numbers[:3] + velocity.numbers + fix.numbers[6:])
            velocity = next(remaining, None)
        yield fix


MAX_SENSOR_TOPICS = 500  # each has a file open
_MAX_LINKS = 10_000
_BLOCKS_KEPT = 4  # enough for a stereo pair, even if one image was recorded late


@dataclass(eq=False)
class Topic:
    name: str
    kind: str
    count: int = 0
    frame: str = ""
    encoding: str = ""
    has_gyro: bool = False
    has_accel: bool = False
    spool: Spool | None = None
    damaged: Faults = field(default_factory=Faults)

    @property
    def measures(self) -> str:
        return KINDS[self.kind].measures if self.kind in KINDS else ""

    @property
    def stream(self) -> str:
        return realsense.stream_of(self.name)


class Link(NamedTuple):
    """A frame's pose on its parent, or the inverse of that."""

    parent: str
    numbers: list[float]
    topic: str
    is_inverse: bool = False


class Survey:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.topics: dict[str, Topic] = {}
        self.camera_infos: dict[str, dict[str, Any]] = {}  # the fields of each topic's first that is not blank
        self.links: dict[str, Link] = {}  # those that never change, by child frame
        self._moving: set[str] = set()
        self._unstamped: dict[str, Spool] = {}  # by RealSense stream: where its last sample awaits its metadata
        self.restamping: set[str] = set()  # the topics that gave such stamps
        self._decoder, parts = Decoder(path), open_parts(path)
        self._block = lru_cache(_BLOCKS_KEPT)(lambda part, key: parts[part].block(key))
        self._spools = 0
        for number, part in enumerate(parts):
            for key, block in part.blocks():
                for index, message in enumerate(block):
                    self._add(message, (number, key, index))
        if not self.topics:
            raise InputError(
                f"{path}: it holds no ROS message, and is not a log of companion's. "
                "If it is cut short, copy it again; otherwise give a bag, or the daemon's log."
            )
        for part in (each for each in parts if each.is_damaged):
            log.warning(
                "%s: it is unindexed, or holds records that do not parse; what it holds is used. Likely causes: "
                "the recorder was killed, or the file is cut short or damaged",
                path / part.path.name if path.is_dir() else path,
            )

    def image_message(self, row: Row) -> Any:
        """None if it cannot be read again."""
        part, key, index = map(int, row.numbers)
        with suppress(UndecodedError, IndexError):
            return self._decoder.decode(self._block(part, key)[index])

    def _add(self, message: Message, address: tuple[int, int, int]) -> None:
        name, kind = message.channel[:2]
        topic = self.topics.get(name) or self.topics.setdefault(name, Topic(name, kind))
        topic.count += 1
        try:
            if kind != topic.kind:
                raise UndecodedError(f"a {kind}, among those of {topic.kind}")
            if kind in KINDS:
                self._spool(topic, message, address)
            elif kind == CAMERA_INFO and name not in self.camera_infos:
                fields = {key.lower(): value for key, value in vars(self._decoder.decode(message)).items()}
                if fields["k"][0]:
                    self.camera_infos[name] = fields | {"header": fields["header"].frame_id.strip("/")}
            elif kind in TRANSFORMS:
                for each in self._decoder.decode(message).transforms:
                    self._link(
                        each.child_frame_id.strip("/"), Link(each.header.frame_id.strip("/"), pose_of(each), name)
                    )
            elif kind in (TRANSFORM, realsense.TEXT) and topic.stream:
                self._add_of_stream(topic, self._decoder.decode(message))
        except UndecodedError as error:
            topic.damaged.add(UNREADABLE, topic.count, str(error))

    def _add_of_stream(self, topic: Topic, decoded: Any) -> None:
        name, stream, text = topic.name, topic.stream, getattr(decoded, "data", "")
        try:
            if reference := realsense.reference_of(name):
                numbers = pose_of(decoded) if topic.kind == TRANSFORM else realsense.pose(text)
                self._link(stream, Link(reference, numbers, name, is_inverse=True))
            elif name.endswith("/camera_info"):
                self.camera_infos.setdefault(name, realsense.camera_info(text))
            elif name.endswith("/metadata") and (spool := self._unstamped.pop(stream, None)):
                spool.restamp_last(realsense.stamp_ns(text))
                self.restamping.add(name)
        except (KeyError, ValueError, ArithmeticError, struct.error):
            raise UndecodedError(f"the text {text[:60]!r}") from None

    def _link(self, child: str, link: Link) -> None:
        """ROS 1's tf sends fixed transforms again and again, among the moving ones."""
        known = self.links.get(child)
        if link.topic.endswith("/tf_static") or (not known and child not in self._moving):
            if len(self.links) + len(self._moving) < _MAX_LINKS:
                self.links[child] = link
        elif known and known.topic == link.topic and known != link:
            self._moving.add(child)
            del self.links[child]

    def _spool(self, topic: Topic, message: Message, address: tuple[int, int, int]) -> None:
        decoded, (measures, read, stamp_ns) = self._decoder.decode(message), KINDS[topic.kind]
        try:
            time_ns, values = stamp_ns(decoded), address if measures == IMAGE else read(decoded)
            if values is None:
                return
            numbers = list(map(float, values))
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise UndecodedError(f"a {topic.kind} without the usual fields ({error})") from None
        if len(numbers) != WIDTHS[measures] or abs(time_ns) > MAX_STAMP_NS:
            raise UndecodedError(f"a {topic.kind} with {len(numbers)} values, at {time_ns} ns")
        if topic.spool is None:
            self._spools += 1
            if self._spools > MAX_SENSOR_TOPICS:
                raise InputError(f"{self.path}: it has over {MAX_SENSOR_TOPICS} sensor topics. Filter the bag.")
            frame = decoded.header.frame_id.strip("/") if hasattr(decoded, "header") else ""
            topic.spool, topic.frame = Spool(len(numbers)), topic.stream or frame
            topic.encoding = encoding_of(decoded) if measures == IMAGE else ""
        if measures == IMU:
            topic.has_gyro |= any(numbers[:3])
            topic.has_accel |= any(numbers[3:6])
        topic.spool.add(time_ns, topic.count, message.arrival_ns, numbers)
        if stream := topic.stream:
            self._unstamped[stream] = topic.spool
