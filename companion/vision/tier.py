"""The vision tier's entry point: samples in, odometry poses and marker corners out.

It holds each frame until the IMU has caught up, rejects frames that cannot be used, and warns of faulty sensors.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import cv2

from companion.calibration.placing import with_baseline_scaled
from companion.config.schema import Config
from companion.inertial.buffer import RATE_REACH_S, ImuBuffer
from companion.inertial.propagation import rotation_over
from companion.vision.compiled import load_kernels
from companion.vision.diagnosis import POOR_VIEW_S, Diagnosis
from companion.vision.extrinsics import WRONG_ROTATION
from companion.vision.extrinsics.checks import RotationCheck
from companion.vision.frame_clock import FrameClock
from companion.vision.markers.watch import MarkerWatch
from companion.vision.selection import Selection
from companion.vision.snapshots import INTERVAL_NS, snapshot_of
from companion.vision.tracker.tracker import Tracker
from companion.vision.tracks import TrackSource
from drivers.map_records import Snapshot
from drivers.samples import (
    NS_PER_S,
    Array,
    Calibration,
    CameraImuSample,
    Event,
    FindingCode,
    Frame,
    Image,
    ImuSample,
    MarkerSearch,
    MarkerView,
    OdometryLost,
    OdometryPose,
    OdometryResult,
    RefinedCalibration,
    TrackingQuality,
    VisionHint,
    VisionResult,
    VisualPose,
)

_MAX_WAITING_FRAMES = 8  # bounds the memory and the delay while the IMU's samples are late
_MAX_MARKER_GAP_NS = NS_PER_S // 2  # the marker search forgets older views, so it needs no rotation over longer
# A repeated image is a frozen camera if the aircraft moves this fast, or if the frames before differed by this much
# on average, as those of any real sensor do.
_MOVING_SPEED_M_S, _MOVING_RATE_RAD_S, _SENSOR_NOISE_GREY = 0.1, 0.2, 0.3
_COMPARED_ROWS_APART = 16  # the other rows are compared only if these repeat

_IMU_SILENT_FRAMES = 6  # once this many have come with no IMU sample, the cameras go on alone
_WARN_AGAIN_AFTER_S = 30.0  # so that a lasting fault does not flood the link
_REVIEW_INTERVAL_NS = NS_PER_S // 4  # of the sensors and the rig, most of whose faults must last for seconds
_OF_GEOMETRY: tuple[FindingCode, ...] = "lens", "camera_rotation", "stereo_extrinsics"

VisionInput = ImuSample | CameraImuSample | Frame | VisionHint
Watcher = Callable[[TrackSource], TrackSource]


class VisionTier:
    def __init__(
        self,
        calibration: Calibration,
        config: Config,
        first_epoch: int = 0,
        tracker: TrackSource | None = None,
        watched: Watcher | None = None,
        is_contradicted: bool = False,
    ) -> None:
        """`is_contradicted` says that an earlier tier found the camera's rotation to contradict the gyro."""
        load_kernels()
        calibration = replace(
            calibration, cameras=with_baseline_scaled(calibration.cameras, config.camera.baseline_scale)
        )
        self._calibration = calibration
        self._imu = ImuBuffer(config.imu.noise(calibration.imu_noise), config.imu)
        # With an external odometry the camera only looks for markers. The selection then gets no frames, and so its
        # estimates stay those of the calibration.
        self._runs_odometry = config.odometry.source != "external"
        tracker = tracker or Tracker(calibration, config.odometry.features)
        tracker = watched(tracker) if watched else tracker
        self._odometry = Selection(calibration, config, self._imu, tracker, first_epoch)
        self._markers = MarkerWatch(calibration.cameras[0], config.markers) if config.markers else None
        self._rotation_check = RotationCheck(calibration.cameras[0], self._imu, is_contradicted)
        self._looked_ns = 0
        self._waiting: deque[Frame] = deque()
        self._clock = FrameClock()
        self._processed_ns: int | None = None
        self._freeze_detectors = [FreezeDetector() for _ in calibration.cameras]
        self._is_moving = False
        self._frames_since_imu = 0
        self._diagnosis = Diagnosis(self._odometry.vio.stated.rig)
        self._sensor_review_due_ns = self._rig_review_due_ns = 0
        self._size_warned_ns: int | None = None
        self._events: list[Event] = []
        self._takes_snapshots, self._snapshot_due_ns = config.map.enabled, 0
        self._snapshot: Snapshot | None = None

    @property
    def time_offset_s(self) -> float:
        return self._odometry.time_offset_s

    @property
    def unforeseen_offset_s(self) -> float:
        """The estimated time offset minus the calibrated one."""
        return self.time_offset_s - self._calibration.cameras[0].time_offset_s

    @property
    def gyro_bias(self) -> Array:
        return self._odometry.gyro_bias

    @property
    def imu_from_camera(self) -> Array:
        return self._odometry.imu_from_camera

    @property
    def depth_m(self) -> float:
        return self._odometry.depth_m

    @property
    def refined(self) -> RefinedCalibration | None:
        """None until the odometry has stayed healthy for some seconds."""
        vio = self._odometry.vio
        if vio.proven is vio.stated:
            return None
        rig = vio.proven.rig
        readout_s = (rig if self._diagnosis.has_named("rolling_shutter") else vio.stated.rig).readout_s
        return RefinedCalibration(rig.cameras(), readout_s, rig.accel_lag_s, vio.proven.tracked_s)

    @property
    def quality(self) -> TrackingQuality:
        tracks, reprojection_px = self._odometry.tracks, self._odometry.vio.reprojection_px
        if tracks is None or tracks.seen.shape[1] < 2:
            return TrackingQuality(reprojection_px, math.nan, math.nan)
        matches = float(self._odometry.stereo_matches)
        return TrackingQuality(reprojection_px, tracks.stereo.epipolar_px if matches else math.nan, matches)

    def feed(self, item: VisionInput) -> list[VisionResult]:
        if isinstance(item, ImuSample):
            return self.on_imu(item)
        if isinstance(item, Frame):
            return self.on_frame(item)
        if not isinstance(item, CameraImuSample):
            self.on_hint(item)
        return []

    def on_imu(self, sample: ImuSample) -> list[VisionResult]:
        self._frames_since_imu *= not self._imu.add(sample)
        return self._process_ready()

    def on_frame(self, frame: Frame) -> list[VisionResult]:
        """A frame waits until the IMU has passed its time, so its result may come from a later call."""
        self._frames_since_imu += 1
        # A frame stamped in the future must not hold up those after it.
        while self._waiting and self._waiting[-1].time_ns >= frame.time_ns:
            self._waiting.pop()
        if self._processed_ns is None or frame.time_ns > self._processed_ns:
            # The newest is dropped. If the oldest were, no frame would ever be ready behind a late IMU.
            if len(self._waiting) == _MAX_WAITING_FRAMES:
                self._waiting.pop()
            self._waiting.append(frame)
        return self._process_ready()

    def on_hint(self, hint: VisionHint) -> None:
        if not isinstance(hint, MarkerSearch):
            self._odometry.on_aiding(hint)
        elif self._markers:
            self._markers.is_urgent = hint.is_urgent

    def contradict_rotation(self) -> None:
        self._rotation_check.contradict()

    def take_events(self) -> list[Event]:
        events, self._events = self._events + self._diagnosis.take_events(), []
        return events

    def take_snapshot(self) -> Snapshot | None:
        """For the map tier. It follows the odometry's pose of the same time."""
        snapshot, self._snapshot = self._snapshot, None
        return snapshot

    def _process_ready(self) -> list[VisionResult]:
        results: list[VisionResult] = []
        while self._waiting and len(self._imu) and self._is_ready(self._waiting[0]):
            results += self._process(self._waiting.popleft())
        return results

    def _is_ready(self, frame: Frame) -> bool:
        """Whether the IMU has passed all that the frame needs of it, or has fallen silent."""
        if self._frames_since_imu >= _IMU_SILENT_FRAMES and len(self._waiting) > 1:
            return self._odometry.vio.is_proven
        lead_s = RATE_REACH_S + max(self._odometry.vio.rig.accel_lag_s, 0.0) + 2 * self._clock.jitter_s
        return frame.time_ns + round((self.time_offset_s + lead_s) * NS_PER_S) <= self._imu.newest_ns

    def _process(self, frame: Frame) -> list[VisionResult]:
        """Checks the frame, runs the odometry on it, and looks for markers."""
        self._processed_ns, stamp = frame.time_ns, self._clock.steadied(frame.time_ns)
        frame, time_ns = replace(frame, time_ns=stamp.steady_ns), stamp.steady_ns + round(self.time_offset_s * NS_PER_S)
        if time_ns >= self._sensor_review_due_ns:
            self._sensor_review_due_ns = time_ns + _REVIEW_INTERVAL_NS
            self._diagnosis.review_imu(time_ns, self._imu)
            self._diagnosis.review_clock(time_ns, self._clock, self._odometry.vio.rig)
        if not self._fits_calibration(frame):
            self._warn_of_size(time_ns)
            return self._rejected(time_ns, "wrong image size")
        frozen = self._frozen_cameras(frame, time_ns)
        self._diagnosis.observe(time_ns, "camera_frozen", "Camera repeats one image" * any(frozen), POOR_VIEW_S)
        if any(frozen[:1]):
            return self._rejected(time_ns, "camera frozen")
        if any(frozen):  # the left camera works alone
            frame = replace(frame, images=frame.images[:1])
        if frame.images and not self._imu.is_in_gap(time_ns):
            borne_out = self.imu_from_camera if self._odometry.is_borne_out else None
            self._rotation_check.add(time_ns, frame.images[0], self.gyro_bias, borne_out)
        if self._rotation_check.is_contradicted:
            self._diagnosis.name(time_ns, "camera_rotation", "The camera's rotation contradicts the gyro")
            return self._rejected(time_ns, WRONG_ROTATION)

        result = self._odometry.on_frame(frame, stamp) if self._runs_odometry else None
        if result:
            self._diagnose(time_ns, result)
        if result and not isinstance(result, OdometryLost):
            self._is_moving = math.hypot(*result.velocity) > _MOVING_SPEED_M_S
            if self._takes_snapshots and frame.images and result.time_ns >= self._snapshot_due_ns:
                self._keep_snapshot(frame, result)
        return [each for each in (result, *self._look_for_markers(frame, time_ns)) if each]

    def _keep_snapshot(self, frame: Frame, pose: OdometryPose | VisualPose) -> None:
        tracks, cameras = self._odometry.tracks, self._odometry.cameras
        is_in_step = tracks is not None and not tracks.stereo.right_lag_s  # or the right image gives no depth
        self._snapshot = snapshot_of(frame.images[: 1 + is_in_step], cameras, pose, self.depth_m)
        self._snapshot_due_ns = pose.time_ns + INTERVAL_NS

    def _rejected(self, time_ns: int, reason: str) -> list[VisionResult]:
        return [OdometryLost(time_ns, self._odometry.epoch, reason)] if self._runs_odometry else []

    def _frozen_cameras(self, frame: Frame, time_ns: int) -> list[bool]:
        is_moving = self._is_moving or math.dist(self._imu.gyro_at(time_ns), self.gyro_bias) > _MOVING_RATE_RAD_S
        pairs = zip(self._freeze_detectors, frame.images, strict=False)
        return [detector.is_frozen(image, is_moving) for detector, image in pairs]

    def _look_for_markers(self, frame: Frame, time_ns: int) -> list[MarkerView]:
        if not (self._markers and frame.images and self._markers.is_due(time_ns)):
            return []
        since_ns, self._looked_ns = max(self._looked_ns, time_ns - _MAX_MARKER_GAP_NS), time_ns
        mount = self._odometry.imu_from_camera
        rotation = rotation_over(self._imu.span(min(since_ns, time_ns), time_ns), self._odometry.gyro_bias)
        seen = self._markers.look(time_ns, frame.images[0], mount[:3, :3].T @ rotation @ mount[:3, :3])
        return [MarkerView(time_ns, mount, tuple(seen))] if seen else []

    def _fits_calibration(self, frame: Frame) -> bool:
        pairs = zip(frame.images, self._calibration.cameras, strict=False)
        return all(image.shape == (camera.height, camera.width) for image, camera in pairs)

    def _diagnose(self, time_ns: int, result: OdometryResult) -> None:
        diagnosis, vio, tracks = self._diagnosis, self._odometry.vio, self._odometry.tracks
        if (covariance := vio.rig_covariance) is not None and time_ns >= self._rig_review_due_ns:
            self._rig_review_due_ns = time_ns + _REVIEW_INTERVAL_NS
            diagnosis.review_rig(time_ns, vio.rig, covariance, vio.tilt_deviation)
            self._odometry.is_miscalibrated = any(map(diagnosis.has_named, _OF_GEOMETRY))
        if tracks is not None:
            diagnosis.review_stereo(time_ns, tracks.stereo, has_filter=covariance is not None)
            diagnosis.review_view(time_ns, tracks, is_lost=getattr(result, "reason", "") == "too few features")

    def _warn_of_size(self, time_ns: int) -> None:
        if self._size_warned_ns is None or time_ns - self._size_warned_ns > _WARN_AGAIN_AFTER_S * NS_PER_S:
            self._size_warned_ns = time_ns
            self._events.append(Event(time_ns, "warning", "Image size differs from the calibration"))


class FreezeDetector:
    """Detects a repeated image. A live sensor never gives one, but a noiseless rendering at rest does."""

    def __init__(self) -> None:
        self._previous: Image | None = None
        self._difference = 0.0
        self._frozen = False

    def is_frozen(self, image: Image, is_moving: bool) -> bool:
        previous, self._previous = self._previous, image
        if previous is None or previous.shape != image.shape:
            return False
        rows = image[::_COMPARED_ROWS_APART]
        difference = cv2.norm(rows, previous[::_COMPARED_ROWS_APART], cv2.NORM_L1) / rows.size
        # A black or white image repeats too, but is no freeze.
        repeated = not difference and not cv2.norm(image, previous, cv2.NORM_L1) and image.min() < image.max()
        self._frozen = bool(repeated and (self._frozen or is_moving or self._difference > _SENSOR_NOISE_GREY))
        self._difference = difference
        return self._frozen
