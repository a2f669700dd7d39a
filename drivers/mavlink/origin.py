"""Learns the origin of the autopilot's local frame, and gives it one if it has no way to find its own."""

from drivers.mavlink.dialect import mavlink
from drivers.mavlink.framing import Sender
from drivers.mavlink.notices import Notices
from drivers.mavlink.outbox import Outbox
from drivers.mavlink.units import FIX_2D
from drivers.samples import NS_PER_S, AutopilotSample, GpsSample, OriginSample

Place = tuple[float, float, float]  # latitude and longitude in degrees, and metres above mean sea level

_ASK_EVERY_NS = NS_PER_S
_ASKS_BEFORE_SETTING = 5  # time for a fix or an origin to show itself: ArduPilot's cannot be changed once set
_TRIES_AT_SETTING = 3


class OriginRequests:
    """Lives from one contact with the autopilot to its next reboot or silence."""

    def __init__(self, outbox: Outbox, autopilot: Sender, fallback: Place | None, notices: Notices) -> None:
        self._outbox, self._autopilot, self._fallback, self._notices = outbox, autopilot, fallback, notices
        self._known = self._has_had_fix = False
        self._asks = self._ask_ns = 0

    def watch(self, sample: AutopilotSample) -> None:
        if isinstance(sample, OriginSample):
            self._known = True
        elif isinstance(sample, GpsSample) and sample.fix_type >= FIX_2D:
            self._has_had_fix = True

    def tick(self, now_ns: int) -> None:
        if self._known or now_ns < self._ask_ns:
            return
        if self._fallback and not self._has_had_fix:
            self._offer(self._fallback, tries=self._asks - _ASKS_BEFORE_SETTING)
        self._asks, self._ask_ns = self._asks + 1, now_ns + _ASK_EVERY_NS
        wanted = mavlink.MAVLINK_MSG_ID_GPS_GLOBAL_ORIGIN
        self._outbox.send(
            mavlink.MAVLink_command_long_message(*self._autopilot, mavlink.MAV_CMD_REQUEST_MESSAGE, 0, wanted, *[0] * 6)
        )

    def _offer(self, place: Place, tries: int) -> None:
        if tries == 0:
            self._notices.info("No GPS: setting the autopilot's origin")
        if 0 <= tries < _TRIES_AT_SETTING:
            latitude, longitude, altitude = place
            fields = self._autopilot[0], round(latitude * 1e7), round(longitude * 1e7), round(altitude * 1e3)
            self._outbox.send(mavlink.MAVLink_set_gps_global_origin_message(*fields))
        elif tries == _TRIES_AT_SETTING:
            self._notices.warning("Origin not confirmed (PX4 1.14 never does)")
