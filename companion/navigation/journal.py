"""The last seconds of measurements in time order, each with the filter as it left it.

So a late measurement is applied at its own time, and a bad one can be taken back: the filter is run again from there.
"""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from companion.inertial.buffer import ImuBuffer
from companion.navigation.filter import NavigationFilter
from drivers.samples import NS_PER_S, Array

MAX_IMU_GAP_S = 0.5
MAX_LATENESS_NS = NS_PER_S
_KEPT_NS = 7 * NS_PER_S
# Keeps the prediction of each output short while no measurement comes.
_TICK_NS = NS_PER_S // 4


@dataclass(frozen=True, slots=True, eq=False)
class Outcome:
    fused: bool
    statistic: float = 0.0  # chi-square of the innovation
    residual: Array | None = None
    variances: Array | None = None  # that the filter expected of the residual


class Measurement(Protocol):
    @property
    def time_ns(self) -> int: ...

    def apply(self, running: NavigationFilter) -> Outcome:
        """May be called again, on another filter, so it changes nothing else."""


@dataclass(frozen=True, slots=True)
class Tick:
    time_ns: int

    def apply(self, running: NavigationFilter) -> Outcome:
        return Outcome(False)


@dataclass(frozen=True, slots=True, eq=False)
class Entry:
    measurement: Measurement
    outcome: Outcome
    after: NavigationFilter

    @property
    def time_ns(self) -> int:
        return self.measurement.time_ns


class Journal:
    def __init__(self, imu: ImuBuffer, on_final: Callable[[Entry], None] | None = None) -> None:
        """`on_final` is given each entry once it can no longer change."""
        self.entries: list[Entry] = []
        self._imu, self._on_final = imu, on_final

    @property
    def latest(self) -> NavigationFilter | None:
        return self.entries[-1].after if self.entries else None

    def start(self, running: NavigationFilter) -> None:
        self.stop()
        self.entries = [Entry(Tick(running.state.time_ns), Outcome(False), running)]

    def stop(self) -> None:
        self._retire(len(self.entries))

    def insert(self, measurement: Measurement) -> Entry | None:
        """None if the filter does not reach that time. A gap in the IMU stops it."""
        index = self._index_after(measurement.time_ns)
        if not index:
            return None
        since_ns = self.entries[index - 1].time_ns
        if self._imu.longest_gap_s(since_ns, measurement.time_ns) > MAX_IMU_GAP_S:
            self.stop()
            return None
        self._run_again(index, [measurement, *(entry.measurement for entry in self.entries[index:])])
        return self.entries[index]

    def take_back(self, since_ns: int, is_faulty: Callable[[Measurement], bool]) -> None:
        index = max(self._index_after(since_ns), 1)
        self._run_again(index, [each.measurement for each in self.entries[index:] if not is_faulty(each.measurement)])

    def since(self, time_ns: int) -> list[Entry]:
        return self.entries[self._index_after(time_ns) :]

    def filter_at(self, time_ns: int, or_earlier_ns: int = 0) -> NavigationFilter | None:
        """A copy. One that is up to `or_earlier_ns` older saves propagating."""
        if not (index := self._index_after(time_ns)):
            return None
        earlier = self.entries[index - 1].after
        return earlier.copy() if time_ns - earlier.state.time_ns <= or_earlier_ns else self._carried(earlier, time_ns)

    def keep_up(self) -> None:
        now_ns = self._imu.newest_ns
        if self.entries and now_ns - self.entries[-1].time_ns > _TICK_NS:
            self.insert(Tick(now_ns))
        self._retire(self._index_after(now_ns - _KEPT_NS) - 1)

    def _run_again(self, index: int, measurements: list[Measurement]) -> None:
        del self.entries[index:]
        for measurement in measurements:
            running = self._carried(self.entries[-1].after, measurement.time_ns)
            self.entries.append(Entry(measurement, measurement.apply(running), running))

    def _carried(self, earlier: NavigationFilter, time_ns: int) -> NavigationFilter:
        running = earlier.copy()
        if time_ns > running.state.time_ns:
            running.propagate(self._imu.span(running.state.time_ns, time_ns))
        return running

    def _retire(self, count: int) -> None:
        if count > 0:
            if self._on_final:
                for entry in self.entries[:count]:
                    self._on_final(entry)
            del self.entries[:count]

    def _index_after(self, time_ns: int) -> int:
        return bisect_right(self.entries, time_ns, key=lambda entry: entry.measurement.time_ns)
