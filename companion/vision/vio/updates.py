"""The measurement updates of `vio`: landmarks, MSCKF tracks, the zero-velocity update (ZUPT) and barometric height.

Image residuals and their Jacobians are whitened, so their noise covariance is the identity.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.special import chdtri

from companion.geometry.rotations import apply, log_so3, skew, transposed
from companion.inertial.state import MOTION, POSITION, VELOCITY
from companion.vision.projection import Observations, reproject, triangulate
from companion.vision.tracks import Indices, Mask
from companion.vision.vio import tuning
from companion.vision.vio.filter import WindowFilter
from drivers.samples import NS_PER_S, Array

# Indexed by the degrees of freedom.
_CHI_SQUARE_GATE: Array = np.append(0.0, chdtri(np.arange(1, 200), tuning.GATE_FALSE_ALARM_SHARE))


def update_landmarks(
    window: WindowFilter, slot: int, observations: Observations, adaptive: bool
) -> tuple[Mask, Array, Array]:
    """Updates from the landmarks' observations at one clone, and marginalises landmarks that keep failing the gate.

    Returns which landmarks passed, each one's chi-square value per degree of freedom, and its RMS residual in an image.
    """
    known = window.landmarks
    residuals, jacobian, in_front = linearise_landmarks(window, slot, observations)
    count, height, size = jacobian.shape
    # H P is formed from two blocks, the poses' columns and each landmark's own, as the rest of H is zero.
    own_columns, poses = window.landmark_columns(np.arange(count)), window.view_states
    point_jacobian = transposed(jacobian[np.arange(count)[:, None], :, own_columns])
    pose_jacobian = jacobian[:, :, poses]
    cross = (pose_jacobian.reshape(count * height, -1) @ window.covariance[poses]).reshape(count, height, size)
    cross += point_jacobian @ window.covariance[window.first_landmark :].reshape(count, 3, size)

    predicted = cross @ transposed(jacobian)
    noise = np.tile(np.eye(height), (count, 1, 1))
    chi_square = (residuals * np.linalg.solve(predicted + noise, residuals[..., None])[..., 0]).sum(1)
    freedom = np.maximum(2 * observations.seen.sum(1), 1)
    passed: Mask = in_front & (chi_square < _CHI_SQUARE_GATE[freedom])
    known.failures = np.where(passed, 0, known.failures + 1)
    adapted = in_front & (known.failures >= tuning.ADAPT_FROM_FAILURES) & adaptive
    if adapted.any():
        noise[adapted] = adapted_noise(residuals[adapted], predicted[adapted])

    used = np.flatnonzero(passed | adapted)
    if len(used):
        stacked = cross[used].reshape(-1, size)
        innovation = pose_jacobian[used].reshape(len(stacked), -1) @ stacked[:, poses].T
        innovation += (point_jacobian[used] @ stacked.T[own_columns[used]]).reshape(len(stacked), -1)
        blocks = np.arange(len(used))
        innovation.reshape(len(used), height, len(used), height)[blocks, :, blocks] += noise[used]
        window.update(jacobian[used].reshape(-1, size), stacked, innovation, residuals[used].ravel())
    window.marginalise_landmarks(~in_front | (known.failures >= tuning.DROP_AT_FAILURES))
    return passed, chi_square / freedom, np.sqrt(2 * np.vecdot(residuals, residuals) / freedom)


def linearise_landmarks(window: WindowFilter, slot: int, observations: Observations) -> tuple[Array, Array, Mask]:
    """The landmarks' residuals (L, 2C) at one clone, their Jacobian (L, 2C, states), and which are in front."""
    known, cameras = window.landmarks, window.camera_count
    count, views = len(known.ids), window.view_poses(np.array([slot]))
    reprojection = reproject(known.points, window.anchor_poses(known.anchors), views, observations)
    residuals, point_jacobian = reprojection.stacked()
    clone_jacobian = reprojection.pose_jacobian().reshape(count, 2 * cameras, 6)
    by_imu_pose = (clone_jacobian @ window.clones[slot].adjoint())[:, None]

    jacobian = np.zeros((count, 2 * cameras, len(window.covariance)))
    rows = np.arange(count)
    rig_jacobian = window.rig.jacobian(reprojection, observations, by_imu_pose)
    jacobian[:, :, window.view_states.start : window.first_clone] = rig_jacobian[:, 0]
    jacobian[:, :, window.clone_columns(slot)] = clone_jacobian
    jacobian[rows[:, None], :, window.clone_columns(known.anchors)] -= transposed(clone_jacobian)
    jacobian[rows[:, None], :, window.landmark_columns(rows)] = transposed(point_jacobian)
    return residuals, jacobian, reprojection.in_front


