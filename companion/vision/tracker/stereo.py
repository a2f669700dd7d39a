"""Finds the left camera's features in the right image, though the rig may be bent and the right image late.

Both faults show in the epipolar error: a rotation as a fixed pattern, and a delay as a share of the image's motion.
The matcher fits both, and gates its matches about that fit. It takes the delay out of the points that it returns, and
leaves the rotation in them for `vio` to estimate.
"""

import math
from dataclasses import dataclass

import numpy as np

from companion.calibration.lens import Lens
from companion.geometry.quick import median
from companion.geometry.rotations import exp_so3
from companion.vision.compiled import Floats1, Floats2, Floats3, kernel
from companion.vision.compiled.lens import project, unproject_all
from companion.vision.compiled.vectors import added, cross, dot, put, ray, rotated, scaled
from companion.vision.tracker.klt import Pyramid, nearest, track_patches
from companion.vision.tracks import Mask, StereoFit
from drivers.samples import Array, CameraCalibration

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
        self._parameters = self._lens.parameters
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
        left: Pyramid,
        right: Pyramid,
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
        points, jacobians, rays, found = self._find(left, right, pixels, left_rays, guesses, expected)
        has_trail = np.isfinite(trails[:, 1, 0])
        found &= has_trail | (self.fit.right_lag_s == 0)
        errors_px, error_jacobian = self._epipolar_errors(left_rays, rays)
        if self._learn(errors_px[found & has_trail], error_jacobian[found & has_trail]):
            left_rays = self._left_rays(trails, ages_s)
        matched = found & _are_small(errors_px - error_jacobian @ self._estimate, found)
        inverse_ranges = self._inverse_ranges(left_rays, rays)
        matched &= inverse_ranges * self._baseline_m * self._lens.focal_px > -_EPIPOLAR_RANGE_PX[1]
        if self.fit.right_lag_s:
            moved = rays + left_rays.now - left_rays.then
            points = moved[:, :2] / moved[:, 2:]
        return StereoMatches(points, jacobians, matched, np.where(matched, np.maximum(inverse_ranges, 0), np.nan))

    def _left_rays(self, trails: Array, ages_s: Array) -> _LeftRays:
        return _LeftRays(*_along_trails(trails, ages_s, self.fit.right_lag_s, self._rotation))

    def _search(self, left: Pyramid, right: Pyramid, pixels: Array, left_rays: _LeftRays) -> float:
        """Tries several disparities on a few features, and returns the inverse range at which most of them match."""
        few = np.arange(0, len(pixels), max(len(pixels) // _SEARCH_FEATURES, 1))
        trials = np.array(_SEARCH_DISPARITY_SHARES) * self._lens.width / (self._lens.focal_px * self._baseline_m)
        rows = np.tile(few, len(trials))
        _, _, rays, found = self._find(left, right, pixels[rows], left_rays[rows], np.repeat(trials, len(few)))
        errors_px = self._epipolar_errors(left_rays[rows], rays)[0]
        inverse_ranges = self._inverse_ranges(left_rays[rows], rays)
        best: Array = np.empty(0)
        for trial in np.arange(len(rows)).reshape(len(trials), -1):
            own = trial[found[trial]]
            agreeing = own[np.abs(errors_px[own] - median(errors_px[own])) < _EPIPOLAR_RANGE_PX[1]]
            best = max(best, inverse_ranges[agreeing], key=len)
        return max(median(best), 0.0) if len(best) else 0.0

    def _find(
        self,
        left: Pyramid,
        right: Pyramid,
        pixels: Array,
        left_rays: _LeftRays,
        guesses: Array,
        expected: Mask | None = None,
    ) -> tuple[Array, Array, Array, Mask]:
        """Runs KLT from guessed inverse ranges. Returns the right points, Jacobians and rays, and which were found."""
        in_right = left_rays.then @ exp_so3(self._estimate[:3]).T + guesses[:, None] * self._translation
        predicted = project(self._parameters, in_right)
        ends, found = track_patches(left, right, pixels, predicted, _PYRAMID_LEVELS, expected)
        found &= self._lens.contains(ends, _EDGE_MARGIN_PX)
        pixels = np.where(found[:, None], ends, self._lens.height / 2)
        points, jacobians, rays = unproject_all(self._parameters, pixels, self._lens.first_guess(pixels))
        return points, jacobians, rays, found & np.isfinite(points[:, 0])

    def _epipolar_errors(self, left_rays: _LeftRays, rays: Array) -> tuple[Array, Array]:
        """The signed errors that the rig would show with no delay taken out, and their Jacobian by the fit."""
        lag_s, focal_px = self.fit.right_lag_s, self._lens.focal_px
        return _epipolar_errors(left_rays.then, left_rays.rates, rays, self._translation, focal_px, lag_s)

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

    def _inverse_ranges(self, left_rays: _LeftRays, rays: Array) -> Array:
        turned = left_rays.then @ exp_so3(self._estimate[:3]).T
        across = self._translation - rays * (rays @ self._translation)[:, None]
        inverse_ranges: Array = -np.vecdot(turned, across) / np.maximum(np.vecdot(across, across), 1e-12)
        return inverse_ranges


@kernel
def _along_trails(trails: Floats3, ages_s: Floats1, lag_s: float, rotation: Floats2) -> tuple[Array, Array, Array]:
    """Between two frames of its trail a feature moves evenly. A young one is taken to have done so before, too."""
    now, then, rates = np.empty((len(trails), 3)), np.empty((len(trails), 3)), np.empty((len(trails), 3))
    wanted = 1
    while wanted < len(ages_s) - 1 and ages_s[wanted] < lag_s:
        wanted += 1
    for row in range(len(trails)):
        trail, older = trails[row], wanted
        while older > 0 and math.isnan(trail[older, 0]):
            older -= 1
        newer = max(older - 1, 0)
        first, second = ray(trail[older, 0], trail[older, 1]), ray(trail[newer, 0], trail[newer, 1])
        rate = scaled(added(second, first, -1.0), 1 / max(ages_s[older] - ages_s[newer], 1e-3))
        put(now[row], rotated(rotation, ray(trail[0, 0], trail[0, 1])))
        put(then[row], rotated(rotation, added(second, rate, ages_s[newer] - lag_s)))
        put(rates[row], rotated(rotation, rate))
    return now, then, rates


@kernel
def _epipolar_errors(
    left: Floats2, rates: Floats2, right: Floats2, translation: Floats1, focal_px: float, lag_s: float
) -> tuple[Array, Array]:
    errors_px, jacobian = np.empty(len(left)), np.empty((len(left), 4))
    for row in range(len(left)):
        normal = cross(left[row], translation)
        normal = scaled(normal, focal_px / math.sqrt(max(dot(normal, normal), 1e-12)))
        put(jacobian[row], cross(left[row], normal))
        jacobian[row, 3] = -dot(rates[row], normal)
        errors_px[row] = dot(right[row], normal) + jacobian[row, 3] * lag_s
    return errors_px, jacobian


def _centred(values: Array) -> Array:
    return values - median(values)


def _are_small(errors_px: Array, found: Mask) -> Mask:
    sizes_px, (lowest_px, highest_px) = np.abs(errors_px), _EPIPOLAR_RANGE_PX
    small: Mask = sizes_px < highest_px
    if (small & found).any():
        small &= sizes_px < max(lowest_px, _EPIPOLAR_MEDIANS * median(sizes_px[small & found]))
    return small
