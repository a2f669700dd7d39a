"""One reading of a bag: its topics, the numbers of the small messages, and where each image lies."""

import logging
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

from drivers.errors import InputError
from drivers.recordings.bags import messages
from drivers.recordings.bags.parts import open_parts
from drivers.recordings.bags.pixels import encoding_of
from drivers.recordings.bags.spool import Spool
from drivers.recordings.bags.storage import Message
from drivers.recordings.rows import UNREADABLE, Faults, Row

log = logging.getLogger(__name__)

MAX_SENSOR_TOPICS = 500  # each has a file open
IMAGES = messages.IMAGE, messages.COMPRESSED
_SPOOLED = (*IMAGES, messages.IMU, messages.FIX, messages.PRESSURE, messages.POINT, *messages.POSES)
_BLOCKS_KEPT = 4  # a pair's images, and a late one's neighbours, lie in a few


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
