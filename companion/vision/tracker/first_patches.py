"""Holds each feature on the patch in which it was found, by an affine fit.

KLT from frame to frame only translates a patch, and each new template adds its own error. So a track drifts off its
corner as the view turns or grows, and the odometry takes that for motion.
"""

import math

import numpy as np
from numpy.typing import NDArray

from companion.geometry.quick import median
from companion.vision.compiled import Floats2, Grey, Integers1, Written2, WrittenSingles3, helper, kernel
from companion.vision.compiled.sparse import factorise
from companion.vision.tracks import Indices, Mask
from drivers.samples import Array, Image

_SIDE_PX = 16
_AREA, _HALF_PX = _SIDE_PX**2, (_SIDE_PX - 1) / 2
_UNKNOWNS = 8  # the shift, the warp, and the gain and offset of the brightness
_ROOT = 4  # in a feature's record, the Cholesky factor of its normal equations follows the warp
_Patch = NDArray[np.float32]

_MAX_ITERATIONS, _CONVERGED_PX = 3, 0.1
_MAX_SHIFT_PX = 1.0  # from where KLT has put it: if the two disagree by more, one of them is wrong
_MAX_STRETCH = 1.5  # beyond which the first patch has too little of the present detail, or too much
_WARP_DAMPING = 2e4  # in squared grey levels: a lone corner looks the same at every scale
# The mismatch is the share of a patch's contrast that the fit leaves. One that stands out is on a reflection, or on the
# edge of a nearer thing. Blur raises it everywhere, and then the first patches are replaced.
_LEAST_ODD_MISMATCH, _ODD_MISMATCH_MEDIANS, _MAX_MISMATCH = 0.1, 4.0, 0.3


class FirstPatches:
    def __init__(self, capacity: int) -> None:
        self._patches = np.zeros((capacity, 3, _AREA), np.float32)  # the grey levels, and their two gradients
        self._records = np.zeros((capacity, _ROOT + _UNKNOWNS**2))

    def add(self, image: Image, pixels: Array, taken: Indices) -> Indices:
        """Returns their slots, none of which is among those taken."""
        is_free = np.ones(len(self._records), bool)
        is_free[taken] = False
        slots = np.flatnonzero(is_free)[: len(pixels)]
        self._records[slots] = 0  # without a warp, the next alignment takes the patch
        _aligned(image, pixels, slots, self._patches, self._records)
        return slots

    def aligned(self, image: Image, pixels: Array, slots: Indices) -> tuple[Array, Mask]:
        """The corrected pixels, and which of the features are still what they were."""
        if len(pixels) != len(slots):
            raise ValueError("each pixel needs a slot")
        corrected, mismatch = _aligned(image, pixels, slots, self._patches, self._records)
        return corrected, ~(
            mismatch > max(_LEAST_ODD_MISMATCH, _ODD_MISMATCH_MEDIANS * median(mismatch[mismatch >= 0]))
        )


@kernel
def _aligned(
    image: Grey, pixels: Floats2, slots: Integers1, patches: WrittenSingles3, records: Written2
) -> tuple[Array, Array]:
    """By the inverse compositional method of Baker and Matthews. Also gives the mismatches, or NaN if there was no fit.

    Where a patch no longer fits, the pixel stays as it is, and its present patch replaces the old one.
    """
    result, seen, step = np.empty((len(pixels), 2)), np.empty((_SIDE_PX + 2) ** 2, np.float32), np.empty(_UNKNOWNS)
    offsets, terms = np.empty((2, _AREA), np.float32), np.empty((_UNKNOWNS, _AREA), np.float32)
    for k in range(_AREA):
        offsets[0, k], offsets[1, k] = k % _SIDE_PX - _HALF_PX, k // _SIDE_PX - _HALF_PX
    mismatches = np.full(len(pixels), math.nan)
    for row in range(len(pixels)):
        patch, record, x, y = patches[slots[row]], records[slots[row]], pixels[row, 0], pixels[row, 1]
        a, b, c, d, fits = record[0], record[1], record[2], record[3], False
        for _ in range(_MAX_ITERATIONS if a * d - b * c > 0 else 0):
            if not _sample(image, x, y, a, b, c, d, _SIDE_PX, seen):
                fits, mismatches[row] = False, math.nan
                break
            mismatch = _fill_step(seen, patch, offsets, record[_ROOT:], step)
            # The warp, times the inverse of the step's.
            e, f, g, h = 1 + step[5], -step[3], -step[4], 1 + step[2]
            area = e * h - f * g
            a, b, c, d = (a * e + b * g) / area, (a * f + b * h) / area, (c * e + d * g) / area, (c * f + d * h) / area
            x, y = x - a * step[0] - b * step[1], y - c * step[0] - d * step[1]
            is_near = math.hypot(x - pixels[row, 0], y - pixels[row, 1]) < _MAX_SHIFT_PX
            fits, mismatches[row] = is_near and mismatch < _MAX_MISMATCH, mismatch if is_near else 1.0
            if math.hypot(step[0], step[1]) < _CONVERGED_PX:
                break
        # The warp's two stretches are the sum and the difference of these.
        mean, skew = math.hypot(a + d, b - c) / 2, math.hypot(a - d, b + c) / 2
        if fits and mean + skew < _MAX_STRETCH and (mean - skew) * _MAX_STRETCH > 1:
            result[row, 0], result[row, 1], record[0], record[1], record[2], record[3] = x, y, a, b, c, d
            continue
        result[row, 0], result[row, 1] = pixels[row, 0], pixels[row, 1]
        record.fill(0.0)
        if _sample(image, pixels[row, 0], pixels[row, 1], 1.0, 0.0, 0.0, 1.0, _SIDE_PX + 2, seen):
            record[0] = record[3] = 1.0
            _fill_template(seen, offsets, terms, patch, record[_ROOT:].reshape(_UNKNOWNS, _UNKNOWNS))
    return result, mismatches


