"""Locates a board's corners to a fraction of a pixel, as the points about which the image is symmetric.

Blur, over-exposure and a slanted view all keep that symmetry, though they move the edges that other methods use.
"""

import cv2
import numpy as np

from companion.geometry.rotations import apply, transposed
from drivers.samples import Array, Image

_GRID = np.mgrid[-5:6, -5:6].reshape(2, -1).T / 5
_HALF_DISC = _GRID[:60][np.hypot(*_GRID[:60].T) < 1.03]  # the other half is its negative
_QUADRANTS = np.sign(_HALF_DISC.prod(1))
# In a wider window, a lens bends the edges enough to move the corner.
_LARGEST_RADIUS_PX, _LARGEST_RADIUS_SHARE = 9.0, 0.009
_LEAST_RADIUS_PX = 1.3
_STEPS, _SETTLED_PX = 10, 0.01
_LEAST_CONTRAST, _MOST_ASYMMETRY, _LEAST_LIKENESS = 2.0, 0.35, 0.6


class Saddles:
    def __init__(self, image: Image, usual_radius_px: float) -> None:
        self._largest_px = max(_LARGEST_RADIUS_PX, _LARGEST_RADIUS_SHARE * max(image.shape))
        # The blur fills the gaps between the samples.
        smooth = cv2.GaussianBlur(
            image.astype(np.float32), (0, 0), max(min(usual_radius_px, self._largest_px) / 7, 0.6)
        )
        slopes = (cv2.Sobel(smooth, -1, *order, ksize=1, scale=0.5) for order in ((1, 0), (0, 1)))
        self._planes = cv2.merge([smooth, *slopes])
        self._last = np.array(image.shape[::-1]) - 1

    def near(self, guesses: Array, windows: Array, polarities: Array | None) -> Array:
        """(N, 2) pixels, or NaN where there is no such corner. Each 2x2 window takes the unit disc to pixels."""
        long_px, short_px = np.linalg.svd(windows, compute_uv=False).T
        # Near the image's edge, where corners matter most, the window shrinks to fit.
        room_px = np.minimum(guesses, self._last - guesses).min(1) - 1
        shrink = np.minimum(np.minimum(self._largest_px, room_px) / long_px, 1)
        offsets = _HALF_DISC @ transposed(windows * shrink[:, None, None])
        pixels = guesses.copy()
        for _ in range(_STEPS):
            one, other = self._sampled(pixels[:, None] + offsets), self._sampled(pixels[:, None] - offsets)
            odd = one - other
            normal = transposed(odd[..., 1:]) @ odd
            step = -apply(np.linalg.inv(normal[..., 1:] + 1e-3 * np.eye(2)), normal[..., 0]).clip(-2, 2)
            pixels += step
            if np.abs(step).max() < _SETTLED_PX:
                break
        even = one[..., 0] + other[..., 0]
        even -= even.mean(1, keepdims=True)
        spread = even.std(1) + 1e-9
        likeness = even @ _QUADRANTS / (spread * np.sqrt(len(_QUADRANTS) * (_QUADRANTS @ _QUADRANTS)))
        is_corner = (
            (spread > 2 * _LEAST_CONTRAST)
            & (np.sqrt((odd[..., 0] ** 2).mean(1)) < _MOST_ASYMMETRY * spread)
            & ((np.abs(likeness) if polarities is None else likeness * polarities) > _LEAST_LIKENESS)
            & (np.abs(step).max(1) < 10 * _SETTLED_PX)
            & (np.linalg.norm(pixels - guesses, axis=1) < long_px)
            & (np.minimum(short_px * shrink, room_px / 2) > _LEAST_RADIUS_PX)
        )
        return np.where(is_corner[:, None], pixels, np.nan)

    def _sampled(self, places: Array) -> Array:
        x, y = np.ascontiguousarray(places.transpose(2, 0, 1), np.float32)
        return np.asarray(cv2.remap(self._planes, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE), float)
