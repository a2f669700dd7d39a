"""Writes samples as a bag, with rosbags' own writers, for the reader's benchmark and tests."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from drivers.samples import NS_PER_S, Frame, Image, ImuSample

_RECORDED_FROM_NS = 1_900_000_000 * NS_PER_S  # unlike any stamp, so that a reader of record times is found out


class BagWriter:
    def __init__(self, writer: Any, is_ros1: bool) -> None:
        self._writer, self._is_ros1 = writer, is_ros1
        self._store: Any = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)
        self._store.register(
            get_types_from_msg("geometry_msgs/TransformStamped[] transforms", "tf2_msgs/msg/TFMessage")
        )
        self._connections: dict[str, Any] = {}
        self._recorded_ns = _RECORDED_FROM_NS

    def define(self, kind: str, definition: str) -> None:
        self._store.register(get_types_from_msg(definition, kind.replace("/", "/msg/")))

    def write(self, topic: str, kind: str, fields: dict[str, Any], at_ns: int = 0, tail: bytes = b"") -> None:
        """Fields that are left out are zero. A message within a message is a dictionary too.

        `at_ns` is the time of recording, and `tail` is appended to the message.
        """
        kind = kind.replace("/", "/msg/")
        if topic not in self._connections:
            self._connections[topic] = self._writer.add_connection(topic, kind, typestore=self._store)
        serialise = self._store.serialize_ros1 if self._is_ros1 else self._store.serialize_cdr
        self._recorded_ns += 1000
        self._writer.write(
            self._connections[topic],
            at_ns or self._recorded_ns,
            bytes(serialise(self._built(kind, fields), kind)) + tail,
        )

    def imu(self, sample: ImuSample, topic: str = "/imu0", at_ns: int = 0, **fields: Any) -> None:
        vectors = {"angular_velocity": xyz(sample.gyro), "linear_acceleration": xyz(sample.accel)}
        self.write(topic, "sensor_msgs/Imu", header(sample.time_ns, "imu") | vectors | fields, at_ns)

    def image(self, topic: str, time_ns: int, image: Image, tail: bytes = b"", **fields: Any) -> None:
        size = {"height": image.shape[0], "width": image.shape[1], "step": image[0].nbytes}
        data = {"encoding": "mono8", "data": np.frombuffer(image.tobytes(), np.uint8)}
        self.write(topic, "sensor_msgs/Image", header(time_ns) | size | data | fields, tail=tail)

    def samples(self, samples: Iterable[object]) -> None:
        for sample in samples:
            if isinstance(sample, ImuSample):
                self.imu(sample)
            elif isinstance(sample, Frame):
                for number, image in enumerate(sample.images):
                    self.image(f"/cam{number}/image_raw", sample.time_ns, image)

    def _built(self, kind: str, given: dict[str, Any]) -> Any:
        fields = self._store.fielddefs[kind][1]
        return self._store.types[kind](**{name: self._value(form, given.get(name.lower())) for name, form in fields})

    def _value(self, form: tuple[Nodetype, Any], given: Any) -> Any:
        node, detail = form
        if node == Nodetype.NAME:
            return self._built(detail, given or {})
        if node == Nodetype.BASE:
            return ("" if detail[0] == "string" else 0) if given is None else given
        (inner, inner_detail), length = detail
        if inner == Nodetype.NAME:
            return [self._built(inner_detail, each) for each in given or ()]
        return np.ravel(np.asarray([0] * length if given is None else given, inner_detail[0]))


@contextmanager
def writing_bag(path: Path, form: str) -> Iterator[BagWriter]:
    """`form` is bag, db3 or mcap, and may have a compression after it, as in bag-lz4, db3-file or mcap-storage."""
    storage, _, packing = form.upper().partition("-")
    writer: Any
    if storage == "BAG":
        writer = rosbag1.Writer(path)
        if packing:
            writer.set_compression(writer.CompressionFormat[packing])
    else:
        plugin = rosbag2.StoragePlugin.MCAP if storage == "MCAP" else rosbag2.StoragePlugin.SQLITE3
        writer = rosbag2.Writer(path, version=9, storage_plugin=plugin)
        if packing:
            writer.set_compression(rosbag2.CompressionMode[packing], rosbag2.CompressionFormat.ZSTD)
    with writer:
        yield BagWriter(writer, storage == "BAG")


def header(time_ns: int, frame: str = "") -> dict[str, Any]:
    seconds, rest_ns = divmod(time_ns, NS_PER_S)
    return {"header": {"stamp": {"sec": seconds, "nanosec": rest_ns}, "frame_id": frame}}


def xyz(values: Iterable[float]) -> dict[str, float]:
    """With w, for a quaternion that has it last."""
    return dict(zip("xyzw", map(float, values), strict=False))
