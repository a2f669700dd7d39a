"""The sharpness and the exposure of one image. What the mask hides is left out of both."""

from dataclasses import dataclass

import cv2
import numpy as np

from drivers.samples import Array, Image

_BINS = 32
_BLACK, _WHITE = 5, 250  # grey levels up to and from which a pixel counts as clipped
_DENOISING_PX, _REBLUR_PX = 0.7, 2.0  # Gaussian sigmas
_CREST_SHARE = 0.95  # of the steepest gradient among a pixel's neighbours
_STRONG_SHARE = 0.2  # of the pixels on crests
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
    # The edges are picked in the blurred image, where noise cannot pass for one. Their flanks gain from a blur.
    crests = cv2.dilate(coarse, np.ones((3, 3), np.uint8))
    is_crest = (coarse >= _CREST_SHARE * crests) & (coarse >= _LEAST_EDGE_GREY_PER_PX)
    if mask is not None:
        is_crest &= cv2.erode(mask, np.ones((2 * _MASK_CLEARANCE_PX + 1,) * 2, np.uint8)) > 0
    if not is_crest.any():
        return None
    fine, coarse = fine[is_crest], coarse[is_crest]
    is_strong = coarse >= np.quantile(coarse, 1 - _STRONG_SHARE)
    return 1 - float(coarse[is_strong].sum() / max(fine[is_strong].sum(), coarse[is_strong].sum()))


def _gradients(image: Image, sigma_px: float) -> Array:
    """In grey levels per pixel."""
    smooth = cv2.GaussianBlur(image.astype(np.float32), (0, 0), sigma_px)
    across, down = (cv2.Sobel(smooth, cv2.CV_32F, x, 1 - x, ksize=1, scale=0.5) for x in (1, 0))
    return np.asarray(cv2.magnitude(across, down), np.float32)
