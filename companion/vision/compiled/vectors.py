"""Vectors of three as tuples, which a kernel keeps in registers. Each argument may also be an array."""

import math

import numpy as np

from companion.vision.compiled import helper
from drivers.samples import Array

Triple = tuple[float, float, float]
Vector = Triple | Array


@helper
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@helper
def cross(a: Vector, b: Vector) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@helper
def scaled(a: Vector, factor: float) -> Triple:
    return a[0] * factor, a[1] * factor, a[2] * factor


@helper
def added(a: Vector, b: Vector, factor: float) -> Triple:
    """a + b * factor."""
    return a[0] + b[0] * factor, a[1] + b[1] * factor, a[2] + b[2] * factor


@helper
def rotated(rotation: Array, a: Vector) -> Triple:
    return dot(rotation[0], a), dot(rotation[1], a), dot(rotation[2], a)


@helper
def rotated_back(rotation: Array, a: Vector) -> Triple:
    """By the transpose."""
    return added(added(scaled(rotation[0], a[0]), rotation[1], a[1]), rotation[2], a[2])


@helper
def ray(x: float, y: float) -> Triple:
    """The unit vector through a normalised image point."""
    return scaled((x, y, 1.0), 1 / math.sqrt(x * x + y * y + 1))


@helper
def unit(a: Vector) -> Triple:
    return scaled(a, np.float64(1.0) / math.sqrt(dot(a, a)))


@helper
def upper_median(values: Array) -> float:
    """By Hoare's selection, which reorders them. There must be at least one."""
    low, high, middle = 0, len(values) - 1, len(values) // 2
    while low < high:
        pivot, left, right = values[middle], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while pivot < values[right]:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        low, high = (left if right < middle else low), (right if middle < left else high)
    return float(values[middle])


@helper
def put(target: Array, a: Vector) -> None:
    target[0], target[1], target[2] = a[0], a[1], a[2]


@helper
def add_row(equations: Array, row: Vector, target: float) -> None:
    """To the normal equations (3, 4) of a least-squares problem, whose last column is their right side."""
    for i in range(3):
        for j in range(3):
            equations[i, j] += row[i] * row[j]
        equations[i, 3] += row[i] * target


@helper
def solved(equations: Array, damping: float) -> Triple:
    """By Cramer's rule. The damping is added to the diagonal, and the equations are cleared."""
    for i in range(3):
        equations[i, i] += damping
    a, b, c = equations[0], equations[1], equations[2]
    total = added(added(scaled(cross(b, c), a[3]), cross(c, a), b[3]), cross(a, b), c[3])
    solution = scaled(total, np.float64(1.0) / dot(a, cross(b, c)))
    equations.fill(0.0)
    return solution
