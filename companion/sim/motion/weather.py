"""Wind and pressure, each of which may change once in a flight, along a ramp at a time that the seed picks."""

import math

import numpy as np

from companion.sim.randomness import stream
from companion.sim.scenario import Scenario
from drivers.samples import Array

_PA_PER_HPA = 100.0


class Weather:
    def __init__(self, scenario: Scenario, seed: int) -> None:
        air, random = scenario.air, stream(seed, "weather")
        bearings = random.uniform(0, math.tau, 2)
        level = np.column_stack([np.cos(bearings), np.sin(bearings), np.zeros(2)])
        self._wind = np.array([air.wind_north_m_s, air.wind_east_m_s, 0.0]) + air.random_wind_m_s * level[0]
        self._wind_change = air.wind_change_m_s * level[1]
        self._pressure_change_pa = _PA_PER_HPA * air.pressure_change_hpa * random.standard_normal()
        self._wind_ramp_s, self._pressure_ramp_s = scenario.duration_s * random.uniform([0.1, 0.6], [0.4, 0.9], (2, 2))

    def wind(self, times_s: Array) -> Array:
        """The air's velocity in NED."""
        wind: Array = self._wind + np.interp(times_s, self._wind_ramp_s, [0, 1])[:, None] * self._wind_change
        return wind

    def pressure_change_pa(self, times_s: Array) -> Array:
        return np.asarray(np.interp(times_s, self._pressure_ramp_s, [0, self._pressure_change_pa]))
