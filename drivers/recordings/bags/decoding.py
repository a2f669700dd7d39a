"""Turns a bag's bytes into messages, with rosbags.

ROS's own types are decoded by their standard definitions, because older ROS 2 bags hold none. PX4's and MAVROS's
change between releases, so the bag's definition comes first, and without one the message's size tells the release.
"""

import re
import struct
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from drivers.errors import InputError
from drivers.recordings.bags.storage import ZSTD_MARK, Channel, Message, unpacked

TRANSFORMS = "tf2_msgs/msg/TFMessage", "tf/msg/tfMessage"
_CDR_HEAD_BYTES, _CDR_PADDING_BYTES = 4, 3
_APPENDED_BYTES = 8  # RealSense's recorder appends a float to Image, and ROS 2 Iron one to Range
_FIELD = re.compile(
    r"((?:std_msgs/(?:msg/)?)?Header|bool|byte|char|u?int(?:8|16|32|64)|float(?:32|64))(\[\d{1,2}\])? ([a-z]\w*)\b.*"
)
_MOST_FIELDS = 80

_SAMPLED = "uint64 timestamp, uint64 timestamp_sample"
_RECEIVER = (
    "float32 s_variance_m_s, float32 c_variance_rad, uint8 fix_type, float32 eph, float32 epv, float32 hdop, "
    "float32 vdop, int32 noise_per_ms, uint16 gain, uint8 jamming_state, int32 jamming_indicator, "
    "uint8 spoofing_state, float32 vel_m_s, float32 vel_n_m_s, float32 vel_e_m_s, float32 vel_d_m_s, float32 cog_rad, "
    "bool vel_ned_valid, int32 timestamp_time_relative, uint64 time_utc_usec, uint8 satellites_used"
)
_IN_DEGREES = "float64 latitude_deg, float64 longitude_deg, float64 altitude_msl_m, float64 altitude_ellipsoid_m"
# For each type and release: the fields up to the last that is read, and the least and the most bytes after them.
_RELEASES: dict[str, list[tuple[str, int, int]]] = {
    "px4_msgs/msg/SensorCombined": [
        ("uint64 timestamp, float32[3] gyro_rad, uint32 gyro_dt, int32 accel_age, float32[3] accelerometer_m_s2", 4, 8)
    ],
    "px4_msgs/msg/VehicleAttitude": [(f"{_SAMPLED}, float32[4] q", 17, 17)],
    "px4_msgs/msg/SensorGps": [
        (f"{_SAMPLED}, uint32 device_id, int32 lat, int32 lon, int32 alt, int32 alt_ellipsoid, {_RECEIVER}", 20, 20),
        (f"{_SAMPLED}, uint32 device_id, {_IN_DEGREES}, {_RECEIVER}", 22, 39),
    ],
    "px4_msgs/msg/SensorBaro": [(f"{_SAMPLED}, uint32 device_id, float32 pressure, float32 temperature", 4, 4)],
    "px4_msgs/msg/DistanceSensor": [
        (
            "uint64 timestamp, uint32 device_id, float32 min_distance, float32 max_distance, float32 current_distance, "
            "float32 variance, int8 signal_quality, uint8 kind, float32[6] field_and_rotation, uint8 orientation",
            *(0, 1),
        )
    ],
    "px4_msgs/msg/VehicleLandDetected": [("uint64 timestamp, bool[3] contact, bool landed", 7, 8)],
    "px4_msgs/msg/VehicleOdometry": [(f"{_SAMPLED}, uint8 pose_frame, float32[3] position, float32[4] q", 66, 66)],
    "mavros_msgs/msg/ExtendedState": [("std_msgs/Header header, uint8 vtol_state, uint8 landed_state", 0, 0)],
    "mavros_msgs/msg/GPSRAW": [
        (
            "std_msgs/Header header, uint8 fix_type, int32 lat, int32 lon, int32 alt, uint16 eph, uint16 epv, "
            "uint16 vel, uint16 cog, uint8 satellites_visible, int32 alt_ellipsoid, uint32 h_acc, uint32 v_acc",
            *(13, 18),
        )
    ],
}


