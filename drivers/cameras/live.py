"""A hardware camera. `LiveCamera` reads a `Device` on a thread of its own, and reopens it when it fails.

Each kind of hardware implements `Device`. Its stamps are converted to the IMU's clock here.
"""

import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Literal

from drivers.cameras.camera import Camera, CameraFault, ImuClock
from drivers.samples import NS_PER_S, Array, CameraCalibration, CameraImuSample, Event, Frame, Image

GRAB_WAIT_S = 0.1


@dataclass(frozen=True, slots=True)
class Stamp:
    ns: int  # on the host's monotonic clock, unless `is_on_boot_clock`
    device_ns: int | None = None  # the same moment on the device's own clock, which has less jitter
    is_on_boot_clock: bool = False  # the autopilot's


@dataclass(frozen=True, slots=True, eq=False)
class Capture:
    stamp: Stamp
    images: tuple[Image, ...]
    exposure_s: float | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Motion:
    """A sample of the camera's own IMU, on the first camera's axes."""

    stamp: Stamp
    gyro: Array
    accel: Array


class Device(ABC):
    """The constructor opens it. OSError means that it is missing or has failed, and InputError a wrong set-up."""

    own_cameras: tuple[CameraCalibration, ...] = ()
    gives_motion = False
    advice: str | None = None  # a warning that the pilot gets once

    @abstractmethod
    def grab(self) -> list[Capture | Motion]:
        """Returns what has arrived. It should wait for at most GRAB_WAIT_S, but a library may hang."""

    @abstractmethod
    def close(self) -> None: ...


_RETRY_S = 0.5
_FIRST_FRAME_S, _SILENT_S = 8.0, 1.5  # timeouts for reopening the device
_HUNG_OPENING_S, _HUNG_S = 40.0, 4.0  # timeouts for declaring the library hung
_WAITING_FRAMES, _WAITING_MOTIONS = 3, 2000
_STALE_NS = NS_PER_S // 2
_SLEW, _STEP_NS = 1e-3, NS_PER_S // 50


class LiveCamera(Camera):
    def __init__(
        self, name: str, open_device: Callable[[], Device], monotonic_s: Callable[[], float] = time.monotonic
    ) -> None:
        super().__init__()
        self.unavailable_reason, self.is_opening = "it is being opened", True
        self._name, self._open_device, self._monotonic_s = name, open_device, monotonic_s
        self._captures: deque[Capture] = deque()
        self._motions: deque[Motion] = deque(maxlen=_WAITING_MOTIONS)
        self._events: deque[Event] = deque(maxlen=16)
        self._lock, self._closing = threading.Lock(), threading.Event()
        self._error: Exception | None = None
        self._hang_deadline_s = monotonic_s() + _HUNG_OPENING_S
        self._now_ns = 0
        self._device_clock = _DeviceClock()
        self._thread = threading.Thread(target=self._keep_open, daemon=True)
        self._thread.start()

    def read(self, clock: ImuClock, newest: bool = False) -> Frame | None:
        self._now_ns = clock.now_ns
        with self._lock:
            while self._captures:
                capture = self._captures.popleft()
                time_ns = self._time_of(capture.stamp, clock)
                if time_ns > clock.now_ns - _STALE_NS and not (newest and self._captures):
                    self.exposure_s = capture.exposure_s
                    return Frame(time_ns, capture.images)
                self.skipped += 1
        return None

    def read_imu(self, clock: ImuClock) -> list[CameraImuSample]:
        motions = [self._motions.popleft() for _ in range(len(self._motions))]
        return [CameraImuSample(self._time_of(each.stamp, clock), each.gyro, each.accel) for each in motions]

    def watch(self) -> None:
        if self._error:
            raise self._error
        if self._monotonic_s() > self._hang_deadline_s:
            raise CameraFault(f"Camera {self._name} hangs")

    def take_events(self) -> list[Event]:
        return [self._events.popleft() for _ in range(len(self._events))]

    def close(self) -> None:
        self._closing.set()
        self._thread.join(timeout=0.5)

    def _time_of(self, stamp: Stamp, clock: ImuClock) -> int:
        time_ns = clock.from_boot(stamp.ns) if stamp.is_on_boot_clock else clock.from_host(stamp.ns)
        return time_ns if stamp.device_ns is None else self._device_clock.follow(stamp.device_ns, time_ns)

    def _keep_open(self) -> None:
        while not self._closing.is_set():
            self._hang_deadline_s = self._monotonic_s() + _HUNG_OPENING_S
            try:
                with closing(self._open_device()) as device:
                    self._take_calibration(device.own_cameras)
                    self._stream(device)
            except OSError as error:
                if (reason := error.strerror or str(error)) != self.unavailable_reason:
                    self.unavailable_reason, self.is_opening = reason, False
                    self._add_event("error", f"Camera {self._name}: {reason}. Retrying.")
                self._closing.wait(_RETRY_S)
            except Exception as error:  # `watch` raises it in the caller's thread
                self._error = error
                return

    def _take_calibration(self, cameras: tuple[CameraCalibration, ...]) -> None:
        if self.own_cameras and [each.intrinsics for each in cameras] != [each.intrinsics for each in self.own_cameras]:
            raise CameraFault(f"Camera {self._name} is another one now")
        self.own_cameras = cameras

    def _stream(self, device: Device) -> None:
        frame_deadline_s = imu_deadline_s = self._monotonic_s() + _FIRST_FRAME_S
        while not self._closing.is_set():
            self._hang_deadline_s = max(self._monotonic_s() + _HUNG_S, frame_deadline_s)
            for item in device.grab():
                if isinstance(item, Motion):
                    self._motions.append(item)
                    imu_deadline_s = self._monotonic_s() + _SILENT_S
                    continue
                frame_deadline_s = self._monotonic_s() + _SILENT_S
                self._enqueue(item)
                if self.unavailable_reason:
                    self.unavailable_reason, self.is_opening = None, False
                    self._add_event("info", f"Camera {self._name} is streaming")
                    if device.advice:
                        self._add_event("warning", device.advice)
            if self._monotonic_s() > frame_deadline_s:
                raise OSError("it gives no frames")
            if device.gives_motion and self._monotonic_s() > imu_deadline_s:
                raise OSError("its IMU gives nothing")

    def _enqueue(self, capture: Capture) -> None:
        with self._lock:
            if len(self._captures) == _WAITING_FRAMES:
                self._captures.popleft()
                self.skipped += 1
            self._captures.append(capture)

    def _add_event(self, severity: Literal["info", "warning", "error"], text: str) -> None:
        self._events.append(Event(self._now_ns, severity, text))


class _DeviceClock:
    """Slews the offset from the device's clock to the IMU's, because a step in the stamps would look like motion."""

    def __init__(self) -> None:
        self._offset_ns: int | None = None
        self._latest_ns = 0

    def follow(self, device_ns: int, rough_ns: int) -> int:
        wanted_ns = rough_ns - device_ns
        if self._offset_ns is None or abs(wanted_ns - self._offset_ns) > _STEP_NS:
            self._offset_ns, self._latest_ns = wanted_ns, device_ns
        allowed_ns = round(_SLEW * max(device_ns - self._latest_ns, 0))
        self._offset_ns += min(max(wanted_ns - self._offset_ns, -allowed_ns), allowed_ns)
        self._latest_ns = max(self._latest_ns, device_ns)
        return device_ns + self._offset_ns
