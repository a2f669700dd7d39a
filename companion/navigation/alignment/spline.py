"""The GPS's track at any time, as a cumulative cubic B-spline whose control points are the fixes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from companion.navigation.aids.gps_model import Fix
from companion.navigation.aids.gps_noise import CORRELATION_S
from drivers.samples import NS_PER_S, Array

# Row j weighs the difference of control points j and j + 1, by 1, u, u^2 and u^3.
_CUMULATIVE_BASIS = np.array([[5, 3, -3, 1], [1, 3, 3, -2], [0, 0, 0, 1]]) / 6
_LONGEST_GAP_NS = 3 * NS_PER_S // 2
_FEWEST_FIXES = 4
_FEWEST_POINTS = 4


def cumulative_spline(controls: Array, places: Array) -> Array:
    """`places` count control points, and lie from the second to the last but one."""
    segments = np.minimum(places.astype(int), len(controls) - 3)
    weights = (places - segments)[:, None] ** np.arange(4) @ _CUMULATIVE_BASIS.T
    differences = np.diff(controls, axis=0)[segments[:, None] + np.arange(-1, 2)]
    points: Array = controls[segments - 1] + (weights[..., None] * differences).sum(1)
    return points


@dataclass(frozen=True, slots=True, eq=False)
class GpsTrack:
    covered: NDArray[np.bool_]  # which of the times asked for
    positions: Array  # (M, 3), at those
    covariances: Array  # (3, M, M)
    antenna: Array

    @staticmethod
    def at(times_ns: Sequence[int], fixes: Sequence[Fix]) -> "GpsTrack | None":
        """From the latest fixes that have no gap between them."""
        stamps_ns = np.array([fix.time_ns - times_ns[0] for fix in fixes], dtype=np.int64)
        first = int(np.flatnonzero(np.diff(stamps_ns) > _LONGEST_GAP_NS).max(initial=-1)) + 1
        fixes, stamps_s = fixes[first:], stamps_ns[first:] / NS_PER_S
        if len(fixes) < _FEWEST_FIXES:
            return None
        knots_s, spacing_s = np.linspace(stamps_s[0], stamps_s[-1], len(fixes), retstep=True)
        positions = np.array([fix.position for fix in fixes])
        controls = np.column_stack([np.interp(knots_s, stamps_s, axis) for axis in positions.T])
        times_s = (np.array(times_ns) - times_ns[0]) / NS_PER_S
        covered = (times_s >= knots_s[1]) & (times_s <= knots_s[-2])
        if covered.sum() < _FEWEST_POINTS:
            return None
        times_s, errors = times_s[covered], fixes[-1].errors
        # Points that lie closer than the fixes share their noise. The spline also cuts corners.
        white = errors.white**2 * max(spacing_s / np.diff(times_s).mean(), 1) + (0.1 * spacing_s**2) ** 2 + 0.02**2
        walk = 2 * errors.wander**2 / CORRELATION_S
        covariances = white[:, None, None] * np.eye(len(times_s))
        covariances += walk[:, None, None] * np.minimum.outer(times_s, times_s)
        points = cumulative_spline(controls, (times_s - knots_s[0]) / spacing_s)
        return GpsTrack(covered, points, covariances, fixes[-1].antenna)

    def whitened(self, rows: Array) -> Array:
        """From (M, 3, K) to (3 M, K)."""
        roots = np.linalg.cholesky(self.covariances)
        return np.linalg.solve(roots, rows.transpose(1, 0, 2)).reshape(-1, rows.shape[2])
