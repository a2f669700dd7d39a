"""Finds new FAST corners where the image has no features yet."""

import math
from collections.abc import Sequence

import cv2
import numpy as np

from companion.vision.tracks import Indices, Mask
from drivers.samples import NS_PER_S, Array, Image

_BORDER_PX = 10  # keeps the KLT window of a new corner inside the image
_COARSER_SCALES = (2, 4)  # a blurred or smooth scene has its corners at half or quarter size
_CANDIDATES_PER_CELL = 3  # the strongest may turn out to lie on an edge
_MAX_FEATURES_PER_CELL = 2  # in a climb, features would otherwise draw together until they were all on one spot
_MIN_EIGENVALUE_RATIO = 0.15  # of the structure tensor: FAST also fires on edges, along which KLT drifts
# The FAST threshold adapts within this range, to give the following number of candidates for each feature: enough
# that weak parts of the image have some, and few enough to be cheap.
_FAST_THRESHOLD_RANGE_GREY = (14, 120)
_CANDIDATES_PER_FEATURE = (8, 20)
# Before normalisation. Fainter corners are sensor noise, whose fixed pattern would look like a camera at rest.
_NOISE_FLOOR_GREY = 5.0
_HIDDEN_NS = 20 * NS_PER_S  # after which a cell is tried again, as a load may have been dropped

PATCH_SIDE = 8  # samples, two pixels apart, so that a patch covers the KLT window
_PATCH_Y, _PATCH_X = 2 * np.indices((PATCH_SIDE, PATCH_SIDE), np.float32).reshape(2, -1) - (PATCH_SIDE - 1)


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
        corners, strengths = self._candidates(
            image, max(_FAST_THRESHOLD_RANGE_GREY[0], round(_NOISE_FLOOR_GREY * gain))
        )
        free = self._are_in_free_cells(corners, taken)
        corners = self._best_per_cell(corners[free], strengths[free], _CANDIDATES_PER_CELL)
        if not len(corners):
            return corners
        least, greatest = _eigenvalues(image, corners)
        is_corner = least > _MIN_EIGENVALUE_RATIO * greatest
        return self.spread(corners[is_corner], least[is_corner], taken, budget)

    def spread(self, corners: Array, scores: Array, taken: Array, budget: int | None = None) -> Array:
        """The best of each free cell, those in the emptiest regions first, up to the feature budget."""
        free = self._are_in_free_cells(corners, taken)
        corners = self._best_per_cell(corners[free], scores[free], 1)
        corners = corners[self._are_apart(corners, taken)]
        regions = self._cells(np.vstack([taken, corners]), 3)
        crowding = np.tril(regions[:, None] == regions).sum(1)[len(taken) :]
        chosen: Array = corners[np.argsort(crowding, kind="stable")[: max((budget or self._features) - len(taken), 0)]]
        return chosen

    def are_uncrowded(self, pixels: Array) -> Mask:
        """Marks the first features in each cell, which are the oldest."""
        cells = self._cells(pixels, 1)
        order = np.argsort(cells, kind="stable")
        is_kept = np.empty(len(cells), bool)
        is_kept[order] = _ranks(cells[order]) < _MAX_FEATURES_PER_CELL
        return is_kept

    def _are_in_free_cells(self, corners: Array, taken: Array) -> Mask:
        is_free = self._is_open.copy()
        is_free[self._cells(taken, 1)] = False
        return is_free.take(self._cells(corners, 1))

    def _best_per_cell(self, corners: Array, scores: Array, count: int) -> Array:
        """Best first."""
        cells = self._cells(corners, 1)
        order = np.lexsort((-scores, cells))
        kept = order[_ranks(cells[order]) < count]
        return corners[kept[np.argsort(-scores[kept], kind="stable")]]

    def _candidates(self, image: Image, lowest: int) -> tuple[Array, Array]:
        inner = image[_BORDER_PX:-_BORDER_PX, _BORDER_PX:-_BORDER_PX]
        few, many = (self._features * share for share in _CANDIDATES_PER_FEATURE)
        self._threshold = max(self._threshold, lowest)
        keypoints = cv2.FastFeatureDetector.create(self._threshold).detect(inner)
        while len(keypoints) < few / 2 and self._threshold > lowest:
            self._threshold = max(self._threshold * 2 // 3, lowest)
            keypoints = cv2.FastFeatureDetector.create(self._threshold).detect(inner)
        factor = 0.85 if len(keypoints) < few else 1.2 if len(keypoints) > many else 1.0
        self._threshold = int(np.clip(self._threshold * factor, *_FAST_THRESHOLD_RANGE_GREY))
        found = [_as_rows(keypoints, 1)]
        for shrink in _COARSER_SCALES:
            if sum(map(len, found)) < few / 2:
                inner = np.asarray(cv2.resize(inner, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA), np.uint8)
                found.append(_as_rows(cv2.FastFeatureDetector.create(lowest * 2 // 3).detect(inner), shrink))
        rows = np.vstack(found)
        if self._clearance_px is not None:
            rows = rows[self._clearance_px[rows[:, 1].astype(int), rows[:, 0].astype(int)] > _BORDER_PX]
        return rows[:, :2], rows[:, 2]

    def _cells(self, pixels: Array, cells_across: int) -> np.ndarray:
        column, row = (pixels // (self._cell_px * cells_across)).astype(int).T
        cells: np.ndarray = row * self._columns + column
        return cells

    def _are_apart(self, corners: Array, taken: Array) -> np.ndarray:
        """Two corners on either side of a cell's edge would track the same patch."""
        pixels = np.vstack([taken, corners])
        apart = np.abs(corners[:, None, 0] - pixels[:, 0]) + np.abs(corners[:, None, 1] - pixels[:, 1])
        return np.asarray(~np.tril(apart < self._cell_px / 2, len(taken) - 1).any(1))


def _eigenvalues(image: Image, centres: Array) -> tuple[Array, Array]:
    """The two eigenvalues of each patch's structure tensor, up to a common factor, as in Shi and Tomasi's score."""
    patches = sample_patches(image, centres).reshape(-1, PATCH_SIDE, PATCH_SIDE)
    rising, falling = patches[:, 1:, 1:] - patches[:, :-1, :-1], patches[:, 1:, :-1] - patches[:, :-1, 1:]
    one, other, both = (rising**2).sum((1, 2)), (falling**2).sum((1, 2)), (rising * falling).sum((1, 2))
    gap = np.hypot(one - other, 2 * both)
    return one + other - gap, one + other + gap


def sample_patches(image: Image, centres: Array) -> Array:
    across, down = centres[:, :1] + _PATCH_X, centres[:, 1:] + _PATCH_Y
    return cv2.remap(image, across, down, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE).astype(np.float32)


def _ranks(sorted_cells: Indices) -> Indices:
    """Each corner's rank within its cell."""
    ranks: Indices = np.arange(len(sorted_cells)) - np.searchsorted(sorted_cells, sorted_cells)
    return ranks


def _as_rows(keypoints: Sequence[cv2.KeyPoint], shrink: int) -> Array:
    """x, y and strength, in the whole image's pixels."""
    rows = np.empty((len(keypoints), 3), np.float32)
    if keypoints:
        rows[:, :2] = np.asarray(cv2.KeyPoint.convert(keypoints)) * shrink + (_BORDER_PX + shrink // 2)
        rows[:, 2] = [keypoint.response for keypoint in keypoints]
    return rows
