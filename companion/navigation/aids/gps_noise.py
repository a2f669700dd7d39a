"""Learns a receiver's real errors from its fixes. The accuracy that it states is only a floor.

White noise moves a fix as much from one to the next as over two seconds, while wander and multipath grow with the lag.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from companion.navigation import tuning
from drivers.samples import Array


@dataclass(frozen=True, slots=True, eq=False)
class GpsErrors:
    """Deviations north, east and down."""

    white: Array
    wander: Array  # a Gauss-Markov process
    speed: Array
    speed_samples: Array  # how many fixes share one error of the velocity, and so count as one
    seen_speed: Array  # for the monitor: without the cautious first guess, which `speed` is slow to forget

    def increment_variances(self, duration_s: float) -> Array:
        return 2 * self.white**2 + 2 * self.wander**2 * duration_s / tuning.GPS_CORRELATION_S


@dataclass(frozen=True, slots=True, eq=False)
class GpsNoise:
    """Mean squares, each on a level axis and on the vertical."""

    short: Array  # of the step from one fix to the next
    long: Array = field(default_factory=lambda: np.zeros(2))  # of the step over the long lag
    speed: Array = field(default_factory=lambda: np.full(2, tuning.GPS_SPEED_M_S.first**2))
    seen_speed: Array = field(default_factory=lambda: np.full(2, tuning.GPS_SPEED_M_S.first**2))
    speed_product: Array = field(default_factory=lambda: np.zeros(2))  # of each residual and the one before
    last_speed_residual: Array = field(default_factory=lambda: np.zeros(3))
    steps: tuple[tuple[float, Array], ...] = ()
    lags_s: tuple[float, float] = (0.0, tuning.GPS_LONG_LAG_S)
    count: int = 0

    @staticmethod
    def first(stated: Array) -> "GpsNoise":
        return GpsNoise(2 * np.minimum(stated, tuning.GPS_WHITE_M.first) ** 2)

    def errors(self, stated: Array) -> GpsErrors:
        """`stated` is the receiver's own deviation."""
        white, (short_s, long_s) = np.maximum(self.short / 2, tuning.GPS_WHITE_M.least**2), self.lags_s
        likeness = np.clip(self.speed_product / self.speed, 0, 0.9)
        # Less twice the short lag's, or scatter would pass for wander; and less the errors of the velocity itself.
        walk = (self.long - 2 * self.short) / (long_s - 2 * short_s) - 2 * self.speed_product.clip(0) * long_s
        least = (tuning.GPS_LEAST_WANDER_SHARE * stated) ** 2
        wander = np.maximum.reduce([stated**2 - white, least, walk * tuning.GPS_CORRELATION_S / 2])
        samples = (1 + likeness) / (1 - likeness)
        by_axis = np.array([np.sqrt(white), np.sqrt(wander), np.sqrt(self.speed), samples, np.sqrt(self.seen_speed)])
        return GpsErrors(*by_axis[:, [0, 0, 1]])

    def after_step(self, step: Array, interval_s: float) -> "GpsNoise":
        """`step` is how far the fix has moved since the last one, less the aircraft's own motion."""
        if interval_s > tuning.GPS_LONGEST_INTERVAL_S:
            return replace(self, steps=(), long=self.long * math.exp(-interval_s / tuning.GPS_NOISE_MEMORY_S))
        gain = max(min(interval_s / tuning.GPS_NOISE_MEMORY_S, 0.1), 1 / (self.count + 3))
        step = _clipped(step, np.maximum(self.short, tuning.GPS_WHITE_M.least**2))
        short, steps = self.short + gain * (_products(step, step) - self.short), (*self.steps, (interval_s, step))
        lag_s, long, lags_s = sum(each for each, _ in steps), self.long, self.lags_s
        if lag_s >= tuning.GPS_LONG_LAG_S and len(steps) > 4:
            moved = np.sum([each for _, each in steps], axis=0)
            long, lags_s, steps = long + gain * (_products(moved, moved) - long), (lag_s / len(steps), lag_s), steps[1:]
        return replace(self, short=short, long=long, steps=steps, lags_s=lags_s, count=self.count + 1)

    def after_velocity(self, residual: Array) -> "GpsNoise":
        residual, limits = _clipped(np.nan_to_num(residual), self.speed), tuning.GPS_SPEED_M_S
        gain = max(tuning.NOISE_GAIN, 1 / (self.count + 3))
        seen = self.seen_speed + gain * (_products(residual, residual) - self.seen_speed)
        speed = self.speed + tuning.NOISE_GAIN * (_products(residual, residual) - self.speed)
        product = _products(residual, self.last_speed_residual)
        return replace(
            self,
            speed=speed.clip(limits.least**2, limits.most**2),
            seen_speed=seen.clip(limits.least**2, limits.most**2),
            speed_product=self.speed_product + tuning.NOISE_GAIN * (product - self.speed_product),
            last_speed_residual=residual,
        )


def _products(a: Array, b: Array) -> Array:
    return np.array([(a[0] * b[0] + a[1] * b[1]) / 2, a[2] * b[2]])


def _clipped(vector: Array, variances: Array) -> Array:
    """So that one jump teaches little, while lasting noise is learnt in a few seconds."""
    limits = np.sqrt(tuning.GATE * variances[[0, 0, 1]])
    return np.clip(vector, -limits, limits)
