"""One pad's life cycle: seen until the views agree, mapped, fused, and refused if it has moved."""

import math
from dataclasses import dataclass, replace

import numpy as np

from companion.geometry.poses import Poses
from companion.markers.pads import Pad
from companion.navigation.aids.odometry import Surroundings, Traits
from companion.navigation.filter import NavigationFilter
from companion.navigation.landmarks import Landmark
from companion.navigation.markers.models import Following, Mapping, PadFix, PadView
from companion.navigation.markers.scaling import Scaling
from companion.navigation.markers.survey import Survey
from companion.navigation.status import Phase, SourceStatus
from drivers.samples import NS_PER_S, Array, Event

_VIEWS_TO_BELIEVE, _VIEWS_TO_RETURN = 3, 2
_STREAK_ENDS_NS = 6 * NS_PER_S // 10
_AT_REST_AFTER_NS = 2 * NS_PER_S
_AGREE_WITHIN_M, _STOOD_WITHIN_M = 0.05, 0.5
_AGREE_SHARE = 0.35  # of the way flown meanwhile, as the odometry's scale may not be mended yet
_SURVEY_UNCHECKED_WITHIN_M = 0.6  # so near, a wrong size does little harm
# Odometry carries a pad that lay still over the last metre, in which it may be out of view.
_BELIEVED_NS, _STILL_BELIEVED_NS = NS_PER_S // 2, 4 * NS_PER_S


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
class _Belief:
    until_ns: int
    breaks: int
    pose: Poses | None  # None where it is the landmark's


