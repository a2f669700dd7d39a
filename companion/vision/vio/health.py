"""Judges, frame by frame, whether the filter's pose may be given out, and when to give up on it."""

import math
from dataclasses import dataclass

import numpy as np

from companion.inertial.state import VELOCITY, InertialState
from companion.vision.vio.estimator import Support
from drivers.samples import NS_PER_S, Array

_FEWEST_TRACKED = 8
_FEWEST_AGREEING = 4
_MIN_AGREEING_SHARE = 0.4
_MEMORY_S = 0.3
# One camera has no depths just after take-off, and must be allowed to gain a baseline.
_UNSUPPORTED_S = 2.0
_GIVE_UP_AFTER_S = 3.0
_DISAGREEMENT_S = 1.0
_TRUSTED_SPEED_DEVIATION = 0.5
_TRUSTED_SPEED_SHARE = 0.15
_MAX_GYRO_BIAS = 0.3
_MAX_ACCEL_BIAS = 1.2


@dataclass(frozen=True, slots=True)
class Complaint:
    reason: str
    fatal: bool


class Health:
    def __init__(self, time_ns: int, unproven: bool = False) -> None:
        """An `unproven` start owes nothing to the camera, so it gives no pose until features support it."""
        self._time_ns = self._supported_ns = self._agreed_ns = time_ns
        self._agreed = self._disagreed = 0.0
        self._was_blind = unproven

    def judge(self, state: InertialState, plain_covariance: Array, support: Support) -> Complaint | None:
        if not (np.isfinite(plain_covariance).all() and (plain_covariance.diagonal() > -1e-9).all()):
            return Complaint("numerical fault", fatal=True)
        if not (
            np.linalg.norm(state.gyro_bias) < _MAX_GYRO_BIAS and np.linalg.norm(state.accel_bias) < _MAX_ACCEL_BIAS
        ):
            return Complaint("impossible IMU bias", fatal=True)

        agreeing = self._count(state.time_ns, support)
        unsupported_s = (state.time_ns - self._supported_ns) / NS_PER_S
        overdue = unsupported_s > _GIVE_UP_AFTER_S
        if support.tracked < _FEWEST_TRACKED:
            self._was_blind = True
            return Complaint("too few features", overdue)
        self._was_blind &= support.agreed < _FEWEST_AGREEING and not support.at_rest
        if not agreeing:
            return Complaint("camera and IMU disagree", state.time_ns - self._agreed_ns > _DISAGREEMENT_S * NS_PER_S)
        if unsupported_s > _UNSUPPORTED_S or self._was_blind:
            return Complaint("no usable depth", overdue)
        allowed = _TRUSTED_SPEED_DEVIATION + _TRUSTED_SPEED_SHARE * np.linalg.norm(state.velocity)
        deviation = math.sqrt(abs(np.trace(plain_covariance[VELOCITY, VELOCITY])))
        if deviation > allowed:
            return Complaint("speed is uncertain", bool(deviation > 3 * allowed))
        return None

    def _count(self, time_ns: int, support: Support) -> bool:
        """Returns whether the features have lately agreed with the filter."""
        fading = math.exp((self._time_ns - time_ns) / NS_PER_S / _MEMORY_S)
        self._time_ns = time_ns
        self._agreed = fading * self._agreed + (support.tracked if support.at_rest else support.agreed)
        self._disagreed = fading * self._disagreed + support.disagreed
        agreeing = self._agreed + _FEWEST_AGREEING >= _MIN_AGREEING_SHARE * (self._agreed + self._disagreed)
        if agreeing:
            self._agreed_ns = time_ns
            if self._agreed >= 2 * _FEWEST_AGREEING and (support.agreed or support.at_rest):
                self._supported_ns = time_ns
        return agreeing
