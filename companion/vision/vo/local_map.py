"""The last few keyframes and the points that they see, adjusted together. Its size is bounded."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from companion.geometry.poses import Poses
from companion.geometry.quick import median
from companion.geometry.rotations import apply, skew, transposed
from companion.vision.projection import Reprojection, Sightings
from companion.vision.tracks import Indices, Tracks
from companion.vision.vo.motion import tukey_weights
from companion.vision.vo.points import Points
from drivers.samples import Array

NOISE_PX = 0.3
WINDOW = 8
_STEPS = 2
_LOOSENESS = 1.5  # of the robust weights, since a track's old sightings have slid too
_HELD_TO = 1e-4  # the first baseline's length, as a share
_FEWEST_FOR_DEPTH = 5
_LEND_BELOW_SHARE, _HOVERS_WITHIN = 0.5, 0.02  # of the points in view; and of the depth
_LEAST_LENT_DEVIATION, _MOST_LENT_DEVIATION = 0.1, 0.2


@dataclass(slots=True, eq=False)
class Keyframe:
    camera: Poses
    tracks: Tracks
    is_stereo: bool


def sightings_of(tracks: Tracks, ids: Indices, is_stereo: bool) -> Sightings:
    """Of the first camera alone, unless `is_stereo`."""
    present, rows = tracks.find(ids)
    cameras = tracks.seen.shape[1] if is_stereo else 1
    points, weights = np.zeros((len(ids), cameras, 2)), np.zeros((len(ids), cameras, 2, 2))
    seen = np.zeros((len(ids), cameras), bool)
    points[present], seen[present] = tracks.points[rows, :cameras], tracks.seen[rows, :cameras]
    weights[present] = tracks.slopes[rows, :cameras] / NOISE_PX
    return Sightings(points, weights, seen)


class LocalMap:
    """Positions are from `origin`, which follows the newest keyframe."""

    def __init__(self, rig: Poses, first: Keyframe, inverse_depth: float) -> None:
        self.rig, self.origin, self.inverse_depth = rig, np.zeros(3), inverse_depth
        self.points = Points.seeds(first.tracks.ids, first.tracks.points[:, 0], first.camera, inverse_depth)
        self.newest, self._keyframes = first, [first]
        self._newest_id = int(first.tracks.ids.max())
        self._refine_structure()
        self._retire()
        # One camera has no scale but the first baseline's, until the second keyframe is final too.
        self._first_position: Array | None = None if first.is_stereo else first.camera.position
        self._measure_depth()

    def add(self, keyframe: Keyframe) -> None:
        """Refines structure and poses with this frame among them, and seeds a point for each new track."""
        self.newest = keyframe
        self._keyframes.append(keyframe)
        if len(self._keyframes) == 1:
            self._refine_structure()
        for _ in range(_STEPS * (1 + (len(self._keyframes) == 1))):
            self._adjust()
        self._measure_depth()
        is_new = keyframe.tracks.ids > self._newest_id
        ids, bearings = keyframe.tracks.ids[is_new], keyframe.tracks.points[is_new, 0]
        self.points = self.points.joined(Points.seeds(ids, bearings, keyframe.camera, self.inverse_depth))
        self._newest_id = int(ids.max(initial=self._newest_id))
        self._refine_structure(len(self.points.ids) - len(ids))
        if len(self._keyframes) > WINDOW:
            self._retire()
            self._first_position = None
        shift = keyframe.camera.position
        self.origin = self.origin + shift
        self.move(Poses(np.eye(3), -shift))

    def lend_depth(self) -> None:
        """In a hover no new point gains parallax. So the last depths are passed on, if the ground is flat."""
        points, camera = self.points, self.newest.camera
        in_view, has_depth = self.newest.tracks.find(points.ids)[0], points.has_depth()
        if not _FEWEST_FOR_DEPTH <= (in_view & has_depth).sum() < _LEND_BELOW_SHARE * in_view.sum():
            return
        known = points.only(in_view & has_depth).inverse_depths_from(camera)
        moved_m = math.dist(self._keyframes[-2:][0].camera.position, camera.position)
        share = max(float(known.std()) / self.inverse_depth, _LEAST_LENT_DEVIATION)
        if moved_m * self.inverse_depth < _HOVERS_WITHIN and share < _MOST_LENT_DEVIATION:
            points.tell_depth(in_view & ~has_depth, self.inverse_depth, share * self.inverse_depth)

    def move(self, motion: Poses) -> None:
        """All of it as one body, which changes no reprojection."""
        anchors = motion @ Poses(self.points.anchor_rotations, self.points.anchor_positions)
        self.points.anchor_rotations, self.points.anchor_positions = anchors.rotation, anchors.position
        for keyframe in self._keyframes or [self.newest]:
            keyframe.camera = motion @ keyframe.camera
        if self._first_position is not None:
            self._first_position = motion.position + motion.rotation @ self._first_position

    def _view(self, points: Points, keyframes: list[Keyframe]) -> tuple[Reprojection, Array, Indices]:
        """Also each sighting's robust weight, and the keyframe of each view."""
        parts = [sightings_of(each.tracks, points.ids, each.is_stereo) for each in keyframes]
        owners = np.concatenate([np.full(each.seen.shape[1], index) for index, each in enumerate(parts)])
        cameras = Poses(
            *(np.array(each) for each in zip(*((k.camera.rotation, k.camera.position) for k in keyframes), strict=True))
        )
        views = cameras[owners] @ self.rig[np.concatenate([np.arange(each.seen.shape[1]) for each in parts])]
        sightings = Sightings(
            *(np.hstack([getattr(each, name) for each in parts]) for name in ("points", "weights", "seen"))
        )
        view = points.seen_from(views, sightings)
        sizes = np.linalg.norm(view.residuals, axis=-1)
        deviation = _LOOSENESS * max(median(sizes[sightings.seen]), 1.0) if sightings.seen.any() else 1.0
        return view, tukey_weights(sizes, deviation) * view.in_front[:, None], owners

    def _refine_structure(self, first_row: int = 0) -> None:
        """Of points whose depth is still a guess, and so with no robust weights."""
        points = self.points.only(np.arange(first_row, len(self.points.ids)))
        for _ in range(_STEPS if len(points.ids) else 0):
            residuals, by_point = self._view(points, self._keyframes[-1:])[0].stacked()
            points.covariances, pulls = _point_equations(points, residuals, by_point)
            points.values = points.values + apply(points.covariances, pulls)
        self.points.values[first_row:], self.points.covariances[first_row:] = points.values, points.covariances

    def _adjust(self) -> None:
        """One Gauss-Newton step, with the points eliminated."""
        points, count = self.points, len(self._keyframes)
        view, weights, owners = self._view(points, self._keyframes)
        roots = np.sqrt(weights)[..., None]
        residuals, by_point, by_pose = (
            view.residuals * roots,
            view.by_point * roots[..., None],
            view.by_pose() * roots[..., None],
        )
        flat = len(points.ids), -1
        points.covariances, pulls = _point_equations(points, residuals.reshape(flat), by_point.reshape(*flat, 3))

        summed = np.eye(count)[owners].T
        per_view = by_pose.transpose(1, 0, 2, 3).reshape(len(owners), -1, 6)
        own = np.tensordot(summed, transposed(per_view) @ per_view, 1)
        gradient = (summed @ apply(transposed(per_view), residuals.transpose(1, 0, 2).reshape(len(owners), -1))).ravel()
        coupling = (summed @ (transposed(by_pose) @ by_point).reshape(*flat, 18)).reshape(len(points.ids), 6 * count, 3)
        gains = coupling @ points.covariances
        normal = block_diag(*own) - np.tensordot(gains, coupling, ([0, 2], [0, 2]))
        normal[:6, :6] += self._baseline_information()
        normal += np.diag(1e-9 * normal.diagonal() + 1e-9)
        step = np.linalg.solve(normal, gradient - apply(gains, pulls).sum(0))

        points.values = points.values + apply(points.covariances, pulls - step @ coupling)
        for keyframe, error in zip(self._keyframes, step.reshape(-1, 6), strict=True):
            keyframe.camera = keyframe.camera.corrected(error)

    def _baseline_information(self) -> Array:
        if self._first_position is None:
            return np.zeros((6, 6))
        position = self._keyframes[0].camera.position
        baseline = position - self._first_position
        row = baseline @ np.hstack([-skew(position), np.eye(3)]) / (_HELD_TO * (baseline @ baseline) + 1e-12)
        return np.outer(row, row)

    def _retire(self) -> None:
        view, weights, _ = self._view(self.points, self._keyframes[:1])
        self.points.absorb(view, weights)
        del self._keyframes[0]
        if self._keyframes:
            self.points = self.points.only(
                np.isin(self.points.ids, np.concatenate([k.tracks.ids for k in self._keyframes]))
            )

    def _measure_depth(self) -> None:
        known = self.points.has_depth() & self.newest.tracks.find(self.points.ids)[0]
        if known.sum() >= _FEWEST_FOR_DEPTH:
            self.inverse_depth = median(self.points.only(known).inverse_depths_from(self.newest.camera))


def _point_equations(points: Points, residuals: Array, by_point: Array) -> tuple[Array, Array]:
    """Each point's covariance, were the poses exact, and the gradient that pulls it."""
    covariances = np.linalg.inv(points.information + transposed(by_point) @ by_point)
    return covariances, points.weighted - apply(points.information, points.values) + apply(
        transposed(by_point), residuals
    )
