"""The quadrotor's sensors."""

import math
from dataclasses import dataclass

import numpy as np

from companion.geometry.earth import Place
from companion.sim.randomness import GaussMarkov
from drivers.samples import Array
from tools.sitl.quadrotor import Quadrotor

HOME = Place(47.397742, 8.545594, 488.0)
_FIELD_GAUSS = np.array([0.2152, 0.0115, 0.4305])  # there, with 3 degrees of declination
_GPS_EVERY_US, GPS_LATE_US = 200_000, 108_000
_GPS_WANDER_M = np.array([0.5, 0.5, 0.8])
# Accelerometer, then gyro; for a sample of 4 ms.
_NOISE, _SHAKING, _BIAS = (np.repeat(each, 3) for each in ((0.04, 0.003), (0.4, 0.006), (0.05, 0.002)))
_NOISE_US = 4000


@dataclass(frozen=True, slots=True, eq=False)
class Fix:
    time_us: int
    place: Place
    velocity: Array
    accuracies_m: tuple[float, float] = 0.7, 1.0
    satellites: int = 14


class Sensors:
    def __init__(self, random: np.random.Generator) -> None:
        self._random, self._bias = random, _BIAS * random.standard_normal(6)
        self._wander = GaussMarkov(random, _GPS_EVERY_US / 1e6, 60.0)
        self._fix: Fix | None = None

    def imu(self, quadrotor: Quadrotor, step_us: int) -> Array:
        """The accelerometer, then the gyro."""
        deviations = (_NOISE + _SHAKING * float(quadrotor.motors[0])) * math.sqrt(_NOISE_US / step_us)
        true = np.concatenate([quadrotor.specific_force, quadrotor.angular_velocity])
        return np.asarray(true + self._bias + deviations * self._random.standard_normal(6))

    def field_gauss(self, quadrotor: Quadrotor) -> Array:
        return np.asarray(_FIELD_GAUSS @ quadrotor.attitude + 0.002 * self._random.standard_normal(3))

    def baro_altitude_m(self, quadrotor: Quadrotor) -> float:
        return HOME.altitude_m - float(quadrotor.position[2]) + 0.1 * self._random.standard_normal()

    def fix(self, quadrotor: Quadrotor, time_us: int, has_gps: bool) -> Fix | None:
        """The one that the receiver gives out at this time."""
        if time_us % _GPS_EVERY_US == 0:
            place = HOME.moved(quadrotor.position + _GPS_WANDER_M * self._wander.draw(1)[0])
            velocity = quadrotor.velocity + 0.05 * self._random.standard_normal(3)
            self._fix = Fix(time_us, place, velocity) if has_gps else None
        return self._fix if time_us % _GPS_EVERY_US == GPS_LATE_US else None
