"""The pose of a pad, from its corners in one image and the direction of gravity.

Four corners in a plane fit two poses, tilted either way about the line of sight, and noise often favours the wrong
one. So the pad is first taken to lie as stated, or level, or upright, and only then at any tilt. Where two poses still
fit, their difference goes into the covariance.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.linalg import null_space

from companion.failures import NUMERICAL_ERRORS
from companion.geometry.poses import Poses
from companion.geometry.rotations import exp_so3, log_so3, skew
from drivers.samples import Array, MarkerCorners

_NOISE_PX = 0.2  # of a corner from fitted edges
_NOISE_SHARE_OF_SIDE = 0.003  # no print is quite flat, and no lens model exact
_TILT_DEVIATION_RAD = math.radians(3)  # of a pad that is taken to be level or upright, as the ground is uneven
_MAX_STEPS, _CONVERGED_CHI_SQUARE = 8, 0.3  # of Gauss-Newton: a smaller step is well within the noise
_GATE_CHI_SQUARE, _GATE_PER_MARKER = 6.0, 16.0  # twice the eight residuals of each marker, and the tilt prior's
_MAX_NOISE_FACTOR = 3.0  # residuals up to this many times the noise mean a poor calibration, and more a false marker
_AMBIGUOUS_WITHIN_CHI_SQUARE = 12.0  # noise alone could put the wrong pose ahead by this much
_ROTATION_ONLY = np.diag([1.0, 1, 1, 0, 0, 0])
# Each row is a direction of the pad that is perpendicular to gravity.
_LEVEL, _UPRIGHT, _ANY_TILT = np.eye(3)[:2], np.eye(3)[2:], np.empty((0, 3))


@dataclass(frozen=True, slots=True, eq=False)
class Location:
    """On the camera's axes."""

    pose: Poses  # of the pad
    covariance: Array  # 4x4: of its position, and of its rotation about gravity
    per_edge_px: Array  # how the position should be corrected if each edge is seen a pixel too far out
    markers: tuple[int, ...]  # that it rests on

    @property
    def range_m(self) -> float:
        return math.hypot(*self.pose.position)


@dataclass(frozen=True, slots=True, eq=False)
class _Solution:
    pose: Poses
    chi_square: float
    jacobian: Array  # whitened, with respect to rotation and translation


def locate(
    seen: Sequence[MarkerCorners], corners: Array, down: Array | None, stated_down: Array | None = None
) -> Location | None:
    """`corners` are all markers' on their pads. `down` is on the camera's axes, and `stated_down` on the pad's.

    None if the markers fit no pose together, even with any one of them left out.
    """
    tilt_priors = [_LEVEL, _UPRIGHT]
    if down is None:
        tilt_priors, down = [], np.zeros(3)
    elif stated_down is not None:
        tilt_priors.insert(0, null_space(stated_down[None]).T)
    # Of only two that disagree, there is no telling which is false.
    subsets = [seen, *([each for each in seen if each is not odd] for odd in seen if len(seen) > 2)]
    for subset in subsets:
        with suppress(*NUMERICAL_ERRORS), np.errstate(all="ignore"):  # degenerate corners fit no pose
            if location := _Problem(subset, corners, down).solve(tilt_priors):
                return location
    return None


