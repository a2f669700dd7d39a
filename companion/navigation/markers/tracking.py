"""One pad's life cycle: seen until the views agree, mapped, fused, and mapped again if it has moved."""

import math
from dataclasses import dataclass

import numpy as np

from companion.geometry.poses import Poses
from companion.markers.pads import Pad
from companion.navigation.aids.odometry import Surroundings
from companion.navigation.filter import NavigationFilter
from companion.navigation.landmarks import Landmark
from companion.navigation.markers.models import Mapping, PadFix, PadView
from companion.navigation.markers.scaling import Scaling
from companion.navigation.markers.survey import Survey
from companion.navigation.status import Phase, SourceStatus
from drivers.samples import NS_PER_S, Array, Event

_VIEWS_TO_MAP, _VIEWS_TO_RETURN = 3, 2
_STREAK_ENDS_NS = 6 * NS_PER_S // 10
_AT_REST_AFTER_NS = 2 * NS_PER_S
_AGREE_WITHIN_M, _STOOD_WITHIN_M = 0.05, 0.5
_AGREE_SHARE = 0.35  # of the way flown meanwhile, as the odometry's scale may not be mended yet


@dataclass(frozen=True, slots=True, eq=False)
class _Streak:
    """Views that put the pad in one place."""

    first_ns: int
    last_ns: int
    count: int
    place: Array
    seen_from: Array
    variance: float


@dataclass(frozen=True, slots=True, eq=False)
class Believed:
    """Where a pad was last seen to be, as far as it can be landed on."""

    time_ns: int
    pose: Poses
    breaks: int
    is_fused: bool


class PadTracking:
    def __init__(self, number: int, pad: Pad, around: Surroundings) -> None:
        self.number, self.pad = number, pad
        self.status = SourceStatus(reason="not seen")
        self.scaling = Scaling(pad, around.journal, around.events)
        self.believed: Believed | None = None
        self._around, self._journal = around, around.journal
        self._streak: _Streak | None = None
        self._is_surveyed = False

    def add(self, view: PadView, running: NavigationFilter, on_ground: bool, scale_walk: float) -> None:
        """`running` is the filter at the view's time."""
        if self.scaling.size_is_sound is False:
            self.believed = None
            self.status.enter(Phase.REJECTED, view.time_ns, "size_m may be wrong")
            return
        is_following = (
            self.status.phase is Phase.FUSING and self.status.age_s(view.time_ns) * NS_PER_S < _STREAK_ENDS_NS
        )
        if is_following and self._fuse(PadFix(view, scale_walk)):
            return
        pose, _, noise = view.expect(running)
        streak = self._lengthen(view.time_ns, running, running.centre + pose.position, float(noise[1:, 1:].trace()))
        places = running.places_of(self.number)
        is_mapped = bool(places) and not self._was_laid_anew(running, places[0], streak)
        if streak.count < (_VIEWS_TO_RETURN if is_mapped else _VIEWS_TO_MAP):
            return
        if not is_mapped:
            self._journal.insert(Mapping(view))
            self._is_surveyed = self.pad.ned_from_pad is None and self.pad.surveyed is None
            if not places:
                self._around.events.append(Event(view.time_ns, "info", f"{self.pad.name} is mapped"))
        if not self._is_surveyed and (on_ground or self.scaling.size_is_sound):
            self._survey(view.time_ns)
        elif not (is_mapped and self.scaling.size_is_sound):
            # Its direction is right whatever its size, and an autopilot may not move until it has a target.
            place = Poses(pose.rotation, running.centre + pose.position)
            self.believed = Believed(view.time_ns, place, running.breaks, is_fused=False)
            self.status.idle(view.time_ns, "size not checked yet")
        elif not self._fuse(PadFix(view)) and view.time_ns - streak.first_ns >= _AT_REST_AFTER_NS:
            self._map_again(view, running, pose.position)

    def _was_laid_anew(self, running: NavigationFilter, landmark: Landmark, streak: _Streak) -> bool:
        """While the aircraft stood by, before its first flight."""
        has_stood = running.unaided_m - landmark.unaided_m < _STOOD_WITHIN_M
        return has_stood and not self.scaling.size_is_sound and streak.first_ns > landmark.mapped_ns

    def _lengthen(self, time_ns: int, running: NavigationFilter, place: Array, variance: float) -> _Streak:
        last, self._streak = self._streak, _Streak(time_ns, time_ns, 1, place, running.position, variance)
        if last and time_ns - last.last_ns < _STREAK_ENDS_NS:
            allowed_m = _AGREE_WITHIN_M + 3 * math.sqrt(variance + last.variance)
            if math.dist(place, last.place) < allowed_m + _AGREE_SHARE * math.dist(running.position, last.seen_from):
                self._streak = _Streak(
                    last.first_ns, time_ns, last.count + 1, last.place, last.seen_from, last.variance
                )
        return self._streak

    def _fuse(self, fix: PadFix) -> bool:
        entry, view = self._journal.insert(fix), fix.view
        if entry is None:
            return False
        self.status.statistic, after = entry.outcome.statistic, entry.after
        if not entry.outcome.fused:
            self.believed = None
            self.status.enter(Phase.REJECTED, view.time_ns, "not where it was")
            return False
        self.status.enter(Phase.FUSING, view.time_ns)
        self._streak, self._around.starter.last_good = None, self._journal.latest
        pose = max(after.places_of(self.number), key=lambda each: each.fused_ns).pose
        self.believed = Believed(view.time_ns, Poses(pose.rotation, after.centre + pose.position), after.breaks, True)
        return True

    def _map_again(self, view: PadView, running: NavigationFilter, place: Array) -> None:
        distance_m = math.dist(place, running.places_of(self.number)[0].pose.position)
        self._journal.insert(Mapping(view, keeps_first=True))
        self.scaling.start_over()
        text = f"{self.pad.name} is {distance_m:.1f} m from its place: pose not corrected"
        self._around.events.append(Event(view.time_ns, "warning", text))

    def _survey(self, time_ns: int) -> None:
        entry = self._journal.insert(Survey(time_ns, self.number, self.pad, self._around.north.pivot))
        if entry is None or entry.outcome.residual is None:
            return
        self._is_surveyed, (yaw, distance_m) = True, entry.outcome.residual
        for error, text in (
            (yaw, f"rotation_deg is {np.degrees(yaw):+.0f} deg off the heading"),
            (distance_m, f"position_m is {distance_m:.1f} m off"),
        ):
            if error:
                self._around.events.append(Event(time_ns, "warning", f"{self.pad.name}: {text}, and not used"))
