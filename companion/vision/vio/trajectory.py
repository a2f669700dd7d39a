"""The IMU's states at a few frames, from the first state and the readings: `propagate` for a bundle adjustment."""

from dataclasses import dataclass

import numpy as np

from companion.inertial.buffer import ImuSpan
from companion.inertial.state import GRAVITY, InertialState
from companion.vision.compiled import Floats1, Floats2, helper, kernel
from companion.vision.compiled.rotations import corrected, turn
from companion.vision.compiled.sparse import factorise
from companion.vision.compiled.vectors import Triple, added, cross, put, rotated, scaled
from drivers.samples import Array

# The columns of a trajectory's Jacobian: the first state's 15 errors, the accelerometer's lag, and the noise.
LAG, FIRST_NOISE = 15, 16


@dataclass(frozen=True, slots=True, eq=False)
class Trajectory:
    attitudes: Array  # (K, 3, 3)
    velocities: Array
    positions: Array
    jacobians: Array  # (K, 9, columns), of the invariant errors of those three


def integrate(first: InertialState, span: ImuSpan, intervals_s: Array, noise: Array) -> Trajectory:
    """The first interval leads to the first frame. It may be negative, and the span then begins at that frame.

    `noise` (K - 1, 9) is what the IMU's noise adds over each later interval, in standard deviations.
    """
    if span.accel_slopes is None or noise.shape != (len(intervals_s) - 1, 9):
        raise ValueError("it takes a lagged span, and nine terms of noise for each later interval")
    state = first.world_from_imu, first.velocity, first.position
    readings = span.readings - np.concatenate([first.gyro_bias, first.accel_bias])
    of_steps = span.steps_s, readings, span.densities, span.accel_slopes
    return Trajectory(*_integrate(*state, GRAVITY, *of_steps, intervals_s, noise))


@kernel
def _integrate(
    first_attitude: Floats2,
    first_velocity: Floats1,
    first_position: Floats1,
    gravity: Floats1,
    steps_s: Floats1,
    readings: Floats2,
    densities: Floats2,
    slopes: Floats2,
    intervals_s: Floats1,
    noise: Floats2,
) -> tuple[Array, Array, Array, Array]:
    count, width = len(intervals_s), FIRST_NOISE + noise.size
    attitudes, velocities, positions = np.empty((count, 3, 3)), np.empty((count, 3)), np.empty((count, 3))
    jacobians, attitude = np.zeros((count, 9, width)), np.empty((3, 3))
    effect, root, error = np.zeros((6, 9)), np.empty((9, 9)), np.empty(9)
    velocity, position, step, unused_s = scaled(first_velocity, 1.0), scaled(first_position, 1.0), 0, steps_s[0]
    for row in range(9):
        jacobians[0, row, row], attitude[row // 3, row % 3] = 1.0, first_attitude[row // 3, row % 3]
    for frame in range(count):
        jacobian, remaining_s = jacobians[frame], intervals_s[frame]
        _carry(jacobians[max(frame - 1, 0)], gravity, remaining_s, jacobian)
        root.fill(0.0)
        while abs(remaining_s) > 1e-12:
            if unused_s <= 0 and step < len(steps_s) - 1:
                step += 1
                unused_s = steps_s[step]
            step_s = remaining_s if step == len(steps_s) - 1 else min(remaining_s, unused_s)
            half_angle = scaled(rotated(attitude, readings[step]), step_s / 2)
            turn(half_angle, attitude)
            gained = scaled(added(rotated(attitude, readings[step, 3:]), gravity, 1.0), step_s / 2)
            velocity = added(velocity, gained, 1.0)
            position = added(position, velocity, step_s / 2)
            _fill_effect(attitude, velocity, position, gravity, remaining_s - step_s / 2, effect)
            for axis in range(6):
                for row in range(9):
                    jacobian[row, 9 + axis] += effect[axis, row] * step_s
                    if axis >= 3:
                        jacobian[row, LAG] -= effect[axis, row] * step_s * slopes[step, axis - 3]
                    for column in range(row + 1):
                        root[row, column] += effect[axis, row] * densities[step, axis] * step_s * effect[axis, column]
            position = added(position, velocity, step_s / 2)
            velocity = added(velocity, gained, 1.0)
            turn(half_angle, attitude)
            remaining_s, unused_s = remaining_s - step_s, unused_s - max(step_s, 0.0)
        if frame:
            _add_noise(root, noise[frame - 1], jacobian[:, FIRST_NOISE + 9 * (frame - 1) :], error)
            turn(error, attitude)
            velocity, position = corrected(error, error[3:], velocity), corrected(error, error[6:], position)
        for axis in range(3):
            put(attitudes[frame, axis], attitude[axis])
        put(velocities[frame], velocity)
        put(positions[frame], position)
    return attitudes, velocities, positions, jacobians


@helper
def _carry(before: Array, gravity: Array, interval_s: float, after: Array) -> None:
    """Through the transition, without the biases' part."""
    for column in range(before.shape[1]):
        angle, velocity = scaled(before[:, column], 1.0), scaled(before[3:, column], 1.0)
        gained = scaled(cross(gravity, angle), interval_s)
        put(after[6:, column], added(before[6:, column], added(velocity, gained, 0.5), interval_s))
        put(after[3:, column], added(velocity, gained, 1.0))
        put(after[:, column], angle)


@helper
def _fill_effect(
    attitude: Array, velocity: Triple, position: Triple, gravity: Array, left_s: float, out: Array
) -> None:
    """What each reading does to the error at the interval's end, if it is too high by one unit for one second."""
    final_velocity = added(velocity, gravity, left_s)
    final_position = added(position, added(velocity, gravity, left_s / 2), left_s)
    for axis in range(3):
        backward = scaled(attitude[:, axis], -1.0)
        put(out[axis], backward)
        put(out[axis, 3:], cross(final_velocity, backward))
        put(out[axis, 6:], cross(final_position, backward))
        put(out[3 + axis, 3:], backward)
        put(out[3 + axis, 6:], scaled(backward, left_s))


@helper
def _add_noise(covariance: Array, deviations: Array, jacobian: Array, error: Array) -> None:
    for row in range(9):
        covariance[row, row] = covariance[row, row] * (1 + 1e-9) + 1e-16
    factorise(covariance)
    for row in range(9):
        error[row] = 0.0
        for column in range(row + 1):
            jacobian[row, column] = covariance[row, column]
            error[row] += covariance[row, column] * deviations[column]
