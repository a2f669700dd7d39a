"""Follows corners from frame to frame, and from the left camera to the right."""

import math
from dataclasses import dataclass

import numpy as np

from companion.calibration.lens import Lens
from companion.calibration.lens_table import LensTable
from companion.geometry.quick import median
from companion.vision.tracker.contrast import normalise
from companion.vision.tracker.corners import CornerFinder, nearest
from companion.vision.tracker.epipolar import rays, two_point_inliers
from companion.vision.tracker.flow import follow, warped_toward
from companion.vision.tracker.stereo import StereoMatcher
from companion.vision.tracks import Indices, Mask, Tracks
from drivers.samples import Array, Calibration, Frame, Image

_LEVELS = 3
_EDGE_PX = 5
_RANSAC_PX = 1.0
_WELL_GUESSED_PX = 1.0
_REFILL_BELOW = 0.85
_THIN_EVERY = 4  # frames
# Each new template adds its own error to a track, so the old one stays until the view has moved this far.
_TEMPLATE_SHIFT_PX, _WARPED_TEMPLATE_SHIFT_PX = 1.0, 30.0


@dataclass(slots=True, eq=False)
class _Features:
    ids: Indices
    template_pixels: Array
    pixels: Array
    points: Array  # (N, C, 2)
    slopes: Array  # (N, C, 2, 2)
    seen: Mask  # (N, C)
    inverse_ranges: Array  # from stereo, or NaN
    drift: Array  # pixels per second that the gyro did not explain

    def only(self, keep: Mask) -> "_Features":
        rows = np.flatnonzero(keep)
        return (
            self
            if len(rows) == len(keep)
            else _Features(*[getattr(self, name).take(rows, 0) for name in self.__slots__])
        )

    def joined(self, other: "_Features") -> "_Features":
        return _Features(*(np.concatenate([getattr(self, name), getattr(other, name)]) for name in self.__slots__))


