"""Checks the rotation of a camera with an IMU of its own, which must then feel what the autopilot's feels."""

import math
from collections import deque

import numpy as np

from drivers.samples import NS_PER_S, Array, ImuSample

_WINDOW_NS = NS_PER_S // 3
_LEAST_CHANGE, _MOST_DIFFERENCE = 0.12, 0.6  # rad/s, and the share of that
_GRAVITY_WITHIN = math.cos(math.radians(25))
_KEPT, _AGAINST = 6, 4


class TwinWatch:
    def __init__(self, is_contradicted: bool = False) -> None:
        self.is_contradicted = is_contradicted
        self._sums: Array = np.zeros((2, 7))  # of each IMU: gyro, accelerometer and count
        self._ends_ns: list[int] = [0, 0]
        self._means: list[deque[tuple[int, Array]]] = [deque(maxlen=4), deque(maxlen=4)]
        self._last: Array | None = None
        self._against: deque[bool] = deque(maxlen=_KEPT)

    def add(self, sample: ImuSample, is_cameras: bool) -> None:
        """Both on the autopilot's axes and clock."""
        side = int(is_cameras)
        if sample.time_ns >= self._ends_ns[side]:
            if count := self._sums[side, 6]:
                self._means[side].append((self._ends_ns[side], self._sums[side, :6] / count))
                self._pair(side)
            self._sums[side], self._ends_ns[side] = 0, (sample.time_ns // _WINDOW_NS + 1) * _WINDOW_NS
        self._sums[side] += (*sample.gyro, *sample.accel, 1)

    def _pair(self, side: int) -> None:
        end_ns, mean = self._means[side][-1]
        other = dict(self._means[1 - side]).get(end_ns)
        if other is None or not np.isfinite([mean, other]).all():
            return
        both = np.array([other, mean] if side else [mean, other])
        last, self._last = self._last, both
        if both[0, 3:] @ both[1, 3:] < _GRAVITY_WITHIN * np.linalg.norm(both[:, 3:], axis=1).prod():
            self._against.append(True)
        elif last is not None:
            ours, theirs = (both - last)[:, :3]  # changes, so that the biases drop out
            if math.hypot(*ours) > _LEAST_CHANGE:
                self._against.append(math.dist(ours, theirs) > _MOST_DIFFERENCE * math.hypot(*ours))
        # Turns about the axis of the error agree, so agreement takes nothing back.
        self.is_contradicted |= sum(self._against) >= _AGAINST
