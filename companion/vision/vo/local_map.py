"""The local map of `vo`: a sliding window of keyframes and their points, and the optimisations that run on it.

`LocalMap.add` runs the bundle adjustment of the window. `optimise_motion` finds the pose of one frame against the map.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from companion.geometry.poses import Poses
from companion.geometry.quick import identity, median
from companion.geometry.rotations import apply, skew, transposed
from companion.vision.projection import Observations, Reprojection, inverse_depths_from, reproject
from companion.vision.tracks import Indices, Mask, Tracks
from drivers.samples import Array

_WINDOW_KEYFRAMES = 8  # bounds the cost of the bundle adjustment
_NOISE_PX = 0.3  # of a track whose template is warped
_ADJUSTMENT_STEPS = 2  # per keyframe: each keyframe is adjusted again for as long as it is in the window
_MAX_MOTION_STEPS = 8  # bounds the cost of the motion-only optimisation
_CONVERGED_CHI_SQUARE = 1.0  # per ten points: a smaller step is well within the noise
_TUKEY_CUTOFF_SIGMAS = 4.685  # the usual value, with 95 % efficiency on Gaussian noise
_MEDIAN_RESIDUAL_SIGMAS = 1.177  # the median length of a two-dimensional Gaussian residual
_WINDOW_NOISE_FACTOR = 1.5  # widens the robust weights in the window, as a track has drifted since its old observations
_BASELINE_DEVIATION_SHARE = 1e-4  # holds the first baseline's length, which is one camera's only source of scale

# Depths, as shares of the inverse depth.
_FIRST_DEPTH_DEVIATION_SHARE = 2.0  # a new point starts at the scene's median depth, and may be anywhere to infinity
_KNOWN_DEPTH_SHARE = 0.25  # a point that is less certain says little about translation
_MIN_POINTS_FOR_DEPTH = 5  # for a median that one outlier does not move

# In a hover, new points take the depth of the old ones.
_HOVER_BASELINE_SHARE = 0.02  # of the depth: keyframes that are closer together give no useful parallax
_FLAT_GROUND_BELOW_SHARE = 0.5  # it waits until so few of the points in view have a depth, as it is only an assumption
_MIN_RELIEF_SHARE, _MAX_RELIEF_SHARE = 0.1, 0.2  # the least deviation given to such a depth, and the limit of "flat"


@dataclass(slots=True, eq=False)
class Keyframe:
    camera: Poses
    tracks: Tracks
    is_stereo: bool


def observations_of(tracks: Tracks, ids: Indices, is_stereo: bool) -> Observations:
    """Of the first camera alone, unless `is_stereo`."""
    present, rows = tracks.find(ids)
    cameras = tracks.seen.shape[1] if is_stereo else 1
    points, whitening = np.zeros((len(ids), cameras, 2)), np.zeros((len(ids), cameras, 2, 2))
    seen = np.zeros((len(ids), cameras), bool)
    points[present], seen[present] = tracks.points[rows, :cameras], tracks.seen[rows, :cameras]
    whitening[present] = tracks.jacobians[rows, :cameras] / _NOISE_PX
    return Observations(points, whitening, seen)


@dataclass(slots=True, eq=False)
class Points:
    """Inverse-depth points, each anchored in the pose from which it was first seen. The anchor is never estimated.

    Each has a depth filter: a Gaussian prior, in information form, from the keyframes that have left the window.
    """

    ids: Indices  # ascending
    anchor_rotations: Array
    anchor_positions: Array
    values: Array  # (F, 3)
    covariances: Array  # of `values`, from the depth filter and the window together
    information: Array  # the depth filter's
    information_vector: Array  # its information times its mean
    failures: Indices  # frames in a row in which it was an outlier

    @staticmethod
    def new(ids: Indices, bearings: Array, camera: Poses, inverse_depth: float) -> "Points":
        count = len(ids)
        values = np.column_stack([bearings, np.full(count, inverse_depth)])
        information = np.tile(np.diag([1, 1, (_FIRST_DEPTH_DEVIATION_SHARE * inverse_depth) ** -2]), (count, 1, 1))
        anchors = np.tile(camera.rotation, (count, 1, 1)), np.tile(camera.position, (count, 1))
        covariances, vector = np.linalg.inv(information), apply(information, values)
        return Points(ids, *anchors, values, covariances, information, vector, np.zeros(count, int))

    def only(self, rows: Mask | Indices) -> "Points":
        return Points(*[getattr(self, name)[rows] for name in self.__slots__])

    def joined(self, other: "Points") -> "Points":
        return Points(*(np.concatenate([getattr(self, name), getattr(other, name)]) for name in self.__slots__))

    def seen_from(self, views: Poses, observations: Observations) -> Reprojection:
        return reproject(self.values, Poses(self.anchor_rotations, self.anchor_positions), views, observations)

    def fuse(self, reprojection: Reprojection, weights: Array) -> None:
        """Puts the observations of a keyframe that leaves the window into the filters. Its pose is then final."""
        residuals, point_jacobian = reprojection.stacked()
        weighted = transposed(point_jacobian * np.repeat(weights, 2, axis=1)[..., None])
        self.information = self.information + weighted @ point_jacobian
        self.information_vector = self.information_vector + apply(
            weighted, residuals + apply(point_jacobian, self.values)
        )

    def fuse_depth(self, rows: Mask, inverse_depth: float, deviation: float) -> None:
        self.information[rows, 2, 2] += deviation**-2
        self.information_vector[rows, 2] += inverse_depth / deviation**2
        cross = self.covariances[rows, :, 2]
        gains = cross / (cross[:, 2:] + deviation**2)
        self.values[rows] += gains * (inverse_depth - self.values[rows, 2:])
        self.covariances[rows] -= gains[:, :, None] * cross[:, None]

    def has_depth(self) -> Mask:
        known: Mask = np.sqrt(np.abs(self.covariances[:, 2, 2])) < _KNOWN_DEPTH_SHARE * self.values[:, 2]
        return known

    def inverse_depths_from(self, camera: Poses) -> Array:
        return inverse_depths_from(camera, self.values, Poses(self.anchor_rotations, self.anchor_positions))


class LocalMap:
    """Positions are relative to `origin`, which follows the newest keyframe."""

    def __init__(self, rig: Poses, first: Keyframe, inverse_depth: float) -> None:
        self.rig, self.origin, self.inverse_depth = rig, np.zeros(3), inverse_depth
        self.points = Points.new(first.tracks.ids, first.tracks.points[:, 0], first.camera, inverse_depth)
        self.newest, self._keyframes = first, [first]
        self._newest_id = int(first.tracks.ids.max())
        self._refine_structure()
        self._marginalise_oldest()
        # One camera has no scale but the first baseline's, until the second keyframe is final too.
        self._first_position: Array | None = None if first.is_stereo else first.camera.position
        self._measure_depth()

    def add(self, keyframe: Keyframe) -> None:
        """Refines structure and poses with this frame among them, and adds a point for each new track."""
        self.newest = keyframe
        self._keyframes.append(keyframe)
        if len(self._keyframes) == 1:
            self._refine_structure()
        for _ in range(_ADJUSTMENT_STEPS * (1 + (len(self._keyframes) == 1))):
            self._adjust()
        self._measure_depth()
        is_new = keyframe.tracks.ids > self._newest_id
        ids, bearings = keyframe.tracks.ids[is_new], keyframe.tracks.points[is_new, 0]
        self.points = self.points.joined(Points.new(ids, bearings, keyframe.camera, self.inverse_depth))
        self._newest_id = int(ids.max(initial=self._newest_id))
        self._refine_structure(len(self.points.ids) - len(ids))
        if len(self._keyframes) > _WINDOW_KEYFRAMES:
            self._marginalise_oldest()
            self._first_position = None
        shift = keyframe.camera.position
        self.origin = self.origin + shift
        self.move(Poses(np.eye(3), -shift))

    def assume_flat_ground(self) -> None:
        """In a hover no new point gains parallax. If the ground is flat, it takes the depth of the old points."""
        points, camera = self.points, self.newest.camera
        in_view, has_depth = self.newest.tracks.find(points.ids)[0], points.has_depth()
        if not _MIN_POINTS_FOR_DEPTH <= (in_view & has_depth).sum() < _FLAT_GROUND_BELOW_SHARE * in_view.sum():
            return
        known = points.only(in_view & has_depth).inverse_depths_from(camera)
        moved_m = math.dist(self._keyframes[-2:][0].camera.position, camera.position)
        share = max(float(known.std()) / self.inverse_depth, _MIN_RELIEF_SHARE)
        if moved_m * self.inverse_depth < _HOVER_BASELINE_SHARE and share < _MAX_RELIEF_SHARE:
            points.fuse_depth(in_view & ~has_depth, self.inverse_depth, share * self.inverse_depth)

    def move(self, motion: Poses) -> None:
        """Transforms the whole map rigidly, which changes no reprojection."""
        anchors = motion @ Poses(self.points.anchor_rotations, self.points.anchor_positions)
        self.points.anchor_rotations, self.points.anchor_positions = anchors.rotation, anchors.position
        for keyframe in self._keyframes or [self.newest]:
            keyframe.camera = motion @ keyframe.camera
        if self._first_position is not None:
            self._first_position = motion.position + motion.rotation @ self._first_position

    def rescale(self, factor: float) -> None:
        """About `origin`. This changes no reprojection of one camera."""
        points, per_value = self.points, np.array([1.0, 1.0, 1 / factor])
        points.anchor_positions, points.values = factor * points.anchor_positions, points.values * per_value
        points.covariances = points.covariances * np.outer(per_value, per_value)
        points.information = points.information / np.outer(per_value, per_value)
        points.information_vector = points.information_vector / per_value
        for keyframe in self._keyframes:
            keyframe.camera = Poses(keyframe.camera.rotation, factor * keyframe.camera.position)
        if self._first_position is not None:
            self._first_position = factor * self._first_position
        self.inverse_depth /= factor

    def _reproject(self, points: Points, keyframes: list[Keyframe]) -> tuple[Reprojection, Array, Indices]:
        """Also each observation's robust weight, and the keyframe of each view."""
        parts = [observations_of(each.tracks, points.ids, each.is_stereo) for each in keyframes]
        owners = np.concatenate([np.full(each.seen.shape[1], index) for index, each in enumerate(parts)])
        rotations, positions = zip(*((each.camera.rotation, each.camera.position) for each in keyframes), strict=True)
        cameras = Poses(np.array(rotations), np.array(positions))
        views = cameras[owners] @ self.rig[np.concatenate([np.arange(each.seen.shape[1]) for each in parts])]
        observations = Observations(
            np.hstack([each.points for each in parts]),
            np.hstack([each.whitening for each in parts]),
            np.hstack([each.seen for each in parts]),
        )
        reprojection = points.seen_from(views, observations)
        sizes = np.linalg.norm(reprojection.residuals, axis=-1)
        seen_sizes = sizes[observations.seen]
        deviation = _WINDOW_NOISE_FACTOR * max(median(seen_sizes), 1.0) if len(seen_sizes) else 1.0
        return reprojection, tukey_weights(sizes, deviation) * reprojection.in_front[:, None], owners

    def _refine_structure(self, first_row: int = 0) -> None:
        """Refines points alone. It uses no robust weights, because their depths are still guesses."""
        points = self.points.only(np.arange(first_row, len(self.points.ids)))
        for _ in range(_ADJUSTMENT_STEPS if len(points.ids) else 0):
            residuals, point_jacobian = self._reproject(points, self._keyframes[-1:])[0].stacked()
            points.covariances, gradients = _point_equations(points, residuals, point_jacobian)
            points.values = points.values + apply(points.covariances, gradients)
        self.points.values[first_row:], self.points.covariances[first_row:] = points.values, points.covariances

    def _adjust(self) -> None:
        """One Gauss-Newton step of the bundle adjustment, with the points eliminated by the Schur complement."""
        points, count = self.points, len(self._keyframes)
        reprojection, weights, owners = self._reproject(points, self._keyframes)
        roots = np.sqrt(weights)[..., None]
        residuals = reprojection.residuals * roots
        point_jacobian = reprojection.point_jacobian * roots[..., None]
        pose_jacobian = reprojection.pose_jacobian * roots[..., None]
        flat = len(points.ids), -1
        stacked = residuals.reshape(flat), point_jacobian.reshape(*flat, 3)
        points.covariances, gradients = _point_equations(points, *stacked)

        summed = np.eye(count)[owners].T  # adds up the views of each keyframe
        per_view = pose_jacobian.transpose(1, 0, 2, 3).reshape(len(owners), -1, 6)
        own = np.tensordot(summed, transposed(per_view) @ per_view, 1)
        gradient = (summed @ apply(transposed(per_view), residuals.transpose(1, 0, 2).reshape(len(owners), -1))).ravel()
        coupling = summed @ (transposed(pose_jacobian) @ point_jacobian).reshape(*flat, 18)
        coupling = coupling.reshape(len(points.ids), 6 * count, 3)  # the block between the poses and each point
        gains = coupling @ points.covariances
        normal = block_diag(*own) - np.tensordot(gains, coupling, ([0, 2], [0, 2]))
        normal[:6, :6] += self._baseline_information()
        normal += np.diag(1e-9 * normal.diagonal() + 1e-9)
        step = np.linalg.solve(normal, gradient - apply(gains, gradients).sum(0))

        points.values = points.values + apply(points.covariances, gradients - step @ coupling)
        for keyframe, error in zip(self._keyframes, step.reshape(-1, 6), strict=True):
            keyframe.camera = keyframe.camera.corrected(error)

    def _baseline_information(self) -> Array:
        if self._first_position is None:
            return np.zeros((6, 6))
        position = self._keyframes[0].camera.position
        baseline = position - self._first_position
        jacobian = baseline @ np.hstack([-skew(position), np.eye(3)])
        row = jacobian / (_BASELINE_DEVIATION_SHARE * (baseline @ baseline) + 1e-12)
        return np.outer(row, row)

    def _marginalise_oldest(self) -> None:
        reprojection, weights, _ = self._reproject(self.points, self._keyframes[:1])
        self.points.fuse(reprojection, weights)
        del self._keyframes[0]
        if self._keyframes:
            self.points = self.points.only(
                np.isin(self.points.ids, np.concatenate([k.tracks.ids for k in self._keyframes]))
            )

    def _measure_depth(self) -> None:
        known = self.points.has_depth() & self.newest.tracks.find(self.points.ids)[0]
        if known.sum() >= _MIN_POINTS_FOR_DEPTH:
            self.inverse_depth = median(self.points.only(known).inverse_depths_from(self.newest.camera))


