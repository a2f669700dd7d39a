"""Finds new FAST corners where the image has no features yet."""

import math
from collections.abc import Sequence

import cv2
import numpy as np

from companion.vision.compiled import Floats2, Grey, Integers1, WrittenGrey, kernel
from companion.vision.tracks import Indices, Mask
from drivers.samples import NS_PER_S, Array, Image

_BORDER_PX = 10  # keeps the KLT window of a new corner inside the image
_COARSER_SCALES = (2, 4)  # a blurred or smooth scene has its corners at half or quarter size
_MAX_FEATURES_PER_CELL = 2  # in a climb, features would otherwise draw together until they were all on one spot
_MIN_EIGENVALUE_RATIO = 0.15  # of the structure tensor: FAST also fires on edges, along which KLT drifts
# The FAST threshold adapts within this range, to give the following number of candidates for each feature: enough
# that weak parts of the image have some, and few enough to be cheap.
_FAST_THRESHOLD_RANGE_GREY = (14, 120)
_CANDIDATES_PER_FEATURE = (5, 12)
# Before normalisation. Fainter corners are sensor noise. Its fixed pattern would look like a camera at rest, and on a
# smooth slope it gives features that pass every test while they slide.
_NOISE_FLOOR_GREY = 7.0
_HIDDEN_NS = 20 * NS_PER_S  # after which a cell is tried again, as a load may have been dropped

_FAST_RADIUS_PX = 3
_SCORE_REACH_PX = 7  # the score's samples lie two pixels apart, out to this, so that they cover the KLT window


