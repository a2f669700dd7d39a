"""Which camera of a pair is which, as far as their names and poses show it."""

import re

import numpy as np

from drivers.samples import Array

_SUCCESSORS = {("left", "right"), ("l", "r"), ("0", "1"), ("1", "2"), ("00", "01")}


def words_of(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", name)]


def are_in_order(first: str, second: str) -> bool:
    """Whether two names differ only as those of a left and a right camera do."""
    ours, theirs = words_of(first), words_of(second)
    changes = {(one, other) for one, other in zip(ours, theirs, strict=False) if one != other}
    return len(ours) == len(theirs) and bool(changes) and changes <= _SUCCESSORS


def second_is_on_the_left(imu_from_first: Array, imu_from_second: Array) -> bool:
    """As the first camera's image has it, so that how the rig is mounted does not matter."""
    offset = imu_from_first[:3, :3].T @ (imu_from_second[:3, 3] - imu_from_first[:3, 3])
    return bool(offset[0] < -0.8 * np.linalg.norm(offset))
