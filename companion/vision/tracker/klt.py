"""Finds a patch of one image in another, by pyramidal KLT on images of normalised contrast.

The method is that of OpenCV's `calcOpticalFlowPyrLK`. That spends most of its time on the gradients of the whole image,
of which the patches need a tenth.
"""

import math

import cv2
import numpy as np
from numpy.typing import NDArray

from companion.geometry.quick import largest_sizes, median
from companion.vision.compiled import Floats2, Grey, helper, kernel
from companion.vision.tracks import Indices, Mask
from drivers.samples import Array, Image

# Contrast normalisation.
_BACKGROUND_WINDOW_PX = 13, 7  # at a quarter of the width and an eighth of the height, as the local mean is smooth
_TARGET_CONTRAST_GREY = 22.0  # mean absolute deviation, which leaves room for strong corners within 8 bits
_MAX_CONTRAST_GAIN = 8.0  # more would amplify the noise of a dark or blank image into corners
# A dim image is smoothed if this share of its contrast is in single pixels, and so is noise. That allows more gain.
DIM_ABOVE_GAIN, _NOISY_SHARE, _SMOOTHING_PX, _SMOOTHED_GAIN = 3.0, 0.5, 1.3, 2.0

# KLT.
_WINDOW_PX = 16
_MAX_ITERATIONS, _CONVERGED_PX = 10, 0.04
_COARSE_CONVERGED_PX = 0.2  # of that level: the next one does the rest
_LEAST_SQUARED_GRADIENT = 0.1  # the window's mean, in its weakest direction and in grey levels per pixel
_SINGLE_LEVEL_REACH_PX = 4.0  # without a pyramid, a match farther from its prediction is not trusted
_RETRY_ABOVE_SHARE = 0.02  # some features fail in any frame, and a pyramid for so few is not worth its cost
# The mismatch of two patches is one minus their correlation. Blur and noise raise it everywhere, so its limit is a
# multiple of the median, within this range.
_MISMATCH_RANGE, _MISMATCH_MEDIANS = (0.08, 0.35), 4.0

# A patch is held as one run of numbers, so that each pass over it is a single loop of vector instructions. Its rows
# have room for the border that the gradients and the interpolation read.
_STRIDE = _WINDOW_PX + 4
_AREA = _WINDOW_PX * _STRIDE
_Patch = NDArray[np.float32]


class Pyramid:
    """An image and its halvings, each made when it is first needed."""

    def __init__(self, image: Image) -> None:
        self.image, self._levels = image, [np.ascontiguousarray(image)]

    def level(self, index: int) -> Image:
        while len(self._levels) <= index:
            self._levels.append(np.asarray(cv2.pyrDown(self._levels[-1]), np.uint8))
        return self._levels[index]


def normalise(image: Image) -> tuple[Image, float]:
    """Subtracts the local mean and scales the rest to a fixed contrast. Also returns the gain that this took.

    KLT assumes constant brightness, which holds neither across exposures nor between two cameras.
    """
    image = np.ascontiguousarray(image)
    small = image[::2]
    for _ in range(2):
        small = np.asarray(cv2.resize(small, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA), np.uint8)
    blurred, rows = cv2.blur(small, _BACKGROUND_WINDOW_PX), image[3::8][: len(small)]
    background = np.asarray(cv2.resize(blurred, (image.shape[1], len(small))), np.uint8)
    contrast = cv2.norm(rows, background[: len(rows)], cv2.NORM_L1) / rows.size
    gain = min(_TARGET_CONTRAST_GREY / max(contrast, 1e-3), _MAX_CONTRAST_GAIN)
    normalised = _without_background(image, background, gain)
    if gain > DIM_ABOVE_GAIN:
        smoothed = cv2.GaussianBlur(normalised, (0, 0), _SMOOTHING_PX)
        if cv2.norm(normalised, smoothed, cv2.NORM_L1) / image.size > _NOISY_SHARE * gain * contrast:
            stretched = cv2.addWeighted(smoothed, _SMOOTHED_GAIN, smoothed, 0, 128 * (1 - _SMOOTHED_GAIN))
            return np.asarray(stretched, np.uint8), gain
    return normalised, gain


