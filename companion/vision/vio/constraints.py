"""The multi-state constraint update: a track ties its clones together, and its point is eliminated or kept."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from companion.geometry.rotations import apply, transposed
from companion.vision.projection import Sightings, reproject, triangulate
from companion.vision.tracks import Indices, Mask
from companion.vision.vio.filter import CLONE_SLOTS, WindowFilter
from companion.vision.vio.outliers import gate
from drivers.samples import Array

_NEAREST_M = 0.05
_JOINT_DEVIATIONS = 3.0
# A depth is usable if it is known to this share, or if the point is known to be far (in 1/m).
_USABLE_DEPTH_SHARE = 0.3
_USABLE_INVERSE_DEPTH = 0.03
_LANDMARK_DEPTH_SHARE = 0.15
_LANDMARK_INVERSE_DEPTH = 0.015


@dataclass(frozen=True, slots=True, eq=False)
class Constraints:
    """F triangulated tracks, whitened."""

    points: Array  # (F, 3)
    residuals: Array  # (F, M)
    by_point: Array  # (F, M, 3)
    by_views: Array  # (F, M, camera and clone states)
    point_covariance: Array  # (F, 3, 3), were the poses exact
    in_front: Mask
    freedom: Indices

    def depth_known(self, share: float, floor: float) -> Mask:
        deviation = np.sqrt(np.abs(self.point_covariance[:, 2, 2]))
        known: Mask = deviation < np.maximum(share * self.points[:, 2], floor)
        return known

    def usable(self) -> Mask:
        return self.depth_known(_USABLE_DEPTH_SHARE, _USABLE_INVERSE_DEPTH) & (self.freedom > 0)

    def fit_for_landmarks(self) -> Mask:
        return self.depth_known(_LANDMARK_DEPTH_SHARE, _LANDMARK_INVERSE_DEPTH)


def linearise(window: WindowFilter, slots: Indices, anchor: int, sightings: Sightings, points: Array) -> Constraints:
    count, cameras = len(points), window.camera_count
    seen = reproject(points, window.anchor_poses(anchor), window.view_poses(slots), sightings)
    residuals, by_point = seen.stacked()
    by_pose = seen.by_pose().reshape(count, len(slots), 2 * cameras, 6)
    by_mounting = by_pose @ window.clones[slots].adjoint()

    by_views = np.zeros((count, len(slots), 2 * cameras, cameras + CLONE_SLOTS, 6))
    for camera in range(cameras):
        by_views[:, :, 2 * camera : 2 * camera + 2, camera] = by_mounting[:, :, 2 * camera : 2 * camera + 2]
    by_views[:, np.arange(len(slots)), :, cameras + slots] = by_pose.transpose(1, 0, 2, 3)
    by_views[:, :, :, cameras + anchor] -= by_pose
    covariance = np.linalg.inv(transposed(by_point) @ by_point + 1e-6 * np.eye(3))
    return Constraints(
        points,
        residuals,
        by_point,
        by_views.reshape(*residuals.shape, -1),
        covariance,
        seen.in_front,
        2 * sightings.seen.sum(1) - 3,
    )


def triangulated(window: WindowFilter, slots: Indices, anchor: int, sightings: Sightings) -> Constraints:
    points = triangulate(window.anchor_poses(anchor), window.view_poses(slots), sightings)
    return linearise(window, slots, anchor, sightings, points)


def passes_gate(window: WindowFilter, tracks: Constraints, candidates: Mask) -> Mask:
    inverse_depth = tracks.points[:, 2]
    plausible = candidates & tracks.in_front & (inverse_depth < 1 / _NEAREST_M)
    plausible &= inverse_depth > -3 * np.sqrt(np.abs(tracks.point_covariance[:, 2, 2])) - _USABLE_INVERSE_DEPTH
    threshold = gate(np.maximum(tracks.freedom, 0))
    # The poses' uncertainty can only lower the statistic, so most tracks pass without the costly part.
    statistic = (tracks.residuals**2).sum(1)
    doubtful = plausible & (statistic >= threshold)
    if doubtful.any():
        by_views = tracks.by_views[doubtful]
        innovation = by_views @ window.covariance[window.views, window.views] @ transposed(by_views)
        innovation += np.eye(by_views.shape[1])
        both = np.concatenate([tracks.by_point[doubtful], tracks.residuals[doubtful, :, None]], axis=2)
        form = transposed(both) @ np.linalg.solve(innovation, both)
        explained = form[:, 3:, :3] @ np.linalg.solve(form[:, :3, :3] + 1e-6 * np.eye(3), form[:, :3, 3:])
        statistic[doubtful] = form[:, 3, 3] - explained[:, 0, 0]
    passed: Mask = plausible & (statistic < threshold)
    return passed


def promote(window: WindowFilter, tracks: Constraints, chosen: Mask, ids: Indices, anchor: int) -> None:
    """Puts points into the state with the three rows that `update_poses` leaves unused."""
    solver = tracks.point_covariance[chosen] @ transposed(tracks.by_point[chosen])
    points = tracks.points[chosen] + apply(solver, tracks.residuals[chosen])
    by_views = -solver @ tracks.by_views[chosen]
    window.add_landmarks(ids[chosen], points, anchor, by_views, tracks.point_covariance[chosen])


def update_poses(window: WindowFilter, tracks: Constraints, used: Mask) -> None:
    both = np.concatenate([tracks.by_views[used], tracks.residuals[used, :, None]], axis=2)
    by_point = tracks.by_point[used]
    # Projecting onto the left null space of the point's Jacobian.
    both -= by_point @ (tracks.point_covariance[used] @ (transposed(by_point) @ both))
    rows = both.reshape(-1, both.shape[2])
    # A pivoted Cholesky factor compresses any number of rows to the rank of their information.
    information = rows.T @ rows
    factor, order, rank, _ = lapack.dpstrf(information, tol=1e-11 * max(information.diagonal().max(), 1.0))
    if not rank:
        return
    compressed = np.empty((rank, len(information)))
    compressed[:, order - 1] = np.triu(factor[:rank])
    by_views, residuals = compressed[:, :-1], compressed[:, -1]
    jacobian = np.zeros((rank, len(window.covariance)))
    jacobian[:, window.views] = by_views
    spread = by_views @ window.covariance[window.views]
    innovation = spread[:, window.views] @ by_views.T + np.eye(rank)
    window.update(jacobian, spread, _tempered(innovation, residuals), residuals)


def _tempered(innovation: Array, residuals: Array) -> Array:
    """Raises the noise in any direction where the tracks together are beyond belief.

    Their errors are taken for white, but are partly a smooth slide that they share. Each track then passes its gate,
    and the sum passes for a tilt or an accelerometer bias.
    """
    variances, directions = np.linalg.eigh(innovation)
    excess = np.maximum((residuals @ directions / _JOINT_DEVIATIONS) ** 2 - variances, 0)
    tempered: Array = innovation + (directions * excess) @ directions.T
    return tempered
