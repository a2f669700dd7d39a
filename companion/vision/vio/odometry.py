"""The `vio` odometry: starts a filter, runs it, and starts another when it is lost."""

import math
from dataclasses import replace

import numpy as np

from companion.config.schema import OdometryConfig
from companion.geometry.poses import Poses
from companion.geometry.quick import median
from companion.inertial.buffer import ImuBuffer
from companion.vision.projection import inverse_depths_from
from companion.vision.tracks import Tracks
from companion.vision.vio.altitude import AltitudePrior
from companion.vision.vio.estimator import Estimator, Support
from companion.vision.vio.filter import Rig, WindowFilter
from companion.vision.vio.health import Health
from companion.vision.vio.start import Start, Starter
from drivers.samples import (
    NS_PER_S,
    Array,
    Calibration,
    OdometryLost,
    OdometryPose,
    OdometrySeed,
)

_MAX_IMU_GAP_S = 0.5
_MAX_FRAME_GAP_S = 3.0
_TIME_OFFSET_DEVIATION_S = 0.02
_MAX_OFFSET_ERROR_S = 0.25
# Radians and metres: of the cameras together on the IMU, and of one camera against the other.
_MOUNTING_DEVIATION = (0.015, 0.01)
_STEREO_DEVIATION = (0.001, 0.0002)
# What a run has learnt of the rig is handed on only from a stretch that stayed healthy this long afterwards.
_PROVEN_AFTER_S = 5.0
_LEADING_DISPARITY_PX = 6.0  # below this, the IMU outweighs the baseline


def calibrated_rig(calibration: Calibration, config: OdometryConfig) -> Rig:
    cameras = calibration.cameras[:2]
    mountings = Poses.from_matrices(np.array([camera.imu_from_camera for camera in cameras]))
    covariance = np.zeros((1 + 6 * len(cameras),) * 2)
    if config.estimate_time_offset:
        covariance[0, 0] = _TIME_OFFSET_DEVIATION_S**2
    if config.estimate_extrinsics:
        first, last = mountings[0].adjoint(), mountings[-1].adjoint()
        together = first @ np.diag(np.repeat(_MOUNTING_DEVIATION, 3) ** 2) @ first.T
        covariance[1:, 1:] = np.tile(together, (len(cameras), len(cameras)))
        covariance[-6:, -6:] += last @ np.diag(np.repeat(_STEREO_DEVIATION, 3) ** 2) @ last.T
    return Rig(cameras[0].time_offset_s, mountings, covariance)


