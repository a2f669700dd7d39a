"""Sub-pixel corners, as the crossings of lines fitted to a marker's four edges.

The lines are fitted in normalised coordinates, where they are straight under any lens. Unlike a corner detector's,
their crossings are not pulled inward by blur, which would make the marker seem farther away.
"""

import cv2
import numpy as np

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
_NEXT, _PREVIOUS = [1, 2, 3, 0], [3, 0, 1, 2]


def refine_corners(image: Image, lens: Lens, corners: Array, cells: Array) -> Array:
    """(N, 4, 2) normalised corners, clockwise, of markers that are `cells` wide. NaN where an edge was not found."""
    with np.errstate(all="ignore"):
        for _ in range(_MAX_ITERATIONS):
            before, corners = corners, _refine_once(image, lens, corners, cells)
            if np.abs(corners - before).max() * lens.focal_px < _CONVERGED_PX:
                break
    return corners


def _refine_once(image: Image, lens: Lens, corners: Array, cells: Array) -> Array:
    sides = corners[:, _NEXT] - corners
    outward = sides[..., ::-1] * [1, -1] / np.linalg.norm(sides, axis=-1, keepdims=True)
    cell = -(outward * sides[:, _NEXT]).sum(-1, keepdims=True) / cells[:, None, None]
    feet = corners[:, :, None] + _ALONG[:, None] * sides[:, :, None]
    pixels, beyond = lens.to_pixels(np.stack([feet, feet + (0.1 * cell * outward)[:, :, None]]))
    across = 10 * (beyond - pixels)  # one cell outward, in pixels
    cell_px = np.linalg.norm(across, axis=-1)
    reach = np.clip(_REACH_CELLS * cell_px, *_REACH_PX) / cell_px

    places = pixels[..., None, :] + (reach[..., None] * _ACROSS)[..., None] * across[..., None, :]
    rises = np.maximum(np.diff(_sample(image, places), axis=-1), 0)
    contrast = rises.sum(-1)
    offsets = cell * reach * (rises @ _BETWEEN) / np.maximum(contrast, 1)
    weights = contrast * (contrast > _MIN_CONTRAST_GREY) * lens.contains(pixels, _REACH_PX[0])

    starts, ends = (
        corners + share * sides + offset[..., None] * outward
        for share, offset in zip((0, 1), _line_ends(offsets, weights), strict=True)
    )
    directions, before = ends - starts, (ends - starts)[:, _PREVIOUS]
    crossings: Array = starts + directions * (
        _cross(starts[:, _PREVIOUS] - starts, before) / _cross(directions, before)
    )
    return crossings


def _sample(image: Image, places: Array) -> Array:
    grid = np.nan_to_num(places.reshape(-1, len(_ACROSS), 2)).astype(np.float32)
    grey = cv2.remap(image, grid[..., 0], grid[..., 1], cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    return grey.reshape(places.shape[:-1]).astype(float)


def _line_ends(offsets: Array, weights: Array) -> tuple[Array, Array]:
    """At each edge's start and end, the weighted straight line through its offsets."""
    total = np.where((weights > 0).sum(-1) >= _MIN_PROFILES, weights.sum(-1), np.nan)
    middle, mean = weights @ _ALONG / total, (weights * offsets).sum(-1) / total
    spread = _ALONG - middle[..., None]
    slope = (weights * spread * offsets).sum(-1) / (weights * spread**2).sum(-1)
    return mean - slope * middle, mean + slope * (1 - middle)


def _cross(a: Array, b: Array) -> Array:
    return a[..., :1] * b[..., 1:] - a[..., 1:] * b[..., :1]
