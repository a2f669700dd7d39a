"""The autopilot's time on the host's monotonic clock, and both directions of TIMESYNC."""

from collections import deque

from drivers.mavlink.clock_offset import ClockOffset
from drivers.mavlink.dialect import Message, mavlink
from drivers.mavlink.outbox import Outbox
from drivers.mavlink.timeline import Timeline
from drivers.samples import NS_PER_S

_ASK_EVERY_NS = NS_PER_S // 5


class AutopilotClock:
    def __init__(self, outbox: Outbox) -> None:
        self.timeline = Timeline()
        self._outbox = outbox
        self._offset = ClockOffset()
        self._unanswered: deque[int] = deque(maxlen=16)
        self._ask_ns = 0

    @property
    def host_minus_timeline_ns(self) -> int | None:
        return self._offset.host_minus_timeline_ns

    @property
    def round_trip_ns(self) -> int | None:
        """The quickest of late. None if the autopilot does not answer."""
        return self._offset.round_trip_ns

    def to_host(self, time_ns: int) -> int | None:
        offset_ns = self.host_minus_timeline_ns
        return None if offset_ns is None else time_ns + offset_ns

    def on_imu_stamp(self, boot_ns: int, arrival_ns: int) -> int | None:
        boots = self.timeline.boots
        time_ns = self.timeline.advance(boot_ns, arrival_ns)
        if self.timeline.boots != boots:
            self._offset = ClockOffset()
        if time_ns is not None:
            self._offset.on_arrival(time_ns, arrival_ns)
        return time_ns

    def on_timesync(self, message: Message, now_ns: int) -> None:
        if message.tc1 == 0:
            self._outbox.send_first(mavlink.MAVLink_timesync_message(now_ns, message.ts1))
        elif message.ts1 in self._unanswered:
            self._unanswered.remove(message.ts1)
            answer_time_ns = self.timeline.unwrap(message.tc1) + self.timeline.boot_offset_ns
            self._offset.on_round_trip(message.ts1, answer_time_ns, now_ns)

    def tick(self, now_ns: int) -> None:
        self._offset.forget_unrenewed_trips(now_ns)
        if now_ns >= self._ask_ns:
            self._ask_ns = now_ns + _ASK_EVERY_NS
            self._unanswered.append(now_ns)
            self._outbox.send_first(mavlink.MAVLink_timesync_message(0, now_ns))
