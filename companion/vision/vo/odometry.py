"""The `vo` odometry: initialises a map, tracks each frame against it, and initialises another when it is lost."""

import math

import numpy as np

from companion.geometry.poses import Poses
from companion.geometry.rotations import exp_so3
from companion.vision.tracks import Tracks
from companion.vision.vo.aiding import Aiding
from companion.vision.vo.initialiser import (
    LOOKS_DOWN_COSINE,
    STEREO_SCALE_DEVIATION,
    InitialMap,
    ScaleReference,
    VoInitialiser,
    has_useful_stereo,
    parallax_px,
)
from companion.vision.vo.local_map import Keyframe, LocalMap, Motion, observations_of, optimise_motion
from companion.vision.vo.priors import Priors, Settings, weighted_correction
from companion.vision.vo.range_scale import RangeScale
from drivers.samples import NS_PER_S, Array, OdometryLost, VisualPose

STEREO_TAKES_OVER = "stereo takes over"

# A frame's pose is withheld beyond any of these.
_MIN_INLIERS, _MIN_POINTS_WITH_DEPTH = 12, 8  # a pose has six unknowns, and outliers must be outvoted
_MIN_INLIER_SHARE = 0.5  # the robust weights rest on the median residual
_MAX_NOISE_RATIO = 6.0  # residuals this many times the assumed noise mean that the map is wrong
_MAX_ROTATION_DEVIATION_RAD = math.radians(0.6)  # features bunched in one spot confuse rotation with translation
_RESTART_AFTER_S = 0.5  # the constant-velocity prediction does not bridge a longer loss

_DROP_AT_FAILURES = 3  # frames in a row as an outlier: one may be chance
_KEYFRAME_PARALLAX_PX = 30.0  # a hundred times the noise, which gives a new point a good depth
_KEYFRAME_BELOW_SHARE = 0.7  # of the features in common with the last keyframe, as only a keyframe adds points
_VELOCITY_TIME_CONSTANT_S = 0.3  # smooths the differences of positions


