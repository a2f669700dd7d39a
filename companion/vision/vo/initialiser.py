"""Initialises the map of `vo`: from one stereo frame, or from two views and a length for their baseline."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from companion.calibration.lens import rays
from companion.geometry.poses import Poses
from companion.geometry.quick import median
from companion.geometry.rotations import apply, log_so3, skew
from companion.vision.tracks import Tracks
from companion.vision.vo.aiding import Aiding
from companion.vision.vo.local_map import Keyframe, LocalMap
from drivers.samples import NS_PER_S, Array

MIN_FEATURES = 20  # several times the five of a minimal solution, so that RANSAC can reject outliers
LOOKS_DOWN_COSINE = 0.7  # within 45° of straight down, the scene's depth shows the height above the ground
# Below this, a calibration error of a tenth of a pixel would move the scale more than one camera drifts.
_USEFUL_DISPARITY_PX = 6.0

# Two views of one camera.
_MIN_PARALLAX_PX = 20.0  # gives depths to a few per cent
_MAX_FIRST_VIEW_AGE_S = 10.0  # by then the integrated gyro is too inaccurate
_HOMOGRAPHY_TOLERANCE_PX, _EPIPOLAR_TOLERANCE_PX = 1.5, 1.0  # the first also allows for a little relief
_MIN_HOMOGRAPHY_SHARE = 0.85  # with so many inliers the scene is a plane, for which the essential matrix is degenerate
_MIN_ESSENTIAL_SHARE = 0.6  # a clear majority
_GYRO_TOLERANCE_RAD = math.radians(4)  # allows for an unknown gyro bias
_MIN_IN_FRONT_SHARE = 0.85  # noise puts some far points behind the camera

# The scale's deviation, as a share, by its source.
STEREO_SCALE_DEVIATION = 0.02  # a tenth of a pixel in the least useful disparity
_MIN_SPEED_SCALE_DEVIATION = 0.03  # the two views' own error, even if the speed is exact
_GROUND_SCALE_DEVIATION = 0.2  # the ground below may not be the ground that was last seen
_MAX_SCALE_DEVIATION = 0.25  # the navigation tier could not linearise about a scale less certain
_DIRECTION_DEVIATION_RAD = 0.03  # of the baseline, which makes a shallow climb a poor source of scale
_BARO_DEVIATION_M = 0.5  # of a change of altitude over a few seconds
_GROUND_CHANGE_M_S = 0.2  # the terrain rises or falls while it passes below unseen


@dataclass(frozen=True, slots=True, eq=False)
class InitialMap:
    local_map: LocalMap
    scale_deviation: float
    velocity: Array | None
    needs_range: bool = False  # its scale is a guess, which the rangefinder must replace at once


@dataclass(frozen=True, slots=True, eq=False)
class ScaleReference:
    """The IMU's pose by `vio`, whose scale is to be taken over."""

    pose: Poses
    scale_deviation: float


@dataclass(slots=True, eq=False)
class _FirstView:
    time_ns: int
    tracks: Tracks
    scale_reference: ScaleReference | None
    altitudes: list[tuple[int, float]]
    first_from_current: Array  # by the gyro
    flown: Array  # the integral of the navigation tier's velocity, or NaN once that has had a gap
    flown_deviation_m: float = 0.0


@dataclass(frozen=True, slots=True, eq=False)
class TwoViews:
    first_from_second: Poses  # one unit apart
    inverse_depth: float  # the scene's median, from the first


def has_useful_stereo(tracks: Tracks, rig: Poses) -> bool:
    disparities_px = tracks.disparities_px(rig)
    return len(disparities_px) >= MIN_FEATURES and bool(np.percentile(disparities_px, 75) > _USEFUL_DISPARITY_PX)


