"""ROS messages to numbers, in the columns of an ASL folder."""

import math
import struct
from functools import cache
from pathlib import Path
from typing import Any

from drivers.errors import InputError
from drivers.recordings.bags.storage import ZSTD_MARK, Message, unpacked
from drivers.samples import NS_PER_S

IMAGE, COMPRESSED, CAMERA_INFO, IMU, FIX, PRESSURE = (
    f"sensor_msgs/msg/{name}"
    for name in ("Image", "CompressedImage", "CameraInfo", "Imu", "NavSatFix", "FluidPressure")
)
TRANSFORMS = "tf2_msgs/msg/TFMessage", "tf/msg/tfMessage"
POINT = "geometry_msgs/msg/PointStamped"
POSES = (
    "nav_msgs/msg/Odometry",
    *(f"geometry_msgs/msg/{name}Stamped" for name in ("Pose", "PoseWithCovariance", "Transform")),
)
_FIX_TYPES = {0: 3, 1: 4, 2: 4}  # by NavSatStatus: plain, and augmented from satellites or the ground


class Decoder:
    """By the standard definitions, which every distribution shares. Older ROS 2 bags hold none of their own."""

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
            return store.deserialize_cdr(memoryview(plain), channel.kind)
        except self._faults:
            return None


@cache
def _definitions(is_ros1: bool) -> Any:
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)
    for kind in TRANSFORMS:
        if kind not in store.types:
            store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", kind))
    return store


def stamp_ns(message: Any) -> int:
    """When it was measured. The bag's own time is when it reached the recorder."""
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
