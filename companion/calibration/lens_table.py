"""A lens's inverse as a table, for the tracker, which needs it several times a frame."""

import numpy as np

from companion.calibration.lens import Lens
from drivers.samples import Array

# The error grows with the square of the spacing. This keeps it to some hundredths of a pixel at the corners.
_SPACING_RAD, _LEAST_SPACING_PX = 0.007, 2


class LensTable:
    def __init__(self, lens: Lens) -> None:
        self._spacing_px = max(round(_SPACING_RAD * lens.focal_px), _LEAST_SPACING_PX)
        self._last = np.array([lens.width, lens.height]) // self._spacing_px
        nodes = self._spacing_px * np.indices(self._last[::-1] + 1)[::-1].reshape(2, -1).T
        points, slopes = lens.unproject(nodes.astype(float))
        self._rows = np.hstack([points, slopes.reshape(-1, 4)])

    def unproject(self, pixels: Array) -> tuple[Array, Array]:
        """As `Lens.unproject`, for finite pixels within the image: one linear step from the nearest node."""
        nodes = np.minimum(np.maximum((pixels / self._spacing_px + 0.5).astype(int), 0), self._last)
        rows = self._rows.take(nodes[:, 1] * (self._last[0] + 1) + nodes[:, 0], 0)
        (right, down), (xx, xy, yx, yy) = (pixels - self._spacing_px * nodes).T, rows.T[2:]
        determinant = xx * yy - xy * yx
        rows[:, 0] += (yy * right - xy * down) / determinant
        rows[:, 1] += (xx * down - yx * right) / determinant
        return rows[:, :2], rows[:, 2:].reshape(-1, 2, 2)
