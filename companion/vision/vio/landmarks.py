"""Updates from the landmarks in the state, and their upkeep."""

import numpy as np

from companion.geometry.rotations import transposed
from companion.vision.projection import Sightings, reanchor, reproject
from companion.vision.tracks import Mask
from companion.vision.vio.filter import WindowFilter
from companion.vision.vio.outliers import adapted_noise, gate
from drivers.samples import Array

# One failure in twenty is chance. The second in a row gets the adaptive update, and the third ends the landmark.
_ADAPT_FROM_FAILURES = 2
_DROP_AT_FAILURES = 3


def linearise(window: WindowFilter, slot: int, sightings: Sightings) -> tuple[Array, Array, Mask]:
    """The landmarks' residuals (L, 2C) at one clone, their Jacobian (L, 2C, states), and which are valid."""
    known, cameras = window.landmarks, window.camera_count
    count = len(known.ids)
    seen = reproject(known.points, window.anchor_poses(known.anchors), window.view_poses(np.array([slot])), sightings)
    residuals, by_point = seen.stacked()
    by_pose = seen.by_pose().reshape(count, 2 * cameras, 6)
    by_mounting = by_pose @ window.clones[slot].adjoint()

    jacobian = np.zeros((count, 2 * cameras, len(window.covariance)))
    rows = np.arange(count)
    for camera in range(cameras):
        first = window.views.start + 6 * camera
        jacobian[:, 2 * camera : 2 * camera + 2, first : first + 6] = by_mounting[:, 2 * camera : 2 * camera + 2]
    jacobian[:, :, window.clone_columns(slot)] = by_pose
    jacobian[rows[:, None], :, window.clone_columns(known.anchors)] -= transposed(by_pose)
    jacobian[rows[:, None], :, window.landmark_columns(rows)] = transposed(by_point)
    return residuals, jacobian, seen.in_front


def update_landmarks(window: WindowFilter, slot: int, sightings: Sightings, adaptive: bool) -> tuple[Mask, Array]:
    """Returns which landmarks passed the gate, and each one's statistic per degree of freedom.

    Those that keep failing leave the state.
    """
    known = window.landmarks
    if not len(known.ids):
        return np.empty(0, bool), np.empty(0)
    residuals, jacobian, valid = linearise(window, slot, sightings)
    count, height, size = jacobian.shape
    # Each landmark's own columns are handled apart, as the rest of that block is zero.
    own_columns = window.landmark_columns(np.arange(count))
    by_point = transposed(jacobian[np.arange(count)[:, None], :, own_columns])
    by_views = jacobian[:, :, window.views]
    spread = (by_views.reshape(count * height, -1) @ window.covariance[window.views]).reshape(count, height, size)
    spread += by_point @ window.covariance[window.first_landmark :].reshape(count, 3, size)

    predicted = spread @ transposed(jacobian)
    noise = np.tile(np.eye(height), (count, 1, 1))
    statistic = (residuals * np.linalg.solve(predicted + noise, residuals[..., None])[..., 0]).sum(1)
    freedom = 2 * sightings.seen.sum(1)
    passed: Mask = valid & (statistic < gate(freedom))
    known.failures = np.where(passed, 0, known.failures + 1)
    adapted = valid & (known.failures >= _ADAPT_FROM_FAILURES) & adaptive
    if adapted.any():
        noise[adapted] = adapted_noise(residuals[adapted], predicted[adapted])

    used = np.flatnonzero(passed | adapted)
    if len(used):
        stacked = spread[used].reshape(-1, size)
        innovation = by_views[used].reshape(len(stacked), -1) @ stacked[:, window.views].T
        innovation += (by_point[used] @ stacked.T[own_columns[used]]).reshape(len(stacked), -1)
        blocks = np.arange(len(used))
        innovation.reshape(len(used), height, len(used), height)[blocks, :, blocks] += noise[used]
        window.update(jacobian[used].reshape(-1, size), stacked, innovation, residuals[used].ravel())
    window.keep_landmarks(valid & (known.failures < _DROP_AT_FAILURES))
    return passed, statistic / freedom


def leave_anchor(window: WindowFilter, old_slot: int, new_slot: int) -> None:
    """Moves the landmarks off a clone that is about to be forgotten."""
    rows = np.flatnonzero(window.landmarks.anchors == old_slot)
    if len(rows):
        old, new = window.anchor_poses(old_slot), window.anchor_poses(new_slot)
        points, by_point, by_old_anchor = reanchor(window.landmarks.points[rows], old, new)
        window.move_landmarks(rows, points, new_slot, by_point, by_old_anchor)
