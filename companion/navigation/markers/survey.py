"""Pads whose pose the config gives. The first one places the local frame, and the others correct drift."""

import math
from dataclasses import dataclass, replace

import numpy as np

from companion.geometry.rotations import yaw_between
from companion.markers.pads import Pad
from companion.navigation.filter import NavigationFilter
from companion.navigation.journal import Outcome
from companion.navigation.landmarks import Landmark
from companion.navigation.markers.models import reclaim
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
        """With no residual, it is to be tried again."""
        if running.landmark_of(self.number) is None:
            return Outcome(False)
        yaw = self._take_yaw(running)
        if self.pad.surveyed and not running.north_aligned and _anchor(running, self.number):
            return Outcome(False)
        return Outcome(False, residual=np.array([yaw, self._take_position(running)]))

    def _take_yaw(self, running: NavigationFilter) -> float:
        landmark = running.landmark_of(self.number)
        if self.pad.ned_from_pad is None or landmark is None:
            return 0.0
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
        mapped, anchor = running.landmark_of(self.number), _anchor(running, self.number)
        if self.pad.surveyed is None or mapped is None:
            return 0.0
        landmark = replace(mapped, survey=self.pad.surveyed)
        if anchor is None:
            running.put(landmark)
            return 0.0
        (shift, by_anchor), (own_shift, by_own) = _placing(running, anchor), _placing(running, landmark)
        residual, jacobian = own_shift - shift, by_anchor - by_own
        spread = jacobian @ running.covariance @ jacobian.T + _DEVIATION_M**2 * np.eye(3)
        # The pad was mapped from the track, so it has slipped with it.
        if reclaim(running, anchor, residual, spread, landmark)[1] < 0:
            return math.hypot(*residual)
        running.put(landmark)
        running.update(residual, jacobian, np.full(3, _DEVIATION_M**2))
        return 0.0


def surveyed_shift(running: NavigationFilter) -> tuple[Array, Array] | None:
    """What takes the filter's positions to the config's frame, and its Jacobian. None until such a pad is mapped."""
    anchor = _anchor(running)
    return _placing(running, anchor) if anchor else None


def _anchor(running: NavigationFilter, besides: int | None = None) -> Landmark | None:
    return next((each for each in running.landmarks if each.survey and each.pad != besides), None)


def _placing(running: NavigationFilter, landmark: Landmark) -> tuple[Array, Array]:
    assert landmark.survey
    on_pad, in_ned = landmark.survey
    place = landmark.pose.position + landmark.pose.rotation @ on_pad
    return in_ned - running.centre - place, -landmark.jacobian_of(place, running.size)
