"""The two lens models that are fitted. Unlike `Lens`, the fisheye takes points beside and behind the camera."""

from typing import Literal

import numpy as np

from drivers.samples import Array

Model = Literal["radtan", "equidistant"]
TERMS = 8  # fx, fy, cx, cy, and four of distortion
_STEP = 1e-6


def project(model: Model, terms: Array, points: Array) -> Array:
    """(..., 2) pixels of (..., 3) points on the camera's axes."""
    x, y, z = points[..., 0], points[..., 1], points[..., 2]
    fx, fy, cx, cy, a, b, c, d = terms.tolist()
    if model == "equidistant":
        radius = np.sqrt(x * x + y * y + 1e-24)
        angle = np.arctan2(radius, z)
        a2 = angle * angle
        gain = angle * (1 + a2 * (a + a2 * (b + a2 * (c + a2 * d)))) / radius
        return np.stack([fx * gain * x + cx, fy * gain * y + cy], axis=-1)
    depth = np.maximum(z, 1e-6)
    x, y = x / depth, y / depth
    r2 = x * x + y * y
    gain = 1 + r2 * (a + r2 * b) + 2 * (c * y + d * x)
    return np.stack([fx * (x * gain + d * r2) + cx, fy * (y * gain + c * r2) + cy], axis=-1)


def jacobians(model: Model, terms: Array, points: Array) -> tuple[Array, Array]:
    """Of the pixels with respect to the terms, (..., 2, 8), and to the points, (..., 2, 3)."""
    by_terms = [project(model, terms + step, points) for step in _STEP * np.eye(TERMS)]
    by_points = [project(model, terms, points + step) for step in _STEP * np.eye(3)]
    both = (np.stack(by_terms + by_points, axis=-1) - project(model, terms, points)[..., None]) / _STEP
    return both[..., :TERMS], both[..., TERMS:]
