"""Tells from one stereo frame whether its images are the way round that the calibration has them."""

from collections.abc import Sequence

import cv2
import numpy as np

from companion.calibration.lens import Lens, rays
from drivers.samples import Array, CameraCalibration, Image

_ORB_FEATURES = 800  # this runs once, so it can afford many
_MAX_DISTANCE_RATIO = 0.75  # Lowe's test of the best match against the second best
_EPIPOLAR_PX = 3.0  # allows for a rough calibration, and for ORB's whole-pixel corners
_CLEAR_PARALLAX_RAD = 0.01  # a knock can rotate one camera by less, which puts a far scene behind the rig
_MIN_MATCHES, _CLEAR_MAJORITY_FACTOR = 25, 4  # false matches on a repeating texture must not decide


def are_swapped(images: Sequence[Image], cameras: Sequence[CameraCalibration]) -> bool | None:
    """None if the scene does not tell. A swap puts what both cameras see behind them, however the rig is mounted."""
    pixels = _matches(images[0], images[1])
    if len(pixels[0]) < _MIN_MATCHES:
        return None
    lenses = [Lens(camera) for camera in cameras]
    bearings, exchanged = (
        [rays(lens.to_normalised(each)) for lens, each in zip(order, pixels, strict=True)]
        for order in (lenses, lenses[::-1])
    )
    tolerance_rad = _EPIPOLAR_PX / lenses[0].focal_px
    first_from_second = np.linalg.inv(cameras[0].imu_from_camera) @ cameras[1].imu_from_camera
    stated = _parallaxes(bearings, first_from_second, tolerance_rad)
    # The whole cameras may be exchanged, or only their poses, or only their positions.
    inverse = np.linalg.inv(first_from_second)
    others = (exchanged, inverse), (bearings, inverse), (bearings, first_from_second * [1, 1, 1, -1])
    swapped_in_front = max(
        (_parallaxes(seen, pose, tolerance_rad) > _CLEAR_PARALLAX_RAD).sum() for seen, pose in others
    )
    if swapped_in_front >= max(_MIN_MATCHES, _CLEAR_MAJORITY_FACTOR * (stated > 0).sum()):
        return True
    return False if (stated > _CLEAR_PARALLAX_RAD).sum() >= max(_MIN_MATCHES, swapped_in_front) else None


def _matches(first: Image, second: Image) -> tuple[Array, Array]:
    """By descriptors alone, because the tracker searches only where the calibration says."""
    finder = cv2.ORB.create(_ORB_FEATURES, nlevels=2, fastThreshold=10)
    (ours, our_descriptors), (theirs, their_descriptors) = (
        finder.detectAndCompute(image, None) for image in (first, second)
    )
    pairs = (
        cv2.BFMatcher(cv2.NORM_HAMMING).knnMatch(our_descriptors, their_descriptors, 2)
        if ours and len(theirs) > 1
        else ()
    )
    kept = [best for best, next_best in pairs if best.distance < _MAX_DISTANCE_RATIO * next_best.distance]
    return np.array([ours[each.queryIdx].pt for each in kept]), np.array([theirs[each.trainIdx].pt for each in kept])


def _parallaxes(bearings: Sequence[Array], first_from_second: Array, tolerance_rad: float) -> Array:
    """Of the matches that lie on their epipolar lines. They are positive in front of the rig."""
    first, second = bearings[0], bearings[1] @ first_from_second[:3, :3].T
    along = first_from_second[:3, 3] / np.linalg.norm(first_from_second[:3, 3])
    normals = np.cross(first, along)
    is_on_line = np.abs((normals * second).sum(1)) < tolerance_rad * np.linalg.norm(normals, axis=1)
    angles: Array = np.arccos(np.clip(second @ along, -1, 1)) - np.arccos(np.clip(first @ along, -1, 1))
    kept: Array = angles[is_on_line]
    return kept
