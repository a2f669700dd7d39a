"""What all calibration formats share: reading and checking a lens or a transform, and telling left from right."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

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
_RADTAN_NAMES: tuple[str, ...] = ("radtan", "radial_tangential", "plumb_bob", "rational_polynomial")
_RADTAN_NAMES += ("brown_conrady", "modified_brown_conrady", "inverse_brown_conrady")  # RealSense projects by all three
_EQUIDISTANT_NAMES = ("equidistant", "equi", "fisheye", "kannala_brandt", "kannala_brandt4", "kb4")
# For each of Kalibr's camera models, the numbers that come before fx, fy, cx and cy.
_PROJECTIONS = {"pinhole": (), "omni": ("xi",), "ds": ("xi", "alpha"), "eucm": ("alpha", "beta"), "ucm": ("alpha",)}
_WIDEST_RAD, _LARGEST_REFIT_PX = math.radians(80), 0.1
_OFF_CENTRE = 0.15  # of the image's side. Real lenses are within 0.05, and KITTI's cropped ones too.

Intrinsics = tuple[float, float, float, float]


def read_transform(entry: Entry) -> Array:
    transform = np.array(entry.numbers(16)).reshape(4, 4)
    if np.abs(transform[3] - [0, 0, 0, 1]).max() > 1e-6:
        raise entry.error("the last row must be 0, 0, 0, 1. Write the matrix row by row.")
    transform[:3, :3] = _rotation(entry, transform[:3, :3], "its upper left 3x3")
    return checked_lever_arm(entry, transform)


def checked_lever_arm(entry: Entry, transform: Array) -> Array:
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
    stated = camera.get("camera_model")
    projection = stated.text().lower() if stated else "pinhole"
    if stated and projection not in _PROJECTIONS:
        raise stated.error(
            f"the '{stated.text()}' model is not supported. Calibrate as pinhole-radtan, "
            "or for a fisheye as pinhole-equi or omni-radtan."
        )
    resolution, listed = camera.require("resolution"), camera.require("intrinsics")
    size, numbers = checked_size(resolution, resolution.numbers(2)), listed.numbers(4 + len(_PROJECTIONS[projection]))
    distortion = read_distortion(camera, camera.require("distortion_model"), _TERM_KEYS)
    lens = read_lens(listed, size, projection, numbers, distortion, imu_from_camera)
    return replace(lens, time_offset_s=read_time_offset_s(camera.get("timeshift_cam_imu")))


def read_lens(
    listed: Entry,
    size: tuple[int, int],
    projection: str,
    numbers: Sequence[float],
    distortion: tuple[LensModel, tuple[float, ...]],
    imu_from_camera: Array,
) -> CameraCalibration:
    """`projection` and `numbers` are as Kalibr's camera_model and intrinsics, and `listed` is where they stand."""
    (*shape, fx, fy, cx, cy), (model, terms), scale = numbers, distortion, 1.0
    if projection == "omni":
        if not 0 <= (xi := shape[0]) <= _MAX_XI:
            raise listed.error(f"xi is {xi:g}, and must be 0 to {_MAX_XI}. Give [xi, fx, fy, cx, cy].")
        if model != "radtan" or len(terms) != 4:
            raise listed.error("an omni camera takes four radtan terms, or none. Calibrate as omni-radtan.")
        scale, model, terms = 1 + xi, "omni", (xi, *terms)
    elif projection != "pinhole":
        if any(terms):
            raise listed.error(f"the '{projection}' model takes no distortion terms. Remove them.")
        corner = math.hypot(max(cx, size[0] - cx), max(cy, size[1] - cy)) / max(abs(fx), 1e-9)
        scale, terms, miss = _as_equidistant(dict(zip(_PROJECTIONS[projection], shape, strict=True)), corner)
        if not miss * fx < _LARGEST_REFIT_PX:
            raise listed.error(f"this '{projection}' lens is unlike any equidistant one. Calibrate as pinhole-equi.")
        model = "equidistant"
    intrinsics = checked_intrinsics(listed, (fx / scale, fy / scale, cx, cy), size)
    return CameraCalibration(*size, intrinsics, model, terms, imu_from_camera)


