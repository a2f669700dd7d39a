"""One camera or one rigid transform from its YAML entry, checked. ASL and Kalibr differ only in a few key names."""

from typing import Literal

import numpy as np

from drivers.recordings.documents import Entry
from drivers.samples import Array, CameraCalibration

ROTATION_TOLERANCE = 0.01  # lets a matrix that was typed to two decimals through
MAX_LEVER_ARM_M = 5.0
MAX_TIME_OFFSET_S = 1.0
_MAX_IMAGE_SIDE = 16384
_RADTAN_NAMES = ("radtan", "radial_tangential", "plumb_bob", "rational_polynomial")
_EQUIDISTANT_NAMES = ("equidistant", "equi", "fisheye")


def read_transform(entry: Entry) -> Array:
    transform = np.array(entry.numbers(16)).reshape(4, 4)
    if np.abs(transform[3] - [0, 0, 0, 1]).max() > 1e-6:
        raise entry.error("the last row must be 0, 0, 0, 1. Write the matrix row by row.")
    left, stretches, right = np.linalg.svd(transform[:3, :3])
    worst = np.abs(stretches - 1).max()
    if worst > ROTATION_TOLERANCE:
        raise entry.error("its upper left 3x3 is not a rotation. Look for a mistyped number or a lost sign.")
    if np.linalg.det(left @ right) < 0:
        raise entry.error("its upper left 3x3 is a mirror image, not a rotation. One axis has the wrong sign.")
    if (distance := np.linalg.norm(transform[:3, 3])) > MAX_LEVER_ARM_M:
        raise entry.error(f"it puts the sensor {distance:.3g} m away. Give the translation in metres.")
    if worst > 1e-12:
        transform[:3, :3] = left @ right
    return transform


def require_pinhole(camera: Entry) -> None:
    model = camera.get("camera_model")
    if model and model.text().lower() != "pinhole":
        raise model.error(
            f"the '{model.text()}' model is not supported. Calibrate as pinhole-radtan, or pinhole-equi for a fisheye."
        )


def read_camera(camera: Entry, imu_from_camera: Array) -> CameraCalibration:
    require_pinhole(camera)
    resolution, intrinsics = camera.require("resolution"), camera.require("intrinsics")
    width, height = resolution.numbers(2)
    if not all(side.is_integer() and 0 < side <= _MAX_IMAGE_SIDE for side in (width, height)):
        raise resolution.error("expected [width, height] in whole pixels.")
    fx, fy, cx, cy = intrinsics.numbers(4)
    if not (min(fx, fy) > width / 20 and 0 < cx < width and 0 < cy < height):
        raise intrinsics.error(f"these do not fit a {width:.0f}x{height:.0f} image. Give [fx, fy, cx, cy] in pixels.")
    model, terms = _distortion(camera)
    return CameraCalibration(
        int(width), int(height), (fx, fy, cx, cy), model, terms, imu_from_camera, _time_offset_s(camera)
    )


def _distortion(camera: Entry) -> tuple[Literal["radtan", "equidistant"], tuple[float, ...]]:
    model = camera.require("distortion_model")
    name = model.text().lower().replace("-", "_").replace(" ", "_")
    keys = ("distortion_coeffs", "distortion_coefficients")
    if name == "none":
        if (given := camera.get(*keys)) and any(given.numbers()):
            raise model.error("it is 'none', yet there are coefficients. Name their model, or remove them.")
        return "radtan", (0.0,) * 4
    if name not in _RADTAN_NAMES + _EQUIDISTANT_NAMES:
        raise model.error(f"the '{model.text()}' model is not supported. Use radtan, equidistant or none.")
    entry = camera.require(*keys)
    if name in _EQUIDISTANT_NAMES:
        return "equidistant", tuple(entry.numbers(4))
    terms = entry.numbers()
    if not 4 <= len(terms) <= 14:
        raise entry.error(f"radtan takes 4 to 14 terms (k1, k2, p1, p2, k3 and so on), not {len(terms)}.")
    if all(term.is_integer() for term in terms) and max(map(abs, terms)) > 1:
        raise entry.error("decimal commas have split these terms. Write them with decimal points.")
    return "radtan", tuple(terms)


def _time_offset_s(camera: Entry) -> float:
    entry = camera.get("timeshift_cam_imu")
    if entry and abs(entry.number()) > MAX_TIME_OFFSET_S:
        raise entry.error(f"{entry.text()} s is too long for a camera's delay. Give it in seconds.")
    return entry.number() if entry else 0.0
