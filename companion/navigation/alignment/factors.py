"""The pose graph's unknowns and factors. Each kind of factor is evaluated for all its keyframes at once."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from companion.geometry.rotations import about_z, apply, exp_so3, left_jacobian, log_so3, skew, transposed
from drivers.samples import Array

Indices = NDArray[np.intp]

# A keyframe's unknowns. The attitude is a rotation vector, and its error a turn on NED axes.
ATTITUDE, POSITION, SCALE, GPS_BIAS, BARO_BIAS = slice(0, 3), slice(3, 6), slice(6, 7), slice(7, 10), slice(10, 11)
PER_KEYFRAME = 11
YAW_BIAS, GPS_LATENCY = -2, -1  # after the last keyframe's


@dataclass(frozen=True, slots=True, eq=False)
class Unknowns:
    vector: Array

    @property
    def frames(self) -> Array:
        return self.vector[:YAW_BIAS].reshape(-1, PER_KEYFRAME)

    def attitudes(self, rows: Indices) -> Array:
        return exp_so3(self.frames[rows, ATTITUDE])

    def stepped(self, step: Array) -> "Unknowns":
        moved = Unknowns(self.vector + step)
        turns = exp_so3(Unknowns(step).frames[:, ATTITUDE])
        moved.frames[:, ATTITUDE] = log_so3(turns @ exp_so3(self.frames[:, ATTITUDE]))
        return moved


@dataclass(frozen=True, slots=True, eq=False)
class Linearised:
    """F factors of M rows that each touch K unknowns."""

    errors: Array  # (F, M): predicted less measured
    jacobians: Array  # (F, M, K)
    columns: Indices  # (F, K)
    deviations: Array  # broadcast to the errors
    is_robust: bool = False


class Factors(Protocol):
    def linearise(self, unknowns: Unknowns) -> Linearised: ...


def columns_of(rows: Indices, *parts: slice) -> Indices:
    columns: Indices = PER_KEYFRAME * rows[:, None] + np.r_[parts]
    return columns


@dataclass(frozen=True, slots=True, eq=False)
class Steps:
    """The motion from each keyframe to the next, on the axes of the first."""

    turns: Array
    shifts: Array
    is_scaled: Array  # 1 where the shift is in the odometry's units, and 0 where in metres
    levers: Array  # (F, 2, 3)
    deviations: Array

    def linearise(self, unknowns: Unknowns) -> Linearised:
        first = np.arange(len(self.turns))
        frames, before, after = unknowns.frames, unknowns.attitudes(first), unknowns.attitudes(first + 1)
        twist = log_so3(after @ transposed(before @ self.turns))
        reach = apply(after, self.levers[:, 1])
        way = frames[1:, POSITION] + reach - frames[:-1, POSITION]
        shifts = np.exp(frames[:-1, SCALE] * self.is_scaled[:, None]) * self.shifts
        back, untwist = transposed(before), np.linalg.inv(left_jacobian(twist))

        jacobians = np.zeros((len(first), 6, 13))
        jacobians[:, :3, 0:3], jacobians[:, :3, 7:10] = -transposed(untwist), untwist
        jacobians[:, 3:, 0:3], jacobians[:, 3:, 7:10] = back @ skew(way), -back @ skew(reach)
        jacobians[:, 3:, 3:6], jacobians[:, 3:, 10:13] = -back, back
        jacobians[:, 3:, 6] = -shifts * self.is_scaled[:, None]
        columns = np.hstack([columns_of(first, ATTITUDE, POSITION, SCALE), columns_of(first + 1, ATTITUDE, POSITION)])
        errors = np.hstack([twist, apply(back, way) - self.levers[:, 0] - shifts])
        return Linearised(errors, jacobians, columns, self.deviations)


@dataclass(frozen=True, slots=True, eq=False)
class Walks:
    """How little a scale or a bias changes from each keyframe to the next."""

    part: slice
    kept: Array  # (F, 1)
    deviations: Array

    def linearise(self, unknowns: Unknowns) -> Linearised:
        values, first = unknowns.frames[:, self.part], np.arange(len(self.kept))
        one = np.broadcast_to(np.eye(values.shape[1]), (len(first), values.shape[1], values.shape[1]))
        columns = np.hstack([columns_of(first, self.part), columns_of(first + 1, self.part)])
        jacobians = np.dstack([-self.kept[..., None] * one, one])
        return Linearised(values[1:] - self.kept * values[:-1], jacobians, columns, self.deviations)


@dataclass(frozen=True, slots=True, eq=False)
class Priors:
    """On unknowns that are plain numbers."""

    columns: Indices  # (F,)
    values: Array
    deviations: Array

    def linearise(self, unknowns: Unknowns) -> Linearised:
        errors = (unknowns.vector[self.columns] - self.values)[:, None]
        return Linearised(errors, np.ones((len(errors), 1, 1)), self.columns[:, None], self.deviations[:, None])


@dataclass(frozen=True, slots=True, eq=False)
class Fixes:
    rows: Indices
    positions: Array  # moved to the keyframe's time
    antennas: Array  # on the axes of the keyframe
    velocities: Array
    latencies_s: Array  # (F, 1), that the fixes' times were reckoned with
    deviations: Array

    def linearise(self, unknowns: Unknowns) -> Linearised:
        frames, levers = unknowns.frames[self.rows], apply(unknowns.attitudes(self.rows), self.antennas)
        travelled = self.velocities * (self.latencies_s - unknowns.vector[GPS_LATENCY])
        errors = frames[:, POSITION] + levers + frames[:, GPS_BIAS] + travelled - self.positions
        one = np.broadcast_to(np.eye(3), (len(errors), 3, 3))
        columns = _with(columns_of(self.rows, ATTITUDE, POSITION, GPS_BIAS), len(unknowns.vector) + GPS_LATENCY)
        return Linearised(
            errors, np.dstack([-skew(levers), one, one, -self.velocities]), columns, self.deviations, True
        )


@dataclass(frozen=True, slots=True, eq=False)
class Speeds:
    rows: Indices
    shifts: Array  # to the next keyframe, that the receiver's velocity amounts to
    deviations: Array

    def linearise(self, unknowns: Unknowns) -> Linearised:
        positions = unknowns.frames[:, POSITION]
        columns = np.hstack([columns_of(self.rows, POSITION), columns_of(self.rows + 1, POSITION)])
        jacobians = np.broadcast_to(np.hstack([-np.eye(3), np.eye(3)]), (len(self.rows), 3, 6))
        errors = positions[self.rows + 1] - positions[self.rows] - self.shifts
        return Linearised(errors, jacobians, columns, self.deviations, True)


@dataclass(frozen=True, slots=True, eq=False)
class Heights:
    rows: Indices
    downs: Array  # (F, 1), moved to the keyframe's time
    deviations: Array

    def linearise(self, unknowns: Unknowns) -> Linearised:
        columns = columns_of(self.rows, slice(POSITION.stop - 1, POSITION.stop), BARO_BIAS)
        errors = unknowns.vector[columns].sum(1, keepdims=True) - self.downs
        return Linearised(errors, np.ones((len(errors), 1, 2)), columns, self.deviations, True)


@dataclass(frozen=True, slots=True, eq=False)
class Attitudes:
    rows: Indices
    ned_from_imu: Array  # turned to the keyframe's time
    deviations: Array
    has_yaw_bias: bool

    def linearise(self, unknowns: Unknowns) -> Linearised:
        unbiased = about_z(-unknowns.vector[YAW_BIAS] * self.has_yaw_bias) @ self.ned_from_imu
        twist = log_so3(unknowns.attitudes(self.rows) @ transposed(unbiased))
        untwist = np.linalg.inv(left_jacobian(twist))
        jacobians = np.dstack([untwist, untwist[:, 2] * self.has_yaw_bias])
        columns = _with(columns_of(self.rows, ATTITUDE), len(unknowns.vector) + YAW_BIAS)
        return Linearised(twist, jacobians, columns, self.deviations, True)


def _with(columns: Indices, shared: int) -> Indices:
    return np.column_stack([columns, np.full(len(columns), shared)])
