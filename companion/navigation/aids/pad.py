"""A pad as a landmark of the filter: mapped once its views agree, fused once its size is checked, rejected if it moves.

The config may survey a pad. The first such pad places the local frame, and the later ones correct drift.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from companion.geometry.poses import Poses
from companion.geometry.quick import identity
from companion.geometry.rotations import exp_so3, skew, yaw_between
from companion.inertial.state import ATTITUDE, POSITION, VELOCITY
from companion.markers.location import Location
from companion.markers.pads import Pad
from companion.navigation import tuning
from companion.navigation.aids import heading
from companion.navigation.aids.base import Observation
from companion.navigation.aids.scale import walk_scale
from companion.navigation.ekf import (
    CAMERA,
    CAMERA_DELAY,
    CAMERA_ROTATION,
    MARKER_EDGE,
    Ekf,
    Landmark,
    chi_square,
)
from companion.navigation.history import Outcome
from companion.navigation.status import Phase
from drivers.samples import NS_PER_S, Array

_JITTER_COVARIANCE = np.diag(np.repeat(tuning.PAD_JITTER, [1, 3]) ** 2)


@dataclass(frozen=True, slots=True, eq=False)
class Streak:
    """Views that put the pad in one place."""

    first_ns: int
    last_ns: int
    count: int
    pose: Poses  # in NED
    seen_from: Array
    variance: float
    resets: int  # the filter's

    @property
    def is_at_rest(self) -> bool:
        return self.last_ns - self.first_ns >= tuning.PAD_AT_REST_S * NS_PER_S


@dataclass(frozen=True, slots=True, eq=False)
class PadState:
    size_is_sound: bool | None = None  # None until the aircraft has moved enough to tell
    is_surveyed: bool = False
    streak: Streak | None = None
    seen: Streak | None = None  # the last that was long enough to land on, since the pad was last fused
    elsewhere: Array | None = None  # where the pad, or a copy, was found to lie instead
    # Since it was last fused, or else mapped:
    fused_ns: int = 0
    flown_m: float = 0.0  # the filter's distance without GPS then
    slack_m: float = tuning.PAD_SLACK_M  # how far the track could still be shifted onto it, beyond the gate
    pulled: Array = field(default_factory=lambda: np.zeros(3))  # how far it has lately drawn the track along

    def slack_at(self, ekf: Ekf) -> float:
        rested_m = tuning.PAD_SLACK_M_S * (ekf.state.time_ns - self.fused_ns) / NS_PER_S
        flown_m = ekf.flown_without_gps_m - self.flown_m
        return min(self.slack_m + rested_m, tuning.PAD_SLACK_M) + tuning.PAD_SLACK_SHARE * flown_m


class Expectation(NamedTuple):
    """A pad by one view and the filter. The rows are its yaw, then its position on NED axes."""

    pose: Poses  # from the filter's centre
    jacobian: Array
    noise: Array


@dataclass(frozen=True, eq=False)
class PadView(Observation):
    number: int
    pad: Pad
    location: Location
    imu_from_camera: Poses
    gyro: Array
    on_ground: bool = False

    def apply(self, ekf: Ekf) -> Outcome:
        if ekf.recall(PadState, self.number).size_is_sound is not False and not self._follows_a_fused_view(ekf):
            self._lengthen_streak(ekf)
        return super().apply(ekf)

    def is_started(self, ekf: Ekf) -> bool:
        return ekf.landmark_of(self.number) is not None

    def start(self, ekf: Ekf) -> Outcome:
        state = ekf.recall(PadState, self.number)
        if state.size_is_sound is not False and state.streak and state.streak.count >= tuning.IN_A_ROW:
            self._map(ekf)
            self._survey_if_due(ekf)
        return self._why_not_fused(state) or Outcome(reason="its views do not agree yet")

    def is_timed_out(self, ekf: Ekf) -> bool:
        """A pad that is laid anew while the aircraft stands by, before its first flight, is mapped again."""
        state = ekf.recall(PadState, self.number)
        has_stood = self.on_ground and ekf.flown_without_gps_m - state.flown_m < tuning.PAD_NEAR_M
        return has_stood and not state.size_is_sound and bool(state.streak and state.streak.first_ns > state.fused_ns)

    def fuse(self, ekf: Ekf) -> Outcome:
        state = ekf.recall(PadState, self.number)
        if state.size_is_sound is not False and state.streak and state.streak.count < 2:
            was_rejected = ekf.status(self.source).phase is Phase.REJECTED
            return Outcome(Phase.REJECTED if was_rejected else Phase.STOPPED, reason="its views do not agree yet")
        self._survey_if_due(ekf)
        if outcome := self._why_not_fused(state):
            return outcome
        landmark, streak = ekf.landmark_of(self.number), state.streak
        assert landmark
        mapped, seen = ekf.centre + landmark.pose.position, streak.pose.position if streak else None
        # Without this, the slack that grows in flight would let a moved pad in after all.
        is_elsewhere = False
        if seen is not None and state.elsewhere is not None:
            is_elsewhere = math.dist(seen, state.elsewhere) + tuning.PAD_AGREES_M < math.dist(seen, mapped)
        statistic, is_fused = (0.0, False) if is_elsewhere else self._update(ekf, landmark)
        if is_fused:
            return Outcome(Phase.FUSING, statistic, bounds_drift=True)
        if streak and streak.is_at_rest:
            self._note_elsewhere(ekf, math.dist(streak.pose.position, mapped), streak.pose.position)
        return Outcome(Phase.REJECTED, statistic, "not where it was")

    def expect(self, ekf: Ekf) -> Expectation:
        state, location = ekf.state, self.location
        values = np.concatenate([ekf.values, np.zeros(max(CAMERA.stop - ekf.size, 0))])
        angular_rate, delay_s = state.world_from_imu @ (self.gyro - state.gyro_bias), values[CAMERA_DELAY]
        imu = exp_so3(delay_s * angular_rate) @ state.world_from_imu
        camera = imu @ exp_so3(values[CAMERA_ROTATION]) @ self.imu_from_camera.rotation
        sight = camera @ (location.pose.position + values[MARKER_EDGE] * location.per_edge_px)
        reach = imu @ self.imu_from_camera.position + sight
        place = state.position + delay_s * state.velocity + reach

        jacobian = np.zeros((4, len(values)))
        jacobian[0, 2], jacobian[0, CAMERA_ROTATION], jacobian[0, CAMERA_DELAY] = 1, imu[2], angular_rate[2]
        jacobian[1:, ATTITUDE], jacobian[1:, POSITION] = -skew(place), identity(3)
        jacobian[1:, VELOCITY] = delay_s * identity(3)
        jacobian[1:, CAMERA_ROTATION] = -skew(sight) @ imu
        jacobian[1:, CAMERA_DELAY] = state.velocity + skew(angular_rate) @ reach
        jacobian[1:, MARKER_EDGE] = camera @ location.per_edge_px

        rotated, across = np.zeros((4, 4)), skew(tuning.CAMERA_JITTER_RAD * sight)
        rotated[0, 3], rotated[1:, :3] = 1, camera
        noise = rotated.dot(location.covariance).dot(rotated.T) + _JITTER_COVARIANCE
        noise[1:, 1:] -= across.dot(across)
        return Expectation(Poses(camera @ location.pose.rotation, place), jacobian, noise)

    def _note(self, ekf: Ekf, **changes: Any) -> None:
        ekf.remember(replace(ekf.recall(PadState, self.number), **changes), self.number)

    def _why_not_fused(self, state: PadState) -> Outcome | None:
        if state.size_is_sound is False:
            return Outcome(Phase.REJECTED, reason="size_m may be wrong")
        return None if state.size_is_sound else Outcome(reason="size not checked yet")

    def _follows_a_fused_view(self, ekf: Ekf) -> bool:
        status = ekf.status(self.source)
        return status.phase is Phase.FUSING and status.age_s(self.time_ns) < tuning.PAD_IN_VIEW_S

    def _lengthen_streak(self, ekf: Ekf) -> None:
        state, (seen, _, noise) = ekf.recall(PadState, self.number), self.expect(ekf)
        pose, last = Poses(seen.rotation, ekf.centre + seen.position), state.streak
        streak = Streak(self.time_ns, self.time_ns, 1, pose, ekf.position, float(noise[1:, 1:].trace()), ekf.resets)
        if last and self.time_ns - last.last_ns < tuning.PAD_IN_VIEW_S * NS_PER_S:
            # The odometry's scale may not have been corrected yet.
            allowed_m = tuning.PAD_AGREES_M + tuning.UNCHECKED_SCALE_ERROR * math.dist(ekf.position, last.seen_from)
            allowed_m += tuning.SIGNIFICANT * math.sqrt(streak.variance + last.variance)
            if math.dist(pose.position, last.pose.position) < allowed_m:
                streak = replace(last, last_ns=self.time_ns, count=last.count + 1)
        seen_now = replace(streak, pose=pose, resets=ekf.resets) if streak.count >= tuning.IN_A_ROW else state.seen
        self._note(ekf, streak=streak, seen=seen_now)

    def _map(self, ekf: Ekf) -> None:
        if not (replaced := ekf.landmark_of(self.number)):
            ekf.announce("info", f"{self.pad.name} is mapped")
        first_state = replaced.first_state if replaced else ekf.augment(4)
        if not ekf.pads:
            ekf.add_noise(CAMERA, np.square(tuning.CAMERA_ERRORS))
        pose, jacobian, noise = self.expect(ekf)
        seen_from = (ekf.mount_position - pose.position) @ pose.rotation
        landmark = Landmark(self.number, self.source, first_state, pose, seen_from, self.time_ns)
        invariant = np.eye(4)
        invariant[1:, 0] = skew(pose.position)[:, 2]
        ekf.redefine(landmark.states, invariant @ jacobian)
        ekf.covariance[landmark.states, landmark.states] += invariant @ noise @ invariant.T
        ekf.put(replace(landmark, survey=replaced.survey) if replaced else landmark)
        self._note(ekf, is_surveyed=False, fused_ns=self.time_ns, flown_m=ekf.flown_without_gps_m)

    def _update(self, ekf: Ekf, landmark: Landmark) -> tuple[float, bool]:
        """Returns the chi-square, and whether the view was fused."""
        state, expected = ekf.recall(PadState, self.number), self.expect(ekf)
        residual, jacobian = difference(expected, landmark)
        spread, pulled = jacobian @ ekf.covariance @ jacobian.T + expected.noise, self._still_pulled(ekf, state)
        yaw_statistic = float(residual[0] ** 2 / spread[0, 0])
        has_rotated = abs(residual[0]) > tuning.ATTITUDE_MISMATCH_RAD + math.sqrt(tuning.GATE * spread[0, 0])
        most_pulled_m = tuning.PAD_MOST_PULLED_M + tuning.SIGNIFICANT * math.sqrt(expected.noise[1:, 1:].trace())
        if has_rotated or math.hypot(*pulled) > most_pulled_m:
            return yaw_statistic, False
        statistic, slack_m = _admit_drift(ekf, state, residual[1:], spread[1:, 1:])
        if slack_m < 0:
            return statistic, False

        is_following = ekf.status(self.source).age_s(self.time_ns) < tuning.PAD_IN_VIEW_S
        flown_m = ekf.flown_without_gps_m
        if is_following and ekf.attachment:
            walks = np.square(ekf.attachment.model.drift_at_pad) * min(flown_m - state.flown_m, 1.0)
            walk_scale(ekf, walks[0])
            ekf.add_drift(0.0, walks[1])
        # A pad that has been turned a little still gives its position, but must not turn the aircraft.
        rows = slice(int(yaw_statistic > tuning.GATE_1D), None)
        whitening, before = np.linalg.inv(np.linalg.cholesky(expected.noise[rows, rows])), ekf.state.position
        # In a hover, an odometry that creeps would be explained by a scale of zero.
        holds_scales = is_following and ekf.speed < tuning.STANDING_M_S
        ekf.update(whitening @ residual[rows], whitening @ jacobian[rows], np.ones(len(whitening)), holds_scales)
        if is_following and (spread - expected.noise)[1:, 1:].trace() < tuning.PAD_SLACK_M**2:
            pulled = pulled + ekf.state.position - before
        self._note(ekf, streak=None, seen=None, fused_ns=self.time_ns, flown_m=flown_m, slack_m=slack_m, pulled=pulled)
        # With the drift removed, another pad is only as uncertain as the distance between the two.
        for each in (each for each in ekf.pads if each.pad != self.number):
            other, between_m = ekf.recall(PadState, each.pad), math.dist(each.pose.position, landmark.pose.position)
            ekf.remember(replace(other, flown_m=max(other.flown_m, flown_m - 2 * between_m)), each.pad)
        if not landmark.is_on_track:
            heading.regain_north(ekf)
        return statistic, True

    def _still_pulled(self, ekf: Ekf, state: PadState) -> Array:
        """A pad that slides passes the gate with each view, but its corrections add up as no odometry's errors do."""
        elapsed_s = (self.time_ns - state.fused_ns) / NS_PER_S
        flown_m = max(ekf.flown_without_gps_m - state.flown_m, ekf.has_gps * elapsed_s * ekf.speed)
        share = tuning.PAD_SLACK_SHARE + tuning.SIGNIFICANT * math.sqrt(ekf.scale_covariance().diagonal().max())
        forgiven_m = tuning.PAD_SLACK_M_S * elapsed_s + share * flown_m
        pulled: Array = state.pulled * max(1 - forgiven_m / (math.hypot(*state.pulled) + 1e-9), 0)
        return pulled

    def _note_elsewhere(self, ekf: Ekf, distance_m: float, place: Array) -> None:
        state = ekf.recall(PadState, self.number)
        if state.elsewhere is None or math.dist(place, state.elsewhere) > max(tuning.PAD_NEAR_M, distance_m / 2):
            fault = f"is {distance_m:.1f} m from its place" if distance_m > 2 * tuning.PAD_AGREES_M else "has turned"
            ekf.announce("warning", f"{self.pad.name} {fault}: pose not corrected")
        self._note(ekf, elsewhere=place)

    def _survey_if_due(self, ekf: Ekf) -> None:
        """Once the size is checked, or the pad is so near that a wrong size would do little harm."""
        state, is_near = ekf.recall(PadState, self.number), self.on_ground and self.location.range_m < tuning.PAD_NEAR_M
        if state.is_surveyed or state.size_is_sound is False or not (state.size_is_sound or is_near):
            return
        if self.pad.ned_from_pad is not None:
            self._survey_yaw(ekf, self.pad.ned_from_pad)
        anchor = _anchor(ekf, besides=self.number)
        if self.pad.surveyed is None or ekf.north_aligned or anchor is None:
            self._note(ekf, is_surveyed=True)
            if self.pad.surveyed:
                self._survey_position(ekf, anchor)

    def _survey_yaw(self, ekf: Ekf, ned_from_pad: Array) -> None:
        landmark = ekf.landmark_of(self.number)
        assert landmark
        angle = yaw_between(ned_from_pad, landmark.pose.rotation)
        if not heading.follow_survey(ekf, angle, landmark.first_state):
            text = f"rotation_deg is {math.degrees(angle):+.0f} deg off the heading"
            ekf.announce("warning", f"{self.pad.name}: {text}, and not used")

    def _survey_position(self, ekf: Ekf, anchor: Landmark | None) -> None:
        mapped, noise = ekf.landmark_of(self.number), np.full(3, tuning.SURVEY_ERRORS[1] ** 2)
        assert mapped
        landmark = replace(mapped, survey=self.pad.surveyed)
        if anchor is None:
            ekf.put(landmark)
            return
        (shift, by_anchor), (own_shift, by_own) = _placing(ekf, anchor), _placing(ekf, landmark)
        residual, jacobian = own_shift - shift, by_anchor - by_own
        spread = jacobian @ ekf.covariance @ jacobian.T + np.diag(noise)
        # The pad was mapped from the track, so it has drifted with it.
        if _admit_drift(ekf, ekf.recall(PadState, anchor.pad), residual, spread, landmark)[1] < 0:
            ekf.announce("warning", f"{self.pad.name}: position_m is {math.hypot(*residual):.1f} m off, and not used")
        else:
            ekf.put(landmark)
            ekf.update(residual, jacobian, noise)


