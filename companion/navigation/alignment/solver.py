"""A pose graph's unknowns, its factors and its sparse solver. Each kind of factor is evaluated all at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from companion.geometry.rotations import about_z, apply, exp_so3, left_jacobian, log_so3, skew, transposed
from companion.navigation import tuning
from drivers.samples import Array

Indices = NDArray[np.intp]

# A keyframe's unknowns. The attitude is a rotation vector, and its error a rotation on NED axes.
ATTITUDE, POSITION, SCALE, GPS_BIAS, BARO_BIAS = slice(0, 3), slice(3, 6), slice(6, 7), slice(7, 10), slice(10, 11)
PER_KEYFRAME, YAW_BIAS = 11, -1  # the compass's bias follows the last keyframe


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
        rotations = exp_so3(Unknowns(step).frames[:, ATTITUDE])
        moved.frames[:, ATTITUDE] = log_so3(rotations @ exp_so3(self.frames[:, ATTITUDE]))
        return moved


@dataclass(frozen=True, slots=True, eq=False)
class Linearised:
    """F factors of M rows that each touch K unknowns."""

    errors: Array  # (F, M): predicted less measured
    jacobians: Array  # (F, M, K)
    columns: Indices  # (F, K)
    deviations: Array | float  # broadcast to the errors
    is_robust: bool = False


def columns_of(rows: Indices, *parts: slice) -> Indices:
    columns: Indices = PER_KEYFRAME * rows[:, None] + np.r_[parts]
    return columns


@dataclass(frozen=True, slots=True, eq=False)
class Steps:
    """The motion from each keyframe to the next, on the axes of the first."""

    rotations: Array
    shifts: Array
    is_scaled: Array  # 1 where the shift is in the odometry's units, and 0 where in metres
    levers: Array  # (F, 2, 3)
    deviations: Array

    def linearise(self, unknowns: Unknowns) -> Linearised:
        first = np.arange(len(self.rotations))
        frames, before, after = unknowns.frames, unknowns.attitudes(first), unknowns.attitudes(first + 1)
        twist = log_so3(after @ transposed(before @ self.rotations))
        reach = apply(after, self.levers[:, 1])
        moved = frames[1:, POSITION] + reach - frames[:-1, POSITION]
        shifts = np.exp(frames[:-1, SCALE] * self.is_scaled[:, None]) * self.shifts
        back, untwist = transposed(before), np.linalg.inv(left_jacobian(twist))

        jacobians = np.zeros((len(first), 6, 13))
        jacobians[:, :3, 0:3], jacobians[:, :3, 7:10] = -transposed(untwist), untwist
        jacobians[:, 3:, 0:3], jacobians[:, 3:, 7:10] = back @ skew(moved), -back @ skew(reach)
        jacobians[:, 3:, 3:6], jacobians[:, 3:, 10:13] = -back, back
        jacobians[:, 3:, 6] = -shifts * self.is_scaled[:, None]
        columns = np.hstack([columns_of(first, ATTITUDE, POSITION, SCALE), columns_of(first + 1, ATTITUDE, POSITION)])
        errors = np.hstack([twist, apply(back, moved) - self.levers[:, 0] - shifts])
        return Linearised(errors, jacobians, columns, self.deviations)


@dataclass(frozen=True, slots=True, eq=False)
class Sums:
    """Each row of a factor measures a weighted sum of unknowns: a prior, a position with its bias, or a random walk."""

    terms: Sequence[tuple[Array | float, Indices]]  # the weight, and the (F, M) columns that it multiplies
    values: Array | float
    deviations: Array | float
    is_robust: bool = False

    def linearise(self, unknowns: Unknowns) -> Linearised:
        errors = np.sum([weight * unknowns.vector[columns] for weight, columns in self.terms], axis=0) - self.values
        one = np.eye(errors.shape[1])
        jacobians = np.dstack([np.broadcast_to(weight, errors.shape)[..., None] * one for weight, _ in self.terms])
        columns = np.hstack([columns for _, columns in self.terms])
        return Linearised(errors, jacobians, columns, self.deviations, self.is_robust)


@dataclass(frozen=True, slots=True, eq=False)
class Attitudes:
    rows: Indices
    ned_from_imu: Array  # rotated to the keyframe's time
    deviations: Array | float
    has_yaw_bias: bool = False

    def linearise(self, unknowns: Unknowns) -> Linearised:
        unbiased = about_z(-unknowns.vector[YAW_BIAS] * self.has_yaw_bias) @ self.ned_from_imu
        twist = log_so3(unknowns.attitudes(self.rows) @ transposed(unbiased))
        untwist = np.linalg.inv(left_jacobian(twist))
        jacobians = np.dstack([untwist, untwist[:, 2] * self.has_yaw_bias])
        columns = np.column_stack([columns_of(self.rows, ATTITUDE), np.full(len(twist), len(unknowns.vector) - 1)])
        return Linearised(twist, jacobians, columns, self.deviations, is_robust=True)


class Solver:
    def __init__(self, unknowns: Unknowns, factors: list[Steps | Sums | Attitudes]) -> None:
        self.unknowns, self.factors = unknowns, factors
        self.has_loops = False
        self._factorised: SuperLU | None = None

    def step(self) -> float:
        """One of Gauss-Newton, with a Huber loss. Returns the largest change of a position."""
        errors, entries, rows, columns, height = [], [], [], [], 0
        for each in (kind.linearise(self.unknowns) for kind in self.factors):
            weights = np.broadcast_to(1 / each.deviations, each.errors.shape)
            if each.is_robust:
                sizes = np.sqrt(((each.errors * weights) ** 2).mean(1, keepdims=True))
                weights = weights * np.sqrt(tuning.HUBER / np.maximum(sizes, tuning.HUBER))
            errors.append((each.errors * weights).ravel())
            entries.append((each.jacobians * weights[..., None]).ravel())
            rows.append(np.repeat(height + np.arange(each.errors.size), each.columns.shape[1]))
            columns.append(np.broadcast_to(each.columns[:, None], each.jacobians.shape).ravel())
            height += each.errors.size
        places = np.concatenate(rows), np.concatenate(columns)
        jacobian = sparse.csr_array((np.concatenate(entries), places), shape=(height, len(self.unknowns.vector)))
        # Without loops, the matrix in time order is a band with a border, which needs no reordering.
        order: Literal["MMD_AT_PLUS_A", "NATURAL"] = "MMD_AT_PLUS_A" if self.has_loops else "NATURAL"
        try:
            self._factorised = splu((jacobian.T @ jacobian).tocsc(), permc_spec=order, diag_pivot_thresh=0.0)
        except RuntimeError as error:  # which is how scipy reports a singular matrix
            raise np.linalg.LinAlgError(str(error)) from error
        step = -self._factorised.solve(jacobian.T @ np.concatenate(errors))
        self.unknowns = self.unknowns.stepped(step)
        return float(np.abs(Unknowns(step).frames[:, POSITION]).max())

    def variance(self, row: int, unknown: int) -> float:
        assert self._factorised
        unit = np.eye(1, len(self.unknowns.vector), row * PER_KEYFRAME + unknown)[0]
        return float(unit @ self._factorised.solve(unit))