@kernel
def _without_background(image: Grey, background: Grey, gain: float) -> Image:
    """The background is as wide as the image, and has fewer rows, between which it is interpolated."""
    result, last = np.empty(image.shape, np.uint8), len(background) - 1
    for y in range(len(image)):
        place = min(max((y + 0.5) * len(background) / len(image) - 0.5, 0.0), last)
        row, above, below, out = image[y], background[int(place)], background[min(int(place) + 1, last)], result[y]
        of_row, of_below = np.float32(gain), np.float32(gain * (place - int(place)))
        of_above = of_row - of_below
        for x in range(len(row)):
            grey = of_row * row[x] - of_above * above[x] - of_below * below[x] + np.float32(128.5)
            out[x] = min(max(np.int32(grey), np.int32(0)), np.int32(255))
    return result


def track_patches(
    source: Pyramid, target: Pyramid, pixels: Array, predicted: Array, levels: int, expected: Mask | None = None
) -> tuple[Array, Mask]:
    """Pyramidal KLT: where the patches around `pixels` are in the target, and which of them were found.

    `expected` marks the features that should be found right at their predictions. If it is given, KLT first runs
    without a pyramid, at a third of the cost. If several of those fail, they are tried again with one.
    """
    found, mismatch = _down_the_pyramid(source, target, pixels, predicted, levels if expected is None else 0)
    if expected is not None:
        mismatch[largest_sizes(found - predicted) > _SINGLE_LEVEL_REACH_PX] = 1.0
        (across, down), (height, width) = predicted.T, target.image.shape
        retry = expected & ~_are_alike(mismatch) & (across > 0) & (down > 0) & (across < width) & (down < height)
        if np.count_nonzero(retry) > _RETRY_ABOVE_SHARE * len(pixels):
            found[retry], mismatch[retry] = _down_the_pyramid(source, target, pixels[retry], predicted[retry], levels)
    return found, _are_alike(mismatch)


def _down_the_pyramid(source: Pyramid, target: Pyramid, starts: Array, ends: Array, levels: int) -> tuple[Array, Array]:
    for level in range(levels, 0, -1):
        if min(target.image.shape) >> level > _WINDOW_PX:
            ends = _klt(source.level(level), target.level(level), starts, ends, 2.0**level)[0]
    return _klt(source.level(0), target.level(0), starts, ends, 1.0)


@kernel
def _klt(source: Grey, target: Grey, starts: Floats2, guesses: Floats2, shrink: float) -> tuple[Array, Array]:
    """At one level: the pixels that KLT ends on, and the mismatch of the patches there, which is 1 if it failed."""
    ends, mismatch = np.empty((len(starts), 2)), np.ones(len(starts))
    block, bordered = np.zeros(_AREA + 4 * _STRIDE, np.float32), np.zeros(_AREA + 3 * _STRIDE, np.float32)
    template, patch, inside = bordered[_STRIDE + 1 :], np.empty(_AREA, np.float32), np.empty(_AREA, np.float32)
    by_x, by_y, half = np.empty(_AREA, np.float32), np.empty(_AREA, np.float32), (_WINDOW_PX - 1) / 2
    converged_px = _CONVERGED_PX if shrink == 1 else _COARSE_CONVERGED_PX
    for row in range(len(starts)):
        ends[row, 0], ends[row, 1] = guesses[row, 0], guesses[row, 1]
        left, top = starts[row, 0] / shrink - half, starts[row, 1] / shrink - half
        if not _overlaps(source, left, top):
            continue
        _sample(source, left - 1, top - 1, _WINDOW_PX + 2, block, bordered)
        _mark_inside(source, left, top, inside)
        xx, xy, yy = _gradients(bordered, inside, by_x, by_y)
        if xx + yy - math.hypot(xx - yy, 2 * xy) < 2 * _LEAST_SQUARED_GRADIENT * _WINDOW_PX**2:
            continue
        left, top, last_x, last_y = guesses[row, 0] / shrink - half, guesses[row, 1] / shrink - half, 0.0, 0.0
        for _ in range(_MAX_ITERATIONS):
            if not _overlaps(target, left, top):
                break
            _sample(target, left, top, _WINDOW_PX, block, patch)
            along_x = along_y = np.float32(0.0)
            for k in range(_AREA):
                along_x += (template[k] - patch[k]) * by_x[k]
                along_y += (template[k] - patch[k]) * by_y[k]
            step_x = (yy * along_x - xy * along_y) / (xx * yy - xy * xy)
            step_y = (xx * along_y - xy * along_x) / (xx * yy - xy * xy)
            swings = (step_x + last_x) ** 2 + (step_y + last_y) ** 2 < converged_px**2 and (last_x or last_y)
            left, top = left + step_x * (0.5 if swings else 1.0), top + step_y * (0.5 if swings else 1.0)
            if swings or step_x**2 + step_y**2 < converged_px**2:
                break
            last_x, last_y = float(step_x), float(step_y)
        if _overlaps(target, left, top):
            ends[row, 0], ends[row, 1] = (left + half) * shrink, (top + half) * shrink
            mismatch[row] = 1 - _correlation(template, patch, inside)
    return ends, mismatch


