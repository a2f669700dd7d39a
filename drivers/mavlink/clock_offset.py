"""How far the host's monotonic clock is ahead of the autopilot's timeline."""

from bisect import insort
from collections import deque
from dataclasses import dataclass

from drivers.mavlink.timeline import NS_PER_MS
from drivers.samples import NS_PER_S

_BUCKET_NS = NS_PER_S // 4
_BUCKETS = 6
_TRIP_LIFE_NS = 5 * NS_PER_S  # at 100 ppm, half a millisecond of drift
_TRIP_SLACK_NS = 2 * NS_PER_MS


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
        self._dissenter: _RoundTrip | None = None

    @property
    def host_minus_timeline_ns(self) -> int | None:
        delays = sorted(delay for bucket in self._buckets for delay in bucket)
        if len(delays) < 2:
            return None
        by_arrival = delays[1]  # the least of all could be one bad stamp
        # No sample arrives before it is taken, whatever a lopsided round trip says.
        return min(self._best_trip().offset_ns, by_arrival) if self._trips else by_arrival

    def on_arrival(self, time_ns: int, arrival_ns: int) -> None:
        if arrival_ns >= self._bucket_ends_ns or not self._buckets:
            self._buckets.append([])
            self._bucket_ends_ns = arrival_ns + _BUCKET_NS
        insort(self._buckets[-1], arrival_ns - time_ns)
        del self._buckets[-1][2:]

    def on_round_trip(self, sent_ns: int, answer_time_ns: int, received_ns: int) -> None:
        trip = _RoundTrip(received_ns, (sent_ns + received_ns) // 2 - answer_time_ns, (received_ns - sent_ns) // 2)
        dissenter, self._dissenter = self._dissenter, None
        if self._trips and trip.agrees_with(self._best_trip()):
            self._trips.append(trip)
            self._forget_old_trips(trip)
        elif dissenter and trip.agrees_with(dissenter):
            self._trips = [dissenter, trip]
            if any(bucket[0] < trip.offset_ns - trip.error_ns for bucket in self._buckets):
                self._buckets.clear()  # the autopilot's clock has paused, and those arrivals are from before
        else:
            self._dissenter = trip
            if dissenter:
                self._trips = []

    def forget_unrenewed_trips(self, now_ns: int) -> None:
        if self._trips and now_ns - self._trips[-1].received_ns > _TRIP_LIFE_NS:
            self._trips = []

    def _forget_old_trips(self, newest: _RoundTrip) -> None:
        self._trips = [trip for trip in self._trips if newest.received_ns - trip.received_ns <= _TRIP_LIFE_NS]

    def _best_trip(self) -> _RoundTrip:
        return min(reversed(self._trips), key=lambda trip: trip.error_ns)
