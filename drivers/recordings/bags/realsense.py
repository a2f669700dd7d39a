"""What the recorder of the RealSense Viewer and SDK does in its own way.

It names no frames, and keeps each stream's lens and pose in topics below the stream's name. Its ROS 2 form writes
those as text, and stamps each header with the time of recording: the camera's own stamp follows in a text as well.
"""

import re
from decimal import Decimal
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

TEXT = "std_msgs/msg/String"
_STREAM = re.compile(r"(?P<device>/device_\d+)/sensor_\d+/[A-Za-z_]+_\d+(?=/)")
_POSE = re.compile(r"/tf/(?:ref_)?(\d+)$")
_NS_PER_MS = 1_000_000


def stream_of(topic: str) -> str:
    """The name that the topics of one camera, or of the gyro, share. It serves as their frame."""
    return found[0] if (found := _STREAM.match(topic)) else ""


def reference_of(topic: str) -> str:
    """If this topic holds a stream's pose: the frame that the pose takes to the stream's."""
    stream, pose = _STREAM.match(topic), _POSE.search(topic)
    return f"{stream['device']}/{pose[1]}" if stream and pose else ""


def _values(text: str) -> dict[str, str]:
    return {key: value for key, _, value in (pair.partition("=") for pair in text.split(";"))}


def _numbers(text: str) -> list[float]:
    return list(map(float, text.split(",")))


def stamp_ns(metadata: str) -> int:
    return round(Decimal(_values(metadata)["timestamp"][:30]) * _NS_PER_MS)


def pose(text: str) -> list[float]:
    """The position, and then w, x, y, z."""
    values = _values(text)
    (x, y, z), by_columns = _numbers(values["translation"]), np.reshape(_numbers(values["rotation"]), (3, 3))
    if not np.allclose(by_columns @ by_columns.T, np.eye(3), atol=0.01):
        raise ValueError("its matrix is not a rotation")
    return [x, y, z, *Rotation.from_matrix(by_columns.T).as_quat(scalar_first=True).tolist()]


def camera_info(text: str) -> dict[str, Any]:
    """With the keys of a CameraInfo message."""
    values = _values(text)
    fx, fy, cx, cy = (float(values[key]) for key in ("fx", "fy", "ppx", "ppy"))
    lens = {"k": np.array([fx, 0, cx, 0, fy, cy, 0, 0, 1]), "d": np.array(_numbers(values["coeffs"]))}
    return lens | {"width": values["width"], "height": values["height"], "distortion_model": values["model"]}