class VoInitialiser:
    def __init__(self, aiding: Aiding, rig: Poses, imu_from_camera: Poses, focal_px: float) -> None:
        self.waiting_for = "starting"
        self.ground: tuple[int, float] | None = None  # when it was last seen, and the baro's altitude of it
        self._aiding, self._rig, self._mount, self._focal_px = aiding, rig, imu_from_camera, focal_px
        self._first_view: _FirstView | None = None
        self._time_ns = 0

    def forget(self) -> None:
        self.waiting_for, self._first_view = "starting", None

    def offer(
        self, time_ns: int, tracks: Tracks, previous_from_current: Array, scale_reference: ScaleReference | None
    ) -> InitialMap | None:
        elapsed_s, self._time_ns = (time_ns - self._time_ns) / NS_PER_S, time_ns
        if len(tracks) < MIN_FEATURES:
            self.waiting_for, self._first_view = "too few features", None
            return None
        imu = scale_reference.pose if scale_reference else Poses(self._aiding.best_attitude(time_ns), np.zeros(3))
        camera = imu @ self._mount
        if has_useful_stereo(tracks, self._rig):
            guess = _USEFUL_DISPARITY_PX * 4 / (self._focal_px * math.hypot(*self._rig.position[1]))
            return InitialMap(LocalMap(self._rig, Keyframe(camera, tracks, True), guess), STEREO_SCALE_DEVIATION, None)
        first_view = self._first_view
        if first_view is None or not self._is_usable(first_view, time_ns, tracks, scale_reference):
            first_view = self._first_view = _FirstView(time_ns, tracks, scale_reference, [], np.eye(3), np.zeros(3))
        if (altitude_m := self._aiding.altitude_m(time_ns)) is not None:
            first_view.altitudes.append((time_ns, altitude_m))
        if first_view.time_ns == time_ns:
            return None
        velocity, deviation = self._aiding.velocity(time_ns) or (np.full(3, np.nan), 0.0)
        first_view.flown += velocity * elapsed_s
        first_view.flown_deviation_m += deviation * elapsed_s
        first_view.first_from_current = first_view.first_from_current @ previous_from_current
        return self._from_two_views(first_view, time_ns, tracks, camera)

    def _is_usable(
        self, first_view: _FirstView, time_ns: int, tracks: Tracks, scale_reference: ScaleReference | None
    ) -> bool:
        shared = int(tracks.find(first_view.tracks.ids)[0].sum())
        is_fresh = time_ns - first_view.time_ns < _MAX_FIRST_VIEW_AGE_S * NS_PER_S
        velocity_has_returned = np.isnan(first_view.flown).any() and self._aiding.velocity(time_ns) is not None
        return (
            is_fresh
            and not velocity_has_returned
            and shared >= max(MIN_FEATURES, len(tracks) // 3)
            and bool(scale_reference) == bool(first_view.scale_reference)
        )

    def _from_two_views(self, first_view: _FirstView, time_ns: int, tracks: Tracks, camera: Poses) -> InitialMap | None:
        present, rows = tracks.find(first_view.tracks.ids)
        first, second = first_view.tracks.points[present, 0], tracks.points[rows, 0]
        rotation = first_view.first_from_current
        if first_view.scale_reference:  # `vio` knows the rotation better than the gyro alone
            rotation = (first_view.scale_reference.pose @ self._mount).rotation.T @ camera.rotation
        if self.waiting_for == "too few features":
            self.waiting_for = "starting"
        if parallax_px(first, second, rotation, self._focal_px) < _MIN_PARALLAX_PX:
            return None
        views = relative_pose(first, second, rotation, self._focal_px)
        if views is None or views.inverse_depth * self._focal_px < _MIN_PARALLAX_PX / 2:
            return None
        earlier = camera.rotation @ views.first_from_second.rotation.T
        direction = earlier @ views.first_from_second.position
        length_m, deviation = self._baseline(first_view, time_ns, views, earlier, camera)
        if is_guess := not deviation < _MAX_SCALE_DEVIATION:
            self.waiting_for = "scale unknown"
            if (spot := self._aiding.rangefinder.spot(time_ns, self._mount)) is None:
                return None
            length_m, deviation = views.inverse_depth / spot.inverse_depth, _MAX_SCALE_DEVIATION
        before = Keyframe(Poses(earlier, camera.position - length_m * direction), first_view.tracks, False)
        local_map = LocalMap(self._rig, before, views.inverse_depth / length_m)
        local_map.add(Keyframe(camera, tracks, False))
        velocity = length_m * direction * NS_PER_S / (time_ns - first_view.time_ns)
        return InitialMap(local_map, deviation, velocity, is_guess)

    def _baseline(
        self, first_view: _FirstView, time_ns: int, views: TwoViews, earlier: Array, camera: Poses
    ) -> tuple[float, float]:
        """The baseline's length and its deviation as a share, from the most certain source."""
        options = [(1.0, math.inf)]
        if first_view.scale_reference:
            before = first_view.scale_reference.pose @ self._mount
            options.append((math.dist(camera.position, before.position), first_view.scale_reference.scale_deviation))
        if (flown_m := math.hypot(*first_view.flown)) > 0:
            options.append((flown_m, math.hypot(first_view.flown_deviation_m / flown_m, _MIN_SPEED_SCALE_DEVIATION)))
        if len(altitudes := first_view.altitudes) > 1 and altitudes[-1][0] == time_ns:
            rise, climbed_m = -float(earlier[2] @ views.first_from_second.position), altitudes[-1][1] - altitudes[0][1]
            if climbed_m * rise > 0 and altitudes[0][0] == first_view.time_ns and _is_steady(altitudes):
                options.append(
                    (climbed_m / rise, math.hypot(_BARO_DEVIATION_M / climbed_m, _DIRECTION_DEVIATION_RAD / rise))
                )
            if self.ground and (down_cosine := float(earlier[2, 2])) > LOOKS_DOWN_COSINE:
                height_m = max(altitudes[0][1] - self.ground[1], 1e-3)
                deviation_m = 4 * _BARO_DEVIATION_M + _GROUND_CHANGE_M_S * (time_ns - self.ground[0]) / NS_PER_S
                length_m = views.inverse_depth * height_m / down_cosine
                options.append((length_m, math.hypot(_GROUND_SCALE_DEVIATION, deviation_m / height_m)))
        return min((each for each in options if each[0] > 0), key=lambda each: each[1])


def _is_steady(altitudes: list[tuple[int, float]]) -> bool:
    """A step in the pressure must not be mistaken for a climb."""
    times_ns, heights = (np.array(each) for each in zip(*altitudes, strict=True))
    line = np.interp(times_ns, times_ns[[0, -1]], heights[[0, -1]])
    return bool(np.abs(heights - line).max() < _BARO_DEVIATION_M)


def relative_pose(first: Array, second: Array, gyro_rotation: Array, focal_px: float) -> TwoViews | None:
    """The motion up to scale, from (N, 2) normalised points. A plane allows two motions, and the gyro picks one."""
    solutions = _from_homography(first, second, focal_px) or _from_essential_matrix(first, second, focal_px)
    candidates = []
    for second_from_first, translation in zip(*solutions, strict=True):
        rotation, length = np.asarray(second_from_first, float).T, float(np.linalg.norm(translation))
        gyro_error = math.hypot(*log_so3(rotation @ gyro_rotation.T))
        if length > 1e-6 and gyro_error < _GYRO_TOLERANCE_RAD:
            pose = Poses(rotation, -rotation @ np.ravel(translation) / length)
            inverse_depths = _inverse_depths(first, second, pose)
            if (inverse_depths > 0).mean() > _MIN_IN_FRONT_SHARE:
                candidates.append((gyro_error, TwoViews(pose, median(inverse_depths))))
    return min(candidates, key=lambda each: each[0])[1] if candidates else None


def parallax_px(first: Array, second: Array, first_from_second: Array, focal_px: float) -> float:
    """The features' median shift once this rotation is taken out."""
    return focal_px * median(np.linalg.norm(rays(second) @ first_from_second.T - rays(first), axis=1))


def _from_homography(first: Array, second: Array, focal_px: float) -> tuple[list[Array], list[Array]] | None:
    homography, on_plane = cv2.findHomography(first, second, cv2.RANSAC, _HOMOGRAPHY_TOLERANCE_PX / focal_px)
    if homography is None or not homography.size or np.mean(on_plane) < _MIN_HOMOGRAPHY_SHARE:
        return None
    _, rotations, translations, _ = cv2.decomposeHomographyMat(homography, np.eye(3))
    return list(np.asarray(rotations, float)), list(np.asarray(translations, float))


def _from_essential_matrix(first: Array, second: Array, focal_px: float) -> tuple[list[Array], list[Array]]:
    essential, fits = cv2.findEssentialMat(
        first, second, np.eye(3), cv2.USAC_ACCURATE, 0.999, _EPIPOLAR_TOLERANCE_PX / focal_px
    )
    if essential is None or not essential.size or np.mean(fits) < _MIN_ESSENTIAL_SHARE:
        return [], []
    one, other, translation = (np.asarray(each, float) for each in cv2.decomposeEssentialMat(essential[:3]))
    return [one, one, other, other], [translation, -translation, translation, -translation]


def _inverse_depths(first: Array, second: Array, pose: Poses) -> Array:
    across = skew(rays(second) @ pose.rotation.T)
    coefficient, constant = across @ pose.position, apply(across, np.column_stack([first, np.ones(len(first))]))
    inverse_depths: Array = (coefficient * constant).sum(1) / np.maximum((coefficient**2).sum(1), 1e-12)
    return inverse_depths
