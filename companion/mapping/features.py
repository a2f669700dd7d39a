"""Finds blobs in an image, and describes each so that it is recognised at any rotation, size and brightness.

The method is that of SIFT, cut down to a third of its cost. Saved maps hold these descriptors, so a change to them
needs a new version of the map's file.
"""

import math
from dataclasses import dataclass
from functools import cache

import cv2
import numpy as np
from numpy.typing import NDArray

from companion.calibration.lens import Lens, rays
from drivers.samples import Array, Image

Plane = NDArray[np.float32]
Indices = NDArray[np.intp]

MOST_FEATURES = 400
_FIRST_BLUR_PX, _LEVELS_IN_OCTAVE, _SMALLEST_SIDE_PX = 1.2, 2, 24
_LEAST_RESPONSE = 0.02**2  # on an image of unit contrast, well above a sensor's noise
_LEAST_CONTRAST_GREY = 6.0  # a flatter image is mostly noise, which must not be stretched into features
_CELLS = 6  # along each side of the image. They share the features, so that no single object takes them all.
_PATCH, _ANGLE_PATCH, _PATCH_STEP = 14, 9, 1.05  # samples along a side, and the blurs between two samples
_REGIONS, _DIRECTIONS = 4, 6  # along a side of the patch, and of the gradient
DESCRIPTOR_SIZE = _REGIONS**2 * _DIRECTIONS
_NOISE_IN_BLURS, _LEAST_NOISE_PX = 0.1, 0.2
_DISTINCT_RATIO = 0.72  # of the squared distances to the nearest descriptor and to the next
LEAST_SIMILARITY = 0.55  # the cosine that a true pair nearly always exceeds


@dataclass(frozen=True, slots=True, eq=False)
class Features:
    pixels: Array  # (N, 2)
    rays: Array  # (N, 3) unit vectors on the camera's axes
    noise_rad: Array  # (N,) of each ray
    descriptors: NDArray[np.uint8]  # (N, DESCRIPTOR_SIZE)

    def __len__(self) -> int:
        return len(self.pixels)


def find_features(image: Image, lens: Lens) -> Features:
    contrast = max(float(cv2.meanStdDev(image)[1][0, 0]), _LEAST_CONTRAST_GREY)
    levels = _ScaleSpace(image.astype(np.float32) / np.float32(contrast))
    blobs = levels.blobs()
    blobs = blobs[lens.contains(blobs[:, :2], margin_px=3)]
    blobs = blobs[_evenly_strongest(blobs[:, :2] / image.shape[::-1], blobs[:, 3])]
    points = lens.to_normalised(blobs[:, :2])
    blobs, points = blobs[has_ray := np.isfinite(points[:, 0])], points[has_ray]
    if not len(blobs):
        return Features(np.empty((0, 2)), np.empty((0, 3)), np.empty(0), np.empty((0, DESCRIPTOR_SIZE), np.uint8))
    noise_px = np.hypot(_LEAST_NOISE_PX, _NOISE_IN_BLURS * _blur_px(blobs[:, 2]))
    return Features(blobs[:, :2], rays(points), noise_px / lens.focal_px, levels.descriptors(blobs))


def unit_vectors(descriptors: NDArray[np.uint8]) -> Plane:
    """Less what all descriptors have in common, so that the product of two unrelated ones is about zero."""
    vectors = descriptors - _usual_descriptor()
    vectors /= np.sqrt(np.vecdot(vectors, vectors))[:, None] + np.float32(1e-6)
    return vectors


def distinct_pairs(similarity: Plane) -> tuple[Indices, Indices]:
    """The rows and columns that are each other's best match, and clearly so. A tile's twin is left out by that."""
    if min(similarity.shape) < 2:
        return np.empty(0, np.intp), np.empty(0, np.intp)
    rows, columns = np.arange(len(similarity)), similarity.argmax(1)
    best = similarity[rows, columns]
    is_mutual = best >= similarity.max(0)[columns]
    similarity[rows, columns] = -1
    is_distinct = 1 - best < _DISTINCT_RATIO * (1 - similarity.max(1))
    similarity[rows, columns] = best
    kept = is_mutual & is_distinct & (best > LEAST_SIMILARITY)
    return rows[kept], columns[kept]


@cache
def _usual_descriptor() -> Plane:
    """The mean over a random pattern that has the same contrast at every size, as natural scenes do."""
    random, side = np.random.default_rng(0), 256
    layers = [cv2.resize(random.standard_normal((size, size), np.float32), (side, side)) for size in (8, 16, 32, 64)]
    levels = _ScaleSpace(np.sum(layers, axis=0))
    usual: Plane = levels.descriptors(levels.blobs()).mean(0, dtype=np.float32)
    return usual


