"""Projection and triangulation of anchored inverse-depth points, with their Jacobians.

A point is (x/z, y/z, 1/z) in its anchor, a camera pose. It stays well behaved out to infinity. Moving the anchor
moves a point's image exactly as moving the observer the other way does, so one pose Jacobian serves both.
"""

from dataclasses import dataclass

import numpy as np

from companion.geometry.poses import Poses
from companion.geometry.quick import identity
from companion.geometry.rotations import apply, skew, transposed
from companion.vision.compiled import Flags2, Floats1, Floats2, Floats3, Floats4, helper, kernel
from companion.vision.compiled.vectors import (
    Triple,
    add_row,
    added,
    cross,
    dot,
    put,
    ray,
    rotated,
    rotated_back,
    scaled,
    solved,
)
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
    pose_jacobian: Array  # (F, V, 2, 6), with respect to each view's pose error
    in_front: Mask  # (F,), of every view that saw it
    predicted: Array  # (F, V, 2), normalised; zero behind the camera, and where it was not seen
    readout_jacobian: Array  # (F, V, 2)

    def stacked(self) -> tuple[Array, Array]:
        """Residuals (F, 2V) and their Jacobian with respect to the point (F, 2V, 3)."""
        count, views = self.residuals.shape[:2]
        return self.residuals.reshape(count, 2 * views), self.point_jacobian.reshape(count, 2 * views, 3)


def reproject(points: Array, anchors: Poses, views: Poses, observations: Observations) -> Reprojection:
    """For (F, 3) points with F anchors or one, in V views that all features share."""
    return Reprojection(*_reproject(points, *_unpacked(anchors, views, observations)))


def triangulate(anchors: Poses, views: Poses, observations: Observations) -> Array:
    """Each anchor must look roughly the way that its feature was seen."""
    unpacked = _unpacked(anchors, views, observations)
    points = _intersect(*unpacked[:6])
    for _ in range(_GAUSS_NEWTON_STEPS):
        points = points + _gauss_newton_steps(*_reproject(points, *unpacked)[:2])
    return points


def _unpacked(
    anchors: Poses, views: Poses, observations: Observations
) -> tuple[Array, Array, Array, Array, Array, Mask, Array, Array, float]:
    seen, flat = observations.seen, anchors.flat()
    if len(views.position) != seen.shape[1] or len(flat.position) not in (1, len(seen)):
        raise ValueError("the poses do not match the observations")
    sweep = np.zeros((*seen.shape, 6)) if observations.sweep is None else observations.sweep
    poses = flat.rotation, flat.position, views.rotation, views.position
    return *poses, observations.points, seen, observations.whitening, sweep, observations.readout_s


@kernel
def _reproject(
    points: Floats2,
    anchor_rotations: Floats3,
    anchor_positions: Floats2,
    view_rotations: Floats3,
    view_positions: Floats2,
    measured: Floats3,
    seen: Flags2,
    whitening: Floats4,
    sweep: Floats3,
    readout_s: float,
) -> tuple[Array, Array, Array, Mask, Array, Array]:
    count, views = seen.shape
    residuals, predicted, by_readout = (
        np.zeros((count, views, 2)),
        np.zeros((count, views, 2)),
        np.zeros((count, views, 2)),
    )
    by_point, by_pose, in_front = (
        np.zeros((count, views, 2, 3)),
        np.zeros((count, views, 2, 6)),
        np.ones(count, np.bool_),
    )
    for row in range(count):
        anchor, inverse_depth = min(row, len(anchor_positions) - 1), points[row, 2]
        rotation, position = anchor_rotations[anchor], anchor_positions[anchor]
        in_world = added(rotated(rotation, (points[row, 0], points[row, 1], 1.0)), position, inverse_depth)
        for view in range(views):
            if not seen[row, view]:
                continue
            local = rotated_back(view_rotations[view], added(in_world, view_positions[view], -inverse_depth))
            drift = added(cross(local, sweep[row, view]), sweep[row, view, 3:], -inverse_depth)
            x, y, inverse_z, is_ahead = _perspective(added(local, drift, readout_s))
            in_front[row] &= is_ahead
            if is_ahead:
                predicted[row, view, 0], predicted[row, view, 1] = x, y
            for axis in range(2):
                of_x, of_y = whitening[row, view, axis, 0], whitening[row, view, axis, 1]
                residuals[row, view, axis] = of_x * (measured[row, view, 0] - x) + of_y * (measured[row, view, 1] - y)
                by_local = scaled((of_x, of_y, -of_x * x - of_y * y), inverse_z)
                by_world = rotated(view_rotations[view], by_local)
                put(by_point[row, view, axis], rotated_back(rotation, by_world))
                by_point[row, view, axis, 2] = dot(by_world, added(position, view_positions[view], -1.0))
                put(by_pose[row, view, axis], cross(by_world, in_world))
                put(by_pose[row, view, axis, 3:], scaled(by_world, -inverse_depth))
                by_readout[row, view, axis] = dot(by_local, drift)
    return residuals, by_point, by_pose, in_front, predicted, by_readout