class VisualInertialOdometry:
    def __init__(self, calibration: Calibration, config: OdometryConfig, imu: ImuBuffer, first_epoch: int) -> None:
        self.epoch = first_epoch
        self._imu = imu
        self._focal_px = calibration.cameras[0].intrinsics[0]
        places = [camera.imu_from_camera[:3, 3] for camera in calibration.cameras[:2]]
        self._stereo_reach_m = self._focal_px * math.dist(places[0], places[-1]) / _LEADING_DISPARITY_PX
        self._adaptive = config.outliers == "adaptive"
        self._rig = calibrated_rig(calibration, config)
        self._calibrated_offset_s = self._rig.time_offset_s
        self._gyro_bias: Array = np.zeros(3)
        self._candidate: tuple[int, Rig, Array] | None = None
        self._starter = Starter(imu, self._rig, self._gyro_bias, may_be_flying=first_epoch > 0)
        self._estimator: Estimator | None = None
        self._health, self._altitude, self._depth_m = Health(0), AltitudePrior(), math.nan

    @property
    def time_offset_s(self) -> float:
        return self._estimator.window.time_offset_s if self._estimator else self._rig.time_offset_s

    @property
    def gyro_bias(self) -> Array:
        return self._estimator.window.state.gyro_bias if self._estimator else self._gyro_bias

    @property
    def imu_from_camera(self) -> Array:
        return (self._estimator.window if self._estimator else self._rig).imu_from_cameras[0].matrix()

    @property
    def is_running(self) -> bool:
        return self._estimator is not None

    @property
    def depth_m(self) -> float:
        """The landmarks' median. NaN without any."""
        return self._depth_m if self._estimator else math.nan

    def on_tracks(self, stamp_ns: int, tracks: Tracks) -> OdometryPose | OdometryLost:
        time_ns = stamp_ns + round(self.time_offset_s * NS_PER_S)
        if self._estimator:
            return self._run(self._estimator, time_ns, tracks)
        start = self._starter.offer(stamp_ns, tracks)
        return self._begin(start, tracks) if start else OdometryLost(time_ns, self.epoch, "starting")

    def use_spare_time(self) -> None:
        if self._estimator:
            self._estimator.use_spare_time()

    def hold_altitude(self, altitude_m: float) -> None:
        if self._estimator:
            self._altitude.update(self._estimator.window, altitude_m)

    def take_seed(self, seed: OdometrySeed) -> None:
        self._starter.seed = seed

    def restart(self, time_ns: int, reason: str) -> OdometryLost:
        self.epoch += self._estimator is not None
        self._estimator = self._candidate = None
        seed, self._starter = self._starter.seed, Starter(self._imu, self._rig, self._gyro_bias, may_be_flying=True)
        self._starter.seed = seed if seed and seed.faulty_epoch >= self.epoch - 1 else None
        return OdometryLost(time_ns, self.epoch, reason)

    def _begin(self, start: Start, tracks: Tracks) -> OdometryPose | OdometryLost:
        window = WindowFilter(start.state, start.covariance, replace(self._rig, time_offset_s=start.time_offset_s))
        self._estimator = estimator = Estimator(window, self._imu, self._focal_px, self._adaptive)
        self._altitude = AltitudePrior()
        self._health = Health(start.state.time_ns, unproven=start.is_seeded)
        return self._judge(window, estimator.step(start.state.time_ns, tracks))

    def _run(self, estimator: Estimator, time_ns: int, tracks: Tracks) -> OdometryPose | OdometryLost:
        since_ns = estimator.window.state.time_ns
        if time_ns - since_ns > _MAX_FRAME_GAP_S * NS_PER_S:
            return self.restart(time_ns, "no frames")
        if self._imu.longest_gap_s(since_ns, time_ns) > _MAX_IMU_GAP_S:
            return self.restart(time_ns, "no IMU")
        return self._judge(estimator.window, estimator.step(time_ns, tracks))

    def _judge(self, window: WindowFilter, support: Support) -> OdometryPose | OdometryLost:
        state, self._depth_m = window.state, _median_depth_m(window)
        if not abs(window.time_offset_s - self._calibrated_offset_s) < _MAX_OFFSET_ERROR_S:
            return self.restart(state.time_ns, "impossible time offset")
        covariance = state.plain_covariance(window.covariance)
        if complaint := self._health.judge(state, covariance, support):
            self._candidate = None
            if complaint.fatal:
                return self.restart(state.time_ns, complaint.reason)
            return OdometryLost(state.time_ns, self.epoch, complaint.reason)
        self._remember_rig(window)
        return OdometryPose(
            state.time_ns,
            self.epoch,
            window.origin + state.position,
            state.world_from_imu,
            state.velocity,
            covariance,
            state.gyro_bias,
            state.accel_bias,
            support.tracked,
            self._stereo_reach_m > self.depth_m,
        )

    def _remember_rig(self, window: WindowFilter) -> None:
        if self._candidate:
            since_ns, rig, gyro_bias = self._candidate
            if window.state.time_ns - since_ns < _PROVEN_AFTER_S * NS_PER_S:
                return
            # The covariance stays the calibration's, so that a next run can still undo a wrong lesson.
            self._rig, self._gyro_bias = replace(rig, covariance=self._rig.covariance), gyro_bias
        self._candidate = (window.state.time_ns, window.rig(), window.state.gyro_bias)


def _median_depth_m(window: WindowFilter) -> float:
    """From the camera as it is now: in a climb, an anchor is many metres lower."""
    points, anchors = window.landmarks.points, window.anchor_poses(window.landmarks.anchors)
    if not len(points):
        return math.nan
    camera = Poses(window.state.world_from_imu, window.state.position) @ window.imu_from_cameras[0]
    return 1 / max(median(inverse_depths_from(camera, points, anchors)), 1e-4)
