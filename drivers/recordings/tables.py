"""Stamped rows from a CSV or TUM file, streamed in time order. What is skipped or repaired is said once."""

import heapq
import logging
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from decimal import Decimal, DecimalException
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from drivers.errors import InputError
from drivers.recordings.layout import GROUPED_DIGITS, Layout, find_layout, split
from drivers.recordings.text import read_lines

log = logging.getLogger(__name__)

REORDER_ROWS = 256  # how far from its place a row can be and still be put back
MAX_SKIPPED_SHARE = 0.25
MAX_STAMP_ROUNDING_NS = 1_000_000
_HEAD_LINES = 60
_LONG_GAP_NS = 60_000_000_000  # more likely a wrong digit or a stepped clock than a pause
_MAX_STAMP_NS = 2**63 - 1
_UNKNOWN = ("", "na", "n/a", "#n/a", "null", "none", "-")

_UNREADABLE = "unreadable, skipped"
_NOT_FINITE = "with a missing or non-finite value, skipped"
_CUT_SHORT = "cut short at the end of the file, skipped"
_REPEATED = "with a repeated stamp, skipped"
_MISPLACED = "out of time order, sorted"
_AFTER_GAP = "after a long gap, kept"
_BEYOND_TIME = "with an impossible stamp, skipped"
_LATE = "too far out of time order, skipped"


@dataclass(frozen=True, slots=True)
class Columns:
    """What follows the stamp in each row."""

    names: tuple[str, ...]
    may_be_unknown: tuple[str, ...] = ()  # NaN is passed on for these; in any other column it costs the row
    is_text: bool = False
    ns_per_unit: int = 1


class Row(NamedTuple):
    time_ns: int
    line: int
    numbers: list[float]
    fields: list[str]


class Span(NamedTuple):
    rows: int
    start_ns: int
    end_ns: int


class _Faults:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.first: dict[str, tuple[int, str]] = {}
        self.rounding_ns = math.inf  # the finest digit of any stamp
        self.example_stamp = ""

    def add(self, kind: str, line: int, detail: str) -> None:
        self.counts[kind] += 1
        self.first.setdefault(kind, (line, detail.strip()[:70]))

    def note_rounding(self, stamp: str, ns_per_unit: int) -> None:
        if self.rounding_ns <= 1:
            return
        rounding_ns = 1.0
        if "e" in stamp.lower():
            rounding_ns = float(Decimal(ns_per_unit).scaleb(int(Decimal(stamp.replace(",", ".")).as_tuple().exponent)))
        if rounding_ns < self.rounding_ns:
            self.rounding_ns, self.example_stamp = rounding_ns, stamp


