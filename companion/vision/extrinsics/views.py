"""Pairs of views of the same corners. The gyro has no part in them, as its mounting is what is in doubt."""

from dataclasses import dataclass

import numpy as np

from companion.calibration.lens import Lens
from companion.vision.tracker.contrast import normalise
from companion.vision.tracker.corners import CornerFinder
from companion.vision.tracker.epipolar import rays
from companion.vision.tracker.flow import follow
from drivers.samples import Array, CameraCalibration, Image

_LEVELS, _EDGE_PX = 4, 5
_FEWEST, _LEAST_SHARE = 25, 0.6  # where more are lost, the view has leapt, and many of the rest are false


@dataclass(frozen=True, slots=True, eq=False)
class ViewPair:
    first_ns: int
    second_ns: int
    first: Array  # (N, 3) unit rays
    second: Array


class PairMaker:
    def __init__(self, camera: CameraCalibration, corners: int) -> None:
        self.first_ns = 0
        self._lens, self._finder = Lens(camera), CornerFinder(camera.width, camera.height, corners)
        self._image: Image = np.empty((0, 0), np.uint8)
        self._first: Array = np.empty((0, 2))
        self._pixels: Array = np.empty((0, 2), np.float32)

    def start(self, time_ns: int, image: Image) -> None:
        self._image, gain = normalise(image)
        self.first_ns, self._pixels = time_ns, self._finder.find(self._image, gain, np.empty((0, 2), np.float32))
        self._first = self._lens.to_normalised(self._pixels)

    def follow(self, time_ns: int, image: Image) -> ViewPair | None:
        """From the start to this image. None if too few corners are left."""
        previous, self._image = self._image, normalise(image)[0]
        pixels, found = follow(previous, self._image, self._pixels, self._pixels, _LEVELS)
        second = self._lens.to_normalised(pixels)
        found &= self._lens.contains(pixels, _EDGE_PX) & np.isfinite(self._first + second).all(1)
        self._first, self._pixels = self._first[found], pixels[found]
        if found.sum() < max(_FEWEST, _LEAST_SHARE * len(found)):
            return None
        return ViewPair(self.first_ns, time_ns, rays(self._first), rays(second[found]))
