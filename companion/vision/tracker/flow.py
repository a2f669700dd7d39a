"""Pyramidal KLT from a guess, with a check that the patch it ends on looks the same."""

import cv2
import numpy as np

from companion.geometry.quick import median
from companion.vision.tracks import Mask
from drivers.samples import Array, Image

# A multiple of eight keeps OpenCV on its vector path, which is twice as fast as 15 pixels.
_WINDOW_PX = 16
_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 15, 0.02)
_PATCH_SIDE = 8
_PATCH_Y, _PATCH_X = 2 * np.indices((_PATCH_SIDE, _PATCH_SIDE), np.float32).reshape(2, -1) - (_PATCH_SIDE - 1)
# Mismatch is one less the correlation. Blur and noise raise it everywhere, so its limit follows the median.
_MISMATCH_RANGE = (0.08, 0.35)
_MEDIANS_ALLOWED = 4.0
_LESS_MEAN = np.eye(_PATCH_SIDE**2, dtype=np.float32) - np.float32(1 / _PATCH_SIDE**2)
_NEAR_PX, _SPARED_SHARE = 4.0, 0.02
_FEWEST_TO_WARP, _MOST_WARP_SHARE = 12, 0.5


def follow(
    source: Image, target: Image, pixels: Array, guesses: Array, levels: int, is_due: Mask | None = None
) -> tuple[Array, Mask]:
    """Where the patches around `pixels` are in the target, and which of them were found.

    With `is_due`, the guesses are taken to be good, and are first tried without a pyramid, at a third of the cost. Only
    if more than a few that are due fail there are the failures tried again with one.
    """
    if not len(pixels):
        return np.empty((0, 2), np.float32), np.empty(0, bool)
    start, guesses = pixels.astype(np.float32), guesses.astype(np.float32)
    found, mismatch = _matched(source, target, start, guesses, levels if is_due is None else 0)
    if is_due is not None:
        mismatch[np.abs(found - guesses).max(1) > _NEAR_PX] = 1.0
        again = ~_are_alike(mismatch) & (guesses > 0).all(1) & (guesses < target.shape[::-1]).all(1)
        if np.count_nonzero(again & is_due) > _SPARED_SHARE * len(pixels):
            found[again], mismatch[again] = _matched(source, target, start[again], guesses[again], levels)
    return found, _are_alike(mismatch)


def _matched(source: Image, target: Image, start: Array, guesses: Array, levels: int) -> tuple[Array, Array]:
    ends, status, _ = cv2.calcOpticalFlowPyrLK(
        source,
        target,
        start,
        guesses.copy(),
        winSize=(_WINDOW_PX, _WINDOW_PX),
        maxLevel=levels,
        criteria=_STOP,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW | cv2.OPTFLOW_LK_GET_MIN_EIGENVALS,  # which spares it a pass
    )
    found = np.asarray(ends, np.float32).reshape(-1, 2)
    before, after = _patches(source, start), _patches(target, found)
    before, after = before @ _LESS_MEAN, after @ _LESS_MEAN
    sizes = np.sqrt((np.vecdot(before, before) + 1) * (np.vecdot(after, after) + 1))
    return found, 1 - status.ravel() * np.vecdot(before, after) / sizes


def _are_alike(mismatch: Array) -> Mask:
    good: Mask = mismatch < _MISMATCH_RANGE[1]
    if good.any():
        good &= mismatch < max(_MISMATCH_RANGE[0], _MEDIANS_ALLOWED * median(mismatch[good]))
    return good


def warped_toward(source: Image, pixels: Array, guesses: Array) -> tuple[Image, Array] | None:
    """The source as it should look at the guesses, by one homography, and the pixels in that. None if none fits.

    KLT shifts a patch and does not turn it, so a track slides as the image turns or grows: by a pixel in a 90° turn.
    """
    homography = cv2.findHomography(pixels, guesses)[0] if len(pixels) >= _FEWEST_TO_WARP else None
    if homography is None or not homography.size:
        return None
    moved = cv2.perspectiveTransform(pixels[None].astype(float), homography)[0]
    # The common shift is left to KLT, so that little of the source is pushed out of the image.
    back = np.eye(3)
    back[:2, 2] = np.round(np.mean(pixels - moved, axis=0))
    if not np.abs(moved + back[:2, 2] - pixels).max() < _MOST_WARP_SHARE * max(source.shape):
        return None
    warped = cv2.warpPerspective(source, back @ homography, source.shape[::-1], borderMode=cv2.BORDER_REPLICATE)
    return np.asarray(warped, np.uint8), (moved + back[:2, 2]).astype(np.float32)


def cornerness(image: Image, centres: Array) -> tuple[Array, Array]:
    """The least and the greatest squared gradient of each patch, over all directions."""
    patches = _patches(image, centres).reshape(-1, _PATCH_SIDE, _PATCH_SIDE)
    rising, falling = patches[:, 1:, 1:] - patches[:, :-1, :-1], patches[:, 1:, :-1] - patches[:, :-1, 1:]
    one, other, both = (rising**2).sum((1, 2)), (falling**2).sum((1, 2)), (rising * falling).sum((1, 2))
    spread = np.hypot(one - other, 2 * both)
    return one + other - spread, one + other + spread


def _patches(image: Image, centres: Array) -> Array:
    across, down = centres[:, :1] + _PATCH_X, centres[:, 1:] + _PATCH_Y
    return cv2.remap(image, across, down, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE).astype(np.float32)