class VisualOdometry:
    def __init__(self, imu_from_cameras: Poses, focal_px: float, aiding: Aiding, priors: Settings | None) -> None:
        self.epoch = 0
        self._mount, self._focal_px, self._aiding, self._settings = imu_from_cameras[0], focal_px, aiding, priors
        self._rig = self._mount.inverse() @ imu_from_cameras
        self._initialiser = VoInitialiser(aiding, self._rig, self._mount, focal_px)
        self._map: LocalMap | None = None
        self._priors: Priors | None = None
        self._camera = Poses(np.eye(3), np.zeros(3))  # at the last frame
        self._velocity: Array | None = None
        self._time_ns = self._good_ns = 0
        self._scale_deviation, self._range_scale = 0.0, RangeScale(0.0)

    @property
    def is_running(self) -> bool:
        return self._map is not None

    @property
    def depth_m(self) -> float:
        """The scene's median depth, or NaN without a map."""
        return 1 / self._map.inverse_depth if self._map else math.nan

    def remount(self, imu_from_cameras: Poses) -> None:
        """While it is not running."""
        ground, self._mount = self._initialiser.ground, imu_from_cameras[0]
        self._rig = self._mount.inverse() @ imu_from_cameras
        self._initialiser = VoInitialiser(self._aiding, self._rig, self._mount, self._focal_px)
        self._initialiser.ground = ground

    def forget_ground(self) -> None:
        self._initialiser.ground = None

    def note_ground(self, time_ns: int, height_m: float) -> None:
        """Remembers the ground's barometric altitude, from which a later initialisation can take its scale."""
        if (altitude_m := self._aiding.altitude_m(time_ns)) is not None:
            self._initialiser.ground = time_ns, altitude_m - height_m

    def on_tracks(
        self, time_ns: int, tracks: Tracks, previous_from_current: Array, scale_reference: ScaleReference | None = None
    ) -> VisualPose | OdometryLost:
        """`previous_from_current` is the IMU's rotation, and a `scale_reference` has the IMU's pose."""
        rotation = self._mount.rotation.T @ previous_from_current @ self._mount.rotation
        if self._map:
            return self._track(self._map, time_ns, tracks, rotation)
        if initial := self._initialiser.offer(time_ns, tracks, rotation, scale_reference):
            self._begin(time_ns, initial)
        return OdometryLost(time_ns, self.epoch, self._initialiser.waiting_for)

    def restart(self, time_ns: int, reason: str) -> OdometryLost:
        self.epoch += self._map is not None
        self._map = None
        self._initialiser.forget()
        return OdometryLost(time_ns, self.epoch, reason)

    def _begin(self, time_ns: int, initial: InitialMap) -> None:
        """The first pose comes with the next frame, which checks the map."""
        self._map, self._camera, self._velocity = initial.local_map, initial.local_map.newest.camera, initial.velocity
        self._priors = Priors(self._settings) if self._settings else None
        self._scale_deviation, self._time_ns, self._good_ns = initial.scale_deviation, time_ns, time_ns
        self._range_scale = RangeScale(initial.scale_deviation)
        if self._hold_scale(initial.local_map) or not initial.needs_range:
            self._initialiser.forget()
        else:
            self._map = None

    def _hold_scale(self, local_map: LocalMap) -> bool:
        """Returns whether the rangefinder has just measured this map for the first time. Stereo needs none."""
        if local_map.newest.is_stereo or self._velocity is None:
            return False
        scale, velocity = self._range_scale, self._mount.rotation @ self._camera.rotation.T @ self._velocity
        was_measured, spot = scale.is_measured, self._aiding.rangefinder.spot(self._time_ns, self._mount, velocity)
        self._velocity = self._velocity * scale.update(local_map, spot)
        if is_first := scale.is_measured and not was_measured:
            self._scale_deviation = scale.deviation
        return is_first

    def _track(self, local_map: LocalMap, time_ns: int, tracks: Tracks, rotation: Array) -> VisualPose | OdometryLost:
        elapsed_s, self._time_ns = max((time_ns - self._time_ns) / NS_PER_S, 1e-3), time_ns
        last, is_stereo = self._camera, has_useful_stereo(tracks, self._rig)
        if is_stereo and self._scale_deviation > STEREO_SCALE_DEVIATION:  # stereo would distort a monocular map
            return self.restart(time_ns, STEREO_TAKES_OVER)
        step = np.zeros(3) if self._velocity is None else self._velocity * elapsed_s
        self._camera = guess = Poses(last.rotation @ rotation, last.position + step)
        rows = np.flatnonzero(tracks.find(local_map.points.ids)[0])
        if len(rows) < _MIN_INLIERS:
            return self.restart(time_ns, "too few features")
        points = local_map.points.only(rows)
        observations = observations_of(tracks, points.ids, is_stereo)
        motion = optimise_motion(points, observations, self._rig[: observations.seen.shape[1]], guess)
        covariance = np.linalg.inv(motion.information) * motion.noise_ratio**2
        if fault := _fault(motion, covariance, int((points.has_depth() & motion.inliers).sum())):
            is_overdue = time_ns - self._good_ns > _RESTART_AFTER_S * NS_PER_S
            return self.restart(time_ns, fault) if is_overdue else OdometryLost(time_ns, self.epoch, fault)

        self._good_ns, self._camera = time_ns, motion.camera
        velocity = (motion.camera.position - last.position) / elapsed_s
        if self._velocity is not None:
            velocity += (self._velocity - velocity) * math.exp(-elapsed_s / _VELOCITY_TIME_CONSTANT_S)
        self._velocity = velocity
        self._apply_priors(local_map, motion, guess, velocity)
        self._update_map(local_map, rows, motion, Keyframe(self._camera, tracks, is_stereo))
        deviations = np.sqrt(covariance.diagonal().reshape(2, 3).max(1))
        pose = local_map.origin + self._camera.position, self._camera.rotation, velocity, self._mount.matrix()
        features = int(motion.inliers.sum())
        return VisualPose(time_ns, self.epoch, *pose, deviations, self._scale_deviation, self.depth_m, features)

    def _apply_priors(self, local_map: LocalMap, motion: Motion, guess: Poses, velocity: Array) -> None:
        """The map rotates with the pose, or the next refinement would undo the adjustment."""
        if self._priors is None:
            return
        camera, aiding, time_ns = self._camera, self._aiding, self._time_ns
        attitude, up_m = camera.rotation @ self._mount.rotation.T, -float(local_map.origin[2] + camera.position[2])
        target = self._priors.target(
            time_ns, attitude, up_m, velocity, aiding.attitude(time_ns), aiding.altitude_m(time_ns)
        )
        if target.any():
            rotation = exp_so3(weighted_correction(target, motion, guess.rotation))
            about_camera = Poses(rotation, camera.position - rotation @ camera.position)
            local_map.move(about_camera)
            self._camera = about_camera @ camera

    def _update_map(self, local_map: LocalMap, rows: np.ndarray, motion: Motion, frame: Keyframe) -> None:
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
            # What the navigation tier has learnt of the old scale no longer holds, and a new epoch tells it so.
            self.epoch += self._hold_scale(local_map)
            if (down_cosine := float(frame.camera.rotation[2, 2])) > LOOKS_DOWN_COSINE:
                local_map.assume_flat_ground()
                self.note_ground(self._time_ns, down_cosine * self.depth_m)

    def _is_keyframe(self, newest: Keyframe, frame: Keyframe) -> bool:
        present, rows = frame.tracks.find(newest.tracks.ids)
        if len(rows) < _KEYFRAME_BELOW_SHARE * max(len(frame.tracks), len(newest.tracks)):
            return True
        rotation = newest.camera.rotation.T @ frame.camera.rotation
        first, second = newest.tracks.points[present, 0], frame.tracks.points[rows, 0]
        return parallax_px(first, second, rotation, self._focal_px) > _KEYFRAME_PARALLAX_PX


def _fault(motion: Motion, covariance: Array, with_depth: int) -> str | None:
    if not (np.isfinite(covariance).all() and (covariance.diagonal() > 0).all()):
        return "numerical fault"
    if motion.inliers.sum() < _MIN_INLIERS or covariance.diagonal()[:3].max() > _MAX_ROTATION_DEVIATION_RAD**2:
        return "too few features"
    if motion.inliers.mean() < _MIN_INLIER_SHARE or motion.noise_ratio > _MAX_NOISE_RATIO:
        return "features disagree"
    return "no usable depth" if with_depth < _MIN_POINTS_WITH_DEPTH else None
