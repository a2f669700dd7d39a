"""What `vio` remembers of past tracks, both while it initialises and while it runs."""

import numpy as np

from companion.geometry.quick import are_among
from companion.vision.tracks import Indices, Mask, Tracks
from companion.vision.vio import tuning
from drivers.samples import NS_PER_S, Array


class TrackHistory:
    """Each feature's unused observations, by clone slot and camera. OpenVINS calls this the feature database."""

    def __init__(self, slots: int, cameras: int) -> None:
        self.ids: Indices = np.empty(0, int)
        self.alive: Mask = np.empty(0, bool)
        self.ages: Indices = np.empty(0, int)  # in steps
        self.seen: Mask = np.empty((0, slots, cameras), bool)
        self._points = np.empty((0, slots, cameras, 2))

    def record(self, slot: int, tracks: Tracks, ignored_ids: Indices) -> None:
        """Fills the slot from this frame. Features that it lacks stop being alive."""
        self.clear_slot(slot)
        wanted = tracks.ids[~are_among(tracks.ids, ignored_ids)]
        new = wanted[~are_among(wanted, self.ids)]
        if len(new):
            self.ids = np.append(self.ids, new)
            self.ages, self.seen = _grown(self.ages, len(new)), _grown(self.seen, len(new))
            self._points = _grown(self._points, len(new))
        self.alive, rows = tracks.find(self.ids)
        self.ages += self.alive
        self._points[self.alive, slot] = tracks.points[rows]
        self.seen[self.alive, slot] = tracks.seen[rows]

    def points(self, rows: Indices, slots: Indices) -> tuple[Array, Mask]:
        """(F, K, C, 2), and which of them were seen."""
        return self._points[rows[:, None], slots], self.seen[rows[:, None], slots]

    def clear_slot(self, slot: int) -> None:
        self.seen[:, slot] = False

    def consume(self, rows: Indices) -> None:
        """An observation may be used only once."""
        self.seen[rows] = False
        self.ages[rows] = 0

    def keep(self, keep: Mask) -> None:
        if not keep.all():
            self.ids, self.alive, self.ages = self.ids[keep], self.alive[keep], self.ages[keep]
            self.seen, self._points = self.seen[keep], self._points[keep]


def _grown(table: np.ndarray, rows: int) -> np.ndarray:
    return np.concatenate([table, np.zeros((rows, *table.shape[1:]), table.dtype)])


class StillnessDetector:
    """Compares each frame with the first of the standstill, so that slow motion accumulates until it shows."""

    def __init__(self) -> None:
        self._reference: Tracks | None = None
        self._since_ns = 0

    def still_for_s(self, time_ns: int, tracks: Tracks) -> float:
        shifts_px = tracks.shifts_px(self._reference) if self._reference else np.empty(0)
        if not is_still(shifts_px):
            self._reference, self._since_ns = tracks, time_ns
        return (time_ns - self._since_ns) / NS_PER_S


def is_still(shifts_px: Array) -> bool:
    count = len(shifts_px)
    if count < tuning.MIN_STILL_FEATURES:
        return False
    return bool(np.sort(shifts_px)[count * tuning.STILL_PERCENTILE // 100] <= tuning.STILL_PX)