def adapted_noise(residuals: Array, predicted: Array) -> Array:
    """The variational estimate of the noise covariance (N, m, m) of residuals (N, m), where `predicted` is H P H'.

    This is Algorithm 2 of Lee and Johnson (2020), lines 27 to 38, in measurement space and for all features at once.
    It starts from the prior residual, so that a gross outlier never has full weight.
    """
    remaining, uncertainty, prior = residuals, predicted, tuning.ADAPTIVE_PRIOR_OBSERVATIONS
    for _ in range(tuning.ADAPTIVE_ITERATIONS):
        scatter = remaining[:, :, None] * remaining[:, None, :] + uncertainty
        noise: Array = (prior * np.eye(residuals.shape[1]) + scatter) / (prior + 1)
        kept = noise @ np.linalg.inv(predicted + noise)
        remaining, uncertainty = apply(kept, residuals), kept @ predicted
    return noise


@dataclass(frozen=True, slots=True, eq=False)
class LinearisedTracks:
    """F triangulated tracks with M residuals each: r = H_x dx + H_f df + noise."""

    points: Array  # (F, 3), anchored inverse depth
    residuals: Array  # (F, M)
    point_jacobian: Array  # (F, M, 3), H_f
    pose_jacobian: Array  # (F, M, view states), H_x
    point_covariance: Array  # (F, 3, 3), if the poses were exact
    in_front: Mask
    freedom: Indices  # degrees of freedom once the point is eliminated

    def __getitem__(self, rows: Mask) -> "LinearisedTracks":
        return LinearisedTracks(*[getattr(self, name)[rows] for name in self.__slots__])

    def are_usable(self) -> Mask:
        return self._have_depth(tuning.USABLE_DEPTH_SHARE, tuning.USABLE_INVERSE_DEPTH_PER_M) & (self.freedom > 0)

    def could_be_landmarks(self) -> Mask:
        return self._have_depth(tuning.LANDMARK_DEPTH_SHARE, tuning.LANDMARK_INVERSE_DEPTH_PER_M)

    def inverse_depth_deviations(self) -> Array:
        deviations: Array = np.sqrt(np.abs(self.point_covariance[:, 2, 2]))
        return deviations

    def _have_depth(self, share: float, floor_per_m: float) -> Mask:
        known: Mask = self.inverse_depth_deviations() < np.maximum(share * self.points[:, 2], floor_per_m)
        return known


def triangulate_tracks(window: WindowFilter, slots: Indices, anchor: int, observed: Observations) -> LinearisedTracks:
    points = triangulate(window.anchor_poses(anchor), window.view_poses(slots), observed)
    return linearise_tracks(window, slots, anchor, observed, points)


