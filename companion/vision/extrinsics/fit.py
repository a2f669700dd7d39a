"""Fits the mounting so that the gyro's turns leave each pair of views with nothing but a translation.

That is the epipolar constraint, with one direction of travel for each pair. It needs no depth, and no accelerometer.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from companion.geometry.rotations import apply, exp_so3, log_so3, nearest_rotation, skew, transposed
from companion.vision.extrinsics.views import ViewPair
from drivers.samples import NS_PER_S, Array

TURN, BIAS, OFFSET = slice(0, 3), slice(3, 6), 6
_PRIOR_DEVIATIONS = np.array([1.0, 1.0, 1.0, 0.05, 0.05, 0.05, 0.2])
_HELD = 1e-9
_SUBSTEPS, _STEPS, _TRIED = 12, 12, 12
_NUDGE = 1e-5
_NEAR_EPIPOLE = 0.01  # keeps the rays there from counting without bound
_LEAST_NOISE_RAD = 1e-4


@dataclass(frozen=True, slots=True, eq=False)
class Gyro:
    times_ns: NDArray[np.int64]
    angles: Array  # (N, 3): its readings, summed over time


@dataclass(frozen=True, slots=True, eq=False)
class Mounting:
    imu_from_camera: Array  # 3x3
    gyro_bias: Array
    time_offset_s: float  # IMU time = image stamp + this

    def corrected(self, step: Array) -> "Mounting":
        turned = exp_so3(step[TURN]) @ self.imu_from_camera
        return Mounting(turned, self.gyro_bias + step[BIAS], self.time_offset_s + float(step[OFFSET]))


@dataclass(frozen=True, slots=True, eq=False)
class Fit:
    mounting: Mounting
    misfits_rad: Array  # each pair's median
    covariance: Array  # 7x7, by the scatter among the pairs


class Problem:
    def __init__(self, pairs: Sequence[ViewPair], gyro: Gyro) -> None:
        count, start_ns = max(len(each.first) for each in pairs), pairs[0].first_ns
        self._is_real = np.arange(count) < np.array([[len(each.first)] for each in pairs])
        self._first = np.array([np.resize(each.first, (count, 3)) for each in pairs])
        self._second = np.array([np.resize(each.second, (count, 3)) for each in pairs])
        self._ends_s = (np.array([(each.first_ns, each.second_ns) for each in pairs]) - start_ns) / NS_PER_S
        self._gyro_s, self._angles = (gyro.times_ns - start_ns) / NS_PER_S, gyro.angles

    def turns(self, mounting: Mounting) -> Array:
        """Of each pair: the first camera from the second, by the gyro."""
        times_s = np.linspace(self._ends_s[:, 0], self._ends_s[:, 1], _SUBSTEPS + 1) + mounting.time_offset_s
        angles = np.stack([np.interp(times_s, self._gyro_s, axis) for axis in self._angles.T], axis=-1)
        steps = exp_so3(np.diff(angles - times_s[..., None] * mounting.gyro_bias, axis=0) @ mounting.imu_from_camera)
        turns: Array = steps[0]
        for step in steps[1:]:
            turns = turns @ step
        return turns

    def misfits_rad(self, mounting: Mounting) -> Array:
        turned = self._second @ transposed(self.turns(mounting))
        return self._medians(self._linearised(turned, self._directions(turned))[0])

    def first_guess(self, offsets_s: Sequence[float]) -> Mounting:
        """Takes each pair for a pure turn, which is rough in a near scene. So the square mountings compete too."""
        seen = log_so3(np.array([nearest_rotation(each) for each in transposed(self._first) @ self._second]))

        def matched(offset_s: float) -> tuple[float, Mounting]:
            felt = log_so3(self.turns(Mounting(np.eye(3), np.zeros(3), offset_s)))
            rotation = nearest_rotation(felt.T @ seen)
            return float(np.abs(felt @ rotation - seen).sum()), Mounting(rotation, np.zeros(3), offset_s)

        best = min(map(matched, offsets_s), key=lambda each: each[0])[1]
        squares = [replace(best, imu_from_camera=each) for each in Rotation.create_group("O").as_matrix()]
        return min([best, *squares], key=lambda each: np.log(self.misfits_rad(each) + _LEAST_NOISE_RAD).sum())

    def refined(self, mounting: Mounting, holds_turn: bool = False, holds_offset: bool = False) -> Fit:
        deviations = _PRIOR_DEVIATIONS.copy()
        deviations[TURN] *= _HELD if holds_turn else 1
        deviations[OFFSET] *= _HELD if holds_offset else 1
        for _ in range(_STEPS):
            turns = self.turns(mounting)
            nudged = [self.turns(mounting.corrected(step)) for step in _NUDGE * np.eye(7)]
            turn_by_mounting = np.stack([log_so3(each @ transposed(turns)) for each in nudged], axis=-1) / _NUDGE
            turned = self._second @ transposed(turns)
            residuals, by_turn, by_direction = self._linearised(turned, self._directions(turned))
            noise = max(1.48 * float(np.median(self._medians(residuals))), _LEAST_NOISE_RAD)
            roots = np.sqrt(self._weights(residuals, noise))[..., None] / noise
            rows = roots * np.concatenate([by_turn @ turn_by_mounting, residuals[..., None]], axis=-1)
            rows -= roots * by_direction @ _solved(roots * by_direction, rows)  # the directions are eliminated
            normals = transposed(rows[..., :7]) @ rows
            inverse = np.linalg.inv(normals[..., :7].sum(0) + np.diag(deviations**-2.0))
            pull = np.zeros(7)
            pull[BIAS] = mounting.gyro_bias / deviations[BIAS] ** 2
            step = -inverse @ (normals[..., 7].sum(0) + pull)
            mounting = mounting.corrected(step)
            if np.abs(step).max() < 2e-5:
                break
        # Pairs from one first view share its errors.
        shared = (np.unique(self._ends_s[:, 0])[:, None] == self._ends_s[:, 0]) @ normals[..., 7]
        return Fit(mounting, self.misfits_rad(mounting), inverse + inverse @ shared.T @ shared @ inverse)

    def _directions(self, turned: Array) -> Array:
        """Each pair's direction of travel: that which lies in all its epipolar planes."""
        normals = apply(skew(self._first), turned)
        weights = self._is_real / (np.sqrt((normals**2).sum(-1)) + _LEAST_NOISE_RAD)
        of_all = np.linalg.eigh(transposed(normals * weights[..., None]) @ normals)[1][:, None, :, 0]
        # A few false matches would mislead that one, so those of two planes each compete with it.
        of_two = apply(skew(normals[:, :_TRIED]), normals[:, _TRIED : 2 * _TRIED])
        tried = np.hstack([of_all, of_two + 1e-12 * of_all])
        tried /= np.linalg.norm(tried, axis=-1, keepdims=True)
        sines = np.sqrt(1 + _NEAR_EPIPOLE - (self._first @ transposed(tried)) ** 2)
        misfits = np.median(np.abs(normals @ transposed(tried)) / sines, axis=1)
        directions: Array = tried[np.arange(len(tried)), misfits.argmin(1)]
        for _ in range(4):
            residuals, _, by_direction = self._linearised(turned, directions)
            roots = np.sqrt(self._weights(residuals, 1.48 * self._medians(residuals)[:, None] + 1e-6))[..., None]
            directions = directions - _solved(roots * by_direction, roots * residuals[..., None])[..., 0]
            directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        return directions

    def _linearised(self, turned: Array, directions: Array) -> tuple[Array, Array, Array]:
        """The angles off the epipolar planes, and their Jacobians by a further turn and by the direction."""
        first, across = self._first, self._first @ transposed(skew(directions))
        along_first, along_second = first @ directions[..., None], turned @ directions[..., None]
        sines = np.sqrt(1 + _NEAR_EPIPOLE - (along_first**2 + along_second**2) / 2)
        residuals = (across * turned).sum(-1, keepdims=True) / sines
        by_direction = apply(skew(first), turned) / sines
        by_direction += residuals * (along_first * first + along_second * turned) / (2 * sines**2)
        by_direction -= (by_direction @ directions[..., None]) * directions[:, None]
        return residuals[..., 0], apply(skew(turned), across) / sines, by_direction

    def _weights(self, residuals: Array, noise: Array | float) -> Array:
        weights: Array = self._is_real / (1 + (residuals / (2.4 * noise)) ** 2)
        return weights

    def _medians(self, residuals: Array) -> Array:
        ordered = np.sort(np.where(self._is_real, np.abs(residuals), math.inf), axis=1)
        medians: Array = ordered[np.arange(len(ordered)), self._is_real.sum(1) // 2]
        return medians


def _solved(matrices: Array, targets: Array) -> Array:
    """Least squares for each pair. The damping settles the direction's length, and a pair that did not move."""
    normal = transposed(matrices) @ matrices
    damping = 1e-6 * np.trace(normal, axis1=1, axis2=2)[:, None, None] + 1e-30
    return np.linalg.solve(normal + damping * np.eye(3), transposed(matrices) @ targets)
