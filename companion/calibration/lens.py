"""Between pixels and normalised image coordinates (x/z, y/z), for the supported lens models."""

import math
from copy import copy
from dataclasses import replace

import cv2
import numpy as np
from numpy.typing import NDArray

from companion.geometry.quick import identity
from companion.geometry.rotations import exp_so3
from drivers.samples import Array, CameraCalibration, Image

# Normalised coordinates run off to infinity at 90 degrees.
MAX_OFF_AXIS_RAD = math.radians(80)
LENS_TERMS = 6  # that can be refined: fx, fy, cx, cy, and the first two radial terms
_MAX_NEWTON_STEPS = 20  # a pixel that has not converged by then has no ray
_CONVERGED_PX = 0.1  # a last Newton step of this size leaves an error of some 1e-5 px
_DIFFERENCE_STEP = 1e-6  # in normalised coordinates, for the numerical Jacobian


class Lens:
    def __init__(self, calibration: CameraCalibration) -> None:
        self._stated = calibration
        self.width, self.height = calibration.width, calibration.height
        fx, fy, cx, cy = calibration.intrinsics
        self.focal_px = (fx + fy) / 2
        self._focal = np.array([fx, fy], dtype=float)
        self._centre = np.array([cx, cy])
        self._xi, *terms = (0.0,) * (calibration.distortion_model != "omni") + tuple(calibration.distortion)
        self._focal *= 1 + self._xi
        self.clearance_px = None if calibration.mask is None else _clearance_px(calibration.mask)
        self._equidistant = calibration.distortion_model == "equidistant"
        self._terms = np.zeros(14)
        self._terms[: len(terms)] = terms
        self._tilt = _sensor_tilt(*self._terms[12:]) if self._terms[12:].any() else None

    @property
    def side_radius(self) -> float:
        """About the radius on which the radial terms act at the image's side."""
        return float(self.width / 2 / self._focal[0])

    @property
    def parameters(self) -> Array:
        """For compiled code: `vision/compiled/lens.py` names them."""
        limits = self._xi, self._equidistant, self.width, self.height, math.tan(MAX_OFF_AXIS_RAD)
        tilt = identity(3) if self._tilt is None else self._tilt
        return np.concatenate([self._focal, self._centre, limits, self._terms[:12], tilt.ravel()])

    def changed(self, change: Array) -> "Lens":
        """With this added to its `LENS_TERMS`."""
        other = copy(self)
        other._focal, other._centre = self._focal + change[:2] * (1 + self._xi), self._centre + change[2:4]
        other._terms = self._terms.copy()
        other._terms[:2] += change[4:]
        other.focal_px = self.focal_px + float(change[0] + change[1]) / 2
        return other

    def calibration(self) -> CameraCalibration:
        (fx, fy), (cx, cy) = (self._focal / (1 + self._xi)).tolist(), self._centre.tolist()
        first = int(self._stated.distortion_model == "omni")
        terms = (*self._stated.distortion[:first], *self._terms[: max(len(self._stated.distortion) - first, 4)])
        return replace(self._stated, intrinsics=(fx, fy, cx, cy), distortion=tuple(map(float, terms)))

    def to_pixels(self, normalised: Array) -> Array:
        pixels: Array = self._distorted(self._unified(normalised)) * self._focal + self._centre
        return pixels

    def linearise(self, normalised: Array) -> tuple[Array, Array]:
        """For (N, 2) points: their pixels, and the (N, 2, 2) Jacobians of those."""
        steps = np.array([[[0.0, 0.0]], [[_DIFFERENCE_STEP, 0.0]], [[0.0, _DIFFERENCE_STEP]]])
        pixels = self.to_pixels(normalised + steps)
        return pixels[0], (pixels[1:] - pixels[0]).transpose(1, 2, 0) / _DIFFERENCE_STEP

    def to_normalised(self, pixels: Array) -> Array:
        """For (N, 2) pixels. NaN where the model has no ray, as in the corners of a fisheye image."""
        return self.unproject(pixels)[0]

    def unproject(self, pixels: Array, guess: Array | None = None) -> tuple[Array, Array]:
        """`to_normalised`, and the Jacobians of the pixels with respect to the normalised coordinates there."""
        if not len(pixels):
            return np.empty((0, 2)), np.empty((0, 2, 2))
        normalised = self.first_guess(pixels.astype(float)) if guess is None else guess.copy()
        with np.errstate(all="ignore"):
            for _ in range(_MAX_NEWTON_STEPS):
                reached, jacobian = self.linearise(normalised)
                error = pixels - reached
                determinant = jacobian[:, 0, 0] * jacobian[:, 1, 1] - jacobian[:, 0, 1] * jacobian[:, 1, 0]
                unconverged = np.hypot(error[:, 0], error[:, 1]) > _CONVERGED_PX
                normalised[:, 0] += (jacobian[:, 1, 1] * error[:, 0] - jacobian[:, 0, 1] * error[:, 1]) / determinant
                normalised[:, 1] += (jacobian[:, 0, 0] * error[:, 1] - jacobian[:, 1, 0] * error[:, 0]) / determinant
                if not unconverged.any():
                    break
            # A polynomial folds back outside the calibrated field: a root there is not a ray.
            folded = ~(determinant > 0) | ~(jacobian[:, 0, 0] > 0)
            too_wide = np.hypot(normalised[:, 0], normalised[:, 1]) > math.tan(MAX_OFF_AXIS_RAD)
        normalised[unconverged | folded | too_wide] = np.nan
        return normalised, jacobian

    def first_guess(self, pixels: Array) -> Array:
        """For `unproject`. There must be at least one pixel."""
        if self._equidistant:
            distorted = (pixels - self._centre) / self._focal
            angle = np.maximum(np.hypot(distorted[:, 0], distorted[:, 1]), 1e-9)[:, None]
            guess: Array = distorted * np.tan(np.minimum(angle, MAX_OFF_AXIS_RAD)) / angle
            return guess
        (fx, fy), (cx, cy) = self._focal, self._centre
        matrix = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]], dtype=float)
        points = np.asarray(cv2.undistortPoints(pixels[:, None], matrix, self._terms), dtype=float).reshape(-1, 2)
        return self._off_sphere(points) if self._xi else points

    def contains(self, pixels: Array, margin_px: float = 0.0) -> NDArray[np.bool_]:
        """Whether the pixels are this far inside the image, and twice as far from what its mask hides."""
        x, y = pixels[..., 0], pixels[..., 1]
        inside: NDArray[np.bool_] = (
            (x >= margin_px) & (y >= margin_px) & (x <= self.width - 1 - margin_px) & (y <= self.height - 1 - margin_px)
        )
        if self.clearance_px is not None:
            inside[inside] = self.clearance_px[y[inside].astype(int), x[inside].astype(int)] > 2 * margin_px
        return inside

    def _unified(self, normalised: Array) -> Array:
        """Onto the unit sphere, which is then seen from xi behind its centre."""
        if not self._xi:
            return normalised
        seen: Array = normalised / (1 + self._xi * np.sqrt(1 + (normalised * normalised).sum(-1, keepdims=True)))
        return seen

    def _distorted(self, points: Array) -> Array:
        return self._fisheye(points) if self._equidistant else self._radial_tangential(points)

    def _off_sphere(self, points: Array) -> Array:
        r2 = (points * points).sum(1, keepdims=True)
        reach = (self._xi + np.sqrt(np.maximum(1 + (1 - self._xi**2) * r2, 0))) / (1 + r2)
        normalised: Array = points * reach / np.maximum(reach - self._xi, math.cos(MAX_OFF_AXIS_RAD))
        return normalised

    def _fisheye(self, normalised: Array) -> Array:
        k1, k2, k3, k4 = self._terms[:4]
        radius = np.maximum(np.hypot(normalised[..., 0], normalised[..., 1]), 1e-12)
        angle = np.arctan(radius)
        a2 = angle * angle
        distorted: Array = normalised * (angle * (1 + a2 * (k1 + a2 * (k2 + a2 * (k3 + a2 * k4)))) / radius)[..., None]
        return distorted

    def _radial_tangential(self, normalised: Array) -> Array:
        k1, k2, p1, p2, k3, k4, k5, k6, s1, s2, s3, s4 = self._terms[:12].tolist()
        x, y = normalised[..., 0], normalised[..., 1]
        r2 = x * x + y * y
        radial = 1 + r2 * (k1 + r2 * (k2 + r2 * k3))
        if k4 or k5 or k6:
            radial /= 1 + r2 * (k4 + r2 * (k5 + r2 * k6))
        gain = radial + 2 * (p1 * y + p2 * x)
        distorted = np.empty(normalised.shape)
        distorted[..., 0] = x * gain + r2 * (p2 + s1 + s2 * r2)
        distorted[..., 1] = y * gain + r2 * (p1 + s3 + s4 * r2)
        if self._tilt is None:
            return distorted
        tilted = distorted @ self._tilt[:, :2].T + self._tilt[:, 2]
        return tilted[..., :2] / tilted[..., 2:]


def _clearance_px(mask: Image) -> Image:
    """Each pixel's distance from the nearest hidden one, up to 255."""
    return np.minimum(cv2.distanceTransform(mask, cv2.DIST_C, 3), 255).astype(np.uint8)


def _sensor_tilt(about_x: float, about_y: float) -> Array:
    """The homography of a sensor that is not square to the optical axis (OpenCV's last two terms)."""
    rotation = exp_so3(np.array([0.0, -about_y, 0.0])) @ exp_so3(np.array([-about_x, 0.0, 0.0]))
    along_axis = np.array([[rotation[2, 2], 0, -rotation[0, 2]], [0, rotation[2, 2], -rotation[1, 2]], [0, 0, 1]])
    homography: Array = along_axis @ rotation
    return homography


def rays(points: Array) -> Array:
    """Unit vectors through (N, 2) normalised image points."""
    directions = np.ones((len(points), 3))
    directions[:, :2] = points
    unit: Array = directions / np.sqrt(np.vecdot(directions, directions))[:, None]
    return unit
