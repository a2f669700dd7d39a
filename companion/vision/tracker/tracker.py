"""The KLT feature tracker: follows corners from frame to frame, and from the left camera to the right.

`Tracker.track` is the outline. The stereo matcher, the KLT step and the two-point RANSAC that it uses follow it.
"""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from companion.calibration.lens import Lens, LensTable, rays
from companion.geometry.quick import crossed, median
from companion.vision.tracker.corners import PATCH_SIDE, CornerFinder, sample_patches
from companion.vision.tracks import Indices, Mask, Tracks
from drivers.samples import Array, Calibration, CameraCalibration, Frame, Image

# Contrast normalisation.
_BACKGROUND_WINDOW_PX = 13  # in the quarter-size image, which is enough for something as smooth as the local mean
_TARGET_CONTRAST_GREY = 22.0  # mean absolute deviation, which leaves room for strong corners within 8 bits
_MAX_CONTRAST_GAIN = 8.0  # more would amplify the noise of a dark or blank image into corners

# KLT.
_KLT_WINDOW_PX = 16  # a multiple of eight keeps OpenCV on its vector path, which is twice as fast as 15 pixels
_KLT_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 15, 0.02)  # iterations, and the last step in pixels
_PYRAMID_LEVELS, _STEREO_PYRAMID_LEVELS = 3, 2  # stereo needs fewer, as its search supplies the coarse disparity
_GOOD_PREDICTION_PX = 1.0  # while the last predictions were this close, the pyramid is left out
_SINGLE_LEVEL_REACH_PX = 4.0  # without a pyramid, a match farther from its prediction is not trusted
_RETRY_ABOVE_SHARE = 0.02  # some features fail in any frame, and a pyramid for so few is not worth its cost
# The mismatch of two patches is one minus their correlation. Blur and noise raise it everywhere, so its limit is a
# multiple of the median, within this range.
_MISMATCH_RANGE, _MISMATCH_MEDIANS = (0.08, 0.35), 4.0
_EDGE_MARGIN_PX, _STEREO_EDGE_MARGIN_PX = 5, 4  # nearer to the edge, much of the window is outside the image

# Each new template adds its own error to a track, so the old one stays until the view has moved this far.
_TEMPLATE_SHIFT_PX, _WARPED_TEMPLATE_SHIFT_PX = 1.0, 30.0
_MIN_FEATURES_TO_WARP = 12  # three times the four that fix a homography
_MAX_WARP_SHARE = 0.5  # of the image's size: a homography that moves a feature farther is degenerate
_REFILL_BELOW_SHARE = 0.85  # of the feature budget: corner detection is too costly to run for every lost feature
_THIN_EVERY_FRAMES = 4  # features crowd together slowly

# Two-point RANSAC.
_RANSAC_TOLERANCE_PX = 1.0  # several times the KLT's error from one frame to the next
_RANSAC_HYPOTHESES = 24  # with half the pairs outliers, 99.9 % of runs draw a clean sample
_RANSAC_MIN_PAIRS = 8  # fewer cannot outvote an outlier
# An unknown gyro bias or time offset shifts all pairs alike. The tolerance widens to this multiple of the median
# error, so that the filter keeps the tracks from which it can estimate them.
_RANSAC_MEDIANS = 5.0

# Stereo. A knocked rig misses the epipolar line by the same amount everywhere, and the filter can estimate that. So
# the limit is a multiple of the median error, within this range.
_EPIPOLAR_RANGE_PX, _EPIPOLAR_MEDIANS = (1.5, 5.0), 2.5
_SEARCH_BELOW_SHARE = 0.25  # with fewer features matched, their ranges are no guide for the others
_SEARCH_DISPARITY_SHARES = (0.0, 0.08, 0.16, 0.24, 0.32)  # of the image's width: on the pad, the ground is very near
_SEARCH_FEATURES = 24  # all trials together then cost about one ordinary match

_SUBTRACT_MEAN = np.eye(PATCH_SIDE**2, dtype=np.float32) - np.float32(1 / PATCH_SIDE**2)