def difference(expected: Expectation, landmark: Landmark) -> tuple[Array, Array]:
    """Of the pad as seen from the pad as mapped, in yaw and position, and its Jacobian."""
    seen, jacobian = expected.pose, -expected.jacobian
    # Both sides rotate about the same point, so that a yaw of everything together stays unobservable.
    jacobian[0, landmark.first_state] = 1
    jacobian[1:] += landmark.jacobian_of(seen.position, jacobian.shape[1])
    yaw = yaw_between(seen.rotation, landmark.pose.rotation)
    return np.append(yaw, seen.position - landmark.pose.position), jacobian


def surveyed_shift(ekf: Ekf) -> tuple[Array, Array] | None:
    """What takes the filter's positions to the config's frame, and its Jacobian. None until such a pad is mapped."""
    anchor = _anchor(ekf)
    return _placing(ekf, anchor) if anchor else None


def _admit_drift(ekf: Ekf, state: PadState, residual: Array, spread: Array, *along: Landmark) -> tuple[float, float]:
    """An odometry may be worse than the filter believes, but only by the pad's slack. Beyond that the pad has moved.

    Returns the position's chi-square, and the slack that is left if it is fused. Below zero, it must not be.
    """
    statistic, slack_m = chi_square(residual, spread), state.slack_at(ekf)
    if not statistic < tuning.GATE:
        slack_m -= math.hypot(*residual) * (1 - math.sqrt(tuning.GATE / statistic))
        if not slack_m >= 0:
            return statistic, -1.0
        ekf.add_drift(0.0, float(residual @ residual), *along)
    return statistic, min(slack_m, tuning.PAD_SLACK_M)


def _anchor(ekf: Ekf, besides: int | None = None) -> Landmark | None:
    return next((each for each in ekf.pads if each.survey and each.pad != besides), None)


def _placing(ekf: Ekf, landmark: Landmark) -> tuple[Array, Array]:
    assert landmark.survey
    on_pad, in_ned = landmark.survey
    place = landmark.pose.position + landmark.pose.rotation @ on_pad
    return in_ned - ekf.centre - place, -landmark.jacobian_of(place, ekf.size)
