"""Basalt's calibration, in JSON."""

import logging
import math
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from drivers.files.documents import Entry
from drivers.recordings.calibration.entries import (
    ROTATION_TOLERANCE,
    checked_lever_arm,
    checked_size,
    read_lens,
    read_time_offset_s,
)
from drivers.samples import NS_PER_S, Array, CameraCalibration, ImuNoise, LensModel

log = logging.getLogger(__name__)

ROOT = "value0"
# For each camera_type: Kalibr's name for it, the keys before fx, fy, cx and cy, our name for its terms, and their keys.
_MODELS: dict[str, tuple[str, str, LensModel, str]] = {
    "pinhole": ("pinhole", "", "radtan", ""),
    "pinhole-radtan8": ("pinhole", "", "radtan", "k1 k2 p1 p2 k3 k4 k5 k6"),
    "kb4": ("pinhole", "", "equidistant", "k1 k2 k3 k4"),
    "ds": ("ds", "xi alpha", "radtan", ""),
    "eucm": ("eucm", "alpha beta", "radtan", ""),
    "ucm": ("ucm", "alpha", "radtan", ""),
}
_NOISE_KEYS = "gyro_noise_std", "gyro_bias_std", "accel_noise_std", "accel_bias_std"  # densities, as ours are
_BIAS_TERMS = 3  # the terms after them are of scale and misalignment


def read_basalt(document: Entry) -> tuple[list[CameraCalibration], ImuNoise | None]:
    root = document.require(ROOT)
    lenses, sizes, poses = (_items(root.require(key)) for key in ("intrinsics", "resolution", "T_imu_cam"))
    if not len(lenses) == len(sizes) == len(poses):
        raise root.error(
            f"it has {len(lenses)} intrinsics, {len(sizes)} resolutions and {len(poses)} poses. "
            "Give one of each for a camera."
        )
    if any(any(each.numbers()[_BIAS_TERMS:]) for name in ("accel", "gyro") if (each := root.get(f"calib_{name}_bias"))):
        log.warning("%s: the IMU's scale and misalignment terms are not applied", root.place)
    offset_s = read_time_offset_s(root.get("cam_time_offset_ns"), NS_PER_S)
    cameras = [replace(each, time_offset_s=offset_s) for each in map(_camera, lenses, sizes, map(_pose, poses))]
    return cameras, ImuNoise(*(_density(root.require(key)) for key in _NOISE_KEYS)) if root.get(*_NOISE_KEYS) else None


def _items(entry: Entry) -> list[Entry]:
    if not isinstance(entry.value, list) or not entry.value:
        raise entry.error("expected a list, with an item for each camera.")
    return entry.value


def _density(entry: Entry) -> float:
    """Of the noisiest axis. Early versions give one number for all three."""
    density = max(entry.numbers(3)) if isinstance(entry.value, list) else entry.number()
    if density <= 0:
        raise entry.error("it must be above zero.")
    return density


def _pose(entry: Entry) -> Array:
    pose, quaternion = np.eye(4), [entry.require(f"q{axis}").number() for axis in "xyzw"]
    if abs((length := math.hypot(*quaternion)) - 1) > ROTATION_TOLERANCE:
        raise entry.error(f"its quaternion is of length {length:.3g}, not 1. Look for a mistyped number.")
    pose[:3, :3], pose[:3, 3] = (
        Rotation.from_quat(quaternion).as_matrix(),
        [entry.require(f"p{axis}").number() for axis in "xyz"],
    )
    return checked_lever_arm(entry, pose)


def _camera(lens: Entry, size: Entry, pose: Array) -> CameraCalibration:
    kind, listed = lens.require("camera_type"), lens.require("intrinsics")
    if (model := _MODELS.get(kind.text().lower())) is None:
        raise kind.error(f"the '{kind.text()}' model is not supported. Use one of {', '.join(_MODELS)}.")
    numbers, terms = (
        [listed.require(key).number() for key in keys.split()] for keys in (f"{model[1]} fx fy cx cy", model[3])
    )
    return read_lens(
        listed, checked_size(size, size.numbers(2)), model[0], numbers, (model[2], tuple(terms or [0.0] * 4)), pose
    )
