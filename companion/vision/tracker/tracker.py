"""The KLT feature tracker: follows corners from frame to frame, and from the left camera to the right.

`Tracker.track` is the outline. The two-point RANSAC that it uses follows it.
"""

import math
from dataclasses import dataclass

import numpy as np

from companion.calibration.lens import Lens
from companion.geometry.quick import largest_sizes, median
from companion.vision.compiled import Floats1, Floats2, kernel
from companion.vision.compiled.lens import project, unit_rays, unproject_all
from companion.vision.compiled.vectors import cross, dot, put, scaled
from companion.vision.tracker.corners import CornerFinder
from companion.vision.tracker.first_patches import FirstPatches
from companion.vision.tracker.klt import DIM_ABOVE_GAIN, Pyramid, nearest, normalise, track_patches
from companion.vision.tracker.stereo import StereoMatcher
from companion.vision.tracks import Indices, Mask, StereoFit, Tracks
from drivers.samples import Array, Calibration, Frame

_PYRAMID_LEVELS = 3
_GOOD_PREDICTION_PX = 2.0  # while the last predictions were this close, the pyramid is left out
_PREDICTABLE_PX_S = 25.0  # a slower error of the prediction stays well within KLT's reach until the next step
_PREDICTABLE_STRAY_SHARE = 0.04  # a wrong lens makes more features stray, the farther they move at once
_EDGE_MARGIN_PX = 5  # nearer to the edge, much of the window is outside the image
_TRAIL_FRAMES = 4  # the present one included, so the right camera may be three frames late

# Each new template adds its own error to a track, so the old one stays until the view has moved this far.
_TEMPLATE_SHIFT_PX = 1.0
_REFILL_BELOW_SHARE = 0.85  # of the feature budget: corner detection is too costly to run for every lost feature
_ALIGN_EVERY_FRAMES = 2  # half of the features on each, which evens the load
_THIN_EVERY_FRAMES = 4  # features crowd together slowly

# Two-point RANSAC.
_RANSAC_TOLERANCE_PX = 1.0  # several times the KLT's error from one frame to the next
_RANSAC_HYPOTHESES = 24  # with half the pairs outliers, 99.9 % of runs draw a clean sample
_RANSAC_MIN_PAIRS = 8  # fewer cannot outvote an outlier
# A feature's vote grows with its age up to this. Those on a moving thing are rejected while young, and so stay outvoted
# even when that thing fills most of the view.
_FULL_VOTE_FRAMES = 15
_STRAY_GAIN = 0.1  # per frame, of the mean share of outliers
# An unknown gyro bias or time offset shifts all pairs alike. The tolerance widens to this multiple of the median
# error, so that the filter keeps the tracks from which it can estimate them.
_RANSAC_MEDIANS = 5.0

# A feature that stays within the first distance, while the camera turns by the second, is a part of the aircraft.
_ATTACHED_WITHIN_PX, _ATTACHED_OVER_PX = 1.0, 10.0
_LEAST_ATTACHED = 6  # in a curve, a few points of the ground stand still in the image too
_TURN_WITNESSES = 8  # features that must follow a turn, as a bias of the gyro also looks like one


