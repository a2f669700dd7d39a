"""Projection and triangulation of anchored inverse-depth points, with their Jacobians.

A point is (x/z, y/z, 1/z) in its anchor, a camera pose. It stays well behaved out to infinity. Moving the anchor
moves a point's image exactly as moving the observer the other way does, so one pose Jacobian serves both.
"""

from dataclasses import dataclass

import numpy as np

from companion.geometry.poses import Poses
from companion.geometry.quick import crossed, identity
from companion.geometry.rotations import apply, skew, transposed
from companion.vision.tracks import Mask
from drivers.samples import Array

_MIN_COSINE = 0.02  # about a degree: nearer to the image plane, a point counts as behind the camera
_GAUSS_NEWTON_STEPS = 2  # after the linear triangulation, which is already close


@dataclass(frozen=True, slots=True, eq=False)
class Observations:
    """F features in V views."""

    points: Array  # (F, V, 2), normalised
    whitening: Array  # (F, V, 2, 2): take a normalised error to standard deviations; zero where not seen
    seen: Mask  # (F, V)
    # For a rolling shutter, (F, V, 6): the camera's angular and linear velocity on its own axes, times the feature's
    # distance below the middle row as a share of the image's height.
    sweep: Array | None = None
    readout_s: float = 0.0
    noise_px: float = 1.0  # that `whitening` includes

    def __getitem__(self, rows: np.ndarray) -> "Observations":
        sweep = None if self.sweep is None else self.sweep[rows]
        return Observations(
            self.points[rows], self.whitening[rows], self.seen[rows], sweep, self.readout_s, self.noise_px
        )


@dataclass(frozen=True, slots=True, eq=False)
class Reprojection:
    """Whitened residuals and Jacobians."""

    residuals: Array  # (F, V, 2), measured minus predicted
    point_jacobian: Array  # (F, V, 2, 3)
    direction_jacobian: Array  # (F, V, 2, 3): with respect to the direction from the view to the point
    homogeneous: Array  # (F, 4): the points in the world
    in_front: Mask  # (F,), of every view that saw it
    predicted: Array  # (F, V, 2), normalised; zero behind the camera
    readout_jacobian: Array  # (F, V, 2)

    def pose_jacobian(self) -> Array:
        """(F, V, 2, 6): with respect to each view's pose error."""
        world_jacobian = _world_point_jacobian(self.homogeneous)
        count, views = self.residuals.shape[:2]
        return (self.direction_jacobian.reshape(count, 2 * views, 3) @ -world_jacobian).reshape(count, views, 2, 6)

    def stacked(self) -> tuple[Array, Array]:
        """Residuals (F, 2V) and their Jacobian with respect to the point (F, 2V, 3)."""
        count, views = self.residuals.shape[:2]
        return self.residuals.reshape(count, 2 * views), self.point_jacobian.reshape(count, 2 * views, 3)


def reproject(points: Array, anchors: Poses, views: Poses, observations: Observations) -> Reprojection:
    """For (F, 3) points with F anchors or one, in V views that all features share."""
    count, view_count = observations.seen.shape
    homogeneous = _in_world(points, anchors)
    offsets = homogeneous[:, None, :3] - homogeneous[:, None, 3:] * views.position
    local = (offsets.transpose(1, 0, 2) @ views.rotation).transpose(1, 0, 2)
    drift = None
    if (sweep := observations.sweep) is not None:
        drift = crossed(local, sweep[..., :3]) - points[:, None, 2:] * sweep[..., 3:]
        local = local + observations.readout_s * drift
    ahead = local[..., 2] > _MIN_COSINE * np.abs(local[..., :2]).sum(-1) + 1e-6
    inverse_z = 1 / np.where(ahead, local[..., 2], 1.0)
    predicted = local[..., :2] * inverse_z[..., None]

    local_jacobian = np.empty((count, view_count, 2, 3))
    local_jacobian[..., :2] = observations.whitening * inverse_z[..., None, None]
    local_jacobian[..., 2] = -_times(local_jacobian[..., :2], predicted)
    per_view = local_jacobian.transpose(1, 0, 2, 3).reshape(view_count, 2 * count, 3) @ transposed(views.rotation)
    direction_jacobian = np.ascontiguousarray(per_view.reshape(view_count, count, 2, 3).transpose(1, 0, 2, 3))
    point_jacobian = (direction_jacobian.reshape(count, 2 * view_count, 3) @ anchors.rotation).reshape(
        direction_jacobian.shape
    )
    point_jacobian[..., 2] = np.einsum("fvij,fvj->fvi", direction_jacobian, _baselines(anchors, views, count))
    residuals = _times(observations.whitening, observations.points - predicted)
    return Reprojection(
        residuals,
        point_jacobian,
        direction_jacobian,
        homogeneous,
        (ahead | ~observations.seen).all(1),
        predicted * ahead[..., None],
        np.zeros_like(residuals) if drift is None else np.vecdot(local_jacobian, drift[..., None, :]),
    )


