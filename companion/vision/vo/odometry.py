"""The `vo` odometry: starts a map, follows each frame through it, and starts another when it is lost."""

import math

import numpy as np

from companion.geometry.poses import Poses
from companion.geometry.rotations import exp_so3
from companion.vision.tracks import Tracks
from companion.vision.vo.local_map import Keyframe, LocalMap, sightings_of
from companion.vision.vo.motion import Motion, optimise_motion
from companion.vision.vo.outside import Outside
from companion.vision.vo.priors import Priors, Settings, weighed
from companion.vision.vo.start import BY_STEREO, Guide, Start, Starter, has_useful_stereo
from companion.vision.vo.two_views import parallax_px
from drivers.samples import NS_PER_S, Array, OdometryLost, VisualPose

_FEWEST_INLIERS, _LEAST_INLIER_SHARE, _MOST_SPREAD = 12, 0.5, 6.0
_FEWEST_WITH_DEPTH = 8
STEREO_TAKES_OVER = "stereo takes over"
_MOST_TURN_DEVIATION = math.radians(0.6)
_DROP_AT_FAILURES = 3
_KEYFRAME_PX, _KEYFRAME_BELOW_SHARE = 30.0, 0.7
_GIVE_UP_AFTER_S = 0.5
_SPEED_SETTLES_S = 0.3
_LOOKS_DOWN = 0.7


