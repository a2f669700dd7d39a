"""Tells from one stereo frame whether its images are the way round that the calibration has them."""

from collections.abc import Sequence

import cv2
import numpy as np

from companion.calibration.lens import Lens
from drivers.samples import Array, CameraCalibration, Image

_FEATURES, _DISTINCT = 800, 0.75
_EPIPOLAR_PX = 3.0
_CLEAR_PARALLAX_RAD = 0.01  # a knock can turn one camera by less, which puts a far scene behind the rig
_FEWEST_MATCHES, _CLEAR_MAJORITY = 25, 4


def are_swapped(images: Sequence[Image], cameras: Sequence[CameraCalibration]) -> bool | None:
    """None if the scene does not tell. A swap puts what both cameras see behind them, however the rig is mounted."""
    pixels = _matches(images[0], images[1])
    if len(pixels[0]) < _FEWEST_MATCHES:
        return None
    lenses = [Lens(camera) for camera in cameras]
    rays, exchanged = (list(map(_rays, order, pixels)) for order in (lenses, lenses[::-1]))
    tolerance_rad = _EPIPOLAR_PX / lenses[0].focal_px
    first_from_second = np.linalg.inv(cameras[0].imu_from_camera) @ cameras[1].imu_from_camera
    stated = _parallaxes(rays, first_from_second, tolerance_rad)
    # The whole cameras may be exchanged, or only their poses, or only their places.
    inverse = np.linalg.inv(first_from_second)
    others = (exchanged, inverse), (rays, inverse), (rays, first_from_second * [1, 1, 1, -1])
    against = max((_parallaxes(seen, pose, tolerance_rad) > _CLEAR_PARALLAX_RAD).sum() for seen, pose in others)
    if against >= max(_FEWEST_MATCHES, _CLEAR_MAJORITY * (stated > 0).sum()):
        return True
    return False if (stated > _CLEAR_PARALLAX_RAD).sum() >= max(_FEWEST_MATCHES, against) else None


def _matches(first: Image, second: Image) -> tuple[Array, Array]:
    """By looks alone: the tracker searches only where the calibration says."""
    finder = cv2.ORB.create(_FEATURES, nlevels=2, fastThreshold=10)
    (ours, our_looks), (theirs, their_looks) = (finder.detectAndCompute(image, None) for image in (first, second))
    pairs = cv2.BFMatcher(cv2.NORM_HAMMING).knnMatch(our_looks, their_looks, 2) if ours and len(theirs) > 1 else ()
    kept = [best for best, next_best in pairs if best.distance < _DISTINCT * next_best.distance]
    return np.array([ours[each.queryIdx].pt for each in kept]), np.array([theirs[each.trainIdx].pt for each in kept])


def _rays(lens: Lens, pixels: Array) -> Array:
    directions = np.column_stack([lens.to_normalised(pixels), np.ones(len(pixels))])
    rays: Array = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    return rays


def _parallaxes(rays: Sequence[Array], first_from_second: Array, tolerance_rad: float) -> Array:
    """Of the matches that lie on their epipolar lines. They are positive in front of the rig."""
    first, second = rays[0], rays[1] @ first_from_second[:3, :3].T
    along = first_from_second[:3, 3] / np.linalg.norm(first_from_second[:3, 3])
    normals = np.cross(first, along)
    is_on_line = np.abs((normals * second).sum(1)) < tolerance_rad * np.linalg.norm(normals, axis=1)
    angles: Array = np.arccos(np.clip(second @ along, -1, 1)) - np.arccos(np.clip(first @ along, -1, 1))
    kept: Array = angles[is_on_line]
    return kept
