"""Rotation matrices and their conversions. Functions take one value or a stack, unless they say otherwise."""

import math
from collections.abc import Sequence

import numpy as np

from drivers.samples import Array

_IDENTITY = np.eye(3)
# Row i is the cross-product matrix of axis i, so that one product builds a whole stack of them.
_GENERATORS = np.array(
    [[0, 0, 0, 0, 0, -1, 0, 1, 0], [0, 0, 1, 0, 0, 0, -1, 0, 0], [0, -1, 0, 1, 0, 0, 0, 0, 0]], dtype=float
)
_TINY_ANGLE = 1e-30


def skew(vector: Array) -> Array:
    """The matrix for which `skew(a) @ b` is the cross product of a and b."""
    flat = vector.dot(_GENERATORS) if vector.ndim < 3 else vector @ _GENERATORS  # `dot` is quicker only for those
    matrix: Array = flat.reshape(*vector.shape[:-1], 3, 3)
    return matrix


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def apply(matrices: Array, vectors: Array) -> Array:
    """Matrix times vector, broadcast over the leading axes."""
    return (matrices @ vectors[..., None])[..., 0]


def exp_so3(rotation_vector: Array) -> Array:
    if rotation_vector.ndim == 1 and 0 < (size := math.hypot(*rotation_vector.tolist())) < math.inf:
        return _series(rotation_vector.tolist(), size, math.sin(size), 2 * math.sin(size / 2) ** 2)
    angle = np.sqrt((rotation_vector * rotation_vector).sum(-1) + _TINY_ANGLE)[..., None, None]
    axis = skew(rotation_vector) / angle
    rotation: Array = _IDENTITY + np.sin(angle) * axis + (2 * np.sin(angle / 2) ** 2) * (axis @ axis)
    return rotation


def left_jacobian(rotation_vector: Array) -> Array:
    """Turns the translation of a twist into that of its rigid transform."""
    if rotation_vector.ndim == 1 and 0 < (size := math.hypot(*rotation_vector.tolist())) < math.inf:
        return _series(rotation_vector.tolist(), size, 2 * math.sin(size / 2) ** 2 / size, 1 - math.sin(size) / size)
    angle = np.sqrt((rotation_vector * rotation_vector).sum(-1) + _TINY_ANGLE)[..., None, None]
    axis = skew(rotation_vector) / angle
    jacobian: Array = (
        _IDENTITY + (2 * np.sin(angle / 2) ** 2 / angle) * axis + (1 - np.sin(angle) / angle) * (axis @ axis)
    )
    return jacobian


def exp_with_jacobian(rotation_vector: Array) -> tuple[Array, Array]:
    """`exp_so3` and `left_jacobian` for the price of one."""
    if rotation_vector.ndim == 1:
        return exp_so3(rotation_vector), left_jacobian(rotation_vector)
    angle = np.sqrt(np.vecdot(rotation_vector, rotation_vector) + _TINY_ANGLE)[..., None, None]
    axis, sine, versine = skew(rotation_vector) / angle, np.sin(angle), 2 * np.sin(angle / 2) ** 2
    squared = axis @ axis
    return _IDENTITY + sine * axis + versine * squared, _IDENTITY + versine / angle * axis + (
        1 - sine / angle
    ) * squared


def _series(vector: Sequence[float], size: float, first: float, second: float) -> Array:
    """1 + first K + second K^2, for one axis's K. Plain floats are several times faster than so small arrays."""
    x, y, z = vector[0] / size, vector[1] / size, vector[2] / size
    xy, xz, yz = second * x * y, second * x * z, second * y * z
    top = 1 - second * (y * y + z * z), xy - first * z, xz + first * y
    middle = xy + first * z, 1 - second * (x * x + z * z), yz - first * x
    bottom = xz - first * y, yz + first * x, 1 - second * (x * x + y * y)
    return np.array(top + middle + bottom).reshape(3, 3)


def matrix_of(quaternion: Sequence[float]) -> Array:
    """`matrix_from_quaternion` for one unit quaternion of plain floats."""
    return _series(quaternion[1:], 1.0, 2 * quaternion[0], 2.0)


