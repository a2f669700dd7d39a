"""Noise levels that the filter learns from its own residuals, so that one config serves any camera and frame."""

import math

import numpy as np

from companion.geometry.quick import median
from companion.geometry.rotations import log_so3
from companion.inertial.state import InertialState
from companion.vision.vio.filter import WindowFilter
from drivers.samples import Array

_NOISE_RANGE_PX = (0.6, 1.5)
_FIRST_NOISE_PX = 0.7
_FEWEST_STATISTICS = 10
# About half of a true chi-square's median per degree of freedom, as real tracks have heavier tails.
_WANTED_MEDIAN = 0.4
_GAIN = 0.05
# KLT slides off its point as the view changes: this much for each root pixel that the image moves.
_SLIDE_PX = 0.16
_LARGEST_SHIFT_PX = 10.0


class TrackNoise:
    """A track's error is white noise on top of a random walk."""

    def __init__(self) -> None:
        self.pixels = _FIRST_NOISE_PX

    def slide_variance_px(self, shifts_px: Array) -> float:
        """For a frame in which the features moved this far."""
        return _SLIDE_PX**2 * min(median(shifts_px), _LARGEST_SHIFT_PX) if len(shifts_px) else 0.0

    def learn(self, statistics: Array) -> None:
        """From the landmarks' chi-square values per degree of freedom."""
        if len(statistics) >= _FEWEST_STATISTICS:
            excess = min(max(median(statistics) / _WANTED_MEDIAN, 0.3), 10.0)
            self.pixels = min(max(self.pixels * math.pow(excess, _GAIN), _NOISE_RANGE_PX[0]), _NOISE_RANGE_PX[1])


def surprises(window: WindowFilter, before: InertialState, variances_before: Array) -> Array:
    """For attitude and velocity: the squared correction since `before`, over its expected value."""
    after = window.state
    corrections = np.append(log_so3(after.world_from_imu @ before.world_from_imu.T), after.velocity - before.velocity)
    expected = (variances_before - before.plain_covariance(window.covariance).diagonal())[:6]
    ratios: Array = (corrections**2).reshape(2, 3).sum(1) / np.maximum(expected.reshape(2, 3).sum(1), 1e-18)
    return ratios
