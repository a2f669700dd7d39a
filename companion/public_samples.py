"""What crosses the Python API: a user's samples are checked and copied on the way in, and poses on the way out.

A wrong type or shape is a mistake in the program, and raises. A wrong value, such as NaN or a stamp out of order, is
a sensor's fault, which the tiers handle as they do in flight.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from drivers.errors import InputError
from drivers.map_records import MapFix
from drivers.samples import (
    Array,
    AttitudeSample,
    AutopilotSample,
    BaroSample,
    CameraCalibration,
    CameraImuSample,
    ExternalPose,
    Frame,
    GpsSample,
    Image,
    ImuSample,
    LandedSample,
    LandedState,
    NavigationPose,
    OriginSample,
    Pose,
    RangeSample,
    VisionResult,
    VisionStart,
)


@dataclass(frozen=True, slots=True, eq=False)
class VisionRecord:
    """What vision or the map did at one moment of a logged flight. Push it as it is: its content is internal."""

    time_ns: int
    content: VisionResult | VisionStart | CameraImuSample | Frame | MapFix = field(repr=False)


Sample: TypeAlias = AutopilotSample | Frame | VisionRecord

_POSITION_THEN_ATTITUDE = np.ix_([6, 7, 8, 0, 1, 2], [6, 7, 8, 0, 1, 2])
_TO_GREY = {3: cv2.COLOR_BGR2GRAY, 4: cv2.COLOR_BGRA2GRAY}  # by the number of channels


def public_pose(pose: NavigationPose) -> Pose:
    return Pose(
        int(pose.time_ns),
        pose.position.copy(),
        Rotation.from_matrix(pose.ned_from_imu).as_quat(),  # as trajectory.tum has it, sign included
        pose.velocity.copy(),
        pose.covariance[_POSITION_THEN_ATTITUDE],
        int(pose.reset_counter),
    )


def checked_copy(sample: object, cameras: Sequence[CameraCalibration]) -> AutopilotSample | Frame:
    """The copy shares no memory with the sample. Images are compared with `cameras`, if there are any."""
    kind = next((each for each in type(sample).__mro__ if each in _FIELDS), None)
    if kind is None:
        names = ", ".join(each.__name__ for each in _FIELDS)
        raise InputError(f"push() takes one sample, and was given a {type(sample).__name__}. Give one of: {names}.")
    values = {}
    for name, convert in {"time_ns": _nanoseconds, **_FIELDS[kind]}.items():
        try:
            values[name] = convert(getattr(sample, name))
        except (TypeError, ValueError) as error:
            raise InputError(f"{kind.__name__}.{name}: {error}") from None
    copy = kind(**values)
    return _fitted(copy, cameras) if isinstance(copy, Frame) and cameras else copy


def _fitted(frame: Frame, cameras: Sequence[CameraCalibration]) -> Frame:
    for number, (image, camera) in enumerate(zip(frame.images, cameras, strict=False)):
        if image.shape != (camera.height, camera.width):
            raise InputError(
                f"Frame.images: image {number} is {image.shape[1]}x{image.shape[0]}, but its calibration is for "
                f"{camera.width}x{camera.height}. Set `calibration` to the files of this camera, at this size."
            )
    return Frame(frame.time_ns, frame.images[: len(cameras)], frame.most_features)


def _integer(value: Any) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise TypeError(f"expected an integer, not {value!r:.40}.") from None


def _nanoseconds(value: Any) -> int:
    if isinstance(value, float | np.floating):
        raise TypeError(f"expected integer nanoseconds, not {value}. From seconds, give round(seconds * 1e9).")
    if abs(time_ns := _integer(value)) >= 2**63:
        raise ValueError(f"{time_ns} does not fit 64 bits. Give nanoseconds.")
    return time_ns


def _numbers(shape: tuple[int, ...], expected: str, value: Any) -> Array:
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"expected {expected}, not rows of unequal length.") from None
    if array.dtype.kind not in "iuf":
        raise TypeError(f"expected {expected}, not {value!r:.40}.")
    if array.shape != shape:
        raise ValueError(f"expected {expected}, not the shape {array.shape}.")
    return array.astype(float)


def _number(value: Any) -> float:
    return float(_numbers((), "a number", value))


def _landed_state(value: Any) -> LandedState:
    try:
        return LandedState(value)
    except ValueError:
        raise ValueError(f"expected a LandedState, or MAVLink's number for one, not {value!r:.40}.") from None


def _images(value: Any) -> tuple[Image, ...]:
    if isinstance(value, np.ndarray) and (value.ndim == 2 or (value.ndim == 3 and value.shape[2] <= 4)):
        return (_grey(value),)
    if not isinstance(value, list | tuple | np.ndarray) or not len(value):
        raise TypeError(f"expected a tuple of one or two images, not {value!r:.40}.")
    return tuple(map(_grey, value))


def _grey(value: Any) -> Image:
    image = np.asarray(value)
    is_list_of_bytes = isinstance(value, list) and image.dtype.kind == "i" and 0 <= image.min() <= image.max() <= 255
    if image.dtype != np.uint8 and not is_list_of_bytes:
        found = "None" if value is None else f"values of type {image.dtype}"
        raise TypeError(f"expected an 8-bit image (numpy.uint8), not {found}.")
    channels = image.shape[2] if image.ndim == 3 else 1
    if image.ndim not in (2, 3) or channels not in (1, *_TO_GREY) or not image.size:
        raise ValueError(f"expected a grey, BGR or BGRA image, not the shape {image.shape}.")
    image = np.array(image, np.uint8, order="C")
    return image.reshape(image.shape[:2]) if channels == 1 else np.asarray(cv2.cvtColor(image, _TO_GREY[channels]))


_vector = partial(_numbers, (3,), "3 numbers")
_rotation = partial(_numbers, (3, 3), "a 3x3 rotation matrix")
_transform = partial(_numbers, (4, 4), "a 4x4 transform")
_PLACE = dict.fromkeys(("latitude_deg", "longitude_deg", "altitude_m"), _number)
_FIELDS: dict[type[AutopilotSample | Frame], dict[str, Callable[[Any], Any]]] = {
    ImuSample: {"gyro": _vector, "accel": _vector},
    Frame: {"images": _images, "most_features": lambda value: None if value is None else _integer(value)},
    GpsSample: {
        **_PLACE,
        "velocity_ned": _vector,
        "horizontal_accuracy_m": _number,
        "vertical_accuracy_m": _number,
        "fix_type": _integer,
        "satellites": _integer,
    },
    BaroSample: {"pressure_pa": _number, "temperature_c": _number},
    RangeSample: {"distance_m": _number, "imu_from_sensor": lambda value: None if value is None else _transform(value)},
    AttitudeSample: {"ned_from_imu": _rotation},
    LandedSample: {"state": _landed_state},
    OriginSample: {**_PLACE},
    ExternalPose: {"epoch": _integer, "position": _vector, "odom_from_sensor": _rotation},
}
