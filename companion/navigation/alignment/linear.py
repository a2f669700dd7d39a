"""Linear alignment: scale, gravity and velocity from the preintegrated IMU, and the filter's velocity if it runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from companion.inertial.preintegration import Interval, chained_motion
from companion.inertial.state import GRAVITY
from companion.navigation import tuning
from companion.navigation.alignment.rotation import Prior, RotationFit
from drivers.samples import Array

# The unknowns, on the odometry's axes, and then the column of what was measured.
_SCALE, _START, _VELOCITY, _GRAVITY = 0, slice(1, 4), slice(4, 7), slice(7, 10)
_LEVER, _BIAS, _MEASURED = slice(10, 13), slice(13, 16), 16


@dataclass(frozen=True, slots=True, eq=False)
class LinearFit:
    scale: float
    scale_deviation: float  # a share; infinite if the motion does not show it
    misfit: float  # chi-square for each degree of freedom
    chi_square: float
    gravity: Array
    velocity: Array  # at the last pose
    lever: Array
    accel_bias: Array


class LinearAlignment:
    """The poses' velocities are eliminated: the IMU's track is integrated from the first, and its noise correlated."""

    def __init__(self, positions: Array, intervals: Sequence[Interval], rotation: RotationFit, lever: Prior) -> None:
        self._unit = max(float(np.ptp(positions, axis=0).max()), 1e-12)
        self._attitudes = rotation.attitudes
        self._times_s = times_s = np.append(0.0, np.cumsum([each.duration_s for each in intervals]))
        self._velocities, travelled = chained_motion(intervals, rotation.attitudes, rotation.gyro_bias)

        rows = np.zeros((len(positions), 3, _MEASURED + 1))
        rows[:, :, _SCALE], rows[:, :, _LEVER] = (positions - positions[0]) / self._unit, -self._attitudes
        for unknown, factor in ((_START, times_s**0), (_VELOCITY, times_s), (_GRAVITY, times_s**2 / 2)):
            rows[:, :, unknown] = -factor[:, None, None] * np.eye(3)
        rows[:, :, _BIAS], rows[:, :, _MEASURED] = -travelled[..., 1:], travelled[..., 0]
        early, late = np.minimum.outer(times_s, times_s), np.maximum.outer(times_s, times_s)
        density = np.mean([each.accel_density for each in intervals]) + tuning.BOOTSTRAP_ACCEL_DENSITY**2
        covariance = density * early**2 * (3 * late - early) / 6 + tuning.EXTERNAL.drift[1] ** 2 * early
        root = np.linalg.cholesky(covariance + tuning.JITTER.first[1] ** 2 * np.eye(len(times_s)))
        self._rows = [np.linalg.solve(root, rows.reshape(len(times_s), -1)).reshape(-1, _MEASURED + 1)]
        self._add_prior(_LEVER, lever)
        self._add_prior(_BIAS, Prior(np.zeros(3), tuning.ACCEL_BIAS_M_S2))

    def add_attitude(self, index: int, ned_from_imu: Array) -> None:
        self._add_prior(_GRAVITY, Prior(self._attitudes[index] @ ned_from_imu.T @ GRAVITY, tuning.GRAVITY_ERROR_M_S2))

    def add_velocity(self, index: int, on_imu_axes: Prior) -> None:
        rows = self._velocity_rows(index)
        rows[:, _MEASURED] += self._attitudes[index] @ on_imu_axes.value
        self._rows.append(rows / on_imu_axes.deviation)

    def solve(self, scale: float | None = None) -> LinearFit:
        """With the scale held, if one is given."""
        rows = np.vstack(self._rows)
        both = rows[:, [_SCALE, _MEASURED]]
        others = np.linalg.lstsq(rows[:, 1:_MEASURED], both, rcond=None)[0]
        by_scale, measured = (both - rows[:, 1:_MEASURED] @ others).T
        agreement, freedom = by_scale @ measured, len(rows) - _MEASURED
        deviation, size = math.inf, 0.0 if scale is None else scale * self._unit
        if scale is None and agreement > 1e-12:
            # The odometry's jitter makes a fit of metres to its units too small, and the reverse fit too large.
            smallest, largest = agreement / (by_scale @ by_scale), measured @ measured / agreement
            size = math.sqrt(smallest * largest)
            deviation = math.hypot(1 / math.sqrt(agreement * smallest), (largest - smallest) / (2 * size))
        unknowns = np.concatenate([[size], others[:, 1] - size * others[:, 0], [-1]])
        chi_square = float(((measured - size * by_scale) ** 2).sum())
        velocity = self._velocity_rows(-1) @ unknowns
        parts = unknowns[_GRAVITY], velocity, unknowns[_LEVER], unknowns[_BIAS]
        return LinearFit(size / self._unit, deviation, chi_square / freedom, chi_square, *parts)

    def _velocity_rows(self, index: int) -> Array:
        rows = np.zeros((3, _MEASURED + 1))
        rows[:, _VELOCITY], rows[:, _GRAVITY] = np.eye(3), self._times_s[index] * np.eye(3)
        rows[:, _BIAS], rows[:, _MEASURED] = self._velocities[index, :, 1:], -self._velocities[index, :, 0]
        return rows

    def _add_prior(self, unknown: slice, prior: Prior) -> None:
        rows = np.zeros((3, _MEASURED + 1))
        rows[:, unknown], rows[:, _MEASURED] = np.eye(3), prior.value
        self._rows.append(rows / prior.deviation)
