"""Two-view geometry on rays: the epipolar error and the two-point RANSAC."""

import numpy as np

from companion.geometry.quick import crossed, median
from companion.vision.tracks import Mask
from drivers.samples import Array

_HYPOTHESES = 24
_FEWEST_PAIRS = 8
_MEDIANS_ALLOWED = 5.0


def rays(points: Array) -> Array:
    """Unit vectors through (N, 2) normalised image points."""
    directions = np.ones((len(points), 3))
    directions[:, :2] = points
    unit: Array = directions / np.sqrt(np.vecdot(directions, directions))[:, None]
    return unit


def epipolar_angles(first: Array, second: Array, translations: Array) -> Array:
    """(N, H): how far each second ray is from the plane of its first ray and each of H unit translations.

    The rays are on common axes.
    """
    return _off_planes(first, crossed(first, second), translations)


def two_point_inliers(first: Array, second: Array, tolerance_rad: float, random: np.random.Generator) -> Mask:
    """The pairs of rays that one translation explains. The gyro has given the rotation, so two pairs fix it."""
    if len(first) < _FEWEST_PAIRS:
        return np.ones(len(first), bool)
    normals = crossed(first, second)
    one, other = normals[random.integers(len(first), size=(2, _HYPOTHESES))]
    translations = crossed(one, other)
    lengths = np.sqrt(np.vecdot(translations, translations))[:, None]
    # Pairs that did not move fix nothing, and any direction then serves.
    translations = np.where(lengths > 1e-15, translations / np.maximum(lengths, 1e-15), [1.0, 0.0, 0.0])
    angles = _off_planes(first, normals, translations)
    best = angles[:, np.minimum(angles, 2 * tolerance_rad).sum(0).argmin()]
    # An unknown gyro bias or time offset moves all pairs alike, and must not cost us the tracks that would reveal it.
    inliers: Mask = best < max(tolerance_rad, _MEDIANS_ALLOWED * median(best))
    return inliers


def _off_planes(first: Array, normals: Array, translations: Array) -> Array:
    along = first @ translations.T
    angles: Array = np.abs(normals @ translations.T) / np.sqrt(np.maximum(1 - along * along, 1e-6))
    return angles
