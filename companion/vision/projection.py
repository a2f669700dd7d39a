"""Inverse-depth points as cameras see them.

A point is (x/z, y/z, 1/z) in its anchor, a camera pose. It stays well behaved out to infinity. Moving the anchor
moves a point's image exactly as moving the observer the other way does, so one pose Jacobian serves both.
"""

from dataclasses import dataclass

import numpy as np

from companion.geometry.poses import Poses
from companion.geometry.quick import identity
from companion.geometry.rotations import apply, skew, transposed
from companion.vision.tracks import Mask
from drivers.samples import Array

_MIN_COSINE = 0.02
_REFINEMENTS = 2


@dataclass(frozen=True, slots=True, eq=False)
class Sightings:
    """F features in V views."""

    points: Array  # (F, V, 2), normalised
    weights: Array  # (F, V, 2, 2): take a normalised error to standard deviations; zero where not seen
    seen: Mask  # (F, V)

    def __getitem__(self, rows: np.ndarray) -> "Sightings":
        return Sightings(self.points[rows], self.weights[rows], self.seen[rows])


@dataclass(frozen=True, slots=True, eq=False)
class Reprojection:
    """In standard deviations."""

    residuals: Array  # (F, V, 2), measured less predicted
    by_point: Array  # (F, V, 2, 3)
    by_world: Array  # (F, V, 2, 3): by the direction from the view to the point
    homogeneous: Array  # (F, 4): the points in the world
    in_front: Mask  # (F,), of every view that saw it

    def by_pose(self) -> Array:
        """(F, V, 2, 6): by each view's pose error."""
        point_by_pose = _homogeneous_by_pose(self.homogeneous)
        count, views = self.residuals.shape[:2]
        return (self.by_world.reshape(count, 2 * views, 3) @ -point_by_pose).reshape(count, views, 2, 6)

    def stacked(self) -> tuple[Array, Array]:
        """Residuals (F, 2V) and their Jacobian by the point (F, 2V, 3)."""
        count, views = self.residuals.shape[:2]
        return self.residuals.reshape(count, 2 * views), self.by_point.reshape(count, 2 * views, 3)


def reproject(points: Array, anchors: Poses, views: Poses, sightings: Sightings) -> Reprojection:
    """For (F, 3) points with F anchors or one, in V views that all features share."""
    count, view_count = sightings.seen.shape
    homogeneous = _in_world(points, anchors)
    offsets = homogeneous[:, None, :3] - homogeneous[:, None, 3:] * views.position
    local = (offsets.transpose(1, 0, 2) @ views.rotation).transpose(1, 0, 2)
    ahead = local[..., 2] > _MIN_COSINE * np.abs(local[..., :2]).sum(-1) + 1e-6
    inverse_z = 1 / np.where(ahead, local[..., 2], 1.0)
    predicted = local[..., :2] * inverse_z[..., None]

    by_local = np.empty((count, view_count, 2, 3))
    by_local[..., :2] = sightings.weights * inverse_z[..., None, None]
    by_local[..., 2] = -_times(by_local[..., :2], predicted)
    per_view = by_local.transpose(1, 0, 2, 3).reshape(view_count, 2 * count, 3) @ transposed(views.rotation)
    by_world = np.ascontiguousarray(per_view.reshape(view_count, count, 2, 3).transpose(1, 0, 2, 3))
    by_point = (by_world.reshape(count, 2 * view_count, 3) @ anchors.rotation).reshape(by_world.shape)
    by_point[..., 2] = np.einsum("fvij,fvj->fvi", by_world, _baselines(anchors, views, count))
    residuals = _times(sightings.weights, sightings.points - predicted)
    return Reprojection(residuals, by_point, by_world, homogeneous, (ahead | ~sightings.seen).all(1))


def triangulate(anchors: Poses, views: Poses, sightings: Sightings) -> Array:
    """Each anchor must look roughly the way that its feature was seen."""
    count = len(sightings.seen)
    directions = np.concatenate([sightings.points, np.ones((*sightings.seen.shape, 1))], axis=-1)
    directions = (directions.transpose(1, 0, 2) @ transposed(views.rotation)).transpose(1, 0, 2) @ anchors.rotation
    baselines = _baselines(anchors, views, count) @ anchors.rotation
    # Each ray is parallel to (x, y, 1) + inverse depth * baseline, which is linear in all three unknowns.
    crossed = skew(directions * (sightings.seen / np.linalg.norm(directions, axis=-1))[..., None])
    constant = crossed[..., 2].reshape(count, -1).copy()
    crossed[..., 2] = np.einsum("fvij,fvj->fvi", crossed, baselines)
    points = _least_squares(crossed.reshape(count, -1, 3), -constant, 1e-9)
    for _ in range(_REFINEMENTS):
        residuals, by_point = reproject(points, anchors, views, sightings).stacked()
        points = points + _least_squares(by_point, residuals, 1e-3)
    return points


def reanchor(points: Array, old: Poses, new: Poses) -> tuple[Array, Array, Array]:
    """The points in the new anchor, with their Jacobians by the old points and by the old anchor's pose error."""
    homogeneous = _in_world(points, old)
    new_from_world = transposed(new.rotation)
    local = apply(new_from_world, homogeneous[:, :3] - points[:, 2:] * new.position)
    inverse_z = 1 / local[:, 2:]
    moved = np.concatenate([local[:, :2], points[:, 2:]], axis=1) * inverse_z
    by_local = np.zeros((len(points), 3, 3))
    by_local[:, 0, 0] = by_local[:, 1, 1] = inverse_z[:, 0]
    by_local[:, :, 2] = -moved * inverse_z
    by_world = by_local @ new_from_world
    by_point = by_world @ old.rotation
    by_point[:, :, 2] = apply(by_world, old.position - new.position)
    by_point[:, 2, 2] += inverse_z[:, 0]
    return moved, by_point, by_world @ _homogeneous_by_pose(homogeneous)


def inverse_depths_from(camera: Poses, points: Array, anchors: Poses) -> Array:
    homogeneous = _in_world(points, anchors)
    ahead = (homogeneous[:, :3] - points[:, 2:] * camera.position) @ camera.rotation[:, 2]
    inverse_depths: Array = points[:, 2] / np.maximum(ahead, 1e-3)
    return inverse_depths


def _in_world(points: Array, anchors: Poses) -> Array:
    homogeneous = np.empty((len(points), 4))
    homogeneous[:, :2], homogeneous[:, 2], homogeneous[:, 3] = points[:, :2], 1.0, points[:, 2]
    homogeneous[:, :3] = apply(anchors.rotation, homogeneous[:, :3]) + points[:, 2:] * anchors.position
    return homogeneous


def _homogeneous_by_pose(homogeneous: Array) -> Array:
    return np.concatenate([-skew(homogeneous[:, :3]), homogeneous[:, 3, None, None] * identity(3)], axis=2)


def _baselines(anchors: Poses, views: Poses, count: int) -> Array:
    return np.broadcast_to(anchors.position[..., None, :] - views.position, (count, *views.position.shape))


def _times(matrices: Array, vectors: Array) -> Array:
    """2x2 products, written out because matmul is slow on so many small ones."""
    return matrices[..., 0] * vectors[..., :1] + matrices[..., 1] * vectors[..., 1:]


def _least_squares(matrices: Array, targets: Array, damping: float) -> Array:
    normal = transposed(matrices) @ matrices + damping * identity(3)
    return np.linalg.solve(normal, transposed(matrices) @ targets[..., None])[..., 0]
