"""The EKF of `vio`: its state and covariance, with propagation, stochastic cloning, marginalisation and the update.

The error state holds, in this order: the inertial state (15), the errors of the `Rig`, each clone of the IMU's pose
(6), and each landmark (3). Poses have the right-invariant error of
`inertial/state.py`, and landmarks are anchored to clones, so yaw and position are unobservable at every estimate.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas, lapack

from companion.geometry.poses import Poses
from companion.geometry.rotations import skew
from companion.inertial.buffer import ImuSpan
from companion.inertial.covariance import redefine_states
from companion.inertial.propagation import propagate
from companion.inertial.state import (
    ACCEL_BIAS,
    GYRO_BIAS,
    INERTIAL,
    INERTIAL_SIZE,
    POSE,
    POSITION,
    VELOCITY,
    InertialState,
)
from companion.vision.compiled.rotations import corrected_motion, corrected_poses
from companion.vision.projection import reanchor
from companion.vision.tracks import Indices, Mask
from companion.vision.vio import tuning
from companion.vision.vio.rig import ACCEL_LAG, FIRST_LENS, READOUT, STAMP_SHARE, TIME_OFFSET, Rig
from companion.vision.vio.tuning import CLONE_SLOTS
from drivers.samples import Array

_TIME_OFFSET, _STAMP_SHARE, _ACCEL_LAG = (INERTIAL_SIZE + each for each in (TIME_OFFSET, STAMP_SHARE, ACCEL_LAG))
_FOCAL_LENGTH = INERTIAL_SIZE + FIRST_LENS
_PROPAGATED_FROM = np.append(np.arange(INERTIAL_SIZE), _ACCEL_LAG)
_CLONED_FROM = np.append(POSE, [_TIME_OFFSET, _STAMP_SHARE])

_Change = tuple[Array, Array]  # what the states gain for each unit of some error, and that error's weight on each state


@dataclass(slots=True, eq=False)
class Landmarks:
    """The features that are kept in the state, which OpenVINS calls SLAM features."""

    ids: Indices
    points: Array  # (L, 3), anchored inverse depth
    anchors: Indices  # clone slots
    failures: Indices  # gate failures in a row


class WindowFilter:
    def __init__(self, state: InertialState, rig: Rig, covariance: Array) -> None:
        """`covariance` is of the inertial state and the rig."""
        self.state, self.rig = state, rig
        self.origin: Array = np.zeros(3)  # of the filter's positions, in the odometry frame
        self.holds_cameras = False  # their lenses and poses: at rest, only noise would move those
        self.camera_count = rig.camera_count
        # Anchors use the initial extrinsics, so that landmarks do not move with the estimate of those.
        self.imu_from_anchor = rig.imu_from_cameras[0]
        self.clones = Poses(np.tile(np.eye(3), (CLONE_SLOTS, 1, 1)), np.zeros((CLONE_SLOTS, 3)))
        self.clone_rates: Array = np.zeros((CLONE_SLOTS, 6))  # angular and linear velocity, on the IMU's axes
        self.landmarks = Landmarks(np.empty(0, int), np.empty((0, 3)), np.empty(0, int), np.empty(0, int))

        self.first_clone = INERTIAL_SIZE + rig.size
        self.first_landmark = self.first_clone + 6 * CLONE_SLOTS
        self.rig_states = slice(INERTIAL_SIZE, self.first_clone)
        # All that an image depends on, besides the landmarks: the readout, the lenses, the extrinsics and the clones.
        self.view_states = slice(INERTIAL_SIZE + READOUT, self.first_landmark)
        self.covariance: Array = np.zeros((self.first_landmark, self.first_landmark))
        self.covariance[: self.first_clone, : self.first_clone] = covariance

    def clone_columns(self, slots: Indices | int) -> Indices:
        columns: Indices = self.first_clone + 6 * np.asarray(slots)[..., None] + np.arange(6)
        return columns

    def landmark_columns(self, rows: Indices) -> Indices:
        return self.first_landmark + 3 * rows[:, None] + np.arange(3)

    def anchor_poses(self, slots: Indices | int) -> Poses:
        return self.clones[slots] @ self.imu_from_anchor

    def view_poses(self, slots: Indices) -> Poses:
        """The pose of every camera at each of these clones, clone by clone."""
        return (self.clones[slots, None] @ self.rig.imu_from_cameras).flat()

    def propagate(self, span: ImuSpan) -> None:
        step = propagate(self.state, span)
        jacobian = np.column_stack([step.transition, step.by_accel_lag])
        redefine_states(self.covariance, INERTIAL, jacobian, _PROPAGATED_FROM, step.noise)
        self.state = step.state
        if np.abs(self.state.position).max() > tuning.RECENTRE_BEYOND_M:
            self.recentre()

    def add_clock_noise(self, variance: float) -> None:
        """Process noise on the time offset, if that is estimated."""
        if self.covariance[_TIME_OFFSET, _TIME_OFFSET] > 0:
            self.covariance[_TIME_OFFSET, _TIME_OFFSET] += variance

    def clone(self, slot: int, gyro: Array | None, jitter_s: float = 0.0) -> None:
        """Stochastic cloning: copies the pose at the image's true time into a slot, and marginalises the old clone.

        The clone depends on the timing through the pose's rate of change. Pass no `gyro` while the image is still:
        that rate is then only noise, which is in the pose's error too and would be mistaken for an offset.
        """
        self.clones.rotation[slot], self.clones.position[slot] = self.state.world_from_imu, self.state.position
        self.clone_rates[slot] = 0.0 if gyro is None else self.state.body_rates(gyro)
        rate = np.zeros(6) if gyro is None else self.state.pose_rate(gyro)
        jacobian = np.column_stack([np.eye(6), rate, rate * jitter_s])
        redefine_states(self.covariance, self.clone_columns(slot), jacobian, _CLONED_FROM)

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

    def add_landmarks(self, ids: Indices, points: Array, anchor: int, pose_jacobian: Array, noise: Array) -> None:
        """Each point's error is `pose_jacobian` (N, 3, view states) times their error, plus `noise` (N, 3, 3)."""
        count, size = len(ids), len(self.covariance)
        jacobian = pose_jacobian.reshape(3 * count, -1)
        grown = np.empty((size + 3 * count, size + 3 * count))
        grown[:size, :size] = self.covariance
        grown[size:, :size] = jacobian @ self.covariance[self.view_states]
        grown[:size, size:] = grown[size:, :size].T
        grown[size:, size:] = grown[size:, self.view_states] @ jacobian.T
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

    def add_bearing_noise(self, variance: float) -> None:
        """Process noise on each landmark's bearing, which models the drift of its track."""
        bearings = self.landmark_columns(np.arange(len(self.landmarks.ids)))[:, :2]
        self.covariance[bearings, bearings] += variance

    def marginalise_landmarks(self, dropped: Mask) -> None:
        if not dropped.any():
            return
        keep, known = ~dropped, self.landmarks
        columns = np.append(np.arange(self.first_landmark), self.landmark_columns(np.flatnonzero(keep)))
        self.covariance = self.covariance.take(columns, 0).take(columns, 1)
        self.landmarks = Landmarks(known.ids[keep], known.points[keep], known.anchors[keep], known.failures[keep])

    def change_anchor(self, old_slot: int, new_slot: int) -> None:
        """Moves the landmarks off a clone that is about to be marginalised."""
        rows = np.flatnonzero(self.landmarks.anchors == old_slot)
        if not (count := len(rows)):
            return
        old, new = self.anchor_poses(old_slot), self.anchor_poses(new_slot)
        points, point_jacobians, anchor_jacobians = reanchor(self.landmarks.points[rows], old, new)
        own = np.zeros((count, 3, count, 3))
        own[np.arange(count), :, np.arange(count)] = point_jacobians
        anchor_jacobian = anchor_jacobians.reshape(-1, 6)
        jacobian = np.hstack([own.reshape(3 * count, -1), anchor_jacobian, -anchor_jacobian])
        targets = self.landmark_columns(rows).ravel()
        sources = np.concatenate([targets, *self.clone_columns(np.array([old_slot, new_slot]))])
        redefine_states(self.covariance, targets, jacobian, sources)
        self.landmarks.points[rows], self.landmarks.anchors[rows] = points, new_slot

    def update(
        self, predict: Callable[[Array], Array], cross_covariance: Array, innovation_covariance: Array, residuals: Array
    ) -> None:
        """The Kalman update, given x -> H x, H P, S = H P H' + R and r. The caller forms them, as H is sparse."""
        root, failed = lapack.dpotrf(innovation_covariance, lower=True)
        if failed:
            raise np.linalg.LinAlgError("the innovation covariance is not positive definite")
        inverse_root = lapack.dtrtri(root, lower=True)[0]
        gain_root = blas.dtrmm(1.0, inverse_root, cross_covariance.T, side=1, lower=True, trans_a=True)
        held, reduction = self._held_states(), gain_root @ gain_root.T
        reduction[held, held] = 0
        self.covariance -= reduction
        direction_before = self.scale_direction()
        whitened = inverse_root @ residuals
        self.correct(error := gain_root @ whitened)
        changes = [self._focal_length_change(error)]
        if len(self.landmarks.ids) >= tuning.MIN_LANDMARKS_FOR_SCALE:
            weights = whitened @ inverse_root
            changes.append(self._scale_change(direction_before, lambda change: weights @ predict(change)))
        self._carry(changes)

    def correct(self, error: Array) -> None:
        if not np.isfinite(error).all():  # it must not reach the time offset, by which frames are scheduled
            raise FloatingPointError("the correction is not finite")
        error = error.copy()
        error[self._held_states()] = 0
        old = self.state
        motion = corrected_motion(old.world_from_imu, old.velocity, old.position, error)
        biases = old.gyro_bias + error[GYRO_BIAS], old.accel_bias + error[ACCEL_BIAS]
        self.state = InertialState(old.time_ns, *motion, *biases)
        self.rig = self.rig.corrected(error[self.rig_states])
        of_clones = error[self.first_clone : self.first_landmark].reshape(-1, 6)
        self.clones = Poses(*corrected_poses(self.clones.rotation, self.clones.position, of_clones))
        self.landmarks.points += error[self.first_landmark :].reshape(-1, 3)

    def _held_states(self) -> slice:
        """They are considered in every update, but not corrected, as in a Schmidt filter."""
        return slice(_FOCAL_LENGTH, self.first_clone if self.holds_cameras else _FOCAL_LENGTH)

    def scale_direction(self) -> Array:
        """The derivative of the error state with respect to a relative change of the world's scale."""
        direction = np.zeros(len(self.covariance))
        direction[VELOCITY], direction[POSITION] = self.state.velocity, self.state.position
        direction[self.first_clone : self.first_landmark].reshape(-1, 6)[:, 3:] = self.clones.position
        direction[self.first_landmark + 2 :: 3] = -self.landmarks.points[:, 2]
        return direction

    def _focal_length_change(self, correction: Array) -> _Change:
        """A longer focal length with smaller bearings gives the same image, so the covariance must follow the bearings.

        Otherwise each correction of a landmark would seem to show the focal length, which would creep upward.
        """
        change = np.zeros(len(correction))
        for axis in 0, 1:
            bearings = slice(self.first_landmark + axis, None, 3)
            change[bearings] = -correction[bearings] / self.rig.stated[0].focal_px
        weights = np.zeros(len(correction))
        weights[_FOCAL_LENGTH] = 1
        return change, weights

    def scale_deviation(self) -> float:
        """As a share. It is infinite with too few landmarks to tell."""
        if len(self.landmarks.ids) < tuning.MIN_LANDMARKS_FOR_SCALE:
            return math.inf
        weights = self._scale_weights(self.scale_direction())
        return math.sqrt(abs(weights @ self.covariance @ weights))

    def _scale_weights(self, direction: Array) -> Array:
        """The scale's error is read as a weighted mean of the inverse depths' errors."""
        weights, depths = np.zeros(len(direction)), slice(self.first_landmark + 2, None, 3)
        weights[depths] = direction[depths] / self.covariance.diagonal()[depths]
        weights /= weights @ direction
        return weights

    def _scale_change(self, direction_before: Array, gradient_along: Callable[[Array], float]) -> _Change:
        """Carries the scale's uncertainty to the corrected estimate. The gradient is the update's r' inv(S) H.

        One camera cannot observe scale, but the scale's direction in the error state, unlike yaw's, depends on the
        estimate. Uncertainty left along the old direction would look observable to the next image, and the scale would
        creep with every update. This does for scale what an observability-constrained EKF does for yaw.
        """
        weights = self._scale_weights(direction_before)
        scale_covariance = weights @ self.covariance
        variance = float(scale_covariance @ weights)
        change, limit = self.scale_direction() - direction_before, tuning.SECOND_ORDER_MAX_CHI_SQUARE
        scale_gradient = min(max(float(gradient_along(change)), -limit), limit)
        scale_gradient *= min(tuning.SECOND_ORDER_MAX_SCALE_DEVIATION**2 / variance, 1.0)
        if abs(scale_gradient) * variance > tuning.NEGLIGIBLE_SCALE_SHARE:
            # The Jacobian took the IMU's noise for motion, which biases the scale upward. This second-order term is
            # what linearising at the corrected estimate would have added.
            self.correct(-scale_covariance * scale_gradient)
            change = self.scale_direction() - direction_before
        return change, weights

    def _carry(self, changes: list[_Change]) -> None:
        """Transforms the covariance by 1 + C' W, as one symmetric update in place."""
        added, weights = np.array(changes).transpose(1, 0, 2)
        covariances = weights @ self.covariance
        covariances += (covariances @ weights.T / 2) @ added
        left, right = np.concatenate([added, covariances]).T, np.concatenate([covariances, added]).T
        self.covariance = blas.dgemm(1.0, left, right, 1.0, self.covariance.T, trans_b=True, overwrite_c=True).T