def _point_equations(points: Points, residuals: Array, point_jacobian: Array) -> tuple[Array, Array]:
    """Each point's covariance, were the poses exact, and the gradient of its cost."""
    covariances = np.linalg.inv(points.information + transposed(point_jacobian) @ point_jacobian)
    from_prior = points.information_vector - apply(points.information, points.values)
    return covariances, from_prior + apply(transposed(point_jacobian), residuals)


@dataclass(frozen=True, slots=True, eq=False)
class Motion:
    camera: Poses
    information: Array  # 6x6: of a rotation about the camera, and a translation
    inliers: Mask
    noise_ratio: float  # the residuals' deviation over the assumed one, and at least 1
    error: float  # the inliers' summed reprojection error, in deviations
    refined: Array  # the points, with this frame's observations


def tukey_weights(sizes: Array, deviation: float) -> Array:
    weights: Array = np.maximum(1 - (sizes / (_TUKEY_CUTOFF_SIGMAS * deviation)) ** 2, 0) ** 2
    return weights


def optimise_motion(points: Points, observations: Observations, rig: Poses, camera: Poses) -> Motion:
    """Motion-only optimisation of one frame's pose, with Tukey's weights. `rig` holds each camera in the first.

    Each point's covariance is added to the noise, so a point of unknown depth constrains the translation little.
    """
    for index in range(_MAX_MOTION_STEPS):
        reprojection = points.seen_from(camera @ rig, observations)
        residuals, point_jacobian = reprojection.stacked()
        if index < 2:
            cross = points.covariances @ transposed(point_jacobian)
            whitening = np.linalg.inv(np.linalg.cholesky(point_jacobian @ cross + identity(residuals.shape[1])))
        errors = apply(whitening, residuals)
        pose_jacobian = whitening @ reprojection.pose_jacobian.reshape(*residuals.shape, 6)
        sizes = np.linalg.norm(errors, axis=1)
        deviation = max(median(sizes) / _MEDIAN_RESIDUAL_SIGMAS, 1.0)
        weights = tukey_weights(sizes, deviation) * reprojection.in_front
        rows = (pose_jacobian * weights[:, None, None]).reshape(-1, 6)
        information = rows.T @ pose_jacobian.reshape(-1, 6)
        step = np.linalg.solve(information + 1e-9 * identity(6), rows.T @ errors.ravel())
        camera, errors = camera.corrected(step), errors - pose_jacobian @ step
        if step @ information @ step < _CONVERGED_CHI_SQUARE * len(sizes) / 10:
            break
    about_camera = identity(6).copy()
    about_camera[3:, :3] = skew(camera.position)
    inliers = weights > 0
    refined = points.values + inliers[:, None] * apply(cross @ transposed(whitening), errors)
    error = float(np.linalg.norm(errors[inliers], axis=1).sum())
    return Motion(camera, about_camera.T @ information @ about_camera, inliers, deviation, error, refined)
