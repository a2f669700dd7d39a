"""Puts another component's stamps, which are on a clock of its own choosing, onto the timeline."""

from collections import deque

from drivers.mavlink.timeline import NS_PER_MS, Timeline
from drivers.samples import NS_PER_S

_WINDOW_NS = 10 * NS_PER_S  # at 100 ppm, a millisecond of drift
_OLDEST_NS, _NEWEST_NS = NS_PER_S // 2, 20 * NS_PER_MS  # the ages that a stamp on the boot clock can have
_STEP_NS = NS_PER_S
_STAMPS_TO_CONFIRM = 3


class SenderClock:
    """A pose cannot arrive before it is made, so the quickest recent arrival gives the offset, late by its delay."""

    def __init__(self, timeline: Timeline) -> None:
        self.restarts = 0
        self._timeline = timeline
        self._quickest: deque[tuple[int, int]] = deque()  # arrival and lag, both rising
        self._stamp_ns = 0
        self._doubted_lags_ns: list[int] = []

    def place(self, stamp_ns: int, arrival_ns: int) -> int | None:
        """None for a repeat, or for a jump that later stamps have yet to confirm."""
        present_ns = self._timeline.at_arrival(arrival_ns)
        if present_ns is None or not stamp_ns:
            return present_ns
        lag_ns = present_ns - stamp_ns
        if self._quickest and (stamp_ns <= self._stamp_ns or abs(lag_ns - self._quickest[0][1]) > _STEP_NS):
            if stamp_ns == self._stamp_ns or not self._confirms_step(lag_ns):
                return None
            self.restarts += 1
            self._quickest.clear()
        self._stamp_ns, self._doubted_lags_ns = stamp_ns, []
        least_lag_ns = self._least_lag_ns(present_ns, lag_ns)
        on_boot_clock = -_NEWEST_NS <= least_lag_ns - self._timeline.boot_offset_ns <= _OLDEST_NS
        return stamp_ns + (self._timeline.boot_offset_ns if on_boot_clock else least_lag_ns)

    def _confirms_step(self, lag_ns: int) -> bool:
        # A backlog that drains has falling lags. A clock that has stepped has steady ones.
        alike = [each for each in self._doubted_lags_ns if abs(each - lag_ns) < 40 * NS_PER_MS]
        self._doubted_lags_ns = [*alike, lag_ns]
        return len(self._doubted_lags_ns) >= _STAMPS_TO_CONFIRM

    def _least_lag_ns(self, present_ns: int, lag_ns: int) -> int:
        while self._quickest and self._quickest[-1][1] >= lag_ns:
            self._quickest.pop()
        self._quickest.append((present_ns, lag_ns))
        while present_ns - self._quickest[0][0] > _WINDOW_NS:
            self._quickest.popleft()
        return self._quickest[0][1]
