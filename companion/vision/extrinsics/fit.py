"""Estimates the camera's rotation on the IMU, the time offset and the gyro bias from pairs of views.

With the right values, the gyro's rotation leaves only a translation between the two views of each pair. That is the
epipolar constraint, with one direction of travel for each pair. It needs no depth and no accelerometer.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from companion.calibration.lens import Lens, rays
from companion.geometry.rotations import apply, exp_so3, log_so3, nearest_rotation, skew, transposed
from companion.vision.tracker.corners import CornerFinder
from companion.vision.tracker.klt import normalise, track_patches
from drivers.samples import NS_PER_S, Array, CameraCalibration, Image

ROTATION, BIAS, OFFSET = slice(0, 3), slice(3, 6), 6

# Pairs of views.
_PYRAMID_LEVELS = 4  # one more than the tracker's, as there is no prediction
_EDGE_MARGIN_PX = 5  # nearer to the edge, much of the KLT window is outside the image
_MIN_CORNERS, _MIN_TRACKED_SHARE = 25, 0.6  # if more are lost the view has jumped, and many of the rest are false

# The fit.
_PRIOR_DEVIATIONS = np.array([1.0, 1.0, 1.0, 0.05, 0.05, 0.05, 0.2])  # in rad, rad/s and s: wide enough for any rig
_HELD_FACTOR = 1e-9  # on the prior deviation of an unknown that is not to move
_SUBSTEPS = 12  # of the gyro's integration over a pair, as the axis of rotation changes within it
_MAX_STEPS = 12  # of Gauss-Newton, which bounds the cost
_HYPOTHESES = 12  # for a pair's direction of travel: each takes two of its corners
_DIFFERENCE_STEP = 1e-5  # for the numerical Jacobian
_EPIPOLE_FLOOR = 0.01  # added to a squared sine, so that rays near the epipole do not get unbounded weight
_MIN_NOISE_RAD = 1e-4  # a twentieth of a pixel, which no KLT beats


@dataclass(frozen=True, slots=True, eq=False)
class ViewPair:
    first_ns: int
    second_ns: int
    first: Array  # (N, 3) unit rays
    second: Array


class PairTracker:
    """Tracks corners without the gyro, because its relation to the camera is what is unknown."""

    def __init__(self, camera: CameraCalibration, corners: int) -> None:
        self.first_ns = 0
        self._lens = Lens(camera)
        self._finder = CornerFinder(camera.width, camera.height, corners, self._lens.clearance_px)
        self._image: Image = np.empty((0, 0), np.uint8)
        self._first: Array = np.empty((0, 2))
        self._pixels: Array = np.empty((0, 2), np.float32)

    def start(self, time_ns: int, image: Image) -> None:
        self._image, gain = normalise(image)
        self.first_ns, self._pixels = time_ns, self._finder.find(self._image, gain, np.empty((0, 2), np.float32))
        self._first = self._lens.to_normalised(self._pixels)

    def follow(self, time_ns: int, image: Image) -> ViewPair | None:
        """From the start to this image. None if too few corners are left."""
        previous, self._image = self._image, normalise(image)[0]
        pixels, found = track_patches(previous, self._image, self._pixels, self._pixels, _PYRAMID_LEVELS)
        second = self._lens.to_normalised(pixels)
        found &= self._lens.contains(pixels, _EDGE_MARGIN_PX) & np.isfinite(self._first + second).all(1)
        self._first, self._pixels = self._first[found], pixels[found]
        if found.sum() < max(_MIN_CORNERS, _MIN_TRACKED_SHARE * len(found)):
            return None
        return ViewPair(self.first_ns, time_ns, rays(self._first), rays(second[found]))


@dataclass(frozen=True, slots=True, eq=False)
class GyroAngles:
    times_ns: NDArray[np.int64]
    angles: Array  # (N, 3): the integral of its readings


@dataclass(frozen=True, slots=True, eq=False)
class Mounting:
    imu_from_camera: Array  # 3x3
    gyro_bias: Array
    time_offset_s: float  # IMU time = image stamp + this

    def corrected(self, step: Array) -> "Mounting":
        rotated = exp_so3(step[ROTATION]) @ self.imu_from_camera
        return Mounting(rotated, self.gyro_bias + step[BIAS], self.time_offset_s + float(step[OFFSET]))


@dataclass(frozen=True, slots=True, eq=False)
class Fit:
    mounting: Mounting
    errors_rad: Array  # each pair's median
    covariance: Array  # 7x7, a sandwich estimate from the scatter among the pairs


class MountingProblem:
    def __init__(self, pairs: Sequence[ViewPair], gyro: GyroAngles) -> None:
        count, start_ns = max(len(each.first) for each in pairs), pairs[0].first_ns
        self._is_real = np.arange(count) < np.array([[len(each.first)] for each in pairs])
        self._first = np.array([np.resize(each.first, (count, 3)) for each in pairs])
        self._second = np.array([np.resize(each.second, (count, 3)) for each in pairs])
        self._ends_s = (np.array([(each.first_ns, each.second_ns) for each in pairs]) - start_ns) / NS_PER_S
        self._gyro_s, self._angles = (gyro.times_ns - start_ns) / NS_PER_S, gyro.angles

    def rotations(self, mounting: Mounting) -> Array:
        """Of each pair: the first camera from the second, by the gyro."""
        times_s = np.linspace(self._ends_s[:, 0], self._ends_s[:, 1], _SUBSTEPS + 1) + mounting.time_offset_s
        angles = np.stack([np.interp(times_s, self._gyro_s, axis) for axis in self._angles.T], axis=-1)
        steps = exp_so3(np.diff(angles - times_s[..., None] * mounting.gyro_bias, axis=0) @ mounting.imu_from_camera)
        rotations: Array = steps[0]
        for step in steps[1:]:
            rotations = rotations @ step
        return rotations

    def errors_rad(self, mounting: Mounting) -> Array:
        rotated = self._second @ transposed(self.rotations(mounting))
        return self._medians(self._linearised(rotated, self._directions(rotated))[0])

    def first_guess(self, offsets_s: Sequence[float]) -> Mounting:
        """Treats each pair as a pure rotation, which is poor in a near scene. So axis-aligned mountings compete too."""
        by_camera = log_so3(np.array([nearest_rotation(each) for each in transposed(self._first) @ self._second]))

        def matched(offset_s: float) -> tuple[float, Mounting]:
            by_gyro = log_so3(self.rotations(Mounting(np.eye(3), np.zeros(3), offset_s)))
            rotation = nearest_rotation(by_gyro.T @ by_camera)
            return float(np.abs(by_gyro @ rotation - by_camera).sum()), Mounting(rotation, np.zeros(3), offset_s)

        best = min(map(matched, offsets_s), key=lambda each: each[0])[1]
        aligned = [replace(best, imu_from_camera=each) for each in Rotation.create_group("O").as_matrix()]
        return min([best, *aligned], key=lambda each: np.log(self.errors_rad(each) + _MIN_NOISE_RAD).sum())

    def refined(self, mounting: Mounting, holds_rotation: bool = False, holds_offset: bool = False) -> Fit:
        deviations = _PRIOR_DEVIATIONS.copy()
        deviations[ROTATION] *= _HELD_FACTOR if holds_rotation else 1
        deviations[OFFSET] *= _HELD_FACTOR if holds_offset else 1
        for _ in range(_MAX_STEPS):
            rotations = self.rotations(mounting)
            perturbed = [self.rotations(mounting.corrected(step)) for step in _DIFFERENCE_STEP * np.eye(7)]
            mounting_jacobian = (
                np.stack([log_so3(each @ transposed(rotations)) for each in perturbed], axis=-1) / _DIFFERENCE_STEP
            )
            rotated = self._second @ transposed(rotations)
            residuals, rotation_jacobian, direction_jacobian = self._linearised(rotated, self._directions(rotated))
            noise = max(1.48 * float(np.median(self._medians(residuals))), _MIN_NOISE_RAD)
            roots = np.sqrt(self._weights(residuals, noise))[..., None] / noise
            rows = roots * np.concatenate([rotation_jacobian @ mounting_jacobian, residuals[..., None]], axis=-1)
            rows -= (
                roots * direction_jacobian @ _solved(roots * direction_jacobian, rows)
            )  # the directions are eliminated
            normals = transposed(rows[..., :7]) @ rows
            inverse = np.linalg.inv(normals[..., :7].sum(0) + np.diag(deviations**-2.0))
            prior_gradient = np.zeros(7)
            prior_gradient[BIAS] = mounting.gyro_bias / deviations[BIAS] ** 2
            step = -inverse @ (normals[..., 7].sum(0) + prior_gradient)
            mounting = mounting.corrected(step)
            if np.abs(step).max() < 2e-5:
                break
        # Pairs from one first view share its errors.
        shared = (np.unique(self._ends_s[:, 0])[:, None] == self._ends_s[:, 0]) @ normals[..., 7]
        return Fit(mounting, self.errors_rad(mounting), inverse + inverse @ shared.T @ shared @ inverse)

    def _directions(self, rotated: Array) -> Array:
        """Each pair's direction of travel: that which lies in all its epipolar planes."""
        normals = apply(skew(self._first), rotated)
        weights = self._is_real / (np.sqrt((normals**2).sum(-1)) + _MIN_NOISE_RAD)
        of_all = np.linalg.eigh(transposed(normals * weights[..., None]) @ normals)[1][:, None, :, 0]
        # A few false matches would mislead that one, so directions from two planes each are tried too.
        of_two = apply(skew(normals[:, :_HYPOTHESES]), normals[:, _HYPOTHESES : 2 * _HYPOTHESES])
        tried = np.hstack([of_all, of_two + 1e-12 * of_all])
        tried /= np.linalg.norm(tried, axis=-1, keepdims=True)
        sines = np.sqrt(1 + _EPIPOLE_FLOOR - (self._first @ transposed(tried)) ** 2)
        errors = np.median(np.abs(normals @ transposed(tried)) / sines, axis=1)
        directions: Array = tried[np.arange(len(tried)), errors.argmin(1)]
        for _ in range(4):
            residuals, _, direction_jacobian = self._linearised(rotated, directions)
            roots = np.sqrt(self._weights(residuals, 1.48 * self._medians(residuals)[:, None] + 1e-6))[..., None]
            directions = directions - _solved(roots * direction_jacobian, roots * residuals[..., None])[..., 0]
            directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        return directions

    def _linearised(self, rotated: Array, directions: Array) -> tuple[Array, Array, Array]:
        """The angles off the epipolar planes, and their Jacobians with respect to the rotation and the direction."""
        first, across = self._first, self._first @ transposed(skew(directions))
        along_first, along_second = first @ directions[..., None], rotated @ directions[..., None]
        sines = np.sqrt(1 + _EPIPOLE_FLOOR - (along_first**2 + along_second**2) / 2)
        residuals = (across * rotated).sum(-1, keepdims=True) / sines
        direction_jacobian = apply(skew(first), rotated) / sines
        direction_jacobian += residuals * (along_first * first + along_second * rotated) / (2 * sines**2)
        direction_jacobian -= (direction_jacobian @ directions[..., None]) * directions[:, None]
        return residuals[..., 0], apply(skew(rotated), across) / sines, direction_jacobian

    def _weights(self, residuals: Array, noise: Array | float) -> Array:
        weights: Array = self._is_real / (1 + (residuals / (2.4 * noise)) ** 2)
        return weights

    def _medians(self, residuals: Array) -> Array:
        ordered = np.sort(np.where(self._is_real, np.abs(residuals), math.inf), axis=1)
        medians: Array = ordered[np.arange(len(ordered)), self._is_real.sum(1) // 2]
        return medians


def _solved(matrices: Array, targets: Array) -> Array:
    """Least aligned for each pair. The damping fixes the direction's length, and handles a pair that did not move."""
    normal = transposed(matrices) @ matrices
    damping = 1e-6 * np.trace(normal, axis1=1, axis2=2)[:, None, None] + 1e-30
    return np.linalg.solve(normal + damping * np.eye(3), transposed(matrices) @ targets)
