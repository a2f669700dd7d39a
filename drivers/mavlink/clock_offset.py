"""How far the host's monotonic clock is ahead of the autopilot's timeline."""

from bisect import insort
from collections import deque
from dataclasses import dataclass
from itertools import chain

from drivers.mavlink.timeline import NS_PER_MS
from drivers.samples import NS_PER_S

_BUCKET_NS = NS_PER_S // 4
_BUCKETS = 6
_TRIP_LIFE_NS = 5 * NS_PER_S  # at 100 ppm, half a millisecond of drift
_TRIP_SLACK_NS = 2 * NS_PER_MS
_DISSENTERS_FOR_A_TREND = 3


@dataclass(frozen=True, slots=True)
class _RoundTrip:
    received_ns: int
    offset_ns: int
    error_ns: int  # half its duration: the true offset is no further away

    def agrees_with(self, other: "_RoundTrip") -> bool:
        return abs(self.offset_ns - other.offset_ns) <= self.error_ns + other.error_ns + _TRIP_SLACK_NS


class ClockOffset:
    """From the quickest recent TIMESYNC round trip or, with none, from the quickest recent arrivals."""

    def __init__(self) -> None:
        # The two least delays of each stretch of arrivals. Silence adds no stretch, so data that sat in a buffer
        # is still measured against the delays from before, and shows as old.
        self._buckets: deque[list[int]] = deque(maxlen=_BUCKETS)
        self._bucket_ends_ns = 0
        self._trips: list[_RoundTrip] = []
        self._quickest: _RoundTrip | None = None
        self._dissenters: deque[_RoundTrip] = deque(maxlen=_DISSENTERS_FOR_A_TREND)

    @property
    def host_minus_timeline_ns(self) -> int | None:
        # The second least delay, because the least of all could be one bad stamp.
        by_arrival = sorted(chain.from_iterable(self._buckets))[1:2]
        by_trip = [self._quickest.offset_ns] if self._quickest else []
        # No sample arrives before it is taken, whatever a lopsided round trip says.
        return min(by_arrival + by_trip, default=None)

    @property
    def round_trip_ns(self) -> int | None:
        return 2 * self._quickest.error_ns if self._quickest else None

    def on_arrival(self, time_ns: int, arrival_ns: int) -> None:
        if arrival_ns >= self._bucket_ends_ns or not self._buckets:
            self._buckets.append([])
            self._bucket_ends_ns = arrival_ns + _BUCKET_NS
        insort(self._buckets[-1], arrival_ns - time_ns)
        del self._buckets[-1][2:]

    def on_round_trip(self, sent_ns: int, answer_time_ns: int, received_ns: int) -> None:
        trip = _RoundTrip(received_ns, (sent_ns + received_ns) // 2 - answer_time_ns, (received_ns - sent_ns) // 2)
        if self._quickest and trip.agrees_with(self._quickest):
            self._dissenters.clear()
            self._keep([each for each in (*self._trips, trip) if received_ns - each.received_ns <= _TRIP_LIFE_NS])
            return
        # One odd answer is ignored. Two alike are a pause or a step. A run of unlike ones is a clock going at
        # another speed, as in lockstep simulation.
        witnesses = [each for each in self._dissenters if each.agrees_with(trip)]
        self._dissenters.append(trip)
        if witnesses or len(self._dissenters) == _DISSENTERS_FOR_A_TREND:
            self._keep([*witnesses, trip])
            if any(bucket[0] < trip.offset_ns - trip.error_ns for bucket in self._buckets):
                self._buckets.clear()  # they are from before the autopilot's clock lost time

    def forget_unrenewed_trips(self, now_ns: int) -> None:
        if self._trips and now_ns - self._trips[-1].received_ns > _TRIP_LIFE_NS:
            self._keep([])

    def _keep(self, trips: list[_RoundTrip]) -> None:
        self._trips = trips
        self._quickest = min(reversed(trips), key=lambda trip: trip.error_ns, default=None)
