"""Measures the odometry against a pad while that is in view, and so also checks the pad's stated size."""

import math
from collections import deque
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from companion.geometry.poses import Poses
from companion.markers.location import Location
from companion.markers.pads import Pad
from companion.navigation.aids.odometry import OdometryAid, Traits
from companion.navigation.filter import NUMERICAL_ERRORS, NavigationFilter
from companion.navigation.journal import Journal
from companion.navigation.markers.rescaling import Rescaling
from companion.navigation.markers.scale_fit import Pair, ScaleFit, fit_scales
from drivers.samples import NS_PER_S, Array, Event

_FEWEST_PAIRS, _MOST_PAIRS = 4, 30
_SPACING_M, _SPACING_SHARE = 0.04, 0.08  # the latter of the range
_VISIT_ENDS_NS, _WAITS_NS = 5 * NS_PER_S, NS_PER_S
_FIRST_FIT_EVERY_NS, _FIT_EVERY_NS = NS_PER_S // 5, 2 * NS_PER_S
_KNOWN_TO = 0.06
_PLAUSIBLE_BESIDE_GPS = 1.08  # a size that is wrong by more would make the GPS fault a sound odometry
_WANDER = 0.08  # that views may add to the fit's scales, beyond the axes' own spread
_PAUSE_NS = 3 * NS_PER_S  # after which an odometry may have crept
_DISAGREE_BEYOND = 3.0  # deviations
_LINEAR_WITHIN = 0.12  # an axis that the filter has moved by more keeps some of its first error


class Scaling:
    """For one pad."""

    def __init__(self, pad: Pad, journal: Journal, events: list[Event]) -> None:
        self.size_is_sound: bool | None = None  # None until the aircraft has moved enough to tell
        self._pad, self._journal, self._events = pad, journal, events
        self._waiting: deque[tuple[int, Location, Poses]] = deque(maxlen=20)
        self._pairs: deque[Pair] = deque(maxlen=_MOST_PAIRS)
        self._trail_breaks = self._seen_ns = self._paired_ns = self._fitted_ns = 0
        self._has_news = False
        self._set_scales: Array = np.full(3, np.nan)

    def add(self, time_ns: int, location: Location, imu_from_camera: Poses) -> None:
        if time_ns - self._seen_ns > _VISIT_ENDS_NS:
            self.start_over()
        self._seen_ns = time_ns
        self._waiting.append((time_ns, location, imu_from_camera))

    def bounds(self, traits: Traits, running: NavigationFilter) -> tuple[Array, Array]:
        """Of the scales, for the filter's own updates."""
        centre = running.scales if np.isnan(self._set_scales).any() else self._set_scales
        width = math.exp(_WANDER + 3 * traits.axis_deviation)
        return centre / width, centre * width

    def start_over(self) -> None:
        self._pairs.clear()
        self._has_news = False

    def keep_up(self, odometry: OdometryAid, now_ns: int) -> None:
        if odometry.trail.breaks != self._trail_breaks:
            self._trail_breaks, self._set_scales = odometry.trail.breaks, np.full(3, np.nan)
            self.start_over()
        while self._waiting and self._waiting[0][0] <= max(odometry.trail.newest_ns, now_ns - _WAITS_NS):
            time_ns, location, imu_from_camera = self._waiting.popleft()
            if _has_moved(location, self._pairs) and (passage := odometry.trail.at(time_ns)):
                if self.size_is_sound and time_ns - self._paired_ns > _PAUSE_NS:
                    self.start_over()
                self._pairs.append(Pair(passage, location, imu_from_camera))
                self._has_news, self._paired_ns = True, time_ns
        running = self._journal.latest
        if not (self._has_news and len(self._pairs) >= _FEWEST_PAIRS and running and odometry.is_attached):
            return
        is_settled = self.size_is_sound is not None and (running.scale_is_measured or not self.size_is_sound)
        if now_ns - self._fitted_ns >= (_FIT_EVERY_NS if is_settled else _FIRST_FIT_EVERY_NS):
            self._fitted_ns, self._has_news = now_ns, False
            traits, fit = odometry.traits, None
            with suppress(*NUMERICAL_ERRORS):
                fit = fit_scales(self._pairs, running.mount, traits.jitter_m, traits.drift_per_root_m)
            if fit:
                self._judge(fit, traits, running)
            else:
                self._pairs = deque(list(self._pairs)[len(self._pairs) // 2 :], _MOST_PAIRS)

    def _judge(self, fit: ScaleFit, traits: Traits, running: NavigationFilter) -> None:
        scale, deviation = fit.along_motion()
        own_scale = float(fit.shares @ running.scales)
        own_deviation = math.sqrt(fit.shares @ running.scale_covariance() @ fit.shares)
        expected, doubt = (1.0, 0.0) if traits.is_metric and not running.has_gps else (own_scale, own_deviation)
        ratio = _PLAUSIBLE_BESIDE_GPS if traits.is_metric and running.has_gps else traits.plausible_ratio
        excess = abs(math.log(scale / expected)) - math.log(ratio)
        if excess > 3 * deviation + doubt and deviation < 2 * _KNOWN_TO:
            self._refuse(running.state.time_ns, expected / scale)
        elif excess < -2 * deviation and deviation < _KNOWN_TO:
            self.size_is_sound = True
            disagrees = abs(math.log(scale / own_scale)) > _DISAGREE_BEYOND * math.hypot(deviation, own_deviation)
            self._correct(fit, traits, running, disagrees)

    def _correct(self, fit: ScaleFit, traits: Traits, running: NavigationFilter, disagrees: bool) -> None:
        """From the first correction on, the filter follows each view. The fit steps in where that has gone wrong."""
        common, of_axis = (math.log(traits.plausible_ratio) / 3) ** 2, traits.axis_deviation**2
        # Twice the filter's own, as it has had the same views.
        own, is_shown = 2 * running.scale_covariance(), fit.information.diagonal() > _KNOWN_TO**-2
        if not running.scale_is_measured:
            self._rescale(fit, running, own + common + of_axis * np.eye(3))
            self._events.append(Event(running.state.time_ns, "info", f"{self._pad.name} sets the scale"))
        elif disagrees:
            self._rescale(fit, running, own + common + of_axis * np.diag(is_shown))
        elif (is_far := is_shown & (np.abs(np.log(running.scales / self._set_scales)) > _LINEAR_WITHIN)).any():
            self._rescale(fit, running, own + of_axis * np.diag(is_far))

    def _rescale(self, fit: ScaleFit, running: NavigationFilter, doubt: Array) -> None:
        assert running.attachment
        scales, covariance = fit.leaning_on(running.scales, doubt)
        if (scales > 0).all():
            self._set_scales = scales
            self._journal.insert(Rescaling(running.state.time_ns, running.attachment.segment, scales, covariance))

    def _refuse(self, time_ns: int, size_ratio: float) -> None:
        """Once a size has proved sound, it is the odometry that has failed, and that is the monitor's matter."""
        if self.size_is_sound is None:
            self.size_is_sound, marker = False, self._pad.largest
            text = f"size_m may be wrong: marker {marker.id} looks {size_ratio * marker.size_m:.2g} m"
            self._events.append(Event(time_ns, "warning", f"{text}, not {marker.size_m:g}. Its scale is refused."))


def _has_moved(location: Location, pairs: Sequence[Pair]) -> bool:
    if not pairs:
        return True
    before, after = (each.pose.position @ each.pose.rotation for each in (pairs[-1].location, location))
    return math.dist(before, after) > _SPACING_M + _SPACING_SHARE * location.range_m
