"""Seeded randomness. Each use has a stream of its own, so that changing one leaves the others as they were."""

import math
import zlib

import numpy as np
from scipy.signal import lfilter

from drivers.samples import Array


def stream(seed: int, name: str, *indices: int) -> np.random.Generator:
    return np.random.default_rng([seed, zlib.crc32(name.encode()), *indices])


class Waves:
    """A smooth random signal on three axes, of unit RMS on each, that is known at any time with its derivatives."""

    def __init__(self, random: np.random.Generator, lowest_hz: float, highest_hz: float, fall_off: float = 0.0) -> None:
        """The amplitude goes as the frequency to the power of minus `fall_off`."""
        count = 8
        # One wave in each band: two that were nearly alike would beat for minutes.
        places = (np.arange(count) + random.uniform(0.1, 0.9, (3, count))) / count
        self._rates = math.tau * lowest_hz * (highest_hz / lowest_hz) ** places
        self._phases = random.uniform(0, math.tau, (3, count))
        weights = self._rates**-fall_off
        self._amplitudes = math.sqrt(2) * weights / np.linalg.norm(weights, axis=1, keepdims=True)

    def __call__(self, times_s: Array | float, derivative: int = 0) -> Array:
        angles = np.multiply.outer(times_s, self._rates) + self._phases + derivative * math.pi / 2
        signal: Array = (self._amplitudes * self._rates**derivative * np.sin(angles)).sum(-1)
        return signal


class GaussMarkov:
    """Noise of unit variance on three axes that forgets its past exponentially, drawn block by block."""

    def __init__(self, random: np.random.Generator, step_s: float, correlation_s: float) -> None:
        self._random = random
        self._kept = math.exp(-step_s / correlation_s)
        self._last: Array = random.standard_normal((1, 3))

    def draw(self, count: int) -> Array:
        fresh = self._random.standard_normal((count, 3)) * math.sqrt(1 - self._kept**2)
        values: Array = lfilter([1.0], [1.0, -self._kept], fresh, axis=0, zi=self._kept * self._last)[0]
        self._last = values[-1:]
        return values