def linearise_tracks(
    window: WindowFilter, slots: Indices, anchor: int, observations: Observations, points: Array
) -> LinearisedTracks:
    count, cameras = len(points), window.camera_count
    reprojection = reproject(points, window.anchor_poses(anchor), window.view_poses(slots), observations)
    residuals, point_jacobian = reprojection.stacked()
    clone_jacobian = reprojection.pose_jacobian().reshape(count, len(slots), 2 * cameras, 6)
    rig_jacobian = window.rig.jacobian(reprojection, observations, clone_jacobian @ window.clones[slots].adjoint())

    by_clones = np.zeros((count, len(slots), 2 * cameras, tuning.CLONE_SLOTS, 6))
    by_clones[:, np.arange(len(slots)), :, slots] = clone_jacobian.transpose(1, 0, 2, 3)
    by_clones[:, :, :, anchor] -= clone_jacobian
    return LinearisedTracks(
        points,
        residuals,
        point_jacobian,
        np.dstack([rig_jacobian.reshape(*residuals.shape, -1), by_clones.reshape(*residuals.shape, -1)]),
        np.linalg.inv(transposed(point_jacobian) @ point_jacobian + 1e-6 * np.eye(3)),
        reprojection.in_front,
        2 * observations.seen.sum(1) - 3,
    )


def gate_tracks(window: WindowFilter, tracks: LinearisedTracks, candidates: Mask) -> Mask:
    """The candidates that have a plausible depth and pass the chi-square test with their point eliminated."""
    inverse_depth = tracks.points[:, 2]
    plausible = candidates & tracks.in_front & (inverse_depth < 1 / tuning.MIN_DEPTH_M)
    plausible &= inverse_depth > -3 * tracks.inverse_depth_deviations() - tuning.USABLE_INVERSE_DEPTH_PER_M
    threshold = _CHI_SQUARE_GATE[np.maximum(tracks.freedom, 0)]
    # The poses' uncertainty can only lower the statistic, so most tracks pass without the costly part.
    chi_square = (tracks.residuals**2).sum(1)
    suspect = plausible & (chi_square >= threshold)
    if suspect.any():
        jacobian = tracks.pose_jacobian[suspect]
        innovation = jacobian @ window.covariance[window.view_states, window.view_states] @ transposed(jacobian)
        innovation += np.eye(jacobian.shape[1])
        both = np.concatenate([tracks.point_jacobian[suspect], tracks.residuals[suspect, :, None]], axis=2)
        form = transposed(both) @ np.linalg.solve(innovation, both)
        explained = form[:, 3:, :3] @ np.linalg.solve(form[:, :3, :3] + 1e-6 * np.eye(3), form[:, :3, 3:])
        chi_square[suspect] = form[:, 3, 3] - explained[:, 0, 0]
    passed: Mask = plausible & (chi_square < threshold)
    return passed


def initialise_landmarks(
    window: WindowFilter, tracks: LinearisedTracks, chosen: Mask, ids: Indices, anchor: int
) -> None:
    """Delayed initialisation: adds points to the state from the three rows that the null-space projection discards."""
    pseudo_inverse = tracks.point_covariance[chosen] @ transposed(tracks.point_jacobian[chosen])
    points = tracks.points[chosen] + apply(pseudo_inverse, tracks.residuals[chosen])
    pose_jacobian = -pseudo_inverse @ tracks.pose_jacobian[chosen]
    window.add_landmarks(ids[chosen], points, anchor, pose_jacobian, tracks.point_covariance[chosen])


def update_msckf(window: WindowFilter, tracks: LinearisedTracks, used: Mask) -> None:
    """The multi-state constraint update: each track constrains the clones that saw it, with its point eliminated."""
    both = np.concatenate([tracks.pose_jacobian[used], tracks.residuals[used, :, None]], axis=2)
    point_jacobian = tracks.point_jacobian[used]
    # The null-space projection: [H_x r] is projected onto the left null space of H_f.
    both -= point_jacobian @ (tracks.point_covariance[used] @ (transposed(point_jacobian) @ both))
    rows = both.reshape(-1, both.shape[2])
    # Measurement compression: a pivoted Cholesky factor reduces any number of rows to the rank of their information.
    information = rows.T @ rows
    factor, order, rank, _ = lapack.dpstrf(information, tol=1e-11 * max(information.diagonal().max(), 1.0))
    if not rank:
        return
    compressed = np.empty((rank, len(information)))
    compressed[:, order - 1] = np.triu(factor[:rank])
    pose_jacobian, residuals = compressed[:, :-1], compressed[:, -1]
    jacobian = np.zeros((rank, len(window.covariance)))
    jacobian[:, window.view_states] = pose_jacobian
    cross = pose_jacobian @ window.covariance[window.view_states]
    innovation = cross[:, window.view_states] @ pose_jacobian.T + np.eye(rank)
    window.update(jacobian, cross, _inflated_to_fit(innovation, residuals), residuals)


