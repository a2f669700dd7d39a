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

from companion.calibration.lens import Lens
from companion.geometry.quick import median
from companion.geometry.rotations import apply, exp_so3, log_so3, nearest_rotation, skew, transposed
from companion.vision.compiled import Floats1, Floats2, Floats3, Integers1, helper, kernel
from companion.vision.compiled.lens import unproject_all
from companion.vision.compiled.rotations import turn
from companion.vision.compiled.vectors import (
    Triple,
    add_row,
    added,
    cross,
    dot,
    put,
    rotated_back,
    scaled,
    solved,
    unit,
    upper_median,
)
from companion.vision.pausing import Paused
from companion.vision.tracker.corners import CornerFinder
from companion.vision.tracker.klt import Pyramid, normalise, track_patches
from drivers.samples import NS_PER_S, Array, CameraCalibration, Image

ROTATION, BIAS, OFFSET = slice(0, 3), slice(3, 6), 6

# Pairs of views.
_PYRAMID_LEVELS = 4  # one more than the tracker's, as there is no prediction
_EDGE_MARGIN_PX = 5  # nearer to the edge, much of the KLT window is outside the image
_MIN_CORNERS, _MIN_TRACKED_SHARE = 25, 0.6  # if more are lost the view has jumped, and many of the rest are false
_KEPT_SHARE = 0.7  # of the corners: finding new ones costs more than all the rest

# The fit.
_PRIOR_DEVIATIONS = np.array([1.0, 1.0, 1.0, 0.05, 0.05, 0.05, 0.2])  # in rad, rad/s and s: wide enough for any rig
_HELD_FACTOR = 1e-9  # on the prior deviation of an unknown that is not to move
_SUBSTEPS = 12  # of the gyro's integration over a pair, as the axis of rotation changes within it
_MAX_STEPS = 12  # of Gauss-Newton, which bounds the cost
_HYPOTHESES = 12  # for a pair's direction of travel: each takes two of its corners
_DIRECTION_STEPS = 4
_GUESSES_PER_PAUSE = 5  # these cost about as much as a step
_CAUCHY_SIGMAS = 2.4  # the scale of the robust loss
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
        self.first_ns = self._followed_ns = 0
        self._corners = corners
        self._lens = Lens(camera)
        self._finder = CornerFinder(camera.width, camera.height, corners, self._lens.clearance_px)
        self._image = Pyramid(np.empty((0, 0), np.uint8))
        self._first: Array = np.empty((0, 3))
        self._pixels: Array = np.empty((0, 2))

    def start(self, time_ns: int, image: Image) -> None:
        """If the image is the one last followed to, the corners are kept while there are enough."""
        if time_ns != self._followed_ns or len(self._pixels) < _KEPT_SHARE * self._corners:
            normalised, gain = normalise(image)
            self._image, self._pixels = Pyramid(normalised), self._finder.find(normalised, gain, np.empty((0, 2)))
        self.first_ns, self._first = time_ns, self._rays(self._pixels)

    def follow(self, time_ns: int, image: Image) -> ViewPair | None:
        """From the start to this image. None if too few corners are left."""
        previous, self._image = self._image, Pyramid(normalise(image)[0])
        pixels, found = track_patches(previous, self._image, self._pixels, self._pixels, _PYRAMID_LEVELS)
        second = self._rays(pixels)
        found &= self._lens.contains(pixels, _EDGE_MARGIN_PX) & np.isfinite(self._first + second).all(1)
        self._first, self._pixels, self._followed_ns = self._first[found], pixels[found], time_ns
        if found.sum() < max(_MIN_CORNERS, _MIN_TRACKED_SHARE * len(found)):
            return None
        return ViewPair(self.first_ns, time_ns, self._first, second[found])

    def _rays(self, pixels: Array) -> Array:
        guesses = self._lens.first_guess(pixels) if len(pixels) else pixels
        return unproject_all(self._lens.parameters, pixels, guesses)[2]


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
        self._counts = np.array([len(each.first) for each in pairs])
        self._is_real = np.arange(count) < self._counts[:, None]
        self._first = np.array([np.resize(each.first, (count, 3)) for each in pairs])
        self._second = np.array([np.resize(each.second, (count, 3)) for each in pairs])
        self._ends_s = (np.array([(each.first_ns, each.second_ns) for each in pairs]) - start_ns) / NS_PER_S
        self._gyro_s, self._angles = (gyro.times_ns - start_ns) / NS_PER_S, gyro.angles

    def rotations(self, mounting: Mounting) -> Array:
        """Of each pair: the first camera from the second, by the gyro."""
        rates = mounting.gyro_bias, mounting.imu_from_camera
        return _rotations(self._ends_s + mounting.time_offset_s, self._gyro_s, self._angles, *rates)

    def errors_rad(self, mounting: Mounting) -> Array:
        """Each pair's median."""
        return _directions(self._first, self._second @ transposed(self.rotations(mounting)), self._counts)[1]

    def first_guess(self, offsets_s: Sequence[float]) -> Paused[Mounting]:
        """Treats each pair as a pure rotation, which is poor in a near scene. So axis-aligned mountings compete too."""
        by_camera = log_so3(np.array([nearest_rotation(each) for each in transposed(self._first) @ self._second]))

        def matched(offset_s: float) -> tuple[float, Mounting]:
            by_gyro = log_so3(self.rotations(Mounting(np.eye(3), np.zeros(3), offset_s)))
            rotation = nearest_rotation(by_gyro.T @ by_camera)
            return float(np.abs(by_gyro @ rotation - by_camera).sum()), Mounting(rotation, np.zeros(3), offset_s)

        best = min(map(matched, offsets_s), key=lambda each: each[0])[1]
        aligned = [replace(best, imu_from_camera=each) for each in Rotation.create_group("O").as_matrix()]
        costs = []
        for each in best, *aligned:
            costs.append(np.log(self.errors_rad(each) + _MIN_NOISE_RAD).sum())
            if len(costs) % _GUESSES_PER_PAUSE == 0:
                yield
        return [best, *aligned][np.argmin(costs)]

    def refined(self, mounting: Mounting, holds_rotation: bool = False, holds_offset: bool = False) -> Paused[Fit]:
        deviations = _PRIOR_DEVIATIONS.copy()
        deviations[ROTATION] *= _HELD_FACTOR if holds_rotation else 1
        deviations[OFFSET] *= _HELD_FACTOR if holds_offset else 1
        for _ in range(_MAX_STEPS):
            yield
            rotations = self.rotations(mounting)
            perturbed = [self.rotations(mounting.corrected(step)) for step in _DIFFERENCE_STEP * np.eye(7)]
            mounting_jacobian = (
                np.stack([log_so3(each @ transposed(rotations)) for each in perturbed], axis=-1) / _DIFFERENCE_STEP
            )
            rotated = self._second @ transposed(rotations)
            directions, errors_rad = _directions(self._first, rotated, self._counts)
            residuals, rotation_jacobian, direction_jacobian = self._linearised(rotated, directions)
            noise = max(1.48 * median(errors_rad), _MIN_NOISE_RAD)
            roots = np.sqrt(self._is_real / (1 + (residuals / (_CAUCHY_SIGMAS * noise)) ** 2))[..., None] / noise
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


