"""The measurement updates of `vio`: landmarks, MSCKF tracks, the zero-velocity update (ZUPT) and barometric height.

Image residuals and their Jacobians are whitened, so their noise covariance is the identity.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.special import chdtri

from companion.geometry.quick import identity
from companion.geometry.rotations import apply, log_so3, skew, transposed
from companion.inertial.state import MOTION, POSITION, VELOCITY
from companion.vision.compiled.sparse import SparseJacobian
from companion.vision.projection import Observations, Reprojection, reproject, triangulate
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
    (count, height), each = residuals.shape, np.arange(len(residuals))
    cross = jacobian.times(window.covariance)
    innovation = jacobian.times(np.ascontiguousarray(cross.T))
    predicted = innovation.reshape(count, height, count, height)[each, :, each]
    noisy = predicted + identity(height)
    chi_square = np.vecdot(residuals, np.linalg.solve(noisy, residuals[..., None])[..., 0])
    freedom = np.maximum(2 * observations.seen.sum(1), 1)
    passed: Mask = in_front & (chi_square < _CHI_SQUARE_GATE[freedom])
    known.failures = np.where(passed, 0, known.failures + 1)
    adapted = in_front & (known.failures >= tuning.ADAPT_FROM_FAILURES) & adaptive
    if adapted.any():
        noisy[adapted] = predicted[adapted] + adapted_noise(residuals[adapted], predicted[adapted])
    innovation.reshape(count, height, count, height)[each, :, each] = noisy

    if len(used := np.flatnonzero(((passed | adapted)[:, None] & observations.seen).repeat(2))):
        innovation = innovation.take(used, 0).take(used, 1)
        window.update(
            lambda error: jacobian.times(error[:, None])[used, 0], cross[used], innovation, residuals.take(used)
        )
    window.marginalise_landmarks(~in_front | (known.failures >= tuning.DROP_AT_FAILURES))
    return passed, chi_square / freedom, np.sqrt(2 * np.vecdot(residuals, residuals) / freedom)


def linearise_landmarks(
    window: WindowFilter, slot: int, observations: Observations
) -> tuple[Array, SparseJacobian, Mask]:
    """The landmarks' residuals (L, 2C) at one clone, their Jacobian by the states, and which are in front."""
    known, slots = window.landmarks, np.array([slot])
    reprojection = reproject(known.points, window.anchor_poses(known.anchors), window.view_poses(slots), observations)
    residuals, point_jacobian = reprojection.stacked()
    by_views = _by_views(window, reprojection, observations, slots, known.anchors)
    own = window.landmark_columns(np.arange(len(residuals)))[:, None].repeat(residuals.shape[1], 1)
    values, columns = np.concatenate([by_views.values, point_jacobian], 2), np.concatenate([by_views.columns, own], 2)
    return residuals, SparseJacobian(values, columns), reprojection.in_front


def _by_views(
    window: WindowFilter, reprojection: Reprojection, observations: Observations, slots: Indices, anchors: Indices
) -> SparseJacobian:
    """Of the residuals at these clones, for one anchor or each feature's."""
    values = window.rig.jacobian(reprojection, observations, window.clones[slots])
    of_clones = window.first_clone + 6 * slots, window.first_clone + 6 * anchors
    return SparseJacobian(
        values, np.broadcast_to(window.rig.columns(window.rig_states.start, *of_clones), values.shape)
    )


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
    pose_jacobian: SparseJacobian  # H_x
    point_covariance: Array  # (F, 3, 3), if the poses were exact
    in_front: Mask
    freedom: Indices  # degrees of freedom once the point is eliminated

    def __getitem__(self, rows: Mask) -> "LinearisedTracks":
        return LinearisedTracks(*[getattr(self, name)[rows] for name in self.__slots__])

    def point_dependence(self, window: WindowFilter) -> Array:
        """(F, 3, view states): how the triangulated points follow the errors of those."""
        sums = self.pose_jacobian.combined(-self.point_jacobian @ self.point_covariance, window.first_landmark)
        return sums[..., window.view_states]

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
    reprojection = reproject(points, window.anchor_poses(anchor), window.view_poses(slots), observations)
    residuals, point_jacobian = reprojection.stacked()
    return LinearisedTracks(
        points,
        residuals,
        point_jacobian,
        _by_views(window, reprojection, observations, slots, np.array([anchor])),
        np.linalg.inv(transposed(point_jacobian) @ point_jacobian + 1e-6 * identity(3)),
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
        both = np.concatenate([tracks.point_jacobian[suspect], tracks.residuals[suspect, :, None]], axis=2)
        whitened = tracks.pose_jacobian[suspect].whitened(window.covariance, both)
        form = transposed(whitened) @ whitened
        explained = form[:, 3:, :3] @ np.linalg.solve(form[:, :3, :3] + 1e-6 * identity(3), form[:, :3, 3:])
        chi_square[suspect] = form[:, 3, 3] - explained[:, 0, 0]
    passed: Mask = plausible & (chi_square < threshold)
    return passed


def initialise_landmarks(window: WindowFilter, tracks: LinearisedTracks, ids: Indices, anchor: int) -> None:
    """Delayed initialisation: adds points to the state from the three rows that the null-space projection discards."""
    points = tracks.points + apply(tracks.point_covariance @ transposed(tracks.point_jacobian), tracks.residuals)
    window.add_landmarks(ids, points, anchor, tracks.point_dependence(window), tracks.point_covariance)


def update_msckf(window: WindowFilter, tracks: LinearisedTracks) -> None:
    """The multi-state constraint update: each track constrains the clones that saw it, with its point eliminated."""
    # The null-space projection, on the normal equations of [H_x r]: what the points can explain is taken out.
    size, first = window.first_landmark, window.view_states.start
    shared = tracks.pose_jacobian.combined(tracks.point_jacobian, size + 1)[..., first:]
    shared[..., -1] = apply(transposed(tracks.point_jacobian), tracks.residuals)
    information = tracks.pose_jacobian.normal_equations(tracks.residuals, size)[first:, first:]
    explained = (tracks.point_covariance @ shared).reshape(-1, len(information))
    information -= shared.reshape(explained.shape).T @ explained
    # Measurement compression: a pivoted Cholesky factor reduces any number of rows to the rank of their information.
    factor, order, rank, _ = lapack.dpstrf(information, tol=1e-11 * max(information.diagonal().max(), 1.0))
    if not rank:
        return
    compressed = np.empty((rank, len(information)))
    compressed[:, order - 1] = np.triu(factor[:rank])
    pose_jacobian, residuals = compressed[:, :-1], compressed[:, -1]
    cross = pose_jacobian @ window.covariance[window.view_states]
    innovation = cross[:, window.view_states] @ pose_jacobian.T + np.eye(rank)
    window.update(lambda error: pose_jacobian @ error[window.view_states], cross, innovation, residuals)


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
    window.update(jacobian.dot, cross, innovation, residual)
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
            window.update(jacobian.dot, cross, innovation, residual)
        else:
            self._offset_m = None
