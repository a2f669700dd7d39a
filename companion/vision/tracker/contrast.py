"""Makes images comparable across exposures and between cameras."""

import cv2
import numpy as np

from drivers.samples import Image

_BACKGROUND_PX = 13  # at a quarter of the size, as it is smooth
_TARGET_CONTRAST = 22.0
# Past this, a dark or blank image would only have its noise blown up into corners.
_MAX_GAIN = 8.0


def normalise(image: Image) -> tuple[Image, float]:
    """Takes off the local brightness and scales what is left to a fixed contrast, as KLT assumes.

    Also returns the gain that this took.
    """
    small = image
    for _ in range(2):
        small = np.asarray(cv2.resize(small, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA), np.uint8)
    background = cv2.resize(cv2.blur(small, (_BACKGROUND_PX, _BACKGROUND_PX)), image.shape[::-1])
    contrast = cv2.norm(image, background, cv2.NORM_L1) / image.size
    gain = min(_TARGET_CONTRAST / max(contrast, 1e-3), _MAX_GAIN)
    return np.asarray(cv2.addWeighted(image, gain, background, -gain, 128.0), dtype=np.uint8), gain
