"""Carries a state and its error over a span of IMU samples, as one block."""

from dataclasses import dataclass

import numpy as np

from companion.geometry.quick import identity
from companion.geometry.rotations import apply, chained, exp_so3, skew
from companion.inertial.buffer import ImuBuffer, ImuSpan
from companion.inertial.covariance import redefine_states
from companion.inertial.state import (
    ATTITUDE,
    GRAVITY,
    INERTIAL,
    INERTIAL_SIZE,
    MOTION,
    POSITION,
    VELOCITY,
    InertialState,
)
from drivers.samples import Array

_GRAVITY_CROSS = skew(GRAVITY)
_BIASES = slice(9, 15)


@dataclass(frozen=True, slots=True, eq=False)
class Propagation:
    state: InertialState
    transition: Array  # 15x15
    noise: Array  # 15x15
    by_accel_lag: Array  # (15,): the error that one more second of the accelerometer's lag would leave

    def carry(self, covariance: Array) -> None:
        """In place, for a covariance that begins with the inertial states."""
        redefine_states(covariance, INERTIAL, self.transition, INERTIAL, self.noise)


def propagate(state: InertialState, span: ImuSpan) -> Propagation:
    """By the midpoint rule."""
    steps = span.steps_s[:, None]
    attitudes, final_attitude = _integrate_attitude(
        state.world_from_imu, (span.readings[:, :3] - state.gyro_bias) * steps
    )
    velocity_steps = (apply(attitudes, span.readings[:, 3:] - state.accel_bias) + GRAVITY) * steps
    velocities = state.velocity + velocity_steps.cumsum(0) - velocity_steps / 2
    position_steps = velocities * steps
    positions = state.position + position_steps.cumsum(0) - position_steps / 2
    moved = InertialState(
        span.end_ns,
        final_attitude,
        velocities[-1] + velocity_steps[-1] / 2,
        positions[-1] + position_steps[-1] / 2,
        state.gyro_bias,
        state.accel_bias,
    )
    return Propagation(moved, *_error_model(span, attitudes, velocities, positions))


def rotation_over(span: ImuSpan, gyro_bias: Array) -> Array:
    """The IMU at the span's start from the IMU at its end."""
    return chained((span.readings[:, :3] - gyro_bias) * span.steps_s[:, None])


def carried_attitude(imu: ImuBuffer, attitude: Array, from_ns: int, to_ns: int, gyro_bias: Array) -> Array:
    """By the gyro, forward or back."""
    if from_ns == to_ns:
        return attitude
    rotation = rotation_over(imu.span(min(from_ns, to_ns), max(from_ns, to_ns)), gyro_bias)
    return attitude @ (rotation if from_ns < to_ns else rotation.T)


def _integrate_attitude(attitude: Array, angles: Array) -> tuple[Array, Array]:
    """The attitude in the middle of each step, and at the end of the last."""
    halves = exp_so3(angles / 2)
    starts = np.empty_like(halves)
    for index, whole in enumerate(halves @ halves):
        starts[index] = attitude
        attitude = attitude @ whole
    # One step toward the nearest rotation, or rounding would pile up over hours.
    return starts @ halves, 1.5 * attitude - 0.5 * attitude @ attitude.T @ attitude


def _error_model(span: ImuSpan, attitudes: Array, velocities: Array, positions: Array) -> tuple[Array, Array, Array]:
    duration = float(span.steps_s.sum())
    remaining = (duration - span.steps_s.cumsum() + span.steps_s / 2)[:, None]
    # What a reading that is too high by one unit for one second, at each step, does to the error at the end.
    effect = np.zeros((len(attitudes), 9, 6))
    effect[:, ATTITUDE, :3] = -attitudes
    effect[:, VELOCITY, :3] = -skew(velocities + GRAVITY * remaining) @ attitudes
    effect[:, POSITION, :3] = -skew(positions + (velocities + GRAVITY * remaining / 2) * remaining) @ attitudes
    effect[:, VELOCITY, 3:] = -attitudes
    effect[:, POSITION, 3:] = -attitudes * remaining[:, None]

    transition = identity(INERTIAL_SIZE).copy()
    transition[VELOCITY, ATTITUDE] = _GRAVITY_CROSS * duration
    transition[POSITION, ATTITUDE] = _GRAVITY_CROSS * (duration**2 / 2)
    transition[POSITION, VELOCITY] = identity(3) * duration
    transition[MOTION, _BIASES] = (span.steps_s @ effect.reshape(-1, 54)).reshape(9, 6)

    spread = (
        (effect * np.sqrt(span.densities * np.abs(span.steps_s)[:, None])[:, None]).transpose(1, 0, 2).reshape(9, -1)
    )
    noise = np.zeros((INERTIAL_SIZE, INERTIAL_SIZE))
    noise[MOTION, MOTION] = spread @ spread.T
    noise[_BIASES, _BIASES] = identity(6) * (span.bias_walk * abs(duration))
    by_accel_lag = np.zeros(INERTIAL_SIZE)
    if span.accel_slopes is not None:
        by_accel_lag[MOTION] = -span.steps_s @ apply(effect[:, :, 3:], span.accel_slopes)
    return transition, noise, by_accel_lag
