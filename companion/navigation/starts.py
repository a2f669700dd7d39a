"""Starts the filter: at the origin the first time, and later where the last one was good."""

import math
from dataclasses import replace

import numpy as np

from companion.geometry.rotations import about_z, yaw_between
from companion.inertial.state import InertialState
from companion.navigation.filter import NavigationFilter
from companion.navigation.heading import HEADING_DEVIATION, Heading
from companion.navigation.journal import Journal
from companion.navigation.north import North, Turn
from drivers.samples import NS_PER_S, Array

# What an aircraft may do unseen, beyond keeping its speed.
_UNSEEN_SPEED = 1.0
_UNSEEN_TURN_RATE = 1.0


def deviations(tilt: float, speed: float, gyro_bias: float, accel_bias: float) -> Array:
    """Of a state that is yet to be given its heading and place."""
    return np.array([tilt, tilt, 0, *np.repeat([speed, 0, gyro_bias, accel_bias], 3)])


class Starter:
    def __init__(self, journal: Journal, heading: Heading, north: North) -> None:
        self.last_good: NavigationFilter | None = None
        self.reckoned: NavigationFilter | None = None  # unaided, but a better guess if it is later
        self._journal, self._heading, self._north = journal, heading, north

    def start(
        self,
        state: InertialState,
        state_deviations: Array,
        gps_yaw_deviation: float | None = None,
        needs_north: bool = False,
    ) -> str | None:
        """From a state in any level frame, or in NED if the GPS has given its yaw. Returns why not, if it must wait."""
        compass_yaw = self._heading.yaw_of_frame(state.time_ns, state.world_from_imu, state.gyro_bias)
        if compass_yaw is None and gps_yaw_deviation is None:
            if self._heading.is_arriving(state.time_ns):
                return "autopilot attitude unsettled"
            if needs_north:
                return "heading unknown"
        if self.last_good and self.reckoned and self.reckoned.state.time_ns > self.last_good.state.time_ns:
            self.last_good = self.reckoned
        last = self.last_good
        yaw = yaw_between(last.state.world_from_imu, state.world_from_imu) if last else 0.0
        turn = about_z(yaw)
        placed = replace(state, world_from_imu=turn @ state.world_from_imu, velocity=turn @ state.velocity)
        running = self._placed(replace(placed, position=np.zeros(3)), np.diag(state_deviations**2))
        pivot = running.position if last is None or last.north_aligned else self._north.pivot
        self._north.begin_at(pivot)
        if compass_yaw is not None:
            Turn(state.time_ns, compass_yaw - yaw, pivot, HEADING_DEVIATION, by_compass=True).apply(running)
        elif gps_yaw_deviation is not None:
            Turn(state.time_ns, -yaw, pivot, 1.5 * gps_yaw_deviation, by_compass=False).apply(running)
            running.gps_ns = last.gps_ns if last else None
        self._journal.start(running)
        self.last_good = running
        return None

    def _placed(self, state: InertialState, covariance: Array) -> NavigationFilter:
        last = self.last_good
        if last is None:
            return NavigationFilter(state, covariance)
        unseen_s = (state.time_ns - last.state.time_ns) / NS_PER_S
        speed = max(np.linalg.norm(last.state.velocity), np.linalg.norm(state.velocity))
        running = last.resumed(state, covariance)
        running.north_aligned = False
        turn, shift = min(_UNSEEN_TURN_RATE * unseen_s, math.pi), (_UNSEEN_SPEED + speed) * unseen_s
        running.add_shared_error(turn**2, np.full(3, shift**2))
        return running
