"""The heading, and the one place that decides it. Every source of yaw goes through `align`.

The autopilot's attitude gives the first heading, and may change it on the ground. A surveyed pad outranks it. The GPS
outranks both: by its course while there is odometry, and by a manoeuvre otherwise.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from companion.geometry.rotations import about_z, log_so3, nearest_rotation, wrap_angle, yaw_between
from companion.inertial.buffer import ImuBuffer
from companion.inertial.preintegration import Interval, chained_motion, chained_rotations
from companion.inertial.propagation import carried_attitude
from companion.inertial.state import ATTITUDE, GRAVITY, InertialState
from companion.navigation import tuning
from companion.navigation.aids.base import Aid, FirstState, Observation, gated
from companion.navigation.aids.gps import Fix, GpsState
from companion.navigation.ekf import COMPASS_BIAS, MAP, YAW, Ekf, chi_square
from companion.navigation.history import History, Measurement, Outcome
from companion.navigation.map_frame import MapFrameState
from drivers.samples import NS_PER_S, Array, AttitudeSample


@dataclass(frozen=True, slots=True, eq=False)
class HeadingState:
    pivot: Array = field(default_factory=lambda: np.zeros(3))  # only the track since here has an unproven heading
    has_compass: bool = False
    is_compass_wrong: bool = False  # it has been overruled, so only its changes count
    is_surveyed: bool = False  # a pad has given the heading
    is_confirmed: bool = False  # by the GPS's course
    leg_start: tuple[Fix, Array] | None = None  # with our velocity then
    # Our velocity, the GPS's level one, and its variance. Ours is on the odometry's axes, as the GPS turns the filter.
    legs: tuple[tuple[Array, complex, float], ...] = ()
    segment: int = 0  # of the legs


def align(ekf: Ekf, angle: float, deviation: float) -> None:
    """Rotates the track since the pivot onto a new heading."""
    ekf.reset_yaw(angle, ekf.recall(HeadingState).pivot, deviation)
    ekf.north_aligned = True


def follow_compass(ekf: Ekf, angle: float) -> None:
    """`angle` takes our heading to the autopilot's. An error that its compass is known to have is taken off."""
    state = ekf.recall(HeadingState)
    bias = float(ekf.values[COMPASS_BIAS]) * state.is_compass_wrong
    align(ekf, angle - bias, tuning.COMPASS_DEVIATION_RAD)
    ekf.values[COMPASS_BIAS] = bias
    ekf.redefine(slice(COMPASS_BIAS, COMPASS_BIAS + 1), -np.eye(1, ekf.size, YAW))
    ekf.remember(HeadingState(state.pivot, True, state.is_compass_wrong))


def follow_survey(ekf: Ekf, angle: float, yaw_state: int) -> bool:
    """`angle` takes a pad's yaw, which is that state, to its surveyed one. False if a better source contradicts it."""
    state, noise = ekf.recall(HeadingState), tuning.SURVEY_ERRORS[0] ** 2
    variance = ekf.covariance[yaw_state, yaw_state] + noise
    is_proven = state.is_confirmed or state.is_surveyed or (state.is_compass_wrong and ekf.has_gps)
    if ekf.north_aligned and is_proven and angle**2 > tuning.GATE * variance:
        return False
    if not ekf.north_aligned or (not is_proven and angle**2 > tuning.SIGNIFICANT**2 * variance):
        _overrule(ekf, angle, tuning.ROUGH_HEADING_RAD, "the pad")
        angle = 0.0
    ekf.update(np.array([angle]), np.eye(1, ekf.size, yaw_state), np.array([noise]))
    ekf.remember(replace(ekf.recall(HeadingState), is_surveyed=True))
    return True


def restart(ekf: Ekf, keeps_pivot: bool = False) -> None:
    """The heading is unproven from here on. The track so far is sound, unless the earlier pivot is kept."""
    state = ekf.recall(HeadingState)
    ekf.remember(HeadingState(state.pivot if keeps_pivot else ekf.position, state.has_compass, state.is_compass_wrong))


