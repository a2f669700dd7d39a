"""One sensor's stamped rows, streamed in time order. Each kind of skipped or repaired row is reported once."""

import heapq
import logging
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, islice, tee
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from drivers.errors import InputError
from drivers.recordings.stamps import BLOCK, Span, Stray, Timeline, duration_text, evened

log = logging.getLogger(__name__)

REORDER_ROWS = 256  # how far from its place a row can be and still be put back
MAX_SKIPPED_SHARE = 0.25
MAX_STAMP_NS = 2**63 - 1
LARGEST_VALUE = 1e10  # no measurement comes near it, but damaged bytes do
_LONG_GAP_NS = 60_000_000_000
_BUNCHED_SHARE, _LARGEST_BURST = 0.4, 20  # bursts of two make half of the steps short
_LONGEST_DETAIL = 160

UNREADABLE = "unreadable, skipped"
NOT_FINITE = "with a missing or non-finite value, skipped"
REPEATED = "with a repeated stamp, skipped"
LATE = "too far out of time order, skipped"
STRAY = "on another clock, skipped"
_MISPLACED = "out of time order, sorted"
_AFTER_GAP = "after a long gap, kept"
_RESETS = "Likely causes: the clock was set or reset while recording, or several recordings were joined."


CALIBRATION, STAMPS = "calibration", "stamps"  # what a topic or a file may be read as, beside a sensor


class Row(NamedTuple):
    time_ns: int
    line: int
    numbers: list[float]
    fields: list[str]
    arrival_ns: float = math.nan  # by a recorder's own clock


class Found(NamedTuple):
    """Something that a recording holds, for the account of it."""

    source: str
    sensor: str = ""  # what it is read as; empty if it is not read
    span: Span | None = None
    notes: tuple[str, ...] = ()  # what was skipped or corrected, or why it is not read


class Faults:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.first: dict[str, tuple[int, str]] = {}

    def add(self, kind: str, line: int, detail: str) -> None:
        self.counts[kind] += 1
        self.first.setdefault(kind, (line, detail[:_LONGEST_DETAIL]))


