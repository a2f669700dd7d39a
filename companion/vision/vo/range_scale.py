"""Holds the scale of `vo`'s map to the rangefinder, with a Kalman filter of one state: the scale's logarithm."""

import math

import numpy as np

from companion.geometry.poses import Poses
from companion.vision.projection import reanchor
from companion.vision.ranging import GATE_CHI_SQUARE, Spot
from companion.vision.vo.local_map import LocalMap

# Of the scale, at each keyframe. It is more than the map drifts, as one patch's error lasts for several keyframes.
_WALK_SHARE = 0.002
_LENS_SHARE = 0.01  # an error of the focal length is one of level distances too, and the range does not show it
_DEPTH_SHARE = 0.05  # a point that is less certain than this still leans to the depth that it was first given


class RangeScale:
    def __init__(self, deviation: float) -> None:
        """`deviation` is that of the new map's scale, as a share."""
        self._variance = deviation**2
        self.is_measured = False

    @property
    def deviation(self) -> float:
        return math.sqrt(self._variance + _LENS_SHARE**2)

    def update(self, local_map: LocalMap, spot: Spot | None) -> float:
        """At each keyframe. Returns the factor by which it has scaled the map about that keyframe."""
        self._variance += _WALK_SHARE**2
        if spot is None:
            return 1.0
        points, newest = local_map.points, local_map.newest
        shares = np.sqrt(np.abs(points.covariances[:, 2, 2])) / np.maximum(points.values[:, 2], 1e-9)
        is_known = newest.tracks.find(points.ids)[0] & (shares < _DEPTH_SHARE)
        points, shares = points.only(is_known), shares[is_known]
        seen = reanchor(points.values, Poses(points.anchor_rotations, points.anchor_positions), newest.camera)[0]
        rows = spot.nearest(seen[:, :2])
        if (patch := spot.patch(seen[rows], (shares * seen[:, 2])[rows] ** 2)) is None:
            return 1.0
        error, innovation = math.log(patch.ratio), self._variance + patch.deviation**2
        if error**2 > GATE_CHI_SQUARE * innovation:
            return 1.0
        gain, self.is_measured = self._variance / innovation, True
        self._variance *= 1 - gain
        local_map.rescale(factor := math.exp(-gain * error))
        return factor