@dataclass(slots=True, eq=False)
class _Features:
    ids: Indices
    template_pixels: Array
    pixels: Array
    points: Array  # (N, C, 2)
    jacobians: Array  # (N, C, 2, 2)
    seen: Mask  # (N, C)
    inverse_ranges: Array  # from stereo, or NaN
    flow_px_s: Array  # the optical flow that the gyro did not explain

    def only(self, keep: Mask) -> "_Features":
        rows = np.flatnonzero(keep)
        if len(rows) == len(keep):
            return self
        return _Features(*[getattr(self, name).take(rows, 0) for name in self.__slots__])

    def joined(self, other: "_Features") -> "_Features":
        return _Features(*(np.concatenate([getattr(self, name), getattr(other, name)]) for name in self.__slots__))


class Tracker:
    def __init__(self, calibration: Calibration, features: int) -> None:
        cameras = calibration.cameras[:2]
        self._lens = Lens(cameras[0])
        self._table = LensTable(self._lens)
        self._imu_from_cameras = [camera.imu_from_camera[:3, :3] for camera in cameras]
        self._stereo = _StereoMatcher(*cameras) if len(cameras) == 2 else None
        self._corners = CornerFinder(self._lens.width, self._lens.height, features)
        self._full_budget = features
        self._random = np.random.default_rng(0)
        self._next_id = self._frames = self._time_ns = 0
        self._prediction_error_px = math.inf  # the last frame's median
        self._template: Image | None = None
        self._template_shift_px = _TEMPLATE_SHIFT_PX
        # Since the last frame that had a right image: the first new feature's id, and the IMU's rotation.
        self._first_unpaired_id, self._paired_from_current = 0, np.eye(3)
        self._features = self._new_features(np.empty((0, 2), np.float32))

    def track(self, frame: Frame, previous_from_current: Array, warps: bool = False) -> Tracks:
        budget = min(frame.most_features or self._full_budget, self._full_budget)
        # Under overload the budget shrinks. The oldest features stay, as they constrain the most.
        features = self._features.only(np.arange(len(self._features.ids)) < budget)
        image, gain = normalise(frame.images[0])
        rotation = self._imu_from_cameras[0].T @ previous_from_current @ self._imu_from_cameras[0]
        features = self._follow(features, image, rotation, (frame.time_ns - self._time_ns) * 1e-9, warps)
        self._features = features = self._replenish(features, image, gain, budget)
        self._time_ns = frame.time_ns

        self._paired_from_current = self._paired_from_current @ previous_from_current
        has_right_image = len(frame.images) > 1
        if self._stereo and has_right_image and len(features.ids):
            self._match_right(self._stereo, features, image, normalise(frame.images[1])[0])
        seen = features.seen.copy()
        seen[:, 1:] &= has_right_image
        points = np.where(seen[..., None], features.points, 0.0)
        return Tracks(features.ids, points, np.where(seen[..., None, None], features.jacobians, 0.0), seen)

    def _follow(
        self, features: _Features, image: Image, previous_from_current: Array, interval_s: float, warps: bool
    ) -> _Features:
        """Predicts each feature from the gyro and its last flow, refines that by KLT, and rejects outliers."""
        if self._template is None or not len(features.ids):
            return features
        rotated = rays(features.points[:, 0]) @ previous_from_current
        derotated_pixels = self._lens.to_pixels(rotated[:, :2] / np.maximum(rotated[:, 2:], 0.1))
        predicted = np.clip(derotated_pixels + features.flow_px_s * interval_s, -1e4, 1e4)
        warped = _warp_template(self._template, features.template_pixels, predicted) if warps else None
        template, starts = warped or (self._template, features.template_pixels)
        self._template_shift_px = _WARPED_TEMPLATE_SHIFT_PX if warped else _TEMPLATE_SHIFT_PX

        expected = np.ones(len(predicted), bool) if self._prediction_error_px < _GOOD_PREDICTION_PX else None
        features.pixels, found = track_patches(template, image, starts, predicted, _PYRAMID_LEVELS, expected)
        self._prediction_error_px = median(np.abs(features.pixels - predicted)[found].max(1))
        features.flow_px_s = (features.pixels - derotated_pixels) / max(interval_s, 1e-3)
        found &= self._lens.contains(features.pixels, _EDGE_MARGIN_PX)

        features, rotated = features.only(found), rotated[found]
        features.points[:, 0], features.jacobians[:, 0] = self._table.unproject(features.pixels)
        good = np.isfinite(features.points[:, 0, 0])
        good[good] = self._inliers(rotated[good], features.points[good, 0])
        return features.only(good)

    def _replenish(self, features: _Features, image: Image, gain: float, budget: int) -> _Features:
        """Adds corners if features are scarce. The image becomes the template if it gave corners or has moved."""
        self._frames += 1
        if self._frames % _THIN_EVERY_FRAMES == 0:
            features = features.only(self._corners.are_uncrowded(features.pixels))
        is_scarce = len(features.ids) < _REFILL_BELOW_SHARE * budget
        shifts, limit_px = np.abs(features.pixels - features.template_pixels).max(1), self._template_shift_px
        has_moved = not len(shifts) or median(shifts) > limit_px or shifts.max() > 4 * limit_px
        new = self._new_features(self._corners.find(image, gain, features.pixels, budget)) if is_scarce else None
        if new and (has_moved or len(new.ids) > 0.1 * len(features.ids)):
            if len(features.ids):  # a new feature is first predicted to move as its nearest neighbour does
                new.flow_px_s = features.flow_px_s[_nearest(new.pixels, features.pixels)]
            features = features.joined(new)
        elif not has_moved:
            return features
        self._template, features.template_pixels = image, features.pixels
        return features

    def _match_right(self, stereo: "_StereoMatcher", features: _Features, left: Image, right: Image) -> None:
        """Matches into the right image, and runs the RANSAC there too, against the last right image."""
        is_new, imu_from_right = features.ids >= self._first_unpaired_id, self._imu_from_cameras[1]
        rotation = imu_from_right.T @ self._paired_from_current @ imu_from_right
        self._first_unpaired_id, self._paired_from_current = self._next_id, np.eye(3)
        left_rays = rays(features.points[:, 0])
        matches = stereo.match(left, right, features.pixels, left_rays, features.inverse_ranges, is_new)
        matched = matches.matched.copy()
        twice = matched & features.seen[:, 1]
        matched[twice] = self._inliers(rays(features.points[twice, 1]) @ rotation, matches.points[twice])
        features.points[:, 1], features.jacobians[:, 1] = matches.points, matches.jacobians
        features.seen[:, 1], features.inverse_ranges = matched, np.where(matched, matches.inverse_ranges, np.nan)

    def _inliers(self, rotated_rays: Array, points: Array) -> Mask:
        return two_point_inliers(rotated_rays, rays(points), _RANSAC_TOLERANCE_PX / self._lens.focal_px, self._random)

    def _new_features(self, pixels: Array) -> _Features:
        count, cameras = len(pixels), len(self._imu_from_cameras)
        points, jacobians = np.zeros((count, cameras, 2)), np.zeros((count, cameras, 2, 2))
        points[:, 0], jacobians[:, 0] = self._table.unproject(pixels)
        seen = np.tile(np.arange(cameras) == 0, (count, 1))
        ids = np.arange(self._next_id, self._next_id + count)
        self._next_id += count
        features = _Features(ids, pixels, pixels, points, jacobians, seen, np.full(count, np.nan), np.zeros((count, 2)))
        return features.only(np.isfinite(points[:, 0, 0]))