@dataclass(slots=True, eq=False)
class _Features:
    ids: Indices
    slots: Indices  # of their first patches
    template_pixels: Array
    pixels: Array
    points: Array  # (N, C, 2)
    jacobians: Array  # (N, C, 2, 2)
    seen: Mask  # (N, C)
    inverse_ranges: Array  # from stereo, or NaN
    ages: Indices  # in frames
    flow_px_s: Array  # the optical flow that the gyro did not explain
    trails: Array  # (N, frames, 2): its points in the first camera, the newest first; NaN before it was found
    resting_pixels: Array  # where it last came to rest in the image
    resisted_px: Array  # (N, 2): how far the camera's turns would have moved it since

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
        self._parameters = self._lens.parameters
        self._imu_from_cameras = [camera.imu_from_camera[:3, :3] for camera in cameras]
        self._stereo = StereoMatcher(*cameras) if len(cameras) == 2 else None
        self._corners = CornerFinder(self._lens.width, self._lens.height, features, self._lens.clearance_px)
        self._full_budget = features
        self._first_patches = FirstPatches(features)
        self._random = np.random.default_rng(0)
        self._next_id = self._frames = self._time_ns = 0
        self._trail_ns = -np.arange(1, _TRAIL_FRAMES + 1)
        self._prediction_error_px = math.inf  # the last frame's median
        self._stray_share = 0.0
        self._template: Pyramid | None = None
        # Since the last frame that had a right image: the first new feature's id, and the IMU's rotation.
        self._first_unpaired_id, self._paired_from_current = 0, np.eye(3)
        self._features = self._new_features(np.empty((0, 2)))

    def track(self, frame: Frame, previous_from_current: Array) -> Tracks:
        budget = min(frame.most_features or self._full_budget, self._full_budget)
        # Under overload the budget shrinks. The oldest features stay, as they constrain the most.
        features = self._features.only(np.arange(len(self._features.ids)) < budget)
        normalised, gain = normalise(frame.images[0])
        image = Pyramid(normalised)
        rotation = self._imu_from_cameras[0].T @ previous_from_current @ self._imu_from_cameras[0]
        interval_s = (frame.time_ns - self._time_ns) * 1e-9
        features = self._follow(features, image, rotation, interval_s)
        self._features = features = self._replenish(features, image, gain, budget)
        self._time_ns = frame.time_ns
        self._trail_ns = np.append(frame.time_ns, self._trail_ns[:-1])
        features.trails = np.concatenate([features.points[:, :1], features.trails[:, :-1]], axis=1)

        self._paired_from_current = self._paired_from_current @ previous_from_current
        has_right_image = len(frame.images) > 1
        if self._stereo and has_right_image and len(features.ids):
            self._match_right(self._stereo, features, image, Pyramid(normalise(frame.images[1])[0]))
        seen = features.seen.copy()
        seen[:, 1:] &= has_right_image
        points = np.where(seen[..., None], features.points, 0.0)
        jacobians = np.where(seen[..., None, None], features.jacobians, 0.0)
        stereo = self._stereo.fit if self._stereo else StereoFit()
        # A late right image is matched along the trails, which then need every frame.
        is_predictable = self._prediction_error_px < _PREDICTABLE_PX_S * interval_s and not stereo.right_lag_s
        is_predictable &= self._stray_share < _PREDICTABLE_STRAY_SHARE
        of_view = self._stray_share, self._corners.hidden_share, gain > DIM_ABOVE_GAIN, is_predictable
        return Tracks(features.ids, points, jacobians, seen, stereo, *of_view)

    def _follow(
        self, features: _Features, image: Pyramid, previous_from_current: Array, interval_s: float
    ) -> _Features:
        """Predicts each feature from the gyro and its last flow, refines that by KLT, and rejects outliers."""
        if self._template is None or not len(features.ids):
            self._prediction_error_px = math.inf
            return features
        rotated = unit_rays(features.points[:, 0]) @ previous_from_current
        derotated_pixels = project(self._parameters, rotated)
        predicted = derotated_pixels + features.flow_px_s * interval_s

        expected = np.ones(len(predicted), bool) if self._prediction_error_px < _GOOD_PREDICTION_PX else None
        previous = features.pixels
        features.pixels, found = track_patches(
            self._template, image, features.template_pixels, predicted, _PYRAMID_LEVELS, expected
        )
        self._prediction_error_px = median(largest_sizes(features.pixels - predicted)[found])
        features.flow_px_s = (features.pixels - derotated_pixels) / max(interval_s, 1e-3)
        due = np.flatnonzero(found & ((features.ids + self._frames) % _ALIGN_EVERY_FRAMES == 0))
        features.pixels[due], found[due] = self._first_patches.aligned(
            image.level(0), features.pixels[due], features.slots[due]
        )
        found &= self._lens.contains(features.pixels, _EDGE_MARGIN_PX)
        is_attached = _are_attached(features, previous, derotated_pixels, found)
        self._corners.hide(features.pixels[is_attached], self._time_ns)
        found &= ~is_attached

        unprojected = unproject_all(self._parameters, features.pixels, features.points[:, 0])
        features.points[:, 0], features.jacobians[:, 0], rays = unprojected
        good = found & np.isfinite(rays[:, 0])
        good[good] = self._inliers(rotated[good], rays[good], features.ages[good])
        features.ages = features.ages + 1
        stray_share = np.count_nonzero(found & ~good) / max(int(np.count_nonzero(found)), 1)
        self._stray_share += _STRAY_GAIN * (float(stray_share) - self._stray_share)
        return features.only(good)

    def _replenish(self, features: _Features, image: Pyramid, gain: float, budget: int) -> _Features:
        """Adds corners if features are scarce. The image becomes the template if it gave corners or has moved."""
        self._frames += 1
        if self._frames % _THIN_EVERY_FRAMES == 0:
            features = features.only(self._corners.are_uncrowded(features.pixels))
        is_scarce = len(features.ids) < _REFILL_BELOW_SHARE * budget
        shifts = largest_sizes(features.pixels - features.template_pixels)
        has_moved = not len(shifts) or median(shifts) > _TEMPLATE_SHIFT_PX or shifts.max() > 4 * _TEMPLATE_SHIFT_PX
        new = self._new_features(self._corners.find(image.image, gain, features.pixels, budget)) if is_scarce else None
        if new and (has_moved or len(new.ids) > 0.1 * len(features.ids)):
            if len(features.ids):  # a new feature is first predicted to move as its nearest neighbour does
                new.flow_px_s = features.flow_px_s[nearest(new.pixels, features.pixels)]
            new.slots = self._first_patches.add(image.level(0), new.pixels, features.slots)
            features = features.joined(new)
        elif not has_moved:
            return features
        self._template, features.template_pixels = image, features.pixels
        return features

    def _match_right(self, stereo: StereoMatcher, features: _Features, left: Pyramid, right: Pyramid) -> None:
        """Matches into the right image, and runs the RANSAC there too, against the last right image."""
        is_new, imu_from_right = features.ids >= self._first_unpaired_id, self._imu_from_cameras[1]
        rotation = imu_from_right.T @ self._paired_from_current @ imu_from_right
        self._first_unpaired_id, self._paired_from_current = self._next_id, np.eye(3)
        ages_s = (self._trail_ns[0] - self._trail_ns) * 1e-9
        matches = stereo.match(left, right, features.pixels, features.trails, ages_s, features.inverse_ranges, is_new)
        matched = matches.matched.copy()
        twice = matched & features.seen[:, 1]
        matched[twice] = self._inliers(
            unit_rays(features.points[twice, 1]) @ rotation, unit_rays(matches.points[twice]), features.ages[twice]
        )
        features.points[:, 1], features.jacobians[:, 1] = matches.points, matches.jacobians
        features.seen[:, 1], features.inverse_ranges = matched, np.where(matched, matches.inverse_ranges, np.nan)

    def _inliers(self, rotated_rays: Array, rays: Array, ages: Indices) -> Mask:
        tolerance_rad, votes = _RANSAC_TOLERANCE_PX / self._lens.focal_px, np.minimum(ages, _FULL_VOTE_FRAMES) + 1.0
        return two_point_inliers(rotated_rays, rays, tolerance_rad, self._random, votes)

    def _new_features(self, pixels: Array) -> _Features:
        count, cameras = len(pixels), len(self._imu_from_cameras)
        points, jacobians = np.zeros((count, cameras, 2)), np.zeros((count, cameras, 2, 2))
        if count:
            points[:, 0], jacobians[:, 0], _ = unproject_all(self._parameters, pixels, self._lens.first_guess(pixels))
        seen = np.tile(np.arange(cameras) == 0, (count, 1))
        ids = np.arange(self._next_id, self._next_id + count)
        self._next_id += count
        unknown = (
            np.full(count, np.nan),
            np.zeros(count, int),
            np.zeros((count, 2)),
            np.full((count, _TRAIL_FRAMES, 2), np.nan),
            pixels,
            np.zeros((count, 2)),
        )
        features = _Features(ids, np.zeros(count, np.intp), pixels, pixels, points, jacobians, seen, *unknown)
        return features.only(np.isfinite(points[:, 0, 0]))


