"""One tracker feeding `vio`, `vo`, or whichever of them suits the scene and the IMU."""

import math
from dataclasses import replace

import cv2
import numpy as np

from companion.config.schema import OdometryConfig
from companion.geometry.poses import Poses
from companion.inertial.buffer import ImuBuffer, ImuSpan
from companion.inertial.propagation import rotation_over
from companion.inertial.state import VELOCITY
from companion.vision.tracks import Tracks, TrackSource
from companion.vision.vio.odometry import VisualInertialOdometry
from companion.vision.vo.odometry import STEREO_TAKES_OVER, VisualOdometry
from companion.vision.vo.outside import Outside
from companion.vision.vo.priors import SETTINGS
from companion.vision.vo.start import FEWEST_FEATURES, Guide
from drivers.samples import (
    NS_PER_S,
    Array,
    AttitudeSample,
    BaroSample,
    Calibration,
    Frame,
    OdometryLost,
    OdometryPose,
    OdometryResult,
    OdometrySeed,
    VisualPose,
)

# The scene's depth, with a gap between the two so that a flight at either height does not flutter.
_VO_ABOVE_M, _VIO_BELOW_M = 20.0, 12.0
_LOOKS_DOWN = math.cos(math.radians(55))
_SLOWEST_IMU_HZ = 45.0
# `vio` has the first chance at a start, as it needs no outside scale and bears a poor view.
_VIO_ALONE_NS = 3 * NS_PER_S
_PROVEN_NS, _LONGEST_PROOF_NS = NS_PER_S, 32 * NS_PER_S
_VIO_SCALE_DEVIATIONS, _YOUNG_NS = (0.03, 0.1), 5 * NS_PER_S
_STEPS_WITHIN_NS = 11 * NS_PER_S // 100  # `vio` takes every second frame at 20 Hz, and every third at 30
_SOUND_VARIANCES = np.repeat([0.01, 0.2], 3) ** 2  # of the turn and the change of speed from frame to frame
_NUMERICAL_ERRORS = np.linalg.LinAlgError, ArithmeticError, ValueError, cv2.error


