"""Pads whose pose the config gives. The first one places the local frame, and the others correct drift."""

import math
from dataclasses import dataclass, replace

import numpy as np

from companion.geometry.rotations import yaw_between
from companion.markers.pads import Pad
from companion.navigation.filter import NavigationFilter
from companion.navigation.journal import Outcome
from companion.navigation.landmarks import Landmark
from companion.navigation.markers.models import make_room
from companion.navigation.north import Turn
from drivers.samples import Array

_DEVIATION_M, _YAW_DEVIATION = 0.02, math.radians(1)
_YAW_GATE = 14.0


@dataclass(frozen=True, slots=True, eq=False)
class Survey:
    """`residual` holds the yaw and the distance by which the config was refused, or zero."""

    time_ns: int
    number: int
    pad: Pad
    pivot: Array

    def apply(self, running: NavigationFilter) -> Outcome:
        if not running.places_of(self.number):
            return Outcome(False)
        refused = np.array([self._take_yaw(running), self._take_position(running)])
        return Outcome(False, residual=refused)

    def _take_yaw(self, running: NavigationFilter) -> float:
        if self.pad.ned_from_pad is None:
            return 0.0
        landmark = running.places_of(self.number)[0]
        angle, state = yaw_between(self.pad.ned_from_pad, landmark.pose.rotation), landmark.first_state
        variance = running.covariance[state, state] + _YAW_DEVIATION**2
        if not running.north_aligned:
            Turn(self.time_ns, angle, self.pivot, math.sqrt(variance), by_compass=False).apply(running)
        elif angle**2 < _YAW_GATE * variance:
            running.update(np.array([angle]), np.eye(1, running.size, state), np.array([_YAW_DEVIATION**2]))
        else:
            return angle
        return 0.0

    def _take_position(self, running: NavigationFilter) -> float:
        if self.pad.surveyed is None:
            return 0.0
        landmark, anchor = replace(running.places_of(self.number)[0], survey=self.pad.surveyed), _anchor(running)
        if anchor is None:
            running.put(landmark)
        elif running.north_aligned:
            (shift, by_anchor), (own_shift, by_own) = _placing(running, anchor), _placing(running, landmark)
            residual, jacobian = own_shift - shift, by_anchor - by_own
            spread = jacobian @ running.covariance @ jacobian.T + _DEVIATION_M**2 * np.eye(3)
            # The pad was mapped from the track, so it has slipped with it.
            if make_room(running, anchor, residual, spread, landmark)[1] < 0:
                return math.hypot(*residual)
            running.put(landmark)
            running.update(residual, jacobian, np.full(3, _DEVIATION_M**2))
        return 0.0


def surveyed_shift(running: NavigationFilter) -> tuple[Array, Array] | None:
    """What takes the filter's positions to the config's frame, and its Jacobian. None until such a pad is mapped."""
    anchor = _anchor(running)
    return _placing(running, anchor) if anchor else None


def _anchor(running: NavigationFilter) -> Landmark | None:
    return next((each for each in running.landmarks if each.survey), None)


def _placing(running: NavigationFilter, landmark: Landmark) -> tuple[Array, Array]:
    assert landmark.survey
    on_pad, in_ned = landmark.survey
    place = landmark.pose.position + landmark.pose.rotation @ on_pad
    return in_ned - running.centre - place, -landmark.jacobian_of(place, running.size)
