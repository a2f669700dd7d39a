"""Hands each view to its pads, tells the vision tier when to search, and names the landing target."""

import math

import numpy as np

from companion.geometry.poses import Poses
from companion.markers.location import locate
from companion.markers.pads import corners_of, pads_of
from companion.navigation.aids.odometry import OdometryAid, Surroundings, Traits
from companion.navigation.filter import NavigationFilter
from companion.navigation.landmarks import Landmark
from companion.navigation.markers.models import PadView, slack_of
from companion.navigation.markers.phase import FlightPhase
from companion.navigation.markers.tracking import PadTracking
from drivers.samples import NS_PER_S, Array, Event, LandedState, LandingTarget, MarkerCorners, MarkerSearch, MarkerView

_SEARCH_EVERY_NS = NS_PER_S // 4
# A marker can be read from this many times its size, and is in view this far to the side for each metre ahead.
_READ_FROM_SIZES, _ASIDE_PER_AHEAD, _LOOK_AHEAD_S = 40.0, 1.5, 0.3
_LEVEL_ENOUGH = math.cos(math.radians(35))
_MISFITS_TO_WARN = 20


class MarkerAid:
    def __init__(self, around: Surroundings) -> None:
        self.pads = [PadTracking(number, pad, around) for number, pad in enumerate(pads_of(around.config.markers))]
        self.phase = FlightPhase()
        self._around, self._corners = around, corners_of(around.config.markers)
        self._search: MarkerSearch | None = None
        self._searched_ns = 0
        self._optical_axis: Array = np.zeros(3)
        self._misfits = [0] * len(self.pads)

    def age_s(self, time_ns: int) -> float:
        """Since any pad was fused."""
        return min((each.status.age_s(time_ns) for each in self.pads), default=math.inf)

    def add(self, view: MarkerView, odometry: OdometryAid) -> None:
        self._optical_axis = view.imu_from_camera[:3, 2]
        for tracking in self.pads:
            if seen := [each for each in view.seen if each.marker in tracking.pad.markers]:
                self._add_pad(tracking, view, seen, odometry.traits)

    def keep_up(self, odometry: OdometryAid, landed: LandedState) -> None:
        now_ns, running = self._around.imu.newest_ns, self._around.journal.latest
        for tracking in self.pads:
            tracking.scaling.keep_up(odometry, now_ns)
        if self.pads and now_ns - self._searched_ns >= _SEARCH_EVERY_NS:
            self.phase.update(now_ns, landed, running.state.velocity if running else None)
            self._search, self._searched_ns = MarkerSearch(now_ns, self._is_urgent(running, landed)), now_ns

    def take_search(self) -> MarkerSearch | None:
        search, self._search = self._search, None
        return search

    def target(self, running: NavigationFilter) -> LandingTarget | None:
        """The nearest level pad that is in view, or just was."""
        targets = []
        for tracking in self.pads:
            if (pose := tracking.believed_pose(running)) and pose.rotation[2, 2] > _LEVEL_ENOUGH:
                position = (pose.position - running.position) @ running.state.world_from_imu
                targets.append(LandingTarget(tracking.pad.largest.id, tracking.pad.largest.size_m, position))
        return min(targets, key=lambda each: math.hypot(*each.position), default=None)

    def _add_pad(self, tracking: PadTracking, view: MarkerView, seen: list[MarkerCorners], traits: Traits) -> None:
        running, mount = self._around.journal.filter_at(view.time_ns), Poses.from_matrices(view.imu_from_camera)
        down = running.state.world_from_imu[2] @ mount.rotation if running else None
        stated = tracking.pad.ned_from_pad
        location = locate(seen, self._corners, down, None if stated is None else stated[2])
        if len(seen) > 1:
            self._count_misfit(tracking, view.time_ns, location is None or len(location.markers) < len(seen))
        if location is None:
            return
        if running is None:
            tracking.scaling.add(view.time_ns, location, mount)
        else:
            pad_view = PadView(view.time_ns, tracking.number, location, mount, self._around.imu.gyro_at(view.time_ns))
            tracking.add(pad_view, running, self.phase.state is LandedState.ON_GROUND, traits)

    def _count_misfit(self, tracking: PadTracking, time_ns: int, is_misfit: bool) -> None:
        count = self._misfits[tracking.number]
        if count < _MISFITS_TO_WARN:
            count = self._misfits[tracking.number] = count + 1 if is_misfit else max(count - 1, 0)
            if count == _MISFITS_TO_WARN:
                text = f"{tracking.pad.name}: check offset_m and size_m, as its markers do not fit together"
                self._around.events.append(Event(time_ns, "warning", text))

    def _is_urgent(self, running: NavigationFilter | None, landed: LandedState) -> bool:
        if running is None:
            return landed is not LandedState.ON_GROUND
        if self.phase.state is LandedState.ON_GROUND:
            return False
        is_unmapped = any(not running.landmark_of(each.number) for each in self.pads)
        if self.phase.state is not LandedState.IN_AIR and (is_unmapped or landed is LandedState.LANDING):
            return True
        return any(self._may_be_in_view(running, each) for each in running.landmarks)

    def _may_be_in_view(self, running: NavigationFilter, landmark: Landmark) -> bool:
        state = running.state
        jacobian = landmark.jacobian_of(state.position, running.size) - running.plain_jacobian()[6:]
        doubt_m = 3 * math.sqrt(abs(((jacobian @ running.covariance) * jacobian).sum())) + slack_of(running, landmark)
        doubt_m += _LOOK_AHEAD_S * float(np.linalg.norm(state.velocity))
        offset = landmark.pose.position - state.position
        if math.hypot(*offset) > _READ_FROM_SIZES * self.pads[landmark.pad].pad.largest.size_m + doubt_m:
            return False
        ahead = offset @ state.world_from_imu @ self._optical_axis
        return bool(math.sqrt(abs(offset @ offset - ahead**2)) < _ASIDE_PER_AHEAD * ahead + 2 * doubt_m)
