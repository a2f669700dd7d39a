"""How much an odometry's frame is taken to drift from one pose to the next."""

import math
from dataclasses import dataclass

import numpy as np

from companion.geometry.rotations import log_so3
from drivers.samples import NS_PER_S, Array, ExternalPose, OdometryPose, VisualPose

# Of turn (rad), position (m) and scale (a share). `vio`'s own covariance knows nothing of lens and tracking bias.
_VIO_PER_ROOT_METRE = np.array([5e-4, 0.004, 0.001])
_EXTERNAL_PER_ROOT_METRE = np.array([0.001, 0.02, 0.004])
_EXTERNAL_PER_ROOT_SECOND = np.array([2e-4, 0.002, 2e-4])
_EXTERNAL_PER_ROOT_RADIAN = np.array([0.003, 0.0, 0.002])
# `vo` drifts as its view is renewed: for each root depth flown, in tilt, yaw, position (in depths) and scale.
_VISUAL_PER_ROOT_DEPTH = np.array([1e-3, 4e-4, 5e-4, 1e-3])
_VISUAL_PER_ROOT_RADIAN = np.array([5e-4, 5e-4, 5e-4, 5e-4])
_VISUAL_NEAR_M = 40.0  # a nearer scene hides and warps its features, and costs more for each depth


@dataclass(frozen=True, slots=True, eq=False)
class Drift:
    """Variances."""

    turn: Array  # (3,)
    position: Array  # (3,)
    scale: float


class VioDrift:
    """What the odometry admits itself, plus a share of the way it has come."""

    def __init__(self) -> None:
        self._last: Array | None = None
        self._admitted: Array = np.zeros(3)

    def until(self, pose: OdometryPose) -> Drift:
        """Since the last pose that was charged. What was admitted is never taken back."""
        moved_m = 0.0 if self._last is None else float(np.linalg.norm(pose.position - self._last))
        turn, position, scale = moved_m * _VIO_PER_ROOT_METRE**2
        yaw, level, down = np.maximum(_own_variances(pose) - self._admitted, 0) * (self._last is not None)
        return Drift(np.array([0, 0, turn + yaw]), position + np.array([level, level, down]), scale)

    def charge(self, pose: OdometryPose) -> None:
        self._last, self._admitted = pose.position, np.maximum(self._admitted, _own_variances(pose))


def _own_variances(pose: OdometryPose) -> Array:
    own = pose.covariance.diagonal()
    return np.array([own[2], (own[6] + own[7]) / 2, own[8]])


def visual_drift(earlier: VisualPose, later: VisualPose, scale_unrest: float) -> Drift:
    depths = math.dist(later.position, earlier.position) / later.depth_m
    turned = math.hypot(*log_so3(earlier.odom_from_camera.T @ later.odom_from_camera))
    roughness = 1 + min(_VISUAL_NEAR_M / later.depth_m, 8)
    tilt, yaw, position, scale = roughness * (
        depths * _VISUAL_PER_ROOT_DEPTH**2 + min(turned, 10 * depths) * _VISUAL_PER_ROOT_RADIAN**2 / 10
    )
    return Drift(np.array([tilt, tilt, yaw]), np.full(3, position * later.depth_m**2), scale * scale_unrest)


def external_drift(earlier: ExternalPose, later: ExternalPose, scale: float, scale_unrest: float) -> Drift:
    """`scale_unrest` multiplies the scale's variance."""
    moved_m = scale * math.dist(later.position, earlier.position)
    turned = math.hypot(*log_so3(earlier.odom_from_sensor.T @ later.odom_from_sensor))
    turn, position, of_scale = (
        moved_m * _EXTERNAL_PER_ROOT_METRE**2
        + (later.time_ns - earlier.time_ns) / NS_PER_S * _EXTERNAL_PER_ROOT_SECOND**2
        + turned * _EXTERNAL_PER_ROOT_RADIAN**2
    )
    return Drift(np.full(3, turn), np.full(3, position), of_scale * scale_unrest)