def regain_north(ekf: Ekf) -> None:
    """After an update by a pad that has kept the north of an earlier run of the filter."""
    ekf.north_aligned |= bool(ekf.covariance[YAW, YAW] < tuning.HEADING_KNOWN_TO_RAD**2)


def _leave_map(ekf: Ekf) -> None:
    """The flight's own map, if the GPS has confirmed its heading, must not swing about the aircraft with a new one."""
    frame = ekf.landmark_of(MAP)
    if frame and ekf.recall(HeadingState).is_confirmed and not ekf.recall(MapFrameState).localised:
        ekf.put(replace(frame, is_on_track=False))


def _compass_error(ekf: Ekf, angle: float) -> float:
    """Once our heading is corrected by `angle`. The filter may have found a part of it already."""
    return wrap_angle(float(ekf.values[COMPASS_BIAS]) - angle)


def _overrule(ekf: Ekf, angle: float, deviation: float, source: str = "the GPS") -> None:
    state, text = ekf.recall(HeadingState), f"is {-math.degrees(angle):+.0f} deg off {source}"
    if ekf.north_aligned and state.has_compass and not state.is_surveyed:
        ekf.announce(
            "warning", f"Compass is {math.degrees(_compass_error(ekf, angle)):+.0f} deg off {source}", "compass"
        )
        ekf.remember(replace(state, is_compass_wrong=True))
    elif ekf.north_aligned:
        ekf.announce("warning", f"The pad's rotation_deg {text}" if state.is_surveyed else f"The heading {text}")
    align(ekf, angle, deviation)
    ekf.heading_corrected_ns = ekf.state.time_ns


@dataclass(frozen=True, eq=False)
class Attitude(Observation):
    """The autopilot's. Its yaw has a bias, which is the compass's error."""

    ned_from_imu: Array
    settled: Array | None = None  # the same from several samples that agree, where it may set the heading
    on_ground: bool = False

    def is_started(self, ekf: Ekf) -> bool:
        return ekf.north_aligned and ekf.recall(HeadingState).has_compass

    def start(self, ekf: Ekf) -> Outcome:
        if ekf.north_aligned:
            return self.reset(ekf)
        if (yaw := compass_yaw(self.settled, ekf.state)) is not None:
            follow_compass(ekf, yaw)
        return Outcome(reason="autopilot attitude unsettled" if yaw is None else "not needed")

    def reset(self, ekf: Ekf) -> Outcome:
        """The heading is kept, and the compass's bias takes up the difference."""
        residual, jacobian = self.linearise(ekf)
        ekf.reset(ekf.gain_of(COMPASS_BIAS), residual[2:], jacobian[2:], np.array([tuning.COMPASS_DEVIATION_RAD**2]))
        ekf.remember(replace(ekf.recall(HeadingState), has_compass=True))
        return Outcome(reason="not needed")

    def fuse(self, ekf: Ekf) -> Outcome:
        """While odometry is fused, the autopilot's attitude may be an echo of ours, so it is not."""
        ekf.add_noise(COMPASS_BIAS, tuning.COMPASS_WALK_RAD**2)
        # The autopilot may mend its heading at any time, and a restart must find the bias as it is then.
        if ekf.has_odometry and ekf.recall(HeadingState).is_compass_wrong:
            return self.reset(ekf)
        if (self.on_ground and self._follow_on_ground(ekf)) or ekf.has_odometry:
            return Outcome(reason="not needed")
        (residual, jacobian), noise = self.linearise(ekf), np.full(3, tuning.ATTITUDE_DEVIATION_RAD**2)
        outcome = gated(chi_square(residual, jacobian @ ekf.covariance @ jacobian.T + np.diag(noise)))
        if outcome.fused:
            ekf.update(residual, jacobian, noise)
        return outcome

    def linearise(self, ekf: Ekf) -> tuple[Array, Array]:
        unbiased = about_z(-ekf.values[COMPASS_BIAS]) @ self.ned_from_imu
        jacobian = np.zeros((3, ekf.size))
        jacobian[:, ATTITUDE], jacobian[2, COMPASS_BIAS] = np.eye(3), 1
        return log_so3(unbiased @ ekf.state.world_from_imu.T), jacobian

    def _follow_on_ground(self, ekf: Ekf) -> bool:
        """Not against a pad's heading, nor far from a surveyed pad, as the rotation would swing the local frame."""
        yaw, pads = compass_yaw(self.settled, ekf.state), (each.pose.position for each in ekf.pads if each.survey)
        if yaw is None or abs(wrap_angle(yaw - ekf.values[COMPASS_BIAS])) < tuning.HEADING_KNOWN_TO_RAD:
            return False
        if ekf.recall(HeadingState).is_surveyed or any(
            math.dist(pad, ekf.state.position) > tuning.SURVEY_SWING_M for pad in pads
        ):
            return False
        _leave_map(ekf)
        ekf.remember(HeadingState(ekf.position))
        follow_compass(ekf, yaw)
        return True


