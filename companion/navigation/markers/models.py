"""What a pad that is seen does to the filter."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from companion.geometry.poses import Poses
from companion.geometry.rotations import exp_so3, skew, yaw_between
from companion.inertial.state import ATTITUDE, POSITION, VELOCITY
from companion.markers.location import Location
from companion.navigation.filter import NavigationFilter
from companion.navigation.journal import Outcome
from companion.navigation.landmarks import Landmark
from companion.navigation.layout import CAMERA, CAMERA_DELAY, CAMERA_TURN, MARKER_EDGE, PER_PAD, SCALE, SIZE, YAW
from drivers.samples import NS_PER_S, Array

CAMERA_DEVIATIONS = np.array([*[math.radians(1)] * 3, 0.02, 0.2])
# Of the camera's attitude from one view to the next, of its place, and of a pad's yaw.
JITTER_RAD, _JITTER_M, _YAW_JITTER = 0.002, 0.002, 0.01
_GATE, _YAW_GATE = 16.0, 11.0
_TURNED_BEYOND = math.radians(15)
# An odometry may be worse than the filter believes. Beyond this much, it is the pad that is in the wrong place.
_SLACK_M, _SLACK_PER_S, _SLACK_SHARE = 0.12, 0.01, 0.03
_MOST_PULLED_M, _PULL_SHARE, _SETTLED_M = 0.2, 0.05, 0.1
_SHOWS_SCALE_M_S = 0.3
_NORTH_KNOWN_TO = math.radians(6)
_LINEAR_TO = 0.05  # the share of a large correction that may go wrong, and is left to the next view


class Expectation(NamedTuple):
    """A pad by one view and the filter. The rows are its yaw, then its position on NED axes."""

    pose: Poses  # from the filter's centre
    jacobian: Array
    noise: Array


@dataclass(frozen=True, slots=True, eq=False)
class PadView:
    time_ns: int
    pad: int
    location: Location
    imu_from_camera: Poses
    gyro: Array

    def expect(self, running: NavigationFilter) -> Expectation:
        state, location = running.state, self.location
        values = np.concatenate([running.values, np.zeros(max(CAMERA.stop - running.size, 0))])
        turn_rate, delay_s = state.world_from_imu @ (self.gyro - state.gyro_bias), values[CAMERA_DELAY]
        imu = exp_so3(delay_s * turn_rate) @ state.world_from_imu
        camera = imu @ exp_so3(values[CAMERA_TURN]) @ self.imu_from_camera.rotation
        sight = camera @ (location.pose.position + values[MARKER_EDGE] * location.per_edge_px)
        reach = imu @ self.imu_from_camera.position + sight
        place = state.position + delay_s * state.velocity + reach

        plain = np.zeros((PER_PAD, len(values)))
        plain[0, 2], plain[0, CAMERA_TURN], plain[0, CAMERA_DELAY] = 1, imu[2], turn_rate[2]
        plain[1:, ATTITUDE], plain[1:, POSITION] = -skew(place), np.eye(3)
        plain[1:, VELOCITY] = delay_s * np.eye(3)
        plain[1:, CAMERA_TURN] = -skew(sight) @ imu
        plain[1:, CAMERA_DELAY] = state.velocity + skew(turn_rate) @ reach
        plain[1:, MARKER_EDGE] = camera @ location.per_edge_px

        turned = np.zeros((PER_PAD, PER_PAD))
        turned[0, 3], turned[1:, :3] = 1, camera
        noise = turned @ location.covariance @ turned.T + np.diag([_YAW_JITTER, *[_JITTER_M] * 3]) ** 2
        noise[1:, 1:] -= JITTER_RAD**2 * skew(sight) @ skew(sight)
        return Expectation(Poses(camera @ location.pose.rotation, place), plain, noise)


@dataclass(frozen=True, slots=True, eq=False)
class Mapping:
    """Puts a pad where it is seen."""

    view: PadView

    @property
    def time_ns(self) -> int:
        return self.view.time_ns

    def apply(self, running: NavigationFilter) -> Outcome:
        if running.size == SIZE:
            running.extend(CAMERA.stop - SIZE)
            running.loosen(CAMERA, CAMERA_DEVIATIONS**2)
        replaced = running.landmark_of(self.view.pad)
        first_state = replaced.first_state if replaced else running.extend(PER_PAD)
        pose, plain, noise = self.view.expect(running)
        seen_from = (running.state.position - pose.position) @ pose.rotation
        times = self.time_ns, self.time_ns
        landmark = Landmark(self.view.pad, first_state, pose, seen_from, *times, running.unaided_m, _SLACK_M)
        invariant = np.eye(PER_PAD)
        invariant[1:, 0] = skew(pose.position)[:, 2]
        running.redefine(landmark.states, invariant @ plain)
        running.covariance[landmark.states, landmark.states] += invariant @ noise @ invariant.T
        running.put(replace(landmark, survey=replaced.survey) if replaced else landmark)
        return Outcome(False)


@dataclass(frozen=True, slots=True, eq=False)
class Following:
    """For a view that follows one that was fused."""

    walks: tuple[float, float]  # of scale and position, added to the odometry's own, for each root metre
    least_scales: Array  # beyond these, views move the scales no further
    most_scales: Array


@dataclass(frozen=True, slots=True, eq=False)
class PadFix:
    view: PadView
    following: Following | None = None

    @property
    def time_ns(self) -> int:
        return self.view.time_ns

    def apply(self, running: NavigationFilter) -> Outcome:
        landmark = running.landmark_of(self.view.pad)
        if landmark is None:
            return Outcome(False)
        expected = self.view.expect(running)
        residual, jacobian = difference(expected, landmark)
        spread = jacobian @ running.covariance @ jacobian.T + expected.noise
        if abs(residual[0]) > _TURNED_BEYOND + 4 * math.sqrt(spread[0, 0]):
            return Outcome(False, float(residual[0] ** 2 / spread[0, 0]))
        pulled = self._still_pulled(running, landmark)
        if math.hypot(*pulled) > _MOST_PULLED_M + 3 * math.sqrt(expected.noise[1:, 1:].trace()):
            return Outcome(False)
        statistic, slack_m = reclaim(running, landmark, residual[1:], spread[1:, 1:])
        if slack_m < 0:
            return Outcome(False, statistic)

        reach_m = math.dist(expected.pose.position[:2], running.state.position[:2])
        unsure_m = _LINEAR_TO * math.hypot(*residual[1:]) + residual[0] ** 2 * reach_m
        noise = expected.noise + np.diag([0, 1, 1, 1]) * unsure_m**2
        rows = slice(int(residual[0] ** 2 > _YAW_GATE * spread[0, 0]), None)
        whitening, before = np.linalg.inv(np.linalg.cholesky(noise[rows, rows])), running.state.position
        if self.following and running.attachment:
            scale, position = np.square(self.following.walks) * min(running.unaided_m - landmark.unaided_m, 1.0)
            running.loosen(SCALE, scale)
            running.add_shared_error(0.0, np.full(3, position))
        running.update(
            whitening @ residual[rows], whitening @ jacobian[rows], np.ones(len(whitening)), self._holds_scales(running)
        )
        if self.following and (spread - expected.noise)[1:, 1:].trace() < _SETTLED_M**2:
            pulled = pulled + running.state.position - before
        self._note(running, slack_m, pulled)
        return Outcome(True, statistic)

    def _still_pulled(self, running: NavigationFilter, landmark: Landmark) -> Array:
        """A pad that slides passes the gate with each view, but its corrections add up as no odometry's errors do."""
        elapsed_s, size_m = (self.time_ns - landmark.fused_ns) / NS_PER_S, math.hypot(*landmark.pulled)
        flown_m = max(
            running.unaided_m - landmark.unaided_m, running.has_gps * elapsed_s * math.hypot(*running.state.velocity)
        )
        share = _PULL_SHARE + 3 * math.sqrt(running.scale_covariance().diagonal().max())
        pulled: Array = landmark.pulled * max(1 - (_SLACK_PER_S * elapsed_s + share * flown_m) / (size_m + 1e-9), 0)
        return pulled

    def _holds_scales(self, running: NavigationFilter) -> bool:
        """In a hover, an odometry that creeps would be explained by a scale of zero."""
        if self.following is None:
            return False
        is_within = (
            (self.following.least_scales < running.scales) & (running.scales < self.following.most_scales)
        ).all()
        return not is_within or math.hypot(*running.state.velocity) < _SHOWS_SCALE_M_S

    def _note(self, running: NavigationFilter, slack_m: float, pulled: Array) -> None:
        own = running.landmark_of(self.view.pad)
        assert own
        running.put(replace(own, fused_ns=self.time_ns, unaided_m=running.unaided_m, slack_m=slack_m, pulled=pulled))
        # With the drift removed, another pad is only as doubtful as the way between the two.
        for each in running.landmarks:
            since_m = running.unaided_m - 2 * math.dist(each.pose.position, own.pose.position)
            if since_m > each.unaided_m:
                running.put(replace(each, unaided_m=since_m))
        # One that was mapped before a restart has kept the north of that time.
        running.north_aligned |= not own.is_on_track and running.covariance[YAW, YAW] < _NORTH_KNOWN_TO**2


