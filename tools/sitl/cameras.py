"""Draws the cameras in a process of its own, and serves the frames on the socket that the daemon reads."""

import multiprocessing
import os
import socket
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

import cv2
import numpy as np

from companion.geometry.poses import Poses
from companion.sim.flight import Flight
from companion.sim.sensors.camera import Cameras
from drivers.cameras.stream import packed
from drivers.samples import Frame

_BLACK = 4


class CameraServer:
    def __init__(self, flight: Flight, path: Path, is_on_boot_clock: bool) -> None:
        self._pipe, theirs = multiprocessing.Pipe()
        self._process = multiprocessing.Process(
            target=_serve, args=(flight, path, is_on_boot_clock, theirs), daemon=True
        )
        self._process.start()
        theirs.close()
        self._pipe.recv()

    def expose(self, stamp_ns: int, pose: Poses, is_dark: bool) -> None:
        self._pipe.send((stamp_ns, pose, is_dark))

    def close(self) -> None:
        self._process.kill()
        self._process.join()
        self._pipe.close()


def _serve(flight: Flight, path: Path, is_on_boot_clock: bool, pipe: Connection) -> None:
    cv2.setNumThreads(1)
    os.nice(2)
    pose, random = Poses(np.eye(3), np.zeros(3)), np.random.default_rng(flight.seed)
    cameras = Cameras(flight.scene, flight.true_cameras, lambda _: pose[None][[0, 0, 0]], flight.scenario, flight.seed)
    cameras.capture(0.0, random)
    client: socket.socket | None = None
    with socket.socket(socket.AF_UNIX) as server, suppress(EOFError):
        server.bind(str(path))
        server.listen()
        server.setblocking(False)
        pipe.send("ready")
        while True:
            stamp_ns, pose, is_dark = pipe.recv()
            with suppress(BlockingIOError):
                client = server.accept()[0]
                client.settimeout(1)
            if client and not pipe.poll():  # if it is behind, the newest alone is drawn
                images = tuple(np.full_like(each, _BLACK) if is_dark else each for each in cameras.capture(0.0, random))
                try:
                    client.sendall(packed(Frame(stamp_ns, images), is_on_boot_clock))
                except OSError:
                    client.close()
                    client = None
