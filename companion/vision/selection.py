"""Runs the tracker on each frame, and feeds `vio`, `vo`, or whichever of them suits the scene and the IMU.

One odometry is active, and its results go out. With `odometry.source: auto`, the other runs as a standby whenever it
would suit better, and takes over once it has proven itself.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from companion.config.schema import Config
from companion.failures import reason_for
from companion.geometry.poses import Poses
from companion.inertial.buffer import ImuBuffer, ImuSpan
from companion.inertial.propagation import rotation_over
from companion.inertial.quality import HIGH_VIBRATION_M_S2
from companion.inertial.scale import vio_scale_deviation
from companion.inertial.state import VELOCITY
from companion.vision.ranging import Rangefinder
from companion.vision.tracks import Stamp, Tracks, TrackSource
from companion.vision.vio.health import DISAGREEMENT, OBSTRUCTION
from companion.vision.vio.odometry import VisualInertialOdometry
from companion.vision.vio.rig import Rig
from companion.vision.vo.aiding import Aiding
from companion.vision.vo.initialiser import MIN_FEATURES, ScaleReference
from companion.vision.vo.odometry import STEREO_TAKES_OVER, VisualOdometry
from companion.vision.vo.priors import SETTINGS
from drivers.samples import (
    NS_PER_S,
    Array,
    AttitudeSample,
    BaroSample,
    Calibration,
    CameraCalibration,
    Frame,
    OdometryLost,
    OdometryPose,
    OdometryResult,
    OdometrySeed,
    RangeSample,
    VisualPose,
)

# The scene's depth beyond which a small stereo baseline measures nothing, with hysteresis.
_VO_ABOVE_M, _VIO_BELOW_M = 20.0, 12.0
# A camera that looks ahead loses its map in every turn on the spot, which `vio` rides out and `vo` does not.
_LOOKS_DOWN_COSINE = math.cos(math.radians(55))
_MIN_VIO_IMU_HZ = 45.0  # just under a 50 Hz stream: slower samples cannot be integrated on a multirotor
_VIO_HEAD_START_NS = 3 * NS_PER_S  # `vio` tries first, as it needs no other source of scale and bears a poor view
# The standby must give poses for this long before it takes over. For `vio` the time doubles at each failure, up to the
# second value, because a badly shaken IMU would make it fail again and again.
_PROBATION_NS, _MAX_PROBATION_NS = NS_PER_S, 32 * NS_PER_S
_REFUTED_NS = 10 * NS_PER_S  # time for a moving thing to pass, and for `vio` to start again
_YOUNG_NS = 5 * NS_PER_S  # in which `vio` is still correcting its scale
# `vio` steps on every second frame at 20 Hz, and every third at 30. A track's errors are too correlated from frame to
# frame for more steps to add accuracy.
_MAX_STEP_INTERVAL_NS = 11 * NS_PER_S // 100
# But it skips no frame over which clipping or a gap adds more noise than this, in rad and m/s. The IMU alone would
# then carry the filter further off than an update can correct.
_MAX_SKIPPED_VARIANCES = np.repeat([0.01, 0.2], 3) ** 2

_Odometry = VisualInertialOdometry | VisualOdometry


@dataclass(frozen=True, slots=True, eq=False)
class _Step:
    """One tracked frame, as either odometry takes it."""

    stamp: Stamp
    time_ns: int  # on the IMU's clock
    tracks: Tracks
    previous_from_current: Array  # the IMU's rotation since the last frame
    refined: Rig | None  # for `vo`, if it is not to use the stated lenses

    def run(self, odometry: _Odometry, scale_reference: ScaleReference | None = None) -> OdometryResult:
        if isinstance(odometry, VisualOdometry):
            tracks = self.refined.undistorted(self.tracks) if self.refined else self.tracks
            return odometry.on_tracks(self.time_ns, tracks, self.previous_from_current, scale_reference)
        return odometry.on_tracks(self.stamp, self.tracks)


class Selection:
    def __init__(
        self, calibration: Calibration, config: Config, imu: ImuBuffer, tracker: TrackSource, first_epoch: int
    ) -> None:
        self._imu, self._tracker, self._is_auto = imu, tracker, config.odometry.source == "auto"
        self._vio_fuses_baro = config.odometry.source == "vio" and config.odometry.priors != "off"
        self._rangefinder = Rangefinder(config.range, imu)
        self._aiding = Aiding(imu, self._rangefinder)
        self.vio = VisualInertialOdometry(calibration, config, imu, first_epoch, self._rangefinder)
        mounts = Poses.from_matrices(np.array([camera.imu_from_camera for camera in calibration.cameras[:2]]))
        focal_px = calibration.cameras[0].intrinsics[0]
        self._vo = VisualOdometry(mounts, focal_px, self._aiding, SETTINGS.get(config.odometry.priors))
        self._vo.epoch = first_epoch
        self._vo_offset_s = self.vio.time_offset_s  # held, as the navigation tier takes a delay to be constant
        self.is_miscalibrated = False  # until then, the stated calibration is better than what a short flight shows
        self._vo_rig: Rig | None = None  # what `vio` had learnt when `vo` last began to run beside it
        self.tracks: Tracks | None = None  # of the last step
        self.stereo_matches = 0  # on the last step that looked for them
        self._previous_ns: int | None = None  # the last frame's stamp
        self._tracked_ns: int | None = None  # that of the last frame which the tracker saw
        self._stepped_ns = 0  # the stamp of the last frame on which a step was due

        self._active: _Odometry = self._vo if config.odometry.source == "vo" else self.vio
        self._running_since_ns = 0
        self._last_pose_ns: int | None = None  # or when there was last nothing to see, or no IMU
        self._refuted_until_ns = 0
        self._standby_runs = False
        self._standby_poses_since_ns: int | None = None
        self._vio_probation_ns = _PROBATION_NS

    @property
    def epoch(self) -> int:
        return self._active.epoch

    @property
    def time_offset_s(self) -> float:
        return self.vio.time_offset_s if self._active is self.vio else self._vo_offset_s

    @property
    def gyro_bias(self) -> Array:
        return self.vio.gyro_bias if self._active is self.vio else self._aiding.gyro_bias

    @property
    def imu_from_camera(self) -> Array:
        """4x4, the present estimate for the first camera."""
        return self.vio.imu_from_camera

    @property
    def cameras(self) -> tuple[CameraCalibration, ...]:
        """As the active odometry takes them to be."""
        return (self.vio.rig if self._active is self.vio else self._vo_rig or self.vio.stated.rig).cameras()

    @property
    def is_borne_out(self) -> bool:
        """Whether the features of the last step have confirmed what the IMU predicted of them."""
        return self._active is self.vio and self.vio.is_borne_out

    @property
    def depth_m(self) -> float:
        """The scene's median depth, or NaN if it is unknown."""
        return self._active.depth_m

    def on_frame(self, frame: Frame, stamp: Stamp) -> OdometryResult | None:
        """None for a frame between two steps of `vio`. Any exception restarts the odometry."""
        time_ns = frame.time_ns + round(self.time_offset_s * NS_PER_S)
        try:
            with np.errstate(all="ignore"):
                return self._process(frame, stamp, time_ns)
        except Exception as error:
            return self._active.restart(time_ns, reason_for(error))

    def on_aiding(self, sample: AttitudeSample | BaroSample | RangeSample | OdometrySeed) -> None:
        """A seed is the navigation tier's state. It also carries the monitor's order to restart."""
        if isinstance(sample, RangeSample):
            self._rangefinder.add(sample)
        else:
            self._aiding.add(sample)
        if isinstance(sample, OdometrySeed):
            self.vio.take_seed(sample)
            if self._active.is_running and self.epoch <= sample.faulty_epoch:
                self._active.restart(sample.time_ns, "failed the monitor")
                # The standby's scale and the ground's altitude may have come from the odometry that failed.
                self._stop_standby(sample.time_ns)
                self._vo.forget_ground()

    def _process(self, frame: Frame, stamp: Stamp, time_ns: int) -> OdometryResult | None:
        previous_ns, self._previous_ns = self._previous_ns or frame.time_ns, frame.time_ns
        since_ns = time_ns - (frame.time_ns - (self._tracked_ns or frame.time_ns))
        span, is_in_gap = self._imu.span(since_ns, time_ns), self._imu.is_in_gap(since_ns, time_ns)
        runs_vo = self._active is self._vo or self._standby_runs
        may_skip = self.vio.may_skip and not (runs_vo or is_in_gap) and _is_clean(span)
        is_between_steps = not self._step_is_due(previous_ns, frame.time_ns) and may_skip
        is_calm = may_skip and self.tracks is not None and self.tracks.is_predictable
        if is_between_steps and is_calm:
            self.vio.between_steps()
            return None

        self._tracked_ns = frame.time_ns
        rotation = np.eye(3) if is_in_gap else rotation_over(span, self.gyro_bias)
        # The tracker knows only the stated mounting, so it gets the rotation that gives the camera's under that.
        mounts = self.vio.stated.rig.imu_from_cameras.rotation[0] @ self.vio.imu_from_camera[:3, :3].T
        as_stated = mounts @ rotation @ mounts.T
        if is_between_steps:
            self._tracker.track(_left_of(frame), as_stated)
            self.vio.between_steps()
            return None

        # While all is as predicted, the right image adds no accuracy on more than every second step.
        omits_right = is_calm and self.is_borne_out and self.tracks is not None and self.tracks.seen[:, 1:].any()
        self.tracks = self._tracker.track(_left_of(frame) if omits_right else frame, as_stated)
        if not omits_right:
            self.stereo_matches = int(np.count_nonzero(self.tracks.seen[:, 1:]))
        step = _Step(stamp, time_ns, self.tracks, rotation, self._vo_rig)
        if self._is_auto and self._active is self.vio and self._imu_is_slow():
            self._hand_over(time_ns)
        result = step.run(self._active)
        if isinstance(result, OdometryPose) and self._looks_down(result):
            self._use_baro(time_ns, self.vio.depth_m)
        return self._run_standby(step, result) if self._is_auto else result

    def _step_is_due(self, previous_ns: int, stamp_ns: int) -> bool:
        """Whether the next frame would come too long after the last step."""
        if 0 < 2 * stamp_ns - previous_ns - self._stepped_ns < _MAX_STEP_INTERVAL_NS:
            return False
        self._stepped_ns = stamp_ns
        return True

    def _use_baro(self, time_ns: int, height_m: float) -> None:
        if math.isfinite(height_m) and (altitude_m := self._aiding.altitude_m(time_ns)) is not None:
            self._vo.note_ground(time_ns, height_m)
            if self._vio_fuses_baro and height_m > _VO_ABOVE_M:
                self.vio.fuse_altitude(altitude_m)

    @property
    def _standby(self) -> _Odometry:
        return self._vo if self._active is self.vio else self.vio

    def _run_standby(self, step: _Step, result: OdometryResult) -> OdometryResult:
        """Runs the standby if it would suit better, and hands over when it is ready. Returns the result to give out."""
        time_ns, has_pose = step.time_ns, not isinstance(result, OdometryLost)
        if isinstance(result, OdometryLost) and result.reason in (DISAGREEMENT, OBSTRUCTION):
            self._refuted_until_ns = time_ns + _REFUTED_NS
        if not self._active.is_running:
            self._running_since_ns = time_ns
        elif self._active is self.vio and time_ns - self._running_since_ns > _MAX_PROBATION_NS:
            self._vio_probation_ns = _PROBATION_NS
        is_blameless = len(step.tracks) < MIN_FEATURES or self._imu.is_in_gap(time_ns)
        if has_pose or self._last_pose_ns is None or is_blameless:
            self._last_pose_ns = time_ns
        if not self._wants_standby(result, time_ns - self._last_pose_ns):
            self._stop_standby(time_ns)
            return result

        if not self._standby_runs and self._standby is self._vo and self.is_miscalibrated:
            self._vo_rig = self.vio.proven.rig
            self._vo.remount(self._vo_rig.imu_from_cameras)
            step = replace(step, refined=self._vo_rig)
        self._standby_runs = True
        try:
            other = step.run(self._standby, self._scale_reference(result) if isinstance(result, OdometryPose) else None)
        except Exception as error:  # the active odometry is not at fault, and goes on
            other = self._standby.restart(time_ns, reason_for(error))
        if isinstance(other, OdometryLost):
            self._standby_poses_since_ns = None
            return result
        self._standby_poses_since_ns = self._standby_poses_since_ns or time_ns
        probation_ns = self._vio_probation_ns if self._active is self._vo else _PROBATION_NS
        if has_pose and time_ns - self._standby_poses_since_ns < probation_ns:
            return result

        if self._active is self.vio and not has_pose:
            self._vio_probation_ns = min(2 * self._vio_probation_ns, _MAX_PROBATION_NS)
        self._hand_over(time_ns)
        # That restart of `vo` is no fault, so the navigation tier is not told of a loss.
        is_seamless = isinstance(result, OdometryLost) and result.reason == STEREO_TAKES_OVER
        return replace(other, epoch=self.epoch) if is_seamless else result

    def _wants_standby(self, result: OdometryResult, without_pose_ns: int) -> bool:
        if self._active is self._vo:
            is_high = isinstance(result, VisualPose) and result.depth_m > _VIO_BELOW_M and self._looks_down(result)
            return not is_high and not self._imu_is_slow()
        if isinstance(result, OdometryPose):
            far_m = _VIO_BELOW_M if self._standby_runs else _VO_ABOVE_M
            return self._looks_down(result) and self.vio.depth_m > far_m
        # `vo` would follow a scene that moves, which is what a sound IMU has just said of this one.
        is_refuted = result.time_ns < self._refuted_until_ns and self._imu.quality.vibration < HIGH_VIBRATION_M_S2
        is_due = self._standby_runs or without_pose_ns > _VIO_HEAD_START_NS or self._is_high_by_range(result.time_ns)
        return not is_refuted and is_due

    def _is_high_by_range(self, time_ns: int) -> bool:
        """`vo` would soon take over anyway, and it starts sooner and on a better scale than `vio` does up there."""
        camera = self.vio.rig.imu_from_cameras[0]
        if (spot := self._rangefinder.spot(time_ns, camera)) is None or spot.inverse_depth * _VO_ABOVE_M > 1:
            return False
        return bool(self._aiding.best_attitude(time_ns)[2] @ camera.rotation[:, 2] > _LOOKS_DOWN_COSINE)

    def _stop_standby(self, time_ns: int) -> None:
        if self._standby_runs:
            self._standby.restart(time_ns, "")
        self._standby_runs, self._standby_poses_since_ns = False, None

    def _hand_over(self, time_ns: int) -> None:
        """The new epoch tells the navigation tier that the odometry frame has changed."""
        self._vo_offset_s, self._running_since_ns = self.time_offset_s, time_ns
        retiring, self._active = self._active, self._standby
        self._active.epoch = retiring.epoch + retiring.is_running
        retiring.restart(time_ns, "")
        self._standby_runs, self._standby_poses_since_ns, self._last_pose_ns = False, None, time_ns

    def _scale_reference(self, pose: OdometryPose) -> ScaleReference:
        of_speed = math.sqrt(pose.covariance.diagonal()[VELOCITY].max()) / max(math.hypot(*pose.velocity), 1.0)
        is_young = pose.time_ns - self._running_since_ns < _YOUNG_NS
        deviation = math.hypot(vio_scale_deviation(pose.rests_on_stereo, is_young), of_speed)
        return ScaleReference(Poses(pose.odom_from_imu, pose.position), deviation)

    def _looks_down(self, pose: OdometryPose | VisualPose) -> bool:
        if isinstance(pose, VisualPose):
            return bool(pose.odom_from_camera[2, 2] > _LOOKS_DOWN_COSINE)
        return bool(pose.odom_from_imu[2] @ self.imu_from_camera[:3, 2] > _LOOKS_DOWN_COSINE)

    def _imu_is_slow(self) -> bool:
        return self._imu.usual_interval_s() > 1 / _MIN_VIO_IMU_HZ


def _left_of(frame: Frame) -> Frame:
    return replace(frame, images=frame.images[:1])


def _is_clean(span: ImuSpan) -> bool:
    return bool((span.steps_s @ span.densities < _MAX_SKIPPED_VARIANCES).all())