class CornerFinder:
    def __init__(self, width: int, height: int, features: int, clearance_px: Image | None = None) -> None:
        """`clearance_px` is each pixel's distance from what a mask hides."""
        self._features, self._clearance_px = features, clearance_px
        # Twice as many cells as features, so that half the view may be sky.
        self._cell_px = math.sqrt(width * height / (2 * features))
        self._columns = math.ceil(width / self._cell_px)
        self._cell_count = self._columns * math.ceil(height / self._cell_px)
        self._threshold = 40
        self._hidden_until_ns = np.zeros(self._cell_count, np.int64)
        self._is_open = np.ones(self._cell_count, bool)

    @property
    def hidden_share(self) -> float:
        return 1 - int(np.count_nonzero(self._is_open)) / self._cell_count

    def hide(self, pixels: Array, time_ns: int) -> None:
        """Finds no corners in these pixels' cells for a while. Older such cells open again."""
        self._hidden_until_ns[self._cells(pixels, 1)] = time_ns + _HIDDEN_NS
        self._is_open = (self._hidden_until_ns <= time_ns) | (self._hidden_until_ns == 0)

    def find(self, image: Image, gain: float, taken: Array, budget: int | None = None) -> Array:
        """`image` was normalised with this `gain`, and `taken` holds the pixels of its present features."""
        lowest = max(_FAST_THRESHOLD_RANGE_GREY[0], round(_NOISE_FLOOR_GREY * gain))
        corners = self._candidates(image, lowest, taken)
        corners = corners[self._are_in_free_cells(corners, taken)]
        least, greatest = _eigenvalues(image, corners)
        is_corner = least > _MIN_EIGENVALUE_RATIO * greatest
        return self.spread(corners[is_corner], least[is_corner], taken, budget)

    def spread(self, corners: Array, scores: Array, taken: Array, budget: int | None = None) -> Array:
        """The best of each free cell, those in the emptiest regions first, up to the feature budget."""
        free = self._are_in_free_cells(corners, taken)
        corners = corners[free][np.argsort(-scores[free], kind="stable")]
        corners = corners[_ranks(self._cells(corners, 1)) == 0]
        corners = corners[_are_apart(corners, taken, self._cell_px / 2)]
        crowding = _ranks(self._cells(np.concatenate([taken, corners]), 3))[len(taken) :]
        chosen: Array = corners[np.argsort(crowding, kind="stable")[: max((budget or self._features) - len(taken), 0)]]
        return chosen

    def are_uncrowded(self, pixels: Array) -> Mask:
        """Marks the first features in each cell, which are the oldest."""
        return _ranks(self._cells(pixels, 1)) < _MAX_FEATURES_PER_CELL

    def _are_in_free_cells(self, corners: Array, taken: Array) -> Mask:
        is_free = self._is_open.copy()
        is_free[self._cells(taken, 1)] = False
        return is_free.take(self._cells(corners, 1))

    def _candidates(self, image: Image, lowest: int, taken: Array) -> Array:
        within = np.s_[_BORDER_PX:-_BORDER_PX, _BORDER_PX:-_BORDER_PX]
        inner, free = image[within], image.copy()
        _blank_cells(free, taken, self._cell_px)  # FAST's cost grows with the corners that it finds
        free_share = 1 - len(taken) / self._cell_count
        few, many = (self._features * free_share * each for each in _CANDIDATES_PER_FEATURE)
        self._threshold = max(self._threshold, lowest)
        keypoints = cv2.FastFeatureDetector.create(self._threshold).detect(free[within])
        while len(keypoints) < few / 2 and self._threshold > lowest:
            self._threshold = max(self._threshold * 2 // 3, lowest)
            keypoints = cv2.FastFeatureDetector.create(self._threshold).detect(free[within])
        factor = 0.85 if len(keypoints) < few else 1.2 if len(keypoints) > many else 1.0
        self._threshold = int(np.clip(self._threshold * factor, *_FAST_THRESHOLD_RANGE_GREY))
        found = [_pixels_of(keypoints, 1)]
        for shrink in _COARSER_SCALES:
            if sum(map(len, found)) < few / 2:
                inner = np.asarray(cv2.resize(inner, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA), np.uint8)
                found.append(_pixels_of(cv2.FastFeatureDetector.create(lowest * 2 // 3).detect(inner), shrink))
        rows = np.vstack(found)
        if self._clearance_px is not None:
            rows = rows[self._clearance_px[rows[:, 1].astype(int), rows[:, 0].astype(int)] > _BORDER_PX]
        return rows

    def _cells(self, pixels: Array, cells_across: int) -> Indices:
        column, row = (pixels * (1 / (self._cell_px * cells_across))).astype(np.intp).T
        cells: Indices = row * self._columns + column
        return cells


@kernel
def _blank_cells(image: WrittenGrey, pixels: Floats2, cell_px: float) -> None:
    """Those of these pixels, but for the rim that FAST reads for the corners of their neighbours."""
    side = max(int(cell_px) - 2 * _FAST_RADIUS_PX - 1, 0)
    for row in range(len(pixels)):
        left = max(int(pixels[row, 0] // cell_px * cell_px), 0) + _FAST_RADIUS_PX + 1
        top = max(int(pixels[row, 1] // cell_px * cell_px), 0) + _FAST_RADIUS_PX + 1
        image[top : top + side, left : left + side] = 128


@kernel
def _are_apart(corners: Floats2, taken: Floats2, least_px: float) -> Mask:
    """From those taken, and from the corners before. Two on either side of a cell's edge would track the same patch."""
    is_apart = np.ones(len(corners), np.bool_)
    for row in range(len(corners)):
        x, y = corners[row, 0], corners[row, 1]
        for other in range(len(taken)):
            is_apart[row] &= abs(x - taken[other, 0]) + abs(y - taken[other, 1]) >= least_px
        for other in range(row):
            is_apart[row] &= abs(x - corners[other, 0]) + abs(y - corners[other, 1]) >= least_px
    return is_apart


@kernel
def _eigenvalues(image: Grey, centres: Floats2) -> tuple[Array, Array]:
    """The two eigenvalues of each patch's structure tensor, up to a common factor, as in Shi and Tomasi's score."""
    least, greatest, reach = np.zeros(len(centres)), np.zeros(len(centres)), _SCORE_REACH_PX
    for row in range(len(centres)):
        if not (
            reach <= centres[row, 0] < image.shape[1] - reach and reach <= centres[row, 1] < image.shape[0] - reach
        ):
            continue
        patch, one, other, both = image[int(centres[row, 1]) - reach :, int(centres[row, 0]) - reach :], 0, 0, 0
        for y in range(reach):
            for x in range(reach):
                rising = np.int64(patch[2 * y + 2, 2 * x + 2]) - np.int64(patch[2 * y, 2 * x])
                falling = np.int64(patch[2 * y + 2, 2 * x]) - np.int64(patch[2 * y, 2 * x + 2])
                one, other, both = one + int(rising**2), other + int(falling**2), both + int(rising * falling)
        gap = math.sqrt((one - other) ** 2 + 4 * both**2)
        least[row], greatest[row] = one + other - gap, one + other + gap
    return least, greatest


@kernel
def _ranks(cells: Integers1) -> Indices:
    """How many before each one are in its cell."""
    ranks, counts = np.empty(len(cells), np.intp), np.zeros(cells.max() - cells.min() + 1 if len(cells) else 0, np.intp)
    first = cells.min() if len(cells) else 0
    for row in range(len(cells)):
        ranks[row] = counts[cells[row] - first]
        counts[cells[row] - first] += 1
    return ranks


def _pixels_of(keypoints: Sequence[cv2.KeyPoint], shrink: int) -> Array:
    """In the whole image."""
    pixels = np.asarray(cv2.KeyPoint.convert(keypoints), float).reshape(-1, 2)
    in_whole: Array = pixels * shrink + (_BORDER_PX + shrink // 2)
    return in_whole
