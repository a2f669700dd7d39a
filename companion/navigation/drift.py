"""How much an odometry's frame is taken to drift: what it admits itself, plus a share of the way it has come."""

import numpy as np

from drivers.samples import Array, OdometryPose

# A filter's own covariance knows nothing of lens, baseline and tracking bias.
_YAW_PER_ROOT_METRE = 5e-4
_POSITION_PER_ROOT_METRE = 0.004
_SCALE_ERROR = 0.007


class DriftModel:
    def __init__(self, first: OdometryPose) -> None:
        self._start = self._last = first.position
        self._path_m = 0.0
        self._charged: Array = np.zeros(4)

    def growth(self, pose: OdometryPose) -> Array:
        """The variance of yaw and position to add since the last call. It is never taken back."""
        self._path_m += float(np.linalg.norm(pose.position - self._last))
        self._last = pose.position
        before, self._charged = self._charged, np.maximum(self._charged, self._variances(pose))
        return self._charged - before

    def _variances(self, pose: OdometryPose) -> Array:
        own = pose.covariance.diagonal()
        level = (own[6] + own[7]) / 2
        away = (_SCALE_ERROR * np.linalg.norm(pose.position - self._start)) ** 2
        walked = self._path_m * np.array([_YAW_PER_ROOT_METRE, *[_POSITION_PER_ROOT_METRE] * 3]) ** 2
        variances: Array = walked + np.array([own[2], level + away, level + away, own[8] + away])
        return variances
