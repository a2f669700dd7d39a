"""Stacks of rigid poses. A pose's error is a rotation about the parent frame's origin, then a shift."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from companion.geometry.rotations import apply, exp_with_jacobian, log_so3, skew, transposed
from drivers.samples import Array


@dataclass(frozen=True, slots=True, eq=False)
class Poses:
    rotation: Array  # (..., 3, 3), parent from child
    position: Array  # (..., 3)

    @staticmethod
    def from_matrices(matrices: Array) -> "Poses":
        return Poses(matrices[..., :3, :3].copy(), matrices[..., :3, 3].copy())

    def __getitem__(self, index: Any) -> "Poses":
        return Poses(self.rotation[index], self.position[index])

    def __matmul__(self, child: "Poses") -> "Poses":
        return Poses(self.rotation @ child.rotation, self.position + apply(self.rotation, child.position))

    def inverse(self) -> "Poses":
        back = transposed(self.rotation)
        return Poses(back, -apply(back, self.position))

    def matrix(self) -> Array:
        """4x4, of one pose."""
        matrix = np.eye(4)
        matrix[:3, :3], matrix[:3, 3] = self.rotation, self.position
        return matrix

    def flat(self) -> "Poses":
        return Poses(self.rotation.reshape(-1, 3, 3), self.position.reshape(-1, 3))

    def corrected(self, error: Array) -> "Poses":
        rotation, carry = exp_with_jacobian(error[..., :3])
        if error.ndim == self.position.ndim == 1:
            return Poses(rotation.dot(self.rotation), rotation.dot(self.position) + carry.dot(error[3:]))
        return Poses(rotation @ self.rotation, apply(rotation, self.position) + apply(carry, error[..., 3:]))

    def error_from(self, other: "Poses") -> Array:
        """(..., 6): the correction that takes the other poses to these."""
        angles = log_so3(self.rotation @ transposed(other.rotation))
        rotation, carry = exp_with_jacobian(angles)
        shift = np.linalg.solve(carry, (self.position - apply(rotation, other.position))[..., None])[..., 0]
        return np.concatenate([angles, shift], axis=-1)

    def adjoint(self) -> Array:
        """(..., 6, 6): takes an error stated in the child frame to the parent frame."""
        adjoint = np.zeros((*self.rotation.shape[:-2], 6, 6))
        adjoint[..., :3, :3] = adjoint[..., 3:, 3:] = self.rotation
        adjoint[..., 3:, :3] = skew(self.position) @ self.rotation
        return adjoint
