"""What a receiver's errors really are. The accuracy that it states is only a floor."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from drivers.samples import Array

CORRELATION_S = 60.0
_LEAST_WHITE_M, _LEAST_SPEED = 0.005, 0.05
_FIRST_SPEED = 0.2
# However much of the stated error is seen to be white, this share of it is still taken to wander.
_LEAST_WANDER_SHARE = 0.3
_LONG_LAG_S, _FEWEST_STEPS = 2.0, 5
_MEMORY_S = 8.0
_CLIPPED_AT = 4.0  # deviations: so one jump teaches little, and lasting noise is learnt in a few seconds
_LONGEST_STEP_S = 1.5


@dataclass(frozen=True, slots=True, eq=False)
class GpsErrors:
    """Deviations north, east and down."""

    white: Array
    wander: Array  # Gauss-Markov, with CORRELATION_S
    speed: Array

    def increment_variances(self, duration_s: float) -> Array:
        return 2 * self.white**2 + 2 * self.wander**2 * duration_s / CORRELATION_S


class GpsNoise:
    """Learns from how the fixes move against the estimate, from one to the next and over two seconds.

    White noise is the same at both lags, while wander and multipath grow with the lag.
    """

    def __init__(self) -> None:
        self._short: Array | None = None  # mean squares, level and down
        self._long: Array = np.zeros(2)
        self._speed: Array = np.full(2, _FIRST_SPEED**2)
        self._steps: deque[tuple[float, Array]] = deque()
        self._lags_s = 0.2, _LONG_LAG_S
        self._count = 0

    def errors(self, stated: Array) -> GpsErrors:
        """`stated` is the receiver's deviation on a level axis and on the vertical."""
        if self._short is None:
            self._short = 2 * np.maximum(np.minimum(stated, 0.3), 0.02) ** 2
        white = np.maximum(self._short / 2, _LEAST_WHITE_M**2)
        short_s, long_s = self._lags_s
        # Twice the short lag's, or the scatter of these estimates would pass for wander.
        seen = (self._long - 2 * self._short) / (long_s - 2 * short_s) * CORRELATION_S / 2
        wander = np.maximum.reduce([stated**2 - white, (_LEAST_WANDER_SHARE * stated) ** 2, seen])
        speed = np.maximum(self._speed, _LEAST_SPEED**2)
        return GpsErrors(*(np.sqrt(variances[[0, 0, 1]]) for variances in (white, wander, speed)))

    def learn_position(self, step: Array, interval_s: float) -> None:
        """`step` is how far the fix has moved since the last one, less the estimate's own motion."""
        if self._short is None or not 0 < interval_s < _LONGEST_STEP_S:
            self._steps.clear()
            return
        self._count += 1
        gain = max(min(interval_s / _MEMORY_S, 0.1), 1 / (self._count + 2))
        step = _clipped(step, np.maximum(self._short, _LEAST_WHITE_M**2))
        self._short = self._short + gain * (_squares(step) - self._short)
        self._steps.append((interval_s, step))
        lag_s = sum(each for each, _ in self._steps)
        if lag_s >= _LONG_LAG_S and len(self._steps) >= _FEWEST_STEPS:
            self._long += gain * (_squares(np.sum([each for _, each in self._steps], axis=0)) - self._long)
            self._lags_s = lag_s / len(self._steps), lag_s
            self._steps.popleft()

    def learn_speed(self, residual: Array) -> None:
        squares = _squares(_clipped(np.nan_to_num(residual), np.maximum(self._speed, _LEAST_SPEED**2)))
        # Half as much again, as successive speeds share some of their error.
        self._speed += 0.02 * (1.5 * squares - self._speed)


def _squares(vector: Array) -> Array:
    return np.array([(vector[0] ** 2 + vector[1] ** 2) / 2, vector[2] ** 2])


def _clipped(vector: Array, variances: Array) -> Array:
    limits = _CLIPPED_AT * np.sqrt(variances[[0, 0, 1]])
    return np.clip(vector, -limits, limits)
