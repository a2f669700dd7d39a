"""Requests the origin of the autopilot's local frame, and gives it one if it finds none by itself."""

import math
from dataclasses import dataclass

import pymap3d

from drivers.mavlink.connection import Outbox
from drivers.mavlink.notices import Notices
from drivers.mavlink.protocol import Message, mavlink
from drivers.mavlink.sensors import FIX_2D
from drivers.mavlink.vehicle import Firmware, Vehicle
from drivers.samples import NS_PER_S, AutopilotSample, GpsSample, LandedSample, LandedState, OriginSample

Place = tuple[float, float, float]  # latitude and longitude in degrees, and metres above mean sea level

WITHOUT_ORIGIN = {
    Firmware.PX4: "no Hold, Return, Mission or precision landing",
    Firmware.ARDUPILOT: "no Loiter, Guided, RTL or Auto",
    Firmware.OTHER: "no global position",
}
_PERIOD_NS = NS_PER_S
# ArduPilot's origin cannot be changed once set, so a fix is waited for, and then the autopilot's own 10 s of checks.
_WAIT_FOR_FIX_S, _WAIT_FOR_OWN_S, _WARN_AFTER_S = 5, 15, 20
_TRIES, _FIX_LASTS_S = 3, 2
# Given an origin, PX4 1.14 gains no global position, and its height jumps by the origin's altitude.
_FIRST_PX4_TO_TAKE_ONE = 1, 15
_GOOD_ACCURACY_M, _GOOD_SATELLITES = 5.0, 6
_SAME_SITE_M = 10_000.0


def is_good(fix: GpsSample) -> bool:
    """What the receiver does not state does not count against it."""
    is_poor = fix.horizontal_accuracy_m > _GOOD_ACCURACY_M or 0 < fix.satellites < _GOOD_SATELLITES
    return fix.fix_type > FIX_2D and not is_poor


@dataclass(slots=True)
class KnownOrigins:
    """What the daemon can offer."""

    configured: Place | None = None
    of_poses: Place | None = None  # the point that our poses are about, which may be that of an earlier site
    is_of_map: bool = False  # that point is a saved map's, in which the aircraft has been found


class OriginRequests:
    """It is replaced after each reboot or silence. Without `known`, it only asks."""

    def __init__(self, outbox: Outbox, vehicle: Vehicle, notices: Notices, known: KnownOrigins | None) -> None:
        self.is_known = False
        self._outbox, self._notices, self._known = outbox, notices, known
        self._autopilot, self._firmware = vehicle.sender, vehicle.firmware
        self._fix: GpsSample | None = None  # of this second, if it had a position
        self._has_had_fix = self._is_flying = self._has_warned = False
        self._version: tuple[int, int] | None = None
        self._offer: Place | None = None
        self._seconds = self._seconds_with_fix = self._seconds_with_good_fix = self._tries = self._due_ns = 0
        self._seconds_since_fix = 0

    @property
    def takes_none(self) -> bool:
        """Whether it is a PX4 that must not be given one. That is known only after `request_version`."""
        return self._firmware is Firmware.PX4 and (self._version or _FIRST_PX4_TO_TAKE_ONE) < _FIRST_PX4_TO_TAKE_ONE

    @property
    def remedy(self) -> str:
        if self.takes_none:
            return "PX4 before 1.15 takes one only from GPS."
        return "Wait for GPS, or set origin in the config."

    def request_version(self) -> None:
        self._request(mavlink.MAVLINK_MSG_ID_AUTOPILOT_VERSION)

    def on_version(self, message: Message) -> None:
        major, minor = message.flight_sw_version.to_bytes(4)[:2]
        self._version = major, minor

    def watch(self, sample: AutopilotSample) -> None:
        if isinstance(sample, OriginSample):
            if self._has_warned and not self.is_known:
                self._notices.info("The autopilot has an origin now")
            self.is_known = True
        elif isinstance(sample, GpsSample):
            self._fix, self._seconds_since_fix = sample if sample.fix_type >= FIX_2D else None, 0
            self._has_had_fix |= self._fix is not None
        elif isinstance(sample, LandedSample):
            self._is_flying = sample.state not in (LandedState.ON_GROUND, LandedState.UNKNOWN)

    def tick(self, now_ns: int, is_armed: bool) -> None:
        if self.is_known or now_ns < self._due_ns:
            return
        if self._seconds_since_fix > _FIX_LASTS_S:
            self._fix = None
        if self._known:
            self._set(self._known, is_armed)
        self._due_ns, self._seconds = now_ns + _PERIOD_NS, self._seconds + 1
        self._seconds_since_fix += 1
        self._seconds_with_fix = self._seconds_with_fix + 1 if self._fix else 0
        self._seconds_with_good_fix = self._seconds_with_good_fix + 1 if self._fix and is_good(self._fix) else 0
        self._request(mavlink.MAVLINK_MSG_ID_GPS_GLOBAL_ORIGIN)

    def _request(self, wanted: int) -> None:
        self._outbox.send(
            mavlink.MAVLink_command_long_message(*self._autopilot, mavlink.MAV_CMD_REQUEST_MESSAGE, 0, wanted, *[0] * 6)
        )

    def _set(self, known: KnownOrigins, is_armed: bool) -> None:
        place = self._offer or self._choose(known)
        if place is None or not self._can_take_one(is_armed):
            is_due = self._seconds >= _WARN_AFTER_S and not 0 < self._seconds_with_good_fix < _WARN_AFTER_S
            if is_due and not self._has_warned:
                self._has_warned = True
                self._notices.warning(f"No origin, so {WITHOUT_ORIGIN[self._firmware]}. {self.remedy}")
            return
        if self._offer is None:
            self._offer = place
            self._notices.info(f"{'No origin' if self._fix else 'No GPS'}: setting the autopilot's origin")
        if self._tries < _TRIES:
            latitude, longitude, altitude = place
            fields = self._autopilot[0], round(latitude * 1e7), round(longitude * 1e7), round(altitude * 1e3)
            self._outbox.send(mavlink.MAVLink_set_gps_global_origin_message(*fields))
        elif self._tries == _TRIES:
            self._notices.warning(f"Origin not confirmed, so {WITHOUT_ORIGIN[self._firmware]}")
        self._tries += 1

    def _can_take_one(self, is_armed: bool) -> bool:
        """PX4 resets its position for it, so it gets none while it is armed."""
        if self._firmware is not Firmware.PX4:
            return True
        if self._version is None:
            self.request_version()
        return not (self._version is None or self.takes_none or is_armed)

    def _choose(self, known: KnownOrigins) -> Place | None:
        if self._fix is None:
            if known.is_of_map:
                return known.of_poses
            return known.configured if self._seconds >= _WAIT_FOR_FIX_S and not self._has_had_fix else None
        here, ours = (self._fix.latitude_deg, self._fix.longitude_deg, self._fix.altitude_m), known.of_poses
        if ours and math.hypot(*pymap3d.geodetic2ned(*here, *ours)) < _SAME_SITE_M:  # it moves no pose
            return ours if self._seconds_with_fix >= _WAIT_FOR_OWN_S else None
        # Until GPS is fused, tracking is taken to have begun at the origin, which is true only before take-off.
        return here if self._seconds_with_good_fix >= _WAIT_FOR_OWN_S and not self._is_flying else None
