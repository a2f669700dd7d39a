"""The point that positions are given about: the autopilot's, the config's, or else where tracking started."""

import math

import numpy as np

from companion.geometry.earth import Place
from companion.navigation.aids.gps_receiver import Report
from companion.navigation.filter import NavigationFilter
from companion.navigation.layout import EARTH
from drivers.samples import Array

_SLACK_M = 2.0


class Origin:
    def __init__(self, given: Place | None) -> None:
        self.given = given
        self._datum: Place | None = None
        self._datum_offset: Array = np.zeros(3)
        self._held: Array | None = None

    def move_to(self, place: Place) -> bool:
        """Returns whether that is a change."""
        if place == self.given:
            return False
        self.given, self._datum, self._held = place, None, None
        return True

    def must_wait(self, report: Report | None, running: NavigationFilter) -> bool:
        """For a GPS to tie the two. Tracking is taken to have started at the origin, unless a fix says otherwise."""
        if self.given is None or report is None or _is_tied(running):
            return False
        distance_m = math.hypot(*self.given.offset_of(report.place)[:2])
        return report.is_good or bool(
            abs(distance_m - math.hypot(*running.position[:2])) > _SLACK_M + 4 * report.deviations[0]
        )

    def place(self, datum: Place | None, running: NavigationFilter | None, start: Array) -> Place | None:
        """`start` is where tracking started, in the frame of the poses."""
        if self.given is None and datum and running and _is_tied(running):
            return datum.moved(running.values[EARTH] - start)
        return self.given

    def shift(self, datum: Place | None, running: NavigationFilter) -> Array | None:
        """Where tracking started, from the given origin. None without that, or without a GPS to relate the two."""
        if self.given is None or datum is None or not _is_tied(running):
            return None
        if datum != self._datum:
            self._datum, self._datum_offset = datum, self.given.offset_of(datum)
        shift: Array = self._datum_offset + running.values[EARTH]
        return shift

    def steadied(self, shift: Array, running: NavigationFilter, has_had_vision: bool) -> Array:
        """With vision, the shift follows only what is beyond its own doubt: a GPS's wander must not move a hover."""
        play = np.sqrt(running.covariance.diagonal()[EARTH]) * has_had_vision
        held = shift if self._held is None else np.clip(self._held, shift - play, shift + play)
        self._held = held if np.isfinite(held).all() else None
        return held


def _is_tied(running: NavigationFilter) -> bool:
    return bool(running.covariance[EARTH.start, EARTH.start])
