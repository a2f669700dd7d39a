"""Least squares between an odometry's positions and those that a pad shows: a scale for each axis, and an offset.

Drift makes the errors of neighbouring pairs alike, so the fit weighs them by their full covariance. Errors of the
camera that would pass for scale are unknowns too: a camera tilted by 1 degree makes a climb look like a level move.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from companion.geometry.poses import Poses
from companion.geometry.rotations import apply, exp_so3, log_so3, skew, transposed
from companion.markers.location import Location
from companion.navigation import tuning
from drivers.samples import NS_PER_S, Array

# Of three scales of which nothing is assumed, but that they are of one order.
_WIDE_INFORMATION = np.linalg.inv(100.0 + 0.5**2 * np.eye(3))


@dataclass(frozen=True, slots=True, eq=False)
class Pair:
    """A view, and the odometry at its time: on the odometry's axes, and in its units."""

    time_ns: int
    location: Location
    imu_from_camera: Poses
    odometry: Poses
    velocity: Array
    angular_rate: Array


def paired(
    time_ns: int, location: Location, imu_from_camera: Poses, trail: Sequence[tuple[int, Poses]], last: Pair | None
) -> Pair | None:
    """None if the odometry's trail does not cover the view, or the camera has hardly moved since the last pair."""
    if last:
        before, after = (each.pose.position @ each.pose.rotation for each in (last.location, location))
        if math.dist(before, after) < tuning.PAIR_SPACING[0] + tuning.PAIR_SPACING[1] * location.range_m:
            return None
    for (end_ns, end), (start_ns, start) in pairwise(reversed(trail)):
        duration_s, elapsed_s = (end_ns - start_ns) / NS_PER_S, (time_ns - start_ns) / NS_PER_S
        if 0 < elapsed_s <= duration_s < 1.5 * tuning.STEP_S:
            velocity = (end.position - start.position) / duration_s
            rate = log_so3(end.rotation @ start.rotation.T) / duration_s
            odometry = Poses(exp_so3(elapsed_s * rate) @ start.rotation, start.position + elapsed_s * velocity)
            return Pair(time_ns, location, imu_from_camera, odometry, velocity, rate)
    return None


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

    def with_prior(self, expected: Array, covariance: Array) -> tuple[Array, Array]:
        """The scales and their covariance, as shares. The less an axis moved, the more it follows the expected ones."""
        prior = np.linalg.inv(covariance * np.outer(expected, expected) / self.unit**2)
        spread = np.linalg.inv(self.information + prior)
        scales = spread @ (self.weighted + prior @ expected / self.unit)
        return self.unit * scales, spread / np.outer(scales, scales)


def fit_scales(
    pairs: Sequence[Pair], imu_from_sensor: Poses, jitter_m: float, drift_per_root_m: float
) -> ScaleFit | None:
    """None if the two tracks are not of one shape, as when the pad is carried about."""
    attitudes = np.array([each.odometry.rotation for each in pairs]) @ imu_from_sensor.rotation.T
    cameras = attitudes @ np.array([each.imu_from_camera.rotation for each in pairs])
    sights = apply(cameras, np.array([each.location.pose.position for each in pairs]))
    levers = np.array([each.imu_from_camera.position for each in pairs]) - imu_from_sensor.position
    to_pad = sights + apply(attitudes, levers)
    theirs, ours = to_pad.mean(0) - to_pad, np.array([each.odometry.position for each in pairs])
    ours = ours - ours.mean(0)
    if not (ours.any() and theirs.any()):
        return None
    unit = _typical_ratio(theirs, ours)

    rates = unit * np.array([each.velocity for each in pairs])
    rates += np.cross([each.angular_rate for each in pairs], to_pad)
    edges = apply(cameras, np.array([each.location.per_edge_px for each in pairs]))
    one = np.broadcast_to(np.eye(3), attitudes.shape)
    design = np.dstack([one * unit * ours[:, None], one, attitudes, skew(sights) @ attitudes, rates, edges])
    others = np.concatenate([np.repeat([1e3, tuning.UNKNOWN_LEVER_M / 2], 3), tuning.CAMERA_ERRORS]) ** -2

    white = cameras @ np.array([each.location.covariance[:3, :3] for each in pairs]) @ transposed(cameras)
    white += jitter_m**2 * one - tuning.CAMERA_JITTER_RAD**2 * skew(sights) @ skew(sights)
    flown_m = np.append(0, np.linalg.norm(np.diff(unit * ours, axis=0), axis=1).cumsum())
    drift = np.kron(drift_per_root_m**2 * np.minimum.outer(flown_m, flown_m), np.eye(3))
    equations = _robust_equations(design.reshape(theirs.size, -1), theirs - unit * ours, white, drift, others)
    if equations is None:
        return None
    normal, weighted = equations

    taken = normal[:3, 3:] @ np.linalg.inv(normal[3:, 3:] + np.diag(others))
    information, weighted = normal[:3, :3] - taken @ normal[3:, :3], weighted[:3] - taken @ weighted[3:]
    # The odometry's own errors draw a slope toward zero, by their share of its motion on that axis.
    bias = 0.5 / np.maximum(normal.diagonal()[:3] / len(pairs) - tuning.LEAST_MOTION_PER_PAIR, 1e-3)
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
    each, outliers = np.arange(count), np.zeros(count, bool)
    for _ in range(tuning.MOST_ITERATIONS // 2):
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
        is_outlier = statistics > max(tuning.GATE, statistics.max() / 3)
        if not is_outlier.any():
            return (normal, pulls.T @ misfits.ravel()) if outliers.mean() <= tuning.MOST_OUTLIER_SHARE else None
        white[is_outlier] += 4 * (aside @ transposed(aside))[is_outlier]
        outliers |= is_outlier
    return None
