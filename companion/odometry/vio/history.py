"""The sightings of each feature at each clone that have not been used yet."""

import numpy as np

from companion.odometry.projection import Sightings
from companion.vision.tracks import Indices, Mask, Tracks

PIXEL_NOISE = 0.8


def sightings_in(tracks: Tracks, rows: Indices) -> Sightings:
    return Sightings(tracks.points[rows], tracks.slopes[rows] / PIXEL_NOISE, tracks.seen[rows])


class TrackHistory:
    def __init__(self, slots: int, cameras: int) -> None:
        self.ids: Indices = np.empty(0, int)
        self.alive: Mask = np.empty(0, bool)
        self.ages: Indices = np.empty(0, int)  # in frames
        self.seen: Mask = np.empty((0, slots, cameras), bool)
        self._points = np.empty((0, slots, cameras, 2))
        self._weights = np.empty((0, slots, cameras, 2, 2))

    def record(self, slot: int, tracks: Tracks, ignored_ids: Indices) -> None:
        """Fills the slot from this frame. Features that it lacks stop being alive."""
        self.forget_slot(slot)
        wanted = tracks.ids[~np.isin(tracks.ids, ignored_ids)]
        new = wanted[~np.isin(wanted, self.ids)]
        if len(new):
            self.ids = np.append(self.ids, new)
            self.ages, self.seen = _grown(self.ages, len(new)), _grown(self.seen, len(new))
            self._points, self._weights = _grown(self._points, len(new)), _grown(self._weights, len(new))
        self.alive, rows = tracks.find(self.ids)
        self.ages += self.alive
        now = sightings_in(tracks, rows)
        self._points[self.alive, slot], self._weights[self.alive, slot] = now.points, now.weights
        self.seen[self.alive, slot] = now.seen

    def sightings(self, rows: Indices, slots: Indices) -> Sightings:
        """With the views ordered clone by clone."""
        index, count = (rows[:, None], slots), len(rows)
        seen = self.seen[index].reshape(count, -1)
        weights = self._weights[index].reshape(count, -1, 2, 2) * seen[..., None, None]
        return Sightings(self._points[index].reshape(count, -1, 2), weights, seen)

    def forget_slot(self, slot: int) -> None:
        self.seen[:, slot] = False

    def spend(self, rows: Indices) -> None:
        """A sighting may inform the filter only once."""
        self.seen[rows] = False
        self.ages[rows] = 0

    def keep(self, keep: Mask) -> None:
        if not keep.all():
            self.ids, self.alive, self.ages = self.ids[keep], self.alive[keep], self.ages[keep]
            self.seen, self._points, self._weights = self.seen[keep], self._points[keep], self._weights[keep]


def _grown(table: np.ndarray, rows: int) -> np.ndarray:
    return np.concatenate([table, np.zeros((rows, *table.shape[1:]), table.dtype)])