def difference(expected: Expectation, landmark: Landmark) -> tuple[Array, Array]:
    """Of the pad as seen from the pad as mapped, in yaw and position, and its Jacobian."""
    seen, jacobian = expected.pose, -expected.jacobian
    # Both sides turn about the same point, so that a yaw of everything together stays unseen.
    jacobian[0, landmark.first_state] = 1
    jacobian[1:] += landmark.jacobian_of(seen.position, jacobian.shape[1])
    yaw = yaw_between(seen.rotation, landmark.pose.rotation)
    return np.append(yaw, seen.position - landmark.pose.position), jacobian


def slack_of(running: NavigationFilter, landmark: Landmark) -> float:
    rested_m = _SLACK_PER_S * (running.state.time_ns - landmark.fused_ns) / NS_PER_S
    return min(landmark.slack_m + rested_m, _SLACK_M) + _SLACK_SHARE * (running.unaided_m - landmark.unaided_m)


def reclaim(
    running: NavigationFilter, landmark: Landmark, residual: Array, spread: Array, *along: Landmark
) -> tuple[float, float]:
    """Returns a position's chi-square, and the slack that is left if it is taken: below zero, it must not be."""
    statistic = float(residual @ np.linalg.solve(spread, residual))
    slack_m = slack_of(running, landmark)
    if not statistic < _GATE:
        slack_m -= math.hypot(*residual) * (1 - math.sqrt(_GATE / statistic))
        if not slack_m >= 0:
            return statistic, -1.0
        running.add_shared_error(0.0, np.full(3, residual @ residual), *along)
    return statistic, min(slack_m, _SLACK_M)
