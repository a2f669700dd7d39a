"""Decodes ROS messages: images to grey pixels, and other sensors to the columns of an ASL folder."""

import math
import re
import struct
from functools import cache
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from drivers.errors import InputError
from drivers.recordings.bags.storage import ZSTD_MARK, Message, unpacked
from drivers.recordings.images import check_pixels, decode_image
from drivers.samples import NS_PER_S, Image

IMAGE, COMPRESSED, CAMERA_INFO, IMU, FIX, PRESSURE, RANGE = (
    f"sensor_msgs/msg/{name}"
    for name in ("Image", "CompressedImage", "CameraInfo", "Imu", "NavSatFix", "FluidPressure", "Range")
)
TRANSFORMS = "tf2_msgs/msg/TFMessage", "tf/msg/tfMessage"
POINT = "geometry_msgs/msg/PointStamped"
POSES = (
    "nav_msgs/msg/Odometry",
    *(f"geometry_msgs/msg/{name}Stamped" for name in ("Pose", "PoseWithCovariance", "Transform")),
)
_FIX_TYPES = {0: 3, 1: 4, 2: 4}  # by NavSatStatus: plain, and augmented from satellites or the ground


class Decoder:
    """Decodes by the standard message definitions, because older ROS 2 bags hold none of their own."""

    def __init__(self, path: Path) -> None:
        try:
            from rosbags.serde import SerdeError
        except ImportError:
            raise InputError(f"{path}: reading a bag needs rosbags. Run: pip install 'companion-nav[logs]'") from None
        self._path = path
        self._faults = SerdeError, struct.error, ValueError, IndexError, AssertionError, OverflowError

    def decode(self, message: Message) -> Any:
        """None if it is damaged."""
        channel, data = message
        store = _definitions(channel.is_ros1)
        try:
            if channel.is_ros1:
                return store.deserialize_ros1(data, channel.kind)
            plain = unpacked(data, "zstd", self._path) if data.startswith(ZSTD_MARK) else data
            if channel.kind == RANGE:  # from ROS 2 Iron on, a variance follows the fields that are read
                plain = plain[: _range_size(plain)]
            return store.deserialize_cdr(memoryview(plain), channel.kind)
        except self._faults:
            return None


def _range_size(data: bytes) -> int:
    """The encoding's mark, the stamp, the frame's name with its length, a byte, padding, and four floats."""
    name_size = int.from_bytes(data[12:16], "little" if data[1] else "big")
    return 16 + 4 * math.ceil((name_size + 1) / 4) + 16


@cache
def _definitions(is_ros1: bool) -> Any:
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)
    for kind in TRANSFORMS:
        if kind not in store.types:
            store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", kind))
    return store


def stamp_ns(message: Any) -> int:
    """The time of measurement. The bag's own time is when the message reached the recorder."""
    return int(message.header.stamp.sec * NS_PER_S + message.header.stamp.nanosec)


def numbers_of(kind: str, message: Any) -> list[float]:
    if kind == IMU:
        # A first covariance of -1 marks what the sensor does not measure.
        gyro, accel = (
            _xyz(getattr(message, name)) if getattr(message, f"{name}_covariance")[0] != -1 else [0.0] * 3
            for name in ("angular_velocity", "linear_acceleration")
        )
        return gyro + accel
    if kind == FIX:
        east, north, up = message.position_covariance[::4].tolist() if message.position_covariance_type else [0] * 3
        accuracies = [math.sqrt(each) if each > 0 else math.nan for each in (max(east, north), up)]
        place = message.latitude, message.longitude, message.altitude
        return [*place, *[math.nan] * 3, *accuracies, _FIX_TYPES.get(message.status.status, 0), 0]
    if kind == PRESSURE:
        return [message.fluid_pressure, math.nan]
    if kind == RANGE:  # a reading at a limit or beyond it is no return, and a limit of zero was never set
        return [message.range if message.min_range < message.range < (message.max_range or math.inf) else math.nan]
    if kind == POINT:
        return [*_xyz(message.point), 1, 0, 0, 0]
    return pose_of(message)


