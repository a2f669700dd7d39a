"""The phase of the flight: the autopilot's word, or else what the motion shows."""

import math

from drivers.samples import NS_PER_S, Array, LandedState

_MOVING_M_S, _STILL_M_S = 0.3, 0.08
_SINKING_M_S = 0.2
_TAKE_OFF_LASTS_NS, _LANDING_LASTS_NS, _DOWN_AFTER_NS = 10 * NS_PER_S, 4 * NS_PER_S, 2 * NS_PER_S


class FlightPhase:
    def __init__(self) -> None:
        self.state = LandedState.ON_GROUND
        self._grounded_ns = self._sank_ns = self._moved_ns = -(2**62)

    def update(self, time_ns: int, stated: LandedState, velocity: Array | None) -> None:
        """An autopilot names take-off and landing only in its automatic modes, so `IN_AIR` is looked into as well."""
        speed = 0.0 if velocity is None else math.hypot(*velocity)
        if velocity is not None and velocity[2] > _SINKING_M_S:
            self._sank_ns = time_ns
        if speed > _STILL_M_S:
            self._moved_ns = time_ns
        if stated not in (LandedState.UNKNOWN, LandedState.IN_AIR):
            self.state = stated
        elif stated is LandedState.UNKNOWN and self._seems_down(time_ns, speed):
            self.state = LandedState.ON_GROUND
        elif time_ns - self._sank_ns < _LANDING_LASTS_NS:
            self.state = LandedState.LANDING
        else:
            is_early = time_ns - self._grounded_ns < _TAKE_OFF_LASTS_NS
            self.state = LandedState.TAKING_OFF if is_early else LandedState.IN_AIR
        if self.state is LandedState.ON_GROUND:
            self._grounded_ns = time_ns

    def _seems_down(self, time_ns: int, speed: float) -> bool:
        if self.state is LandedState.ON_GROUND:
            return speed < _MOVING_M_S
        return self.state is LandedState.LANDING and time_ns - self._moved_ns > _DOWN_AFTER_NS
