"""Keeps the output continuous: a correction is let in slowly, or, if it is too large for that, announced."""

import math
from dataclasses import replace

import numpy as np

from companion.geometry.rotations import about_z, log_so3
from companion.inertial.buffer import ImuBuffer
from companion.inertial.propagation import rotation_over
from companion.inertial.state import GRAVITY, POSITION, InertialState
from drivers.samples import NS_PER_S, Array

# What is still held back leaves at a fixed rate plus a share of itself each second.
_RATE_M_S, _RATE_RAD_S, _SHARE_PER_S = 0.3, math.radians(3), 0.5
_MOST_HELD_M, _MOST_HELD_RAD = 3.0, math.radians(10)
# Velocity and tilt are never held back, as a controller needs them at once.
_JUMP_SPEED, _JUMP_TILT = 0.5, math.radians(3)


class Bleeder:
    def __init__(self, imu: ImuBuffer) -> None:
        self._imu = imu
        self._last: InertialState | None = None
        self._held: Array = np.zeros(3)
        self._held_yaw = 0.0

    def forget(self) -> None:
        """The next state goes out as it is."""
        self._last, self._held, self._held_yaw = None, np.zeros(3), 0.0

    def smooth(self, state: InertialState, covariance: Array) -> tuple[InertialState, bool]:
        """The state to send, and whether it jumps. What is held back is added to `covariance`."""
        jumped = self._last is None or self._hold_correction(self._last, state)
        self._last = state
        covariance[POSITION, POSITION] += np.outer(self._held, self._held)
        covariance[2, 2] += self._held_yaw**2
        attitude = about_z(-self._held_yaw) @ state.world_from_imu
        return replace(state, position=state.position - self._held, world_from_imu=attitude), jumped

    def _hold_correction(self, last: InertialState, state: InertialState) -> bool:
        span = self._imu.span(last.time_ns, state.time_ns)
        elapsed_s = (state.time_ns - last.time_ns) / NS_PER_S
        turned = last.world_from_imu @ rotation_over(span, last.gyro_bias)
        turn = log_so3(state.world_from_imu @ turned.T)
        acceleration = (last.world_from_imu + turned) @ (span.mean()[3:] - last.accel_bias) / 2 + GRAVITY
        faster = state.velocity - last.velocity - acceleration * elapsed_s
        held = self._held + state.position - last.position - (last.velocity + acceleration * elapsed_s / 2) * elapsed_s
        size_m, held_yaw = math.hypot(*held), self._held_yaw + turn[2]
        if size_m > _MOST_HELD_M or abs(held_yaw) > _MOST_HELD_RAD:
            self.forget()
            return True
        self._held = held * _kept(size_m, _RATE_M_S, elapsed_s)
        self._held_yaw = held_yaw * _kept(abs(held_yaw), _RATE_RAD_S, elapsed_s)
        return math.hypot(*faster) > _JUMP_SPEED or math.hypot(turn[0], turn[1]) > _JUMP_TILT


def _kept(size: float, rate: float, elapsed_s: float) -> float:
    return max(1 - (rate / size + _SHARE_PER_S) * elapsed_s, 0.0) if size else 0.0