@dataclass(frozen=True, slots=True, eq=False)
class _StereoMatches:
    points: Array  # normalised, in the right camera
    jacobians: Array
    matched: Mask
    inverse_ranges: Array  # NaN where unmatched


class _StereoMatcher:
    """Finds the left camera's features in the right image."""

    def __init__(self, left: CameraCalibration, right: CameraCalibration) -> None:
        self._lens = Lens(right)
        self._table = LensTable(self._lens)
        right_from_left = np.linalg.inv(right.imu_from_camera) @ left.imu_from_camera
        self._rotation, self._translation = right_from_left[:3, :3], right_from_left[:3, 3]
        self._baseline_m = float(np.linalg.norm(self._translation))

    def match(
        self, left: Image, right: Image, pixels: Array, left_rays: Array, inverse_ranges: Array, is_new: Mask
    ) -> _StereoMatches:
        """`inverse_ranges` are those of the last frame, and NaN for features that had no match there."""
        known = np.isfinite(inverse_ranges)
        guesses, expected = inverse_ranges.copy(), None
        if known.sum() > _SEARCH_BELOW_SHARE * len(known):
            guesses[~known] = inverse_ranges[known][_nearest(pixels[~known], pixels[known])]
            expected = known | is_new
        else:
            guesses[~known] = self._search(left, right, pixels, left_rays)
        return self._match_from(left, right, pixels, left_rays, guesses, expected)

    def _search(self, left: Image, right: Image, pixels: Array, left_rays: Array) -> float:
        """Tries several disparities on a few features, and returns the inverse range at which most of them match."""
        few = np.arange(0, len(pixels), max(len(pixels) // _SEARCH_FEATURES, 1))
        trials = np.array(_SEARCH_DISPARITY_SHARES) * self._lens.width / (self._lens.focal_px * self._baseline_m)
        rows = np.tile(few, len(trials))
        found = self._match_from(left, right, pixels[rows], left_rays[rows], np.repeat(trials, len(few)))
        best = found.inverse_ranges.reshape(len(trials), -1)[found.matched.reshape(len(trials), -1).sum(1).argmax()]
        return float(np.nanmedian(best)) if np.isfinite(best).any() else 0.0

    def _match_from(
        self, left: Image, right: Image, pixels: Array, left_rays: Array, guesses: Array, expected: Mask | None = None
    ) -> _StereoMatches:
        """Runs KLT from guessed inverse ranges. A match must lie on its epipolar line, and not behind the rig."""
        rotated = left_rays @ self._rotation.T
        in_right = rotated + guesses[:, None] * self._translation
        predicted = np.clip(self._lens.to_pixels(in_right[:, :2] / np.maximum(in_right[:, 2:], 0.1)), -1e4, 1e4)
        found, matched = track_patches(left, right, pixels, predicted, _STEREO_PYRAMID_LEVELS, expected)
        matched &= self._lens.contains(found, _STEREO_EDGE_MARGIN_PX)
        points, jacobians = self._table.unproject(np.where(matched[:, None], found, self._lens.height / 2))
        right_rays = rays(points)

        direction, (lowest_px, highest_px) = self._translation[None] / self._baseline_m, _EPIPOLAR_RANGE_PX
        error_px = _epipolar_angles(rotated, crossed(rotated, right_rays), direction)[:, 0] * self._lens.focal_px
        matched &= error_px < highest_px
        if matched.any():
            matched &= error_px < max(lowest_px, _EPIPOLAR_MEDIANS * median(error_px[matched]))
        across = self._translation - right_rays * (right_rays @ self._translation)[:, None]
        inverse_ranges = -(rotated * across).sum(1) / np.maximum((across * across).sum(1), 1e-12)
        matched &= inverse_ranges * self._baseline_m * self._lens.focal_px > -highest_px
        return _StereoMatches(points, jacobians, matched, np.where(matched, np.maximum(inverse_ranges, 0), np.nan))


def normalise(image: Image) -> tuple[Image, float]:
    """Subtracts the local mean and scales the rest to a fixed contrast. Also returns the gain that this took.

    KLT assumes constant brightness, which holds neither across exposures nor between two cameras.
    """
    small = image
    for _ in range(2):
        small = np.asarray(cv2.resize(small, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA), np.uint8)
    background = cv2.resize(cv2.blur(small, (_BACKGROUND_WINDOW_PX, _BACKGROUND_WINDOW_PX)), image.shape[::-1])
    contrast = cv2.norm(image, background, cv2.NORM_L1) / image.size
    gain = min(_TARGET_CONTRAST_GREY / max(contrast, 1e-3), _MAX_CONTRAST_GAIN)
    return np.asarray(cv2.addWeighted(image, gain, background, -gain, 128.0), dtype=np.uint8), gain


def track_patches(
    source: Image, target: Image, pixels: Array, predicted: Array, levels: int, expected: Mask | None = None
) -> tuple[Array, Mask]:
    """Pyramidal KLT: where the patches around `pixels` are in the target, and which of them were found.

    `expected` marks the features that should be found right at their predictions. If it is given, KLT first runs
    without a pyramid, at a third of the cost, and retries the failures with one only if several of those have failed.
    """
    if not len(pixels):
        return np.empty((0, 2), np.float32), np.empty(0, bool)
    start, predicted = pixels.astype(np.float32), predicted.astype(np.float32)
    found, mismatch = _klt(source, target, start, predicted, levels if expected is None else 0)
    if expected is not None:
        mismatch[np.abs(found - predicted).max(1) > _SINGLE_LEVEL_REACH_PX] = 1.0
        retry = ~_are_alike(mismatch) & (predicted > 0).all(1) & (predicted < target.shape[::-1]).all(1)
        if np.count_nonzero(retry & expected) > _RETRY_ABOVE_SHARE * len(pixels):
            found[retry], mismatch[retry] = _klt(source, target, start[retry], predicted[retry], levels)
    return found, _are_alike(mismatch)


def _klt(source: Image, target: Image, start: Array, predicted: Array, levels: int) -> tuple[Array, Array]:
    """The pixels that KLT ends on, and the mismatch of the patches there."""
    ends, status, _ = cv2.calcOpticalFlowPyrLK(
        source,
        target,
        start,
        predicted.copy(),
        winSize=(_KLT_WINDOW_PX, _KLT_WINDOW_PX),
        maxLevel=levels,
        criteria=_KLT_STOP,
        # The second flag spares OpenCV the pass that computes its own error measure.
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW | cv2.OPTFLOW_LK_GET_MIN_EIGENVALS,
    )
    found = np.asarray(ends, np.float32).reshape(-1, 2)
    before, after = sample_patches(source, start) @ _SUBTRACT_MEAN, sample_patches(target, found) @ _SUBTRACT_MEAN
    norms = np.sqrt((np.vecdot(before, before) + 1) * (np.vecdot(after, after) + 1))
    return found, 1 - status.ravel() * np.vecdot(before, after) / norms


def _are_alike(mismatch: Array) -> Mask:
    good: Mask = mismatch < _MISMATCH_RANGE[1]
    if good.any():
        good &= mismatch < max(_MISMATCH_RANGE[0], _MISMATCH_MEDIANS * median(mismatch[good]))
    return good


def _warp_template(template: Image, pixels: Array, predicted: Array) -> tuple[Image, Array] | None:
    """Warps the template to the predicted view by one homography, and gives the pixels in it. None if none fits.

    KLT only translates a patch, so a track drifts as the image rotates or grows: by a pixel in a 90° turn.
    """
    homography = cv2.findHomography(pixels, predicted)[0] if len(pixels) >= _MIN_FEATURES_TO_WARP else None
    if homography is None or not homography.size:
        return None
    moved = cv2.perspectiveTransform(pixels[None].astype(float), homography)[0]
    # The common shift is left to KLT, so that little of the template is pushed out of the image.
    back = np.eye(3)
    back[:2, 2] = np.round(np.mean(pixels - moved, axis=0))
    if not np.abs(moved + back[:2, 2] - pixels).max() < _MAX_WARP_SHARE * max(template.shape):
        return None
    warped = cv2.warpPerspective(template, back @ homography, template.shape[::-1], borderMode=cv2.BORDER_REPLICATE)
    return np.asarray(warped, np.uint8), (moved + back[:2, 2]).astype(np.float32)


def two_point_inliers(first: Array, second: Array, tolerance_rad: float, random: np.random.Generator) -> Mask:
    """RANSAC for the pairs of rays that one translation explains. The gyro gave the rotation, so two pairs fix it."""
    if len(first) < _RANSAC_MIN_PAIRS:
        return np.ones(len(first), bool)
    normals = crossed(first, second)
    one, other = normals[random.integers(len(first), size=(2, _RANSAC_HYPOTHESES))]
    translations = crossed(one, other)
    lengths = np.sqrt(np.vecdot(translations, translations))[:, None]
    # Pairs that did not move fit any direction of translation.
    translations = np.where(lengths > 1e-15, translations / np.maximum(lengths, 1e-15), [1.0, 0.0, 0.0])
    angles = _epipolar_angles(first, normals, translations)
    best = angles[:, np.minimum(angles, 2 * tolerance_rad).sum(0).argmin()]
    inliers: Mask = best < max(tolerance_rad, _RANSAC_MEDIANS * median(best))
    return inliers


def _epipolar_angles(first: Array, normals: Array, translations: Array) -> Array:
    """(N, H): each second ray's angle from the plane of its first ray and each of H unit translations.

    `normals` are the cross products of the first and second rays, on common axes.
    """
    along = first @ translations.T
    angles: Array = np.abs(normals @ translations.T) / np.sqrt(np.maximum(1 - along * along, 1e-6))
    return angles


def _nearest(pixels: Array, others: Array) -> Indices:
    """For each pixel, the row of the nearest of the others."""
    rows: Indices = (np.vecdot(others, others) - 2 * pixels @ others.T).argmin(1)
    return rows
