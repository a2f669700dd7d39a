"""Scale and heading from the GPS alone, which needs no acceleration, after Soliman et al. (2023).

The GPS's track is a cumulative cubic B-spline whose control points are the fixes. The odometry is fitted to it with
pose-graph and range factors.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from companion.geometry.rotations import about_z, exp_so3, skew
from companion.navigation import tuning
from companion.navigation.aids.gps import Fix
from companion.navigation.ekf import Ekf
from drivers.samples import NS_PER_S, Array

# Row j weighs the difference of control points j and j + 1, by 1, u, u^2 and u^3.
_CUMULATIVE_BASIS = np.array([[5, 3, -3, 1], [1, 3, 3, -2], [0, 0, 0, 1]]) / 6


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
    def at(times_ns: Sequence[int], fixes: Sequence[Fix], ekf: Ekf | None) -> "GpsTrack | None":
        """From the latest fixes that have no gap between them."""
        stamps_ns = np.array([fix.time_ns - times_ns[0] for fix in fixes], dtype=np.int64)
        first = int(np.flatnonzero(np.diff(stamps_ns) > tuning.GPS_LONGEST_INTERVAL_S * NS_PER_S).max(initial=-1)) + 1
        fixes, stamps_s = fixes[first:], stamps_ns[first:] / NS_PER_S
        if len(fixes) < _CUMULATIVE_BASIS.shape[1]:
            return None
        knots_s, spacing_s = np.linspace(stamps_s[0], stamps_s[-1], len(fixes), retstep=True)
        positions = np.array([fix.position for fix in fixes])
        controls = np.column_stack([np.interp(knots_s, stamps_s, axis) for axis in positions.T])
        times_s = (np.array(times_ns) - times_ns[0]) / NS_PER_S
        covered = (times_s >= knots_s[1]) & (times_s <= knots_s[-2])
        if covered.sum() < _CUMULATIVE_BASIS.shape[1]:
            return None
        times_s, errors = times_s[covered], fixes[-1].errors(ekf)
        # Points that lie closer than the fixes share their noise. The spline also cuts corners.
        white = errors.white**2 * max(spacing_s / np.diff(times_s).mean(), 1) + (0.1 * spacing_s**2) ** 2 + 0.02**2
        walk = 2 * errors.wander**2 / tuning.GPS_CORRELATION_S
        covariances = white[:, None, None] * np.eye(len(times_s))
        covariances += walk[:, None, None] * np.minimum.outer(times_s, times_s)
        points = cumulative_spline(controls, (times_s - knots_s[0]) / spacing_s)
        return GpsTrack(covered, points, covariances, fixes[-1].antenna)

    def whitened(self, rows: Array) -> Array:
        """From (M, 3, K) to (3 M, K)."""
        roots = np.linalg.cholesky(self.covariances)
        return np.linalg.solve(roots, rows.transpose(1, 0, 2)).reshape(-1, rows.shape[2])


@dataclass(frozen=True, slots=True, eq=False)
class Similarity:
    ned_from_odom: Array
    yaw_deviation: float
    scale: float
    scale_deviation: float  # a share
    misfit: float  # chi-square for each degree of freedom


class Refinement:
    def __init__(self, positions: Array, antennas: Array, track: GpsTrack, level_from_odom: Array) -> None:
        """`antennas` lead from the odometry's sensor to the antenna, in metres on the odometry's axes."""
        self._positions, self._antennas = positions - positions.mean(0), antennas
        self._track, self._down = track, level_from_odom[2]
        self._level = level_from_odom
        half = len(positions) // 2
        self._far, self._near = np.arange(half, 2 * half), np.arange(half)
        spread = track.covariances.mean(0)
        # The ranges are made of the same fixes as the poses, so all together weigh no more than one.
        self._range_deviation = math.sqrt(half * (spread[0, 0] + spread[half, half] - 2 * spread[0, half]))

    def solve(self) -> Similarity | None:
        """None if either track stands still."""
        ours, theirs = self._positions @ self._level.T, self._track.positions - self._track.positions.mean(0)
        if not (ours.any() and theirs.any()):
            return None
        yaw = np.vdot(ours[:, :2] @ [1, 1j], theirs[:, :2] @ [1, 1j])
        rotation, scale = about_z(float(np.angle(yaw))) @ self._level, math.sqrt((theirs**2).sum() / (ours**2).sum())
        offset = self._track.positions.mean(0)
        for _ in range(tuning.ITERATIONS):
            residuals, jacobian = self.linearise(rotation, scale, offset)
            covariance = np.linalg.inv(jacobian.T @ jacobian + np.diag([1, 1, 0.1, 1, 0, 0, 0]))
            step = covariance @ jacobian.T @ residuals
            rotation, offset = exp_so3(step[:3]) @ rotation, offset + step[4:]
            scale *= max(1 + step[3], 0.3)
        misfit = float(residuals @ residuals) / (ours.size - 5)
        deviations = np.sqrt(covariance.diagonal() * max(misfit, 1))
        return Similarity(rotation, float(deviations[2]), float(scale), float(deviations[3]), misfit)

    def linearise(self, rotation: Array, scale: float, offset: Array) -> tuple[Array, Array]:
        """Whitened, by the frame's rotation, its scale as a share, and its offset."""
        scaled = scale * self._positions @ rotation.T
        points = scaled + self._antennas @ rotation.T
        shifts = np.broadcast_to(np.eye(3), (len(points), 3, 3))
        poses = np.dstack([-skew(points), scaled, shifts, self._track.positions - offset - points])

        def spans(track: Array) -> Array:
            return track[self._far] - track[self._near]

        lengths = np.linalg.norm(spans(points), axis=1) + 1e-9
        ranges = np.zeros((len(lengths), 8))
        ranges[:, 3] = (spans(points) * spans(scaled)).sum(1) / lengths
        ranges[:, 7] = np.linalg.norm(spans(self._track.positions), axis=1) - lengths

        tilt = np.eye(2, 8)
        tilt[:, 7] = np.cross(rotation @ self._down, [0.0, 0.0, 1.0])[:2]
        rows = np.vstack(
            [self._track.whitened(poses), ranges / self._range_deviation, tilt / tuning.ATTITUDE_DEVIATION_RAD]
        )
        return rows[:, 7], rows[:, :7]
