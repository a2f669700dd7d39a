"""Bundle adjustment over a few frames whose poses all follow from the first state and the IMU.

The unknowns are that state, the time offset, the IMU's noise between each two frames, the second camera's error
against the first, and the points.
"""

from dataclasses import dataclass, replace

import numpy as np

from companion.geometry.poses import Poses
from companion.geometry.rotations import apply, level_from_down, transposed
from companion.inertial.buffer import ImuBuffer
from companion.inertial.propagation import propagate
from companion.inertial.state import (
    ACCEL_BIAS,
    GRAVITY,
    GYRO_BIAS,
    INERTIAL,
    INERTIAL_SIZE,
    MOTION,
    POSE,
    InertialState,
)
from companion.vision.projection import Sightings, reproject
from companion.vision.tracks import Tracks
from companion.vision.vio.filter import TIME_OFFSET, Rig
from companion.vision.vio.history import TrackHistory
from drivers.samples import NS_PER_S, Array

ACCEL_BIAS_DEVIATION = 0.15
_GYRO_BIAS_DEVIATION = 0.1
_NOISE_PX = 0.8
_MOST_FEATURES = 60
_FEWEST_FEATURES = 12
_FEWEST_FRAMES = 3
_ITERATIONS = 18
_REVERSAL_STEPS = 2
_SETTLED_COST = 0.5
# Two solutions this far apart, in rad/s, are rivals, and one must fit better by this chi-square.
_DISTINCT_GYRO_BIAS = 0.01
_DECISIVE_COST = 20.0
_INVERSE_DEPTH_GUESS = 0.25
# Only keeps points without parallax from wandering: it is too weak to suggest a scale.
_INVERSE_DEPTH_DEVIATION = 5.0
# In standard deviations: the scale of the Cauchy loss, and the limit for an inlier.
_ROBUST_SCALE = 2.0
_FIRST_NOISE = TIME_OFFSET + 1
_TINY = 1e-16 * np.eye(9)


@dataclass(frozen=True, slots=True, eq=False)
class Solution:
    """At the last frame."""

    state: InertialState
    time_offset_s: float
    covariance: Array  # 16x16, of the state and the time offset
    scale_deviation: float  # as a share
    inlier_share: float


@dataclass(frozen=True, slots=True, eq=False)
class Guess:
    state: InertialState
    time_offset_s: float
    noises: Array  # in standard deviations: nine for each interval, then six for the stereo pair
    points: Array

    def stepped(self, step: Array, points: Array) -> "Guess":
        time_offset_s = self.time_offset_s + float(step[TIME_OFFSET])
        return Guess(self.state.corrected(step[INERTIAL]), time_offset_s, self.noises + step[_FIRST_NOISE:], points)


@dataclass(frozen=True, slots=True, eq=False)
class Fit:
    cost: float
    errors: Array  # (F, V), in standard deviations
    residuals: Array  # (F, M), with the robust weights, as are the Jacobians
    by_state: Array  # (F, M, unknowns)
    by_point: Array  # (F, M, 3)


