"""The page's images, with what is drawn over them, as plain data."""

import base64
import time
from collections import deque
from dataclasses import asdict
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from companion.service.local_sockets import BOARD, CAMERA, why_unreachable
from companion.service.snapshots import CameraSnapshot, Snapshot, read_snapshot
from companion.view.image_quality import exposure_of, sharpness_of
from drivers.samples import Array, Image

_LONGEST_SIDE_PX = 800
_JPEG_QUALITY = 70
_TRAIL_S = 0.7
_HIDDEN = np.array([200, 0, 200, 110], np.uint8)  # blue, green, red and opacity


class Images:
    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._earlier: deque[tuple[float, dict[int, list[float]]]] = deque()  # the left image's features, by id
        self._cameras: list[dict[str, Any]] = []
        self._taken_s: float | None = None

    def read(self) -> dict[str, Any]:
        """A calibration goes before the daemon, as its user is waiting for advice."""
        try:
            snapshot = read_snapshot(self._directory / BOARD) or read_snapshot(self._directory / CAMERA)
        except (TimeoutError, BlockingIOError):
            return {"cameras": [], "obstacle": "The process that has the camera does not answer."}
        except OSError as error:
            return {"cameras": [], "obstacle": why_unreachable(self._directory, error)}
        if snapshot is None:
            return {"cameras": []}
        if snapshot.taken_s != self._taken_s:
            self._taken_s, self._cameras = snapshot.taken_s, self._described(snapshot)
        return {"cameras": self._cameras, "advice": snapshot.advice, "age_s": time.monotonic() - snapshot.taken_s}

    def _described(self, snapshot: Snapshot) -> list[dict[str, Any]]:
        cameras = [_of_camera(each) for each in snapshot.cameras]
        if cameras:
            left, *right = snapshot.cameras
            matched = {number for each in right for number in each.ids.tolist()}
            for number, trail in self._trails(snapshot.taken_s, left).items():
                cameras[0]["matches" if number in matched else "tracks"].append(trail)
            for camera, each in zip(cameras[1:], right, strict=True):
                camera["matches"] = _rounded(np.stack([each.pixels, each.left_pixels], 1))
        return cameras

    def _trails(self, taken_s: float, left: CameraSnapshot) -> dict[int, list[list[float]]]:
        """Each feature's places, the newest first. A new vision process counts its ids afresh, but starts slower."""
        while self._earlier and not 0 < taken_s - self._earlier[-1][0] <= _TRAIL_S:
            self._earlier.pop()
        is_finite = np.isfinite(left.pixels).all(1)
        now = dict(zip(left.ids[is_finite].tolist(), _rounded(left.pixels), strict=True))
        self._earlier.appendleft((taken_s, now))
        return {number: [places[number] for _, places in self._earlier if number in places] for number in now}


def _of_camera(camera: CameraSnapshot) -> dict[str, Any]:
    image, mask = camera.image, camera.mask
    return {
        "width": image.shape[1],
        "height": image.shape[0],
        "image": _data_url("jpeg", _reduced(image), cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY),
        "mask": None if mask is None else _data_url("png", (_reduced(mask) == 0)[..., None] * _HIDDEN),
        "tracks": [],
        "matches": [],
        "markers": [{"id": number, "corners": _rounded(corners)} for number, corners in camera.markers],
        "board_corners": _rounded(camera.board_corners),
        "coverage": None if camera.coverage is None else camera.coverage.tolist(),
        "sharpness": sharpness_of(image, mask),
        "exposure": asdict(exposure_of(image, mask)),
    }


def _rounded(pixels: Array) -> list[Any]:
    """Without the rows that are not finite."""
    return list(pixels[np.isfinite(pixels).all(tuple(range(1, pixels.ndim)))].astype(float).round(1).tolist())


def _reduced(image: Image) -> Image:
    if (scale := _LONGEST_SIDE_PX / max(image.shape)) >= 1:
        return image
    return np.asarray(cv2.resize(image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA), np.uint8)


def _data_url(kind: str, image: Image, *options: int) -> str:
    encoded = cv2.imencode(f".{kind}", image, options)[1].tobytes()
    return f"data:image/{kind};base64,{base64.b64encode(encoded).decode()}"
