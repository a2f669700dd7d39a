"""The sharpness and the exposure of one image. What the mask hides is left out of both."""

from dataclasses import dataclass

import cv2
import numpy as np

from drivers.samples import Array, Image

_BINS = 32
_BLACK, _WHITE = 5, 250  # grey levels up to and from which a pixel counts as clipped
_DENOISING_PX, _REBLUR_PX = 0.7, 2.0  # Gaussian sigmas
_EDGE_SHARE = 0.02  # of the pixels: those with the steepest gradients
_LEAST_EDGE_GREY_PER_PX = 1.0  # a weaker one may be the sensor's noise
_MASK_CLEARANCE_PX = 9  # the outline of a leg is an edge too, and is out of focus


@dataclass(frozen=True, slots=True)
class Exposure:
    mean_share: float  # of white
    black_share: float
    white_share: float
    histogram: list[float]  # shares of the pixels, from black to white


def exposure_of(image: Image, mask: Image | None) -> Exposure:
    counts = cv2.calcHist([image], [0], mask, [256], [0, 256]).ravel().astype(float)
    shares = counts / max(counts.sum(), 1)
    return Exposure(
        float(shares @ np.arange(256)) / 255,
        float(shares[: _BLACK + 1].sum()),
        float(shares[_WHITE:].sum()),
        shares.reshape(_BINS, -1).sum(1).round(4).tolist(),
    )


def sharpness_of(image: Image, mask: Image | None) -> float | None:
    """The share of their gradient that the strongest edges lose to a further blur. None if there are no edges.

    An edge that is blurred already loses little. Being a ratio, it does not change with the light.
    """
    fine, coarse = _gradients(image, _DENOISING_PX), _gradients(image, _REBLUR_PX)
    if mask is not None:
        is_clear = cv2.erode(mask, np.ones((2 * _MASK_CLEARANCE_PX + 1,) * 2, np.uint8))[::2, ::2] > 0
        fine, coarse = fine[is_clear], coarse[is_clear]
    # The edges are picked in the blurred image, where noise cannot pass for one.
    if not coarse.size or coarse.max() < _LEAST_EDGE_GREY_PER_PX:
        return None
    is_edge = coarse >= max(float(np.quantile(coarse, 1 - _EDGE_SHARE)), _LEAST_EDGE_GREY_PER_PX)
    return 1 - float(coarse[is_edge].sum() / max(fine[is_edge].sum(), coarse[is_edge].sum()))


def _gradients(image: Image, sigma_px: float) -> Array:
    """In grey levels per pixel, at every second pixel."""
    smooth = cv2.GaussianBlur(image.astype(np.float32), (0, 0), sigma_px)
    across, down = (cv2.Sobel(smooth, cv2.CV_32F, x, 1 - x, ksize=1, scale=0.5)[::2, ::2] for x in (1, 0))
    gradients: Array = np.hypot(across, down)
    return gradients