@kernel
def _rotations(ends_s: Floats2, gyro_s: Floats1, angles: Floats2, bias: Floats1, imu_from_camera: Floats2) -> Array:
    rotations = np.zeros((len(ends_s), 3, 3))
    for pair in range(len(ends_s)):
        rotations[pair, 0, 0] = rotations[pair, 1, 1] = rotations[pair, 2, 2] = 1.0
        later, after = (0.0, 0.0, 0.0), len(gyro_s) - 1
        for step in range(_SUBSTEPS, -1, -1):
            time_s = ends_s[pair, 0] + (ends_s[pair, 1] - ends_s[pair, 0]) * step / _SUBSTEPS
            while after > 1 and gyro_s[after - 1] >= time_s:
                after -= 1
            share = min(max((time_s - gyro_s[after - 1]) / (gyro_s[after] - gyro_s[after - 1]), 0.0), 1.0)
            angle = added(added(scaled(angles[after - 1], 1 - share), angles[after], share), bias, -time_s)
            if step < _SUBSTEPS:
                turn(rotated_back(imu_from_camera, added(later, angle, -1.0)), rotations[pair])
            later = angle
    return rotations


@kernel
def _directions(firsts: Floats3, seconds: Floats3, counts: Integers1) -> tuple[Array, Array]:
    """Each pair's direction of travel, which lies in all its epipolar planes, and the median angle off those."""
    directions, errors_rad, equations = np.empty((len(counts), 3)), np.empty(len(counts)), np.zeros((3, 4))
    normals, sizes = np.empty((firsts.shape[1], 3)), np.empty(firsts.shape[1])
    for pair in range(len(counts)):
        first, second, own = firsts[pair], seconds[pair], sizes[: counts[pair]]
        for row in range(len(own)):
            put(normals[row], cross(first[row], second[row]))
        # A few false matches would mislead a fit to all planes, so it begins at the best of those that two give.
        best, least = (1.0, 0.0, 0.0), math.inf
        for row in range(min(_HYPOTHESES, len(own) // 2)):
            tried = unit(added(cross(normals[row], normals[len(own) // 2 + row]), best, 1e-15))
            error = _median_error(first, second, normals, tried, own)
            if error < least:
                best, least = tried, error
        for _ in range(_DIRECTION_STEPS):
            limit = _CAUCHY_SIGMAS * (1.48 * least + 1e-6)
            for row in range(len(own)):
                along_first, along_second = dot(first[row], best), dot(second[row], best)
                sine = _sine(along_first, along_second)
                residual = dot(normals[row], best) / sine
                along = added(scaled(first[row], along_first), second[row], along_second)
                slope = added(scaled(normals[row], 1 / sine), along, residual / (2 * sine * sine))
                root = 1 / math.sqrt(1 + (residual / limit) ** 2)
                add_row(equations, scaled(added(slope, best, -dot(slope, best)), root), residual * root)
            damping = 1e-6 * (equations[0, 0] + equations[1, 1] + equations[2, 2]) + 1e-30
            best = unit(added(best, solved(equations, damping), -1.0))
            least = _median_error(first, second, normals, best, own)
        put(directions[pair], best)
        errors_rad[pair] = least
    return directions, errors_rad


@helper
def _sine(along_first: float, along_second: float) -> float:
    return math.sqrt(1 + _EPIPOLE_FLOOR - (along_first**2 + along_second**2) / 2)


@helper
def _median_error(first: Array, second: Array, normals: Array, direction: Triple, sizes: Array) -> float:
    for row in range(len(sizes)):
        sizes[row] = abs(dot(normals[row], direction)) / _sine(dot(first[row], direction), dot(second[row], direction))
    return upper_median(sizes)


def _solved(matrices: Array, targets: Array) -> Array:
    """Least aligned for each pair. The damping fixes the direction's length, and handles a pair that did not move."""
    normal = transposed(matrices) @ matrices
    damping = 1e-6 * np.trace(normal, axis1=1, axis2=2)[:, None, None] + 1e-30
    return np.linalg.solve(normal + damping * np.eye(3), transposed(matrices) @ targets)
