"""Scale and heading from the GPS's spline alone, which needs no acceleration: pose-graph and range factors."""

import math
from dataclasses import dataclass

import numpy as np

from companion.geometry.rotations import about_z, exp_so3, skew
from companion.navigation.alignment.spline import GpsTrack
from drivers.samples import Array

_ITERATIONS = 4
_TILT_DEVIATION = 0.04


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
        turn = np.vdot(ours[:, :2] @ [1, 1j], theirs[:, :2] @ [1, 1j])
        rotation, scale = about_z(float(np.angle(turn))) @ self._level, math.sqrt((theirs**2).sum() / (ours**2).sum())
        offset = self._track.positions.mean(0)
        for _ in range(_ITERATIONS):
            residuals, jacobian = self.linearise(rotation, scale, offset)
            covariance = np.linalg.inv(jacobian.T @ jacobian + np.diag([1, 1, 0.1, 1, 0, 0, 0]))
            step = covariance @ jacobian.T @ residuals
            rotation, offset = exp_so3(step[:3]) @ rotation, offset + step[4:]
            scale *= max(1 + step[3], 0.3)
        misfit = float(residuals @ residuals) / (ours.size - 5)
        deviations = np.sqrt(covariance.diagonal() * max(misfit, 1))
        return Similarity(rotation, float(deviations[2]), float(scale), float(deviations[3]), misfit)

    def linearise(self, rotation: Array, scale: float, offset: Array) -> tuple[Array, Array]:
        """Whitened, by the frame's turn, its scale as a share, and its offset."""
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
        rows = np.vstack([self._track.whitened(poses), ranges / self._range_deviation, tilt / _TILT_DEVIATION])
        return rows[:, 7], rows[:, :7]
