"""The Jacobian of image residuals, as the few entries of each row that are not zero, and the products that need it."""

import math
from dataclasses import dataclass

import numpy as np

from companion.vision.compiled import Contiguous2, Floats2, Floats3, Integers3, helper, kernel
from companion.vision.tracks import Indices
from drivers.samples import Array


@dataclass(frozen=True, slots=True, eq=False)
class SparseJacobian:
    """Of F features with M residuals each, two for each view. Those two have the same columns, which may repeat."""

    values: Array  # (F, M, K)
    columns: Indices  # (F, M, K)

    def __getitem__(self, features: np.ndarray) -> "SparseJacobian":
        return SparseJacobian(self.values[features], self.columns[features])

    def times(self, dense: Array) -> Array:
        """H times a matrix, as (F M, its columns)."""
        self._check(len(dense))
        return _product(self.values, self.columns, dense)

    def combined(self, weights: Array, size: int) -> Array:
        """(F, N, size): N sums of each feature's rows, with the weights (F, M, N)."""
        self._check(size, weights)
        return _combinations(self.values, self.columns, weights, size)

    def normal_equations(self, residuals: Array, size: int) -> Array:
        """[H r]' [H r], for the residuals (F, M)."""
        self._check(size, residuals)
        half = _half_gram(self.values, self.columns, residuals, size)
        whole: Array = half + half.T
        return whole

    def whitened(self, covariance: Array, targets: Array) -> Array:
        """Each feature's targets (F, M, N), divided by the Cholesky factor of its own H P H' + 1."""
        self._check(len(covariance), targets)
        return _whitened(self.values, self.columns, covariance, targets)

    def _check(self, size: int, *others: Array) -> None:
        shapes = {each.shape[:2] for each in (self.values, self.columns, *others)}
        if len(shapes) > 1 or self.columns[:1].max(initial=-1) >= size:
            raise ValueError("the Jacobian does not match")


@kernel
def _product(values: Floats3, columns: Integers3, dense: Contiguous2) -> Array:
    count, height, width = values.shape
    product = np.zeros((count * height, dense.shape[1]))
    for feature in range(count):
        for row in range(height):
            out = product[feature * height + row]
            for entry in range(width):
                factor, source = values[feature, row, entry], dense[columns[feature, row, entry]]
                if factor != 0:
                    for column in range(len(out)):
                        out[column] += factor * source[column]
    return product


@kernel
def _combinations(values: Floats3, columns: Integers3, weights: Floats3, size: int) -> Array:
    count, height, width = values.shape
    sums = np.zeros((count, weights.shape[2], size))
    for feature in range(count):
        for row in range(height):
            for which in range(weights.shape[2]):
                weight, out = weights[feature, row, which], sums[feature, which]
                if weight != 0:
                    for entry in range(width):
                        out[np.uintp(columns[feature, row, entry])] += weight * values[feature, row, entry]
    return sums


@kernel
def _half_gram(values: Floats3, columns: Integers3, residuals: Floats2, size: int) -> Array:
    """With its transpose added, it is whole. The two rows of a view are taken together."""
    count, height, width = values.shape
    half, places = np.zeros((size + 1, size + 1)), np.empty(width + 1, np.uintp)
    across, down = np.empty(width + 1), np.empty(width + 1)
    for feature in range(count):
        for row in range(0, height - 1, 2):
            across[0], down[0], places[0], used = residuals[feature, row], residuals[feature, row + 1], size, 1
            for entry in range(width):
                across[used], down[used] = values[feature, row, entry], values[feature, row + 1, entry]
                places[used] = columns[feature, row, entry]
                used += int(across[used] != 0 or down[used] != 0)
            for first in range(used):
                out, of_across, of_down = half[places[first]], across[first], down[first]
                out[places[first]] += (of_across * of_across + of_down * of_down) / 2
                for second in range(first):
                    out[places[second]] += of_across * across[second] + of_down * down[second]
    return half


@kernel
def _whitened(values: Floats3, columns: Integers3, covariance: Contiguous2, targets: Floats3) -> Array:
    count, height, width = values.shape
    result, root, cross = np.empty(targets.shape), np.empty((height, height)), np.empty(len(covariance))
    for feature in range(count):
        for row in range(height):
            cross.fill(0.0)
            is_empty = True
            for entry in range(width):
                factor, source = values[feature, row, entry], covariance[columns[feature, row, entry]]
                if factor != 0:
                    is_empty = False
                    for column in range(len(cross)):
                        cross[column] += factor * source[column]
            for other in range(row + 1):
                total = 1.0 if other == row else 0.0
                for entry in range(0 if is_empty else width):
                    total += values[feature, other, entry] * cross[np.uintp(columns[feature, other, entry])]
                root[row, other] = total
        factorise(root)
        for which in range(targets.shape[2]):
            for row in range(height):
                total = targets[feature, row, which]
                for other in range(row):
                    total -= root[row, other] * result[feature, other, which]
                result[feature, row, which] = total / root[row, row]
    return result


@helper
def factorise(matrix: Array) -> None:
    """In place, the lower triangle becomes its Cholesky factor. That holds NaN if there is none."""
    for row in range(len(matrix)):
        for column in range(row + 1):
            total = matrix[row, column]
            for inner in range(column):
                total -= matrix[row, inner] * matrix[column, inner]
            if column < row:
                matrix[row, column] = total / matrix[column, column]
            else:
                matrix[row, row] = math.sqrt(total) if total > 0 else math.nan
