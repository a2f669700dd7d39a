"""The rangefinder as the depth of the features round its beam.

It says nothing of the height, so the ground may rise and fall as it likes. Only the patch round the beam's spot must be
flat, and the features themselves show whether it is. A plane's inverse depth is linear in the image's coordinates.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from companion.config.schema import RangeConfig
from companion.geometry.poses import Poses
from companion.geometry.rotations import exp_so3
from companion.inertial.beam import Beam, beam_of
from companion.inertial.buffer import ImuBuffer
from companion.vision.tracks import Indices
from drivers.samples import NS_PER_S, Array, RangeSample

_MAX_AGE_NS = 12 * NS_PER_S // 100  # a sensor at 10 Hz always has a reading this near to a frame
_KEPT_NS = 3 * NS_PER_S  # covers the window of an initialisation
_MOST_KEPT = 3000
_MIN_DEPTH_M = 0.05
GATE_CHI_SQUARE = 11.0  # the 99.9 % point

# The patch. Distances from the spot are in the image, where a unit is about a radian.
PATCH_FEATURES, MIN_PATCH_FEATURES = 10, 6  # a plane has three unknowns, and the rest show whether it is one
_PATCH_RADIUS = 0.45
_MAX_LEVERAGE = 1.0  # beyond this the spot is not among the features, and its depth would be extrapolated
_MAX_RELIEF_SHARE = 0.03  # of the depth, beyond the features' own noise: more is an edge, or a tree
_MIN_RELIEF_SHARE = 0.003
# Where parallax has not yet shown the patch, it is taken to face the beam, within this roughness and this slope.
_ASSUMED_RELIEF_SHARE, _ASSUMED_SLOPE = 0.04, 0.25


@dataclass(frozen=True, slots=True, eq=False)
class Spot:
    """Where the beam meets the scene, as a camera sees it."""

    point: Array  # normalised image coordinates
    inverse_depth: float
    deviation: float  # as a share

    def nearest(self, points: Array) -> Indices:
        """The rows of the patch, among (N, 2) features."""
        distances = np.linalg.norm(points - self.point, axis=1)
        rows = np.argsort(distances, kind="stable")[:PATCH_FEATURES]
        near: Indices = rows[distances[rows] < _PATCH_RADIUS]
        return near

    def assumed_deviations(self, points: Array) -> Array:
        """Of the features' inverse depths, if each is given the spot's."""
        relief = _ASSUMED_RELIEF_SHARE + _ASSUMED_SLOPE * np.linalg.norm(points - self.point, axis=1)
        deviations: Array = self.inverse_depth * np.hypot(relief, self.deviation)
        return deviations

    def patch(self, points: Array, variances: Array) -> "Patch | None":
        """Fits a plane to (N, 3) inverse-depth points. None unless they surround the spot and lie on that plane."""
        if len(points) < MIN_PATCH_FEATURES or not (points[:, 2] > 0).all():
            return None
        inverse_depths, typical = points[:, 2], float(points[:, 2].mean())
        design = np.column_stack([np.ones(len(points)), points[:, :2] - self.point])
        weighted = design.T / (variances + (_MIN_RELIEF_SHARE * typical) ** 2)
        fit = np.linalg.pinv(weighted @ design) @ weighted
        weights, misfits = fit[0], inverse_depths - design @ fit @ inverse_depths
        relief = max(float(misfits @ misfits) / (len(points) - 3) - variances.mean(), 0.0)
        if weights @ weights > _MAX_LEVERAGE or relief > (_MAX_RELIEF_SHARE * typical) ** 2:
            return None
        # The relief does not average out, as the spot has its own share of it.
        variance = weights**2 @ variances + relief * (1 + weights @ weights)
        inverse_depth = float(weights @ inverse_depths)
        if not inverse_depth > 0:
            return None
        deviation = math.hypot(math.sqrt(variance) / inverse_depth, self.deviation, _MIN_RELIEF_SHARE)
        return Patch(weights / inverse_depth, self.inverse_depth / inverse_depth, deviation)


@dataclass(frozen=True, slots=True, eq=False)
class Patch:
    """What the range says of the features' scale."""

    weights: Array  # the change of the logarithm of the plane's inverse depth at the spot, by each feature's
    ratio: float  # of the features' depth at the spot to the measured one
    deviation: float  # of that, as a share


class Rangefinder:
    def __init__(self, config: RangeConfig, imu: ImuBuffer) -> None:
        self._config, self._imu = config, imu
        self._beams: deque[Beam] = deque(maxlen=_MOST_KEPT)

    def add(self, sample: RangeSample) -> None:
        if self._config.fuse and (beam := beam_of(sample, self._config)):
            self._beams.append(beam)
            while abs(beam.time_ns - self._beams[0].time_ns) > _KEPT_NS:
                self._beams.popleft()

    def spot(self, time_ns: int, imu_from_camera: Poses, velocity: Array | None = None) -> Spot | None:
        """From the reading nearest in time. `velocity`, on the IMU's axes, carries it to the frame's."""
        beam = min(self._beams, key=lambda each: abs(each.time_ns - time_ns), default=None)
        if beam is None or abs(beam.time_ns - time_ns) > _MAX_AGE_NS:
            return None
        age_s, velocity = (time_ns - beam.time_ns) / NS_PER_S, np.zeros(3) if velocity is None else velocity
        spot = exp_so3(-age_s * self._imu.gyro_at(time_ns)) @ beam.spot - age_s * velocity
        seen = (spot - imu_from_camera.position) @ imu_from_camera.rotation
        if not seen[2] > max(_MIN_DEPTH_M, beam.distance_m / 2):  # the camera looks elsewhere
            return None
        return Spot(seen[:2] / seen[2], 1 / float(seen[2]), beam.deviation_m(velocity) / float(seen[2]))
