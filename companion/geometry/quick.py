"""Stand-ins for numpy functions whose overhead, on small arrays, is several times their work."""

import math
from functools import cache

import numpy as np

from drivers.samples import Array


def median(values: Array) -> float:
    """Of a vector. NaN if it is empty or holds one."""
    ordered, count = np.sort(values), len(values)
    if not count or math.isnan(ordered[-1]):
        return math.nan
    return (float(ordered[(count - 1) // 2]) + float(ordered[count // 2])) / 2


@cache
def identity(size: int) -> Array:
    """Shared, and so read-only."""
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix
