"""Watches one camera for markers: the whole image at a low rate, and in between the regions where they were."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from companion.calibration.lens import Lens
from companion.config.schema import MarkerConfig
from companion.markers.pads import Pad, corners_of, pads_of
from companion.vision.markers.finder import SMALLEST_CELL_PX, Finder, Found
from drivers.samples import NS_PER_S, Array, CameraCalibration, Image, MarkerCorners

# The periods of: looking when a pad may appear or moves fast, following a pad at rest, searching for a pad that has not
# been seen yet, and searching for any other. Each is a little under a round number, so that jitter skips no frame.
_URGENT_NS, _LOOK_NS, _SEARCH_NS, _SLOW_SEARCH_NS = (ms * 1_000_000 for ms in (90, 390, 490, 990))
_TRACK_LASTS_NS = 750_000_000  # after longer, the predicted region would miss the marker
_FAINT_EVERY = 4  # searches. Once it is found, a faint marker is followed like any other.
# A pad that has just been found is looked at in every frame: it may be gone soon, and one view proves nothing.
_CONFIRMING_LOOKS = 3
_MAX_MARKERS_PER_PAD, _MIN_SHARE_OF_LARGEST = 3, 0.4  # smaller ones add cost and next to nothing else
_EDGE_PX = 3.0  # the edge fit samples this far outside a marker
_RANGES_PER_LOOK = 0.15  # views that are closer together repeat each other


@dataclass(frozen=True, slots=True, eq=False)
class _Track:
    time_ns: int
    rays_from_pad: Array  # a homography, on axes that are stabilised by the gyro
    earlier: tuple[int, Array] | None
    looks: int
    offset: Array  # of the pad from the camera
    ranges_per_s: float

    @property
    def period_ns(self) -> float:
        return max(_RANGES_PER_LOOK * NS_PER_S / max(self.ranges_per_s, 1e-6), _URGENT_NS)


class MarkerWatch:
    def __init__(self, camera: CameraCalibration, markers: Sequence[MarkerConfig]) -> None:
        self.is_urgent = True  # whether a pad may come into view at any moment
        self._lens = Lens(camera)
        self._finder = Finder(self._lens, markers)
        self._pads, self._corners = pads_of(markers), corners_of(markers)
        self._tracks: dict[Pad, _Track] = {}
        self._unseen = set(self._pads)
        self._searches = 0
        self._looked_ns = self._searched_ns = -(2**62)
        self._stabilised_from_camera: Array = np.eye(3)

    def is_due(self, time_ns: int) -> bool:
        tracks, period_ns = self._tracks.values(), float(_SEARCH_NS if self._unseen else _SLOW_SEARCH_NS)
        if any(track.looks < _CONFIRMING_LOOKS for track in tracks):
            return True
        if tracks:
            period_ns = min(_LOOK_NS, *(track.period_ns for track in tracks))
        elif self.is_urgent:
            period_ns = _URGENT_NS
        return time_ns - self._looked_ns >= period_ns

    def look(self, time_ns: int, image: Image, previous_from_current: Array) -> list[MarkerCorners]:
        """`previous_from_current` is the camera's rotation since the last look."""
        self._looked_ns = time_ns
        self._stabilised_from_camera = (
            self._stabilised_from_camera @ previous_from_current if self._tracks else np.eye(3)
        )
        self._tracks = {pad: each for pad, each in self._tracks.items() if time_ns - each.time_ns < _TRACK_LASTS_NS}
        rough: Found = {}
        for pad, track in self._tracks.items():
            for index, expected in self._largest(self._expected(pad, track, time_ns)).items():
                rough |= self._finder.look_at(image, index, expected)
        may_be_more = len(self._tracks) < len(self._pads) and time_ns - self._searched_ns >= _SLOW_SEARCH_NS
        if not rough or may_be_more:
            rough = self._finder.search(image, self._searches % _FAINT_EVERY == 0) | rough
            self._searched_ns, self._searches = time_ns, self._searches + 1
        by_pad = [{index: rough[index] for index in pad.markers if index in rough} for pad in self._pads]
        found = self._finder.refine(image, {k: v for each in by_pad for k, v in self._largest(each).items()})
        self._tracks = {pad: followed for pad in self._pads if (followed := self._followed(pad, found, time_ns))}
        self._unseen -= self._tracks.keys()
        return [MarkerCorners(index, corners, self._lens.linearise(corners)[1]) for index, corners in found.items()]

    def _expected(self, pad: Pad, track: _Track, time_ns: int) -> Found:
        """Of the pad's markers that will be whole in the image."""
        pad_points = np.dstack([self._corners[list(pad.markers)], np.ones((len(pad.markers), 4))])
        rays = _unit(pad_points @ track.rays_from_pad.T)
        if track.earlier:
            earlier_ns, earlier = track.earlier
            rays += (rays - _unit(pad_points @ earlier.T)) * (time_ns - track.time_ns) / (track.time_ns - earlier_ns)
        rays = rays @ self._stabilised_from_camera
        points = rays[..., :2] / np.maximum(rays[..., 2:], 0.1)
        is_whole = (self._lens.contains(self._lens.to_pixels(points), _EDGE_PX) & (rays[..., 2] > 0.1)).all(1)
        return {pad.markers[row]: points[row] for row in np.flatnonzero(is_whole).tolist()}

    def _largest(self, candidates: Found) -> Found:
        cells_px = {}
        for index, corners in candidates.items():
            a, b, c, d = corners.tolist()
            side = min(math.dist(a, c), math.dist(b, d)) / math.sqrt(2)
            cells_px[index] = self._lens.focal_px * side / self._finder.cells[index]
        best = sorted(cells_px, key=cells_px.__getitem__, reverse=True)[:_MAX_MARKERS_PER_PAD]
        least_px = max(0.8 * SMALLEST_CELL_PX, _MIN_SHARE_OF_LARGEST * max(cells_px.values(), default=0))
        return {index: candidates[index] for index in best if cells_px[index] > least_px}

    def _followed(self, pad: Pad, found: Found, time_ns: int) -> _Track | None:
        seen, last = [index for index in pad.markers if index in found], self._tracks.get(pad)
        if not seen:
            return None
        pad_points = self._corners[seen].reshape(-1, 2)
        homography = cv2.findHomography(pad_points, np.vstack([found[index] for index in seen]))[0]
        if homography is None or not homography.size:
            return None
        forward = np.sign(homography[2] @ np.append(pad_points[0], 1))
        rays_from_pad = forward * self._stabilised_from_camera @ homography
        offset = _offset(rays_from_pad)
        if last is None or last.time_ns >= time_ns:
            return _Track(time_ns, rays_from_pad, None, last.looks + 1 if last else 1, offset, math.inf)
        ranges_per_s = math.dist(offset, last.offset) / math.hypot(*offset) * NS_PER_S / (time_ns - last.time_ns)
        return _Track(time_ns, rays_from_pad, (last.time_ns, last.rays_from_pad), last.looks + 1, offset, ranges_per_s)


def _offset(rays_from_pad: Array) -> Array:
    """Of the pad from the camera, in metres. Of the pad's directions, one is always seen at its full length."""
    line_of_sight = _unit(rays_from_pad[:, 2])
    across = rays_from_pad[:, :2] - np.outer(line_of_sight, line_of_sight @ rays_from_pad[:, :2])
    (xx, xy), (_, yy) = (across.T @ across).tolist()
    return rays_from_pad[:, 2] / math.sqrt((xx + yy) / 2 + math.hypot((xx - yy) / 2, xy))


def _unit(vectors: Array) -> Array:
    unit: Array = vectors / np.sqrt(np.vecdot(vectors, vectors))[..., None]
    return unit