def quaternion_of(rotation: Array) -> tuple[float, float, float, float]:
    """`quaternion_from_matrix` for one rotation, as plain floats."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = rotation.tolist()
    if xx + yy + zz >= max(xx, yy, zz):
        w, x, y, z = 1 + xx + yy + zz, zy - yz, xz - zx, yx - xy
    elif xx >= max(yy, zz):
        w, x, y, z = zy - yz, 1 + xx - yy - zz, xy + yx, xz + zx
    elif yy >= zz:
        w, x, y, z = xz - zx, xy + yx, 1 - xx + yy - zz, yz + zy
    else:
        w, x, y, z = yx - xy, xz + zx, yz + zy, 1 - xx - yy + zz
    size = math.copysign(math.hypot(w, x, y, z), w)
    return w / size, x / size, y / size, z / size


def chained(rotation_vectors: Array) -> Array:
    """The product of their rotations, first to last. As a quaternion of plain floats, for speed."""
    w, x, y, z = 1.0, 0.0, 0.0, 0.0
    for a, b, c in rotation_vectors.tolist():
        angle = math.hypot(a, b, c)
        if 0 < angle < math.inf:
            cosine, share = math.cos(angle / 2), math.sin(angle / 2) / angle
            a, b, c = a * share, b * share, c * share
            w, x, y, z = (
                w * cosine - x * a - y * b - z * c,
                w * a + x * cosine + y * c - z * b,
                w * b - x * c + y * cosine + z * a,
                w * c + x * b - y * a + z * cosine,
            )
        elif angle:
            return np.full((3, 3), np.nan)
    return matrix_of((w, x, y, z))


def log_so3(rotation: Array) -> Array:
    if rotation.ndim == 2:
        (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = rotation.tolist()
        if (cosine := xx + yy + zz - 1) > 0:
            size = math.hypot(zy - yz, xz - zx, yx - xy) + _TINY_ANGLE
            share = math.atan2(size, cosine) / size
            return np.array([share * (zy - yz), share * (xz - zx), share * (yx - xy)])
    doubled = rotation.reshape(*rotation.shape[:-2], 9) @ _GENERATORS.T  # the axis, times twice the angle's sine
    cosines = rotation.trace(axis1=-2, axis2=-1) - 1
    if (cosines > 0).all():  # near a half turn, only the slower way below finds the axis
        sines = np.sqrt((doubled * doubled).sum(-1) + _TINY_ANGLE)
        small: Array = doubled * (np.arctan2(sines, cosines) / sines)[..., None]
        return small
    quaternion = quaternion_from_matrix(rotation)
    sine = np.sqrt((quaternion[..., 1:] ** 2).sum(-1, keepdims=True) + _TINY_ANGLE)
    rotation_vector: Array = quaternion[..., 1:] * (2 * np.arctan2(sine, quaternion[..., :1]) / sine)
    return rotation_vector


def quaternion_from_matrix(rotation: Array) -> Array:
    """Hamilton, as w, x, y, z, with w >= 0."""
    if rotation.ndim == 2:
        return np.array(quaternion_of(rotation))
    trace = np.trace(rotation, axis1=-2, axis2=-1)
    # Four times the quaternion's outer product: its largest row is the best conditioned multiple of it.
    outer = np.empty((*rotation.shape[:-2], 4, 4))
    outer[..., 0, 0] = 1 + trace
    outer[..., 0, 1:] = outer[..., 1:, 0] = rotation.reshape(*rotation.shape[:-2], 9) @ _GENERATORS.T
    outer[..., 1:, 1:] = rotation + transposed(rotation) + (1 - trace)[..., None, None] * _IDENTITY
    largest = np.diagonal(outer, axis1=-2, axis2=-1).argmax(-1)
    row = np.take_along_axis(outer, largest[..., None, None], axis=-2)[..., 0, :]
    quaternion: Array = row / np.copysign(np.linalg.norm(row, axis=-1, keepdims=True), row[..., :1])
    return quaternion


def matrix_from_quaternion(quaternion: Array) -> Array:
    """From w, x, y, z of any non-zero length."""
    unit = quaternion / np.linalg.norm(quaternion, axis=-1, keepdims=True)
    axis = skew(unit[..., 1:])
    rotation: Array = _IDENTITY + 2 * unit[..., :1, None] * axis + 2 * (axis @ axis)
    return rotation


def nearest_rotation(matrix: Array) -> Array:
    """Of one matrix."""
    left, _, right = np.linalg.svd(matrix)
    rotation: Array = (left * [1, 1, np.linalg.det(left @ right)]) @ right
    return rotation


def about_z(angle: float) -> Array:
    cosine, sine = math.cos(angle), math.sin(angle)
    return np.array((cosine, -sine, 0.0, sine, cosine, 0.0, 0.0, 0.0, 1.0)).reshape(3, 3)


def matrix_from_euler(roll: float, pitch: float, yaw: float) -> Array:
    """World from body, for one attitude: yaw, then pitch, then roll."""
    return about_z(yaw) @ exp_so3(np.array([0.0, pitch, 0.0])) @ exp_so3(np.array([roll, 0.0, 0.0]))


def euler_from_matrix(rotation: Array) -> tuple[float, float, float]:
    """Roll, pitch and yaw of one attitude. With the nose straight up or down, roll is zero."""
    level = math.hypot(rotation[2, 1], rotation[2, 2])
    pitch = math.atan2(-rotation[2, 0], level)
    if level < 1e-9:
        return 0.0, pitch, math.atan2(-rotation[0, 1], rotation[1, 1])
    return math.atan2(rotation[2, 1], rotation[2, 2]), pitch, math.atan2(rotation[1, 0], rotation[0, 0])


def yaw_between(a_from_body: Array, b_from_body: Array) -> float:
    """The rotation about z that best takes frame b to frame a. Unlike Euler yaw, it holds at any attitude."""
    a_from_b = a_from_body @ b_from_body.T
    return math.atan2(a_from_b[1, 0] - a_from_b[0, 1], a_from_b[0, 0] + a_from_b[1, 1])


def level_from_down(down_in_body: Array) -> Array:
    """The attitude of zero yaw in which this direction of the body points down."""
    x, y, z = down_in_body
    return matrix_from_euler(math.atan2(y, z), math.atan2(-x, math.hypot(y, z)), 0.0)


def wrap_angle(angle: float) -> float:
    return math.remainder(angle, math.tau)
