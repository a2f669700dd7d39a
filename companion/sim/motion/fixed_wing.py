"""The true motion of a fixed wing in cruise: coordinated turns, a climb and a change of speed, in wind and gusts."""

import math

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import make_interp_spline
from scipy.ndimage import gaussian_filter1d

from companion.geometry.rotations import apply, exp_so3, skew
from companion.sim.motion.aircraft import GRAVITY, Aircraft
from companion.sim.motion.weather import Weather
from companion.sim.randomness import Waves, stream
from companion.sim.scenario import Scenario, Wing
from drivers.samples import STANDARD_GRAVITY, Array, LandedState

_STEP_S, _MARGIN_S, _EASED_OVER_S = 0.5, 10.0, 1.0
_CLIMB_SLOPE, _SPEED_CHANGE_M_S2 = math.tan(math.radians(2)), 0.3
_TURN_RAD = math.radians(20), math.radians(150)
_SWAY_M, _ROCKING_RAD = np.array([0.4, 0.4, 0.5]), np.radians([1.2, 0.6, 0.6])


class FixedWing(Aircraft):
    def __init__(self, wing: Wing, scenario: Scenario, seed: int) -> None:
        self.ground_down_m, self.end_s = wing.height_m, 0.0
        self._duration_s, self._turbulence = scenario.duration_s, scenario.air.turbulence
        self._sway = Waves(stream(seed, "sway"), 0.03, 1.0, fall_off=1.8)
        self._rocking = Waves(stream(seed, "gusts"), 0.05, 1.5, fall_off=0.8)
        times_s = np.arange(-_MARGIN_S, scenario.duration_s + _MARGIN_S, _STEP_S)
        through_air = _air_velocities(wing, scenario, times_s, stream(seed, "mission"))
        path = cumulative_trapezoid(through_air + Weather(scenario, seed).wind(times_s), times_s, axis=0, initial=0)
        self._path, self._through_air = (make_interp_spline(times_s, each, k=5) for each in (path, through_air))
        self._start: Array = self._motion(np.zeros(1), 0)[0]

    def position(self, times_s: Array) -> Array:
        return self._motion(times_s, 0) - self._start

    def velocity(self, times_s: Array) -> Array:
        return self._motion(times_s, 1)

    def acceleration(self, times_s: Array) -> Array:
        return self._motion(times_s, 2)

    def attitude(self, times_s: Array) -> Array:
        """The nose points into the mean air, and lift acts along the body's z axis. Gusts rock it about that."""
        forward = self._through_air(times_s)
        forward /= np.linalg.norm(forward, axis=1, keepdims=True)
        right = apply(skew(GRAVITY - self._path(times_s, 2)), forward)
        right /= np.linalg.norm(right, axis=1, keepdims=True)
        steady = np.stack([forward, right, apply(skew(forward), right)], axis=2)
        attitude: Array = steady @ exp_so3(self._turbulence * _ROCKING_RAD * self._rocking(times_s))
        return attitude

    def height(self, times_s: Array) -> Array:
        return self.ground_down_m - self.position(times_s)[:, 2]

    def rotor_power(self, times_s: Array) -> Array:
        return np.ones(len(times_s))

    def landed_state(self, time_s: float) -> LandedState:
        return LandedState.IN_AIR

    def whole_path(self) -> Array:
        return self.position(np.arange(0, self._duration_s + 1))

    def _motion(self, times_s: Array, derivative: int) -> Array:
        motion: Array = self._path(times_s, derivative) + self._turbulence * _SWAY_M * self._sway(times_s, derivative)
        return motion


def _air_velocities(wing: Wing, scenario: Scenario, times_s: Array, random: np.random.Generator) -> Array:
    free_s = max(scenario.duration_s - wing.straight_s, 0.0)

    def ramp(change: float, rate: float, start_s: float) -> Array:
        """Its rate of change."""
        return np.where((times_s >= start_s) & (times_s < start_s + abs(change) / rate), math.copysign(rate, change), 0)

    def eased(rates: Array) -> Array:
        return np.asarray(gaussian_filter1d(rates, _EASED_OVER_S / _STEP_S))

    climb_m, speed_change = random.uniform(-1, 1, 2) * [wing.climb_m, wing.airspeed_change_m_s]
    climb_s, speed_s = wing.straight_s + random.uniform(0.1, 0.6, 2) * free_s
    speeds = wing.airspeed_m_s + _STEP_S * eased(ramp(speed_change, _SPEED_CHANGE_M_S2, speed_s)).cumsum()
    climbs = eased(ramp(climb_m, _CLIMB_SLOPE * wing.airspeed_m_s, climb_s))
    turning, pull = np.zeros(len(times_s)), STANDARD_GRAVITY * math.tan(math.radians(wing.bank_deg))
    for turn in range(wing.turns):
        start_s = wing.straight_s + turn * free_s / wing.turns + random.uniform(0, 10)
        turning += ramp(random.uniform(*_TURN_RAD) * random.choice([-1, 1]), pull / wing.airspeed_m_s, start_s)
    headings = math.radians(scenario.heading_deg) + _STEP_S * eased(turning).cumsum()
    return np.column_stack([speeds * np.cos(headings), speeds * np.sin(headings), -climbs])
