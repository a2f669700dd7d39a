"""V4L2 devices and GStreamer pipelines. The two images of a stereo camera come side by side in one."""

import ctypes
import os
import select
import shlex
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import cv2
import numpy as np

from drivers.cameras.camera import CameraSettings
from drivers.cameras.live import GRAB_WAIT_S, Capture, Device, Motion, Stamp
from drivers.errors import InputError
from drivers.samples import NS_PER_S, Image

_LAUNCHER = "gst-launch-1.0"
_FLUSHED_FRAMES = 3  # a driver may still hold some from before it was opened
_OLDEST_STAMP_NS = NS_PER_S // 2
_PR_SET_PDEATHSIG = 1


def open_v4l2(path: str, settings: CameraSettings) -> Device:
    if not Path(path).exists():
        raise OSError("no such device (check the cable)")
    if not os.access(path, os.R_OK | os.W_OK):
        raise OSError("permission denied (add this user to the video group)")
    capture = cv2.VideoCapture(path, cv2.CAP_V4L2)
    if settings.size:
        capture.set(cv2.CAP_PROP_FRAME_WIDTH, settings.size[0] * settings.count)
        capture.set(cv2.CAP_PROP_FRAME_HEIGHT, settings.size[1])
    capture.set(cv2.CAP_PROP_FPS, settings.rate_hz)
    return _OpenCvDevice(capture, settings, has_stamps=True)


def open_gstreamer(pipeline: str, settings: CameraSettings) -> Device:
    """OpenCV's wheels are built without GStreamer. With those, the pipeline runs as a program of its own."""
    if not _opencv_has_gstreamer():
        return _LaunchedPipeline(pipeline, settings)
    described = f"{_without_sink(pipeline)} ! videoconvert ! video/x-raw,format=GRAY8 ! appsink max-buffers=1 drop=true"
    return _OpenCvDevice(cv2.VideoCapture(f"{described} sync=false", cv2.CAP_GSTREAMER), settings, has_stamps=False)


def check_gstreamer(pipeline: str) -> None:
    try:
        shlex.split(pipeline)
    except ValueError:
        raise InputError("camera.source: the GStreamer pipeline has a quote that is not closed.") from None
    if not _opencv_has_gstreamer() and not shutil.which(_LAUNCHER):
        raise InputError(f"camera.source: a GStreamer pipeline needs {_LAUNCHER}. Install gstreamer1.0-tools.")


class _OpenCvDevice(Device):
    def __init__(self, capture: cv2.VideoCapture, settings: CameraSettings, has_stamps: bool) -> None:
        if not capture.isOpened():
            raise OSError("it does not open (another program may be using it)")
        self._capture, self._count, self._has_stamps = capture, settings.count, has_stamps
        self._to_flush = _FLUSHED_FRAMES

    def grab(self) -> list[Capture | Motion]:
        try:
            is_there = self._capture.grab()
            arrival_ns = time.monotonic_ns()
            is_there, image = self._capture.retrieve() if is_there else (False, None)
        except cv2.error as error:
            raise OSError("its stream is damaged") from error
        if not is_there or image is None:
            raise OSError("its stream has ended")
        if self._to_flush:
            self._to_flush -= 1
            return []
        # Most V4L2 drivers stamp a buffer on the monotonic clock, which spares us the scheduler's jitter.
        stamp_ns = round(self._capture.get(cv2.CAP_PROP_POS_MSEC) * 1e6) if self._has_stamps else 0
        is_usable = 0 <= arrival_ns - stamp_ns < _OLDEST_STAMP_NS
        grey = cv2.cvtColor(image, cv2.COLOR_BGR2GRAY) if image.ndim == 3 else image
        return [Capture(Stamp(stamp_ns if is_usable else arrival_ns), _split(np.asarray(grey, np.uint8), self._count))]

    def close(self) -> None:
        self._capture.release()


class _LaunchedPipeline(Device):
    def __init__(self, pipeline: str, settings: CameraSettings) -> None:
        assert settings.size, "a pipeline has no calibration of its own"
        self._width, self._height, self._count = settings.size[0] * settings.count, settings.size[1], settings.count
        self._stride = -(-self._width // 4) * 4  # GStreamer pads each row
        self._unread, self._to_flush, self._arrival_ns = bytearray(), _FLUSHED_FRAMES, 0
        self._stderr = tempfile.TemporaryFile()  # noqa: SIM115 - closed with the device
        grey = f"video/x-raw,format=GRAY8,width={self._width},height={self._height}"
        words = [*shlex.split(_without_sink(pipeline)), "!", "videoconvert", "!", grey]
        self._pipe, theirs = os.pipe()
        prctl = ctypes.CDLL(None).prctl
        try:
            # Frames get a pipe of their own, because some camera elements print to standard output.
            self._process = subprocess.Popen(
                [_LAUNCHER, "--quiet", *words, "!", "fdsink", f"fd={theirs}", "sync=false"],
                pass_fds=[theirs],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=self._stderr,
                preexec_fn=lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGKILL),  # or a hung one would keep the camera
            )
        except OSError:
            os.close(self._pipe)
            self._stderr.close()
            raise
        finally:
            os.close(theirs)

    def grab(self) -> list[Capture | Motion]:
        size = self._stride * self._height
        while len(self._unread) < size:
            if not select.select([self._pipe], [], [], GRAB_WAIT_S)[0]:
                return []
            if not self._unread:
                self._arrival_ns = time.monotonic_ns()
            if not (data := os.read(self._pipe, size - len(self._unread))):
                raise OSError(self._exit_reason())
            self._unread += data
        rows, self._unread = np.frombuffer(self._unread, np.uint8).reshape(self._height, -1), bytearray()
        if self._to_flush:
            self._to_flush -= 1
            return []
        return [Capture(Stamp(self._arrival_ns), _split(rows[:, : self._width], self._count))]

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        os.close(self._pipe)
        self._stderr.close()

    def _exit_reason(self) -> str:
        self._stderr.seek(0)
        lines = self._stderr.read(4096).decode(errors="replace").splitlines()
        cause = next((line for line in lines if line.startswith(("ERROR", "WARNING: erroneous"))), "")
        wanted = f"; it must give {self._width}x{self._height} images" if "negotiat" in " ".join(lines) else ""
        return f"the pipeline has ended ({cause.rstrip('.')[:160]}{wanted})" if cause else "the pipeline has ended"


def _opencv_has_gstreamer() -> bool:
    return cv2.CAP_GSTREAMER in cv2.videoio_registry.getStreamBackends() and cv2.videoio_registry.hasBackend(
        cv2.CAP_GSTREAMER
    )


def _without_sink(pipeline: str) -> str:
    rest, _, last = pipeline.rpartition("!")
    return rest.strip() if last.strip().startswith("appsink") else pipeline


def _split(image: Image, count: int) -> tuple[Image, ...]:
    width = image.shape[1] // count
    return tuple(np.ascontiguousarray(image[:, index * width : (index + 1) * width]) for index in range(count))