def _are_attached(features: _Features, previous: Array, derotated: Array, found: Mask) -> Mask:
    """Marks the features on legs or a load. They never die, so they would come to outvote the scene's."""
    turned_px, missed_px = largest_sizes(derotated - previous), largest_sizes(features.pixels - derotated)
    if np.count_nonzero(found & (turned_px > _ATTACHED_WITHIN_PX) & (missed_px < turned_px / 2)) >= _TURN_WITNESSES:
        features.resisted_px = features.resisted_px + (derotated - previous)
    has_moved = largest_sizes(features.pixels - features.resting_pixels)[:, None] > _ATTACHED_WITHIN_PX
    features.resting_pixels = np.where(has_moved, features.pixels, features.resting_pixels)
    features.resisted_px = np.where(has_moved, 0.0, features.resisted_px)
    is_attached: Mask = found & (largest_sizes(features.resisted_px) > _ATTACHED_OVER_PX)
    return is_attached & (np.count_nonzero(is_attached) >= _LEAST_ATTACHED)


def two_point_inliers(
    first: Array, second: Array, tolerance_rad: float, random: np.random.Generator, votes: Array | None = None
) -> Mask:
    """RANSAC for the pairs of rays that one translation explains. The gyro gave the rotation, so two pairs fix it."""
    if len(first) < _RANSAC_MIN_PAIRS:
        return np.ones(len(first), bool)
    votes = np.ones(len(first)) if votes is None else votes
    best = _best_epipolar_angles(first, second, votes, random.random((_RANSAC_HYPOTHESES, 2)), 2 * tolerance_rad)
    order = best.argsort()
    counted = votes[order].cumsum()
    typical = best[order[counted.searchsorted(counted[-1] / 2)]]
    inliers: Mask = best < max(tolerance_rad, _RANSAC_MEDIANS * typical)
    return inliers


