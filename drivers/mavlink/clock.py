"""Time on the link: the estimator's timeline, its offset from the host's clock, and TIMESYNC in both directions.

The timeline is the autopilot's boot clock, continued across its reboots so that it never runs backwards. The IMU's
stamps drive it. The host's monotonic clock is needed only to stamp camera frames and outgoing poses.
"""

from bisect import insort
from collections import deque
from dataclasses import dataclass
from itertools import chain
from statistics import median_low

from drivers.mavlink.connection import Outbox
from drivers.mavlink.protocol import Message, mavlink
from drivers.samples import NS_PER_S

NS_PER_MS = 1_000_000
_WRAP_NS = 2**32 * NS_PER_MS  # of the 32-bit millisecond stamps: 49.7 days
_LARGEST_STAMP_NS = 2**62  # so that sums cannot overflow an int64
_JITTER_NS = 20 * NS_PER_MS
_STAMPS_TO_CONFIRM = 3
_LONGEST_STEP_NS = 3 * NS_PER_S // 2  # between stamps that confirm each other
_REBOOT_STEP_BACK_NS = NS_PER_S
_REBOOT_SILENCE_NS = NS_PER_S // 2
_OLDEST_NS, _NEWEST_NS = NS_PER_S, NS_PER_S // 4  # how far other sensors' stamps may be from the IMU's


