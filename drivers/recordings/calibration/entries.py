"""What all calibration formats share: reading and checking a lens or a transform, and telling left from right."""

import math
import re
from collections.abc import Sequence

import numpy as np

from drivers.files.documents import Entry
from drivers.samples import Array, CameraCalibration, LensModel

ROTATION_TOLERANCE = 0.01  # lets a matrix that was typed to two decimals through
MAX_LEVER_ARM_M = 5.0
MIN_BASELINE_M = 0.001
MAX_TIME_OFFSET_S = 1.0
_MAX_XI = 10
_MAX_SKEW = 1e-3  # of the focal length: under half a pixel at the edge
_TERM_KEYS = ("distortion_coeffs", "distortion_coefficients")
_MAX_IMAGE_SIDE = 16384
_RADTAN_NAMES = ("radtan", "radial_tangential", "plumb_bob", "rational_polynomial")
_EQUIDISTANT_NAMES = ("equidistant", "equi", "fisheye")

Intrinsics = tuple[float, float, float, float]


def read_transform(entry: Entry) -> Array:
    transform = np.array(entry.numbers(16)).reshape(4, 4)
    if np.abs(transform[3] - [0, 0, 0, 1]).max() > 1e-6:
        raise entry.error("the last row must be 0, 0, 0, 1. Write the matrix row by row.")
    transform[:3, :3] = _rotation(entry, transform[:3, :3], "its upper left 3x3")
    if (distance := math.hypot(*transform[:3, 3])) > MAX_LEVER_ARM_M:
        raise entry.error(f"it puts the sensor {distance:.3g} m away. Give the translation in metres.")
    return transform


def read_rotation(entry: Entry) -> Array:
    return _rotation(entry, np.array(entry.numbers(9)).reshape(3, 3), "it")


def _rotation(entry: Entry, matrix: Array, subject: str) -> Array:
    left, singular_values, right = np.linalg.svd(np.clip(matrix, -2, 2))
    worst = np.abs(singular_values - 1).max()
    if worst > ROTATION_TOLERANCE:
        raise entry.error(f"{subject} is not a rotation. Look for a mistyped number or a lost sign.")
    if np.linalg.det(left @ right) < 0:
        raise entry.error(f"{subject} is a mirror image, not a rotation. One axis has the wrong sign.")
    return left @ right if worst > 1e-12 else matrix


def read_camera(camera: Entry, imu_from_camera: Array) -> CameraCalibration:
    projection = camera.get("camera_model")
    is_omni = projection is not None and projection.text().lower() == "omni"
    if projection and not is_omni and projection.text().lower() != "pinhole":
        raise projection.error(
            f"the '{projection.text()}' model is not supported. Calibrate as pinhole-radtan, "
            "or for a fisheye as pinhole-equi or omni-radtan."
        )
    resolution, listed = camera.require("resolution"), camera.require("intrinsics")
    size = checked_size(resolution, resolution.numbers(2))
    numbers = listed.numbers(5 if is_omni else 4)
    model, terms = read_distortion(camera, camera.require("distortion_model"), _TERM_KEYS)
    if is_omni:
        xi, fx, fy, cx, cy = numbers
        if not 0 <= xi <= _MAX_XI:
            raise listed.error(f"xi is {xi:g}, and must be 0 to {_MAX_XI}. Give [xi, fx, fy, cx, cy].")
        if model != "radtan" or len(terms) != 4:
            raise camera.error("an omni camera takes four radtan terms, or none. Calibrate as omni-radtan.")
        numbers, model, terms = [fx / (1 + xi), fy / (1 + xi), cx, cy], "omni", (xi, *terms)
    intrinsics = checked_intrinsics(listed, numbers, size)
    return CameraCalibration(*size, intrinsics, model, terms, imu_from_camera, _time_offset_s(camera))


