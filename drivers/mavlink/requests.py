"""Requests the autopilot's sensor streams.

An accepted request promises no rate, so the rates that arrive are measured. If the link has too little bandwidth for
the IMU, streams that nobody needs are turned off.
"""

from collections import Counter
from dataclasses import dataclass

from drivers.mavlink.connection import COMPONENT_ID, Outbox
from drivers.mavlink.notices import Notices
from drivers.mavlink.protocol import Message, Sender, mavlink
from drivers.mavlink.sensors import ATTITUDE_MESSAGES, IMU_MESSAGES
from drivers.mavlink.vehicle import Firmware
from drivers.samples import NS_PER_S

OFF, DEFAULT = -1, 0  # intervals with a meaning of their own
_ACK_WAIT_NS = NS_PER_S // 5
_TRIES = 2
# What is asked for in turn if a rate is denied. ArduPilot takes whole milliseconds, of 1.25 loop periods or more.
_FALLBACK_INTERVALS_US = [1000 * each for each in (2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 25, 50, 100)]


def interval_us(rate_hz: float) -> int:
    return round(1e6 / rate_hz)


class IntervalRequests:
    """Sends SET_MESSAGE_INTERVAL one at a time, because an acknowledgement does not say which request it answers."""

    def __init__(self, outbox: Outbox, autopilot: Sender) -> None:
        self._outbox, self._autopilot = outbox, autopilot
        self._waiting: dict[int, tuple[int, int]] = {}  # by message, in order: the interval and the tries so far
        self._in_flight: tuple[int, int] | None = None  # the message and its interval
        self.shortest_us: dict[int, int] = {}  # by message, if a shorter interval has been denied
        self._ack_deadline_ns = 0

    @property
    def idle(self) -> bool:
        return not self._waiting and self._in_flight is None

    def request(self, message_id: int, interval: int, *, urgent: bool = False) -> None:
        if interval > 0:
            interval = max(interval, self.shortest_us.get(message_id, 0))
        self._waiting[message_id] = interval, 0
        if urgent:
            self._waiting = {message_id: (interval, 0)} | self._waiting

    def on_ack(self, ack: Message) -> None:
        if ack.command != mavlink.MAV_CMD_SET_MESSAGE_INTERVAL or ack.target_component not in (0, COMPONENT_ID):
            return
        if self._in_flight is None:
            return
        (message_id, interval), self._in_flight = self._in_flight, None
        if message_id in self._waiting and self._waiting[message_id][1] > 0:
            del self._waiting[message_id]
        if ack.result != mavlink.MAV_RESULT_DENIED or interval <= 0 or message_id in self._waiting:
            return
        if slower := next((each for each in _FALLBACK_INTERVALS_US if each > interval), None):
            self.shortest_us[message_id] = slower
            self.request(message_id, slower, urgent=True)
        else:  # so it was the message that was denied, and not its rate
            self.shortest_us.pop(message_id, None)

    def tick(self, now_ns: int) -> None:
        if now_ns >= self._ack_deadline_ns:
            self._in_flight = None
        if self._in_flight is not None or not self._waiting:
            return
        message_id = next(iter(self._waiting))
        interval, tries = self._waiting.pop(message_id)
        if tries + 1 < _TRIES:
            # The retry goes last, so that an autopilot that never acknowledges delays nothing else by much.
            self._waiting[message_id] = interval, tries + 1
        self._in_flight, self._ack_deadline_ns = (message_id, interval), now_ns + _ACK_WAIT_NS
        self._outbox.send(
            mavlink.MAVLink_command_long_message(
                *self._autopilot, mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, tries, message_id, interval, 0, 0, 0, 0, 0
            )
        )


_ATTITUDE_HZ, _LOCAL_POSITION_HZ = 20, 20
_OTHER_RATES_HZ = {
    mavlink.MAVLINK_MSG_ID_GPS_RAW_INT: 10,
    mavlink.MAVLINK_MSG_ID_SCALED_PRESSURE: 10,
    mavlink.MAVLINK_MSG_ID_EXTENDED_SYS_STATE: 2,
    mavlink.MAVLINK_MSG_ID_DISTANCE_SENSOR: 20,
}
# Periodic telemetry that no safety function depends on. Status, battery and mission messages are left alone.
_UNNEEDED = {
    mavlink.MAVLINK_MSG_ID_ACTUATOR_CONTROL_TARGET,
    mavlink.MAVLINK_MSG_ID_ACTUATOR_OUTPUT_STATUS,
    mavlink.MAVLINK_MSG_ID_ALTITUDE,
    mavlink.MAVLINK_MSG_ID_ATTITUDE_TARGET,
    mavlink.MAVLINK_MSG_ID_GLOBAL_POSITION_INT,
    mavlink.MAVLINK_MSG_ID_LOCAL_POSITION_NED,
    mavlink.MAVLINK_MSG_ID_NAV_CONTROLLER_OUTPUT,
    mavlink.MAVLINK_MSG_ID_ODOMETRY,
    mavlink.MAVLINK_MSG_ID_OPTICAL_FLOW_RAD,
    mavlink.MAVLINK_MSG_ID_POSITION_TARGET_GLOBAL_INT,
    mavlink.MAVLINK_MSG_ID_POSITION_TARGET_LOCAL_NED,
    mavlink.MAVLINK_MSG_ID_RC_CHANNELS,
    mavlink.MAVLINK_MSG_ID_RC_CHANNELS_RAW,
    mavlink.MAVLINK_MSG_ID_SCALED_IMU2,
    mavlink.MAVLINK_MSG_ID_SCALED_IMU3,
    mavlink.MAVLINK_MSG_ID_SCALED_PRESSURE2,
    mavlink.MAVLINK_MSG_ID_SERVO_OUTPUT_RAW,
    mavlink.MAVLINK_MSG_ID_UTM_GLOBAL_POSITION,
    mavlink.MAVLINK_MSG_ID_VFR_HUD,
    mavlink.MAVLINK_MSG_ID_WIND_COV,
}
_PX4_ESC_MESSAGES = {290, 291}  # not in pymavlink's message set, so never seen to arrive