@helper
def _sample(image: Image, x: float, y: float, a: float, b: float, c: float, d: float, side: int, out: _Patch) -> bool:
    """Bilinearly, about the pixel x, y. False if the warped square leaves the image."""
    half, (height, width) = (side - 1) / 2, image.shape
    across, down = half * (abs(a) + abs(b)) + 0.01, half * (abs(c) + abs(d)) + 0.01
    if not (across <= x < width - 1 - across and down <= y < height - 1 - down):
        return False
    grey = image.ravel()
    for row in range(side):
        first_u, first_v = np.float32(x + b * (row - half) - a * half), np.float32(y + d * (row - half) - c * half)
        line = out[row * side :]
        for column in range(side):
            u, v = first_u + np.float32(a) * np.float32(column), first_v + np.float32(c) * np.float32(column)
            left, top = np.int32(u), np.int32(v)
            at, right, below = np.uintp(top * width + left), u - np.float32(left), v - np.float32(top)
            one, two = np.float32(grey[at]), np.float32(grey[at + np.uintp(1)])
            three, four = np.float32(grey[at + np.uintp(width)]), np.float32(grey[at + np.uintp(width + 1)])
            upper, lower = one + right * (two - one), three + right * (four - three)
            line[column] = upper + below * (lower - upper)
    return True


@helper
def _fill_template(bordered: _Patch, offsets: _Patch, terms: _Patch, patch: _Patch, root: Array) -> None:
    side, total = _SIDE_PX + 2, np.float32(0.0)
    for row in range(_SIDE_PX):
        above, middle, below = bordered[row * side :], bordered[(row + 1) * side :], bordered[(row + 2) * side :]
        for column in range(_SIDE_PX):
            k = row * _SIDE_PX + column
            patch[0, k], total = middle[column + 1], total + middle[column + 1]
            patch[1, k] = (middle[column + 2] - middle[column]) / 2
            patch[2, k] = (below[column + 1] - above[column + 1]) / 2
    for k in range(_AREA):
        patch[0, k] -= total / _AREA
        terms[0, k], terms[1, k], terms[6, k], terms[7, k] = patch[1, k], patch[2, k], patch[0, k], 1.0
        terms[2, k], terms[3, k] = patch[1, k] * offsets[0, k], patch[1, k] * offsets[1, k]
        terms[4, k], terms[5, k] = patch[2, k] * offsets[0, k], patch[2, k] * offsets[1, k]
    for row in range(_UNKNOWNS):
        for column in range(row + 1):
            total = np.float32(0.0)
            for k in range(_AREA):
                total += terms[row, k] * terms[column, k]
            root[row, column] = total + (_WARP_DAMPING if row == column and 2 <= row < 6 else 0.0)
    factorise(root)


@helper
def _fill_step(seen: _Patch, patch: _Patch, offsets: _Patch, root: Array, step: Array) -> float:
    """Returns the share of what is seen that the template does not explain after that step."""
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = power = np.float32(0.0)
    for k in range(_AREA):
        grey = seen[k] - np.float32(128)
        by_x, by_y = grey * patch[1, k], grey * patch[2, k]
        s0, s1, s6, s7, power = s0 + by_x, s1 + by_y, s6 + grey * patch[0, k], s7 + grey, power + grey * grey
        s2, s3 = s2 + by_x * offsets[0, k], s3 + by_x * offsets[1, k]
        s4, s5 = s4 + by_y * offsets[0, k], s5 + by_y * offsets[1, k]
    step[0], step[1], step[2], step[3], step[4], step[5], step[6], step[7] = s0, s1, s2, s3, s4, s5, s6, s7
    unexplained = float(power)
    for row in range(_UNKNOWNS):
        for column in range(row):
            step[row] -= root[row * _UNKNOWNS + column] * step[column]
        step[row] /= root[row * _UNKNOWNS + row]
        unexplained -= step[row] ** 2
    for row in range(_UNKNOWNS - 1, -1, -1):
        for column in range(row + 1, _UNKNOWNS):
            step[row] -= root[column * _UNKNOWNS + row] * step[column]
        step[row] /= root[row * _UNKNOWNS + row]
    for row in range(6):
        step[row] /= max(step[6], 0.1)  # the gain
    return float(unexplained / (power - s7 * s7 / _AREA + 1.0))
