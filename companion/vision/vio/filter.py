"""The filter's state and covariance, and the operations that change their size.

Error layout: inertial (15), time offset (1), each camera's pose on the IMU (6), each clone slot (6), each landmark (3).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas, lapack

from companion.geometry.poses import Poses
from companion.geometry.rotations import skew
from companion.inertial.buffer import ImuSpan
from companion.inertial.covariance import redefine_states
from companion.inertial.propagation import propagate
from companion.inertial.state import INERTIAL, INERTIAL_SIZE, POSE, POSITION, VELOCITY, InertialState
from companion.vision.tracks import Indices, Mask
from drivers.samples import Array

CLONE_SLOTS = 12
TIME_OFFSET = INERTIAL_SIZE
_FIRST_CAMERA = TIME_OFFSET + 1
# The invariant error's covariance grows with the square of the distance from the origin, and would lose precision.
_RECENTRE_BEYOND_M = 100.0
# Clocks that are mapped onto each other wander, in s per root second.
_TIME_OFFSET_WALK = 2e-5
_FEWEST_FOR_SCALE = 3
# The scale's second-order step holds only while scale and correction are small: a share, and a chi-square value.
_SECOND_ORDER_SCALE_DEVIATION = 0.07
_SECOND_ORDER_LIMIT = 3.0
_NEGLIGIBLE_SCALE = 1e-6


@dataclass(frozen=True, slots=True, eq=False)
class Rig:
    """What is known of the cameras' timing and mounting. It outlives a restart."""

    time_offset_s: float
    imu_from_cameras: Poses
    covariance: Array  # of the time offset, then each camera's pose


@dataclass(slots=True, eq=False)
class Landmarks:
    ids: Indices
    points: Array  # (L, 3), inverse depth
    anchors: Indices  # clone slots
    failures: Indices  # gate failures in a row


