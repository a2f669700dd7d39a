"""Finds new FAST corners where the image has no features yet."""

import math
from collections.abc import Sequence

import cv2
import numpy as np

from companion.vision.tracker.flow import cornerness
from companion.vision.tracks import Indices, Mask
from drivers.samples import Array, Image

_BORDER_PX = 10
_COARSER = (2, 4)
_TRIED_PER_CELL, _MOST_PER_CELL = 3, 2
_MIN_ROUNDNESS = 0.15
_THRESHOLD_RANGE = (14, 120)
# In the camera's own grey levels: fainter corners are sensor noise, whose fixed pattern would look like standing still.
_NOISE_FLOOR = 5.0
# Candidates wanted for each feature: enough that weak parts of the image have some, few enough to be cheap.
_CANDIDATES_PER_FEATURE = (8, 20)


class CornerFinder:
    def __init__(self, width: int, height: int, features: int) -> None:
        self._features = features
        # Twice as many cells as features, so that half the view may be sky.
        self._cell_px = math.sqrt(width * height / (2 * features))
        self._columns = math.ceil(width / self._cell_px)
        self._cell_count = self._columns * math.ceil(height / self._cell_px)
        self._threshold = 40

    def find(self, image: Image, gain: float, taken: Array, budget: int | None = None) -> Array:
        corners, strengths = self._candidates(image, max(_THRESHOLD_RANGE[0], round(_NOISE_FLOOR * gain)))
        free = self._are_in_free_cells(corners, taken)
        corners = self._best_per_cell(corners[free], strengths[free], _TRIED_PER_CELL)
        if not len(corners):
            return corners
        # FAST also fires on edges, along which KLT slides.
        least, greatest = cornerness(image, corners)
        pointed = least > _MIN_ROUNDNESS * greatest
        return self.spread(corners[pointed], least[pointed], taken, budget)

    def spread(self, corners: Array, scores: Array, taken: Array, budget: int | None = None) -> Array:
        """The best of each free cell, those in the emptiest regions first, up to the feature budget."""
        free = self._are_in_free_cells(corners, taken)
        corners = self._best_per_cell(corners[free], scores[free], 1)
        corners = corners[self._stand_clear(corners, taken)]
        regions = self._cells(np.vstack([taken, corners]), 3)
        crowding = np.tril(regions[:, None] == regions).sum(1)[len(taken) :]
        chosen: Array = corners[np.argsort(crowding, kind="stable")[: max((budget or self._features) - len(taken), 0)]]
        return chosen

    def are_uncrowded(self, pixels: Array) -> Mask:
        """The first two in each cell. In a climb, features would draw together until they were all on one spot."""
        cells = self._cells(pixels, 1)
        order = np.argsort(cells, kind="stable")
        is_kept = np.empty(len(cells), bool)
        is_kept[order] = _ranks(cells[order]) < _MOST_PER_CELL
        return is_kept

    def _are_in_free_cells(self, corners: Array, taken: Array) -> Mask:
        is_free = np.ones(self._cell_count, bool)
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
        self._threshold = int(np.clip(self._threshold * factor, *_THRESHOLD_RANGE))
        found = [_as_rows(keypoints, 1)]
        # A blurred or smooth scene has its corners at a coarser scale.
        for shrink in _COARSER:
            if sum(map(len, found)) < few / 2:
                inner = np.asarray(cv2.resize(inner, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA), np.uint8)
                found.append(_as_rows(cv2.FastFeatureDetector.create(lowest * 2 // 3).detect(inner), shrink))
        rows = np.vstack(found)
        return rows[:, :2], rows[:, 2]

    def _cells(self, pixels: Array, cells_across: int) -> np.ndarray:
        column, row = (pixels // (self._cell_px * cells_across)).astype(int).T
        cells: np.ndarray = row * self._columns + column
        return cells

    def _stand_clear(self, corners: Array, taken: Array) -> np.ndarray:
        """Two corners on either side of a cell's edge would track the same patch."""
        everyone = np.vstack([taken, corners])
        apart = np.abs(corners[:, None, 0] - everyone[:, 0]) + np.abs(corners[:, None, 1] - everyone[:, 1])
        return np.asarray(~np.tril(apart < self._cell_px / 2, len(taken) - 1).any(1))


def nearest(pixels: Array, others: Array) -> Indices:
    """For each pixel, which of the others."""
    rows: Indices = (np.vecdot(others, others) - 2 * pixels @ others.T).argmin(1)
    return rows


def _ranks(sorted_cells: Indices) -> Indices:
    """Each one's place within its cell."""
    ranks: Indices = np.arange(len(sorted_cells)) - np.searchsorted(sorted_cells, sorted_cells)
    return ranks


def _as_rows(keypoints: Sequence[cv2.KeyPoint], shrink: int) -> Array:
    """x, y and strength, in the whole image's pixels."""
    rows = np.empty((len(keypoints), 3), np.float32)
    if keypoints:
        rows[:, :2] = np.asarray(cv2.KeyPoint.convert(keypoints)) * shrink + (_BORDER_PX + shrink // 2)
        rows[:, 2] = [keypoint.response for keypoint in keypoints]
    return rows