@kernel
def _best_epipolar_angles(first: Floats2, second: Floats2, votes: Floats1, draws: Floats2, most_rad: float) -> Array:
    """Each second ray's angle from the plane of its first ray and the translation that leaves the least in all.

    Each row of `draws` picks the two pairs of one hypothesis, as shares of all votes.
    """
    normals, counted, total = np.empty((len(first), 3)), np.empty(len(first)), 0.0
    for row in range(len(first)):
        put(normals[row], cross(first[row], second[row]))
        counted[row] = total = total + votes[row]
    best, angles, least = np.zeros(len(first)), np.empty(len(first)), math.inf
    for draw in range(len(draws)):
        one = other = 0
        for row in range(len(first) - 1):
            one += int(counted[row] < total * draws[draw, 0])
            other += int(counted[row] < total * draws[draw, 1])
        translation = cross(normals[one], normals[other])
        length = math.sqrt(dot(translation, translation))
        # Pairs that did not move fit any direction of translation.
        translation, cost = scaled(translation, 1 / length) if length > 1e-15 else (1.0, 0.0, 0.0), 0.0
        for row in range(len(first)):
            sine = math.sqrt(max(1 - dot(first[row], translation) ** 2, 1e-6))
            angles[row] = abs(dot(normals[row], translation)) / sine
            cost += votes[row] * min(angles[row], most_rad)
        if cost < least:
            best, angles, least = angles, best, cost
    return best
