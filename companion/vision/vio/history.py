"""The sightings of each feature at each clone that have not been used yet."""

import numpy as np

from companion.geometry.quick import are_among
from companion.vision.projection import Sightings
from companion.vision.tracks import Indices, Mask, Tracks


def sightings_in(tracks: Tracks, rows: Indices, noise_px: float) -> Sightings:
    return Sightings(tracks.points[rows], tracks.slopes[rows] / noise_px, tracks.seen[rows])


class TrackHistory:
    def __init__(self, slots: int, cameras: int) -> None:
        self.ids: Indices = np.empty(0, int)
        self.alive: Mask = np.empty(0, bool)
        self.ages: Indices = np.empty(0, int)  # in frames
        self.seen: Mask = np.empty((0, slots, cameras), bool)
        self._points = np.empty((0, slots, cameras, 2))
        self._slopes = np.empty((0, slots, cameras, 2, 2))

    def record(self, slot: int, tracks: Tracks, ignored_ids: Indices) -> None:
        """Fills the slot from this frame. Features that it lacks stop being alive."""
        self.forget_slot(slot)
        wanted = tracks.ids[~are_among(tracks.ids, ignored_ids)]
        new = wanted[~are_among(wanted, self.ids)]
        if len(new):
            self.ids = np.append(self.ids, new)
            self.ages, self.seen = _grown(self.ages, len(new)), _grown(self.seen, len(new))
            self._points, self._slopes = _grown(self._points, len(new)), _grown(self._slopes, len(new))
        self.alive, rows = tracks.find(self.ids)
        self.ages += self.alive
        self._points[self.alive, slot], self._slopes[self.alive, slot] = tracks.points[rows], tracks.slopes[rows]
        self.seen[self.alive, slot] = tracks.seen[rows]

    def sightings(self, rows: Indices, slots: Indices, noise_px: float) -> Sightings:
        """With the views ordered clone by clone."""
        index, count = (rows[:, None], slots), len(rows)
        seen = self.seen[index].reshape(count, -1)
        weights = self._slopes[index].reshape(count, -1, 2, 2) * (seen / noise_px)[..., None, None]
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
            self.seen, self._points, self._slopes = self.seen[keep], self._points[keep], self._slopes[keep]


def _grown(table: np.ndarray, rows: int) -> np.ndarray:
    return np.concatenate([table, np.zeros((rows, *table.shape[1:]), table.dtype)])