class Table:
    """Opening it reads it through once, so that a bad file is refused before any work is done on it."""

    def __init__(self, path: Path, columns: Columns) -> None:
        self.path = path
        self._columns = columns
        self._required = [index for index, name in enumerate(columns.names) if name not in columns.may_be_unknown]
        self.span = self._survey()

    def __iter__(self) -> Iterator[Row]:
        return self._in_order(_Faults())

    @property
    def titles(self) -> tuple[str, ...]:
        return self._layout.titles if self._layout else ()

    @cached_property
    def _layout(self) -> Layout | None:
        """None for a file that holds at most a header."""
        with closing(read_lines(self.path)) as lines:
            head = list(islice(lines, _HEAD_LINES))
        if len(head) < _HEAD_LINES and all(line.lstrip()[:1] in ("", "#") for line in head):
            return None
        return find_layout(self.path, head, self._columns.names)

    def _survey(self) -> Span:
        faults = _Faults()
        count = start_ns = end_ns = 0
        for count, row in enumerate(self._in_order(faults), 1):
            if count == 1:
                start_ns = row.time_ns
            elif row.time_ns - end_ns > _LONG_GAP_NS:
                faults.add(_AFTER_GAP, row.line, f"{(row.time_ns - end_ns) / 1e9:.0f} s later")
            end_ns = row.time_ns
        span = Span(count, start_ns, end_ns)
        self._judge_rounding(faults)
        self._judge_rows(faults, span)
        return span

    def _judge_rounding(self, faults: _Faults) -> None:
        if not 1 < faults.rounding_ns < math.inf or self._layout is None:
            return
        problem = (
            f"{self.path}:{self._layout.first_line}: stamps such as {faults.example_stamp} are rounded to "
            f"{faults.rounding_ns / 1e9:g} s, as a spreadsheet does."
        )
        # Exact round stamps, such as 5e6 and 1e7, are coarse too, but never collide.
        if faults.rounding_ns > MAX_STAMP_ROUNDING_NS and faults.counts[_REPEATED]:
            raise InputError(f"{problem} The times are lost: go back to the original, or import that column as text.")
        if self._columns.ns_per_unit == 1 or faults.rounding_ns > MAX_STAMP_ROUNDING_NS:
            log.warning("%s They are used as they are.", problem)

    def _judge_rows(self, faults: _Faults, span: Span) -> None:
        unit = "nanoseconds" if self._columns.ns_per_unit == 1 else "seconds"
        remedies = {
            _UNREADABLE: f"Each row needs, with no units or other words: time, {', '.join(self._columns.names)}.",
            _BEYOND_TIME: f"Stamps must be {unit}.",
            _REPEATED: f"Stamps must be {unit}, with all their digits.",
            _LATE: "Sort the file by time, or split it where the clock was reset.",
        }
        for kind, count in faults.counts.items():
            line, detail = faults.first[kind]
            if kind in remedies and (count > max(2, MAX_SKIPPED_SHARE * (count + span.rows)) or not span.rows):
                raise InputError(
                    f"{self.path}:{line}: {count} of {count + span.rows} rows are unusable, "
                    f"{kind.removesuffix(', skipped')}. The first: {detail!r}. {remedies[kind]}"
                )
            log.warning("%s:%d: %d %s %s: %r", self.path, line, count, "row" if count == 1 else "rows", kind, detail)

    def _in_order(self, faults: _Faults) -> Iterator[Row]:
        latest_ns = None
        for row in self._sorted_nearby(faults):
            if latest_ns is None or row.time_ns > latest_ns:
                latest_ns = row.time_ns
                yield row
            else:
                faults.add(_REPEATED if row.time_ns == latest_ns else _LATE, row.line, f"{row.time_ns} ns")

    def _sorted_nearby(self, faults: _Faults) -> Iterator[Row]:
        waiting: list[Row] = []
        previous_ns = -_MAX_STAMP_NS
        for row in self._parsed(faults):
            if row.time_ns < previous_ns:
                faults.add(_MISPLACED, row.line, f"{row.time_ns} ns")
            previous_ns = row.time_ns
            heapq.heappush(waiting, row)
            if len(waiting) > REORDER_ROWS:
                yield heapq.heappop(waiting)
        yield from sorted(waiting)

    def _parsed(self, faults: _Faults) -> Iterator[Row]:
        if (layout := self._layout) is None:
            return
        previous: list[str] = []
        for number, line in enumerate(read_lines(self.path), 1):
            if number < layout.first_line:
                if line.lstrip()[:1].isdigit():
                    faults.add(_UNREADABLE, number, line)
                continue
            fields = split(line, layout.separator)
            if not fields or fields[0].startswith("#"):
                continue
            if not line.endswith("\n") and self._looks_cut(fields, previous, layout):
                faults.add(_CUT_SHORT, number, line)
                continue
            previous = fields
            try:
                row = self._row(number, fields, layout)
            except OverflowError:
                faults.add(_BEYOND_TIME, number, line)
                continue
            except (ValueError, DecimalException):
                faults.add(_UNREADABLE, number, line)
                continue
            if self._columns.is_text or all(math.isfinite(row.numbers[index]) for index in self._required):
                faults.note_rounding(fields[layout.positions[0]], self._columns.ns_per_unit)
                yield row
            else:
                faults.add(_NOT_FINITE, number, line)

    def _looks_cut(self, fields: Sequence[str], previous: Sequence[str], layout: Layout) -> bool:
        """For a last line with no newline. A number that lost its last digits still parses."""
        if not previous or not fields[0][:1].isdigit() or len(fields) > max(layout.positions) + 1:
            return False
        if len(fields) != len(previous):
            return len(fields) < len(previous)
        last, before = fields[-1].lstrip("-").lower(), previous[-1].lstrip("-").lower()
        lost_exponent = "e" in before and "e" not in last and not self._columns.is_text
        return lost_exponent or (len(last) < len(before) and len(last) < 8)

    def _row(self, line: int, fields: list[str], layout: Layout) -> Row:
        if len(fields) > layout.width:
            raise ValueError("two rows run together, or a comma strayed in")
        padded = fields + [""] * (layout.width - len(fields))
        stamp, *wanted = (padded[position] for position in layout.positions)
        if self._columns.is_text and not all(wanted):
            raise ValueError("an empty field")
        numbers = [] if self._columns.is_text else [_number(field) for field in wanted]
        return Row(self._stamp_ns(stamp), line, numbers, wanted)

    def _stamp_ns(self, text: str) -> int:
        """Decimal, since a float64 holds today's date only to a quarter of a microsecond."""
        unit = self._columns.ns_per_unit
        if not text.isdigit() and (grouped := GROUPED_DIGITS.fullmatch(text)):
            text = text.replace(grouped["mark"], "")
        stamp = int(text) if text.isdigit() else Decimal(text.replace(",", "."))
        if not -_MAX_STAMP_NS <= stamp * unit <= _MAX_STAMP_NS:
            raise OverflowError("not a time")
        return round(stamp * unit)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan if text.lower() in _UNKNOWN else float(text.replace(",", "."))
