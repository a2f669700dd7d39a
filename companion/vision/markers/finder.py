"""Finds the configured markers in a whole image, or in the region where one is expected."""

from collections.abc import Sequence

import cv2
import numpy as np

from companion.calibration.lens import Lens
from companion.config.dictionaries import dictionary_named, plain_name
from companion.config.schema import MarkerConfig
from companion.vision.markers.edges import refine_corners
from drivers.samples import Array, Image

Found = dict[int, Array]  # (4, 2) normalised corners, by the marker's index in the config's list

SMALLEST_CELL_PX = 2.0  # smaller cells cannot be read
# The adaptive threshold. Ink is darker than paper by a share of the light. The outlines of the ground's texture take
# most of a search's time, so most searches pass over all that is not as bold as a print in plain light.
_THRESHOLD_WINDOW_PX, _MIN_DARKER_BY_GREY = 15, 4.0
_BOLD_SHARE, _FAINT_SHARE = 0.3, 0.1
# A region is resampled as if the marker were seen square on, so it costs the same at any range and under any lens.
_REGION_PX, _REGION_CELL_PX, _REGION_NODES = 96, 6, 12
_NODES = np.stack(np.meshgrid(*[(np.arange(_REGION_NODES) + 0.5) * _REGION_PX / _REGION_NODES - 0.5] * 2), -1)
# A lens that bends a straight line by more than this share of its length is also searched in an undistorted image.
# That reaches 70° off the axis, and can be small, as only near markers are bent.
_STRAIGHT_PX, _STRAIGHT_TANGENT, _BENT_BEYOND_SHARE = 256, 2.75, 0.012
_CLOCKWISE = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])


class Finder:
    def __init__(self, lens: Lens, markers: Sequence[MarkerConfig]) -> None:
        self._lens = lens
        self._keys = [(plain_name(marker.dictionary), marker.id) for marker in markers]
        self._indices = {key: index for index, key in enumerate(self._keys)}
        self.cells: Array = np.array([dictionary_named(name).markerSize + 2.0 for name, _ in self._keys])
        self._straightening = _straightening(lens)
        names = dict.fromkeys(name for name, _ in self._keys)
        self._for_images = {name: _detector(name, max(lens.width, lens.height), SMALLEST_CELL_PX) for name in names}
        self._for_regions = {name: _detector(name, _REGION_PX, _REGION_CELL_PX / 2) for name in names}

    def search(self, image: Image, finds_faint: bool = True) -> Found:
        """A marker that is there twice is left out, as either may be the false one."""
        share = _FAINT_SHARE if finds_faint else _BOLD_SHARE
        hits = [(index, self._lens.to_normalised(pixels)) for index, pixels in self._detect_all(image, share)]
        if not hits and self._straightening is not None:
            straight = np.asarray(cv2.remap(image, *self._straightening, cv2.INTER_LINEAR), np.uint8)
            hits = [(index, _from_straight(pixels)) for index, pixels in self._detect_all(straight, share)]
        indices = [index for index, _ in hits]
        return {index: corners for index, corners in hits if indices.count(index) == 1 and np.isfinite(corners).all()}

    def look_at(self, image: Image, index: int, expected: Array) -> Found:
        """Around the corners at which this marker is expected."""
        middle = (_REGION_PX - 1) / 2 + _CLOCKWISE * _REGION_CELL_PX * self.cells[index]
        to_normalised = cv2.getPerspectiveTransform(middle.astype(np.float32), expected.astype(np.float32))
        with np.errstate(all="ignore"):
            nodes = self._lens.to_pixels(_mapped(_NODES, to_normalised))
        bounded = np.fmin(np.fmax(nodes, -1e4), 1e4).astype(np.float32)  # these replace NaN too
        grid = cv2.resize(bounded, (_REGION_PX, _REGION_PX))
        region = cv2.remap(image, grid[..., 0], grid[..., 1], cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        name = self._keys[index][0]
        hits = self._detect(name, self._for_regions[name], np.asarray(region, np.uint8))
        return {hit: _mapped(pixels[None], to_normalised)[0] for hit, pixels in hits if hit == index}

    def refine(self, image: Image, rough: Found) -> Found:
        if not rough:
            return {}
        refined = refine_corners(image, self._lens, np.array(list(rough.values())), self.cells[list(rough)])
        return {index: corners for index, corners in zip(rough, refined, strict=True) if np.isfinite(corners).all()}

    def _detect_all(self, image: Image, darker_by_share: float) -> list[tuple[int, Array]]:
        hits, darker_by_grey = [], max(darker_by_share * cv2.mean(image[::8, ::8])[0], _MIN_DARKER_BY_GREY)
        for name, detector in self._for_images.items():
            parameters = detector.getDetectorParameters()
            parameters.adaptiveThreshConstant = darker_by_grey
            detector.setDetectorParameters(parameters)
            hits += self._detect(name, detector, image)
        return hits

    def _detect(self, name: str, detector: cv2.aruco.ArucoDetector, image: Image) -> list[tuple[int, Array]]:
        corners, ids, _ = detector.detectMarkers(image)
        keys = [] if ids is None else [(name, int(each)) for each in np.ravel(ids)]
        return [
            (self._indices[key], np.asarray(pixels, float).reshape(4, 2))
            for key, pixels in zip(keys, corners, strict=True)
            if key in self._indices
        ]


def _from_straight(pixels: Array) -> Array:
    return (2 * pixels / (_STRAIGHT_PX - 1) - 1) * _STRAIGHT_TANGENT


def _straightening(lens: Lens) -> tuple[Array, Array] | None:
    """The map to a small pinhole image, for a lens that bends a near marker's edges too much for it to be read."""
    ends = lens.to_normalised(np.array([[0.2, 0.2], [0.8, 0.2]]) * [lens.width, lens.height])
    start, middle, end = lens.to_pixels(np.linspace(ends[0], ends[1], 3))
    if abs(middle[1] - start[1]) < _BENT_BEYOND_SHARE * (end[0] - start[0]):
        return None
    points = _from_straight(np.indices((_STRAIGHT_PX,) * 2, float)[::-1].transpose(1, 2, 0))
    pixels = lens.to_pixels(points)
    # Outside its calibrated field, a polynomial folds back into the image.
    is_ray = np.abs(lens.to_normalised(pixels.reshape(-1, 2)).reshape(points.shape) - points).max(-1) < 1e-3
    x, y = np.where(is_ray, pixels.transpose(2, 0, 1), -1).astype(np.float32)
    return np.ascontiguousarray(x), np.ascontiguousarray(y)


def _mapped(points: Array, homography: cv2.typing.MatLike) -> Array:
    return np.asarray(cv2.perspectiveTransform(points, homography), float)


def _detector(name: str, image_side_px: int, smallest_cell_px: float) -> cv2.aruco.ArucoDetector:
    dictionary, parameters = dictionary_named(name), cv2.aruco.DetectorParameters()
    # One window finds the outline of a marker of any size, in a third of the time of the usual three.
    parameters.adaptiveThreshWinSizeMin = parameters.adaptiveThreshWinSizeMax = _THRESHOLD_WINDOW_PX
    parameters.minMarkerPerimeterRate = 3 * smallest_cell_px * (dictionary.markerSize + 2) / image_side_px
    return cv2.aruco.ArucoDetector(dictionary, parameters)
