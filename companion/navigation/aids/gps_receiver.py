"""Which of a receiver's samples are worth trying, by its own word."""

import math
from dataclasses import dataclass

import numpy as np

from companion.geometry.earth import Place
from drivers.samples import NS_PER_S, Array, GpsSample

_SURELY_GOOD_M, _SURELY_BAD_M, _TREND_M_S = 4.0, 5.0, 0.2
_UNSTATED_M = 2.0
_BEST_M, _WORST_M = 0.01, 1000.0
_FEWEST_SATELLITES = 5
_FASTEST_M_S = 200.0


@dataclass(frozen=True, slots=True, eq=False)
class Report:
    place: Place
    velocity: Array  # NaN where unknown
    deviations: Array  # as stated, on a level axis and on the vertical
    is_good: bool


class Reception:
    """Good or bad, by the stated accuracy and its trend, with hysteresis."""

    def __init__(self) -> None:
        self._good = False
        self._last: tuple[int, float] | None = None

    def report(self, sample: GpsSample) -> Report | None:
        """None without a 3D fix."""
        on_earth = abs(sample.latitude_deg) <= 90 and abs(sample.longitude_deg) <= 180 and abs(sample.altitude_m) < 1e5
        if sample.fix_type < 3 or not on_earth:
            return None
        level_m = _or(sample.horizontal_accuracy_m, _UNSTATED_M)
        deviations = np.maximum([level_m / math.sqrt(2), _or(sample.vertical_accuracy_m, 1.5 * level_m)], _BEST_M)
        is_good = self.is_good(sample.time_ns, level_m) and not 0 < sample.satellites < _FEWEST_SATELLITES
        # A velocity of exactly nothing is as often a field left empty, and at rest the positions say as much.
        is_known = (np.abs(sample.velocity_ned) < _FASTEST_M_S) & np.nan_to_num(sample.velocity_ned).any()
        place = Place(sample.latitude_deg, sample.longitude_deg, sample.altitude_m)
        return Report(place, np.where(is_known, sample.velocity_ned, np.nan), deviations, is_good)

    def is_good(self, time_ns: int, accuracy_m: float) -> bool:
        then_ns, then_m = self._last or (time_ns, accuracy_m)
        self._last = time_ns, accuracy_m
        trend = (accuracy_m - then_m) / max(time_ns - then_ns, 1) * NS_PER_S
        if accuracy_m > _SURELY_BAD_M or (accuracy_m > _SURELY_GOOD_M and trend > _TREND_M_S):
            self._good = False
        elif accuracy_m < _SURELY_GOOD_M or trend < -_TREND_M_S:
            self._good = True
        return self._good


def _or(accuracy_m: float, unstated_m: float) -> float:
    return min(accuracy_m, _WORST_M) if accuracy_m >= 0 else unstated_m
