"""The ray through each pixel of a camera, worked out once."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import distance_transform_edt

from companion.calibration.lens import Lens
from drivers.errors import InputError
from drivers.samples import Array, CameraCalibration

Window = tuple[slice, slice]

_BAND_ROWS = 64  # drawn together: few enough to stay in the processor's cache
_BLOCK_COLUMNS = 16


class Rays:
    """Pixel (row, column) looks along (x, y, 1). Where the lens has no ray, `lit` is 0 and the nearest stands in."""

    def __init__(self, camera: CameraCalibration) -> None:
        shape = (camera.height, camera.width)
        pixels = np.indices(shape, float)[::-1].reshape(2, -1).T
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
        self.spread = np.sqrt(area * np.sqrt(1 + self.x**2 + self.y**2)).astype(np.float32)
        self.bands = [slice(top, top + _BAND_ROWS) for top in range(0, camera.height, _BAND_ROWS)]
        starts = np.arange(0, camera.width, _BLOCK_COLUMNS)
        rays = np.stack([self.x, self.y]).astype(float)
        low, high = (
            np.hstack([extreme.reduceat(extreme.reduce(rays[:, band], axis=1), starts, axis=1) for band in self.bands])
            for extreme in (np.minimum, np.maximum)
        )
        self._block_middles = np.vstack([(low + high) / 2, np.ones(low.shape[1])])
        self._block_reaches = (high - low) / 2

    def windows(self, sides: Array) -> Iterator[tuple[int, Window]]:
        """For (N, S, 3) shapes, each the rays with a positive dot product on all S sides: windows around them."""
        flat = sides.reshape(-1, 3)
        largest = flat @ self._block_middles + np.abs(flat[:, :2]) @ self._block_reaches
        blocks = self._block_middles.shape[1] // len(self.bands)
        touched = (largest >= 0).reshape(*sides.shape[:2], len(self.bands), blocks).all(1)
        shapes, bands = np.nonzero(touched.any(2))
        rows = touched[shapes, bands]
        lefts, rights = rows.argmax(1) * _BLOCK_COLUMNS, (blocks - rows[:, ::-1].argmax(1)) * _BLOCK_COLUMNS
        for shape, band, left, right in np.column_stack([shapes, bands, lefts, rights]).tolist():
            yield shape, (self.bands[band], slice(left, right))
