"""Shows a calibration's progress on the page."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from companion.service.local_sockets import BOARD
from companion.service.snapshots import CameraSnapshot, Snapshot, SnapshotServer
from drivers.samples import Array, Frame


class BoardView:
    """A context manager, opened on the log directory. If it cannot serve there, it only warns."""

    def __init__(self, directory: Path) -> None:
        self._latest: Snapshot | None = None
        self._server = SnapshotServer(directory / BOARD, lambda: self._latest)

    def __enter__(self) -> Self:
        self._server.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._server.close()

    def watch(self, frame: Frame, corners: Sequence[Array], coverage: Sequence[NDArray[Any]], advice: str) -> None:
        """Each camera has its (N, 2) corners in pixels, and a grid of counts over its image. It never waits."""
        # They are copied, as the caller goes on counting. A stereo frame may lack its second image.
        cameras = [
            CameraSnapshot(image, board_corners=np.array(found, float).reshape(-1, 2), coverage=np.array(counts))
            for image, found, counts in zip(frame.images, corners, coverage, strict=False)
        ]
        self._latest = Snapshot(time.monotonic(), cameras, advice)
