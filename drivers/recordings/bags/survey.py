"""The first pass over a bag, which finds its topics, the values of its small messages, and where each image is stored.

Each topic's values are kept in a temporary file, so that memory does not grow with the bag.
"""

import logging
import os
import struct
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

from drivers.errors import InputError
from drivers.recordings.bags import messages
from drivers.recordings.bags.messages import encoding_of
from drivers.recordings.bags.storage import Message, open_parts
from drivers.recordings.rows import LATE, NOT_FINITE, REPEATED, UNREADABLE, Faults, Row, Rows

log = logging.getLogger(__name__)

_ROWS_READ = 1024
_LARGEST = 1e9  # no measurement comes near it, but damaged bytes do
_LONGEST_ACCEL_GAP_NS = 100_000_000


class Spool:
    def __init__(self, width: int) -> None:
        self._packing = struct.Struct(f"<qq{width}d")
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 - closed with this object
        weakref.finalize(self, self._file.close)

    def add(self, time_ns: int, line: int, numbers: Sequence[float]) -> None:
        self._file.write(self._packing.pack(time_ns, line, *numbers))

    def __iter__(self) -> Iterator[Row]:
        self._file.flush()
        size, position = _ROWS_READ * self._packing.size, 0
        while data := os.pread(self._file.fileno(), size, position):
            position += len(data)
            yield from (Row(time_ns, line, numbers, []) for time_ns, line, *numbers in self._packing.iter_unpack(data))


class TopicRows(Rows):
    noun = "message"

    def __init__(self, place: str, rows: Callable[[], Iterable[Row]], required: int, damaged: Faults) -> None:
        """The first `required` numbers of a row must be finite. `damaged` counts the messages that gave no row."""
        self._rows, self._required, self._damaged = rows, required, damaged
        super().__init__(place)

    def at(self, line: int) -> str:
        return f"{self.place}, message {line}"

    def _parsed(self, faults: Faults) -> Iterator[Row]:
        faults.counts.update(self._damaged.counts)
        faults.first.update(self._damaged.first)
        for row in self._rows():
            if all(abs(each) < _LARGEST for each in row.numbers[: self._required]):
                yield row
            else:
                faults.add(NOT_FINITE, row.line, f"{row.time_ns} ns")

    def _remedies(self) -> dict[str, str]:
        return {
            UNREADABLE: "The bag is damaged, or this is not the standard type of that name.",
            REPEATED: "Its driver must put the time of measurement in each header's stamp.",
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


MAX_SENSOR_TOPICS = 500  # each has a file open
IMAGES = messages.IMAGE, messages.COMPRESSED
_SPOOLED = (*IMAGES, messages.IMU, messages.FIX, messages.PRESSURE, messages.RANGE, messages.POINT, *messages.POSES)
_BLOCKS_KEPT = 4  # enough for a stereo pair, even if one image was recorded late


@dataclass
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


class Survey:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.topics: dict[str, Topic] = {}
        self.camera_infos: dict[str, Any] = {}  # the first of each topic that holds a calibration
        self.transforms: dict[str, Any] = {}  # the static ones, by child frame
        self._decoder, parts = messages.Decoder(path), open_parts(path)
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
        if any(part.is_damaged for part in parts):
            log.warning("%s: the bag is cut short, unindexed or partly damaged; what it holds is used", path)

    def image_message(self, row: Row) -> Any:
        """None if it cannot be read again."""
        part, key, index = map(int, row.numbers)
        block = self._block(part, key)
        return self._decoder.decode(block[index]) if index < len(block) else None

    def _add(self, message: Message, address: tuple[int, int, int]) -> None:
        name, kind, _ = message.channel
        topic = self.topics.get(name) or self.topics.setdefault(name, Topic(name, kind))
        topic.count += 1
        if kind in messages.TRANSFORMS and name.endswith("/tf_static"):
            for each in getattr(self._decoder.decode(message), "transforms", ()):
                self.transforms[each.child_frame_id.strip("/")] = each
        elif kind == messages.CAMERA_INFO and name not in self.camera_infos:
            if (info := self._decoder.decode(message)) and (info.K if hasattr(info, "K") else info.k)[0]:
                self.camera_infos[name] = info
        elif kind in _SPOOLED:
            if kind == topic.kind and (decoded := self._decoder.decode(message)):
                self._spool(topic, decoded, list(address) if kind in IMAGES else messages.numbers_of(kind, decoded))
            else:
                topic.damaged.add(UNREADABLE, topic.count, f"{len(message.data)} bytes of {kind}")

    def _spool(self, topic: Topic, decoded: Any, numbers: list[float]) -> None:
        if topic.spool is None:
            self._spools += 1
            if self._spools > MAX_SENSOR_TOPICS:
                raise InputError(f"{self.path}: it has over {MAX_SENSOR_TOPICS} sensor topics. Filter the bag.")
            topic.spool, topic.frame = Spool(len(numbers)), decoded.header.frame_id.strip("/")
            topic.encoding = encoding_of(decoded) if topic.kind in IMAGES else ""
        if topic.kind == messages.IMU:
            topic.has_gyro |= any(numbers[:3])
            topic.has_accel |= any(numbers[3:])
        topic.spool.add(messages.stamp_ns(decoded), topic.count, numbers)