class VisualOdometry:
    def __init__(self, imu_from_cameras: Poses, focal_px: float, outside: Outside, priors: Settings | None) -> None:
        self.epoch = 0
        self._mount, self._focal_px, self._outside, self._settings = imu_from_cameras[0], focal_px, outside, priors
        self._rig = self._mount.inverse() @ imu_from_cameras
        self._starter = Starter(outside, self._rig, self._mount, focal_px)
        self._map: LocalMap | None = None
        self._priors: Priors | None = None
        self._camera = Poses(np.eye(3), np.zeros(3))  # at the last frame
        self._velocity: Array | None = None
        self._time_ns = self._good_ns = 0
        self._scale_deviation = 0.0

    @property
    def is_running(self) -> bool:
        return self._map is not None

    @property
    def depth_m(self) -> float:
        """The scene's median."""
        return 1 / self._map.inverse_depth if self._map else math.nan

    def forget_ground(self) -> None:
        self._starter.ground = None

    def note_ground(self, time_ns: int, height_m: float) -> None:
        if (altitude_m := self._outside.altitude_m(time_ns)) is not None:
            self._starter.ground = time_ns, altitude_m - height_m

    def on_tracks(
        self, time_ns: int, tracks: Tracks, previous_from_current: Array, guide: Guide | None = None
    ) -> VisualPose | OdometryLost:
        """`previous_from_current` is the IMU's rotation, and a `guide` has the IMU's pose."""
        turn = self._mount.rotation.T @ previous_from_current @ self._mount.rotation
        if self._map:
            return self._follow(self._map, time_ns, tracks, turn)
        if start := self._starter.offer(time_ns, tracks, turn, guide):
            self._begin(time_ns, start)
            self._starter.forget()
        return OdometryLost(time_ns, self.epoch, self._starter.waiting_for)

    def restart(self, time_ns: int, reason: str) -> OdometryLost:
        self.epoch += self._map is not None
        self._map = None
        self._starter.forget()
        return OdometryLost(time_ns, self.epoch, reason)

    def _begin(self, time_ns: int, start: Start) -> None:
        """The first pose comes with the next frame, which checks the map."""
        self._map, self._camera, self._velocity = start.local_map, start.local_map.newest.camera, start.velocity
        self._priors = Priors(self._settings) if self._settings else None
        self._scale_deviation, self._time_ns, self._good_ns = start.scale_deviation, time_ns, time_ns

    def _follow(self, local_map: LocalMap, time_ns: int, tracks: Tracks, turn: Array) -> VisualPose | OdometryLost:
        elapsed_s, self._time_ns = max((time_ns - self._time_ns) / NS_PER_S, 1e-3), time_ns
        last, is_stereo = self._camera, has_useful_stereo(tracks, self._rig)
        if is_stereo and self._scale_deviation > BY_STEREO:  # it would bend a map of another scale
            return self.restart(time_ns, STEREO_TAKES_OVER)
        step = np.zeros(3) if self._velocity is None else self._velocity * elapsed_s
        self._camera = guess = Poses(last.rotation @ turn, last.position + step)
        rows = np.flatnonzero(tracks.find(local_map.points.ids)[0])
        if len(rows) < _FEWEST_INLIERS:
            return self.restart(time_ns, "too few features")
        points = local_map.points.only(rows)
        sightings = sightings_of(tracks, points.ids, is_stereo)
        motion = optimise_motion(points, sightings, self._rig[: sightings.seen.shape[1]], guess)
        covariance = np.linalg.inv(motion.information) * motion.spread**2
        if complaint := _complaint(motion, covariance, int((points.has_depth() & motion.inliers).sum())):
            is_overdue = time_ns - self._good_ns > _GIVE_UP_AFTER_S * NS_PER_S
            return self.restart(time_ns, complaint) if is_overdue else OdometryLost(time_ns, self.epoch, complaint)

        self._good_ns, self._camera = time_ns, motion.camera
        velocity = (motion.camera.position - last.position) / elapsed_s
        if self._velocity is not None:
            velocity += (self._velocity - velocity) * math.exp(-elapsed_s / _SPEED_SETTLES_S)
        self._velocity = velocity
        self._hold_to_priors(local_map, motion, guess, velocity)
        self._keep_map(local_map, rows, motion, Keyframe(self._camera, tracks, is_stereo))
        deviations = np.sqrt(covariance.diagonal().reshape(2, 3).max(1))
        pose = local_map.origin + self._camera.position, self._camera.rotation, velocity, self._mount.matrix()
        features = int(motion.inliers.sum())
        return VisualPose(time_ns, self.epoch, *pose, deviations, self._scale_deviation, self.depth_m, features)

    def _hold_to_priors(self, local_map: LocalMap, motion: Motion, guess: Poses, velocity: Array) -> None:
        """The map turns with the pose, or the next refinement would undo the adjustment."""
        if self._priors is None:
            return
        camera, outside, time_ns = self._camera, self._outside, self._time_ns
        attitude, up_m = camera.rotation @ self._mount.rotation.T, -float(local_map.origin[2] + camera.position[2])
        target = self._priors.target(
            time_ns, attitude, up_m, velocity, outside.attitude(time_ns), outside.altitude_m(time_ns)
        )
        if target.any():
            rotation = exp_so3(weighed(target, motion, guess.rotation))
            turn = Poses(rotation, camera.position - rotation @ camera.position)
            local_map.move(turn)
            self._camera = turn @ camera

    def _keep_map(self, local_map: LocalMap, rows: np.ndarray, motion: Motion, frame: Keyframe) -> None:
        points = local_map.points
        points.failures[rows] = np.where(motion.inliers, 0, points.failures[rows] + 1)
        is_keyframe = self._is_keyframe(local_map.newest, frame)
        if is_keyframe:
            points.values[rows] = motion.refined
        if (is_bad := points.failures >= (1 if is_keyframe else _DROP_AT_FAILURES)).any():
            local_map.points = points.only(~is_bad)
        if is_keyframe:
            local_map.add(frame)
            self._camera = frame.camera
            if (dip := float(frame.camera.rotation[2, 2])) > _LOOKS_DOWN:
                local_map.lend_depth()
                self.note_ground(self._time_ns, dip * self.depth_m)

    def _is_keyframe(self, newest: Keyframe, frame: Keyframe) -> bool:
        present, rows = frame.tracks.find(newest.tracks.ids)
        if len(rows) < _KEYFRAME_BELOW_SHARE * max(len(frame.tracks), len(newest.tracks)):
            return True
        turn = newest.camera.rotation.T @ frame.camera.rotation
        first, second = newest.tracks.points[present, 0], frame.tracks.points[rows, 0]
        return parallax_px(first, second, turn, self._focal_px) > _KEYFRAME_PX


def _complaint(motion: Motion, covariance: Array, with_depth: int) -> str | None:
    if not (np.isfinite(covariance).all() and (covariance.diagonal() > 0).all()):
        return "numerical fault"
    if motion.inliers.sum() < _FEWEST_INLIERS or covariance.diagonal()[:3].max() > _MOST_TURN_DEVIATION**2:
        return "too few features"
    if motion.inliers.mean() < _LEAST_INLIER_SHARE or motion.spread > _MOST_SPREAD:
        return "features disagree"
    return "no usable depth" if with_depth < _FEWEST_WITH_DEPTH else None