class WindowFilter:
    def __init__(self, state: InertialState, inertial_covariance: Array, rig: Rig) -> None:
        self.state = state
        self.origin: Array = np.zeros(3)
        self.time_offset_s = rig.time_offset_s
        self.imu_from_cameras = rig.imu_from_cameras
        self.camera_count = len(rig.imu_from_cameras.position)
        # Anchors use the mounting as it was at the start, so that landmarks do not move with its estimate.
        self._imu_from_anchor = rig.imu_from_cameras[0]
        self.clones = Poses(np.tile(np.eye(3), (CLONE_SLOTS, 1, 1)), np.zeros((CLONE_SLOTS, 3)))
        self.landmarks = Landmarks(np.empty(0, int), np.empty((0, 3)), np.empty(0, int), np.empty(0, int))

        self.first_clone = _FIRST_CAMERA + 6 * self.camera_count
        self.first_landmark = self.first_clone + 6 * CLONE_SLOTS
        self.views = slice(_FIRST_CAMERA, self.first_landmark)
        self._rig_states = slice(TIME_OFFSET, self.first_clone)
        self.covariance: Array = np.zeros((self.first_landmark, self.first_landmark))
        self.covariance[INERTIAL, INERTIAL] = inertial_covariance
        self.covariance[self._rig_states, self._rig_states] = rig.covariance

    def rig(self) -> Rig:
        return Rig(
            self.time_offset_s, self.imu_from_cameras, self.covariance[self._rig_states, self._rig_states].copy()
        )

    def clone_columns(self, slots: Indices | int) -> Indices:
        columns: Indices = self.first_clone + 6 * np.asarray(slots)[..., None] + np.arange(6)
        return columns

    def landmark_columns(self, rows: Indices) -> Indices:
        return self.first_landmark + 3 * rows[:, None] + np.arange(3)

    def anchor_poses(self, slots: Indices | int) -> Poses:
        return self.clones[slots] @ self._imu_from_anchor

    def view_poses(self, slots: Indices) -> Poses:
        """Every camera at each of these clones, clone by clone."""
        return (self.clones[slots, None] @ self.imu_from_cameras).flat()

    def propagate(self, span: ImuSpan) -> None:
        step = propagate(self.state, span)
        step.carry(self.covariance)
        if self.covariance[TIME_OFFSET, TIME_OFFSET] > 0:
            self.covariance[TIME_OFFSET, TIME_OFFSET] += _TIME_OFFSET_WALK**2 * span.steps_s.sum()
        self.state = step.state
        if np.abs(self.state.position).max() > _RECENTRE_BEYOND_M:
            self.recentre()

    def clone(self, slot: int, gyro: Array | None) -> None:
        """Copies the pose at the image's true time into a slot, forgetting what was there.

        `gyro` is None while the view stands still: its noise is in the pose's error too, and would pass for an offset.
        """
        self.clones.rotation[slot], self.clones.position[slot] = self.state.world_from_imu, self.state.position
        jacobian = np.column_stack([np.eye(6), np.zeros(6) if gyro is None else self.state.pose_rate(gyro)])
        redefine_states(self.covariance, self.clone_columns(slot), jacobian, np.append(POSE, TIME_OFFSET))

    def recentre(self) -> None:
        """Moves the filter's origin to the IMU."""
        shift = self.state.position
        self.origin = self.origin + shift
        self.state = replace(self.state, position=np.zeros(3))
        self.clones = Poses(self.clones.rotation, self.clones.position - shift)
        jacobian = np.column_stack([-skew(shift), np.eye(3)])
        redefine_states(self.covariance, np.arange(POSITION.start, POSITION.stop), jacobian, POSE)
        for columns in self.clone_columns(np.arange(CLONE_SLOTS)):
            redefine_states(self.covariance, columns[3:], jacobian, columns)

    def add_landmarks(self, ids: Indices, points: Array, anchor: int, by_views: Array, noise: Array) -> None:
        """`by_views` (N, 3, views) and `noise` (N, 3, 3) say how each point's error depends on the poses."""
        count, size = len(ids), len(self.covariance)
        jacobian = by_views.reshape(3 * count, -1)
        grown = np.empty((size + 3 * count, size + 3 * count))
        grown[:size, :size] = self.covariance
        grown[size:, :size] = jacobian @ self.covariance[self.views]
        grown[:size, size:] = grown[size:, :size].T
        grown[size:, size:] = grown[size:, self.views] @ jacobian.T
        own = size + np.arange(3 * count).reshape(count, 3)
        grown[own[:, :, None], own[:, None, :]] += noise
        self.covariance = grown
        known = self.landmarks
        self.landmarks = Landmarks(
            np.append(known.ids, ids),
            np.vstack([known.points, points]),
            np.append(known.anchors, np.full(count, anchor)),
            np.append(known.failures, np.zeros(count, int)),
        )

    def loosen_landmarks(self, variance: float) -> None:
        """Lets each landmark's bearing wander."""
        bearings = self.landmark_columns(np.arange(len(self.landmarks.ids)))[:, :2]
        self.covariance[bearings, bearings] += variance

    def keep_landmarks(self, keep: Mask) -> None:
        if keep.all():
            return
        columns = np.append(np.arange(self.first_landmark), self.landmark_columns(np.flatnonzero(keep)))
        self.covariance = self.covariance.take(columns, 0).take(columns, 1)
        known = self.landmarks
        self.landmarks = Landmarks(known.ids[keep], known.points[keep], known.anchors[keep], known.failures[keep])

    def move_landmarks(self, rows: Indices, points: Array, anchor: int, by_point: Array, by_old_anchor: Array) -> None:
        """For landmarks that share their old anchor."""
        count = len(rows)
        own = np.zeros((count, 3, count, 3))
        own[np.arange(count), :, np.arange(count)] = by_point
        by_old = by_old_anchor.reshape(-1, 6)
        targets = self.landmark_columns(rows).ravel()
        sources = np.concatenate([targets, *self.clone_columns(np.array([self.landmarks.anchors[rows[0]], anchor]))])
        redefine_states(self.covariance, targets, np.hstack([own.reshape(3 * count, -1), by_old, -by_old]), sources)
        self.landmarks.points[rows], self.landmarks.anchors[rows] = points, anchor

    def update(self, jacobian: Array, spread: Array, innovation_covariance: Array, residuals: Array) -> None:
        """The Kalman update, given H, H P, H P H' + R and the residuals."""
        root, failed = lapack.dpotrf(innovation_covariance, lower=True)
        if failed:
            raise np.linalg.LinAlgError("the innovation covariance is not positive")
        inverse_root = lapack.dtrtri(root, lower=True)[0]
        gain_root = blas.dtrmm(1.0, inverse_root, spread.T, side=1, lower=True, trans_a=True)
        self.covariance -= gain_root @ gain_root.T
        before = self.scale_direction()
        whitened = inverse_root @ residuals
        self.correct(gain_root @ whitened)
        self._keep_scale_unseen(before, whitened @ inverse_root @ jacobian)

    def scale_direction(self) -> Array:
        """The error that a world larger by some small share would be, per unit of that share."""
        direction = np.zeros(len(self.covariance))
        direction[VELOCITY], direction[POSITION] = self.state.velocity, self.state.position
        direction[self.first_clone : self.first_landmark].reshape(-1, 6)[:, 3:] = self.clones.position
        direction[self.first_landmark + 2 :: 3] = -self.landmarks.points[:, 2]
        return direction

    def _keep_scale_unseen(self, before: Array, pull: Array) -> None:
        """Moves the scale's uncertainty along with a correction, whose gradient was `pull`.

        One camera cannot see scale. Left in its old direction, that uncertainty would seem visible to the next image,
        and the scale would creep upward with every update, the faster the noisier the IMU.
        """
        depths = np.arange(self.first_landmark + 2, len(self.covariance), 3)
        if len(depths) < _FEWEST_FOR_SCALE:
            return
        weights = before[depths] / self.covariance[depths, depths]
        weights /= weights @ before[depths]
        with_scale = weights @ self.covariance[depths]
        variance = with_scale[depths] @ weights
        change = self.scale_direction() - before
        misread = min(max(float(change @ pull), -_SECOND_ORDER_LIMIT), _SECOND_ORDER_LIMIT)
        if variance < _SECOND_ORDER_SCALE_DEVIATION**2 and abs(misread) * variance > _NEGLIGIBLE_SCALE:
            # The update read the IMU's noise as motion. This is what linearising after it would have given instead.
            self.correct(-with_scale * misread)
            change = self.scale_direction() - before
        with_scale += change * variance / 2
        self._add_product(1.0, np.array([change, with_scale]).T, np.array([with_scale, change]).T)

    def _add_product(self, sign: float, left: Array, right: Array) -> None:
        """Adds a symmetric `left @ right.T` to the covariance, with no temporary of its size."""
        self.covariance = blas.dgemm(sign, left, right, 1.0, self.covariance.T, trans_b=True, overwrite_c=True).T

    def correct(self, error: Array) -> None:
        self.state = self.state.corrected(error[INERTIAL])
        self.time_offset_s += float(error[TIME_OFFSET])
        cameras, clones = self.imu_from_cameras, self.clones
        both = Poses(
            np.concatenate([cameras.rotation, clones.rotation]), np.concatenate([cameras.position, clones.position])
        )
        both = both.corrected(error[self.views].reshape(-1, 6))
        self.imu_from_cameras, self.clones = both[: self.camera_count], both[self.camera_count :]
        self.landmarks.points += error[self.first_landmark :].reshape(-1, 3)
