"""Judges a stereo calibration by the images: whether they are swapped, and how far the pair is misaligned."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np
from scipy.optimize import least_squares

from companion.calibration.lens import Lens, rays
from companion.calibration.placing import Cameras, first_from_second
from companion.geometry.rotations import exp_so3
from drivers.samples import Array, CameraCalibration, Image

_ORB_FEATURES = 800  # this runs once, so it can afford many
_MAX_DISTANCE_RATIO = 0.75  # Lowe's test of the best match against the second best
_EPIPOLAR_PX = 3.0  # allows for a rough calibration, and for ORB's whole-pixel corners
_CLEAR_PARALLAX_RAD = 0.01  # a knock can rotate one camera by less, which puts a far scene behind the rig
_MIN_MATCHES, _CLEAR_MAJORITY_FACTOR = 25, 4  # false matches on a repeating texture must not decide
_LEAST_YAW_RAD = math.radians(0.25)  # on well calibrated real cameras the fit gives under 0.1 degrees
ALIGNED_PX = 0.5  # the epipolar error of a well calibrated real pair is about 0.15 px
_WINDOW_PX = 15, 15
_ROBUST_SCALES_PX = 8.0, 2.0, 0.5  # from wide to narrow, so that a pair which is degrees off still finds its matches


@dataclass(frozen=True, slots=True, eq=False)
class PairFit:
    """The errors are the matches' median distances from their epipolar lines."""

    matches: int
    stated_px: float
    aligned: Cameras  # with the second one's rotation corrected
    correction_rad: float
    aligned_px: float  # what no rotation explains


def are_swapped(images: Sequence[Image], cameras: Sequence[CameraCalibration]) -> bool | None:
    """None if the scene does not tell. A swap puts what both cameras see behind them, however the rig is mounted."""
    return are_swapped_by(_matches(images, cameras), cameras)


def are_swapped_by(pixels: Sequence[Array] | Array, cameras: Sequence[CameraCalibration]) -> bool | None:
    """From each camera's pixels of the same points."""
    if len(pixels[0]) < _MIN_MATCHES:
        return None
    lenses = [Lens(camera) for camera in cameras]
    bearings, exchanged = (
        [rays(lens.to_normalised(each)) for lens, each in zip(order, pixels, strict=True)]
        for order in (lenses, lenses[::-1])
    )
    tolerance_rad = _EPIPOLAR_PX / lenses[0].focal_px
    stereo_pose = first_from_second(cameras)
    stated = _parallaxes(bearings, stereo_pose, tolerance_rad)
    # The whole cameras may be exchanged, or only their poses, or only their positions.
    inverse = np.linalg.inv(stereo_pose)
    others = (exchanged, inverse), (bearings, inverse), (bearings, stereo_pose * [1, 1, 1, -1])
    swapped_in_front = max(
        (_parallaxes(seen, pose, tolerance_rad) > _CLEAR_PARALLAX_RAD).sum() for seen, pose in others
    )
    if swapped_in_front >= max(_MIN_MATCHES, _CLEAR_MAJORITY_FACTOR * (stated > 0).sum()):
        return True
    return False if (stated > _CLEAR_PARALLAX_RAD).sum() >= max(_MIN_MATCHES, swapped_in_front) else None


def fit_pair(frames: Iterable[Sequence[Image]], cameras: Cameras) -> PairFit | None:
    """From the images of some stereo frames. None if they have too few matches."""
    lenses = [Lens(camera) for camera in cameras]
    pixels = np.concatenate([np.empty((2, 0, 2)), *(precise_matches(each, cameras) for each in frames)], axis=1)
    bearings = np.array([rays(lens.to_normalised(each)) for lens, each in zip(lenses, pixels, strict=True)])
    first, second = bearings[:, np.isfinite(bearings).all((0, 2))]
    if len(first) < _MIN_MATCHES:
        return None
    stereo_pose = first_from_second(cameras)
    along = stereo_pose[:3, 3] / np.linalg.norm(stereo_pose[:3, 3])
    normals = np.cross(first, along)
    normals *= lenses[1].focal_px / np.linalg.norm(normals, axis=1, keepdims=True)
    # Errors of the lenses would pass for yaw, so they get terms of their own: a scale, and each one's distortion.
    widths = [(each[:, :2] ** 2).sum(1) / each[:, 2] ** 2 for each in (first, second)]
    outward = (normals[:, :2] * first[:, :2]).sum(1)
    lens_terms = outward[:, None] * np.column_stack([np.ones(len(first)), *widths, *np.square(widths)])
    second = second @ stereo_pose[:3, :3].T

    def misses_px(terms: Array) -> Array:
        misses: Array = (normals * (second @ exp_so3(terms[:3]).T)).sum(1) + lens_terms @ terms[3:]
        return misses

    def error_px(rotation: Array) -> float:
        return float(np.median(np.abs(misses_px(np.append(rotation, np.zeros(lens_terms.shape[1]))))))

    terms = np.zeros(3 + lens_terms.shape[1])
    for scale_px in _ROBUST_SCALES_PX:
        terms = least_squares(misses_px, terms, loss="cauchy", f_scale=scale_px).x
    # Yaw mostly moves a match along its line, as a change of depth would, and on a flat scene it looks like distortion.
    # So it is believed only if it is large, and explains the matches without the lenses' terms.
    rotation, yaw_axis = terms[:3], np.cross([0.0, 0.0, 1.0], along)
    unyawed = rotation - (rotation @ yaw_axis) * yaw_axis
    if abs(rotation @ yaw_axis) < _LEAST_YAW_RAD or error_px(rotation) > min(0.7 * error_px(unyawed), ALIGNED_PX):
        rotation = unyawed
    mount = cameras[1].imu_from_camera.copy()
    mount[:3, :3] = cameras[0].imu_from_camera[:3, :3] @ exp_so3(rotation) @ stereo_pose[:3, :3]
    aligned = cameras[0], replace(cameras[1], imu_from_camera=mount)
    return PairFit(len(first), error_px(np.zeros(3)), aligned, math.hypot(*rotation), error_px(rotation))


def precise_matches(images: Sequence[Image], cameras: Cameras) -> Array:
    """(2, N, 2) pixels. ORB's corners are whole pixels, so each match is finished by optical flow."""
    first, second = (each.astype(np.float32) for each in _matches(images, cameras))
    if not len(first):
        return np.empty((2, 0, 2))
    # The two cameras may be exposed differently.
    levelled = [np.clip(128 + 50 * (each - each.mean()) / each.std(), 0, 255).astype(np.uint8) for each in images[:2]]
    height, width = np.max([each.shape for each in levelled], axis=0)
    ours, theirs = (np.pad(each, [(0, height - each.shape[0]), (0, width - each.shape[1])]) for each in levelled)
    moved, is_found, _ = cv2.calcOpticalFlowPyrLK(
        ours, theirs, first, second.copy(), winSize=_WINDOW_PX, maxLevel=0, flags=cv2.OPTFLOW_USE_INITIAL_FLOW
    )
    kept = (is_found.ravel() > 0) & (np.linalg.norm(moved - second, axis=1) < _EPIPOLAR_PX)
    return np.array([first[kept], moved[kept]], float)


def _matches(images: Sequence[Image], cameras: Sequence[CameraCalibration]) -> tuple[Array, Array]:
    """By descriptors alone, because the tracker searches only where the calibration says."""
    finder = cv2.ORB.create(_ORB_FEATURES, nlevels=2, fastThreshold=10)
    (ours, our_descriptors), (theirs, their_descriptors) = (
        finder.detectAndCompute(image, camera.mask) for image, camera in zip(images, cameras, strict=False)
    )
    pairs = (
        cv2.BFMatcher(cv2.NORM_HAMMING).knnMatch(our_descriptors, their_descriptors, 2)
        if ours and len(theirs) > 1
        else ()
    )
    kept = [best for best, next_best in pairs if best.distance < _MAX_DISTANCE_RATIO * next_best.distance]
    return np.array([ours[each.queryIdx].pt for each in kept]), np.array([theirs[each.trainIdx].pt for each in kept])


def _parallaxes(bearings: Sequence[Array], stereo_pose: Array, tolerance_rad: float) -> Array:
    """Of the matches that lie on their epipolar lines. They are positive in front of the rig."""
    first, second = bearings[0], bearings[1] @ stereo_pose[:3, :3].T
    along = stereo_pose[:3, 3] / np.linalg.norm(stereo_pose[:3, 3])
    normals = np.cross(first, along)
    is_on_line = np.abs((normals * second).sum(1)) < tolerance_rad * np.linalg.norm(normals, axis=1)
    angles: Array = np.arccos(np.clip(second @ along, -1, 1)) - np.arccos(np.clip(first @ along, -1, 1))
    kept: Array = angles[is_on_line]
    return kept
