"""The markers: each pad's views and its scale fit, when to search for pads, and the landing target."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from companion.config.schema import MarkerConfig
from companion.failures import reason_for
from companion.geometry.poses import Poses
from companion.inertial.propagation import carried_attitude
from companion.markers.location import Location, locate
from companion.markers.pads import Pad, corners_of, pads_of
from companion.navigation import tuning
from companion.navigation.aids.base import Aid
from companion.navigation.aids.odometry import OdometryAid
from companion.navigation.aids.pad import PadState, PadView
from companion.navigation.aids.scale import ScaleState, reset_scales
from companion.navigation.aids.scale_fit import Pair, ScaleFit, fit_scales, paired
from companion.navigation.ekf import Ekf, Landmark
from companion.navigation.history import History, Measurement, Outcome
from companion.navigation.status import Phase
from drivers.samples import NS_PER_S, Array, Event, LandedState, MarkerSearch, MarkerView


@dataclass(frozen=True, eq=False)
class PadScale(Measurement):
    """Checks a pad's stated size against the odometry. If it is plausible, it becomes the odometry's scale."""

    number: int
    pad: Pad
    fit: ScaleFit

    def apply(self, ekf: Ekf) -> Outcome:
        if ekf.attachment is None:
            return Outcome()
        model, fit, state = ekf.attachment.model, self.fit, ekf.recall(PadState, self.number)
        (scale, deviation), ratio = fit.along_motion(), model.plausible_ratio
        expected = float(fit.shares @ ekf.scales)
        uncertainty = math.sqrt(fit.shares @ ekf.scale_covariance() @ fit.shares)
        if model.is_metric and ekf.has_gps:
            ratio = tuning.PLAUSIBLE_BESIDE_GPS
        elif model.is_metric:
            expected, uncertainty = 1.0, 0.0
        excess = abs(math.log(scale / expected)) - math.log(ratio)
        is_wrong = excess > tuning.SIGNIFICANT * deviation + uncertainty and deviation < 2 * tuning.PAD_SCALE_KNOWN_TO
        # Once a size has proved sound, a misfit is the odometry's, and that is the monitor's matter.
        if is_wrong and state.size_is_sound is None:
            marker = self.pad.largest
            text = f"size_m may be wrong: marker {marker.id} looks {expected / scale * marker.size_m:.2g} m"
            ekf.announce("warning", f"{text}, not {marker.size_m:g}. Its scale is refused.")
            ekf.remember(replace(state, size_is_sound=False, seen=None), self.number)
        elif excess < -2 * deviation and deviation < tuning.PAD_SCALE_KNOWN_TO:
            ekf.remember(replace(state, size_is_sound=True), self.number)
            # The prior is the odometry's model, and not the filter's covariance, so that no view counts twice.
            prior = (math.log(model.plausible_ratio) / tuning.SIGNIFICANT) ** 2 + model.axis_deviation**2 * np.eye(3)
            scales, covariance = fit.with_prior(ekf.scales, prior)
            if not ekf.recall(ScaleState).is_measured and (scales > 0).all():
                reset_scales(ekf, scales, covariance)
                ekf.announce("info", f"{self.pad.name} sets the scale")
        return Outcome()


class PadAid(Aid):
    def __init__(self, number: int, pad: Pad, history: History) -> None:
        super().__init__(pad.name, history, "not in view")
        self.number, self.pad = number, pad
        self._misfits = 0
        self._unpaired: deque[tuple[int, Location, Poses]] = deque(maxlen=20)  # views that wait for the odometry
        self._pairs: deque[Pair] = deque(maxlen=tuning.SCALE_FIT_PAIRS[1])
        self._trail: object = None
        self._fit_due_ns = self._seen_ns = 0

    @property
    def state(self) -> PadState:
        return ekf.recall(PadState, self.number) if (ekf := self._history.last_known) else PadState()

    def add(self, view: MarkerView, corners: Array, on_ground: bool) -> None:
        seen = [each for each in view.seen if each.marker in self.pad.markers]
        if not seen:
            return
        ekf, mount, down = self._history.before(view.time_ns), Poses.from_matrices(view.imu_from_camera), None
        if ekf:
            state = ekf.state
            attitude = carried_attitude(
                self._history.imu, state.world_from_imu, state.time_ns, view.time_ns, state.gyro_bias
            )
            down = attitude[2] @ mount.rotation
        stated = self.pad.ned_from_pad
        location = locate(seen, corners, down, None if stated is None else stated[2])
        if len(seen) > 1:
            self._count_misfit(view.time_ns, location is None or len(location.markers) < len(seen))
        if location is None:
            return
        gyro = self._history.imu.gyro_at(view.time_ns)
        entry = self.insert(PadView(view.time_ns, self.name, self.number, self.pad, location, mount, gyro, on_ground))
        is_rejected = entry is not None and entry.outcome.reason == "not where it was"
        if is_rejected or view.time_ns - self._seen_ns > tuning.PAD_REMEMBERED_S * NS_PER_S:
            self._pairs.clear()
        if not self.state.size_is_sound or (entry and entry.outcome.fused):
            self._unpaired.append((view.time_ns, location, mount))
        self._seen_ns = view.time_ns

    def fit_scale(self, odometry: OdometryAid, now_ns: int) -> None:
        """Pairs the views with the odometry's poses, and fits the one track to the other until the scale is known."""
        ekf, trail, pairs = self._history.latest, odometry.trail, self._pairs
        is_done = ekf is not None and self.state.size_is_sound and ekf.recall(ScaleState).is_measured
        if is_done or trail is not self._trail:
            self._trail = trail
            pairs.clear()
        while self._unpaired and self._unpaired[0][0] <= max(trail[-1][0] if trail else 0, now_ns - NS_PER_S):
            view = self._unpaired.popleft()
            if not is_done and (pair := paired(*view, trail, pairs[-1] if pairs else None)):
                pairs.append(pair)
        is_due = len(pairs) >= tuning.SCALE_FIT_PAIRS[0] and pairs[-1].time_ns >= self._fit_due_ns
        if not (is_due and ekf and ekf.attachment and odometry.alignment):
            return
        self._fit_due_ns, fit = pairs[-1].time_ns + round(tuning.STEP_S * NS_PER_S), None
        try:
            fit = fit_scales(pairs, ekf.mount, *ekf.attachment.model.errors_in_fit)
        except Exception as error:  # the filter can do without it
            reason_for(error)
        if fit:
            self._history.insert(PadScale(ekf.state.time_ns, self.number, self.pad, fit))
        else:  # the two tracks differ in shape, so the older half is dropped
            self._pairs = deque(list(pairs)[len(pairs) // 2 :], pairs.maxlen)

    def target_pose(self, ekf: Ekf, now_ns: int) -> Poses | None:
        """Where to land on it, mapped there or not. Odometry carries a pad at rest through the last metre."""
        state, status = ekf.recall(PadState, self.number), ekf.status(self.name)
        if seen := state.seen:
            kept_s = tuning.PAD_REMEMBERED_S if seen.is_at_rest else tuning.PAD_IN_VIEW_S
            return seen.pose if now_ns - seen.last_ns <= kept_s * NS_PER_S and seen.resets == ekf.resets else None
        landmark = ekf.landmark_of(self.number)
        if landmark and status.phase is not Phase.REJECTED and status.age_s(now_ns) <= tuning.PAD_REMEMBERED_S:
            return Poses(landmark.pose.rotation, ekf.centre + landmark.pose.position)
        return None

    def _count_misfit(self, time_ns: int, is_misfit: bool) -> None:
        if self._misfits < tuning.PAD_MISFITS_TO_WARN:
            self._misfits = self._misfits + 1 if is_misfit else max(self._misfits - 1, 0)
            if self._misfits == tuning.PAD_MISFITS_TO_WARN:
                text = f"{self.name}: check offset_m and size_m, as its markers do not fit together"
                self._history.events.append(Event(time_ns, "warning", text))


class Markers:
    def __init__(self, markers: Sequence[MarkerConfig], history: History) -> None:
        self.pads = [PadAid(number, pad, history) for number, pad in enumerate(pads_of(markers))]
        self._history, self._corners = history, corners_of(markers)
        self._searched_ns = 0
        self._optical_axis: Array = np.zeros(3)

    def add(self, view: MarkerView, landed: LandedState) -> None:
        self._optical_axis = view.imu_from_camera[:3, 2]
        for pad in self.pads:
            pad.add(view, self._corners, self._is_on_ground(landed))

    def take_search(self, landed: LandedState) -> MarkerSearch | None:
        now_ns = self._history.imu.newest_ns
        if not self.pads or now_ns - self._searched_ns < tuning.TICK_S * NS_PER_S:
            return None
        self._searched_ns = now_ns
        return MarkerSearch(now_ns, not self._is_on_ground(landed) and self._is_urgent(landed))

    def landing_places(self, ekf: Ekf, now_ns: int) -> list[tuple[MarkerConfig, Array]]:
        """The largest marker and the position of each level pad that is in view, or just was."""
        return [
            (each.pad.largest, pose.position)
            for each in self.pads
            if (pose := each.target_pose(ekf, now_ns)) and pose.rotation[2, 2] > math.cos(tuning.TARGET_LEVEL_RAD)
        ]

    def _is_on_ground(self, landed: LandedState) -> bool:
        """Where the autopilot does not say, standing still must do."""
        ekf = self._history.latest
        is_still = ekf is not None and ekf.speed < tuning.STANDING_M_S
        return landed is LandedState.ON_GROUND or (landed is LandedState.UNKNOWN and is_still)

    def _is_urgent(self, landed: LandedState) -> bool:
        """While landing, while climbing or sinking with a pad unmapped, and where a mapped pad may come into view."""
        ekf = self._history.latest
        if ekf is None or landed is LandedState.LANDING:
            return True
        is_vertical = landed is LandedState.TAKING_OFF or abs(ekf.state.velocity[2]) > tuning.STANDING_M_S
        is_unmapped = len(ekf.pads) < len(self.pads)
        return (is_vertical and is_unmapped) or any(self._may_be_in_view(ekf, each) for each in ekf.pads)

    def _may_be_in_view(self, ekf: Ekf, landmark: Landmark) -> bool:
        state, pad = ekf.state, self.pads[landmark.pad]
        offset, axis = landmark.pose.position - state.position, state.world_from_imu @ self._optical_axis
        ahead_m, distance_m = offset @ axis, math.hypot(*offset)
        aside = offset - ahead_m * axis
        # It is leaving the view. A camera that tilts to brake over it only makes it seem so.
        if state.velocity @ aside < -tuning.STANDING_M_S * math.hypot(*aside) and state.velocity @ offset < 0:
            return False
        jacobian = landmark.jacobian_of(state.position, ekf.size) - ekf.plain_jacobian()[6:]
        margin_m = tuning.SIGNIFICANT * math.sqrt(abs(((jacobian @ ekf.covariance) * jacobian).sum()))
        margin_m += pad.state.slack_at(ekf) + tuning.TICK_S * ekf.speed
        is_ahead = math.hypot(*aside) < tuning.VIEW_ASIDE_PER_AHEAD * ahead_m + 2 * margin_m
        return bool(is_ahead and distance_m < tuning.MARKER_RANGE_IN_SIZES * pad.pad.largest.size_m + margin_m)