def _blur_px(levels: Array) -> Array:
    blur_px: Array = _FIRST_BLUR_PX * 2 ** (levels / _LEVELS_IN_OCTAVE)
    return blur_px


class _ScaleSpace:
    """Ever more blurred copies of an image, at half the size in each octave."""

    def __init__(self, image: Plane) -> None:
        blurs_px = _blur_px(np.arange(-1.0, _LEVELS_IN_OCTAVE + 1))
        self._octaves: list[list[Plane]] = []
        level = np.asarray(cv2.GaussianBlur(image, (0, 0), math.sqrt(blurs_px[0] ** 2 - 0.5**2)), np.float32)
        while min(level.shape) >= _SMALLEST_SIDE_PX:
            octave = [level]
            for added_px in np.sqrt(np.diff(blurs_px**2)).tolist():
                size = 2 * math.ceil(2.7 * added_px) + 1
                octave.append(np.asarray(cv2.GaussianBlur(octave[-1], (size, size), added_px), np.float32))
            self._octaves.append(octave)
            level = np.ascontiguousarray(octave[_LEVELS_IN_OCTAVE][::2, ::2])
        self._weights = (blurs_px**4).tolist()

    def blobs(self) -> Array:
        """(N, 4): x, y, level and response of each peak of the Hessian's determinant."""
        found: list[Array] = [np.empty((0, 4))]
        for number, octave in enumerate(self._octaves):
            responses = np.array([_hessian(*each) for each in zip(octave, self._weights, strict=True)])
            most = np.maximum(np.maximum(responses[:-2], responses[2:]), responses[1:-1].clip(_LEAST_RESPONSE))
            nearby = cv2.dilate(most.reshape(-1, most.shape[2]), np.ones((3, 3), np.uint8)).reshape(most.shape)
            is_peak = (responses[1:-1] >= nearby)[:, 3:-3, 3:-3]
            levels, rows, columns = np.unravel_index(np.flatnonzero(is_peak), is_peak.shape)
            peaks = _refined(responses, levels + 1, rows + 3, columns + 3)
            peaks[:, :2] *= 2**number
            peaks[:, 2] += number * _LEVELS_IN_OCTAVE - 1
            found.append(peaks)
        return np.concatenate(found)

    def descriptors(self, blobs: Array) -> NDArray[np.uint8]:
        angles = _dominant_angles(self._patches(blobs, np.zeros(len(blobs)), _ANGLE_PATCH))
        return _described(self._patches(blobs, angles, _PATCH))

    def _patches(self, blobs: Array, angles: Array, samples: int) -> Plane:
        """(N, side, side), each at its blob's size and turned by its angle, with a border for the gradients."""
        side = samples + 2
        nearest = np.clip(np.rint(blobs[:, 2]).astype(int), 0, _LEVELS_IN_OCTAVE * len(self._octaves) - 1)
        shrink = 0.5 ** (nearest // _LEVELS_IN_OCTAVE)
        step = _PATCH_STEP * _blur_px(blobs[:, 2]) * shrink
        across, along = step * np.sin(angles), step * np.cos(angles)
        down, right = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
        grid = np.array([right, down, np.ones(side * side)], np.float32)
        x = np.column_stack([along, -across, blobs[:, 0] * shrink]).astype(np.float32) @ grid
        y = np.column_stack([across, along, blobs[:, 1] * shrink]).astype(np.float32) @ grid
        patches = np.empty_like(x)
        for level in np.unique(nearest).tolist():
            rows, image = nearest == level, self._octaves[level // _LEVELS_IN_OCTAVE][level % _LEVELS_IN_OCTAVE + 1]
            patches[rows] = cv2.remap(image, x[rows], y[rows], cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        return patches.reshape(-1, side, side)


def _hessian(level: Plane, weight: float) -> Plane:
    xx, yy = (cv2.Sobel(level, cv2.CV_32F, *order, ksize=1) for order in ((2, 0), (0, 2)))
    xy = cv2.Sobel(level, cv2.CV_32F, 1, 1, ksize=3, scale=0.25)
    return np.asarray(cv2.addWeighted(cv2.multiply(xx, yy), weight, cv2.multiply(xy, xy), -weight, 0), np.float32)


def _refined(responses: Plane, level: Indices, rows: Indices, columns: Indices) -> Array:
    """The top of a parabola through each peak, in place and in level."""
    around = np.arange(-1, 2) + responses.shape[2] * np.arange(-1, 2)[:, None]
    near = responses.take(np.ravel_multi_index((level, rows, columns), responses.shape)[:, None, None] + around)
    peak, below, above = near[:, 1, 1], responses[level - 1, rows, columns], responses[level + 1, rows, columns]
    x, y = (near[:, 1, 2] - near[:, 1, 0]) / 2, (near[:, 2, 1] - near[:, 0, 1]) / 2
    xx, yy = near[:, 1, 2] + near[:, 1, 0] - 2 * peak, near[:, 2, 1] + near[:, 0, 1] - 2 * peak
    xy = (near[:, 2, 2] + near[:, 0, 0] - near[:, 0, 2] - near[:, 2, 0]) / 4
    determinant = np.maximum(xx * yy - xy * xy, 1e-20)
    right, down = np.clip(np.array([xy * y - yy * x, xy * x - xx * y]) / determinant, -0.7, 0.7)
    up = (above - below) / 2 / np.maximum(2 * peak - above - below, 1e-12)
    return np.column_stack([columns + right, rows + down, level + up, peak])


def _evenly_strongest(places: Array, responses: Array) -> Indices:
    """Each further blob of a cell counts for less. `places` run from 0 to 1."""
    cells = (places * _CELLS).astype(int) @ [1, _CELLS]
    order = np.lexsort((-responses, cells))
    ranks = np.arange(len(order)) - cells[order].searchsorted(cells[order])
    chosen: Indices = order[np.argsort((1 + ranks) ** 2 / responses[order], kind="stable")[:MOST_FEATURES]]
    return chosen


def _gradients(patches: Plane) -> tuple[Plane, Plane]:
    right, down = patches[:, 1:-1, 2:] - patches[:, 1:-1, :-2], patches[:, 2:, 1:-1] - patches[:, :-2, 1:-1]
    return right.reshape(len(patches), -1), down.reshape(len(patches), -1)


def _bell(centre: float, deviation: float, samples: int = _PATCH) -> Array:
    """Over the samples along a side of a patch."""
    bell: Array = np.exp(-0.5 * ((np.arange(samples) - (samples - 1) / 2 - centre) / deviation) ** 2)
    return bell


_ANGLE_BINS = 36
_NEAR_CENTRE = np.outer(*[_bell(0, _ANGLE_PATCH / 4, _ANGLE_PATCH)] * 2).ravel().astype(np.float32)
_BIN_ANGLES = np.arange(_ANGLE_BINS) * math.tau / _ANGLE_BINS
_SMOOTHING = np.exp(12 * (np.cos(_BIN_ANGLES - _BIN_ANGLES[:, None]) - 1))
_BANDS = [
    _bell((index - (_REGIONS - 1) / 2) * _PATCH / _REGIONS, 0.45 * _PATCH / _REGIONS) * _bell(0, _PATCH / 2)
    for index in range(_REGIONS)
]
_POOLING = np.array([np.outer(down, right).ravel() for down in _BANDS for right in _BANDS], np.float32).T


def _dominant_angles(patches: Plane) -> Array:
    sizes, angles = cv2.cartToPolar(*_gradients(patches))
    bins = (angles * np.float32(_ANGLE_BINS / math.tau) + np.float32(0.5)).astype(np.int32) % _ANGLE_BINS
    rows, weights = np.arange(len(patches)), (sizes * _NEAR_CENTRE).ravel()
    counts = np.bincount((bins + _ANGLE_BINS * rows[:, None]).ravel(), weights, _ANGLE_BINS * len(rows))
    counts = counts.reshape(len(rows), -1) @ _SMOOTHING
    best = counts.argmax(1)
    before, peak, after = (counts[rows, (best + step) % _ANGLE_BINS] for step in (-1, 0, 1))
    angle: Array = (best + (after - before) / 2 / np.maximum(2 * peak - before - after, 1e-12)) * _BIN_ANGLES[1]
    return angle


def _described(patches: Plane) -> NDArray[np.uint8]:
    """How much gradient each region has in each direction. The root keeps a few strong edges from deciding all."""
    right, down = _gradients(patches)
    floor = cv2.magnitude(right, down) * np.float32(math.cos(math.tau / _DIRECTIONS))
    sums = []
    for angle in (np.arange(_DIRECTIONS) * math.tau / _DIRECTIONS).tolist():
        along = cv2.addWeighted(right, math.cos(angle), down, math.sin(angle), 0)
        sums.append(cv2.threshold(cv2.subtract(along, floor), 0, 0, cv2.THRESH_TOZERO)[1] @ _POOLING)
    shares = np.hstack(sums)
    shares /= shares.sum(1, keepdims=True) + 1e-12
    descriptors: NDArray[np.uint8] = np.minimum(600 * np.sqrt(shares), 255).astype(np.uint8)
    return descriptors
