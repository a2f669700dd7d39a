"""The last seconds of measurements in time order, each with the filter as it left it.

A late measurement is applied at its own time, and a faulty one is rolled back, by running the filter again from there.
"""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from companion.inertial.buffer import ImuBuffer
from companion.navigation import tuning
from companion.navigation.ekf import Ekf
from companion.navigation.status import Phase
from drivers.samples import NS_PER_S, Event


@dataclass(frozen=True, slots=True)
class Outcome:
    phase: Phase = Phase.STOPPED
    statistic: float = 0.0  # the chi-square of the innovation
    reason: str = ""  # why it was not fused
    bounds_drift: bool = False  # it has corrected the position or the velocity

    @property
    def fused(self) -> bool:
        return self.phase is Phase.FUSING


@dataclass(frozen=True, eq=False)
class Measurement:
    """As it stands, it only moves the filter on to its time."""

    time_ns: int

    def apply(self, ekf: Ekf) -> Outcome:
        """May be called again on another filter, so it must change nothing but `ekf`."""
        return Outcome()


@dataclass(frozen=True, slots=True, eq=False)
class Entry:
    measurement: Measurement
    outcome: Outcome
    after: Ekf
    last_aided: Ekf  # the filter after the last measurement that bounded its drift
    time_ns: int  # the measurement's
    is_announced: bool = False


_time_of = attrgetter("time_ns")


class History:
    def __init__(self, imu: ImuBuffer, on_final: Callable[[Entry], None] = lambda _: None) -> None:
        """`on_final` is given each entry once it can no longer change."""
        self.imu = imu
        self.entries: list[Entry] = []
        self.events: list[Event] = []
        self._on_final = on_final
        self._stopped: Ekf | None = None

    @property
    def latest(self) -> Ekf | None:
        """None while the filter is not running."""
        return self.entries[-1].after if self.entries else None

    @property
    def last_aided(self) -> Ekf | None:
        """It outlasts a stop, and the next start resumes from it."""
        return self.entries[-1].last_aided if self.entries else self._stopped

    @property
    def last_known(self) -> Ekf | None:
        return self.entries[-1].after if self.entries else self._stopped

    def start(self, ekf: Ekf) -> None:
        self.entries, self._stopped = (
            [Entry(Measurement(ekf.state.time_ns), Outcome(), ekf, ekf, ekf.state.time_ns)],
            ekf,
        )

    def stop(self) -> None:
        candidates = [each for each in (self.last_aided, self._stopped) if each]
        self._stopped = max(candidates, key=lambda each: each.state.time_ns, default=None)
        self._retire(len(self.entries))

    def keep_track(self) -> None:
        """A later stop is to resume from the dead reckoning so far, and not from where the filter was last aided."""
        self._stopped = self.latest

    def abandon(self) -> None:
        """After an exception or a numerical fault. The next start resumes from the last filter that was finite."""
        filters = [self._stopped, *(entry.last_aided for entry in self.entries)]
        finite = [each for each in filters if each and np.isfinite([each.covariance.sum(), *each.position]).all()]
        self._stopped, self.entries = finite[-1] if finite else None, []

    def insert(self, measurement: Measurement) -> Entry | None:
        """None if the filter does not reach that time. A gap in the IMU stops it."""
        if not (index := self._index_after(measurement.time_ns)):
            return None
        if self.imu.longest_gap_s(self.entries[index - 1].time_ns, measurement.time_ns) > tuning.MAX_IMU_GAP_S:
            self.stop()
            return None
        later, self.entries[index:] = self.entries[index:], []
        self._append(measurement, False)
        for entry in later:
            self._append(entry.measurement, entry.is_announced)
        return self.entries[index]

    def roll_back(self, since_ns: int, is_faulty: Callable[[Measurement], bool]) -> None:
        index = max(self._index_after(since_ns), 1)
        later, self.entries[index:] = self.entries[index:], []
        for entry in later:
            if not is_faulty(entry.measurement):
                self._append(entry.measurement, entry.is_announced)

    def since(self, time_ns: int) -> list[Entry]:
        return self.entries[self._index_after(time_ns) :]

    def before(self, time_ns: int) -> Ekf | None:
        """The filter after the last measurement up to this time."""
        index = self._index_after(time_ns)
        return self.entries[index - 1].after if index else None

    def predicted(self, time_ns: int) -> Ekf | None:
        """A copy of the filter, propagated to this time."""
        earlier = self.before(time_ns)
        return self._propagated(earlier, time_ns) if earlier else None

    def keep_up(self) -> None:
        """Keeps the prediction of each pose short while no measurement comes, and retires the oldest entries."""
        now_ns = self.imu.newest_ns
        if self.entries and now_ns - self.entries[-1].time_ns > tuning.TICK_S * NS_PER_S:
            self.insert(Measurement(now_ns))
        self._retire(self._index_after(now_ns - round(tuning.HISTORY_S * NS_PER_S)) - 1)

    def _append(self, measurement: Measurement, is_announced: bool) -> None:
        last = self.entries[-1]
        ekf = self._propagated(last.after, measurement.time_ns)
        outcome = measurement.apply(ekf)
        if not is_announced:
            self.events += ekf.events
        is_announced = is_announced or bool(ekf.events)
        last_aided = ekf if outcome.bounds_drift else last.last_aided
        self.entries.append(Entry(measurement, outcome, ekf, last_aided, measurement.time_ns, is_announced))

    def _propagated(self, earlier: Ekf, time_ns: int) -> Ekf:
        ekf = earlier.copy()
        if time_ns > ekf.state.time_ns:
            ekf.propagate(self.imu.span(ekf.state.time_ns, time_ns))
        return ekf

    def _retire(self, count: int) -> None:
        if count > 0:
            for entry in self.entries[:count]:
                self._on_final(entry)
            del self.entries[:count]

    def _index_after(self, time_ns: int) -> int:
        return bisect_right(self.entries, time_ns, key=_time_of)
