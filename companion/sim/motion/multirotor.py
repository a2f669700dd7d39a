"""The true motion of a multirotor that follows a plan."""

import math

import numpy as np

from companion.geometry.rotations import about_z
from companion.sim.chance import Waves, stream
from companion.sim.motion.aircraft import GRAVITY, Aircraft
from companion.sim.motion.route import AIRBORNE, UP, YAW, Plan
from companion.sim.motion.weather import Weather
from companion.sim.scenario import Scenario
from drivers.samples import Array, LandedState

ROTOR_DRAG_PER_S = 0.25
_LEGS_M = 0.22  # the IMU's height when the aircraft stands on the ground
_SWAY_M = np.array([0.03, 0.03, 0.015])
_GUST_M_S = np.array([0.3, 0.3, 0.1])


class Multirotor(Aircraft):
    def __init__(self, scenario: Scenario, seed: int) -> None:
        self.plan = Plan(scenario.route)
        self._heading = math.radians(scenario.heading_deg)
        self._ned_from_plan = about_z(self._heading) * [1, 1, -1]
        self._sway = Waves(stream(seed, "sway"), 0.08, 1.0, fall_off=1.7)
        self._gusts = Waves(stream(seed, "gusts"), 0.05, 1.5, fall_off=0.8)
        self._turbulence = scenario.air.turbulence
        self._weather, self.end_s = Weather(scenario, seed), self.plan.end_s
        self._start: Array = self._from_pad(np.zeros(1), 0)[0]
        self.ground_down_m = _LEGS_M - float(self._start[2])

    def position(self, times_s: Array) -> Array:
        return self._from_pad(times_s, 0) - self._start

    def velocity(self, times_s: Array) -> Array:
        return self._from_pad(times_s, 1)

    def height(self, times_s: Array) -> Array:
        return -self._from_pad(times_s, 0)[:, 2]

    def rotor_power(self, times_s: Array) -> Array:
        power: Array = np.clip(50 * self.plan.path(times_s)[:, AIRBORNE], 0, 1)
        return power

    def attitude(self, times_s: Array) -> Array:
        """Thrust acts along the body's z axis and rotor drag across it, so the path leaves only the yaw free."""
        planned = self.plan.path(times_s)
        gusts = self._turbulence * _GUST_M_S * self._gusts(times_s)
        wind = planned[:, AIRBORNE, None] * (self._weather.wind(times_s) + gusts)
        down = GRAVITY - self._from_pad(times_s, 2) - ROTOR_DRAG_PER_S * (self.velocity(times_s) - wind)
        down /= np.linalg.norm(down, axis=1, keepdims=True)
        yaw = self._heading + planned[:, YAW]
        forward = np.cross(np.stack([-np.sin(yaw), np.cos(yaw), np.zeros_like(yaw)], axis=1), down)
        forward /= np.linalg.norm(forward, axis=1, keepdims=True)
        return np.stack([forward, np.cross(down, forward), down], axis=2)

    def acceleration(self, times_s: Array) -> Array:
        return self._from_pad(times_s, 2)

    def landed_state(self, time_s: float) -> LandedState:
        return self.plan.landed_state(time_s)

    def whole_path(self) -> Array:
        knots_s = self.plan.knot_times_s
        return self.position(np.linspace(knots_s[:-1], knots_s[1:], 32, axis=1).ravel())

    def _from_pad(self, times_s: Array, derivative: int) -> Array:
        planned = [self.plan.path(times_s, order) for order in range(derivative + 1)]
        # The sway fades out toward the ground, so its derivatives follow the product rule.
        sway = sum(
            math.comb(derivative, order) * channels[:, AIRBORNE, None] * self._sway(times_s, derivative - order)
            for order, channels in enumerate(planned)
        )
        result: Array = planned[-1][:, : UP + 1] @ self._ned_from_plan.T + self._turbulence * _SWAY_M * sway
        return result
