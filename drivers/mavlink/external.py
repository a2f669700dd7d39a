"""Poses from an external odometry: another component that sends ODOMETRY or VISION_POSITION_ESTIMATE."""

from collections import deque
from collections.abc import Callable

from drivers.mavlink.clock import NS_PER_MS, Timeline
from drivers.mavlink.connection import COMPONENT_ID
from drivers.mavlink.notices import Notices
from drivers.mavlink.protocol import Message, Packet, Sender, mavlink
from drivers.mavlink.sensors import external_pose, stamp_ns
from drivers.samples import NS_PER_S, AutopilotSample, ExternalPose

_WINDOW_NS = 10 * NS_PER_S  # at 100 ppm, a millisecond of drift
_OLDEST_NS, _NEWEST_NS = NS_PER_S // 2, 20 * NS_PER_MS  # the ages that a stamp on the boot clock can have
_STEP_NS = NS_PER_S
_STAMPS_TO_CONFIRM = 3


class SenderClock:
    """Converts another component's stamps, which may be on any clock, to the timeline.

    The fastest recent arrival gives the offset, so the converted stamps are late by the sender's smallest latency.
    """

    def __init__(self, timeline: Timeline) -> None:
        self.restarts = 0
        self._timeline = timeline
        self._fastest: deque[tuple[int, int]] = deque()  # arrival and lag, both rising
        self._stamp_ns = 0
        self._unconfirmed_lags_ns: list[int] = []

    def place(self, stamp_ns: int, arrival_ns: int) -> int | None:
        """None for a repeat, or for a jump that later stamps have yet to confirm."""
        present_ns = self._timeline.at_arrival(arrival_ns)
        if present_ns is None or not stamp_ns:
            return present_ns
        lag_ns = present_ns - stamp_ns
        if self._fastest and (stamp_ns <= self._stamp_ns or abs(lag_ns - self._fastest[0][1]) > _STEP_NS):
            if stamp_ns == self._stamp_ns or not self._confirms_step(lag_ns):
                return None
            self.restarts += 1
            self._fastest.clear()
        self._stamp_ns, self._unconfirmed_lags_ns = stamp_ns, []
        least_lag_ns = self._least_lag_ns(present_ns, lag_ns)
        on_boot_clock = -_NEWEST_NS <= least_lag_ns - self._timeline.boot_offset_ns <= _OLDEST_NS
        return stamp_ns + (self._timeline.boot_offset_ns if on_boot_clock else least_lag_ns)

    def _confirms_step(self, lag_ns: int) -> bool:
        # A backlog that drains has falling lags. A clock that has stepped has steady ones.
        alike = [each for each in self._unconfirmed_lags_ns if abs(each - lag_ns) < 40 * NS_PER_MS]
        self._unconfirmed_lags_ns = [*alike, lag_ns]
        return len(self._unconfirmed_lags_ns) >= _STAMPS_TO_CONFIRM

    def _least_lag_ns(self, present_ns: int, lag_ns: int) -> int:
        while self._fastest and self._fastest[-1][1] >= lag_ns:
            self._fastest.pop()
        self._fastest.append((present_ns, lag_ns))
        while present_ns - self._fastest[0][0] > _WINDOW_NS:
            self._fastest.popleft()
        return self._fastest[0][1]


_POSE_MESSAGES = (mavlink.MAVLINK_MSG_ID_ODOMETRY, mavlink.MAVLINK_MSG_ID_VISION_POSITION_ESTIMATE)
_SOURCE_TIMEOUT_NS = 5 * NS_PER_S
_RATE_WINDOW = 20  # poses


class ExternalOdometry:
    """Follows the first sender, and its first kind of message, for as long as they keep arriving."""

    def __init__(
        self,
        timeline: Timeline,
        autopilot: Sender,
        notices: Notices | None = None,
        is_echo: Callable[[Message], bool] = lambda _: False,
        epoch: int = 0,
    ) -> None:
        self.epoch = epoch
        self._timeline, self._autopilot, self._is_echo = timeline, autopilot, is_echo
        self._notices = notices or Notices(lambda: 0)
        self._source: tuple[int, int] | None = None  # component and message
        self._clock = SenderClock(timeline)
        self._frame: tuple[int, ...] | None = None  # a change in any of these values starts a new epoch
        self._received_ns = 0
        self._latest_ns = 0
        self._window: list[int] = []
        self._warned: set[str] = set()

    def read(self, packet: Packet, arrival_ns: int) -> list[AutopilotSample]:
        system, component = packet.sender
        if packet.message_id not in _POSE_MESSAGES or system != self._autopilot[0] or packet.sender == self._autopilot:
            return []
        message = packet.decode()
        if getattr(message, "estimator_type", None) == mavlink.MAV_ESTIMATOR_TYPE_AUTOPILOT or self._is_echo(message):
            return []
        if component == COMPONENT_ID:
            self._warn_once("id", f"Odometry from component {COMPONENT_ID}, our own id, is ignored: give it another")
            return []
        pose = external_pose(message)
        if pose is None or not self._accepts_source((component, packet.message_id), arrival_ns):
            return []
        time_ns = self._clock.place(stamp_ns(message), arrival_ns)
        if time_ns is None or time_ns <= self._latest_ns:
            return []
        frame = component, packet.message_id, message.reset_counter, self._clock.restarts
        self.epoch += self._frame not in (None, frame)
        self._frame, self._latest_ns = frame, time_ns
        self._check_rate(time_ns)
        return [ExternalPose(time_ns, self.epoch, *pose)]

    def _accepts_source(self, source: tuple[int, int], now_ns: int) -> bool:
        if source != self._source:
            if self._source and now_ns - self._received_ns < _SOURCE_TIMEOUT_NS:
                return False
            self._source, self._clock = source, SenderClock(self._timeline)
            self._notices.info(f"Odometry arrives from component {source[0]}")
        self._received_ns = now_ns
        return True

    def _check_rate(self, time_ns: int) -> None:
        self._window.append(time_ns)
        if len(self._window) > _RATE_WINDOW:
            steps_ns = sorted(later - earlier for earlier, later in zip(self._window, self._window[1:], strict=False))
            self._window.clear()
            if advice := slow_odometry_advice(NS_PER_S / steps_ns[_RATE_WINDOW // 2]):
                self._warn_once("rate", advice)

    def _warn_once(self, topic: str, text: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            self._notices.warning(text)


def slow_odometry_advice(rate_hz: float) -> str | None:
    # The limit is a little under 4 Hz, to allow for jitter.
    return f"Odometry at only {rate_hz:.2g} Hz: it needs 4 Hz or more" if rate_hz < 3.8 else None