def stated_lens(camera: CameraCalibration) -> tuple[str, list[float], str, list[float]]:
    """The inverse of `read_camera`: the camera model, the intrinsics, the distortion model and its terms."""
    (fx, fy, cx, cy), terms = map(float, camera.intrinsics), list(map(float, camera.distortion))
    if camera.distortion_model != "omni":
        return "pinhole", [fx, fy, cx, cy], camera.distortion_model, terms
    xi = terms[0]
    return "omni", [xi, fx * (1 + xi), fy * (1 + xi), cx, cy], "radtan", terms[1:]


def checked_size(entry: Entry, sides: Sequence[float]) -> tuple[int, int]:
    if not all(side.is_integer() and 0 < side <= _MAX_IMAGE_SIDE for side in sides):
        raise entry.error(f"expected a width and a height in whole pixels, up to {_MAX_IMAGE_SIDE}.")
    return int(sides[0]), int(sides[1])


def checked_intrinsics(entry: Entry, numbers: Sequence[float], size: tuple[int, int]) -> Intrinsics:
    (fx, fy, cx, cy), (width, height) = numbers, size
    if not (min(fx, fy) > width / 20 and 0 < cx < width and 0 < cy < height):
        raise entry.error(f"these do not fit a {width}x{height} image. Give fx, fy, cx and cy in its pixels.")
    return fx, fy, cx, cy


def read_camera_matrix(entry: Entry, size: tuple[int, int]) -> Intrinsics:
    fx, skew, cx, below, fy, cy, *last_row = entry.numbers(9)
    if below or last_row != [0, 0, 1] or abs(skew) > _MAX_SKEW * abs(fx):
        raise entry.error("expected [fx, 0, cx, 0, fy, cy, 0, 0, 1]. Write it row by row, with no skew.")
    return checked_intrinsics(entry, (fx, fy, cx, cy), size)


def read_distortion(camera: Entry, model: Entry, keys: Sequence[str]) -> tuple[LensModel, tuple[float, ...]]:
    name = model.text().lower().replace("-", "_").replace(" ", "_")
    if name == "none":
        if (given := camera.get(*keys)) and any(given.numbers()):
            raise model.error("it is 'none', yet there are coefficients. Name their model, or remove them.")
        return "radtan", (0.0,) * 4
    if name not in _RADTAN_NAMES + _EQUIDISTANT_NAMES:
        raise model.error(f"the '{model.text()}' model is not supported. Use radtan, equidistant or none.")
    entry = camera.require(*keys)
    terms = entry.numbers()
    if all(term.is_integer() for term in terms) and max(map(abs, terms), default=0) > 1:
        raise entry.error("decimal commas have split these terms. Write them with decimal points.")
    if name in _EQUIDISTANT_NAMES:
        # Drivers pad the four terms with zeros, to the length of their other models.
        return "equidistant", tuple(terms[:4] if len(terms) >= 4 and not any(terms[4:]) else entry.numbers(4))
    if not 4 <= len(terms) <= 14:
        raise entry.error(f"radtan takes 4 to 14 terms (k1, k2, p1, p2, k3 and so on), not {len(terms)}.")
    return "radtan", tuple(terms)


def _time_offset_s(camera: Entry) -> float:
    entry = camera.get("timeshift_cam_imu")
    if entry and abs(entry.number()) > MAX_TIME_OFFSET_S:
        raise entry.error(f"{entry.text()} s is too long for a camera's delay. Give it in seconds.")
    return entry.number() if entry else 0.0


_SUCCESSORS = {("left", "right"), ("l", "r"), ("0", "1"), ("1", "2"), ("00", "01")}


def words_of(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", name)]


def are_in_order(first: str, second: str) -> bool:
    """Whether two names differ only as those of a left and a right camera do."""
    ours, theirs = words_of(first), words_of(second)
    changes = {(one, other) for one, other in zip(ours, theirs, strict=False) if one != other}
    return len(ours) == len(theirs) and bool(changes) and changes <= _SUCCESSORS


def second_is_on_the_left(imu_from_first: Array, imu_from_second: Array) -> bool:
    """Judged on the first camera's own axes, so that the rig's mounting does not matter."""
    offset = imu_from_first[:3, :3].T @ (imu_from_second[:3, 3] - imu_from_first[:3, 3])
    return bool(offset[0] < -0.8 * np.linalg.norm(offset))