class Timeline:
    def __init__(self) -> None:
        self.boots = 0
        self.boot_offset_ns = 0  # timeline = boot clock + this
        self._boot_ns = 0  # the last stamp accepted
        self._arrival_ns = 0
        self._steps_ns: deque[int] = deque([0], maxlen=5)
        self._unconfirmed: list[tuple[int, int]] = []  # stamp and arrival
        self._awaiting_boot = True

    @property
    def latest_ns(self) -> int:
        return self._boot_ns + self.boot_offset_ns

    def silence_ns(self, now_ns: int) -> int:
        return now_ns - self._arrival_ns

    def expect_new_boot(self) -> None:
        self._awaiting_boot, self._unconfirmed = True, []

    def unwrap(self, stamp_ns: int) -> int:
        """Unwraps a 32-bit millisecond stamp to the time that is nearest to the present."""
        wraps = (self._boot_ns - stamp_ns + _WRAP_NS // 2) // _WRAP_NS
        nearest_ns = stamp_ns + wraps * _WRAP_NS
        return nearest_ns if self.boots and nearest_ns >= 0 else stamp_ns

    def advance(self, boot_ns: int, arrival_ns: int) -> int | None:
        """An IMU stamp on the timeline. None for a duplicate, or a jump that later stamps have yet to confirm."""
        if not 0 < boot_ns < _LARGEST_STAMP_NS:
            return None
        step_ns = boot_ns - self._boot_ns
        longest_step_ns = arrival_ns - self._arrival_ns + max(_JITTER_NS, 3 * median_low(self._steps_ns))
        if self._awaiting_boot or not 0 < step_ns <= longest_step_ns:
            if not self._confirmed(boot_ns, arrival_ns):
                return None
            if self._awaiting_boot or self._has_rebooted(step_ns):
                self._start_boot(boot_ns, arrival_ns)
            elif step_ns <= 0:
                return None
            step_ns = boot_ns - self._unconfirmed[-2][0]
        self._steps_ns.append(step_ns)
        self._boot_ns, self._arrival_ns, self._unconfirmed = boot_ns, arrival_ns, []
        return self.latest_ns

    def place(self, boot_ns: int, arrival_ns: int) -> int | None:
        """Another sensor's stamp on the timeline. None if it is not near the present."""
        present_ns = self.at_arrival(arrival_ns)
        time_ns = self.unwrap(boot_ns) + self.boot_offset_ns
        if present_ns is None or not present_ns - _OLDEST_NS <= time_ns <= present_ns + _NEWEST_NS:
            return None
        return time_ns

    def at_arrival(self, arrival_ns: int) -> int | None:
        """The time of a message with no usable stamp. None until the IMU has set the clock."""
        return None if self._awaiting_boot else self.latest_ns + arrival_ns - self._arrival_ns

    def _confirmed(self, boot_ns: int, arrival_ns: int) -> bool:
        if self._unconfirmed:
            step_ns = boot_ns - self._unconfirmed[-1][0]
            if step_ns == 0:
                return False
            if not 0 < step_ns <= _LONGEST_STEP_NS:
                self._unconfirmed = []
        self._unconfirmed.append((boot_ns, arrival_ns))
        del self._unconfirmed[1 : -_STAMPS_TO_CONFIRM + 1]  # the first is kept to tell when the silence ended
        return len(self._unconfirmed) >= _STAMPS_TO_CONFIRM

    def _has_rebooted(self, step_ns: int) -> bool:
        # A short step back with no silence before it is repeated or reordered data: it catches up by itself.
        first_boot_ns, first_arrival_ns = self._unconfirmed[0]
        went_silent = first_arrival_ns - self._arrival_ns > _REBOOT_SILENCE_NS
        return step_ns < -_REBOOT_STEP_BACK_NS or (went_silent and first_boot_ns < self._boot_ns)

    def _start_boot(self, boot_ns: int, arrival_ns: int) -> None:
        if self.boots:
            self.boot_offset_ns = self.latest_ns + max(arrival_ns - self._arrival_ns, NS_PER_MS) - boot_ns
        self.boots += 1
        self._awaiting_boot = False


_BUCKET_NS = NS_PER_S // 4
_BUCKETS = 6
_TRIP_LIFE_NS = 5 * NS_PER_S  # at 100 ppm, half a millisecond of drift
_TRIP_TOLERANCE_NS = 2 * NS_PER_MS
_OUTLIERS_FOR_A_TREND = 3


@dataclass(frozen=True, slots=True)
class _RoundTrip:
    received_ns: int
    offset_ns: int
    error_ns: int  # half its duration: the true offset is no further away

    def agrees_with(self, other: "_RoundTrip") -> bool:
        return abs(self.offset_ns - other.offset_ns) <= self.error_ns + other.error_ns + _TRIP_TOLERANCE_NS


class ClockOffset:
    """The host's clock minus the timeline, from the fastest recent TIMESYNC round trip or else from arrival times."""

    def __init__(self) -> None:
        # Each bucket holds the two smallest delays of a quarter second. Silence adds no bucket, so data that sat in a
        # buffer is compared with the delays from before, and shows as old.
        self._buckets: deque[list[int]] = deque(maxlen=_BUCKETS)
        self._bucket_ends_ns = 0
        self._trips: list[_RoundTrip] = []
        self._fastest: _RoundTrip | None = None
        self._outliers: deque[_RoundTrip] = deque(maxlen=_OUTLIERS_FOR_A_TREND)

    @property
    def host_minus_timeline_ns(self) -> int | None:
        # The second smallest delay is used, because the smallest could come from one bad stamp.
        by_arrival = sorted(chain.from_iterable(self._buckets))[1:2]
        by_trip = [self._fastest.offset_ns] if self._fastest else []
        # An asymmetric round trip could put a sample's time after its arrival, which is impossible.
        return min(by_arrival + by_trip, default=None)

    @property
    def round_trip_ns(self) -> int | None:
        return 2 * self._fastest.error_ns if self._fastest else None

    def on_arrival(self, time_ns: int, arrival_ns: int) -> None:
        if arrival_ns >= self._bucket_ends_ns or not self._buckets:
            self._buckets.append([])
            self._bucket_ends_ns = arrival_ns + _BUCKET_NS
        insort(self._buckets[-1], arrival_ns - time_ns)
        del self._buckets[-1][2:]

    def on_round_trip(self, sent_ns: int, answer_time_ns: int, received_ns: int) -> None:
        trip = _RoundTrip(received_ns, (sent_ns + received_ns) // 2 - answer_time_ns, (received_ns - sent_ns) // 2)
        if self._fastest and trip.agrees_with(self._fastest):
            self._outliers.clear()
            self._keep([each for each in (*self._trips, trip) if received_ns - each.received_ns <= _TRIP_LIFE_NS])
            return
        # A single outlier is ignored. Two that agree mean a pause or a step. A run of outliers that disagree means
        # that the clock runs at another speed, as in lockstep simulation.
        agreeing = [each for each in self._outliers if each.agrees_with(trip)]
        self._outliers.append(trip)
        if agreeing or len(self._outliers) == _OUTLIERS_FOR_A_TREND:
            self._keep([*agreeing, trip])
            if any(bucket[0] < trip.offset_ns - trip.error_ns for bucket in self._buckets):
                self._buckets.clear()  # they are from before the autopilot's clock lost time

    def expire_round_trips(self, now_ns: int) -> None:
        if self._trips and now_ns - self._trips[-1].received_ns > _TRIP_LIFE_NS:
            self._keep([])

    def _keep(self, trips: list[_RoundTrip]) -> None:
        self._trips = trips
        self._fastest = min(reversed(trips), key=lambda trip: trip.error_ns, default=None)


_TIMESYNC_PERIOD_NS = NS_PER_S // 5


class AutopilotClock:
    def __init__(self, outbox: Outbox) -> None:
        self.timeline = Timeline()
        self._outbox = outbox
        self._offset = ClockOffset()
        self._unanswered: deque[int] = deque(maxlen=16)
        self._next_request_ns = 0

    @property
    def host_minus_timeline_ns(self) -> int | None:
        return self._offset.host_minus_timeline_ns

    @property
    def round_trip_ns(self) -> int | None:
        """The fastest recent round trip. None if the autopilot does not answer."""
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
        self._offset.expire_round_trips(now_ns)
        if now_ns >= self._next_request_ns:
            self._next_request_ns = now_ns + _TIMESYNC_PERIOD_NS
            self._unanswered.append(now_ns)
            self._outbox.send_first(mavlink.MAVLink_timesync_message(0, now_ns))
