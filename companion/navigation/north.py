"""Keeps the filter on north: by a heading that comes late or changes on the ground, and by the GPS's course."""

import math
from dataclasses import dataclass

import numpy as np

from companion.geometry.rotations import wrap_angle, yaw_between
from companion.inertial.state import InertialState
from companion.navigation.aids.gps_model import Fix
from companion.navigation.filter import NavigationFilter
from companion.navigation.heading import HEADING_DEVIATION, Heading
from companion.navigation.journal import Journal, Outcome
from companion.navigation.layout import COMPASS_BIAS, GPS_BIAS, YAW
from drivers.samples import NS_PER_S, Array, Event

_CHECK_NS = NS_PER_S
_REALIGN_BEYOND = math.radians(5)
_COURSE_KNOWN_TO = math.radians(4)
# The filter mends less than this by itself.
_COURSE_ERROR_BEYOND = math.radians(12)
_MAX_LENGTH_MISMATCH = 0.25
_MAX_MISFIT = 4.0
_TURN_WITHIN_M = 2.0
_LEG_S = 1.0
_LEGS_KEPT = 30


@dataclass(frozen=True, slots=True, eq=False)
class Turn:
    time_ns: int
    angle: float
    pivot: Array
    deviation: float
    by_compass: bool

    def apply(self, running: NavigationFilter) -> Outcome:
        had_compass = running.north_aligned
        running.turn(self.angle, self.pivot, self.deviation)
        if self.by_compass:
            running.values[COMPASS_BIAS] = 0
            running.redefine(slice(COMPASS_BIAS, COMPASS_BIAS + 1), -np.eye(1, len(running.values), YAW))
        else:
            if not had_compass:
                running.values[COMPASS_BIAS] = 0
                running.forget(COMPASS_BIAS, HEADING_DEVIATION**2)
            # The fixes so far were read against a wrong track, so the next one ties it anew.
            running.gps_ns, running.values[GPS_BIAS] = None, 0
        return Outcome(True)


class North:
    def __init__(self, heading: Heading, journal: Journal, events: list[Event]) -> None:
        self.is_confirmed = False  # by the GPS's course
        self._heading, self._journal, self._events = heading, journal, events
        self.pivot: Array = np.zeros(3)  # only the track since here was drawn with a doubtful heading
        self._checked_ns = 0
        self._leg_start: tuple[Fix, NavigationFilter] | None = None
        self._legs: list[tuple[complex, complex, float]] = []  # ours, the GPS's, and its variance

    def begin_at(self, position: Array) -> None:
        self.pivot, self.is_confirmed = position, False
        self.forget_course()

    def forget_course(self) -> None:
        self._leg_start, self._legs = None, []

    def follow_manoeuvre(self, state: InertialState, deviation: float) -> None:
        """Without vision, this is the only check of the compass."""
        running = self._journal.filter_at(state.time_ns)
        if running is None:
            return
        angle = yaw_between(state.world_from_imu, running.state.world_from_imu)
        if abs(angle) > 3 * deviation:
            self._journal.insert(Turn(state.time_ns, angle, running.position, 1.5 * deviation, by_compass=False))
            self._report_compass(state.time_ns, angle)

    def _report_compass(self, time_ns: int, angle: float) -> None:
        self._events.append(Event(time_ns, "warning", f"Compass is {-math.degrees(angle):+.0f} deg off the GPS"))

    def follow_compass(self, on_ground: bool) -> None:
        """Once aligned, the heading is left alone in the air: by then the autopilot's yaw may be an echo of ours."""
        running = self._journal.latest
        if running is None or running.state.time_ns - self._checked_ns < _CHECK_NS:
            return
        state = running.state
        self._checked_ns = state.time_ns
        if running.north_aligned and not (on_ground and _may_turn_here(running)):
            return
        yaw = self._heading.yaw_of_frame(state.time_ns, state.world_from_imu, state.gyro_bias)
        if yaw is None:
            return
        if not running.north_aligned or abs(wrap_angle(yaw - running.values[COMPASS_BIAS])) > _REALIGN_BEYOND:
            pivot = running.position if running.north_aligned else self.pivot
            self._journal.insert(Turn(state.time_ns, wrap_angle(yaw), pivot, HEADING_DEVIATION, by_compass=True))
            self.begin_at(pivot)

    def follow_course(self, fix: Fix) -> None:
        """Compares the odometry's legs with the GPS's, until they have either confirmed the heading or replaced it."""
        running = None if self.is_confirmed else self._journal.filter_at(fix.time_ns)
        if running is None or running.attachment is None:
            return
        if self._leg_start and fix.time_ns - self._leg_start[0].time_ns < _LEG_S * NS_PER_S * 0.95:
            return
        if self._leg_start and fix.time_ns - self._leg_start[0].time_ns < 2.5 * _LEG_S * NS_PER_S:
            self._legs = [*self._legs[-_LEGS_KEPT:], _leg(*self._leg_start, fix, running)]
            self._judge_course(running)
        self._leg_start = fix, running

    def _judge_course(self, running: NavigationFilter) -> None:
        ours, theirs, variances = map(np.array, zip(*self._legs, strict=True))
        information = float((np.abs(ours) ** 2 / variances).sum())
        if information < _COURSE_KNOWN_TO**-2:
            return
        ratio = complex((theirs * ours.conj() / variances).sum() / information)
        misfit = np.mean(np.abs(theirs - ratio * ours) ** 2 / variances) / 2
        if abs(abs(ratio) - 1) > _MAX_LENGTH_MISMATCH or misfit > _MAX_MISFIT:
            del self._legs[: len(self._legs) // 2 + 1]
            return
        angle = math.atan2(ratio.imag, ratio.real)
        self.is_confirmed = True
        if not running.north_aligned or abs(angle) > _COURSE_ERROR_BEYOND:
            now_ns = self._journal.entries[-1].time_ns
            self._journal.insert(Turn(now_ns, angle, self.pivot, 1.5 * _COURSE_KNOWN_TO, by_compass=False))
            if running.north_aligned:
                self._report_compass(now_ns, angle)


def _may_turn_here(running: NavigationFilter) -> bool:
    """A turn would swing a far pad that places the frame, and the pose with it."""
    surveyed = (each.pose.position for each in running.landmarks if each.survey)
    return all(math.dist(place, running.state.position) < _TURN_WITHIN_M for place in surveyed)


def _leg(first: Fix, before: NavigationFilter, last: Fix, after: NavigationFilter) -> tuple[complex, complex, float]:
    """Level velocities as complex numbers. Our positions would hold the GPS's corrections, so they are not used."""
    if np.isfinite(last.velocity[:2]).all():
        return complex(*after.state.velocity[:2]), complex(*last.velocity[:2]), float(last.errors.speed[0] ** 2)
    duration_s = (last.time_ns - first.time_ns) / NS_PER_S
    ours = (before.state.velocity + after.state.velocity) / 2
    theirs = (last.position - first.position) / duration_s
    variance = last.errors.increment_variances(duration_s)[0] / duration_s**2
    return complex(*ours[:2]), complex(*theirs[:2]), float(variance) + 0.05**2
