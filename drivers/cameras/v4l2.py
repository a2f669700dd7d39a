"""A V4L2 device, read through OpenCV. The two images of a stereo camera come side by side in one."""

import math
import os
import time
from pathlib import Path

import cv2
import numpy as np

from drivers.cameras.camera import CameraSettings, reaches
from drivers.cameras.live import Capture, Device, Motion
from drivers.cameras.v4l2_modes import JPEG_FORMATS, Mode, choose_mode, list_modes
from drivers.cameras.video import Video
from drivers.files.pixels import GreyConverter
from drivers.samples import Image


class V4l2Device(Device):
    def __init__(self, path: str, settings: CameraSettings) -> None:
        mode = _mode_of(path, settings)
        self._capture = capture = cv2.VideoCapture(path, cv2.CAP_V4L2)
        if not capture.isOpened():
            raise OSError("it does not open (another program may be using it)")
        # In this order, because the sizes depend on the format, and the rates on both.
        is_set = bool(mode and capture.set(cv2.CAP_PROP_FOURCC, cv2.VideoWriter.fourcc(*mode.fourcc)))
        if size := mode.size if mode else settings.frame_size:
            capture.set(cv2.CAP_PROP_FRAME_WIDTH, size[0])
            capture.set(cv2.CAP_PROP_FRAME_HEIGHT, size[1])
        capture.set(cv2.CAP_PROP_FPS, math.ceil(round(mode.rate_hz if mode else settings.rate_hz, 1)))
        # Decoding only the brightness of a JPEG takes about half the time.
        is_jpeg = is_set and mode and mode.fourcc in JPEG_FORMATS
        self._is_encoded = bool(is_jpeg and capture.set(cv2.CAP_PROP_CONVERT_RGB, 0))
        self._video, self._converter = Video(settings.count), GreyConverter()
        self._too_slow = None
        if mode and not reaches(mode.rate_hz, settings.rate_hz):
            self._too_slow = f"The camera gives at most {mode.rate_hz:g} Hz at this size: check that it is on USB 3"

    def grab(self) -> list[Capture | Motion]:
        try:
            is_there = self._capture.grab()
            arrival_ns = time.monotonic_ns()
            is_there, data = self._capture.retrieve() if is_there else (False, None)
            if not is_there or data is None:
                raise OSError("its stream has ended")
            grey = self._grey(np.asarray(data, np.uint8))
        except cv2.error as error:
            raise OSError("its stream is damaged") from error
        if grey is None:
            return []
        # Most V4L2 drivers stamp a buffer on the monotonic clock, which spares us the scheduler's jitter.
        captures = self._video.captures(grey, round(self._capture.get(cv2.CAP_PROP_POS_MSEC) * 1e6), arrival_ns)
        self.advice = self._too_slow or self._video.advice
        return captures

    def close(self) -> None:
        self._capture.release()

    def _grey(self, data: Image) -> Image | None:
        """None for a JPEG that lost a part on USB, which is too common to reopen the device for."""
        if self._is_encoded:
            decoded = cv2.imdecode(data, cv2.IMREAD_GRAYSCALE)
            return None if decoded is None else np.asarray(decoded, np.uint8)
        return self._converter.grey(data)


def _mode_of(path: str, settings: CameraSettings) -> Mode | None:
    if not Path(path).exists():
        raise OSError("no such device (check the cable)")
    if not os.access(path, os.R_OK | os.W_OK):
        raise OSError("permission denied (add this user to the video group)")
    descriptor = os.open(path, os.O_RDWR | os.O_NONBLOCK | os.O_NOCTTY)
    try:
        return choose_mode(list_modes(descriptor, settings), settings)
    finally:
        os.close(descriptor)
