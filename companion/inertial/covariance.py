"""Carries a covariance through a linear map of some of its states."""

import numpy as np
from numpy.typing import NDArray

from drivers.samples import Array

_States = slice | NDArray[np.intp]


def redefine_states(
    covariance: Array, targets: _States, jacobian: Array, sources: _States, noise: Array | float = 0.0
) -> None:
    """In place: the target states become a linear function of the source states, plus noise."""
    rows = jacobian.dot(covariance[sources])
    corner = rows[:, sources].dot(jacobian.T) + noise
    # No update shrinks an asymmetry from rounding, and within minutes it would outgrow the position's variance.
    rows[:, targets] = (corner + corner.T) / 2
    covariance[targets] = rows
    covariance[:, targets] = rows.T
