"""The motion between two views of one camera, up to scale."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from companion.geometry.poses import Poses
from companion.geometry.quick import median
from companion.geometry.rotations import apply, log_so3, skew
from companion.vision.tracker.epipolar import rays
from drivers.samples import Array

_PLANE_WITHIN_PX, _EPIPOLAR_PX = 1.5, 1.0
_FLAT_SHARE, _LEAST_SHARE = 0.85, 0.6
_GYRO_AGREES_WITHIN = math.radians(4)
_IN_FRONT_SHARE = 0.85


@dataclass(frozen=True, slots=True, eq=False)
class TwoViews:
    first_from_second: Poses  # one unit apart
    inverse_depth: float  # the scene's median, from the first


def relate(first: Array, second: Array, by_gyro: Array, focal_px: float) -> TwoViews | None:
    """From (N, 2) normalised points. A plane allows two motions, and the gyro's rotation picks one."""
    turns, shifts = _over_flat_ground(first, second, focal_px) or _over_any_scene(first, second, focal_px)
    candidates = []
    for turn, shift in zip(turns, shifts, strict=True):
        rotation, length = np.asarray(turn, float).T, float(np.linalg.norm(shift))
        off_gyro = math.hypot(*log_so3(rotation @ by_gyro.T))
        if length > 1e-6 and off_gyro < _GYRO_AGREES_WITHIN:
            pose = Poses(rotation, -rotation @ np.ravel(shift) / length)
            inverse_depths = _inverse_depths(first, second, pose)
            if (inverse_depths > 0).mean() > _IN_FRONT_SHARE:
                candidates.append((off_gyro, TwoViews(pose, median(inverse_depths))))
    return min(candidates, key=lambda each: each[0])[1] if candidates else None


def parallax_px(first: Array, second: Array, first_from_second: Array, focal_px: float) -> float:
    """The median shift that this rotation leaves."""
    return focal_px * median(np.linalg.norm(rays(second) @ first_from_second.T - rays(first), axis=1))


def _over_flat_ground(first: Array, second: Array, focal_px: float) -> tuple[list[Array], list[Array]] | None:
    homography, on_plane = cv2.findHomography(first, second, cv2.RANSAC, _PLANE_WITHIN_PX / focal_px)
    if homography is None or np.mean(on_plane) < _FLAT_SHARE:
        return None
    _, turns, shifts, _ = cv2.decomposeHomographyMat(homography, np.eye(3))
    return list(np.asarray(turns, float)), list(np.asarray(shifts, float))


def _over_any_scene(first: Array, second: Array, focal_px: float) -> tuple[list[Array], list[Array]]:
    essential, fits = cv2.findEssentialMat(first, second, np.eye(3), cv2.USAC_ACCURATE, 0.999, _EPIPOLAR_PX / focal_px)
    if essential is None or np.mean(fits) < _LEAST_SHARE:
        return [], []
    one, other, shift = (np.asarray(each, float) for each in cv2.decomposeEssentialMat(essential[:3]))
    return [one, one, other, other], [shift, -shift, shift, -shift]


def _inverse_depths(first: Array, second: Array, pose: Poses) -> Array:
    across = skew(rays(second) @ pose.rotation.T)
    by_depth, constant = across @ pose.position, apply(across, np.column_stack([first, np.ones(len(first))]))
    inverse_depths: Array = (by_depth * constant).sum(1) / np.maximum((by_depth**2).sum(1), 1e-12)
    return inverse_depths
