"""Checks on the calibration that a camera stores in itself, which may be blank or damaged."""

import numpy as np

from drivers.samples import Array

_BASELINES_M = 0.01, 0.5


def rotation_in(transform: Array) -> Array | None:
    """The exact rotation that the transform holds in single precision, if it holds one."""
    if not np.isfinite(transform).all():
        return None
    left, singular_values, right = np.linalg.svd(transform[:3, :3])
    return left @ right if np.abs(singular_values - 1).max() < 0.01 and np.linalg.det(left @ right) > 0 else None


def left_from_right(right_from_left: Array) -> Array | None:
    """None unless it can be the pose of a stereo pair, in metres."""
    rotation, pose = rotation_in(right_from_left), right_from_left.copy()
    if rotation is None or not _BASELINES_M[0] < np.linalg.norm(pose[:3, 3]) < _BASELINES_M[1]:
        return None
    pose[:3, :3] = rotation
    return np.linalg.inv(pose)