def _as_equidistant(shape: dict[str, float], corner: float) -> tuple[float, tuple[float, ...], float]:
    """Refits a double-sphere or unified lens, out to the radius `corner`. Both are round, so a polynomial serves.

    Returns the ratio of its focal length to the new one, the four terms, and the largest miss in focal lengths.
    """
    angles = np.linspace(0, _WIDEST_RAD, 200)[1:]
    across, along = np.sin(angles), np.cos(angles) + shape.get("xi", 0)
    with np.errstate(all="ignore"):
        reach = np.sqrt(shape.get("beta", 1) * across**2 + along**2)
        radii = across / (shape["alpha"] * reach + (1 - shape["alpha"]) * along)
    is_seen = np.minimum.accumulate((radii > 0) & (radii <= corner) & (np.diff(radii, prepend=0) > 0))
    if is_seen.sum() < len(angles) / 20:
        return 1.0, (), math.inf
    powers = angles[is_seen, None] ** [1, 3, 5, 7, 9]
    fit = np.linalg.lstsq(powers, radii[is_seen], rcond=None)[0]
    return float(1 / fit[0]), tuple((fit[1:] / fit[0]).tolist()), float(np.abs(powers @ fit - radii[is_seen]).max())


def off_centre(camera: CameraCalibration) -> str:
    """What is seen, if the principal point is far from the image's centre."""
    (cx, cy), width, height = camera.intrinsics[2:], camera.width, camera.height
    if _is_central(cx, cy, width, height):
        return ""
    seen = f"the principal point, ({cx:.0f}, {cy:.0f}), is far from the centre of a {width}x{height} image"
    return f"{seen}. {_size_causes(cx, cy, width, height)}"


def _is_central(cx: float, cy: float, width: int, height: int) -> bool:
    return max(abs(cx / width - 0.5), abs(cy / height - 0.5)) < _OFF_CENTRE


def _size_causes(cx: float, cy: float, width: int, height: int) -> str:
    if _is_central(cx, cy, height, width):
        return f"Likely cause: the resolution is given as height and width, and should be [{height}, {width}]"
    return "Likely causes: the lens was calibrated at another resolution, or the image is cropped"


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
        raise entry.error(
            f"{fx:g}, {fy:g}, {cx:g} and {cy:g} do not fit a {width}x{height} image. "
            f"{_size_causes(cx, cy, width, height)}. Give fx, fy, cx and cy in its pixels."
        )
    return fx, fy, cx, cy


def read_camera_matrix(entry: Entry, size: tuple[int, int]) -> Intrinsics:
    fx, skew, cx, below, fy, cy, *last_row = entry.numbers(9)
    if below or last_row != [0, 0, 1] or abs(skew) > _MAX_SKEW * abs(fx):
        raise entry.error("expected [fx, 0, cx, 0, fy, cy, 0, 0, 1]. Write it row by row, with no skew.")
    return checked_intrinsics(entry, (fx, fy, cx, cy), size)


def _plain(model: str) -> str:
    return model.strip().lower().replace("-", "_").replace(" ", "_")


def is_fisheye(model: str) -> bool:
    return _plain(model) in _EQUIDISTANT_NAMES


def read_distortion(camera: Entry, model: Entry, keys: Sequence[str]) -> tuple[LensModel, tuple[float, ...]]:
    name = _plain(model.text())
    if name == "none":
        if (given := camera.get(*keys)) and any(given.numbers()):
            raise model.error("it is 'none', yet there are coefficients. Name their model, or remove them.")
        return "radtan", (0.0,) * 4
    if name not in _RADTAN_NAMES + _EQUIDISTANT_NAMES:
        raise model.error(f"the '{model.text()}' model is not supported. Use radtan, equidistant or none.")
    entry = camera.require(*keys)
    terms = entry.numbers()
    if all(term.is_integer() for term in terms) and max(map(abs, terms), default=0) > 1:
        raise entry.error(
            f"its {len(terms)} terms are all whole numbers. Likely cause: decimal commas have split them. "
            "Write them with decimal points."
        )
    if name in _EQUIDISTANT_NAMES:
        # Drivers pad the four terms with zeros, to the length of their other models.
        return "equidistant", tuple(terms[:4] if len(terms) >= 4 and not any(terms[4:]) else entry.numbers(4))
    if not 4 <= len(terms) <= 14:
        raise entry.error(f"radtan takes 4 to 14 terms (k1, k2, p1, p2, k3 and so on), not {len(terms)}.")
    return "radtan", tuple(terms)


def read_time_offset_s(entry: Entry | None, per_second: float = 1) -> float:
    offset_s = entry.number() / per_second if entry else 0.0
    if entry and abs(offset_s) > MAX_TIME_OFFSET_S:
        raise entry.error(
            f"{offset_s:g} s is too long for a camera's delay. Give it in {'nano' * (per_second > 1)}seconds."
        )
    return offset_s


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
