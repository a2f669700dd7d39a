"""Least squares between an odometry's positions and those that a pad shows: a scale for each axis, and an offset.

Drift makes the errors of neighbouring pairs alike, so the fit weighs them by their full covariance. Errors of the
camera that would pass for scale are unknowns too: a camera tilted by 1 degree makes a climb look like a level move.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from companion.geometry.poses import Poses
from companion.geometry.rotations import apply, skew, transposed
from companion.markers.location import Location
from companion.navigation.markers.models import CAMERA_DEVIATIONS, JITTER_RAD
from companion.navigation.trail import Passage
from drivers.samples import Array

_WIDE = 0.5  # the deviation of an axis from the common scale, where nothing is to be assumed
_WIDE_INFORMATION = np.linalg.inv(100.0 + _WIDE**2 * np.eye(3))
_OFFSET_DEVIATION_M, _LEVER_DEVIATION_M = 1e3, 0.05
_OUTLIER_BEYOND, _ROUNDS = 14.0, 7
_MOST_ODD_SHARE = 0.35
# The odometry's own errors draw a slope toward zero, by their share of its motion. Both figures are in units of
# the variance that is assumed for them: how much of them a pair has, and how much motion an axis needs to count.
_ERRORS_PER_PAIR, _LEAST_MOTION_PER_PAIR = 0.5, 3.0


@dataclass(frozen=True, slots=True, eq=False)
class Pair:
    odometry: Passage
    location: Location
    imu_from_camera: Poses


@dataclass(frozen=True, slots=True, eq=False)
class ScaleFit:
    """What the pairs alone say of the three scales, in multiples of `unit`. It may be nothing, for any axis."""

    unit: float
    information: Array
    weighted: Array  # the information times the scales
    shares: Array  # of the motion, by axis

    def along_motion(self) -> tuple[float, float]:
        """The scale in the direction that was flown, and its deviation as a share."""
        covariance = np.linalg.inv(self.information + _WIDE_INFORMATION)
        scale = self.shares @ covariance @ (self.weighted + _WIDE_INFORMATION.sum(1))
        deviation = math.sqrt(self.shares @ covariance @ self.shares)
        return (self.unit * scale, deviation / scale) if scale > 0 else (self.unit, math.inf)

    def leaning_on(self, expected: Array, covariance: Array) -> tuple[Array, Array]:
        """The scales and their covariance, as shares. The less an axis moved, the more it follows these."""
        prior = np.linalg.inv(covariance * np.outer(expected, expected) / self.unit**2)
        spread = np.linalg.inv(self.information + prior)
        scales = spread @ (self.weighted + prior @ expected / self.unit)
        return self.unit * scales, spread / np.outer(scales, scales)


def fit_scales(
    pairs: Sequence[Pair], imu_from_sensor: Poses, jitter_m: float, drift_per_root_m: float
) -> ScaleFit | None:
    """None if the two tracks are not of one shape, as when the pad is carried about."""
    attitudes = np.array([each.odometry.odom_from_sensor for each in pairs]) @ imu_from_sensor.rotation.T
    cameras = attitudes @ np.array([each.imu_from_camera.rotation for each in pairs])
    sights = apply(cameras, np.array([each.location.pose.position for each in pairs]))
    levers = np.array([each.imu_from_camera.position for each in pairs]) - imu_from_sensor.position
    to_pad = sights + apply(attitudes, levers)
    theirs, ours = to_pad.mean(0) - to_pad, np.array([each.odometry.position for each in pairs])
    ours = ours - ours.mean(0)
    if not (ours.any() and theirs.any()):
        return None
    unit = _typical_ratio(theirs, ours)

    rates = unit * np.array([each.odometry.velocity for each in pairs])
    rates += np.cross([each.odometry.turn_rate for each in pairs], to_pad)
    edges = apply(cameras, np.array([each.location.per_edge_px for each in pairs]))
    one = np.broadcast_to(np.eye(3), attitudes.shape)
    design = np.dstack([one * unit * ours[:, None], one, attitudes, skew(sights) @ attitudes, rates, edges])
    others = np.concatenate([np.repeat([_OFFSET_DEVIATION_M, _LEVER_DEVIATION_M], 3), CAMERA_DEVIATIONS]) ** -2

    white = cameras @ np.array([each.location.covariance[:3, :3] for each in pairs]) @ transposed(cameras)
    white += jitter_m**2 * one - JITTER_RAD**2 * skew(sights) @ skew(sights)
    way_m = np.append(0, np.linalg.norm(np.diff(unit * ours, axis=0), axis=1).cumsum())
    drift = np.kron(drift_per_root_m**2 * np.minimum.outer(way_m, way_m), np.eye(3))
    equations = _robust_equations(design.reshape(theirs.size, -1), theirs - unit * ours, white, drift, others)
    if equations is None:
        return None
    normal, weighted = equations

    taken = normal[:3, 3:] @ np.linalg.inv(normal[3:, 3:] + np.diag(others))
    information, weighted = normal[:3, :3] - taken @ normal[3:, :3], weighted[:3] - taken @ weighted[3:]
    bias = _ERRORS_PER_PAIR / np.maximum(normal.diagonal()[:3] / len(pairs) - _LEAST_MOTION_PER_PAIR, 1e-3)
    kept = np.linalg.inv(np.eye(3) + information * bias**2)
    spreads = (ours**2).sum(0)
    return ScaleFit(unit, kept @ information, kept @ (weighted + information.sum(1)), spreads / spreads.sum())


def _typical_ratio(theirs: Array, ours: Array) -> float:
    lengths = [np.median(np.linalg.norm(each[:, None] - each, axis=-1)) for each in (theirs, ours)]
    return float(max(lengths[0], 1e-12) / max(lengths[1], 1e-12))


def _robust_equations(
    design: Array, misfits: Array, white: Array, drift: Array, others: Array
) -> tuple[Array, Array] | None:
    """The normal equations, once each pair that the others contradict has had its noise raised."""
    count, prior, white = len(white), block_diag(_WIDE_INFORMATION, np.diag(others)), white.copy()
    each, were_odd = np.arange(count), np.zeros(count, bool)
    for _ in range(_ROUNDS):
        covariance = drift.copy()
        covariance.reshape(count, 3, count, 3)[each, :, each] += white
        weights = np.linalg.inv(covariance)
        pulls = weights @ design
        normal = design.T @ pulls
        left = weights - pulls @ np.linalg.solve(normal + prior, pulls.T)
        forces = (left @ misfits.ravel()).reshape(count, 3)
        # How far each pair is from where the others would put it.
        aside = np.linalg.solve(left.reshape(count, 3, count, 3)[each, :, each] + 1e-9 * np.eye(3), forces[..., None])
        statistics = (forces * aside[..., 0]).sum(1)
        # An outlier also pulls its neighbours, so the worst go first.
        is_odd = statistics > max(_OUTLIER_BEYOND, statistics.max() / 3)
        if not is_odd.any():
            return (normal, pulls.T @ misfits.ravel()) if were_odd.mean() <= _MOST_ODD_SHARE else None
        white[is_odd] += 4 * (aside @ transposed(aside))[is_odd]
        were_odd |= is_odd
    return None