@dataclass(frozen=True, eq=False)
class Course(Measurement):
    """Compares the odometry's velocity with the GPS's, until that has confirmed the heading or replaced it."""

    fix: Fix

    def apply(self, ekf: Ekf) -> Outcome:
        state = ekf.recall(HeadingState)
        leg_s = (self.time_ns - state.leg_start[0].time_ns) / NS_PER_S if state.leg_start else math.inf
        is_open = ekf.has_odometry and not (state.is_confirmed or ekf.recall(GpsState).dispute)
        if is_open and ekf.attachment and leg_s > tuning.LEG_S:
            segment = ekf.attachment.segment
            legs = state.legs if state.segment == segment else ()
            if state.leg_start and leg_s < tuning.SILENT_AFTER_S:
                legs = (*legs[-30:], self._leg(ekf, *state.leg_start, leg_s))
            ekf.remember(replace(state, leg_start=(self.fix, ekf.state.velocity), legs=legs, segment=segment))
            if legs:
                self._judge(ekf)
        return Outcome()

    def _leg(self, ekf: Ekf, first: Fix, first_velocity: Array, duration_s: float) -> tuple[Array, complex, float]:
        """Our positions would hold the GPS's corrections, so velocities are compared."""
        last, errors = self.fix, self.fix.errors(ekf)
        if np.isfinite(last.velocity[:2]).all():
            return ekf.state.velocity @ ekf.frame.rotation, complex(*last.velocity[:2]), float(errors.speed[0] ** 2)
        ours, theirs = (first_velocity + ekf.state.velocity) / 2, (last.position - first.position) / duration_s
        variance = errors.increment_variances(duration_s)[0] / duration_s**2 + tuning.GPS_SPEED_M_S.least**2
        return ours @ ekf.frame.rotation, complex(*theirs[:2]), float(variance)

    def _judge(self, ekf: Ekf) -> None:
        state = ekf.recall(HeadingState)
        ours, theirs, variances = map(np.array, zip(*state.legs, strict=True))
        ours = ours @ (ekf.frame.rotation[0] + 1j * ekf.frame.rotation[1])
        information = float((np.abs(ours) ** 2 / variances).sum())
        # The errors of neighbouring legs are alike, so they show less than their number suggests.
        if information < (tuning.HEADING_KNOWN_TO_RAD / tuning.CORRELATED_FIT_FACTOR) ** -2:
            return
        ratio = complex((theirs * ours.conj() / variances).sum() / information)
        misfit = np.mean(np.abs(theirs - ratio * ours) ** 2 / variances) / 2
        if abs(abs(ratio) - 1) > tuning.COURSE_LENGTH_MISMATCH or misfit > tuning.MAX_MISFIT:
            ekf.remember(replace(state, legs=state.legs[len(ours) // 2 + 1 :]))
            return
        ekf.remember(replace(state, is_confirmed=True))
        angle = math.atan2(ratio.imag, ratio.real)
        is_news = state.has_compass and not (state.is_compass_wrong or state.is_surveyed)
        largest = max(abs(angle), is_news * abs(_compass_error(ekf, angle)))
        if not ekf.north_aligned or largest > tuning.ATTITUDE_MISMATCH_RAD:
            _overrule(ekf, angle, tuning.HEADING_KNOWN_TO_RAD)


@dataclass(frozen=True, eq=False)
class Manoeuvre(Measurement):
    """The attitude at which the IMU and the GPS have seen the same changes of velocity."""

    state: InertialState
    deviation: float  # of its yaw

    def apply(self, ekf: Ekf) -> Outcome:
        angle = yaw_between(self.state.world_from_imu, ekf.state.world_from_imu)
        if abs(angle) > tuning.SIGNIFICANT * self.deviation:
            _leave_map(ekf)
            restart(ekf)
            _overrule(ekf, angle, tuning.CORRELATED_FIT_FACTOR * self.deviation)
        return Outcome()


def find_manoeuvre(imu: ImuBuffer, fixes: Sequence[Fix]) -> Manoeuvre | None:
    ends = [fixes[-1]]
    for fix in reversed(fixes):
        is_within = ends[-1].time_ns - fix.time_ns <= tuning.MANOEUVRE_S * NS_PER_S
        if is_within and ends[0].time_ns - fix.time_ns >= tuning.LEG_S * NS_PER_S:
            ends.insert(0, fix)
    velocities, time_ns, zero = np.array([fix.velocity for fix in ends]), ends[-1].time_ns, np.zeros(3)
    if len(ends) <= 3 or not np.isfinite(velocities[:, :2]).all():
        return None
    velocities, durations_s = np.nan_to_num(velocities), np.diff([fix.time_ns for fix in ends])[:, None] / NS_PER_S
    theirs = np.diff(velocities, axis=0) - GRAVITY * durations_s
    # A steady acceleration could as well be a tilt, so only its changes show the heading.
    change = float(np.linalg.norm((theirs - theirs.sum(0) * durations_s / durations_s.sum())[:, :2]))
    has_gap = imu.longest_gap_s(ends[0].time_ns, time_ns) > tuning.MAX_PREINTEGRATED_GAP_S
    if has_gap or tuning.ROUGH_HEADING_RAD * change < tuning.MANOEUVRE_LEAST_MISFIT_M_S:
        return None
    intervals = [Interval.of(imu.span(first.time_ns, last.time_ns)) for first, last in pairwise(ends)]
    rotations = chained_rotations(intervals, zero)[0]
    ours = np.diff(chained_motion(intervals, rotations, zero)[0][..., 0], axis=0)
    first_attitude = nearest_rotation(theirs.T @ ours)
    misfit = math.sqrt(np.mean((theirs - ours @ first_attitude.T)[:, :2] ** 2))
    deviation = max(2 * misfit, tuning.MANOEUVRE_LEAST_MISFIT_M_S) / change
    state = InertialState(time_ns, first_attitude @ rotations[-1], velocities[-1], zero, zero, zero)
    return Manoeuvre(time_ns, state, deviation) if deviation < tuning.ROUGH_HEADING_RAD else None


def compass_yaw(settled: Array | None, state: InertialState) -> float | None:
    """The rotation from the state's frame to NED. None unless the autopilot agrees on where down is."""
    if settled is None or settled[2] @ state.world_from_imu[2] < math.cos(tuning.ATTITUDE_MISMATCH_RAD):
        return None
    return yaw_between(settled, state.world_from_imu)


class HeadingAid(Aid):
    def __init__(self, history: History) -> None:
        super().__init__("attitude", history, "no attitude")
        self._samples: deque[AttitudeSample] = deque(maxlen=400)
        self._used_ns = 0

    def add(self, sample: AttitudeSample, on_ground: bool) -> None:
        time_ns, ekf = sample.time_ns, self._history.latest
        if not abs(np.linalg.det(sample.ned_from_imu) - 1) < 0.01:
            return
        if not (self._samples and 0 <= time_ns - self._samples[-1].time_ns < NS_PER_S // 110):
            self._samples.append(sample)
        if ekf is None:
            self.stop(time_ns, "the filter has not started")
        elif time_ns - self._used_ns >= tuning.ATTITUDE_INTERVAL_S * NS_PER_S:
            self._used_ns, may_align = time_ns, on_ground or not ekf.north_aligned
            settled = self.settled(time_ns, ekf.state.gyro_bias) if may_align else None
            self.insert(Attitude(time_ns, self.name, sample.ned_from_imu, settled, on_ground))

    def add_fixes(self, fixes: Sequence[Fix]) -> None:
        """Takes the recent ones, before the last is fused."""
        if (ekf := self._history.latest) is None or ekf.recall(GpsState).dispute:
            return
        # A wrong heading makes the IMU contradict the GPS, so a reset is the sign to look for a manoeuvre.
        is_suspect = ekf.recall(GpsState).reset_age_s(fixes[-1].time_ns) < tuning.COMPASS_SUSPECT_S
        if ekf.has_odometry and not ekf.recall(HeadingState).is_confirmed:
            self._history.insert(Course(fixes[-1].time_ns, fixes[-1]))
        elif is_suspect and not ekf.has_odometry and (manoeuvre := find_manoeuvre(self._history.imu, fixes)):
            self._history.insert(manoeuvre)

    def recent(self, time_ns: int) -> list[AttitudeSample]:
        return [each for each in self._samples if abs(each.time_ns - time_ns) <= tuning.ATTITUDE_KEPT_S * NS_PER_S]

    def settled(self, time_ns: int, gyro_bias: Array) -> Array | None:
        """The autopilot's attitude at this time. None unless it has lately turned as the gyro has."""
        recent = self.recent(time_ns)
        if not recent or recent[-1].time_ns - recent[0].time_ns < tuning.STEP_S * NS_PER_S:
            return None
        chosen = (recent[index] for index in np.linspace(0, len(recent) - 1, 4).astype(int))
        attitudes = [self._carried(each, time_ns, gyro_bias) for each in chosen]
        yaws = [yaw_between(each, attitudes[-1]) for each in attitudes]
        is_settled = np.ptp(yaws) < tuning.ATTITUDE_SETTLED_RAD
        return about_z(float(np.mean(yaws))) @ attitudes[-1] if is_settled else None

    def first_state(self, fixes: Sequence[Fix]) -> FirstState | None:
        """For a start with no odometry: from the last fix and the autopilot's attitude, or else from a manoeuvre."""
        fix, recent, zero = fixes[-1], self.recent(fixes[-1].time_ns), np.zeros(3)
        if recent and (duration_s := (recent[-1].time_ns - recent[0].time_ns) / NS_PER_S) >= tuning.RECENT_S:
            by_gyro = self._carried(recent[0], recent[-1].time_ns, zero)
            bias = log_so3(recent[-1].ned_from_imu.T @ by_gyro) / duration_s
            attitude = self.settled(fix.time_ns, bias)
            if attitude is not None and math.hypot(*bias) < 1.5 * tuning.UNKNOWN_GYRO_BIAS_RAD_S:
                state = InertialState(fix.time_ns, attitude, np.nan_to_num(fix.velocity), zero, bias, zero)
                speed = tuning.UNKNOWN_SPEED_M_S if np.isnan(fix.velocity).any() else tuning.UNSEEN_SPEED_M_S
                return FirstState(state, tuning.ATTITUDE_DEVIATION_RAD, speed)
        if found := find_manoeuvre(self._history.imu, fixes):
            return FirstState(found.state, tuning.ROUGH_TILT_RAD, tuning.UNSEEN_SPEED_M_S, found.deviation)
        return None

    def _carried(self, sample: AttitudeSample, time_ns: int, gyro_bias: Array) -> Array:
        return carried_attitude(self._history.imu, sample.ned_from_imu, sample.time_ns, time_ns, gyro_bias)