_FALL_BACK_NS = NS_PER_S // 2
_WINDOW_NS = NS_PER_S
_SLOWEST_IMU_HZ = 100.0
_FULL_RATE_SHARE = 0.7  # PX4 gives at most its integration rate: 200 Hz when asked for 250
# Counts of consecutive windows with a slow IMU. The first repeats the requests, in case a reboot went unnoticed.
_STOP_STREAMS_AT, _REPORT_AT, _REPEAT_EVERY = 2, 3, 10

_FAST_BAUD = 921600
_FAST_TIMESYNC_HZ, _FAST_TIMESYNC_BAUD = 100, 460800
_FAST_TIMESYNC_NS = 15 * NS_PER_S  # PX4 needs 500 quick answers


@dataclass(frozen=True, slots=True)
class LinkBudget:
    imu_rate_hz: float  # the rate to request
    baud: int | None  # None on a network
    has_landing_target: bool = False  # PX4's landing target needs its own position
    switches_sources: bool = False  # and so does a change of ArduPilot's source set
    may_stop_streams: bool = True


class Streams:
    """Requests the sensor streams and measures their rates. It is replaced after each reboot or silence."""

    def __init__(
        self, requests: IntervalRequests, firmware: Firmware, budget: LinkBudget, notices: Notices, now_ns: int
    ) -> None:
        self.requests = requests
        self.rates_hz: dict[int, float] = {}  # by message, over the last window
        self.imu_is_usable = False
        self._firmware, self._budget, self._notices = firmware, budget, notices
        self._counts: Counter[int] = Counter()
        self._seen: set[int] = set()
        self._requested: set[int] = set()
        self._window_starts_ns = now_ns
        self._fall_back_ns = now_ns + _FALL_BACK_NS
        self._slow_windows = 0
        self._reported_slow_imu = False
        self._timesync_raised = False
        self._timesync_restore_ns: int | None = None
        self._request_all(IMU_MESSAGES[0])

    def count(self, message_id: int) -> None:
        self._counts[message_id] += 1
        self._seen.add(message_id)

    def tick(self, imu_message: int | None, now_ns: int) -> None:
        if now_ns >= self._fall_back_ns:
            self._fall_back_ns = now_ns + _FALL_BACK_NS
            self._fall_back(ATTITUDE_MESSAGES, _ATTITUDE_HZ)
            self._fall_back(IMU_MESSAGES, self._budget.imu_rate_hz)
        if not self.requests.idle:
            self._start_window(now_ns)  # rates mean little while they are being changed
        elif now_ns - self._window_starts_ns >= _WINDOW_NS:
            seconds = (now_ns - self._window_starts_ns) / NS_PER_S
            self.rates_hz = {message_id: count / seconds for message_id, count in self._counts.items()}
            self._start_window(now_ns)
            self._check_rates(imu_message or IMU_MESSAGES[0], now_ns)
        self.requests.tick(now_ns)

    def _start_window(self, now_ns: int) -> None:
        self._counts.clear()
        self._window_starts_ns = now_ns

    def _request(self, message_id: int, rate_hz: float, *, urgent: bool = False) -> None:
        self._requested.add(message_id)
        self.requests.request(message_id, interval_us(rate_hz), urgent=urgent)

    def _request_all(self, imu_message: int) -> None:
        self._requested.clear()
        self._request(imu_message, self._budget.imu_rate_hz)
        for message_id, rate_hz in {ATTITUDE_MESSAGES[0]: _ATTITUDE_HZ, **_OTHER_RATES_HZ}.items():
            self._request(message_id, rate_hz)
        if self._budget.switches_sources if self._firmware is Firmware.ARDUPILOT else self._budget.has_landing_target:
            self._request(mavlink.MAVLINK_MSG_ID_LOCAL_POSITION_NED, _LOCAL_POSITION_HZ)

    def _fall_back(self, choices: tuple[int, ...], rate_hz: float) -> None:
        """Asks for the next choice while none of those asked for has come."""
        untried = [message_id for message_id in choices if message_id not in self._requested]
        if untried and not self._requested & self._seen & set(choices):
            self._request(untried[0], rate_hz, urgent=True)

    def _check_rates(self, imu_message: int, now_ns: int) -> None:
        rate_hz = self.rates_hz.get(imu_message, 0.0)
        at_full_rate = rate_hz >= _FULL_RATE_SHARE * self._budget.imu_rate_hz
        self.imu_is_usable = at_full_rate or rate_hz >= _SLOWEST_IMU_HZ
        self._slow_windows = 0 if at_full_rate else self._slow_windows + 1
        # Other streams are not what holds the IMU back if it comes at the most that was granted.
        is_capped = rate_hz * self.requests.shortest_us.get(imu_message, 0) >= _FULL_RATE_SHARE * 1e6
        self._stop_spare_imus(imu_message)
        self._pace_timesync(at_full_rate, now_ns)
        if self._slow_windows % _REPEAT_EVERY == 1:
            if not rate_hz:
                self._seen -= set(IMU_MESSAGES)
            self._request_all(imu_message)
        elif self._slow_windows == _STOP_STREAMS_AT and self._budget.may_stop_streams and not is_capped:
            self._stop_unneeded_streams(imu_message, rate_hz)
        if self._slow_windows >= _REPORT_AT and not self.imu_is_usable and not self._reported_slow_imu:
            self._notices.error(slow_imu_advice(rate_hz, self._firmware, self._budget.baud))
            self._reported_slow_imu = True
        elif self._reported_slow_imu and self.imu_is_usable:
            self._notices.info(f"IMU now arrives at {rate_hz:.0f} Hz")
            self._reported_slow_imu = False

    def _stop_spare_imus(self, imu_message: int) -> None:
        """An autopilot that was still starting up may come to honour every fall-back request."""
        if imu_message in self.rates_hz:
            for spare in self._requested & self.rates_hz.keys() & set(IMU_MESSAGES) - {imu_message}:
                self._requested.remove(spare)
                self.requests.request(spare, DEFAULT)

    def _stop_unneeded_streams(self, imu_message: int, rate_hz: float) -> None:
        unneeded = _UNNEEDED - self._requested | set(IMU_MESSAGES) - {imu_message}
        if ATTITUDE_MESSAGES[0] in self._seen:
            unneeded.add(ATTITUDE_MESSAGES[1])
        unneeded &= self._seen
        if not unneeded or not rate_hz:
            return
        self._notices.warning(f"IMU at {rate_hz:.0f} Hz: turning other streams off")
        if self._firmware is Firmware.PX4:
            unneeded |= _PX4_ESC_MESSAGES
        for message_id in sorted(unneeded, key=lambda each: -self.rates_hz.get(each, 0.0)):
            self.requests.request(message_id, OFF)

    def _pace_timesync(self, has_bandwidth: bool, now_ns: int) -> None:
        """At its usual 10 Hz, PX4 ignores our stamps for the first 50 s."""
        if self._timesync_restore_ns is not None:
            if now_ns >= self._timesync_restore_ns or self._slow_windows >= _STOP_STREAMS_AT:
                self._timesync_restore_ns = None
                self._request(mavlink.MAVLINK_MSG_ID_TIMESYNC, 10)
        elif self._firmware is Firmware.PX4 and has_bandwidth and not self._timesync_raised:
            fast = self._budget.baud is None or self._budget.baud >= _FAST_TIMESYNC_BAUD
            self._timesync_raised = True
            self._timesync_restore_ns = now_ns + _FAST_TIMESYNC_NS if fast else None
            # Even the usual rate must be asked for: most of PX4's link modes have no TIMESYNC stream.
            self._request(mavlink.MAVLINK_MSG_ID_TIMESYNC, _FAST_TIMESYNC_HZ if fast else 10)


def slow_imu_advice(rate_hz: float, firmware: Firmware, baud: int | None) -> str:
    fault = f"IMU too slow: {rate_hz:.0f} Hz" + (f" at {baud} baud" if baud else "")
    serial = baud is not None
    remedies = []
    if firmware is not Firmware.ARDUPILOT:
        settings = f"SER_TEL2_BAUD={_FAST_BAUD}, MAV_1_RATE=0" if serial else "MAV_1_RATE=100000"
        remedies.append(f"On PX4 set {settings} and MAV_1_MODE=Onboard")
    if firmware is not Firmware.PX4:
        settings = f"SERIAL2_BAUD={_FAST_BAUD // 1000} and " if serial else ""
        remedies.append(f"On ArduPilot set {settings}SCHED_LOOP_RATE=400")
    ours = f", and link.baud to {_FAST_BAUD}" if serial else ""
    return f"{fault}. {'. '.join(remedies)} (use the number of your port){ours}."
