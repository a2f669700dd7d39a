"""Sub-pixel corners, as the crossings of lines fitted to a marker's four edges.

The lines are fitted in normalised coordinates, where they are straight under any lens. Unlike a corner detector's,
their crossings are not pulled inward by blur, which would make the marker seem farther away.
"""

import cv2
import numpy as np
from numpy.typing import NDArray

from companion.calibration.lens import Lens
from drivers.samples import Array, Image

# Each edge is found in grey profiles across it. They keep clear of the corners, which blur rounds off.
_ALONG = np.linspace(0.17, 0.83, 8)  # as shares of the edge
_ACROSS = np.linspace(-1, 1, 9)  # as shares of the reach
_BETWEEN = (_ACROSS[1:] + _ACROSS[:-1]) / 2
_REACH_CELLS, _REACH_PX = 0.55, (1.5, 4.0)  # covers the blur, and stops short of the next cell's edge
_MAX_ITERATIONS, _CONVERGED_PX = 3, 0.15  # a profile that is centred on the edge is unbiased
_MIN_CONTRAST_GREY = 8.0  # a smaller rise is sensor noise
_MIN_PROFILES = 4  # of an edge: with fewer, the line's direction is uncertain
_NEXT, _PREVIOUS = np.array([1, 2, 3, 0]), np.array([3, 0, 1, 2])
_POWERS = np.vander(_ALONG, 3, increasing=True)
_PROBE_CELLS = np.array([0.0, 0.1])[:, None, None, None, None]  # outward from an edge, to find the lens's scale there


def refine_corners(image: Image, lens: Lens, corners: Array, cells: Array) -> Array:
    """(N, 4, 2) normalised corners, clockwise, of markers that are `cells` wide. NaN where an edge was not found."""
    with np.errstate(all="ignore"):
        for _ in range(_MAX_ITERATIONS):
            before, corners = corners, _refine_once(image, lens, corners, cells)
            if np.abs(corners - before).max() * lens.focal_px < _CONVERGED_PX:
                break
    return corners


def _refine_once(image: Image, lens: Lens, corners: Array, cells: Array) -> Array:
    """Points and directions in the plane are complex numbers here."""
    points = np.ascontiguousarray(corners, float).view(complex)[..., 0]
    sides = points.take(_NEXT, 1) - points
    outward = -1j * sides / np.abs(sides)
    cell = -(outward.conj() * sides.take(_NEXT, 1)).real / cells[:, None]
    feet = points[..., None] + _ALONG * sides[..., None]
    both = lens.to_pixels((feet[..., None] + _PROBE_CELLS * (cell * outward)[..., None, None]).view(float))
    pixels, beyond = both.view(complex)
    across = 10 * (beyond - pixels)  # one cell outward, in pixels
    reach = np.minimum(np.maximum(_REACH_CELLS, _REACH_PX[0] / np.abs(across)), _REACH_PX[1] / np.abs(across))

    grey = _sample(image, pixels + reach * across * _ACROSS)
    rises = np.maximum(grey[..., 1:] - grey[..., :-1], 0)
    contrast = rises.sum(-1)
    offsets = cell[..., None] * reach[..., 0] * (rises @ _BETWEEN) / np.maximum(contrast, 1)
    weights = contrast * ((contrast > _MIN_CONTRAST_GREY) & lens.contains(both[0], _REACH_PX[0]))

    offset, slope = _lines(offsets, weights)
    starts, directions = points + offset * outward, sides + slope * outward
    before = directions.take(_PREVIOUS, 1).conj()
    crossings = starts + directions * (
        (before * (starts.take(_PREVIOUS, 1) - starts)).imag / (before * directions).imag
    )
    refined: Array = crossings[..., None].view(float)
    return refined


def _sample(image: Image, places: NDArray[np.complex128]) -> Array:
    grid = np.fmin(np.fmax(places.view(float), -1e4), 1e4).astype(np.float32).reshape(-1, len(_ACROSS), 2)
    grey = cv2.remap(image, grid[..., 0], grid[..., 1], cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    return grey.reshape(places.shape).astype(float)


def _lines(offsets: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted straight line through each edge's offsets: its value at the start, and its rise to the end."""
    (total, first, second), (summed, moment, _) = (weights @ _POWERS).T, ((weights * offsets) @ _POWERS).T
    determinant = np.where((weights > 0).sum(-1).T >= _MIN_PROFILES, total * second - first * first, np.nan)
    return ((second * summed - first * moment) / determinant).T, ((total * moment - first * summed) / determinant).T
