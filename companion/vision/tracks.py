"""What a tracker hands to an odometry."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from drivers.samples import Array, Frame

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]


@dataclass(frozen=True, slots=True, eq=False)
class Tracks:
    """N features in one frame of C cameras. The first camera sees them all; what another misses is zero."""

    ids: Indices  # (N,), rising
    points: Array  # (N, C, 2), normalised image coordinates
    slopes: Array  # (N, C, 2, 2), pixels per normalised unit at each point
    seen: Mask  # (N, C)

    def __len__(self) -> int:
        return len(self.ids)

    def find(self, ids: Indices) -> tuple[Mask, Indices]:
        """Which of these ids are here, and the rows of those that are."""
        rows = self.ids.searchsorted(ids)
        present: Mask = np.concatenate([self.ids, [-1]])[rows] == ids
        return present, rows[present]

    def shifts_px(self, earlier: "Tracks") -> Array:
        """How far each feature that both frames hold has moved in the first camera."""
        present, rows = self.find(earlier.ids)
        moved = self.slopes[rows, 0] @ (self.points[rows, 0] - earlier.points[present, 0])[..., None]
        shifts: Array = np.hypot(moved[:, 0, 0], moved[:, 1, 0])
        return shifts


class TrackSource(Protocol):
    def track(self, frame: Frame, previous_from_current: Array, warps: bool = False) -> Tracks:
        """`previous_from_current` is the IMU's rotation since the last frame. `warps` buys less slide with CPU."""