class Adjustment:
    def __init__(self, imu: ImuBuffer, rig: Rig, frames: list[tuple[int, Tracks]]) -> None:
        self._imu, self._rig = imu, rig
        self._stamps_ns = [stamp for stamp, _ in frames]
        self._cameras = len(rig.imu_from_cameras.position)
        history = TrackHistory(len(frames), self._cameras)
        for slot, (_, tracks) in enumerate(frames):
            history.record(slot, tracks, np.empty(0, int))
        lengths = history.seen[:, :, 0].sum(1)
        rows = np.argsort(-lengths, kind="stable")[: min(_MOST_FEATURES, int((lengths >= _FEWEST_FRAMES).sum()))]
        self._sightings: Sightings | None = None
        if len(rows) >= _FEWEST_FEATURES:
            self._sightings = history.sightings(rows, np.arange(len(frames)), _NOISE_PX)
        self._anchors = history.seen[rows, :, 0].argmax(1)
        self._has_stereo = history.seen[rows, :, 1:].any((1, 2)).sum() >= _FEWEST_FEATURES
        # At range, a milliradian between the cameras is a good part of the disparity.
        between = np.eye(len(rig.covariance))[-6:] - np.eye(len(rig.covariance))[1:7]
        self._stereo_root = np.zeros((self._cameras, 6, 6))
        self._stereo_root[1:] = np.linalg.cholesky(between @ rig.covariance @ between.T + _TINY[:6, :6])
        # Yaw and position are pinned, since nothing here can tell them.
        deviations = [1, 1, 1e-6, *[100] * 3, *[1e-6] * 3, *[_GYRO_BIAS_DEVIATION] * 3, *[ACCEL_BIAS_DEVIATION] * 3]
        noises = np.ones(9 * (len(frames) - 1) + 6)
        self._prior = 1 / np.concatenate([np.square(deviations), [max(rig.covariance[0, 0], 1e-14)], noises])

    def solve(self, gyro_bias: Array, max_scale_deviation: float) -> Solution | None:
        """None if there are too few features, or if no one solution with a known scale stands out."""
        if self._sightings is None:
            return None
        guess, fit, settled = self._descend(self.first_guess(gyro_bias))
        solution = self._solution(guess, fit, self._sightings)
        if not self._has_stereo and solution.scale_deviation <= 2 * max_scale_deviation:
            rival, rival_fit, rival_settled = self._descend(self._depth_reversed(guess))
            apart = np.linalg.norm(rival.state.gyro_bias - guess.state.gyro_bias) > _DISTINCT_GYRO_BIAS
            if apart and abs(rival_fit.cost - fit.cost) < _DECISIVE_COST:
                return None
            if rival_fit.cost < fit.cost:
                solution, settled = self._solution(rival, rival_fit, self._sightings), rival_settled
        return solution if settled and solution.scale_deviation <= max_scale_deviation else None

    def _descend(self, guess: Guess) -> tuple[Guess, Fit, bool]:
        """Levenberg-Marquardt. Says whether it settled: half way, the covariance would vouch for a wrong scale."""
        fit, damping = self.fit(guess), 1e-4
        for _ in range(_ITERATIONS):
            trial = self._step(guess, fit, damping)
            trial_fit = self.fit(trial)
            gain = fit.cost - trial_fit.cost
            if gain > 0:
                guess, fit = trial, trial_fit
            if abs(gain) < _SETTLED_COST and damping < 1e-5:
                return guess, fit, True
            damping *= 1 / 30 if gain > 0 else 10
        return guess, fit, False

    def _depth_reversed(self, guess: Guess) -> Guess:
        """To one camera, near and far swapped under the opposite motion look much the same, given another gyro bias."""
        points = guess.points.copy()
        points[:, 2] = np.maximum(np.percentile(points[:, 2], [10, 90]).sum() - points[:, 2], 0.0)
        guess = replace(guess, points=points)
        for _ in range(_REVERSAL_STEPS):
            fit = self.fit(guess)
            rows = fit.by_state.reshape(-1, len(self._prior))
            gradient = rows.T @ fit.residuals.ravel() - self._prior * self._offsets(guess)
            guess = guess.stepped(np.linalg.solve(rows.T @ rows + np.diag(self._prior), gradient), points)
        return guess

    def first_guess(self, gyro_bias: Array) -> Guess:
        """No speed at the start, and no change of speed by the end."""
        assert self._sightings is not None
        first_ns, last_ns = (self._stamps_ns[end] + round(self._rig.time_offset_s * NS_PER_S) for end in (0, -1))
        state = InertialState(first_ns, np.eye(3), np.zeros(3), np.zeros(3), gyro_bias, np.zeros(3))
        gained = propagate(state, self._imu.span(first_ns, last_ns)).state.velocity
        force = gained * NS_PER_S / (last_ns - first_ns) - GRAVITY
        bearings = self._sightings.points[np.arange(len(self._anchors)), self._anchors * self._cameras]
        points = np.column_stack([bearings, np.full(len(bearings), _INVERSE_DEPTH_GUESS)])
        level = replace(state, world_from_imu=level_from_down(-force))
        return Guess(level, self._rig.time_offset_s, np.zeros(len(self._prior) - _FIRST_NOISE), points)

    def fit(self, guess: Guess) -> Fit:
        assert self._sightings is not None
        states, by_unknowns = self._states(guess)
        poses = Poses(np.array([s.world_from_imu for s in states]), np.array([s.position for s in states]))
        pose_by_state = by_unknowns[:, POSE]
        pose_by_state[:, :, TIME_OFFSET] = [state.pose_rate(self._imu.gyro_at(state.time_ns)) for state in states]
        views = poses[:, None] @ self._rig.imu_from_cameras.corrected(self._stereo_root @ guess.noises[-6:])
        seen = reproject(guess.points, views[self._anchors, 0], views.flat(), self._sightings)
        errors = np.linalg.norm(seen.residuals, axis=2)
        loss = 1 + (errors / _ROBUST_SCALE) ** 2
        weights = np.repeat(loss**-0.5, 2, axis=1)
        count, frames = len(errors), len(pose_by_state)
        by_pose = seen.by_pose().reshape(count, frames, -1, 6)
        by_state = (by_pose @ (pose_by_state - pose_by_state[self._anchors, None])).reshape(count, -1, len(self._prior))
        by_mounting = (by_pose @ poses.adjoint()).reshape(count, frames, self._cameras, 2, 6)
        by_state[:, :, -6:] = (by_mounting @ self._stereo_root).reshape(count, -1, 6)
        residuals, by_point = seen.stacked()
        cost = _ROBUST_SCALE**2 * np.log(loss).sum() + self._prior @ self._offsets(guess) ** 2
        cost += (((guess.points[:, 2] - _INVERSE_DEPTH_GUESS) / _INVERSE_DEPTH_DEVIATION) ** 2).sum()
        errors[~seen.in_front] = np.inf
        return Fit(cost, errors, residuals * weights, by_state * weights[..., None], by_point * weights[..., None])

    def _states(self, guess: Guess) -> tuple[list[InertialState], Array]:
        """The state at each frame, and the Jacobian of its error by the unknowns."""
        state, by_unknowns = guess.state, np.eye(INERTIAL_SIZE, len(self._prior))
        states, jacobians = [], []
        for index, stamp_ns in enumerate(self._stamps_ns):
            time_ns = stamp_ns + round(guess.time_offset_s * NS_PER_S)
            step = propagate(state, self._imu.span(state.time_ns, time_ns))
            state, by_unknowns = step.state, step.transition @ by_unknowns
            if index:
                own = np.arange(9 * index - 9, 9 * index)
                by_unknowns[MOTION, _FIRST_NOISE + own] = np.linalg.cholesky(step.noise[MOTION, MOTION] + _TINY)
                state = state.corrected(by_unknowns[:, _FIRST_NOISE + own] @ guess.noises[own])
            states.append(state)
            jacobians.append(by_unknowns)
        return states, np.array(jacobians)

    def _offsets(self, guess: Guess) -> Array:
        """From the priors' means."""
        offsets = np.append(np.zeros(_FIRST_NOISE), guess.noises)
        offsets[GYRO_BIAS], offsets[ACCEL_BIAS] = guess.state.gyro_bias, guess.state.accel_bias
        offsets[TIME_OFFSET] = guess.time_offset_s - self._rig.time_offset_s
        return offsets

    def _reduce(self, guess: Guess, fit: Fit, damping: float) -> tuple[Array, Array, Array, Array, Array]:
        """Eliminates the points: the state's normal equations, then each point's covariance, step and dependence."""
        point_normal = transposed(fit.by_point) @ fit.by_point
        point_normal[:, 2, 2] += _INVERSE_DEPTH_DEVIATION**-2
        point_gradient = apply(transposed(fit.by_point), fit.residuals)
        point_gradient[:, 2] -= (guess.points[:, 2] - _INVERSE_DEPTH_GUESS) / _INVERSE_DEPTH_DEVIATION**2
        point_covariance = np.linalg.inv(point_normal * (1 + damping * np.eye(3)) + 1e-9 * np.eye(3))
        shared = transposed(fit.by_point) @ fit.by_state
        dependence, point_step = point_covariance @ shared, apply(point_covariance, point_gradient)

        unknowns = len(self._prior)
        rows, shared_rows = fit.by_state.reshape(-1, unknowns), shared.reshape(-1, unknowns)
        normal = (rows.T @ rows + np.diag(self._prior)) * (1 + damping * np.eye(unknowns))
        normal -= shared_rows.T @ dependence.reshape(-1, unknowns)
        gradient = rows.T @ fit.residuals.ravel() - self._prior * self._offsets(guess)
        return normal, gradient - shared_rows.T @ point_step.ravel(), point_covariance, point_step, dependence

    def _step(self, guess: Guess, fit: Fit, damping: float) -> Guess:
        normal, gradient, point_covariance, point_step, dependence = self._reduce(guess, fit, damping)
        step = np.linalg.solve(normal, gradient)
        points = guess.points + point_step - dependence @ step
        # Inverse depths fall as the scale grows. Dividing follows that curved valley, where a straight step leaves it.
        shares = guess.points[:, 2] / point_covariance[:, 2, 2]
        growth = max(1 - float(shares @ points[:, 2]) / max(float(shares @ guess.points[:, 2]), 1e-9), -0.7)
        # The mirror image, with every point behind the camera and the motion reversed, would fit as well.
        points[:, 2] = np.maximum(points[:, 2] + growth * guess.points[:, 2], 0.0) / (1 + growth)
        return guess.stepped(step, points)

    def _solution(self, guess: Guess, fit: Fit, sightings: Sightings) -> Solution:
        normal, _, point_covariance, _, dependence = self._reduce(guess, fit, 0.0)
        covariance = np.linalg.inv(normal)
        # The scale is as uncertain as the mean inverse depth, with each point counted by how well it is known.
        shares = 1 / point_covariance[:, 2, 2]
        by_state = shares @ dependence[:, 2]
        total = max(float(shares @ guess.points[:, 2]), 1e-9)
        scale_deviation = np.sqrt(by_state @ covariance @ by_state + shares.sum()) / total
        states, by_unknowns = self._states(guess)
        by_last = np.vstack([by_unknowns[-1], np.eye(len(normal))[TIME_OFFSET]])
        # The worst frame counts, as a window that the IMU does not explain goes wrong at one end.
        frames = len(self._stamps_ns)
        seen = sightings.seen.reshape(len(fit.errors), frames, -1).sum((0, 2))
        inliers = (sightings.seen & (fit.errors < _ROBUST_SCALE)).reshape(len(fit.errors), frames, -1).sum((0, 2))
        inlier_share = (inliers / np.maximum(seen, _FEWEST_FEATURES / 2)).min()
        return Solution(
            states[-1],
            guess.time_offset_s,
            by_last @ covariance @ by_last.T,
            float(scale_deviation),
            float(inlier_share),
        )