class PadTracking:
    def __init__(self, number: int, pad: Pad, around: Surroundings) -> None:
        self.number, self.pad = number, pad
        self.status = SourceStatus(reason="not seen")
        self.scaling = Scaling(pad, around.journal, around.events)
        self._around, self._journal = around, around.journal
        self._streak: _Streak | None = None
        self._belief: _Belief | None = None
        self._elsewhere: Array | None = None  # where it, or a copy, was found to lie instead
        self._is_surveyed = False

    def believed_pose(self, running: NavigationFilter) -> Poses | None:
        """Where it is to be landed on, whether or not that is where it was mapped."""
        belief, landmark = self._belief, running.landmark_of(self.number)
        if belief is None or running.state.time_ns > belief.until_ns or running.breaks != belief.breaks:
            return None
        if belief.pose is None and landmark:
            return Poses(landmark.pose.rotation, running.centre + landmark.pose.position)
        return belief.pose

    def add(self, view: PadView, running: NavigationFilter, on_ground: bool, traits: Traits) -> None:
        """`running` is the filter at the view's time."""
        if not self.scaling.size_is_sound:
            self.scaling.add(view.time_ns, view.location, view.imu_from_camera)
        if self.scaling.size_is_sound is False:
            self._belief = None
            self.status.enter(Phase.REJECTED, view.time_ns, "size_m may be wrong")
            return
        is_recent = self.status.age_s(view.time_ns) * NS_PER_S < _STREAK_ENDS_NS
        following = Following(traits.walks, *self.scaling.bounds(traits, running))
        if not (self.status.phase is Phase.FUSING and is_recent and self._fuse(PadFix(view, following))):
            self._consider(view, running, on_ground, following if is_recent else None)

    def _consider(self, view: PadView, running: NavigationFilter, on_ground: bool, following: Following | None) -> None:
        seen, _, noise = view.expect(running)
        pose = Poses(seen.rotation, running.centre + seen.position)
        streak = self._lengthen(view.time_ns, running, pose.position, float(noise[1:, 1:].trace()))
        landmark = running.landmark_of(self.number)
        if landmark and on_ground and self._was_laid_anew(running, landmark, streak):
            landmark = None
        if streak.count < (_VIEWS_TO_RETURN if landmark else _VIEWS_TO_BELIEVE):
            return
        if landmark is None:
            self._map(view, running)
        is_near = on_ground and view.location.range_m < _SURVEY_UNCHECKED_WITHIN_M
        if not self._is_surveyed and (is_near or self.scaling.size_is_sound):
            self._survey(view.time_ns)
        is_still = view.time_ns - streak.first_ns >= _AT_REST_AFTER_NS
        if not (landmark and self.scaling.size_is_sound):
            self.status.idle(view.time_ns, "size not checked yet")
        elif not self._lies_elsewhere(running, landmark, pose.position) and self._fuse(PadFix(view, following)):
            return
        elif is_still:
            self._note_elsewhere(view.time_ns, running.centre + landmark.pose.position, pose.position)
        # Its direction is right wherever it lies and whatever its size, and an autopilot may wait for a target.
        if streak.count >= _VIEWS_TO_BELIEVE:
            self._belief = _Belief(
                view.time_ns + (_STILL_BELIEVED_NS if is_still else _BELIEVED_NS), running.breaks, pose
            )

    def _was_laid_anew(self, running: NavigationFilter, landmark: Landmark, streak: _Streak) -> bool:
        """While the aircraft stood by, before its first flight."""
        has_stood = running.unaided_m - landmark.unaided_m < _STOOD_WITHIN_M
        return has_stood and not self.scaling.size_is_sound and streak.first_ns > landmark.mapped_ns

    def _lies_elsewhere(self, running: NavigationFilter, landmark: Landmark, place: Array) -> bool:
        """Otherwise the slack that grows in flight would let it in after all."""
        to_landmark_m = math.dist(place, running.centre + landmark.pose.position)
        return self._elsewhere is not None and math.dist(place, self._elsewhere) + _AGREE_WITHIN_M < to_landmark_m

    def _lengthen(self, time_ns: int, running: NavigationFilter, place: Array, variance: float) -> _Streak:
        last, self._streak = self._streak, _Streak(time_ns, time_ns, 1, place, running.position, variance)
        if last and time_ns - last.last_ns < _STREAK_ENDS_NS:
            allowed_m = _AGREE_WITHIN_M + 3 * math.sqrt(variance + last.variance)
            if math.dist(place, last.place) < allowed_m + _AGREE_SHARE * math.dist(running.position, last.seen_from):
                self._streak = replace(last, last_ns=time_ns, count=last.count + 1)
        return self._streak

    def _map(self, view: PadView, running: NavigationFilter) -> None:
        self._journal.insert(Mapping(view))
        self._is_surveyed = self.pad.ned_from_pad is None and self.pad.surveyed is None
        if running.landmark_of(self.number) is None:
            self._around.events.append(Event(view.time_ns, "info", f"{self.pad.name} is mapped"))

    def _fuse(self, fix: PadFix) -> bool:
        entry, view = self._journal.insert(fix), fix.view
        if entry is None:
            return False
        self.status.statistic = entry.outcome.statistic
        if not entry.outcome.fused:
            if self.status.phase is Phase.FUSING:
                self._belief = None
            self.status.enter(Phase.REJECTED, view.time_ns, "not where it was")
            self.scaling.start_over()
            return False
        self.status.enter(Phase.FUSING, view.time_ns)
        self.scaling.add(view.time_ns, view.location, view.imu_from_camera)
        self._streak, self._around.starter.last_good = None, self._journal.latest
        self._belief = _Belief(view.time_ns + _STILL_BELIEVED_NS, entry.after.breaks, None)
        return True

    def _note_elsewhere(self, time_ns: int, mapped: Array, place: Array) -> None:
        distance_m = math.dist(place, mapped)
        if self._elsewhere is None or math.dist(place, self._elsewhere) > max(_STOOD_WITHIN_M, distance_m / 2):
            fault = f"is {distance_m:.1f} m from its place" if distance_m > 2 * _AGREE_WITHIN_M else "has turned"
            self._around.events.append(Event(time_ns, "warning", f"{self.pad.name} {fault}: pose not corrected"))
        self._elsewhere = place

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
