"""What a receiver's errors really are. The accuracy that it states is only a floor."""

import math
from dataclasses import dataclass

import numpy as np

from drivers.samples import Array

CORRELATION_S = 60.0
_LEAST_WHITE_M, _LEAST_SPEED = 0.005, 0.05
_FIRST_SPEED, _MOST_SPEED = 0.2, 0.6
_SPEED_GAIN, _MOST_LIKENESS = 0.02, 0.9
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
    speed_samples: Array  # how many fixes share one error of the speed, and so count as one

    def increment_variances(self, duration_s: float) -> Array:
        return 2 * self.white**2 + 2 * self.wander**2 * duration_s / CORRELATION_S


class GpsNoise:
    """Learns from how the fixes move against the estimate, from one to the next and over two seconds.

    White noise is the same at both lags, while wander and multipath grow with the lag. Its fields are replaced,
    never changed in place, so a shallow copy keeps what it knew.
    """

    def __init__(self) -> None:
        self._short: Array | None = None  # mean squares, level and down
        self._long: Array = np.zeros(2)
        self._speed: Array = np.full(2, _FIRST_SPEED**2)
        self._last_speed_residual: Array = np.zeros(3)
        self._speed_product: Array = np.zeros(2)  # of each residual and the one before
        self._steps: tuple[tuple[float, Array], ...] = ()
        self._lags_s = 0.2, _LONG_LAG_S
        self._count = 0

    def errors(self, stated: Array) -> GpsErrors:
        """`stated` is the receiver's deviation on a level axis and on the vertical."""
        if self._short is None:
            self._short = 2 * np.maximum(np.minimum(stated, 0.3), 0.02) ** 2
        white = np.maximum(self._short / 2, _LEAST_WHITE_M**2)
        short_s, long_s = self._lags_s
        speed = np.maximum(self._speed, _LEAST_SPEED**2)
        likeness = np.clip(self._speed_product / speed, 0, _MOST_LIKENESS)
        speed_samples = (1 + likeness) / (1 - likeness)
        # Less twice the short lag's, or scatter would pass for wander; and less the yardstick's own speed errors.
        walk = (self._long - 2 * self._short) / (long_s - 2 * short_s) - 2 * self._speed_product.clip(0) * long_s
        wander = np.maximum.reduce([stated**2 - white, (_LEAST_WANDER_SHARE * stated) ** 2, walk * CORRELATION_S / 2])
        white, wander, speed = (np.sqrt(variances[[0, 0, 1]]) for variances in (white, wander, speed))
        return GpsErrors(white, wander, speed, speed_samples[[0, 0, 1]])

    def learn_position(self, step: Array, interval_s: float) -> None:
        """`step` is how far the fix has moved since the last one, less the estimate's own motion."""
        if self._short is None or not 0 < interval_s < _LONGEST_STEP_S:
            self._steps = ()
            self._long = self._long * math.exp(-abs(interval_s) / _MEMORY_S)
            return
        self._count += 1
        gain = max(min(interval_s / _MEMORY_S, 0.1), 1 / (self._count + 2))
        step = _clipped(step, np.maximum(self._short, _LEAST_WHITE_M**2))
        self._short = self._short + gain * (_products(step, step) - self._short)
        self._steps = (*self._steps, (interval_s, step))
        lag_s = sum(each for each, _ in self._steps)
        if lag_s >= _LONG_LAG_S and len(self._steps) >= _FEWEST_STEPS:
            way = np.sum([each for _, each in self._steps], axis=0)
            self._long = self._long + gain * (_products(way, way) - self._long)
            self._lags_s = lag_s / len(self._steps), lag_s
            self._steps = self._steps[1:]

    def learn_speed(self, residual: Array) -> None:
        residual = _clipped(np.nan_to_num(residual), np.maximum(self._speed, _LEAST_SPEED**2))
        self._speed = np.minimum(
            self._speed + _SPEED_GAIN * (_products(residual, residual) - self._speed), _MOST_SPEED**2
        )
        self._speed_product = self._speed_product + _SPEED_GAIN * (
            _products(residual, self._last_speed_residual) - self._speed_product
        )
        self._last_speed_residual = residual


def _products(a: Array, b: Array) -> Array:
    return np.array([(a[0] * b[0] + a[1] * b[1]) / 2, a[2] * b[2]])


def _clipped(vector: Array, variances: Array) -> Array:
    limits = _CLIPPED_AT * np.sqrt(variances[[0, 0, 1]])
    return np.clip(vector, -limits, limits)
