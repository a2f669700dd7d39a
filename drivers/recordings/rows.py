"""One sensor's stamped rows, streamed in time order. Each kind of skipped or repaired row is reported once."""

import heapq
import logging
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from drivers.errors import InputError

log = logging.getLogger(__name__)

REORDER_ROWS = 256  # how far from its place a row can be and still be put back
MAX_SKIPPED_SHARE = 0.25
MAX_STAMP_NS = 2**63 - 1
_LONG_GAP_NS = 60_000_000_000  # more likely a wrong digit or a stepped clock than a pause

UNREADABLE = "unreadable, skipped"
NOT_FINITE = "with a missing or non-finite value, skipped"
REPEATED = "with a repeated stamp, skipped"
LATE = "too far out of time order, skipped"
_MISPLACED = "out of time order, sorted"
_AFTER_GAP = "after a long gap, kept"


class Row(NamedTuple):
    time_ns: int
    line: int
    numbers: list[float]
    fields: list[str]


class Span(NamedTuple):
    rows: int
    start_ns: int
    end_ns: int


class Faults:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.first: dict[str, tuple[int, str]] = {}

    def add(self, kind: str, line: int, detail: str) -> None:
        self.counts[kind] += 1
        self.first.setdefault(kind, (line, detail.strip()[:70]))


class Rows(ABC):
    """Opening it reads it through once, so that a bad file is refused before any work is done on it."""

    noun = "row"

    def __init__(self, place: str) -> None:
        self.place = place
        self.span = self._survey()

    def __iter__(self) -> Iterator[Row]:
        return self._in_order(Faults())

    def at(self, line: int) -> str:
        return f"{self.place}:{line}"

    @property
    def titles(self) -> tuple[str, ...]:
        """The header's words for the stamp and each column, if there are any."""
        return ()

    @abstractmethod
    def _parsed(self, faults: Faults) -> Iterator[Row]:
        """The valid rows, in the order of the file."""

    @abstractmethod
    def _remedies(self) -> dict[str, str]:
        """The advice for each kind of fault that becomes an error when it is frequent."""

    def _survey(self) -> Span:
        faults = Faults()
        count = start_ns = end_ns = 0
        for count, row in enumerate(self._in_order(faults), 1):
            if count == 1:
                start_ns = row.time_ns
            elif row.time_ns - end_ns > _LONG_GAP_NS:
                faults.add(_AFTER_GAP, row.line, f"{(row.time_ns - end_ns) / 1e9:.0f} s later")
            end_ns = row.time_ns
        span = Span(count, start_ns, end_ns)
        self._report_faults(faults, span)
        return span

    def _report_faults(self, faults: Faults, span: Span) -> None:
        remedies = self._remedies()
        for kind, count in faults.counts.items():
            line, detail = faults.first[kind]
            if kind in remedies and (count > max(2, MAX_SKIPPED_SHARE * (count + span.rows)) or not span.rows):
                raise InputError(
                    f"{self.at(line)}: {count} of {count + span.rows} {self.noun}s are unusable, "
                    f"{kind.removesuffix(', skipped')}. The first: {detail!r}. {remedies[kind]}"
                )
            log.warning("%s: %d %s%s %s: %r", self.at(line), count, self.noun, "s" * (count > 1), kind, detail)

    def _in_order(self, faults: Faults) -> Iterator[Row]:
        latest_ns = None
        for row in self._sorted_nearby(faults):
            if latest_ns is None or row.time_ns > latest_ns:
                latest_ns = row.time_ns
                yield row
            else:
                faults.add(REPEATED if row.time_ns == latest_ns else LATE, row.line, f"{row.time_ns} ns")

    def _sorted_nearby(self, faults: Faults) -> Iterator[Row]:
        waiting: list[Row] = []
        previous_ns = -MAX_STAMP_NS
        for row in self._parsed(faults):
            if row.time_ns < previous_ns:
                faults.add(_MISPLACED, row.line, f"{row.time_ns} ns")
            previous_ns = row.time_ns
            heapq.heappush(waiting, row)
            if len(waiting) > REORDER_ROWS:
                yield heapq.heappop(waiting)
        yield from sorted(waiting)
