"""`calibration.lens.Lens` as kernels and their helpers. Each function takes the lens as its `parameters`."""

import math

import numpy as np

from companion.vision.compiled import Floats1, Floats2, helper, kernel
from companion.vision.compiled.vectors import put, ray
from drivers.samples import Array

# The layout of `Lens.parameters`. The terms are in OpenCV's order, and the tilt is a homography, row by row.
FX, FY, CX, CY, XI, IS_EQUIDISTANT, WIDTH, HEIGHT, MAX_RADIUS, TERMS, TILT = *range(10), 21
_MAX_NEWTON_STEPS, _CONVERGED_PX, _DIFFERENCE_STEP = 20, 0.1, 1e-6  # as in `Lens`


@helper
def changed(lens: Array, change: Array) -> Array:
    other = lens.copy()
    for axis in range(2):
        other[FX + axis] += change[axis] * (1 + lens[XI])
        other[CX + axis] += change[2 + axis]
        other[TERMS + axis] += change[4 + axis]
    return other


@helper
def to_pixel(lens: Array, x: float, y: float) -> tuple[float, float]:
    x, y = _unified(lens, x, y)
    x, y = _distorted(lens, x, y)
    return x * lens[FX] + lens[CX], y * lens[FY] + lens[CY]


@helper
def unproject(lens: Array, u: float, v: float, x: float, y: float, jacobian: Array) -> tuple[float, float]:
    """By Newton's method from the guess x, y. Fills the pixel's Jacobian (2, 2). NaN where the model has no ray."""
    for _ in range(_MAX_NEWTON_STEPS):
        at, right, below = (
            to_pixel(lens, x, y),
            to_pixel(lens, x + _DIFFERENCE_STEP, y),
            to_pixel(lens, x, y + _DIFFERENCE_STEP),
        )
        xx, yx = (right[0] - at[0]) / _DIFFERENCE_STEP, (right[1] - at[1]) / _DIFFERENCE_STEP
        xy, yy = (below[0] - at[0]) / _DIFFERENCE_STEP, (below[1] - at[1]) / _DIFFERENCE_STEP
        across, down, determinant = u - at[0], v - at[1], xx * yy - xy * yx
        x, y = x + (yy * across - xy * down) / determinant, y + (xx * down - yx * across) / determinant
        if across * across + down * down <= _CONVERGED_PX**2:
            jacobian[0, 0], jacobian[0, 1], jacobian[1, 0], jacobian[1, 1] = xx, xy, yx, yy
            if determinant > 0 and xx > 0 and x * x + y * y <= lens[MAX_RADIUS] ** 2:
                return x, y
            break
    return math.nan, math.nan


@helper
def fill_term_jacobian(lens: Array, x: float, y: float, weight: float, across: Array, down: Array) -> None:
    """The weighted Jacobian of a pixel by the `LENS_TERMS`, into two rows of zeros. It neglects the sensor's tilt."""
    x, y = _unified(lens, x, y)
    distorted, r2 = _distorted(lens, x, y), x * x + y * y
    across[0], down[1] = weight * distorted[0] * (1 + lens[XI]), weight * distorted[1] * (1 + lens[XI])
    across[2] = down[3] = weight
    if lens[IS_EQUIDISTANT]:
        radius = math.sqrt(max(r2, 1e-24))
        gain, r2 = math.atan(radius) / radius, math.atan(radius) ** 2
    else:
        gain = 1 / (1 + r2 * (lens[TERMS + 5] + r2 * (lens[TERMS + 6] + r2 * lens[TERMS + 7])))
    across[4], down[4] = weight * gain * x * lens[FX] * r2, weight * gain * y * lens[FY] * r2
    across[5], down[5] = across[4] * r2, down[4] * r2


@helper
def _unified(lens: Array, x: float, y: float) -> tuple[float, float]:
    divisor = 1 + lens[XI] * math.sqrt(1 + x * x + y * y) if lens[XI] else 1.0
    return x / divisor, y / divisor


@helper
def _distorted(lens: Array, x: float, y: float) -> tuple[float, float]:
    terms, tilt, r2 = lens[TERMS:], lens[TILT:], x * x + y * y
    if lens[IS_EQUIDISTANT]:
        radius = max(math.sqrt(r2), 1e-12)
        angle = math.atan(radius)
        a2 = angle * angle
        gain = angle * (1 + a2 * (terms[0] + a2 * (terms[1] + a2 * (terms[2] + a2 * terms[3])))) / radius
        return x * gain, y * gain
    radial = 1 + r2 * (terms[0] + r2 * (terms[1] + r2 * terms[4]))
    gain = radial / (1 + r2 * (terms[5] + r2 * (terms[6] + r2 * terms[7]))) + 2 * (terms[2] * y + terms[3] * x)
    x, y = (
        x * gain + r2 * (terms[3] + terms[8] + terms[9] * r2),
        y * gain + r2 * (terms[2] + terms[10] + terms[11] * r2),
    )
    depth = tilt[6] * x + tilt[7] * y + tilt[8]
    return (tilt[0] * x + tilt[1] * y + tilt[2]) / depth, (tilt[3] * x + tilt[4] * y + tilt[5]) / depth


@kernel
def project(lens: Floats1, directions: Floats2) -> Array:
    """The pixels of (N, 3) directions of about unit length. One that points far off the axis gives a distant pixel."""
    pixels = np.empty((len(directions), 2))
    for row in range(len(directions)):
        ahead = max(directions[row, 2], 0.1)
        u, v = to_pixel(lens, directions[row, 0] / ahead, directions[row, 1] / ahead)
        pixels[row, 0], pixels[row, 1] = min(max(u, -1e4), 1e4), min(max(v, -1e4), 1e4)
    return pixels


@kernel
def unproject_all(lens: Floats1, pixels: Floats2, guesses: Floats2) -> tuple[Array, Array, Array]:
    """`Lens.unproject`, and the points' unit rays."""
    points, jacobians, rays = np.empty((len(pixels), 2)), np.zeros((len(pixels), 2, 2)), np.empty((len(pixels), 3))
    for row in range(len(pixels)):
        x, y = unproject(lens, pixels[row, 0], pixels[row, 1], guesses[row, 0], guesses[row, 1], jacobians[row])
        points[row, 0], points[row, 1] = x, y
        put(rays[row], ray(x, y))
    return points, jacobians, rays


@kernel
def unit_rays(points: Floats2) -> Array:
    rays = np.empty((len(points), 3))
    for row in range(len(points)):
        put(rays[row], ray(points[row, 0], points[row, 1]))
    return rays