@helper
def _overlaps(image: Image, left: float, top: float) -> bool:
    return bool(-_WINDOW_PX < left < image.shape[1] and -_WINDOW_PX < top < image.shape[0])


@helper
def _sample(image: Image, left: float, top: float, rows: int, block: _Patch, patch: _Patch) -> None:
    """Fills the patch by bilinear interpolation. Beyond the image's edge, its outermost pixels are repeated."""
    x, y, (height, width) = math.floor(left), math.floor(top), image.shape
    for row in range(rows + 1):
        line, out = image[min(max(y + row, 0), height - 1)], block[row * _STRIDE :]
        if 0 <= x <= width - _STRIDE:
            part = line[x : x + _STRIDE]
            for k in range(len(part)):
                out[k] = part[k]
        else:
            for k in range(_STRIDE):
                out[k] = line[min(max(x + k, 0), width - 1)]
    across, down = np.float32(left - x), np.float32(top - y)
    for k in range(rows * _STRIDE):
        above = block[k] + across * (block[k + 1] - block[k])
        below = block[k + _STRIDE] + across * (block[k + _STRIDE + 1] - block[k + _STRIDE])
        patch[k] = above + down * (below - above)


@helper
def _mark_inside(image: Image, left: float, top: float, inside: _Patch) -> None:
    """With ones, the entries of a patch that lie within both the window and the image."""
    inside.fill(0.0)
    first, last = max(math.ceil(-left), 0), min(math.floor(image.shape[1] - left), _WINDOW_PX)
    for row in range(max(math.ceil(-top), 0), min(math.floor(image.shape[0] - top), _WINDOW_PX)):
        inside[row * _STRIDE + first : row * _STRIDE + max(last, first)] = 1.0


@helper
def _gradients(bordered: _Patch, inside: _Patch, by_x: _Patch, by_y: _Patch) -> tuple[float, float, float]:
    """Fills them by Scharr's operator, and returns the structure tensor."""
    top, middle, bottom = bordered, bordered[_STRIDE:], bordered[2 * _STRIDE :]
    near, far = np.float32(10 / 32), np.float32(3 / 32)
    xx = xy = yy = np.float32(0.0)
    for k in range(_AREA):
        falling, rising = bottom[k + 2] - top[k], top[k + 2] - bottom[k]
        by_x[k] = inside[k] * (near * (middle[k + 2] - middle[k]) + far * (falling + rising))
        by_y[k] = inside[k] * (near * (bottom[k + 1] - top[k + 1]) + far * (falling - rising))
    for k in range(_AREA):
        xx, xy, yy = xx + by_x[k] * by_x[k], xy + by_x[k] * by_y[k], yy + by_y[k] * by_y[k]
    return float(xx), float(xy), float(yy)


@helper
def _correlation(first: _Patch, second: _Patch, inside: _Patch) -> float:
    count = a = b = aa = ab = bb = np.float32(0.0)
    for k in range(_AREA):
        one, other = inside[k] * (first[k] - np.float32(128)), inside[k] * (second[k] - np.float32(128))
        count, a, b = count + inside[k], a + one, b + other
        aa, ab, bb = aa + one * one, ab + one * other, bb + other * other
    return float((ab - a * b / count) / math.sqrt((abs(aa - a * a / count) + 4) * (abs(bb - b * b / count) + 4)))


def _are_alike(mismatch: Array) -> Mask:
    good: Mask = mismatch < _MISMATCH_RANGE[1]
    if len(plausible := mismatch[good]):
        good &= mismatch < max(_MISMATCH_RANGE[0], _MISMATCH_MEDIANS * median(plausible))
    return good


def nearest(pixels: Array, others: Array) -> Indices:
    """For each pixel, the row of the nearest of the others."""
    rows: Indices = (np.vecdot(others, others) - 2 * pixels @ others.T).argmin(1)
    return rows