class Tracker:
    def __init__(self, calibration: Calibration, features: int) -> None:
        cameras = calibration.cameras[:2]
        self._lens = Lens(cameras[0])
        self._table = LensTable(self._lens)
        self._imu_from_cameras = [camera.imu_from_camera[:3, :3] for camera in cameras]
        self._stereo = StereoMatcher(*cameras) if len(cameras) == 2 else None
        self._corners = CornerFinder(self._lens.width, self._lens.height, features)
        self._budget = self._full_budget = features
        self._random = np.random.default_rng(0)
        self._next_id, self._miss_px = 0, math.inf
        self._template: Image | None = None
        self._frames = 0
        # Since the last frame that had a right image: the first new feature, and the turn.
        self._first_unpaired, self._paired_from_current = 0, np.eye(3)
        self._time_ns, self._kept_px = 0, _TEMPLATE_SHIFT_PX
        self._features = self._new_features(np.empty((0, 2), np.float32))

    def track(self, frame: Frame, previous_from_current: Array, warps: bool = False) -> Tracks:
        self._budget = min(frame.most_features or self._full_budget, self._full_budget)
        if len(self._features.ids) > self._budget:  # the oldest stay, as they are worth the most
            self._features = self._features.only(np.arange(len(self._features.ids)) < self._budget)
        image, gain = normalise(frame.images[0])
        turn = self._imu_from_cameras[0].T @ previous_from_current @ self._imu_from_cameras[0]
        features = self._follow(image, turn, (frame.time_ns - self._time_ns) * 1e-9, warps)
        self._time_ns = frame.time_ns
        self._features = features = self._refresh(image, gain, features)
        self._paired_from_current = self._paired_from_current @ previous_from_current
        is_paired = len(frame.images) > 1
        if self._stereo and is_paired and len(features.ids):
            self._match_right(self._stereo, features, image, normalise(frame.images[1])[0])
        seen = features.seen.copy()
        seen[:, 1:] &= is_paired
        points = np.where(seen[..., None], features.points, 0.0)
        return Tracks(features.ids, points, np.where(seen[..., None, None], features.slopes, 0.0), seen)

    def _follow(self, image: Image, previous_from_current: Array, interval_s: float, warps: bool) -> _Features:
        features = self._features
        if self._template is None or not len(features.ids):
            return features
        turned = rays(features.points[:, 0]) @ previous_from_current
        by_gyro = self._lens.to_pixels(turned[:, :2] / np.maximum(turned[:, 2:], 0.1))
        guesses = np.clip(by_gyro + features.drift * interval_s, -1e4, 1e4)
        warped = warped_toward(self._template, features.template_pixels, guesses) if warps else None
        template, starts = warped or (self._template, features.template_pixels)
        self._kept_px = _WARPED_TEMPLATE_SHIFT_PX if warped else _TEMPLATE_SHIFT_PX
        is_due = np.ones(len(guesses), bool) if self._miss_px < _WELL_GUESSED_PX else None
        features.pixels, found = follow(template, image, starts, guesses, _LEVELS, is_due)
        self._miss_px = median(np.abs(features.pixels - guesses)[found].max(1))
        features.drift = (features.pixels - by_gyro) / max(interval_s, 1e-3)
        found &= self._lens.contains(features.pixels, _EDGE_PX)
        features, turned = features.only(found), turned[found]
        features.points[:, 0], features.slopes[:, 0] = self._table.unproject(features.pixels)
        good = np.isfinite(features.points[:, 0, 0])
        good[good] = self._inliers(turned[good], features.points[good, 0])
        return features.only(good)

    def _refresh(self, image: Image, gain: float, features: _Features) -> _Features:
        """Takes this image as the template and adds corners, if either is due."""
        self._frames += 1
        if self._frames % _THIN_EVERY == 0:
            features = features.only(self._corners.are_uncrowded(features.pixels))
        scarce = len(features.ids) < _REFILL_BELOW * self._budget
        shifts = np.abs(features.pixels - features.template_pixels).max(1)
        moved = not len(shifts) or median(shifts) > self._kept_px or shifts.max() > 4 * self._kept_px
        fresh = self._new_features(self._corners.find(image, gain, features.pixels, self._budget)) if scarce else None
        if fresh and (moved or len(fresh.ids) > 0.1 * len(features.ids)):
            if len(features.ids):  # their first guess is their neighbour's
                fresh.drift = features.drift[nearest(fresh.pixels, features.pixels)]
            features = features.joined(fresh)
        elif not moved:
            return features
        self._template, features.template_pixels = image, features.pixels
        return features

    def _match_right(self, stereo: StereoMatcher, features: _Features, left: Image, right: Image) -> None:
        is_new, mount = features.ids >= self._first_unpaired, self._imu_from_cameras[1]
        turn = mount.T @ self._paired_from_current @ mount
        self._first_unpaired, self._paired_from_current = self._next_id, np.eye(3)
        left_rays = rays(features.points[:, 0])
        matches = stereo.match(left, right, features.pixels, left_rays, features.inverse_ranges, is_new)
        matched = matches.matched.copy()
        twice = matched & features.seen[:, 1]
        matched[twice] = self._inliers(rays(features.points[twice, 1]) @ turn, matches.points[twice])
        features.points[:, 1], features.slopes[:, 1], features.seen[:, 1] = matches.points, matches.slopes, matched
        features.inverse_ranges = np.where(matched, matches.inverse_ranges, np.nan)

    def _inliers(self, turned_rays: Array, points: Array) -> Mask:
        return two_point_inliers(turned_rays, rays(points), _RANSAC_PX / self._lens.focal_px, self._random)

    def _new_features(self, pixels: Array) -> _Features:
        count, cameras = len(pixels), len(self._imu_from_cameras)
        points, slopes = np.zeros((count, cameras, 2)), np.zeros((count, cameras, 2, 2))
        points[:, 0], slopes[:, 0] = self._table.unproject(pixels)
        seen = np.tile(np.arange(cameras) == 0, (count, 1))
        ids = np.arange(self._next_id, self._next_id + count)
        self._next_id += count
        features = _Features(ids, pixels, pixels, points, slopes, seen, np.full(count, np.nan), np.zeros((count, 2)))
        return features.only(np.isfinite(points[:, 0, 0]))
