"""Finds the left camera's features in the right image."""

from dataclasses import dataclass

import numpy as np

from companion.calibration.lens import Lens
from companion.calibration.lens_table import LensTable
from companion.geometry.quick import median
from companion.vision.tracker.corners import nearest
from companion.vision.tracker.epipolar import epipolar_angles, rays
from companion.vision.tracker.flow import follow
from companion.vision.tracks import Mask
from drivers.samples import Array, CameraCalibration, Image

_EPIPOLAR_PX = 1.5
# A knocked rig misses the epipolar line by the same amount everywhere, and the filter can learn that.
_MAX_EPIPOLAR_PX = 5.0
_LEVELS = 2
# Shares of the image's width, tried on a few features when little has matched: on the pad, the ground is very near.
_SEARCH_DISPARITIES = (0.0, 0.08, 0.16, 0.24, 0.32)
_ENOUGH_MATCHED = 0.25
_SEARCH_FEATURES = 24


@dataclass(frozen=True, slots=True, eq=False)
class StereoMatches:
    points: Array  # normalised
    slopes: Array
    matched: Mask
    inverse_ranges: Array  # NaN where unmatched


class StereoMatcher:
    def __init__(self, left: CameraCalibration, right: CameraCalibration) -> None:
        self._lens = Lens(right)
        self._table = LensTable(self._lens)
        right_from_left = np.linalg.inv(right.imu_from_camera) @ left.imu_from_camera
        self._rotation, self._translation = right_from_left[:3, :3], right_from_left[:3, 3]
        self._baseline = float(np.linalg.norm(self._translation))

    def match(
        self, left: Image, right: Image, pixels: Array, left_rays: Array, inverse_ranges: Array, is_new: Mask
    ) -> StereoMatches:
        """`inverse_ranges` are those of the last frame, NaN for features that had no match there."""
        known = np.isfinite(inverse_ranges)
        seeds, is_due = inverse_ranges.copy(), None
        if known.sum() > _ENOUGH_MATCHED * len(known):
            seeds[~known] = inverse_ranges[known][nearest(pixels[~known], pixels[known])]
            is_due = known | is_new
        else:
            seeds[~known] = self._search(left, right, pixels, left_rays)
        return self._match_from(left, right, pixels, left_rays, seeds, is_due)

    def _search(self, left: Image, right: Image, pixels: Array, left_rays: Array) -> float:
        """The inverse range from which most of a few features match."""
        few = np.arange(0, len(pixels), max(len(pixels) // _SEARCH_FEATURES, 1))
        trials = np.array(_SEARCH_DISPARITIES) * self._lens.width / (self._lens.focal_px * self._baseline)
        rows = np.tile(few, len(trials))
        found = self._match_from(left, right, pixels[rows], left_rays[rows], np.repeat(trials, len(few)))
        best = found.inverse_ranges.reshape(len(trials), -1)[found.matched.reshape(len(trials), -1).sum(1).argmax()]
        return float(np.nanmedian(best)) if np.isfinite(best).any() else 0.0

    def _match_from(
        self, left: Image, right: Image, pixels: Array, left_rays: Array, seeds: Array, is_due: Mask | None = None
    ) -> StereoMatches:
        turned = left_rays @ self._rotation.T
        expected = turned + seeds[:, None] * self._translation
        guesses = self._lens.to_pixels(expected[:, :2] / np.maximum(expected[:, 2:], 0.1))
        found, matched = follow(left, right, pixels, np.clip(guesses, -1e4, 1e4), _LEVELS, is_due)
        matched &= self._lens.contains(found, 4)
        points, slopes = self._table.unproject(np.where(matched[:, None], found, self._lens.height / 2))
        right_rays = rays(points)

        miss_px = epipolar_angles(turned, right_rays, self._translation[None] / self._baseline)[:, 0]
        miss_px *= self._lens.focal_px
        matched &= miss_px < _MAX_EPIPOLAR_PX
        if matched.any():
            matched &= miss_px < max(_EPIPOLAR_PX, 2.5 * median(miss_px[matched]))
        across = self._translation - right_rays * (right_rays @ self._translation)[:, None]
        measured = -(turned * across).sum(1) / np.maximum((across * across).sum(1), 1e-12)
        matched &= measured * self._baseline * self._lens.focal_px > -_MAX_EPIPOLAR_PX
        return StereoMatches(points, slopes, matched, np.where(matched, np.maximum(measured, 0), np.nan))
