"""Sparse Gauss-Newton steps on a pose graph."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from companion.navigation.alignment import factors
from companion.navigation.alignment.factors import Factors, Unknowns

_HUBER = 2.0  # deviations


class Solver:
    def __init__(self, unknowns: Unknowns, kinds: list[Factors]) -> None:
        self.unknowns, self.factors = unknowns, kinds
        self._factorised: SuperLU | None = None

    def step(self) -> float:
        """Returns the largest change of a position."""
        errors, entries, rows, columns, height = [], [], [], [], 0
        for each in (kind.linearise(self.unknowns) for kind in self.factors):
            weights = np.broadcast_to(1 / each.deviations, each.errors.shape)
            if each.is_robust:
                sizes = np.sqrt(((each.errors * weights) ** 2).mean(1, keepdims=True))
                weights = weights * np.sqrt(_HUBER / np.maximum(sizes, _HUBER))
            errors.append((each.errors * weights).ravel())
            entries.append((each.jacobians * weights[..., None]).ravel())
            rows.append(np.repeat(height + np.arange(each.errors.size), each.columns.shape[1]))
            columns.append(np.broadcast_to(each.columns[:, None], each.jacobians.shape).ravel())
            height += each.errors.size
        places = np.concatenate(rows), np.concatenate(columns)
        jacobian = sparse.csr_array((np.concatenate(entries), places), shape=(height, len(self.unknowns.vector)))
        # In time order the matrix is a band with a border, which needs no reordering and no pivots.
        self._factorised = splu((jacobian.T @ jacobian).tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0.0)
        step = -self._factorised.solve(jacobian.T @ np.concatenate(errors))
        self.unknowns = self.unknowns.stepped(step)
        return float(np.abs(Unknowns(step).frames[:, factors.POSITION]).max())

    def variance(self, row: int, unknown: int) -> float:
        assert self._factorised
        unit = np.eye(1, len(self.unknowns.vector), row * factors.PER_KEYFRAME + unknown)[0]
        return float(unit @ self._factorised.solve(unit))