class Selection:
    def __init__(
        self, calibration: Calibration, config: OdometryConfig, imu: ImuBuffer, tracker: TrackSource, first_epoch: int
    ) -> None:
        self._imu, self._tracker, self._source = imu, tracker, config.source
        self._holds_vio = config.source == "vio" and config.priors != "off"
        self._outside = Outside(imu)
        self._vio = VisualInertialOdometry(calibration, config, imu, first_epoch)
        mounts = Poses.from_matrices(np.array([camera.imu_from_camera for camera in calibration.cameras[:2]]))
        self._vo = VisualOdometry(
            mounts, calibration.cameras[0].intrinsics[0], self._outside, SETTINGS.get(config.priors)
        )
        self._vo.epoch = first_epoch
        self._active: VisualInertialOdometry | VisualOdometry = self._vo if config.source == "vo" else self._vio
        self._stepped_ns = 0
        self._previous_ns: int | None = None  # the last frame's stamp
        self._posed_ns: int | None = None  # when the active one last gave a pose, or had nothing to see
        self._standby_since_ns: int | None = None  # since when the other has given poses
        self._standby_was_fed = False
        self._vio_proof_ns = _PROVEN_NS
        self._vo_offset_s = self._vio.time_offset_s  # held, as the navigation tier takes a delay to be constant
        self._running_since_ns = 0  # of the active one

    @property
    def epoch(self) -> int:
        return self._active.epoch

    @property
    def time_offset_s(self) -> float:
        return self._vio.time_offset_s if self._active is self._vio else self._vo_offset_s

    @property
    def gyro_bias(self) -> Array:
        return self._vio.gyro_bias if self._active is self._vio else self._outside.gyro_bias

    @property
    def imu_from_camera(self) -> Array:
        return self._vio.imu_from_camera

    @property
    def depth_m(self) -> float:
        return self._active.depth_m

    def on_outside(self, sample: AttitudeSample | BaroSample | OdometrySeed) -> None:
        self._outside.add(sample)
        if isinstance(sample, OdometrySeed):
            self._vio.take_seed(sample)
            if self._active.is_running and self.epoch <= sample.faulty_epoch:
                self._active.restart(sample.time_ns, "failed the monitor")
                self._rest_standby(sample.time_ns)  # it may have taken its scale from the one that failed
                self._vo.forget_ground()

    def on_frame(self, frame: Frame) -> OdometryResult | None:
        """None for a frame between two steps of `vio`, in which the features are only followed."""
        offset_ns = round(self.time_offset_s * NS_PER_S)
        previous_ns, self._previous_ns = self._previous_ns or frame.time_ns, frame.time_ns
        time_ns = frame.time_ns + offset_ns
        try:
            with np.errstate(all="ignore"):
                span = self._imu.span(previous_ns + offset_ns, time_ns)
                turn = rotation_over(span, self.gyro_bias)
                feeds_vo = self._active is self._vo or self._standby_was_fed
                may_wait = self._vio.is_running and not feeds_vo and _is_sound(span)
                if self._is_between_steps(previous_ns, frame.time_ns) and may_wait:
                    self._tracker.track(replace(frame, images=frame.images[:1]), turn, False)
                    self._vio.use_spare_time()
                    return None
                return self._select(frame.time_ns, time_ns, self._tracker.track(frame, turn, feeds_vo), turn)
        except _NUMERICAL_ERRORS:
            return self._active.restart(time_ns, "numerical fault")

    def on_bad_frame(self, time_ns: int, reason: str) -> list[OdometryLost]:
        return [OdometryLost(time_ns, self.epoch, reason)]

    @property
    def _standby(self) -> VisualInertialOdometry | VisualOdometry:
        return self._vo if self._active is self._vio else self._vio

    def _is_between_steps(self, previous_ns: int, stamp_ns: int) -> bool:
        """Whether the next frame will come soon enough. A track's errors are too alike for more steps to tell much."""
        if 0 < 2 * stamp_ns - previous_ns - self._stepped_ns < _STEPS_WITHIN_NS:
            return True
        self._stepped_ns = stamp_ns
        return False

    def _select(self, stamp_ns: int, time_ns: int, tracks: Tracks, turn: Array) -> OdometryResult:
        def run(odometry: VisualInertialOdometry | VisualOdometry, guide: Guide | None = None) -> OdometryResult:
            if isinstance(odometry, VisualOdometry):
                return odometry.on_tracks(time_ns, tracks, turn, guide)
            return odometry.on_tracks(stamp_ns, tracks)

        if self._source == "auto" and self._active is self._vio and self._imu_is_slow():
            self._swap(time_ns)
        result = run(self._active)
        has_pose = not isinstance(result, OdometryLost)
        if not self._active.is_running:
            self._running_since_ns = time_ns
        elif self._active is self._vio and time_ns - self._running_since_ns > _LONGEST_PROOF_NS:
            self._vio_proof_ns = _PROVEN_NS
        if has_pose or self._posed_ns is None or len(tracks) < FEWEST_FEATURES:
            self._posed_ns = time_ns
        if isinstance(result, OdometryPose) and self._looks_down(result):
            self._use_baro(time_ns, self._vio.depth_m)
        if self._source != "auto" or not self._wants_standby(result, time_ns - self._posed_ns):
            self._rest_standby(time_ns)
            return result

        self._standby_was_fed = True
        try:
            other = run(self._standby, self._guide(result) if isinstance(result, OdometryPose) else None)
        except _NUMERICAL_ERRORS:
            other = self._standby.restart(time_ns, "numerical fault")
        self._standby_since_ns = None if isinstance(other, OdometryLost) else self._standby_since_ns or time_ns
        proof_ns = self._vio_proof_ns if self._active is self._vo else _PROVEN_NS
        if self._standby_since_ns is not None and (not has_pose or time_ns - self._standby_since_ns >= proof_ns):
            if self._active is self._vio and not has_pose:  # a shaken IMU would fail it again and again
                self._vio_proof_ns = min(2 * self._vio_proof_ns, _LONGEST_PROOF_NS)
            self._swap(time_ns)
            if isinstance(result, OdometryLost) and result.reason == STEREO_TAKES_OVER:  # no fault, so no frame is lost
                return replace(other, epoch=self.epoch)
        return result

    def _rest_standby(self, time_ns: int) -> None:
        if self._standby_was_fed:
            self._standby.restart(time_ns, "")
        self._standby_was_fed, self._standby_since_ns = False, None

    def _guide(self, pose: OdometryPose) -> Guide:
        """A young `vio` is still correcting its scale."""
        of_speed = math.sqrt(pose.covariance.diagonal()[VELOCITY].max()) / max(math.hypot(*pose.velocity), 1.0)
        is_young = pose.time_ns - self._running_since_ns < _YOUNG_NS
        return Guide(Poses(pose.odom_from_imu, pose.position), math.hypot(_VIO_SCALE_DEVIATIONS[is_young], of_speed))

    def _use_baro(self, time_ns: int, height_m: float) -> None:
        if math.isfinite(height_m) and (altitude_m := self._outside.altitude_m(time_ns)) is not None:
            self._vo.note_ground(time_ns, height_m)
            if self._holds_vio and height_m > _VO_ABOVE_M:
                self._vio.hold_altitude(altitude_m)

    def _wants_standby(self, result: OdometryResult, unposed_ns: int) -> bool:
        if self._active is self._vo:
            is_high = isinstance(result, VisualPose) and result.depth_m > _VIO_BELOW_M and self._looks_down(result)
            return not is_high and not self._imu_is_slow()
        if isinstance(result, OdometryPose):
            far_m = _VIO_BELOW_M if self._standby_was_fed else _VO_ABOVE_M
            return self._looks_down(result) and self._vio.depth_m > far_m
        return self._standby_was_fed or unposed_ns > _VIO_ALONE_NS

    def _looks_down(self, pose: OdometryPose | VisualPose) -> bool:
        """A camera that looks ahead loses its map in every turn on the spot, which `vio` rides out."""
        if isinstance(pose, VisualPose):
            return bool(pose.odom_from_camera[2, 2] > _LOOKS_DOWN)
        return bool(pose.odom_from_imu[2] @ self.imu_from_camera[:3, 2] > _LOOKS_DOWN)

    def _imu_is_slow(self) -> bool:
        return self._imu.usual_interval_s() > 1 / _SLOWEST_IMU_HZ

    def _swap(self, time_ns: int) -> None:
        """The new epoch tells the navigation tier that the frame is another."""
        self._vo_offset_s, self._running_since_ns = self.time_offset_s, time_ns
        retiring, self._active = self._active, self._standby
        self._active.epoch = retiring.epoch + retiring.is_running
        retiring.restart(time_ns, "")
        self._standby_was_fed, self._standby_since_ns, self._posed_ns = False, None, time_ns


def _is_sound(span: ImuSpan) -> bool:
    """Through clipping or a gap, the IMU alone would carry the filter further off than an update can bring it back."""
    return bool((span.steps_s @ span.densities < _SOUND_VARIANCES).all())
