"""Keeps the visual attitude and altitude near the inertial ones, after Gallo and Barrientos (2023).

An error of altitude is the integral of one of tilt, so the adjustment is like a PI controller's. A multirotor flies in
any direction: "pitch" is here the turn about the level axis across the velocity, and "bank" that along it.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from companion.geometry.rotations import log_so3, skew
from companion.vision.vo.motion import Motion
from drivers.samples import NS_PER_S, Array

_CLIMB_OVER_NS = 10 * NS_PER_S
_SLOWEST_M_S = 1.0
_LONGEST_STEP_S = 0.2
_ABOUT_DOWN = skew(np.array([0.0, 0.0, 1.0]))


@dataclass(frozen=True, slots=True)
class Settings:
    """Dead bands, then the most that each term turns the pose in a second."""

    altitude_m: float
    tilt: float
    climb_m_s: float
    pitch_rate: float
    climb_rate: float
    bank_rate: float


SETTINGS = {
    # The paper's Table 2, whose steps are for ten frames a second.
    "fixed_wing": Settings(25.0, math.radians(0.2), 0.01, *np.radians([0.005, 0.003, 0.003])),
    # It flies lower and for less long, and its autopilot's tilt is rougher.
    "multirotor": Settings(4.0, math.radians(0.7), 0.05, *np.radians([0.015, 0.009, 0.015])),
}


class Priors:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._offset_m: float | None = None
        self._altitude_errors: deque[tuple[int, float]] = deque()
        self._time_ns: int | None = None

    def target(
        self,
        time_ns: int,
        attitude: Array,
        up_m: float,
        velocity: Array,
        inertial: Array | None,
        altitude_m: float | None,
    ) -> Array:
        """The turn on the odometry's axes that is wanted of this frame. `inertial` is an attitude of any heading."""
        elapsed_s, self._time_ns = min((time_ns - (self._time_ns or time_ns)) / NS_PER_S, _LONGEST_STEP_S), time_ns
        settings, speed = self._settings, math.hypot(*velocity[:2])
        along = np.array([*velocity[:2], 0]) / speed if speed > _SLOWEST_M_S else np.eye(3)[0]
        across = np.array([-along[1], along[0], 0])
        tilt = np.zeros(3) if inertial is None else _ABOUT_DOWN @ attitude @ inertial[2]
        high_m, climbing = self._altitude_error(time_ns, up_m, altitude_m)

        by_altitude = _response(high_m, settings.altitude_m) * (speed > _SLOWEST_M_S)
        by_pitch = _response(float(tilt @ across), settings.tilt)
        by_pitch *= by_pitch * by_altitude >= 0
        pitch = settings.pitch_rate * min(max(by_altitude + by_pitch, -1), 1)
        pitch += settings.climb_rate * _response(climbing, settings.climb_m_s) * abs(by_altitude)
        bank = settings.bank_rate * _response(float(tilt @ along), settings.tilt)
        target: Array = elapsed_s * (pitch * across + bank * along)
        return target

    def _altitude_error(self, time_ns: int, up_m: float, altitude_m: float | None) -> tuple[float, float]:
        """How much too high the odometry is, and how fast that grows."""
        if altitude_m is None:
            return 0.0, 0.0
        if self._offset_m is None:
            self._offset_m = up_m - altitude_m
        errors, high_m = self._altitude_errors, up_m - altitude_m - self._offset_m
        errors.append((time_ns, high_m))
        while time_ns - errors[0][0] > _CLIMB_OVER_NS:
            errors.popleft()
        half, duration_s = len(errors) // 2, (time_ns - errors[0][0]) / NS_PER_S
        if not half:
            return high_m, 0.0
        values = [error for _, error in errors]
        return high_m, (sum(values[-half:]) - sum(values[:half])) / half / (duration_s / 2)


def weighed(target: Array, motion: Motion, guess: Array) -> Array:
    """The turn that minimises reprojection error and attitude error together.

    The weight makes the two equal at the guess that the optimisation started from. It is squared on both sides of the
    normal equations, where the paper squares it on one.
    """
    off_target = math.hypot(*(target + log_so3(motion.camera.rotation @ guess.T)))
    weight = motion.error / max(off_target, 1e-9) / math.sqrt(motion.inliers.sum())
    prior = np.diag([weight**2] * 3 + [0.0] * 3)
    turn: Array = np.linalg.solve(motion.information + prior, prior @ np.append(target, np.zeros(3)))[:3]
    return turn


def _response(error: float, dead_band: float) -> float:
    """Against the error: nothing within the band, and rising to 1 at twice that."""
    return -math.copysign(min(max(abs(error) / dead_band - 1, 0), 1), error)