class Rows(ABC):
    """Opening it reads it through once, so that a bad file is refused before any work is done on it."""

    noun = "row"
    expects_w_first = True  # in any quaternions, as they are stored

    def __init__(self, place: str, within: Span | None = None, is_steady: bool = False) -> None:
        """`within` is the recording's span, if another sensor has given it.

        A steady sensor samples at a fixed rate, so stamps that come in bursts are spread out.
        """
        self.place, self.within, self._is_steady = place, within, is_steady
        self.notes: list[str] = []
        self._strays: list[Stray] = []
        self._is_bunched = self._shares_stamps = False
        self._rereadings: list[list[tuple[int, float]]] = []  # for each number, which one it was and its factor
        self.span = self._survey()
        if is_steady:
            self._even_out()

    def __iter__(self) -> Iterator[Row]:
        rows = self._in_order(self._parsed(faults := Faults()), faults)
        rows = self._evened(rows) if self._is_bunched else rows
        return map(self._reread, rows) if self._rereadings else rows

    def at(self, line: int) -> str:
        return f"{self.place}:{line}"

    @property
    def titles(self) -> tuple[str, ...]:
        """The header's words for the stamp and each column, if there are any."""
        return ()

    def note(self, text: str, line: int | None = None) -> None:
        """Warns once of something that was skipped or corrected, and keeps it for the account."""
        if text not in self.notes:
            self.notes.append(text)
            log.warning("%s: %s", self.place if line is None else self.at(line), text)

    def reread(self, why: str, order: Sequence[int] = (), factors: Sequence[float] = ()) -> None:
        """From now on, each row's numbers are put in this order, and then multiplied by these factors."""
        if why:
            self.note(why)
        self._rereadings.append(list(zip(order or range(len(factors)), factors or [1] * len(order), strict=True)))

    def _even_out(self) -> None:
        steps_ns = np.diff([row.time_ns for row in islice(self, 4 * BLOCK)])
        close = steps_ns < self.span.period_ns / 4
        if self._shares_stamps or (len(close) >= BLOCK // 4 and close.mean() > _BUNCHED_SHARE):
            self.note(
                f"{close.mean():.0%} of the first stamps follow the one before within "
                f"{duration_text(self.span.period_ns / 4)}, though a {self.noun} comes every "
                f"{duration_text(self.span.period_ns)} on average, so each burst is spread out. "
                "Likely cause: the driver stamps them on arrival."
            )
            self._is_bunched = True
            self.span = Timeline.of(row.time_ns for row in self).span()

    @abstractmethod
    def _parsed(self, faults: Faults) -> Iterator[Row]:
        """The valid rows, in the order of the file."""

    @abstractmethod
    def _remedies(self) -> dict[str, str]:
        """The advice for each kind of fault that becomes an error when it is frequent."""

    def _check_repeats(self, count: int) -> None:  # noqa: B027 - most formats have nothing to check
        """Called before repeated stamps are repaired or reported."""

    def _survey(self) -> Span:
        stored, faults = Timeline(), Faults()
        span = self._span(_noting(self._parsed(faults), stored), faults)
        self._strays = stored.strays(REORDER_ROWS, self.within, self._is_repeat)
        if self._strays:
            span = self._span(self._parsed(faults := Faults()), faults)
        repeated = faults.counts[REPEATED]
        if self._is_steady and _BUNCHED_SHARE < repeated / max(repeated + span.rows, 1) < 1 - 1 / _LARGEST_BURST:
            self._check_repeats(repeated)
            self._shares_stamps = True
            span = self._span(self._parsed(faults := Faults()), faults)
        self._check_repeats(faults.counts[REPEATED])
        self._report_faults(faults, span)
        return span

    def _span(self, rows: Iterable[Row], faults: Faults) -> Span:
        def stamps() -> Iterator[int]:
            end_ns = MAX_STAMP_NS
            for row in self._in_order(rows, faults):
                if row.time_ns - end_ns > _LONG_GAP_NS:
                    faults.add(_AFTER_GAP, row.line, f"{duration_text(row.time_ns - end_ns)} later")
                yield (end_ns := row.time_ns)

        return Timeline.of(stamps()).span()

    def _is_repeat(self, index: int) -> bool:
        row = next(islice(self._parsed(Faults()), index, None))
        earlier = islice(self._parsed(Faults()), index)
        return any(each.time_ns == row.time_ns and repr(each[2:4]) == repr(row[2:4]) for each in earlier)

    def _report_faults(self, faults: Faults, span: Span) -> None:
        remedies = self._remedies() | {STRAY: f"{_RESETS} Split the recording there."}
        for kind, count in faults.counts.items():
            line, detail = faults.first[kind]
            most_share = 1 - MAX_SKIPPED_SHARE if kind == STRAY else MAX_SKIPPED_SHARE
            if kind in remedies and (count > max(2, most_share * (count + span.rows)) or not span.rows):
                raise InputError(
                    f"{self.at(line)}: {count} of {count + span.rows} {self.noun}s are unusable, "
                    f"{kind.removesuffix(', skipped')}. The first: {detail}. {remedies[kind]}"
                )
            self.note(f"{count} {self.noun}{'s' * (count > 1)} {kind}: {detail}", line)

    def _in_order(self, rows: Iterable[Row], faults: Faults) -> Iterator[Row]:
        latest_ns = None
        rows = _sorted_nearby(self._on_clock(rows, faults) if self._strays else rows, faults)
        for row in _told_apart(rows) if self._shares_stamps else rows:
            if latest_ns is None or row.time_ns > latest_ns:
                latest_ns = row.time_ns
                yield row
            else:
                faults.add(REPEATED if row.time_ns == latest_ns else LATE, row.line, f"{row.time_ns} ns")

    def _on_clock(self, rows: Iterable[Row], faults: Faults) -> Iterator[Row]:
        remaining, position = iter(rows), 0
        for stray in self._strays:
            yield from islice(remaining, stray.first - position)
            for row in islice(remaining, stray.size):
                faults.add(STRAY, row.line, f"{row.time_ns} ns is {stray.seen}")
            position = stray.first + stray.size
        yield from remaining

    def _reread(self, row: Row) -> Row:
        for reading in self._rereadings:
            row = row._replace(numbers=[row.numbers[index] * factor for index, factor in reading])
        return row

    def _evened(self, rows: Iterator[Row]) -> Iterator[Row]:
        rows, ahead = tee(rows)
        times_ns = evened((row.time_ns for row in ahead), self.span.period_ns)
        return (row._replace(time_ns=time_ns) for row, time_ns in zip(rows, times_ns, strict=True))


def _noting(rows: Iterator[Row], timeline: Timeline) -> Iterator[Row]:
    while block := list(islice(rows, BLOCK)):
        timeline.extend([row.time_ns for row in block], [row.arrival_ns for row in block])
        yield from block


def _told_apart(rows: Iterable[Row]) -> Iterator[Row]:
    """Samples that share a stamp get stamps a nanosecond apart. A copy of a row keeps that row's."""
    for time_ns, burst in groupby(rows, attrgetter("time_ns")):
        for step, (_, copies) in enumerate(groupby(burst, attrgetter("numbers"))):
            yield from (row._replace(time_ns=time_ns + step) for row in copies)


def _sorted_nearby(rows: Iterable[Row], faults: Faults) -> Iterator[Row]:
    waiting: list[Row] = []
    previous_ns = -MAX_STAMP_NS
    for row in rows:
        if row.time_ns < previous_ns:
            faults.add(_MISPLACED, row.line, f"{row.time_ns} ns")
        previous_ns = row.time_ns
        heapq.heappush(waiting, row)
        if len(waiting) > REORDER_ROWS:
            yield heapq.heappop(waiting)
    yield from sorted(waiting)
