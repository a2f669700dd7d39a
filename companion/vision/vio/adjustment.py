"""The dynamic initialisation: a bundle adjustment over a few frames whose poses follow from one state and the IMU.

The unknowns are that first state, the rig's calibration, the IMU's noise between each two frames, and the points.
An attempt pauses before each evaluation of the fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from companion.geometry.poses import Poses
from companion.geometry.rotations import apply, level_from_down, transposed
from companion.inertial.buffer import ImuBuffer
from companion.inertial.propagation import propagate
from companion.inertial.state import (
    GRAVITY,
    INERTIAL,
    INERTIAL_SIZE,
    POSE,
    InertialState,
)
from companion.vision.compiled.sparse import SparseJacobian
from companion.vision.pausing import Paused
from companion.vision.projection import reproject
from companion.vision.ranging import MIN_PATCH_FEATURES, Spot
from companion.vision.tracks import Stamp, Tracks
from companion.vision.vio.history import TrackHistory
from companion.vision.vio.rig import ACCEL_LAG, STAMP_SHARE, TIME_OFFSET, Rig
from companion.vision.vio.trajectory import FIRST_NOISE, LAG, Trajectory, integrate
from drivers.samples import NS_PER_S, Array

# Priors. Those of the biases cover an uncalibrated MEMS IMU. That of the depth only keeps points without parallax from
# wandering, and is too weak to suggest a scale.
ACCEL_BIAS_DEVIATION_M_S2, _GYRO_BIAS_DEVIATION_RAD_S = 0.15, 0.1
_INVERSE_DEPTH_GUESS_PER_M, _INVERSE_DEPTH_DEVIATION_PER_M = 0.25, 5.0
_NOISE_PX = 0.8  # a little above the filter's, as the drift of tracks is not modelled here
_CAUCHY_SCALE_SIGMAS = 2.0  # the scale of the robust loss, and the limit for an inlier
_LOST_SIGMAS = 20.0  # the error that is charged for a feature to which the lens gives no ray
_MIN_FEATURES, _MAX_FEATURES = 12, 60  # enough to outvote outliers, and few enough to bound the cost
_MIN_TRACK_FRAMES = 3  # two views say nothing about acceleration
_MAX_ITERATIONS = 18  # bounds the cost: an attempt that has not converged is repeated on a longer window
_DAMPING, _FRESH_DAMPING = 1e-4, 0.01  # the first steps from a mere guess would overshoot
_CONVERGED_CHI_SQUARE = 0.5  # a smaller change of the cost is well within the noise
_CONTINUED_INLIER_SHARE = 0.9  # a solution with fewer may be a local minimum, so the next attempt begins afresh
# One camera has a second, depth-reversed solution. If the two differ in gyro bias, one must fit clearly better.
_DISTINCT_GYRO_BIAS_RAD_S, _DECISIVE_CHI_SQUARE = 0.01, 20.0
_REVERSAL_WITHIN = 1.2  # times the limit of the scale's deviation: the two solutions know the scale about equally well
_REVERSAL_STEPS = 2  # with the reversed depths held, so that the optimisation does not fall straight back
# The depths that a rangefinder gives may raise the cost by this much: the 99.9 % point for a patch's ten features.
_RANGE_CHI_SQUARE = 30.0


@dataclass(frozen=True, slots=True, eq=False)
class Solution:
    """At the last frame."""

    state: InertialState
    rig: Rig
    covariance: Array  # of the state and the rig
    scale_deviation: float  # as a share
    inlier_share: float


@dataclass(frozen=True, slots=True, eq=False)
class Estimate:
    state: InertialState
    errors: Array  # in standard deviations: those of the rig, then nine of the IMU for each interval
    points: Array

    def corrected(self, step: Array, points: Array) -> "Estimate":
        if not np.isfinite(step).all():
            raise FloatingPointError("the step is not finite")
        return Estimate(self.state.corrected(step[INERTIAL]), self.errors + step[INERTIAL_SIZE:], points)


@dataclass(frozen=True, slots=True, eq=False)
class Fit:
    cost: float
    errors: Array  # (F, V), in standard deviations
    residuals: Array  # (F, M), with the robust weights, as are the Jacobians
    point_jacobian: Array  # (F, M, 3)
    view_jacobian: SparseJacobian  # by the errors of the rig, of each frame's pose, and of each frame as an anchor
    views_by_unknowns: Array  # how those errors follow from the unknowns
    last_state: InertialState
    last_jacobian: Array  # (9, unknowns)


class BundleAdjustment:
    def __init__(self, imu: ImuBuffer, rig: Rig, rig_root: Array, frames: list[tuple[Stamp, Tracks]]) -> None:
        """`rig_root` times its transpose is the rig's prior covariance."""
        self._imu, self._rig, self._rig_root = imu, rig, rig_root
        self._stamps = [stamp for stamp, _ in frames]
        history = TrackHistory(len(frames), rig.camera_count)
        for slot, (_, tracks) in enumerate(frames):
            history.record(slot, tracks, np.empty(0, int))
        lengths = history.seen[:, :, 0].sum(1)
        rows = np.argsort(-lengths, kind="stable")[: min(_MAX_FEATURES, int((lengths >= _MIN_TRACK_FRAMES).sum()))]
        self._points, self._seen = history.points(rows, np.arange(len(frames)))
        self._ids = history.ids[rows]
        self._anchors = self._seen[:, :, 0].argmax(1)
        of_frames = rig.size + 6 * np.arange(len(frames))
        self._columns = rig.columns(0, of_frames, of_frames[self._anchors] + 6 * len(frames))
        times_ns = [rig.time_of(stamp) for stamp in self._stamps]
        # These change little with the estimate of the timing.
        self._gyros = np.array([imu.gyro_at(time_ns) for time_ns in times_ns])
        spans = [imu.lagged_span(*ends_ns, rig.accel_lag_s) for ends_ns in pairwise(times_ns)]
        self._slopes = np.concatenate([span.accel_slopes for span in spans if span.accel_slopes is not None])
        self._slopes_end_s = np.concatenate([span.steps_s for span in spans]).cumsum()
        self._drop_range()
        self._fitted: Estimate | None = None  # the solution, if it fits well
        self.has_stereo = bool(self._seen[:, :, 1:].any((1, 2)).sum() >= _MIN_FEATURES)
        self._of_rig = slice(INERTIAL_SIZE, INERTIAL_SIZE + rig_root.shape[1])  # among the unknowns
        # Yaw and position are fixed, as they are unobservable.
        deviations = [
            1,
            1,
            1e-6,
            *[100] * 3,
            *[1e-6] * 3,
            *[_GYRO_BIAS_DEVIATION_RAD_S] * 3,
            *[ACCEL_BIAS_DEVIATION_M_S2] * 3,
        ]
        self._prior = 1 / np.append(np.square(deviations), np.ones(rig_root.shape[1] + 9 * (len(frames) - 1)))

    def solve(
        self,
        gyro_bias: Array,
        max_scale_deviation: float,
        spots: Sequence[Spot | None] = (),
        last: "BundleAdjustment | None" = None,
    ) -> Paused[Solution | None]:
        """None if there are too few features, or if no one solution with a known scale stands out.

        `spots` has the rangefinder's for each frame. The `last` attempt's solution saves most of the iterations.
        """
        if len(self._points) < _MIN_FEATURES:
            return None
        if not self.has_stereo and self._use_range(spots):
            estimate, fit, converged = yield from self._optimise(self.first_estimate(gyro_bias))
            solution = self._solution(estimate, fit)
            # An edge in the patch, or a load in the beam, shows as a much better fit without the range.
            self._drop_range()
            if fit.cost - (yield from self._optimise(estimate))[1].cost < _RANGE_CHI_SQUARE:
                return solution if converged and solution.scale_deviation <= max_scale_deviation else None
        continued = self._continued(last)
        begun = (continued, _DAMPING) if continued else (self.first_estimate(gyro_bias), _FRESH_DAMPING)
        estimate, fit, converged = yield from self._optimise(*begun)
        solution = self._solution(estimate, fit)
        if converged and solution.inlier_share >= _CONTINUED_INLIER_SHARE:
            self._fitted = estimate
        if not self.has_stereo and solution.scale_deviation <= _REVERSAL_WITHIN * max_scale_deviation:
            reversal = yield from self._depth_reversed(estimate)
            mirrored, mirrored_fit, mirrored_converged = yield from self._optimise(reversal)
            apart = np.linalg.norm(mirrored.state.gyro_bias - estimate.state.gyro_bias) > _DISTINCT_GYRO_BIAS_RAD_S
            if apart and abs(mirrored_fit.cost - fit.cost) < _DECISIVE_CHI_SQUARE:
                return None
            if mirrored_fit.cost < fit.cost:
                solution, converged = self._solution(mirrored, mirrored_fit), mirrored_converged
        return solution if converged and solution.scale_deviation <= max_scale_deviation else None

    def _use_range(self, spots: Sequence[Spot | None]) -> bool:
        """Gives the spot's depth to the features round it, in the frame that anchors the most of them."""
        anchor = int(np.bincount(self._anchors).argmax())
        if not spots or (spot := spots[anchor]) is None:
            return False
        rows = np.flatnonzero(self._anchors == anchor)
        rows = rows[spot.nearest(self._points[rows, anchor, 0])]
        if len(rows) < MIN_PATCH_FEATURES:
            return False
        # The other points begin at that depth too, and their prior is as weak as ever for a scene of that size.
        self._depth_priors *= spot.inverse_depth / _INVERSE_DEPTH_GUESS_PER_M
        self._depth_priors[1, rows] = spot.assumed_deviations(self._points[rows, anchor, 0])
        return True

    def _drop_range(self) -> None:
        """The priors are each inverse depth's mean, and its deviation."""
        prior = [[_INVERSE_DEPTH_GUESS_PER_M], [_INVERSE_DEPTH_DEVIATION_PER_M]]
        self._depth_priors = np.repeat(prior, len(self._points), axis=1)

    def _optimise(self, estimate: Estimate, damping: float = _DAMPING) -> Paused[tuple[Estimate, Fit, bool]]:
        """Levenberg-Marquardt. Also returns whether it converged, without which the covariance means nothing."""
        yield
        fit = self.fit(estimate)
        for _ in range(_MAX_ITERATIONS):
            yield
            trial = self._step(estimate, fit, damping)
            trial_fit = self.fit(trial)
            gain = fit.cost - trial_fit.cost
            if gain > 0:
                estimate, fit = trial, trial_fit
            if abs(gain) < _CONVERGED_CHI_SQUARE and damping < 1e-5:
                return estimate, fit, True
            damping *= 1 / 30 if gain > 0 else 30
        return estimate, fit, False

    def _depth_reversed(self, estimate: Estimate) -> Paused[Estimate]:
        """To one camera, near and far swapped under the opposite motion look much the same, given another gyro bias."""
        points = estimate.points.copy()
        points[:, 2] = np.maximum(np.percentile(points[:, 2], [10, 90]).sum() - points[:, 2], 0.0)
        estimate = replace(estimate, points=points)
        for _ in range(_REVERSAL_STEPS):
            yield
            normal, gradient = self._with_prior(estimate, *self._normal_equations(self.fit(estimate)))
            estimate = estimate.corrected(np.linalg.solve(normal, gradient), points)
        return estimate

    def first_estimate(self, gyro_bias: Array) -> Estimate:
        """Assumes zero velocity at both ends of the window."""
        first_ns, last_ns = (self._rig.time_of(self._stamps[end]) for end in (0, -1))
        state = InertialState(first_ns, np.eye(3), np.zeros(3), np.zeros(3), gyro_bias, np.zeros(3))
        gained = propagate(state, self._imu.span(first_ns, last_ns)).state.velocity
        force = gained * NS_PER_S / (last_ns - first_ns) - GRAVITY
        bearings = self._points[np.arange(len(self._anchors)), self._anchors, 0]
        points = np.column_stack([bearings, self._depth_priors[0]])
        level = replace(state, world_from_imu=level_from_down(-force))
        return Estimate(level, np.zeros(len(self._prior) - INERTIAL_SIZE), points)

    def _continued(self, last: "BundleAdjustment | None") -> Estimate | None:
        """If that began at the same frame, and fitted. New features begin at the median depth."""
        if last is None or last._fitted is None or last._stamps[0] != self._stamps[0]:
            return None
        fitted = last._fitted
        known, typical = dict(zip(last._ids, fitted.points[:, 2], strict=True)), np.median(fitted.points[:, 2])
        first = self.first_estimate(fitted.state.gyro_bias)
        first.points[:, 2] = [known.get(each, typical) for each in self._ids]
        return replace(first, state=fitted.state)

    def fit(self, estimate: Estimate) -> Fit:
        rig, state = self._rig_of(estimate), estimate.state
        times_ns = [rig.time_of(stamp) for stamp in self._stamps]
        path, jacobians = self._trajectory(estimate, rig, times_ns)
        poses, angular = Poses(path.attitudes, path.positions), self._gyros - state.gyro_bias
        body_rates = np.concatenate([angular, apply(transposed(path.attitudes), path.velocities)], axis=1)
        views = poses[:, None] @ rig.imu_from_cameras
        observations = rig.observe(self._points, self._seen, body_rates, _NOISE_PX)
        seen = reproject(estimate.points, views[self._anchors, 0], views.flat(), observations)
        errors = np.linalg.norm(seen.residuals, axis=2)
        # A lens that folds back hides features, and must not gain by that.
        errors[self._seen.reshape(errors.shape) & ~observations.seen] = _LOST_SIGMAS
        loss = 1 + (errors / _CAUCHY_SCALE_SIGMAS) ** 2
        weights = np.repeat(loss**-0.5, 2, axis=1)
        residuals, point_jacobian = seen.stacked()
        cost = _CAUCHY_SCALE_SIGMAS**2 * np.log(loss).sum() + self._prior @ self._offsets(estimate) ** 2
        cost += (((estimate.points[:, 2] - self._depth_priors[0]) / self._depth_priors[1]) ** 2).sum()
        errors[~seen.in_front] = np.inf
        return Fit(
            cost,
            errors,
            residuals * weights,
            point_jacobian * weights[..., None],
            SparseJacobian(rig.jacobian(seen, observations, poses) * weights[..., None], self._columns),
            self._views_by_unknowns(poses, body_rates, jacobians[:, POSE]),
            InertialState(
                times_ns[-1],
                path.attitudes[-1],
                path.velocities[-1],
                path.positions[-1],
                state.gyro_bias,
                state.accel_bias,
            ),
            jacobians[-1],
        )

    def _rig_of(self, estimate: Estimate) -> Rig:
        return self._rig.corrected(self._rig_root @ estimate.errors[: self._rig_root.shape[1]])

    def _trajectory(self, estimate: Estimate, rig: Rig, times_ns: list[int]) -> tuple[Trajectory, Array]:
        """Also the Jacobians of its errors with respect to the unknowns."""
        first_ns, rig_errors = estimate.state.time_ns, self._rig_root.shape[1]
        span = self._imu.lagged_span(min(first_ns, times_ns[0]), times_ns[-1], rig.accel_lag_s)
        middles_s = span.steps_s.cumsum() - span.steps_s / 2 + min(times_ns[0] - first_ns, 0) / NS_PER_S
        span = replace(span, accel_slopes=self._slopes[self._slopes_end_s[:-1].searchsorted(middles_s)])
        intervals_s = np.diff([first_ns, *times_ns]) / NS_PER_S
        path = integrate(estimate.state, span, intervals_s, estimate.errors[rig_errors:].reshape(-1, 9))
        own = path.jacobians
        by_rig = own[..., LAG, None] * self._rig_root[ACCEL_LAG]
        return path, np.concatenate([own[..., INERTIAL], by_rig, own[..., FIRST_NOISE:]], axis=2)

    def _views_by_unknowns(self, poses: Poses, body_rates: Array, pose_jacobians: Array) -> Array:
        rig, root, adjoints = self._rig, self._rig_root, poses.adjoint()
        delays = root[TIME_OFFSET] + np.array([[stamp.jitter_s] for stamp in self._stamps]) * root[STAMP_SHARE]
        pose_jacobians[..., self._of_rig] += (adjoints @ body_rates[..., None]) * delays[:, None]
        by_unknowns = np.zeros((rig.size + 12 * len(adjoints), len(self._prior)))
        by_unknowns[: rig.size, self._of_rig] = root
        of_frames, of_anchors = by_unknowns[rig.size :].reshape(2, *pose_jacobians.shape)
        of_frames[:] = of_anchors[:] = pose_jacobians
        of_anchors[..., self._of_rig] += adjoints @ root[rig.first_pose :][:6]  # they move with the first camera
        return by_unknowns

    def _normal_equations(self, fit: Fit) -> tuple[Array, Array]:
        """Of the images, with the points held."""
        both = fit.view_jacobian.normal_equations(fit.residuals, len(chain := fit.views_by_unknowns))
        return chain.T @ both[:-1, :-1] @ chain, both[-1, :-1] @ chain

    def _with_prior(self, estimate: Estimate, normal: Array, gradient: Array) -> tuple[Array, Array]:
        return normal + np.diag(self._prior), gradient - self._prior * self._offsets(estimate)

    def _offsets(self, estimate: Estimate) -> Array:
        """The unknowns' distances from their prior means."""
        return np.concatenate([np.zeros(9), estimate.state.gyro_bias, estimate.state.accel_bias, estimate.errors])

    def _schur_complement(
        self, estimate: Estimate, fit: Fit, damping: float
    ) -> tuple[Array, Array, Array, Array, Array]:
        """Eliminates the points: the state's normal equations, then each point's covariance, step and dependence."""
        point_normal = transposed(fit.point_jacobian) @ fit.point_jacobian
        guesses, deviations = self._depth_priors
        point_normal[:, 2, 2] += 1 / deviations**2
        point_gradient = apply(transposed(fit.point_jacobian), fit.residuals)
        point_gradient[:, 2] -= (estimate.points[:, 2] - guesses) / deviations**2
        point_covariance = np.linalg.inv(point_normal * (1 + damping * np.eye(3)) + 1e-9 * np.eye(3))
        chain = fit.views_by_unknowns
        shared_rows = fit.view_jacobian.combined(fit.point_jacobian, len(chain)).reshape(-1, len(chain)) @ chain
        dependence = point_covariance @ shared_rows.reshape(len(point_normal), 3, -1)
        point_step = apply(point_covariance, point_gradient)
        normal, gradient = self._with_prior(estimate, *self._normal_equations(fit))
        normal.flat[:: len(normal) + 1] *= 1 + damping
        normal -= shared_rows.T @ dependence.reshape(shared_rows.shape)
        return normal, gradient - point_step.ravel() @ shared_rows, point_covariance, point_step, dependence

    def _step(self, estimate: Estimate, fit: Fit, damping: float) -> Estimate:
        normal, gradient, point_covariance, point_step, dependence = self._schur_complement(estimate, fit, damping)
        step = np.linalg.solve(normal, gradient)
        points = estimate.points + point_step - dependence @ step
        # Inverse depths vary as one over the scale. Applying their common change as a division follows that curve.
        weights = estimate.points[:, 2] / point_covariance[:, 2, 2]
        growth = max(1 - float(weights @ points[:, 2]) / max(float(weights @ estimate.points[:, 2]), 1e-9), -0.7)
        # The mirror image, with every point behind the camera and the motion reversed, would fit as well: clamp it.
        points[:, 2] = np.maximum(points[:, 2] + growth * estimate.points[:, 2], 0.0) / (1 + growth)
        return estimate.corrected(step, points)

    def _solution(self, estimate: Estimate, fit: Fit) -> Solution:
        normal, _, point_covariance, _, dependence = self._schur_complement(estimate, fit, 0.0)
        covariance = np.linalg.inv(normal)
        # The scale is as uncertain as the mean inverse depth, with each point counted by how well it is known.
        weights = 1 / point_covariance[:, 2, 2]
        state_jacobian = weights @ dependence[:, 2]
        total = max(float(weights @ estimate.points[:, 2]), 1e-9)
        scale_deviation = np.sqrt(state_jacobian @ covariance @ state_jacobian + weights.sum()) / total
        unknowns = np.eye(len(normal))
        last_jacobian = np.vstack(
            [fit.last_jacobian, unknowns[9:INERTIAL_SIZE], self._rig_root @ unknowns[self._of_rig]]
        )
        # The worst frame counts, as a window that the IMU does not explain goes wrong at one end.
        inliers = (self._seen & (fit.errors < _CAUCHY_SCALE_SIGMAS).reshape(self._seen.shape)).sum((0, 2))
        inlier_share = (inliers / np.maximum(self._seen.sum((0, 2)), _MIN_FEATURES / 2)).min()
        carried = last_jacobian @ covariance @ last_jacobian.T
        return Solution(fit.last_state, self._rig_of(estimate), carried, float(scale_deviation), float(inlier_share))
