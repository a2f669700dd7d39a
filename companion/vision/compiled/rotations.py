"""`geometry.rotations`, `Poses.corrected` and `InertialState.corrected`, as helpers and kernels."""

import math

import numpy as np

from companion.vision.compiled import Floats1, Floats2, Floats3, helper, kernel
from companion.vision.compiled.vectors import Triple, Vector, added, cross, dot, put
from drivers.samples import Array


@helper
def _series(angle: Vector, a: Vector, first: float, second: float) -> Triple:
    across = cross(angle, a)
    return added(added(a, across, first), cross(angle, across), second)


@helper
def turned(angle: Vector, a: Vector) -> Triple:
    """`exp_so3(angle) @ a`."""
    size = math.sqrt(dot(angle, angle) + 1e-30)
    return _series(angle, a, math.sin(size) / size, 2 * (math.sin(size / 2) / size) ** 2)


@helper
def corrected(angle: Vector, shift: Vector, a: Vector) -> Triple:
    """A position or a velocity after an invariant error: `exp_so3(angle) @ a + left_jacobian(angle) @ shift`."""
    size = math.sqrt(dot(angle, angle) + 1e-30)
    carried = _series(angle, shift, 2 * (math.sin(size / 2) / size) ** 2, (1 - math.sin(size) / size) / size**2)
    return added(turned(angle, a), carried, 1.0)


@helper
def turn(angle: Vector, matrix: Array) -> None:
    """In place, `exp_so3(angle) @ matrix`."""
    size = math.sqrt(dot(angle, angle) + 1e-30)
    first, second = math.sin(size) / size, 2 * (math.sin(size / 2) / size) ** 2
    for column in range(3):
        put(matrix[:, column], _series(angle, matrix[:, column], first, second))


@kernel
def corrected_motion(
    attitude: Floats2, velocity: Floats1, position: Floats1, error: Floats1
) -> tuple[Array, Array, Array]:
    """The error is of these three, in this order."""
    new_attitude, new_velocity, new_position = np.empty((3, 3)), np.empty(3), np.empty(3)
    for axis in range(3):
        put(new_attitude[axis], attitude[axis])
    turn(error, new_attitude)
    put(new_velocity, corrected(error, error[3:], velocity))
    put(new_position, corrected(error, error[6:], position))
    return new_attitude, new_velocity, new_position


@kernel
def corrected_poses(rotations: Floats3, positions: Floats2, errors: Floats2) -> tuple[Array, Array]:
    new_rotations, new_positions = np.empty((len(errors), 3, 3)), np.empty((len(errors), 3))
    for row in range(len(errors)):
        for axis in range(3):
            put(new_rotations[row, axis], rotations[row, axis])
        turn(errors[row], new_rotations[row])
        put(new_positions[row], corrected(errors[row], errors[row, 3:], positions[row]))
    return new_rotations, new_positions
