"""Decides when ArduPilot flies on its GPS, source set 1, and when on our poses, set 2. It never does so by itself."""

from companion.navigation.status import Phase, SourceStatus
from companion.navigation.trust import MOVING_SCENE
from drivers.mavlink.ardupilot import EXTERNAL_NAVIGATION
from drivers.mavlink.autopilot import Autopilot
from drivers.mavlink.notices import Notices
from drivers.samples import NS_PER_S, Event, NavigationPose

_ON_GPS, _ON_POSES = 1, 2
# ArduPilot bridges 7 s on its IMU. Each switch resets its position, so the way back waits until the GPS has lasted.
_GPS_GONE_S, _GPS_BACK_S = 1.0, 10.0
_FRESH_VISION_S, _POSES_GONE_S = 0.5, 2.0


class SourceSwitch:
    def __init__(self, autopilot: Autopilot) -> None:
        self._autopilot, self._notices = autopilot, Notices(lambda: autopilot.clock.timeline.latest_ns)
        self._first_ns: int | None = None
        self._gps_good_ns = self._gps_bad_ns = self._vision_ns = 0  # when each last held
        self._has_warned = False

    def update(self, now_ns: int, gps: SourceStatus, has_fix: bool, sent: NavigationPose | None) -> None:
        """`now_ns` is on the IMU's clock."""
        if self._first_ns is None:
            self._first_ns = self._gps_good_ns = self._gps_bad_ns = now_ns
        if sent and sent.north_aligned and sent.vision_age_s < _FRESH_VISION_S:
            self._vision_ns = now_ns
        # Over a moving scene it is the GPS that keeps the aircraft in its place.
        is_sound = gps.phase is Phase.FUSING or gps.reason == MOVING_SCENE
        if is_sound:
            self._gps_good_ns = max(self._gps_good_ns, gps.updated_ns)
        gps_gone_s = (now_ns - self._gps_good_ns) / NS_PER_S
        if gps_gone_s > _GPS_GONE_S:
            self._gps_bad_ns = now_ns
        if (sets := self._autopilot.source_sets) is None:
            return
        vision_gone_s = (now_ns - self._vision_ns) / NS_PER_S
        if gps_gone_s > _GPS_GONE_S:
            if sets.wanted != _ON_POSES and vision_gone_s < _FRESH_VISION_S and self._second_set_is_ours():
                verb = "rejected" if gps.phase is Phase.REJECTED else "lost"
                sets.select(_ON_POSES, f"GPS {verb}: flying on vision, source set 2", warns=True)
        elif sets.wanted != _ON_GPS and is_sound and now_ns - self._gps_bad_ns > _GPS_BACK_S * NS_PER_S:
            sets.select(_ON_GPS, "GPS is good: flying on it, source set 1", warns=False)
        # With no vision, even a GPS that we have rejected is better than nothing.
        if sets.wanted == _ON_POSES and vision_gone_s > _POSES_GONE_S and has_fix:
            sets.select(_ON_GPS, "Vision lost: flying on GPS, source set 1", warns=True)

    def take_events(self) -> list[Event]:
        return self._notices.take()

    def _second_set_is_ours(self) -> bool:
        value = self._autopilot.settings.values.get("EK3_SRC2_POSXY") if self._autopilot.settings else None
        if value not in (None, EXTERNAL_NAVIGATION) and not self._has_warned:
            self._has_warned = True
            self._notices.error("Cannot switch to vision: EK3_SRC2_POSXY is not 6")
        return value == EXTERNAL_NAVIGATION