@helper
def _perspective(local: Triple) -> tuple[float, float, float, bool]:
    is_ahead = local[2] > _MIN_COSINE * (abs(local[0]) + abs(local[1])) + 1e-6
    inverse_z = 1 / local[2] if is_ahead else 1.0
    return local[0] * inverse_z, local[1] * inverse_z, inverse_z, is_ahead


@kernel
def _intersect(
    anchor_rotations: Floats3,
    anchor_positions: Floats2,
    view_rotations: Floats3,
    view_positions: Floats2,
    measured: Floats3,
    seen: Flags2,
) -> Array:
    """Each ray is parallel to (x, y, 1) + inverse depth * baseline, which is linear in all three unknowns."""
    points, equations = np.empty((len(seen), 3)), np.zeros((3, 4))
    for row in range(len(seen)):
        anchor = min(row, len(anchor_positions) - 1)
        for view in range(seen.shape[1]):
            if not seen[row, view]:
                continue
            in_world = rotated(view_rotations[view], ray(measured[row, view, 0], measured[row, view, 1]))
            x, y, z = rotated_back(anchor_rotations[anchor], in_world)
            baseline = added(anchor_positions[anchor], view_positions[view], -1.0)
            by_depth = cross((x, y, z), rotated_back(anchor_rotations[anchor], baseline))
            add_row(equations, (0.0, -z, by_depth[0]), -y)
            add_row(equations, (z, 0.0, by_depth[1]), x)
            add_row(equations, (-y, x, by_depth[2]), 0.0)
        put(points[row], solved(equations, 1e-9))
    return points


@kernel
def _gauss_newton_steps(residuals: Floats3, by_point: Floats4) -> Array:
    steps, equations = np.empty((len(residuals), 3)), np.zeros((3, 4))
    for row in range(len(residuals)):
        for view in range(residuals.shape[1]):
            for axis in range(2):
                add_row(equations, by_point[row, view, axis], residuals[row, view, axis])
        put(steps[row], solved(equations, 1e-3))
    return steps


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
    if len(anchors.position) != len(points):
        raise ValueError("each point needs an anchor")
    return _inverse_depths(camera.rotation[:, 2], camera.position, points, anchors.rotation, anchors.position)


@kernel
def _inverse_depths(axis: Floats1, centre: Floats1, points: Floats2, rotations: Floats3, positions: Floats2) -> Array:
    inverse_depths = np.empty(len(points))
    for row in range(len(points)):
        bearing, baseline = (points[row, 0], points[row, 1], 1.0), added(positions[row], centre, -1.0)
        ahead = dot(added(rotated(rotations[row], bearing), baseline, points[row, 2]), axis)
        inverse_depths[row] = points[row, 2] / max(ahead, 1e-3)
    return inverse_depths


def _in_world(points: Array, anchors: Poses) -> Array:
    homogeneous = np.empty((len(points), 4))
    homogeneous[:, :2], homogeneous[:, 2], homogeneous[:, 3] = points[:, :2], 1.0, points[:, 2]
    homogeneous[:, :3] = apply(anchors.rotation, homogeneous[:, :3]) + points[:, 2:] * anchors.position
    return homogeneous


def _world_point_jacobian(homogeneous: Array) -> Array:
    return np.concatenate([-skew(homogeneous[:, :3]), homogeneous[:, 3, None, None] * identity(3)], axis=2)
