"""Pyramidal KLT from a guess, with a check backwards."""

import cv2
import numpy as np

from companion.vision.tracks import Mask
from drivers.samples import Array, Image

_WINDOW_PX = 15
_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 15, 0.02)
_ROUND_TRIP_PX = 0.5
# Mean grey difference of the two patches, in normalised images: unrelated patches differ by about 35.
_MAX_MISMATCH = 25.0


def follow(source: Image, target: Image, pixels: Array, guesses: Array, levels: int) -> tuple[Array, Mask]:
    """Where the patches around `pixels` are in the target, and which of them were found."""
    if not len(pixels):
        return np.empty((0, 2), np.float32), np.empty(0, bool)
    found, arrived = _klt(source, target, pixels, guesses, levels)
    back, returned = _klt(target, source, found, pixels, 0)
    return found, arrived & returned & (np.abs(back - pixels).max(1) < _ROUND_TRIP_PX)


def _klt(source: Image, target: Image, pixels: Array, guesses: Array, levels: int) -> tuple[Array, Mask]:
    found, status, mismatch = cv2.calcOpticalFlowPyrLK(
        source,
        target,
        pixels.astype(np.float32),
        guesses.astype(np.float32),
        winSize=(_WINDOW_PX, _WINDOW_PX),
        maxLevel=levels,
        criteria=_STOP,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
    )
    return np.asarray(found, np.float32).reshape(-1, 2), (status.ravel() == 1) & (mismatch.ravel() < _MAX_MISMATCH)
