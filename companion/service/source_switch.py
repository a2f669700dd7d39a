"""Decides when ArduPilot flies on its GPS, source set 1, and when on our poses, set 2. It never does so by itself."""

import math
from dataclasses import replace

import numpy as np

from companion.navigation.status import Phase, SourceStatus
from companion.navigation.trust import MOVING_SCENE
from drivers.mavlink.ardupilot import EXTERNAL_NAVIGATION, SourceSets
from drivers.mavlink.autopilot import Autopilot
from drivers.mavlink.notices import Notices
from drivers.mavlink.vehicle import Firmware, local_scale
from drivers.samples import NS_PER_S, Array, Event, NavigationPose

_ON_GPS, _ON_POSES = 1, 2
# ArduPilot bridges 7 s on its IMU. Each switch resets its position, so the way back waits until the GPS has lasted.
_GPS_GONE_S, _GPS_BACK_S = 1.0, 10.0
_FRESH_VISION_S, _POSES_GONE_S = 0.5, 2.0
# Its position follows the GPS's wander more closely than ours does, so the poses begin where it is, and glide back.
# A larger difference is no wander, but a GPS that has led it astray.
_MOST_OFFSET_M, _GLIDE_M_S = 2.0, 0.1
_LEAD_S = 0.4  # for so long before the switch, as it resets to a pose from its delayed horizon


class SourceSwitch:
    def __init__(self, autopilot: Autopilot) -> None:
        self._autopilot, self._notices = autopilot, Notices(lambda: autopilot.clock.timeline.latest_ns)
        self._first_ns: int | None = None
        self._gps_good_ns = self._gps_bad_ns = self._vision_ns = 0  # when each last held
        self._said_why_not = ""
        self._offset: Array = np.zeros(3)  # of its position from ours
        self._offset_ns: int | None = None  # when that was taken
        self._is_leading = False

    def blended(self, pose: NavigationPose) -> NavigationPose:
        """The pose to send."""
        if self._offset_ns is None:
            return pose
        glided_m = _GLIDE_M_S * max((pose.time_ns - self._offset_ns) / NS_PER_S - _LEAD_S, 0.0)
        offset = self._offset * max(1 - glided_m / max(math.hypot(*self._offset), 1e-9), 0.0)
        return replace(pose, position=pose.position + offset)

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
        vision_gone_s = (now_ns - (self._vision_ns or self._first_ns)) / NS_PER_S
        is_due = gps_gone_s > _GPS_GONE_S and sets.wanted != _ON_POSES and vision_gone_s < _FRESH_VISION_S
        self._is_leading &= is_due
        if is_due:
            if sent and self._vision_ns and self._may_go_to(sent):
                self._go_to_poses(sets, sent, "rejected" if gps.phase is Phase.REJECTED else "lost")
        elif sets.wanted == _ON_GPS:
            return
        elif vision_gone_s > _POSES_GONE_S and has_fix:  # even a GPS that we have rejected is better than nothing
            sets.select(_ON_GPS, "No vision: flying on GPS, source set 1", warns=sets.wanted == _ON_POSES)
        elif is_sound and now_ns - self._gps_bad_ns > _GPS_BACK_S * NS_PER_S * (gps.reason != MOVING_SCENE):
            sets.select(_ON_GPS, "GPS is good: flying on it, source set 1", warns=False)

    def take_events(self) -> list[Event]:
        return self._notices.take()

    def _go_to_poses(self, sets: SourceSets, pose: NavigationPose, verb: str) -> None:
        if not self._is_leading:
            offset = self._offset_from(pose)
            self._is_leading, self._offset_ns = True, pose.time_ns
            self._offset = np.zeros(3) if offset is None else offset
        elif self._offset_ns is not None and pose.time_ns - self._offset_ns >= _LEAD_S * NS_PER_S:
            sets.select(_ON_POSES, f"GPS {verb}: flying on vision, source set 2", warns=True)

    def _offset_from(self, pose: NavigationPose) -> Array | None:
        """Level only, as the height's source does not change. None if it is unknown, or too large to be wander."""
        if (own := self._autopilot.own_estimate.at(pose.time_ns)) is None:
            return None
        latitude_deg = pose.origin_latitude_deg
        scale = 1.0 if latitude_deg is None else local_scale(Firmware.ARDUPILOT, latitude_deg)
        offset: Array = (own[0] / scale - pose.position) * (1, 1, 0)
        return offset if math.hypot(*offset) < _MOST_OFFSET_M else None

    def _may_go_to(self, pose: NavigationPose) -> bool:
        value = self._autopilot.settings.values.get("EK3_SRC2_POSXY") if self._autopilot.settings else None
        why_not = "EK3_SRC2_POSXY is not 6" if value not in (None, EXTERNAL_NAVIGATION) else ""
        # A daemon that has started in the air with no fix takes that place for the origin.
        if pose.origin_latitude_deg is None and self._autopilot.is_armed and self._offset_from(pose) is None:
            why_not = why_not or "it has no origin"
        if why_not and why_not != self._said_why_not:
            self._said_why_not = why_not
            self._notices.error(f"Cannot switch to vision: {why_not}")
        return value is not None and not why_not
