"""Poses from an outside odometry: another component of our vehicle that sends ODOMETRY or VISION_POSITION_ESTIMATE."""

from collections.abc import Callable

from drivers.mavlink import units
from drivers.mavlink.dialect import Message, mavlink
from drivers.mavlink.framing import Packet, Sender
from drivers.mavlink.notices import Notices
from drivers.mavlink.outbox import COMPONENT_ID
from drivers.mavlink.sender_clock import SenderClock
from drivers.mavlink.timeline import Timeline
from drivers.samples import NS_PER_S, AutopilotSample, ExternalPose

_POSE_MESSAGES = (mavlink.MAVLINK_MSG_ID_ODOMETRY, mavlink.MAVLINK_MSG_ID_VISION_POSITION_ESTIMATE)
_GIVES_WAY_AFTER_NS = 5 * NS_PER_S
_RATE_WINDOW = 20  # poses


class ExternalOdometry:
    """Stays with the first sender, and its first kind of message, for as long as that keeps coming."""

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
        self._frame: tuple[int, ...] | None = None  # whatever, by changing, says that the sender's frame has changed
        self._heard_ns = 0
        self._latest_ns = 0
        self._window: list[int] = []
        self._said: set[str] = set()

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
        pose = units.external_pose(message)
        if pose is None or not self._follows((component, packet.message_id), arrival_ns):
            return []
        time_ns = self._clock.place(units.stamp_ns(message), arrival_ns)
        if time_ns is None or time_ns <= self._latest_ns:
            return []
        frame = component, packet.message_id, message.reset_counter, self._clock.restarts
        self.epoch += self._frame not in (None, frame)
        self._frame, self._latest_ns = frame, time_ns
        self._check_rate(time_ns)
        return [ExternalPose(time_ns, self.epoch, *pose)]

    def _follows(self, source: tuple[int, int], now_ns: int) -> bool:
        if source != self._source:
            if self._source and now_ns - self._heard_ns < _GIVES_WAY_AFTER_NS:
                return False
            self._source, self._clock = source, SenderClock(self._timeline)
            self._notices.info(f"Odometry arrives from component {source[0]}")
        self._heard_ns = now_ns
        return True

    def _check_rate(self, time_ns: int) -> None:
        self._window.append(time_ns)
        if len(self._window) > _RATE_WINDOW:
            steps_ns = sorted(later - earlier for earlier, later in zip(self._window, self._window[1:], strict=False))
            self._window.clear()
            if advice := slow_odometry_advice(NS_PER_S / steps_ns[_RATE_WINDOW // 2]):
                self._warn_once("rate", advice)

    def _warn_once(self, topic: str, text: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            self._notices.warning(text)


def slow_odometry_advice(rate_hz: float) -> str | None:
    # With slack for the jitter of a 4 Hz source.
    return f"Odometry at only {rate_hz:.2g} Hz: it needs 4 Hz or more" if rate_hz < 3.8 else None