def triangulate(anchors: Poses, views: Poses, observations: Observations) -> Array:
    """Each anchor must look roughly the way that its feature was seen."""
    count = len(observations.seen)
    directions = np.concatenate([observations.points, np.ones((*observations.seen.shape, 1))], axis=-1)
    directions = (directions.transpose(1, 0, 2) @ transposed(views.rotation)).transpose(1, 0, 2) @ anchors.rotation
    baselines = _baselines(anchors, views, count) @ anchors.rotation
    # Each ray is parallel to (x, y, 1) + inverse depth * baseline, which is linear in all three unknowns.
    crossed = skew(directions * (observations.seen / np.linalg.norm(directions, axis=-1))[..., None])
    constant = crossed[..., 2].reshape(count, -1).copy()
    crossed[..., 2] = np.einsum("fvij,fvj->fvi", crossed, baselines)
    points = _least_squares(crossed.reshape(count, -1, 3), -constant, 1e-9)
    for _ in range(_GAUSS_NEWTON_STEPS):
        residuals, point_jacobian = reproject(points, anchors, views, observations).stacked()
        points = points + _least_squares(point_jacobian, residuals, 1e-3)
    return points


def reanchor(points: Array, old: Poses, new: Poses) -> tuple[Array, Array, Array]:
    """The points in the new anchor, and their Jacobians with respect to the old points and the old anchor's pose."""
    homogeneous = _in_world(points, old)
    new_from_world = transposed(new.rotation)
    local = apply(new_from_world, homogeneous[:, :3] - points[:, 2:] * new.position)
    inverse_z = 1 / local[:, 2:]
    moved = np.concatenate([local[:, :2], points[:, 2:]], axis=1) * inverse_z
    local_jacobian = np.zeros((len(points), 3, 3))
    local_jacobian[:, 0, 0] = local_jacobian[:, 1, 1] = inverse_z[:, 0]
    local_jacobian[:, :, 2] = -moved * inverse_z
    direction_jacobian = local_jacobian @ new_from_world
    point_jacobian = direction_jacobian @ old.rotation
    point_jacobian[:, :, 2] = apply(direction_jacobian, old.position - new.position)
    point_jacobian[:, 2, 2] += inverse_z[:, 0]
    return moved, point_jacobian, direction_jacobian @ _world_point_jacobian(homogeneous)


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


def _world_point_jacobian(homogeneous: Array) -> Array:
    return np.concatenate([-skew(homogeneous[:, :3]), homogeneous[:, 3, None, None] * identity(3)], axis=2)


def _baselines(anchors: Poses, views: Poses, count: int) -> Array:
    return np.broadcast_to(anchors.position[..., None, :] - views.position, (count, *views.position.shape))


def _times(matrices: Array, vectors: Array) -> Array:
    """2x2 products, written out because matmul is slow on so many small ones."""
    return matrices[..., 0] * vectors[..., :1] + matrices[..., 1] * vectors[..., 1:]


def _least_squares(matrices: Array, targets: Array, damping: float) -> Array:
    normal = transposed(matrices) @ matrices + damping * identity(3)
    return np.linalg.solve(normal, transposed(matrices) @ targets[..., None])[..., 0]
