"""Keeps the visual attitude and altitude near the inertial ones, after Gallo and Barrientos (2023).

An error of altitude is the integral of one of tilt, so the adjustment is like a PI controller's. A multirotor flies in
any direction: "pitch" is here the rotation about the level axis across the velocity, and "bank" that along it.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from companion.geometry.rotations import log_so3, skew
from companion.vision.vo.local_map import Motion
from drivers.samples import NS_PER_S, Array

_CLIMB_WINDOW_NS = 10 * NS_PER_S  # a baro needs this long to show a small error in the rate of climb
_MIN_SPEED_M_S = 1.0  # in a hover, a tilt of the map does not change the altitude
_MAX_STEP_S = 0.2  # so that a gap in the frames causes no jump
_ABOUT_DOWN = skew(np.array([0.0, 0.0, 1.0]))


@dataclass(frozen=True, slots=True)
class Settings:
    """Dead bands, then the most that each term rotates the pose in a second."""

    altitude_m: float
    tilt_rad: float
    climb_m_s: float
    pitch_rate_rad_s: float
    climb_rate_rad_s: float
    bank_rate_rad_s: float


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
        """The rotation wanted of this frame, on the odometry's axes. `inertial` is an attitude of any heading."""
        elapsed_s, self._time_ns = min((time_ns - (self._time_ns or time_ns)) / NS_PER_S, _MAX_STEP_S), time_ns
        settings, speed = self._settings, math.hypot(*velocity[:2])
        along = np.array([*velocity[:2], 0]) / speed if speed > _MIN_SPEED_M_S else np.eye(3)[0]
        across = np.array([-along[1], along[0], 0])
        tilt = np.zeros(3) if inertial is None else _ABOUT_DOWN @ attitude @ inertial[2]
        high_m, climbing = self._altitude_error(time_ns, up_m, altitude_m)

        altitude_term = _response(high_m, settings.altitude_m) * (speed > _MIN_SPEED_M_S)
        pitch_term = _response(float(tilt @ across), settings.tilt_rad)
        pitch_term *= pitch_term * altitude_term >= 0
        pitch = settings.pitch_rate_rad_s * min(max(altitude_term + pitch_term, -1), 1)
        pitch += settings.climb_rate_rad_s * _response(climbing, settings.climb_m_s) * abs(altitude_term)
        bank = settings.bank_rate_rad_s * _response(float(tilt @ along), settings.tilt_rad)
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
        while time_ns - errors[0][0] > _CLIMB_WINDOW_NS:
            errors.popleft()
        half, duration_s = len(errors) // 2, (time_ns - errors[0][0]) / NS_PER_S
        if not half:
            return high_m, 0.0
        values = [error for _, error in errors]
        return high_m, (sum(values[-half:]) - sum(values[:half])) / half / (duration_s / 2)


def weighted_correction(target: Array, motion: Motion, guess: Array) -> Array:
    """The rotation that minimises reprojection error and attitude error together.

    The weight makes the two equal at the guess that the optimisation started from. It is squared on both sides of the
    normal equations, where the paper squares it on one.
    """
    off_target = math.hypot(*(target + log_so3(motion.camera.rotation @ guess.T)))
    weight = motion.error / max(off_target, 1e-9) / math.sqrt(motion.inliers.sum())
    prior = np.diag([weight**2] * 3 + [0.0] * 3)
    rotation: Array = np.linalg.solve(motion.information + prior, prior @ np.append(target, np.zeros(3)))[:3]
    return rotation


def _response(error: float, dead_band: float) -> float:
    """Opposes the error: zero within the dead band, and rising to 1 at twice the dead band."""
    return -math.copysign(min(max(abs(error) / dead_band - 1, 0), 1), error)
