"""Rotation alignment: how the odometry's sensor sits on the IMU, from how the two have turned."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from companion.geometry.rotations import exp_so3, log_so3, nearest_rotation, transposed
from companion.inertial.preintegration import Interval, chained_rotations
from companion.navigation import tuning
from drivers.samples import Array


@dataclass(frozen=True, slots=True, eq=False)
class Prior:
    value: Array
    deviation: float


@dataclass(frozen=True, slots=True, eq=False)
class RotationFit:
    imu_from_sensor: Array
    deviation: float  # about its least certain axis
    gyro_bias: Array
    attitudes: Array  # (N, 3, 3), the odometry's frame from the IMU, by the gyro
    misfit: float  # RMS, in radians


def align_rotation(
    rotations: Array, intervals: Sequence[Interval], gyro_bias: Prior, mounting: Prior | None
) -> RotationFit:
    """`rotations` are the odometry's. Rotations about two axes are needed, unless the mounting is roughly known."""
    mount = mounting.value if mounting else _first_guess(rotations, intervals)
    first, bias, misfit = rotations[0] @ mount.T, gyro_bias.value, 0.01
    weights = np.repeat([0, gyro_bias.deviation**-2, mounting.deviation**-2 if mounting else 0.1], 3)
    for _ in range(tuning.ITERATIONS):
        residuals, jacobian = linearise(rotations, intervals, first, bias, mount)
        misfit = max(math.sqrt(np.mean(residuals**2)), tuning.JITTER.least[0])
        variance = (2 * misfit) ** 2  # an odometry's attitude errors last longer than one pose
        covariance = np.linalg.inv(jacobian.T @ jacobian / variance + np.diag(weights))
        to_mounting = log_so3(mounting.value @ mount.T) if mounting else np.zeros(3)
        pull = weights * np.concatenate([np.zeros(3), gyro_bias.value - bias, to_mounting])
        step = covariance @ (jacobian.T @ residuals / variance + pull)
        first, bias, mount = exp_so3(step[:3]) @ first, bias + step[3:6], exp_so3(step[6:]) @ mount
    deviation = math.sqrt(np.linalg.eigvalsh(covariance[6:, 6:])[-1])
    return RotationFit(mount, deviation, bias, first @ chained_rotations(intervals, bias)[0], misfit)


def linearise(
    rotations: Array, intervals: Sequence[Interval], first: Array, gyro_bias: Array, mount: Array
) -> tuple[Array, Array]:
    """By the IMU's first attitude, the gyro's bias and the mounting."""
    by_gyro, by_bias = chained_rotations(intervals, gyro_bias)
    attitudes = first @ by_gyro
    jacobian = np.dstack([np.broadcast_to(np.eye(3), by_gyro.shape), first @ by_bias, attitudes])
    return log_so3(rotations @ transposed(attitudes @ mount)).ravel(), jacobian.reshape(-1, 9)


def _first_guess(rotations: Array, intervals: Sequence[Interval]) -> Array:
    """The two angular rates differ by the mounting and by the bias, which their means take up."""
    durations_s = np.array([[each.duration_s] for each in intervals])
    theirs = log_so3(transposed(rotations[:-1]) @ rotations[1:]) / durations_s
    ours = log_so3(np.array([each.rotation for each in intervals])) / durations_s
    return nearest_rotation((ours - ours.mean(0)).T @ (theirs - theirs.mean(0)))
