"""The `vio` odometry, frame by frame.

It initialises a filter, gives out the poses that `Health` passes, and initialises another when that one is lost.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from companion.config.schema import Config
from companion.geometry.poses import Poses
from companion.geometry.quick import median
from companion.inertial.buffer import ImuBuffer
from companion.vision.projection import inverse_depths_from
from companion.vision.ranging import Rangefinder
from companion.vision.tracks import Stamp, Tracks
from companion.vision.vio import tuning, updates
from companion.vision.vio.filter import WindowFilter
from companion.vision.vio.health import NO_SCALE, FeatureCounts, Health, Proof, is_failure
from companion.vision.vio.initialiser import VioInitialiser
from companion.vision.vio.msckf import Msckf
from companion.vision.vio.priors import prior_root, widened_root
from companion.vision.vio.rig import Rig
from drivers.samples import NS_PER_S, Array, Calibration, OdometryLost, OdometryPose, OdometrySeed


@dataclass(frozen=True, slots=True, eq=False)
class Learnt:
    """What a filter has learnt that outlives it."""

    time_ns: int
    rig: Rig
    rig_root: Array  # times its transpose, the covariance with which the next filter begins
    gyro_bias: Array
    tracked_s: float = 0.0  # for how long there had been poses


class VisualInertialOdometry:
    def __init__(
        self, calibration: Calibration, config: Config, imu: ImuBuffer, first_epoch: int, rangefinder: Rangefinder
    ) -> None:
        self.epoch = first_epoch
        self._imu, self._rangefinder = imu, rangefinder
        self._focal_px = calibration.cameras[0].intrinsics[0]
        positions = [camera.imu_from_camera[:3, 3] for camera in calibration.cameras[:2]]
        baseline_m = math.dist(positions[0], positions[-1])
        self._stereo_range_m = self._focal_px * baseline_m / tuning.STEREO_SCALE_DISPARITY_PX
        self._adaptive = config.odometry.outliers == "adaptive"
        # What a restart begins with, and what will replace it if the filter stays healthy.
        rig = Rig.of(calibration, config.camera.readout_s or 0.0)
        self.stated = self.proven = Learnt(0, rig, prior_root(rig, config), np.zeros(3))
        self._unproven: deque[Learnt] = deque()
        self._initialiser = self._new_initialiser(may_be_flying=first_epoch > 0)
        self._msckf: Msckf | None = None
        self._health, self._baro, self._depth_m = Health(0), updates.BaroHeight(), math.nan
        self._failures = 0  # since a filter last stayed healthy

    @property
    def rig(self) -> Rig:
        return self._msckf.window.rig if self._msckf else self.proven.rig

    @property
    def rig_covariance(self) -> Array | None:
        """None unless the filter is giving poses and refining the rig."""
        window = self._msckf.window if self._msckf and self._unproven else None
        return window.covariance[window.rig_states, window.rig_states] if window and not window.holds_cameras else None

    @property
    def tilt_deviation(self) -> float:
        return math.sqrt(self._msckf.window.covariance.diagonal()[:2].max()) if self._msckf else math.inf

    @property
    def time_offset_s(self) -> float:
        return self.rig.time_offset_s

    @property
    def gyro_bias(self) -> Array:
        return self._msckf.window.state.gyro_bias if self._msckf else self.proven.gyro_bias

    @property
    def imu_from_camera(self) -> Array:
        return self.rig.imu_from_cameras[0].matrix()

    @property
    def is_running(self) -> bool:
        return self._msckf is not None

    @property
    def is_proven(self) -> bool:
        """Whether the running filter has passed the proof of its start."""
        return self._msckf is not None and self._health.proof is None

    @property
    def is_borne_out(self) -> bool:
        return self._msckf is not None and self._health.is_borne_out

    @property
    def may_skip(self) -> bool:
        """A filter takes every frame until features have first updated it, so that its proof is soon over."""
        return self._msckf is not None and (self._health.proof is None or self._health.proof.has_features)

    @property
    def reprojection_px(self) -> float:
        return self._msckf.reprojection_px if self._msckf else math.nan

    @property
    def depth_m(self) -> float:
        """The landmarks' median depth, or NaN without any."""
        return self._depth_m if self._msckf else math.nan

    def on_tracks(self, stamp: Stamp, tracks: Tracks) -> OdometryPose | OdometryLost:
        time_ns = self.rig.time_of(stamp)
        if self._msckf:
            since_ns = self._msckf.window.state.time_ns
            if time_ns - since_ns > tuning.MAX_FRAME_GAP_S * NS_PER_S:
                return self.restart(time_ns, "no frames")
            if proof := self._health.proof:
                if self._imu.is_in_gap(since_ns, time_ns):  # the cameras alone prove nothing
                    return self.restart(time_ns, "no IMU")
                is_waiting = proof.lacks_scale and proof.elapsed_s(time_ns) > tuning.SEED_AFTER_SCALE_WAIT_S
                if is_waiting and self._initialiser.from_seed(stamp.steady_ns):
                    return self.restart(time_ns, NO_SCALE)
        elif initial := self._initialiser.offer(stamp, tracks):
            time_ns, window = initial.state.time_ns, WindowFilter(initial.state, initial.rig, initial.covariance)
            stillness = self._initialiser.stillness
            self._msckf = Msckf(window, self._imu, self._focal_px, self._adaptive, stillness, self._rangefinder)
            proof = Proof.of(time_ns, initial, self._failures)
            self._health, self._baro = Health(time_ns, proof), updates.BaroHeight()
            for its_stamp, its_tracks in initial.earlier:
                self._result(window, its_tracks, self._msckf.step(its_stamp, its_tracks))
                if not self.is_running:
                    return OdometryLost(self.rig.time_of(stamp), self.epoch, "starting")
        else:
            return OdometryLost(time_ns, self.epoch, "starting")
        return self._result(self._msckf.window, tracks, self._msckf.step(stamp, tracks))

    def between_steps(self) -> None:
        """For a frame that has no step."""
        if self._msckf:
            self._msckf.between_steps()

    def fuse_altitude(self, altitude_m: float) -> None:
        if self._msckf:
            self._baro.update(self._msckf.window, altitude_m)

    def take_seed(self, seed: OdometrySeed) -> None:
        self._initialiser.seed = seed

    def restart(self, time_ns: int, reason: str) -> OdometryLost:
        """A filter that has given no pose ends no epoch, and is no restart to the navigation tier."""
        self._failures += self.is_running and is_failure(reason)
        self.epoch += self.is_proven
        self._msckf, self._unproven = None, deque()
        seed = self._initialiser.seed
        self._initialiser = self._new_initialiser(may_be_flying=True)
        # A seed is kept only if the navigation tier has already taken the failed epoch out of it.
        self._initialiser.seed = seed if seed and seed.faulty_epoch >= self.epoch - 1 else None
        return OdometryLost(time_ns, self.epoch, reason)

    def _result(self, window: WindowFilter, tracks: Tracks, counts: FeatureCounts) -> OdometryPose | OdometryLost:
        state, self._depth_m = window.state, _median_depth_m(window)
        if not abs(window.rig.time_offset_s - self.stated.rig.time_offset_s) < tuning.MAX_TIME_OFFSET_ERROR_S:
            return self.restart(state.time_ns, "impossible time offset")
        covariance = state.plain_covariance(window.covariance)
        if fault := self._health.check(state, covariance, counts, lambda: self._scale_deviation(window)):
            self._unproven.clear()
            if fault.is_fatal:
                return self.restart(state.time_ns, fault.reason)
            return OdometryLost(state.time_ns, self.epoch, fault.reason)
        if self._imu.is_in_gap(state.time_ns):
            return OdometryLost(state.time_ns, self.epoch, "no IMU")
        self._save_calibration(window)
        return OdometryPose(
            state.time_ns,
            self.epoch,
            window.origin + state.position,
            state.world_from_imu,
            state.velocity,
            covariance,
            state.gyro_bias,
            state.accel_bias,
            counts.tracked,
            self._rests_on_stereo(window, tracks) or bool(self._msckf and self._msckf.range.gives_scale),
        )

    def _scale_deviation(self, window: WindowFilter) -> float:
        is_shaken = window.camera_count == 1 and self._imu.quality.is_shaken
        return window.scale_deviation() * (tuning.SHAKEN_SCALE_FACTOR if is_shaken else 1.0)

    def _rests_on_stereo(self, window: WindowFilter, tracks: Tracks) -> bool:
        """The first poses have no landmarks yet, so there the features' disparity decides."""
        if not math.isnan(self._depth_m):
            return self._depth_m < self._stereo_range_m
        disparities_px = tracks.disparities_px(window.rig.imu_from_cameras)
        return bool(2 * (disparities_px > tuning.STEREO_SCALE_DISPARITY_PX).sum() > len(disparities_px))

    def _save_calibration(self, window: WindowFilter) -> None:
        """Keeps the rig and the gyro bias for a restart, once the filter has stayed healthy on them."""
        now_ns, unproven = window.state.time_ns, self._unproven
        if unproven and now_ns - unproven[-1].time_ns < tuning.CALIBRATION_EVERY_S * NS_PER_S:
            return
        tracked_s = unproven[-1].tracked_s + tuning.CALIBRATION_EVERY_S if unproven else self.proven.tracked_s
        root = widened_root(window.covariance[window.rig_states, window.rig_states], self.stated.rig_root)
        unproven.append(Learnt(now_ns, window.rig, root, window.state.gyro_bias, tracked_s))
        if now_ns - unproven[0].time_ns >= tuning.CALIBRATION_PROVEN_AFTER_S * NS_PER_S:
            self.proven, self._failures = unproven.popleft(), 0

    def _new_initialiser(self, may_be_flying: bool) -> VioInitialiser:
        known = self.proven
        return VioInitialiser(self._imu, known.rig, known.rig_root, known.gyro_bias, may_be_flying, self._rangefinder)


def _median_depth_m(window: WindowFilter) -> float:
    """From the present camera, because in a climb the anchors are many metres lower."""
    points, anchors = window.landmarks.points, window.anchor_poses(window.landmarks.anchors)
    if not len(points):
        return math.nan
    camera = Poses(window.state.world_from_imu, window.state.position) @ window.rig.imu_from_cameras[0]
    return 1 / max(median(inverse_depths_from(camera, points, anchors)), 1e-4)