def _inflated_to_fit(innovation: Array, residuals: Array) -> Array:
    """Inflates the innovation covariance along each eigenvector in which the residual is implausibly large.

    The tracks' errors are modelled as white, but are partly a smooth drift that they share. Each track then passes its
    own gate, and their sum would be mistaken for a tilt or an accelerometer bias.
    """
    variances, directions = np.linalg.eigh(innovation)
    excess = np.maximum((residuals @ directions / tuning.JOINT_GATE_SIGMAS) ** 2 - variances, 0)
    inflated: Array = innovation + (directions * excess) @ directions.T
    return inflated


def update_zero_velocity(
    window: WindowFilter, slot: int, rest_slot: int, angle_rad: float, depth_m: float, still_s: float
) -> bool:
    """The ZUPT. Its noise is the motion that a still image can hide: `angle_rad` at `depth_m`, over `still_s`.

    Returns whether it passed the gate, which means that the IMU agrees with the image.
    """
    residual, jacobian = linearise_zero_velocity(window, slot, rest_slot)
    hidden_m = angle_rad * depth_m
    noise = np.repeat([tuning.ZUPT_SPEED_NOISE_M_S + hidden_m / still_s, angle_rad, hidden_m], 3) ** 2
    cross = jacobian @ window.covariance
    innovation = cross @ jacobian.T + np.diag(noise)
    if residual @ np.linalg.solve(innovation, residual) > _CHI_SQUARE_GATE[len(residual)]:
        return False
    window.update(jacobian, cross, innovation, residual)
    return True


def linearise_zero_velocity(window: WindowFilter, slot: int, rest_slot: int) -> tuple[Array, Array]:
    """The residual and Jacobian of zero velocity, and of zero rotation and translation between two clones."""
    now, then = window.clones[slot], window.clones[rest_slot]
    jacobian = np.zeros((9, len(window.covariance)))
    jacobian[:3, MOTION] = window.state.plain_from_invariant()[VELOCITY]
    for sign, which, pose in ((1, slot, now), (-1, rest_slot, then)):
        plain = np.eye(6)
        plain[3:, :3] = -skew(pose.position)
        jacobian[3:, window.clone_columns(which)] += sign * plain
    motion = [window.state.velocity, log_so3(now.rotation @ then.rotation.T), now.position - then.position]
    return -np.concatenate(motion), jacobian


class BaroHeight:
    """Fuses changes of barometric altitude, for flight so high that the camera says little about height."""

    def __init__(self) -> None:
        self._offset_m: float | None = None  # the altitude of the odometry frame's origin
        self._used_ns = 0

    def update(self, window: WindowFilter, altitude_m: float) -> None:
        state = window.state
        if state.time_ns - self._used_ns < tuning.BARO_INTERVAL_S * NS_PER_S:
            return
        self._used_ns, down_m = state.time_ns, float(window.origin[2] + state.position[2])
        if self._offset_m is None:
            self._offset_m = down_m + altitude_m
        jacobian = np.zeros((1, len(window.covariance)))
        jacobian[0, MOTION] = state.plain_from_invariant()[POSITION][2]
        cross, residual = jacobian @ window.covariance, np.array([self._offset_m - altitude_m - down_m])
        innovation = cross @ jacobian.T + tuning.BARO_DEVIATION_M**2
        if residual[0] ** 2 < tuning.BARO_GATE_CHI_SQUARE * innovation[0, 0]:
            window.update(jacobian, cross, innovation, residual)
        else:
            self._offset_m = None