class UndecodedError(Exception):
    """Its text says what was seen."""


class Decoder:
    def __init__(self, path: Path) -> None:
        try:
            from rosbags.serde import SerdeError
            from rosbags.typesys import TypesysError
        except ImportError:
            raise InputError(f"{path}: reading a bag needs rosbags. Run: pip install 'companion-nav[logs]'") from None
        self._path = path
        self._faults = SerdeError, TypesysError, struct.error, ValueError, IndexError, AssertionError, OverflowError

    def decode(self, message: Message) -> Any:
        channel, data, _ = message
        if not channel.is_ros1 and data.startswith(ZSTD_MARK):
            data = unpacked(data, "zstd", self._path)
        padding, seen = 0 if channel.is_ros1 else _CDR_PADDING_BYTES, "the bag does not define it"
        try:
            for store, least, most in _layouts(channel):
                seen = "too few for its fields"
                decoded, left = _fields_of(data, channel, store)
                if least <= left <= most + padding:
                    return decoded
                seen = f"its known fields leave {left} over"
        except self._faults:
            pass
        raise UndecodedError(f"{len(data)} bytes of {channel.kind}, and {seen}")


def _fields_of(data: bytes, channel: Channel, store: Any) -> tuple[Any, int]:
    """Also the bytes that are left. The store's own methods refuse a message that has any."""
    definition = store.get_msgdef(channel.kind)
    if channel.is_ros1:
        body, read = memoryview(data), definition.deserialize_ros1
    elif data[:2] in (b"\0\0", b"\0\1"):
        body = memoryview(data)[_CDR_HEAD_BYTES:]
        read = definition.deserialize_cdr_le if data[1] else definition.deserialize_cdr_be
    else:
        raise ValueError("not plain CDR")
    decoded, position = read(body, 0, definition.cls, store)
    return decoded, len(body) - position


@lru_cache(maxsize=1024)
def _layouts(channel: Channel) -> list[tuple[Any, int, int]]:
    if channel.kind in (standard := _standard_store(channel.is_ros1)).types:
        return [(standard, 0, _APPENDED_BYTES)]
    if fields := _leading_fields(channel.definition):
        return [(_store_with(channel.kind, fields, channel.is_ros1), 0, 2**32)]
    releases = _RELEASES.get(channel.kind, ())
    return [
        (_store_with(channel.kind, text.replace(", ", "\n"), channel.is_ros1), least, most)
        for text, least, most in releases
    ]


def _leading_fields(definition: str) -> str:
    """Those up to the first that is not a number. Nothing else of a bag's text reaches rosbags, which compiles it."""
    fields: dict[str, str] = {}
    for line in definition.splitlines():
        words = " ".join(line.partition("#")[0].split())
        if not words or ("=" in words and "==" not in words and "<=" not in words):  # a constant
            continue
        if not (field := _FIELD.fullmatch(words)) or not words.isascii() or len(fields) == _MOST_FIELDS:
            break
        fields[field[3]] = f"{'std_msgs/Header' if 'Header' in field[1] else field[1]}{field[2] or ''} {field[3]}"
    return "\n".join(fields.values())


@lru_cache(maxsize=64)
def _store_with(kind: str, fields: str, is_ros1: bool) -> Any:
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    store, standard = get_typestore(Stores.EMPTY), _standard_store(is_ros1).fielddefs
    header = {name: standard[name] for name in ("builtin_interfaces/msg/Time", "std_msgs/msg/Header")}
    store.register(header | get_types_from_msg(fields, kind))
    return store


@cache
def _standard_store(is_ros1: bool) -> Any:
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)
    for kind in TRANSFORMS:
        if kind not in store.types:
            store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", kind))
    return store