class _Problem:
    def __init__(self, seen: Sequence[MarkerCorners], corners: Array, down: Array) -> None:
        self._markers, self._down = tuple(each.marker for each in seen), down
        self._pad_points = np.hstack([corners[list(self._markers)].reshape(-1, 2), np.zeros((4 * len(seen), 1))])
        points, jacobians = np.array([each.points for each in seen]), np.array([each.slopes for each in seen])
        outward = (jacobians @ (points - points.mean(1, keepdims=True))[..., None])[..., 0]
        radii_px = np.linalg.norm(outward, axis=-1, keepdims=True)
        noise_px = np.hypot(_NOISE_PX, _NOISE_SHARE_OF_SIDE * math.sqrt(2) * radii_px)
        self._points, self._whitening = points.reshape(-1, 2), (jacobians / noise_px[..., None]).reshape(-1, 2, 2)
        self._growth = (math.sqrt(2) * outward / radii_px / noise_px).ravel()
        self._gate = _GATE_CHI_SQUARE + _GATE_PER_MARKER * len(seen)
        self._guesses = _both_poses(self._pad_points, self._points)

    def solve(self, tilt_priors: Sequence[Array]) -> Location | None:
        if tilt_priors and (location := self._located(tilt_priors[0])):
            return location
        free = self._solutions(_ANY_TILT)
        if not (free and free[0].chi_square < self._gate * _MAX_NOISE_FACTOR**2):
            return None
        # A poor calibration or a creased print leaves residuals at any tilt. The noise is inflated to match.
        noise_factor = math.sqrt(max(free[0].chi_square / (self._points.size - 6), 1.0))
        self._whitening, self._growth = self._whitening / noise_factor, self._growth / noise_factor
        return next(filter(None, map(self._located, [*tilt_priors, _ANY_TILT])), None)

    def _solutions(self, level_directions: Array) -> list[_Solution]:
        """The best first."""
        guesses = sorted(self._guesses, key=lambda each: np.abs(level_directions @ each.rotation.T @ self._down).sum())
        # Two directions fix the tilt, and then both guesses lead to the same pose.
        solutions = [self._refined(each, level_directions) for each in guesses[: 1 + (len(level_directions) < 2)]]
        return sorted(solutions, key=lambda each: each.chi_square)

    def _located(self, level_directions: Array) -> Location | None:
        solutions = self._solutions(level_directions)
        if not (solutions and solutions[0].chi_square < self._gate):
            return None
        best = solutions[0]
        covariance = np.linalg.inv(best.jacobian.T @ best.jacobian + 1e-2 * _ROTATION_ONLY)
        per_edge_px = -(covariance @ best.jacobian[: len(self._growth)].T @ self._growth)[3:]
        for other in solutions[1:]:
            if other.chi_square < best.chi_square + _AMBIGUOUS_WITHIN_CHI_SQUARE:
                rotation = log_so3(other.pose.rotation @ best.pose.rotation.T)
                difference = np.append(rotation, other.pose.position - best.pose.position)
                covariance = covariance + np.outer(difference, difference)
        measured = np.zeros((4, 6))
        measured[:3, 3:], measured[3, :3] = np.eye(3), self._down
        return Location(best.pose, measured @ covariance @ measured.T, per_edge_px, self._markers)

    def _refined(self, pose: Poses, level_directions: Array) -> _Solution:
        for _ in range(_MAX_STEPS):
            residual, jacobian = self._linearise(pose, level_directions)
            # Square on, the corners say nothing of the tilt, so a step in it is damped.
            step = np.linalg.solve(jacobian.T @ jacobian + 10 * _ROTATION_ONLY, jacobian.T @ residual)
            pose, change = Poses(exp_so3(step[:3]) @ pose.rotation, pose.position + step[3:]), jacobian @ step
            if change @ change < _CONVERGED_CHI_SQUARE:
                return _Solution(pose, float((residual - change) @ (residual - change)), jacobian)
        residual, jacobian = self._linearise(pose, level_directions)
        return _Solution(pose, float(np.nan_to_num(residual @ residual, nan=np.inf)), jacobian)

    def _linearise(self, pose: Poses, level_directions: Array) -> tuple[Array, Array]:
        rotated = self._pad_points @ pose.rotation.T
        rays = rotated + pose.position
        depths = np.maximum(rays[:, 2:], 1e-6)
        points = rays[:, :2] / depths
        ray_jacobian = np.concatenate([self._whitening, -self._whitening @ points[..., None]], 2) / depths[..., None]
        level = level_directions @ pose.rotation.T / _TILT_DEVIATION_RAD
        jacobian = np.zeros((points.size + len(level), 6))
        jacobian[: points.size] = np.concatenate([-ray_jacobian @ skew(rotated), ray_jacobian], 2).reshape(-1, 6)
        jacobian[points.size :, :3] = level @ skew(self._down)
        return np.append(self._whitening @ (self._points - points)[..., None], -level @ self._down), jacobian


def _both_poses(pad_points: Array, points: Array) -> list[Poses]:
    _, rotations, translations, _ = cv2.solvePnPGeneric(
        pad_points, points, np.eye(3), np.zeros(4), flags=cv2.SOLVEPNP_IPPE
    )
    vectors = [
        np.append(rotation, translation).astype(float)
        for rotation, translation in zip(rotations, translations, strict=True)
    ]
    return [Poses(exp_so3(each[:3]), each[3:]) for each in vectors if np.isfinite(each).all()]