def pose_of(message: Any) -> list[float]:
    """The position, and then w, x, y, z."""
    if hasattr(message, "transform"):
        position, rotation = message.transform.translation, message.transform.rotation
    else:
        pose = getattr(message.pose, "pose", message.pose)
        position, rotation = pose.position, pose.orientation
    return [*_xyz(position), rotation.w, *_xyz(rotation)]


def _xyz(vector: Any) -> list[float]:
    return [vector.x, vector.y, vector.z]


# OpenCV names a Bayer pattern from its second row and column, and ROS from its first.
_BAYER = {
    "rggb": cv2.COLOR_BayerBG2GRAY,
    "bggr": cv2.COLOR_BayerRG2GRAY,
    "gbrg": cv2.COLOR_BayerGR2GRAY,
    "grbg": cv2.COLOR_BayerGB2GRAY,
}
_COLOURS = {
    "mono": (1, None),
    "rgb": (3, cv2.COLOR_RGB2GRAY),
    "bgr": (3, cv2.COLOR_BGR2GRAY),
    "rgba": (4, cv2.COLOR_RGBA2GRAY),
    "bgra": (4, cv2.COLOR_BGRA2GRAY),
    **{f"bayer_{pattern}": (1, code) for pattern, code in _BAYER.items()},
}
# For each encoding: bytes for a value, values for a pixel, and the conversion to grey.
_ENCODINGS: dict[str, tuple[int, int, int | None]] = {
    **{f"{name}{8 * size}": (size, *layout) for name, layout in _COLOURS.items() for size in (1, 2)},
    **{
        f"{8 * size}uc{_COLOURS[name][0]}": (size, *_COLOURS[name])
        for name in ("mono", "bgr", "bgra")
        for size in (1, 2)
    },
    **dict.fromkeys(("yuv422", "uyvy"), (1, 2, cv2.COLOR_YUV2GRAY_UYVY)),
    **dict.fromkeys(("yuv422_yuy2", "yuyv"), (1, 2, cv2.COLOR_YUV2GRAY_YUY2)),
    **dict.fromkeys(("nv12", "nv21", "nv24"), (1, 1, None)),  # the grey plane comes first
}
_RANGES = re.compile(r"16[us]c1|32[fs]c|64fc|compresseddepth")
_SENSOR_BITS = 10, 12, 16


def encoding_of(message: Any) -> str:
    return str(message.format if hasattr(message, "format") else message.encoding).strip().lower()


def is_depth_encoding(encoding: str) -> bool:
    """Whether the encoding is one that conventionally holds depth or disparity."""
    return bool(_RANGES.search(encoding))


class GreyConverter:
    """Converts one camera's images. 16-bit values may hold only 10 or 12 bits, judged by the brightest so far."""

    def __init__(self) -> None:
        self._bits = _SENSOR_BITS[0]

    def grey(self, message: Any, place: str) -> Image:
        if hasattr(message, "format"):
            return decode_image(message.data.tobytes(), place)
        if (layout := _ENCODINGS.get(encoding_of(message))) is None:
            raise InputError(f"{place}: the encoding {message.encoding!r} is not read. Record mono8, colour or Bayer.")
        (size, channels, conversion), width, height = layout, message.width, message.height
        check_pixels(width, height, place)
        row_bytes = width * channels * size
        step = message.step or row_bytes
        if min(width, height) < 3 or step < row_bytes or len(message.data) < step * height:
            raise InputError(f"{place}: its {len(message.data)} bytes do not make a {width}x{height} image.")
        values = message.data[: step * height].reshape(height, step)[:, :row_bytes].copy()
        if size == 2:
            values = values.view(">u2" if message.is_bigendian else "<u2")
            self._bits = max(self._bits, next(bits for bits in _SENSOR_BITS if int(values.max()) < 2**bits))
            values = (values >> (self._bits - 8)).astype(np.uint8)
        if conversion is not None:
            values = cv2.cvtColor(values.reshape(height, width, channels), conversion)
        return np.asarray(values, np.uint8)
