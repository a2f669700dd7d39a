"""Makes the first map: from one stereo frame, or from two views and a length for their baseline."""

import math
from dataclasses import dataclass

import numpy as np

from companion.geometry.poses import Poses
from companion.vision.tracker.epipolar import rays
from companion.vision.tracks import Tracks
from companion.vision.vo.local_map import Keyframe, LocalMap
from companion.vision.vo.outside import Outside
from companion.vision.vo.two_views import TwoViews, parallax_px, relate
from drivers.samples import NS_PER_S, Array

FEWEST_FEATURES = 20
# Below this, a calibration error of a tenth of a pixel would move the scale more than one camera drifts.
_USEFUL_DISPARITY_PX = 6.0
_PARALLAX_PX = 20.0
_LONGEST_S = 10.0  # by then the gyro's rotation is too rough
# The deviations of the scale, as shares, and of a baro's change.
BY_STEREO, _LEAST_BY_SPEED, _BY_GROUND, _USABLE = 0.02, 0.03, 0.2, 0.25
_BARO_M = 0.5
_GROUND_CHANGE_M_S = 0.2  # of the ground that passes below unseen


@dataclass(frozen=True, slots=True, eq=False)
class Start:
    local_map: LocalMap
    scale_deviation: float
    velocity: Array | None


@dataclass(frozen=True, slots=True, eq=False)
class Guide:
    """Another odometry, whose scale is to be taken over."""

    pose: Poses
    scale_deviation: float


@dataclass(slots=True, eq=False)
class _Reference:
    time_ns: int
    tracks: Tracks
    guide: Guide | None
    altitudes: list[tuple[int, float]]
    to_now: Array  # by the gyro
    flown: Array  # by the navigation tier; NaN once that has had a gap
    flown_deviation_m: float = 0.0


def has_useful_stereo(tracks: Tracks, rig: Poses) -> bool:
    paired = tracks.seen[:, 1:].any(1)
    if paired.sum() < FEWEST_FEATURES:
        return False
    left, right = rays(tracks.points[paired, 0]), rays(tracks.points[paired, 1]) @ rig.rotation[1].T
    disparities_px = np.linalg.norm(left - right, axis=1) * tracks.slopes[paired, 0, 0, 0]
    return bool(np.percentile(disparities_px, 75) > _USEFUL_DISPARITY_PX)


