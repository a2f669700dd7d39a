"""The vision process: the camera and the vision tier. Its one argument is its end of the channel."""

import ctypes
import gc
import os
import select
import signal
import socket
import sys
import time
from contextlib import closing, suppress

import cv2

from companion.odometry.tier import VisionTier
from companion.service.channel import Channel
from companion.service.vision_protocol import Alive, ImuBatch, VisionSetup
from drivers.cameras.camera import Camera, ImuClock
from drivers.cameras.sources import open_camera
from drivers.errors import InputError
from drivers.samples import Calibration, Event, Frame, VisionHint

_NICENESS = 3  # the flight loop goes first, yet other programs do not starve us
_PR_SET_PDEATHSIG = 1
_IDLE_WAIT_S = 0.02
_ALIVE_EVERY_S = 0.25


class VisionWorker:
    def __init__(self, setup: VisionSetup, camera: Camera, channel: Channel) -> None:
        self._calibration, self._camera, self._channel = setup.calibration, camera, channel
        self._tier = VisionTier(setup.calibration, setup.config, first_epoch=setup.first_epoch)
        self._clock: ImuClock | None = None

    def step(self) -> bool:
        """Takes all the IMU and hints that have come, then at most one frame. Returns whether there was one."""
        results: list[object] = []
        while items := self._channel.receive():
            for item in items:
                if isinstance(item, VisionHint):
                    self._tier.on_hint(item)
                    continue
                assert isinstance(item, ImuBatch)
                self._clock = item.clock
                for sample in item.samples():
                    results += self._tier.on_imu(sample)
        frame = self._camera.read(self._clock) if self._clock else None
        if frame:
            _check_size(frame, self._calibration)
            results += self._tier.on_frame(frame)
        for item in (*results, *self._tier.take_events(), *self._camera.take_events()):
            self._channel.send(item)
        return frame is not None


def _check_size(frame: Frame, calibration: Calibration) -> None:
    for number, (image, camera) in enumerate(zip(frame.images, calibration.cameras, strict=False)):
        if image.shape != (camera.height, camera.width):
            raise InputError(
                f"camera.source: camera {number} gives {image.shape[1]}x{image.shape[0]} images, but its calibration "
                f"is for {camera.width}x{camera.height}. Set `calibration` to the files of this camera."
            )


def _await_setup(channel: Channel) -> VisionSetup:
    while True:
        select.select([channel], [], [])
        for item in channel.receive():
            if isinstance(item, VisionSetup):
                return item


def _serve(channel: Channel) -> None:
    setup = _await_setup(channel)
    with closing(open_camera(setup.camera_source)) as camera:
        worker = VisionWorker(setup, camera, channel)
        gc.freeze()
        channel.send(Event(0, "info", "Vision is ready"))
        alive_due_s = 0.0
        while True:
            if time.monotonic() >= alive_due_s:
                alive_due_s = time.monotonic() + _ALIVE_EVERY_S
                channel.send(Alive())
            if not worker.step():
                select.select([channel], [], [], _IDLE_WAIT_S)


def main() -> None:
    if sys.platform == "linux":
        # The channel closing ends a healthy worker; this also ends one that hangs in a camera library.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    os.nice(_NICENESS)
    cv2.setNumThreads(1)
    channel = Channel(socket.socket(fileno=int(sys.argv[1])))
    with suppress(EOFError):
        try:
            _serve(channel)
        except InputError as error:
            channel.send(error)


if __name__ == "__main__":
    main()
