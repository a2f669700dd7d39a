"""The point that positions are given about: the autopilot's, the config's, or else where tracking started."""

import numpy as np

from companion.navigation.earth import Place
from companion.navigation.filter import NavigationFilter
from companion.navigation.layout import EARTH
from drivers.samples import Array


class Origin:
    def __init__(self, given: Place | None) -> None:
        self.given = given
        self._datum_offset: Array | None = None
        self._held: Array | None = None

    def move_to(self, place: Place) -> None:
        if place != self.given:
            self.given, self._datum_offset, self._held = place, None, None

    def place(self, datum: Place | None, running: NavigationFilter | None) -> Place | None:
        if self.given is None and datum and running and _is_tied(running):
            return datum.moved(running.values[EARTH])
        return self.given

    def shift(self, datum: Place | None, running: NavigationFilter) -> Array | None:
        """Where tracking started, from the given origin. None without that, or without a GPS to relate the two."""
        if self.given is None or datum is None or not _is_tied(running):
            return None
        if self._datum_offset is None:
            self._datum_offset = self.given.offset_of(datum)
        shift: Array = self._datum_offset + running.values[EARTH]
        return shift

    def steadied(self, shift: Array, running: NavigationFilter, has_had_vision: bool) -> Array:
        """With vision, the shift follows only what is beyond its own doubt: a GPS's wander must not move a hover."""
        play = np.sqrt(running.covariance.diagonal()[EARTH]) * has_had_vision
        self._held = shift if self._held is None else np.clip(self._held, shift - play, shift + play)
        return self._held


def _is_tied(running: NavigationFilter) -> bool:
    return bool(running.covariance[EARTH.start, EARTH.start])