class Starter:
    def __init__(self, outside: Outside, rig: Poses, imu_from_camera: Poses, focal_px: float) -> None:
        self.waiting_for = "starting"
        self.ground: tuple[int, float] | None = None  # when it was last seen, and the baro's altitude of it
        self._outside, self._rig, self._mount, self._focal_px = outside, rig, imu_from_camera, focal_px
        self._reference: _Reference | None = None
        self._time_ns = 0

    def forget(self) -> None:
        self.waiting_for, self._reference = "starting", None

    def offer(self, time_ns: int, tracks: Tracks, previous_from_current: Array, guide: Guide | None) -> Start | None:
        elapsed_s, self._time_ns = (time_ns - self._time_ns) / NS_PER_S, time_ns
        if len(tracks) < FEWEST_FEATURES:
            self.waiting_for, self._reference = "too few features", None
            return None
        camera = (guide.pose if guide else Poses(self._outside.best_attitude(time_ns), np.zeros(3))) @ self._mount
        if has_useful_stereo(tracks, self._rig):
            guess = _USEFUL_DISPARITY_PX * 4 / (self._focal_px * math.hypot(*self._rig.position[1]))
            return Start(LocalMap(self._rig, Keyframe(camera, tracks, True), guess), BY_STEREO, None)
        reference = self._reference
        if reference is None or not self._still_serves(reference, time_ns, tracks, guide):
            reference = self._reference = _Reference(time_ns, tracks, guide, [], np.eye(3), np.zeros(3))
        if (altitude_m := self._outside.altitude_m(time_ns)) is not None:
            reference.altitudes.append((time_ns, altitude_m))
        if reference.time_ns == time_ns:
            return None
        velocity, deviation = self._outside.velocity(time_ns) or (np.full(3, np.nan), 0.0)
        reference.flown += velocity * elapsed_s
        reference.flown_deviation_m += deviation * elapsed_s
        reference.to_now = reference.to_now @ previous_from_current
        return self._from_two_views(reference, time_ns, tracks, camera)

    def _still_serves(self, reference: _Reference, time_ns: int, tracks: Tracks, guide: Guide | None) -> bool:
        shared = int(tracks.find(reference.tracks.ids)[0].sum())
        is_fresh = time_ns - reference.time_ns < _LONGEST_S * NS_PER_S
        could_know_more = np.isnan(reference.flown).any() and self._outside.velocity(time_ns) is not None
        return (
            is_fresh
            and not could_know_more
            and shared >= max(FEWEST_FEATURES, len(tracks) // 3)
            and bool(guide) == bool(reference.guide)
        )

    def _from_two_views(self, reference: _Reference, time_ns: int, tracks: Tracks, camera: Poses) -> Start | None:
        present, rows = tracks.find(reference.tracks.ids)
        first, second = reference.tracks.points[present, 0], tracks.points[rows, 0]
        turn = (
            (reference.guide.pose @ self._mount).rotation.T @ camera.rotation if reference.guide else reference.to_now
        )
        if self.waiting_for == "too few features":
            self.waiting_for = "starting"
        if parallax_px(first, second, turn, self._focal_px) < _PARALLAX_PX:
            return None
        views = relate(first, second, turn, self._focal_px)
        if views is None or views.inverse_depth * self._focal_px < _PARALLAX_PX / 2:
            return None
        earlier = camera.rotation @ views.first_from_second.rotation.T
        direction = earlier @ views.first_from_second.position
        length_m, deviation = self._baseline(reference, time_ns, views, earlier, camera)
        if not deviation < _USABLE:
            self.waiting_for = "scale unknown"
            return None
        before = Keyframe(Poses(earlier, camera.position - length_m * direction), reference.tracks, False)
        local_map = LocalMap(self._rig, before, views.inverse_depth / length_m)
        local_map.add(Keyframe(camera, tracks, False))
        return Start(local_map, deviation, length_m * direction * NS_PER_S / (time_ns - reference.time_ns))

    def _baseline(
        self, reference: _Reference, time_ns: int, views: TwoViews, earlier: Array, camera: Poses
    ) -> tuple[float, float]:
        """Its length and that length's deviation as a share, from whatever knows it best."""
        options = [(1.0, math.inf)]
        if reference.guide:
            before = reference.guide.pose @ self._mount
            options.append((math.dist(camera.position, before.position), reference.guide.scale_deviation))
        if (flown_m := math.hypot(*reference.flown)) > 0:
            options.append((flown_m, math.hypot(reference.flown_deviation_m / flown_m, _LEAST_BY_SPEED)))
        if len(altitudes := reference.altitudes) > 1 and altitudes[-1][0] == time_ns:
            rise, climbed_m = -float(earlier[2] @ views.first_from_second.position), altitudes[-1][1] - altitudes[0][1]
            if climbed_m * rise > 0 and altitudes[0][0] == reference.time_ns and _is_steady(altitudes):
                options.append((climbed_m / rise, math.hypot(_BARO_M / climbed_m, 0.03 / rise)))
            if self.ground and (dip := float(earlier[2, 2])) > 0.7:
                height_m = max(altitudes[0][1] - self.ground[1], 1e-3)
                doubt_m = 4 * _BARO_M + _GROUND_CHANGE_M_S * (time_ns - self.ground[0]) / NS_PER_S
                options.append((views.inverse_depth * height_m / dip, math.hypot(_BY_GROUND, doubt_m / height_m)))
        return min((each for each in options if each[0] > 0), key=lambda each: each[1])


def _is_steady(altitudes: list[tuple[int, float]]) -> bool:
    """A step in the pressure must not pass for a climb."""
    times_ns, heights = (np.array(each) for each in zip(*altitudes, strict=True))
    line = np.interp(times_ns, times_ns[[0, -1]], heights[[0, -1]])
    return bool(np.abs(heights - line).max() < _BARO_M)
