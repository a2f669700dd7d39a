"""Finds a patch of one image in another, by pyramidal KLT on images of normalised contrast."""

import cv2
import numpy as np

from companion.geometry.quick import median
from companion.vision.tracker.corners import PATCH_SIDE, sample_patches
from companion.vision.tracks import Indices, Mask
from drivers.samples import Array, Image

# Contrast normalisation.
_BACKGROUND_WINDOW_PX = 13  # in the quarter-size image, which is enough for something as smooth as the local mean
_TARGET_CONTRAST_GREY = 22.0  # mean absolute deviation, which leaves room for strong corners within 8 bits
_MAX_CONTRAST_GAIN = 8.0  # more would amplify the noise of a dark or blank image into corners
# A dim image is smoothed if this share of its contrast is in single pixels, and so is noise. That allows more gain.
DIM_ABOVE_GAIN, _NOISY_SHARE, _SMOOTHING_PX, _SMOOTHED_GAIN = 3.0, 0.5, 1.3, 2.0

# KLT.
_KLT_WINDOW_PX = 16  # a multiple of eight keeps OpenCV on its vector path, which is twice as fast as 15 pixels
_KLT_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 15, 0.02)  # iterations, and the last step in pixels
_SINGLE_LEVEL_REACH_PX = 4.0  # without a pyramid, a match farther from its prediction is not trusted
_RETRY_ABOVE_SHARE = 0.02  # some features fail in any frame, and a pyramid for so few is not worth its cost
# The mismatch of two patches is one minus their correlation. Blur and noise raise it everywhere, so its limit is a
# multiple of the median, within this range.
_MISMATCH_RANGE, _MISMATCH_MEDIANS = (0.08, 0.35), 4.0

_SUBTRACT_MEAN = np.eye(PATCH_SIDE**2, dtype=np.float32) - np.float32(1 / PATCH_SIDE**2)


def normalise(image: Image) -> tuple[Image, float]:
    """Subtracts the local mean and scales the rest to a fixed contrast. Also returns the gain that this took.

    KLT assumes constant brightness, which holds neither across exposures nor between two cameras.
    """
    small = image
    for _ in range(2):
        small = np.asarray(cv2.resize(small, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA), np.uint8)
    background = cv2.resize(cv2.blur(small, (_BACKGROUND_WINDOW_PX, _BACKGROUND_WINDOW_PX)), image.shape[::-1])
    contrast = cv2.norm(image, background, cv2.NORM_L1) / image.size
    gain = min(_TARGET_CONTRAST_GREY / max(contrast, 1e-3), _MAX_CONTRAST_GAIN)
    normalised = np.asarray(cv2.addWeighted(image, gain, background, -gain, 128.0), dtype=np.uint8)
    if gain > DIM_ABOVE_GAIN:
        smoothed = cv2.GaussianBlur(normalised, (0, 0), _SMOOTHING_PX)
        if cv2.norm(normalised, smoothed, cv2.NORM_L1) / image.size > _NOISY_SHARE * gain * contrast:
            stretched = cv2.addWeighted(smoothed, _SMOOTHED_GAIN, smoothed, 0, 128 * (1 - _SMOOTHED_GAIN))
            return np.asarray(stretched, np.uint8), gain
    return normalised, gain


def track_patches(
    source: Image, target: Image, pixels: Array, predicted: Array, levels: int, expected: Mask | None = None
) -> tuple[Array, Mask]:
    """Pyramidal KLT: where the patches around `pixels` are in the target, and which of them were found.

    `expected` marks the features that should be found right at their predictions. If it is given, KLT first runs
    without a pyramid, at a third of the cost, and retries the failures with one only if several of those have failed.
    """
    if not len(pixels):
        return np.empty((0, 2), np.float32), np.empty(0, bool)
    start, predicted = pixels.astype(np.float32), predicted.astype(np.float32)
    found, mismatch = _klt(source, target, start, predicted, levels if expected is None else 0)
    if expected is not None:
        mismatch[np.abs(found - predicted).max(1) > _SINGLE_LEVEL_REACH_PX] = 1.0
        retry = ~_are_alike(mismatch) & (predicted > 0).all(1) & (predicted < target.shape[::-1]).all(1)
        if np.count_nonzero(retry & expected) > _RETRY_ABOVE_SHARE * len(pixels):
            found[retry], mismatch[retry] = _klt(source, target, start[retry], predicted[retry], levels)
    return found, _are_alike(mismatch)


def _klt(source: Image, target: Image, start: Array, predicted: Array, levels: int) -> tuple[Array, Array]:
    """The pixels that KLT ends on, and the mismatch of the patches there."""
    ends, status, _ = cv2.calcOpticalFlowPyrLK(
        source,
        target,
        start,
        predicted.copy(),
        winSize=(_KLT_WINDOW_PX, _KLT_WINDOW_PX),
        maxLevel=levels,
        criteria=_KLT_STOP,
        # The second flag spares OpenCV the pass that computes its own error measure.
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW | cv2.OPTFLOW_LK_GET_MIN_EIGENVALS,
    )
    found = np.asarray(ends, np.float32).reshape(-1, 2)
    before, after = sample_patches(source, start) @ _SUBTRACT_MEAN, sample_patches(target, found) @ _SUBTRACT_MEAN
    norms = np.sqrt((np.vecdot(before, before) + 1) * (np.vecdot(after, after) + 1))
    return found, 1 - status.ravel() * np.vecdot(before, after) / norms


def _are_alike(mismatch: Array) -> Mask:
    good: Mask = mismatch < _MISMATCH_RANGE[1]
    if good.any():
        good &= mismatch < max(_MISMATCH_RANGE[0], _MISMATCH_MEDIANS * median(mismatch[good]))
    return good


def nearest(pixels: Array, others: Array) -> Indices:
    """For each pixel, the row of the nearest of the others."""
    rows: Indices = (np.vecdot(others, others) - 2 * pixels @ others.T).argmin(1)
    return rows
