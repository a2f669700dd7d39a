"""Motion-only optimisation: one frame's pose against the map, with Tukey's weights."""

from dataclasses import dataclass

import numpy as np

from companion.geometry.poses import Poses
from companion.geometry.quick import identity, median
from companion.geometry.rotations import apply, skew, transposed
from companion.vision.projection import Sightings
from companion.vision.tracks import Mask
from companion.vision.vo.points import Points
from drivers.samples import Array

_STEPS, _SETTLED = 8, 1.0
# Tukey's weight ends at this many deviations. The deviation is the median's, but never below what is assumed.
_TUKEY_END, _MEDIAN_PER_DEVIATION = 4.685, 1.177


@dataclass(frozen=True, slots=True, eq=False)
class Motion:
    camera: Poses
    information: Array  # 6x6: of a turn about the camera, and a shift
    inliers: Mask
    spread: float  # of the residuals, over what is assumed
    error: float  # the inliers' summed reprojection error, in deviations
    refined: Array  # the points, with this frame's sightings


def tukey_weights(sizes: Array, deviation: float) -> Array:
    weights: Array = np.maximum(1 - (sizes / (_TUKEY_END * deviation)) ** 2, 0) ** 2
    return weights


def optimise_motion(points: Points, sightings: Sightings, rig: Poses, camera: Poses) -> Motion:
    """`rig` holds each camera in the first. A point's own doubt counts as noise, so a new one says little of depth."""
    for index in range(_STEPS):
        view = points.seen_from(camera @ rig, sightings)
        residuals, by_point = view.stacked()
        if index < 2:
            spread = points.covariances @ transposed(by_point)
            whitening = np.linalg.inv(np.linalg.cholesky(by_point @ spread + identity(residuals.shape[1])))
        errors, by_pose = apply(whitening, residuals), whitening @ view.by_pose().reshape(*residuals.shape, 6)
        sizes = np.linalg.norm(errors, axis=1)
        deviation = max(median(sizes) / _MEDIAN_PER_DEVIATION, 1.0)
        weights = tukey_weights(sizes, deviation) * view.in_front
        rows = (by_pose * weights[:, None, None]).reshape(-1, 6)
        information = rows.T @ by_pose.reshape(-1, 6)
        step = np.linalg.solve(information + 1e-9 * identity(6), rows.T @ errors.ravel())
        camera, errors = camera.corrected(step), errors - by_pose @ step
        if step @ information @ step < _SETTLED * len(sizes) / 10:
            break
    about_camera = identity(6).copy()
    about_camera[3:, :3] = skew(camera.position)
    inliers = weights > 0
    refined = points.values + inliers[:, None] * apply(spread @ transposed(whitening), errors)
    error = float(np.linalg.norm(errors[inliers], axis=1).sum())
    return Motion(camera, about_camera.T @ information @ about_camera, inliers, deviation, error, refined)
