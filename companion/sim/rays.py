"""The ray through each pixel of a camera, worked out once."""

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_edt

from companion.calibration.lens import Lens
from drivers.errors import InputError
from drivers.samples import Array, CameraCalibration


class Rays:
    """Pixel (row, column) looks along (x, y, 1). Where the lens has no ray, `lit` is 0 and the nearest stands in."""

    def __init__(self, camera: CameraCalibration) -> None:
        shape = (camera.height, camera.width)
        pixels = np.indices(shape)[::-1].reshape(2, -1).T
        lens = Lens(camera)
        normalised = np.vstack([lens.to_normalised(part) for part in np.array_split(pixels, camera.height // 16 + 1)])
        blind = np.isnan(normalised[:, 0]).reshape(shape)
        if blind.mean() > 0.9:
            raise InputError("camera: its lens leaves nearly every pixel without a ray. Check its distortion terms.")
        if blind.any():
            rows, columns = np.asarray(distance_transform_edt(blind, return_distances=False, return_indices=True))
            normalised = normalised[(rows * camera.width + columns).ravel()]
        self.lit = np.logical_not(blind).astype(np.float32)
        self.x, self.y = np.ascontiguousarray(normalised.T, np.float32).reshape(2, *shape)
        slope = lens.linearise(normalised)[1]
        self.pixels_per_unit = np.ascontiguousarray(slope.transpose(1, 2, 0), np.float32).reshape(2, 2, *shape)
        # The side of a square pixel on the plane z = 1, scaled so that a surface's range and slant can be divided out.
        area = 1 / np.abs(np.linalg.det(slope)).reshape(shape)
        self.spread = np.sqrt(area * cv2.sqrt(1 + self.x**2 + self.y**2)).astype(np.float32)
        self._column_bounds = _rising_bounds(self.x, 0)
        self._row_bounds = _rising_bounds(self.y, 1)

    def windows(self, low: Array, high: Array) -> NDArray[np.intp]:
        """For (N, 2) bounds on x and y: the top, bottom, left and right of a window that holds every ray in them."""
        (top, bottom), (left, right) = self._row_bounds, self._column_bounds
        edges = (top, low[:, 1]), (bottom, high[:, 1]), (left, low[:, 0]), (right, high[:, 0])
        return np.stack([np.searchsorted(bounds, values) for bounds, values in edges], axis=1)


def _rising_bounds(coordinate: Array, axis: int) -> tuple[Array, Array]:
    """For each line of pixels: the most that it or an earlier one reaches, and the least of it or a later one."""
    return np.maximum.accumulate(coordinate.max(axis)), np.minimum.accumulate(coordinate.min(axis)[::-1])[::-1]
