"""The map's points. Each has a depth filter: a Gaussian of all that is known of it from outside the window."""

from dataclasses import dataclass

import numpy as np

from companion.geometry.poses import Poses
from companion.geometry.rotations import apply, transposed
from companion.vision.projection import Reprojection, Sightings, inverse_depths_from, reproject
from companion.vision.tracks import Indices, Mask
from drivers.samples import Array

# A new point is taken to be as far as the scene, give or take this many times that in inverse depth.
_FIRST_DEPTH_DEVIATION = 2.0
_KNOWN_WITHIN = 0.25


@dataclass(slots=True, eq=False)
class Points:
    """Each is an inverse-depth point in the pose from which it was first seen. That anchor is never estimated."""

    ids: Indices  # rising
    anchor_rotations: Array
    anchor_positions: Array
    values: Array  # (F, 3)
    covariances: Array  # of `values`, by the filter and the window
    information: Array  # the filter's
    weighted: Array  # its information times its mean
    failures: Indices  # frames in a row that contradicted it

    @staticmethod
    def seeds(ids: Indices, bearings: Array, camera: Poses, inverse_depth: float) -> "Points":
        count = len(ids)
        values = np.column_stack([bearings, np.full(count, inverse_depth)])
        information = np.tile(np.diag([1, 1, (_FIRST_DEPTH_DEVIATION * inverse_depth) ** -2]), (count, 1, 1))
        anchors = np.tile(camera.rotation, (count, 1, 1)), np.tile(camera.position, (count, 1))
        spread, weighted = np.linalg.inv(information), apply(information, values)
        return Points(ids, *anchors, values, spread, information, weighted, np.zeros(count, int))

    def only(self, rows: Mask | Indices) -> "Points":
        return Points(*[getattr(self, name)[rows] for name in self.__slots__])

    def joined(self, other: "Points") -> "Points":
        return Points(*(np.concatenate([getattr(self, name), getattr(other, name)]) for name in self.__slots__))

    def seen_from(self, views: Poses, sightings: Sightings) -> Reprojection:
        return reproject(self.values, Poses(self.anchor_rotations, self.anchor_positions), views, sightings)

    def absorb(self, view: Reprojection, weights: Array) -> None:
        """Puts the sightings of a keyframe that leaves the window into the filters. Its pose is then final."""
        residuals, by_point = view.stacked()
        pulls = transposed(by_point * np.repeat(weights, 2, axis=1)[..., None])
        self.information = self.information + pulls @ by_point
        self.weighted = self.weighted + apply(pulls, residuals + apply(by_point, self.values))

    def tell_depth(self, rows: Mask, inverse_depth: float, deviation: float) -> None:
        self.information[rows, 2, 2] += deviation**-2
        self.weighted[rows, 2] += inverse_depth / deviation**2
        spread = self.covariances[rows, :, 2]
        gains = spread / (spread[:, 2:] + deviation**2)
        self.values[rows] += gains * (inverse_depth - self.values[rows, 2:])
        self.covariances[rows] -= gains[:, :, None] * spread[:, None]

    def has_depth(self) -> Mask:
        known: Mask = np.sqrt(np.abs(self.covariances[:, 2, 2])) < _KNOWN_WITHIN * self.values[:, 2]
        return known

    def inverse_depths_from(self, camera: Poses) -> Array:
        return inverse_depths_from(camera, self.values, Poses(self.anchor_rotations, self.anchor_positions))
