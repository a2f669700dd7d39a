"""Notices a camera that delivers the same picture again."""

import cv2

from drivers.samples import Image

# Mean grey difference between frames. A real sensor's noise is above it, even at rest.
_LIVE_DIFFERENCE = 0.3


class FreezeWatch:
    """A live sensor never repeats itself. Only a noiseless rendering does, once its motion has died away."""

    def __init__(self) -> None:
        self._previous: Image | None = None
        self._difference = 0.0
        self._frozen = False

    def is_frozen(self, image: Image, moving: bool) -> bool:
        previous, self._previous = self._previous, image
        if previous is None or previous.shape != image.shape:
            return False
        difference = cv2.norm(image, previous, cv2.NORM_L1) / image.size
        # A black or white image repeats too, but is no freeze.
        repeated = not difference and image.min() < image.max()
        self._frozen = bool(repeated and (self._frozen or moving or self._difference > _LIVE_DIFFERENCE))
        self._difference = difference
        return self._frozen
