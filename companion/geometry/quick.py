"""Stand-ins for numpy functions whose overhead, on small arrays, is several times their work."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from drivers.samples import Array

_NEXT, _LAST = np.array([1, 2, 0]), np.array([2, 0, 1])


def crossed(first: Array, second: Array) -> Array:
    """The cross products of two (..., 3) arrays."""
    return first.take(_NEXT, -1) * second.take(_LAST, -1) - first.take(_LAST, -1) * second.take(_NEXT, -1)


def largest_sizes(offsets: Array) -> Array:
    """Of (N, 2) offsets: the larger of each one's two absolute values."""
    sizes = np.abs(offsets)
    largest: Array = np.maximum(sizes[:, 0], sizes[:, 1])
    return largest


def are_among(ids: NDArray[np.intp], others: NDArray[np.intp]) -> NDArray[np.bool_]:
    ordered = np.sort(others)
    found: NDArray[np.bool_] = ordered.searchsorted(ids, "right") > ordered.searchsorted(ids)
    return found


def median(values: Array) -> float:
    """Of a vector. NaN if it is empty or holds one."""
    ordered, count = values.copy(), len(values)
    ordered.sort()
    if not count or math.isnan(ordered[-1]):
        return math.nan
    return (float(ordered[(count - 1) // 2]) + float(ordered[count // 2])) / 2


@cache
def identity(size: int) -> Array:
    """Shared, and so read-only."""
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix
