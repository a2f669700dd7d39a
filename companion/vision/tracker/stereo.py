"""Finds the left camera's features in the right image, though the rig may be bent and the right image late.

Both faults show in the epipolar error: a rotation as a fixed pattern, and a delay as a share of the image's motion.
The matcher fits both, and gates its matches about that fit. It takes the delay out of the points that it returns, and
leaves the rotation in them for `vio` to estimate.
"""

import math
from dataclasses import dataclass

import numpy as np

from companion.calibration.lens import Lens, LensTable, rays
from companion.geometry.quick import crossed, median
from companion.geometry.rotations import exp_so3
from companion.vision.tracker.klt import nearest, track_patches
from companion.vision.tracks import Mask, StereoFit
from drivers.samples import Array, CameraCalibration, Image

_PYRAMID_LEVELS = 2  # fewer than from frame to frame, as the search supplies the coarse disparity
_EDGE_MARGIN_PX = 4  # nearer to the edge, much of the window is outside the image
# A wrong lens leaves errors that the fit does not explain, so the limit is a multiple of the median, within this range.
_EPIPOLAR_RANGE_PX, _EPIPOLAR_MEDIANS = (1.5, 5.0), 2.5
_SEARCH_BELOW_SHARE = 0.25  # with fewer features matched, their ranges are no guide for the others
_SEARCH_DISPARITY_SHARES = (0.0, 0.08, 0.16, 0.24, 0.32)  # of the image's width: on the pad, the ground is very near
_SEARCH_FEATURES = 24  # all trials together then cost about one ordinary match

# The fit, whose unknowns are a rotation and a delay.
_PRIOR_DEVIATIONS_RAD_S = 0.02, 0.05
_MIN_MATCHES = 12  # that agree: fewer may do so by chance
_FRAME_NOISE_PX = 0.2  # of all of a frame's matches together, as most of their error is the lenses' and is shared
_KEPT_SHARE = 0.9  # of the information, from one frame to the next
_REWEIGHTINGS = 3
_LEAST_LAG_S, _SIGNIFICANT_LAG = 0.004, 3.0  # a delay is taken out once it is this long, and this many deviations


@dataclass(frozen=True, slots=True, eq=False)
class StereoMatches:
    points: Array  # normalised, in the right camera, at the left image's time
    jacobians: Array
    matched: Mask
    inverse_ranges: Array  # NaN where unmatched


@dataclass(frozen=True, slots=True, eq=False)
class _LeftRays:
    """On the axes of the right camera as it is stated."""

    now: Array
    then: Array  # at the right image's time
    rates: Array  # per second, at that time

    def __getitem__(self, rows: np.ndarray) -> "_LeftRays":
        return _LeftRays(self.now[rows], self.then[rows], self.rates[rows])


class StereoMatcher:
    def __init__(self, left: CameraCalibration, right: CameraCalibration) -> None:
        self.fit = StereoFit()
        self._lens = Lens(right)
        self._table = LensTable(self._lens)
        right_from_left = np.linalg.inv(right.imu_from_camera) @ left.imu_from_camera
        self._rotation, self._translation = right_from_left[:3, :3], right_from_left[:3, 3]
        self._baseline_m = float(np.linalg.norm(self._translation))
        # A rotation that shifts disparities hardly shows in the epipolar error, so it is held.
        deviations = np.repeat(_PRIOR_DEVIATIONS_RAD_S, [3, 1])
        deviations[np.abs(self._translation[:2]).argmin()] = 1e-6
        self._prior = np.diag(deviations**-2.0)
        self._normal: Array = np.zeros((4, 5))  # the normal equations so far
        self._estimate: Array = np.zeros(4)

    def match(
        self,
        left: Image,
        right: Image,
        pixels: Array,
        trails: Array,
        ages_s: Array,
        inverse_ranges: Array,
        is_new: Mask,
    ) -> StereoMatches:
        """`trails` holds the left points of the last frames, whose ages are given. `inverse_ranges` may hold NaN."""
        left_rays, known = self._left_rays(trails, ages_s), np.isfinite(inverse_ranges)
        guesses, expected = inverse_ranges.copy(), None
        if known.sum() > _SEARCH_BELOW_SHARE * len(known):
            guesses[~known] = inverse_ranges[known][nearest(pixels[~known], pixels[known])]
            expected = known | is_new
        else:
            guesses[~known] = self._search(left, right, pixels, left_rays)
        points, jacobians, found = self._find(left, right, pixels, left_rays, guesses, expected)
        has_trail = np.isfinite(trails[:, 1, 0])
        found &= has_trail | (self.fit.right_lag_s == 0)
        errors_px, error_jacobian = self._epipolar_errors(left_rays, points)
        if self._learn(errors_px[found & has_trail], error_jacobian[found & has_trail]):
            left_rays = self._left_rays(trails, ages_s)
        matched = found & _are_small(errors_px - error_jacobian @ self._estimate, found)
        inverse_ranges = self._inverse_ranges(left_rays, points)
        matched &= inverse_ranges * self._baseline_m * self._lens.focal_px > -_EPIPOLAR_RANGE_PX[1]
        if self.fit.right_lag_s:
            moved = rays(points) + left_rays.now - left_rays.then
            points = moved[:, :2] / moved[:, 2:]
        return StereoMatches(points, jacobians, matched, np.where(matched, np.maximum(inverse_ranges, 0), np.nan))

    def _left_rays(self, trails: Array, ages_s: Array) -> _LeftRays:
        """Between two frames of its trail a feature moves evenly. A young one is taken to have done so before, too."""
        lag_s = self.fit.right_lag_s
        wanted = min(max(int(ages_s.searchsorted(lag_s)), 1), len(ages_s) - 1)
        older = np.minimum(np.isfinite(trails[:, :, 0]).sum(1) - 1, wanted)
        newer, rows = np.maximum(older - 1, 0), np.arange(len(trails))
        now, first, second = (rays(trails[rows, each]) @ self._rotation.T for each in (0, older, newer))
        rates = (second - first) / np.maximum(ages_s[older] - ages_s[newer], 1e-3)[:, None]
        return _LeftRays(now, second + rates * (ages_s[newer, None] - lag_s) if lag_s else now, rates)

    def _search(self, left: Image, right: Image, pixels: Array, left_rays: _LeftRays) -> float:
        """Tries several disparities on a few features, and returns the inverse range at which most of them match."""
        few = np.arange(0, len(pixels), max(len(pixels) // _SEARCH_FEATURES, 1))
        trials = np.array(_SEARCH_DISPARITY_SHARES) * self._lens.width / (self._lens.focal_px * self._baseline_m)
        rows = np.tile(few, len(trials))
        points, _, found = self._find(left, right, pixels[rows], left_rays[rows], np.repeat(trials, len(few)))
        errors_px = self._epipolar_errors(left_rays[rows], points)[0]
        inverse_ranges = self._inverse_ranges(left_rays[rows], points)
        best: Array = np.empty(0)
        for trial in np.arange(len(rows)).reshape(len(trials), -1):
            own = trial[found[trial]]
            agreeing = own[np.abs(errors_px[own] - median(errors_px[own])) < _EPIPOLAR_RANGE_PX[1]]
            best = max(best, inverse_ranges[agreeing], key=len)
        return max(median(best), 0.0) if len(best) else 0.0

    def _find(
        self,
        left: Image,
        right: Image,
        pixels: Array,
        left_rays: _LeftRays,
        guesses: Array,
        expected: Mask | None = None,
    ) -> tuple[Array, Array, Mask]:
        """Runs KLT from guessed inverse ranges. Returns the right points, their Jacobians, and which were found."""
        in_right = left_rays.then @ exp_so3(self._estimate[:3]).T + guesses[:, None] * self._translation
        predicted = np.clip(self._lens.to_pixels(in_right[:, :2] / np.maximum(in_right[:, 2:], 0.1)), -1e4, 1e4)
        ends, found = track_patches(left, right, pixels, predicted, _PYRAMID_LEVELS, expected)
        found &= self._lens.contains(ends, _EDGE_MARGIN_PX)
        points, jacobians = self._table.unproject(np.where(found[:, None], ends, self._lens.height / 2))
        return points, jacobians, found & np.isfinite(points[:, 0])

    def _epipolar_errors(self, left_rays: _LeftRays, points: Array) -> tuple[Array, Array]:
        """The signed errors that the rig would show with no delay taken out, and their Jacobian by the fit."""
        normals = crossed(left_rays.then, self._translation[None])
        normals *= self._lens.focal_px / np.sqrt(np.maximum(np.vecdot(normals, normals), 1e-12))[:, None]
        jacobian = np.column_stack([crossed(left_rays.then, normals), -np.vecdot(left_rays.rates, normals)])
        return np.vecdot(rays(points), normals) + jacobian[:, 3] * self.fit.right_lag_s, jacobian

    def _learn(self, errors_px: Array, jacobian: Array) -> bool:
        """Adds a frame to the fit, with robust weights. Returns whether a delay is to be taken out."""
        if len(errors_px) < _MIN_MATCHES:
            return False
        # About their median, so that a frame which contradicts the fit so far keeps its weight.
        misfits_px = _centred(errors_px - jacobian @ self._estimate)
        if np.count_nonzero(np.abs(misfits_px) < _EPIPOLAR_RANGE_PX[1]) < max(_MIN_MATCHES, len(errors_px) / 2):
            return False
        rows = np.column_stack([jacobian, errors_px])
        for _ in range(_REWEIGHTINGS):
            spread_px = max(_EPIPOLAR_MEDIANS * median(np.abs(misfits_px)), _FRAME_NOISE_PX)
            weights = 1 / (1 + (misfits_px / spread_px) ** 2) ** 2
            normal = _KEPT_SHARE * self._normal + (jacobian.T * weights) @ rows / (weights.sum() * spread_px**2)
            covariance = np.linalg.inv(normal[:, :4] + self._prior)
            self._estimate = covariance @ normal[:, 4]
            misfits_px = _centred(errors_px - jacobian @ self._estimate)
        self._normal, lag_s = normal, float(self._estimate[3])
        is_late = abs(lag_s) > max(_LEAST_LAG_S, _SIGNIFICANT_LAG * math.sqrt(covariance[3, 3]))
        self.fit = StereoFit(median(np.abs(errors_px)), math.hypot(*self._estimate[:3]), lag_s * is_late)
        return is_late

    def _inverse_ranges(self, left_rays: _LeftRays, points: Array) -> Array:
        right_rays, rotated = rays(points), left_rays.then @ exp_so3(self._estimate[:3]).T
        across = self._translation - right_rays * (right_rays @ self._translation)[:, None]
        inverse_ranges: Array = -np.vecdot(rotated, across) / np.maximum(np.vecdot(across, across), 1e-12)
        return inverse_ranges


def _centred(values: Array) -> Array:
    return values - median(values)


def _are_small(errors_px: Array, found: Mask) -> Mask:
    sizes_px, (lowest_px, highest_px) = np.abs(errors_px), _EPIPOLAR_RANGE_PX
    small: Mask = sizes_px < highest_px
    if (small & found).any():
        small &= sizes_px < max(lowest_px, _EPIPOLAR_MEDIANS * median(sizes_px[small & found]))
    return small
