"""What the IMU measured between two odometry poses, in a form that holds for any start and small biases."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from companion.geometry.rotations import apply, exp_so3, skew
from companion.inertial.buffer import ImuSpan
from companion.inertial.propagation import propagate
from companion.inertial.state import GRAVITY, MOTION, InertialState
from drivers.samples import Array


@dataclass(frozen=True, slots=True, eq=False)
class Interval:
    """On the IMU's axes at its start, for zero biases, and without gravity."""

    duration_s: float
    rotation: Array
    velocity: Array
    position: Array
    by_biases: Array  # 9x6
    accel_density: float  # squared

    @staticmethod
    def of(span: ImuSpan) -> "Interval":
        zero, duration_s = np.zeros(3), float(span.steps_s.sum())
        step = propagate(InertialState(0, np.eye(3), zero, zero, zero, zero), span)
        return Interval(
            duration_s,
            rk4_rotation(span),
            step.state.velocity - GRAVITY * duration_s,
            step.state.position - GRAVITY * duration_s**2 / 2,
            step.state.plain_from_invariant() @ step.transition[MOTION, 9:],
            float((span.steps_s @ span.densities[:, 3:]).max() / duration_s),
        )


def rk4_rotation(span: ImuSpan) -> Array:
    """Integrates the gyro by the fourth-order Runge-Kutta rule."""
    steps_s, rates = span.steps_s, span.readings[:, :3]
    edges_s = np.append(0.0, steps_s.cumsum())
    at_edges = skew(np.column_stack([np.interp(edges_s, edges_s[1:] - steps_s / 2, axis) for axis in rates.T]))
    step, middle, one = steps_s[:, None, None], skew(rates), np.eye(3)
    first = at_edges[:-1]
    second = (one + step / 2 * first) @ middle
    third = (one + step / 2 * second) @ middle
    fourth = (one + step * third) @ at_edges[1:]
    rotation: Array = reduce(np.matmul, one + step / 6 * (first + 2 * second + 2 * third + fourth))
    return rotation


def chained_rotations(intervals: Sequence[Interval], gyro_bias: Array) -> tuple[Array, Array]:
    """The attitude at each pose, from the first's, and the Jacobian of its error by the bias."""
    by_bias = np.array([each.by_biases[:3, :3] for each in intervals])
    rotations = exp_so3(by_bias @ gyro_bias) @ np.array([each.rotation for each in intervals])
    attitudes = np.tile(np.eye(3), (len(rotations) + 1, 1, 1))
    for index, rotation in enumerate(rotations):
        attitudes[index + 1] = attitudes[index] @ rotation
    return attitudes, _summed(attitudes[:-1] @ by_bias)


def chained_motion(intervals: Sequence[Interval], attitudes: Array, gyro_bias: Array) -> tuple[Array, Array]:
    """Velocity and position at each pose, from rest and without gravity.

    Each is (N, 3, 4): the value, then its Jacobian by the accelerometer's bias.
    """
    by_biases = np.array([each.by_biases[3:] for each in intervals])
    values = np.array([np.append(each.velocity, each.position) for each in intervals])
    both = np.dstack([values + apply(by_biases[..., :3], gyro_bias), by_biases[..., 3:]])
    velocities = _summed(attitudes[:-1] @ both[:, :3])
    durations_s = np.array([each.duration_s for each in intervals])[:, None, None]
    return velocities, _summed(velocities[:-1] * durations_s + attitudes[:-1] @ both[:, 3:])


def _summed(steps: Array) -> Array:
    return np.concatenate([np.zeros_like(steps[:1]), steps.cumsum(0)])
