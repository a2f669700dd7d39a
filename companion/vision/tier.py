"""The vision tier as the rest of the product sees it: samples in, results out."""

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from companion.calibration.placing import with_baseline_scaled
from companion.config.schema import Config
from companion.inertial.buffer import ImuBuffer
from companion.inertial.propagation import rotation_over
from companion.vision.extrinsics import WRONG_ROTATION
from companion.vision.extrinsics.watch import MountingWatch
from companion.vision.freeze import FreezeWatch
from companion.vision.markers.watch import MarkerWatch
from companion.vision.selection import Selection
from companion.vision.source import NoOdometry, Odometry
from companion.vision.tracker.tracker import Tracker
from companion.vision.tracks import TrackSource
from drivers.samples import (
    NS_PER_S,
    Array,
    Calibration,
    CameraImuSample,
    Event,
    Frame,
    ImuSample,
    MarkerSearch,
    MarkerView,
    OdometryLost,
    VisionHint,
    VisionResult,
)

_WAITING_FRAMES = 8
_LONGEST_TURN_NS = NS_PER_S // 2
_MOVING_SPEED = 0.1
_MOVING_TURN_RATE = 0.2
_LARGE_TIME_OFFSET_S = 0.03
_OFFSET_SETTLES_S = 5.0
_HIGH_VIBRATION = 15.0
_WARN_AGAIN_AFTER_S = 30.0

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
        """`is_contradicted` passes on what an earlier tier found of the camera's rotation."""
        calibration = replace(
            calibration, cameras=with_baseline_scaled(calibration.cameras, config.camera.baseline_scale)
        )
        self._calibration = calibration
        self._imu = ImuBuffer(config.imu.noise(calibration.imu_noise), config.imu)
        self._odometry: Odometry = NoOdometry(calibration.cameras[0])
        if config.odometry.source != "external":
            tracker = tracker or Tracker(calibration, config.odometry.features)
            self._odometry = Selection(
                calibration, config.odometry, self._imu, watched(tracker) if watched else tracker, first_epoch
            )
        self._markers = MarkerWatch(calibration.cameras[0], config.markers) if config.markers else None
        self._mounting = MountingWatch(calibration.cameras[0], self._imu, is_contradicted)
        self._looked_ns = 0
        self._waiting: deque[Frame] = deque()
        self._processed_ns: int | None = None
        self._watches = [FreezeWatch() for _ in calibration.cameras]
        self._moving = False
        self._events: list[Event] = []
        self._warned_ns: dict[str, int] = {}
        self._clipped_samples = 0
        self._offset_small_ns = 0

    @property
    def time_offset_s(self) -> float:
        return self._odometry.time_offset_s

    @property
    def unforeseen_offset_s(self) -> float:
        """What the calibration's time offset lacks."""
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

    def feed(self, item: VisionInput) -> list[VisionResult]:
        if isinstance(item, ImuSample):
            return self.on_imu(item)
        if isinstance(item, Frame):
            return self.on_frame(item)
        if not isinstance(item, CameraImuSample):
            self.on_hint(item)
        return []

    def on_imu(self, sample: ImuSample) -> list[VisionResult]:
        self._imu.add(sample)
        return self._process_ready()

    def on_frame(self, frame: Frame) -> list[VisionResult]:
        """A frame waits until the IMU has passed its time, so its result may come from a later call."""
        # A frame stamped in the future must not hold up those after it.
        while self._waiting and self._waiting[-1].time_ns >= frame.time_ns:
            self._waiting.pop()
        if self._processed_ns is None or frame.time_ns > self._processed_ns:
            # The oldest stays, or behind a late IMU no frame would ever be ready.
            if len(self._waiting) == _WAITING_FRAMES:
                self._waiting.pop()
            self._waiting.append(frame)
        return self._process_ready()

    def on_hint(self, hint: VisionHint) -> None:
        if not isinstance(hint, MarkerSearch):
            self._odometry.on_outside(hint)
        elif self._markers:
            self._markers.is_urgent = hint.is_urgent

    def contradict_rotation(self) -> None:
        self._mounting.contradict()

    def take_events(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    def _process_ready(self) -> list[VisionResult]:
        results: list[VisionResult] = []
        while self._waiting and len(self._imu):
            time_ns = self._waiting[0].time_ns + round(self.time_offset_s * NS_PER_S)
            if time_ns > self._imu.newest_ns:
                break
            results += self._process(self._waiting.popleft(), time_ns)
            self._warn_of_sensors(time_ns)
        return results

    def _process(self, frame: Frame, time_ns: int) -> list[VisionResult]:
        self._processed_ns = frame.time_ns
        if not self._fits_calibration(frame):
            self._warn(time_ns, "size", "Image size differs from the calibration")
            return [*self._odometry.on_bad_frame(time_ns, "wrong image size")]
        moving = self._moving or math.dist(self._imu.gyro_at(time_ns), self._odometry.gyro_bias) > _MOVING_TURN_RATE
        frozen = [watch.is_frozen(image, moving) for watch, image in zip(self._watches, frame.images, strict=False)]
        if any(frozen[:1]):
            return [*self._odometry.on_bad_frame(time_ns, "camera frozen")]
        if any(frozen):
            frame = replace(frame, images=frame.images[:1])
        for image in frame.images[:1]:
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                self._mounting.look(time_ns, image, self._odometry.gyro_bias)
        if self._mounting.is_contradicted:
            self._warn(time_ns, "mounting", "The camera's rotation contradicts the gyro: run companion calibrate")
            return [*self._odometry.on_bad_frame(time_ns, WRONG_ROTATION)]
        result = self._odometry.on_frame(frame)
        if result and not isinstance(result, OdometryLost):
            self._moving = math.hypot(*result.velocity) > _MOVING_SPEED
        return [each for each in (result, *self._look_for_markers(frame, time_ns)) if each]

    def _look_for_markers(self, frame: Frame, time_ns: int) -> list[MarkerView]:
        if not (self._markers and frame.images and self._markers.is_due(time_ns)):
            return []
        since_ns, self._looked_ns = max(self._looked_ns, time_ns - _LONGEST_TURN_NS), time_ns
        mount = self._odometry.imu_from_camera
        turn = rotation_over(self._imu.span(min(since_ns, time_ns), time_ns), self._odometry.gyro_bias)
        seen = self._markers.look(time_ns, frame.images[0], mount[:3, :3].T @ turn @ mount[:3, :3])
        return [MarkerView(time_ns, mount, tuple(seen))] if seen else []

    def _fits_calibration(self, frame: Frame) -> bool:
        pairs = zip(frame.images, self._calibration.cameras, strict=False)
        return all(image.shape == (camera.height, camera.width) for image, camera in pairs)

    def _warn_of_sensors(self, time_ns: int) -> None:
        quality = self._imu.quality
        if quality.clipped_samples > self._clipped_samples:
            self._clipped_samples = quality.clipped_samples
            self._warn(time_ns, "clipping", "IMU is clipping: soften its mount")
        if quality.vibration > _HIGH_VIBRATION:
            self._warn(time_ns, "vibration", f"High vibration, {quality.vibration:.0f} m/s2: soften the mount")
        if abs(self.unforeseen_offset_s) <= _LARGE_TIME_OFFSET_S:
            self._offset_small_ns = time_ns
        elif time_ns - self._offset_small_ns > _OFFSET_SETTLES_S * NS_PER_S and "offset" not in self._warned_ns:
            self._warn(time_ns, "offset", f"Camera time offset is {1000 * self.time_offset_s:+.0f} ms: recalibrate")

    def _warn(self, time_ns: int, kind: str, text: str) -> None:
        if kind not in self._warned_ns or time_ns - self._warned_ns[kind] > _WARN_AGAIN_AFTER_S * NS_PER_S:
            self._warned_ns[kind] = time_ns
            self._events.append(Event(time_ns, "warning", text))
