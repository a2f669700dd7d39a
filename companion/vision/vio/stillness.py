"""Tells from the image that the camera stands still, and holds the filter there if the IMU agrees."""

import numpy as np

from companion.geometry.rotations import log_so3, skew
from companion.inertial.state import MOTION, VELOCITY
from companion.vision.tracks import Tracks
from companion.vision.vio.filter import WindowFilter
from companion.vision.vio.outliers import gate
from drivers.samples import NS_PER_S, Array

STILL_PX = 0.7
STILL_AFTER_S = 0.25
_FEWEST_FEATURES = 10
# Most, not all: someone may walk past. Not half: the far part of a scene stands still in flight too.
_STILL_PERCENTILE = 70
_SPEED_NOISE = 0.01


class StillnessWatch:
    """Compares each frame with the first of the still spell, so that slow motion adds up until it shows."""

    def __init__(self) -> None:
        self._reference: Tracks | None = None
        self._since_ns = 0

    def still_for_s(self, time_ns: int, tracks: Tracks) -> float:
        shifts = tracks.shifts_px(self._reference) if self._reference else np.empty(0)
        if len(shifts) < len(tracks) // 3 or not is_still(shifts):
            self._reference, self._since_ns = tracks, time_ns
        return (time_ns - self._since_ns) / NS_PER_S


def is_still(shifts_px: Array) -> bool:
    count = len(shifts_px)
    return bool(count >= _FEWEST_FEATURES and np.sort(shifts_px)[count * _STILL_PERCENTILE // 100] <= STILL_PX)


def linearise(window: WindowFilter, slot: int, rest_slot: int) -> tuple[Array, Array]:
    """Residual and Jacobian of: no velocity, and no turn or shift from one clone to another."""
    now, then = window.clones[slot], window.clones[rest_slot]
    jacobian = np.zeros((9, len(window.covariance)))
    jacobian[:3, MOTION] = window.state.plain_from_invariant()[VELOCITY]
    for sign, which, pose in ((1, slot, now), (-1, rest_slot, then)):
        plain = np.eye(6)
        plain[3:, :3] = -skew(pose.position)
        jacobian[3:, window.clone_columns(which)] += sign * plain
    moved = [window.state.velocity, log_so3(now.rotation @ then.rotation.T), now.position - then.position]
    return -np.concatenate(moved), jacobian


def hold_still(
    window: WindowFilter, slot: int, rest_slot: int, angle_rad: float, depth_m: float, still_s: float
) -> bool:
    """`angle_rad` is the motion that the image could hide. Returns whether the IMU agreed."""
    residual, jacobian = linearise(window, slot, rest_slot)
    hidden_m = angle_rad * depth_m
    noise = np.repeat([_SPEED_NOISE + hidden_m / still_s, angle_rad, hidden_m], 3) ** 2
    spread = jacobian @ window.covariance
    innovation = spread @ jacobian.T + np.diag(noise)
    if residual @ np.linalg.solve(innovation, residual) > gate(9):
        return False
    window.update(jacobian, spread, innovation, residual)
    return True
