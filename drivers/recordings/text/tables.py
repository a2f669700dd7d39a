"""Stamped rows from a CSV or TUM file.

The layout is inferred from the first lines, and the unit of the stamps is checked against their rate and the recording.
"""

import math
import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from decimal import Decimal, DecimalException
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np

from drivers.errors import InputError
from drivers.files.lines import read_lines
from drivers.recordings.rows import (
    LARGEST_VALUE,
    LATE,
    MAX_STAMP_NS,
    NOT_FINITE,
    REPEATED,
    UNREADABLE,
    Faults,
    Row,
    Rows,
)
from drivers.recordings.stamps import Span
from drivers.recordings.text.layout import Layout, find_layout, number, plain_number, split
from drivers.samples import NS_PER_S

MAX_STAMP_ROUNDING_NS = 1_000_000
_HEAD_LINES = 60
_LONG_NUMBER = re.compile(r"\d{10}")
_UNITS = {1: "nanoseconds", 1_000: "microseconds", 1_000_000: "milliseconds", NS_PER_S: "seconds"}
_TITLED_UNITS = {1: "ns|nsec|nano", 1_000: "[uµμ]s|usec|micro", 1_000_000: "ms|msec|milli", NS_PER_S: "s|sec"}
_LEAST_SHARED = 1 / 30  # of the two spans together: the next unit gives at most that

_CUT_SHORT = "cut short at the end of the file, skipped"
_BEYOND_TIME = "with an impossible stamp, skipped"


@dataclass(frozen=True, slots=True)
class Columns:
    """What follows the stamp in each row."""

    names: tuple[str, ...]
    may_be_unknown: tuple[str, ...] = ()  # NaN is allowed in these; elsewhere the row is skipped
    is_text: bool = False
    ns_per_unit: int = 1  # as the format has it
    rates_hz: tuple[float, float] | None = None  # if given, stamps in another unit are recognised
    may_be_numbered: bool = False  # by a column before the stamp
    is_steady: bool = False  # in its rate of sampling


class _Rounding:
    def __init__(self) -> None:
        self.rounding_ns = math.inf  # the finest digit of any stamp
        self.example_stamp = ""

    def note(self, stamp: str, ns_per_unit: int) -> None:
        if self.rounding_ns <= 1:
            return
        rounding_ns = 1.0
        if "e" in stamp.lower():
            rounding_ns = float(Decimal(ns_per_unit).scaleb(int(Decimal(stamp.replace(",", ".")).as_tuple().exponent)))
        if rounding_ns < self.rounding_ns:
            self.rounding_ns, self.example_stamp = rounding_ns, stamp


class Table(Rows):
    def __init__(self, path: Path, columns: Columns, within: Span | None = None) -> None:
        self.path = path
        self._columns = columns
        self._required = [index for index, name in enumerate(columns.names) if name not in columns.may_be_unknown]
        self._rounding = _Rounding()
        self.ns_per_unit, misread = self._unit(within)
        super().__init__(str(path), within, columns.is_steady)
        if misread:
            self.note(misread)

    @property
    def titles(self) -> tuple[str, ...]:
        return self.layout.titles if self.layout else ()

    @cached_property
    def layout(self) -> Layout | None:
        """None for a file that holds at most a header."""
        with closing(read_lines(self.path)) as lines:
            head = list(islice(lines, _HEAD_LINES))
        if len(head) < _HEAD_LINES and all(line.lstrip()[:1] in ("", "#") for line in head):
            return None
        return find_layout(self.path, head, self._columns.names, self._columns.may_be_numbered)

    def _unit(self, within: Span | None) -> tuple[int, str]:
        """The format's own unless only another fits, and in that case what was seen."""
        own, rates_hz = self._columns.ns_per_unit, self._columns.rates_hz
        if rates_hz is None or not (head := sorted(islice(self._stamps(), _HEAD_LINES))):
            return own, ""
        reach = max(len(head) // 4, 1)
        step = float(np.median(np.subtract(head[reach:], head[:-reach]))) / reach if len(head) > 1 else math.nan
        units = [
            unit
            for unit in _UNITS
            if not (step * unit * rates_hz[0] > NS_PER_S or step * unit * rates_hz[1] <= NS_PER_S)
        ]
        first = head[len(head) // 2]
        if own in units and (within is None or within.meets(first * own, first * own)):
            return own, ""
        if within:
            tail = sorted(deque(self._stamps(), _HEAD_LINES))
            ends = (head[0], tail[-1]) if head[-1] >= tail[0] else (first, tail[len(tail) // 2])
            units = [unit for unit in units if within.meets(ends[0] * unit, ends[1] * unit)]
            if own not in units:
                units = [
                    unit for unit in units if _shared(within, *(end * unit for end in ends)) > _LEAST_SHARED
                ] or units
        if own in units or not units:
            return own, ""
        title = "".join(self.titles[:1]).lower()
        titled = [unit for unit in units if re.search(rf"(?<![^\W_])({_TITLED_UNITS[unit]})(seconds|onds|s)?\b", title)]
        seen = f"stamps such as {first:.15g}, in steps of {step:.6g}, do not fit as {_UNITS[own]}"
        if len(titled or units) > 1:
            raise InputError(
                f"{self.path}: {seen}, and may be {' or '.join(_UNITS[unit] for unit in units)}. "
                f"Convert them to {_UNITS[own]}, or name the unit in the header, as in 'time [ms]'."
            )
        [unit] = titled or units
        return unit, "" if titled else f"{seen}, so they are read as {_UNITS[unit]}, which alone fit"

    def _stamps(self) -> Iterator[float]:
        """As written."""
        if layout := self.layout:
            for line in islice(read_lines(self.path), layout.first_line - 1, None):
                with suppress(ValueError, IndexError):
                    stamp = number(split(line, layout.separator)[layout.positions[0]], layout.thousands_mark)
                    yield from [stamp] if abs(stamp) < MAX_STAMP_NS else []

    def _check_repeats(self, count: int) -> None:
        finest = self._rounding
        if not 1 < finest.rounding_ns < math.inf or self.layout is None:
            return
        problem = (
            f"stamps such as {finest.example_stamp} are rounded to "
            f"{finest.rounding_ns / 1e9:g} s, as a spreadsheet does."
        )
        # Exact round stamps, such as 5e6 and 1e7, are coarse too, but never collide.
        if finest.rounding_ns > MAX_STAMP_ROUNDING_NS and count:
            raise InputError(
                f"{self.at(self.layout.first_line)}: {problem} The times are lost: go back to the original, "
                "or import that column as text."
            )
        if self.ns_per_unit == 1 or finest.rounding_ns > MAX_STAMP_ROUNDING_NS:
            self.note(f"{problem} They are used as they are.", self.layout.first_line)

    def _remedies(self) -> dict[str, str]:
        unit = f"The stamps were read as {_UNITS[self.ns_per_unit]}."
        return {
            UNREADABLE: f"Each row needs, with no units or other words: time, {', '.join(self._columns.names)}.",
            _BEYOND_TIME: f"{unit} Likely causes: they are in a finer unit, or this column is not the time.",
            REPEATED: f"{unit} Likely causes: they are in a coarser unit, have lost digits, or rows were copied.",
            LATE: "Sort the file by time, or split it where the clock was reset.",
        }

    def _parsed(self, faults: Faults) -> Iterator[Row]:
        if (layout := self.layout) is None:
            return
        previous: list[str] = []
        for place, line in enumerate(read_lines(self.path), 1):
            if place < layout.first_line:
                if line.lstrip()[:1].isdigit() or self._is_damaged_row(line, layout):
                    faults.add(UNREADABLE, place, _quoted(line))
                continue
            fields = split(line, layout.separator)
            if not fields or fields[0].startswith("#"):
                continue
            if not line.endswith("\n") and self._looks_cut(fields, previous, layout):
                faults.add(_CUT_SHORT, place, _quoted(line))
                continue
            previous = fields
            try:
                row = self._row(place, fields, layout)
            except OverflowError:
                faults.add(_BEYOND_TIME, place, _quoted(fields[layout.positions[0]]))
                continue
            except (ValueError, DecimalException):
                faults.add(UNREADABLE, place, self._bad_cell(fields, layout, ()) or _quoted(line))
                continue
            if self._columns.is_text or all(math.isfinite(row.numbers[index]) for index in self._required):
                self._rounding.note(fields[layout.positions[0]], self.ns_per_unit)
                yield row
            else:
                faults.add(NOT_FINITE, place, self._bad_cell(fields, layout, self._required) or _quoted(line))

    def _bad_cell(self, fields: Sequence[str], layout: Layout, required: Iterable[int]) -> str:
        if len(fields) > layout.width:
            return f"{len(fields)} cells, where the other rows have {layout.width}"
        names = ("time", *(() if self._columns.is_text else self._columns.names))
        for index, (name, position) in enumerate(zip(names, layout.positions, strict=False), -1):
            cell = fields[position] if position < len(fields) else ""
            with suppress(ValueError):
                value = _value(cell, layout) if index >= 0 else number(cell, layout.thousands_mark)
                if math.isfinite(value) or (index >= 0 and index not in required):
                    continue
            return f"{_quoted(cell)} in column {position + 1} ({name})"
        return ""

    def _is_damaged_row(self, line: str, layout: Layout) -> bool:
        """Tells a damaged row above the first valid one from a title line."""
        fields = split(line, layout.separator)
        return len(fields) == layout.width and not fields[0].startswith("#") and bool(_LONG_NUMBER.search(line))

    def _looks_cut(self, fields: Sequence[str], previous: Sequence[str], layout: Layout) -> bool:
        """Whether a last line with no newline was truncated. A number that lost its last digits still parses."""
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
        numbers = [] if self._columns.is_text else [_value(field, layout) for field in wanted]
        return Row(self._stamp_ns(stamp, layout), line, numbers, wanted)

    def _stamp_ns(self, text: str, layout: Layout) -> int:
        """Parses with Decimal, because a float64 holds today's date only to a quarter of a microsecond."""
        stamp = int(text) if text.isdigit() else Decimal(plain_number(text, layout.thousands_mark))
        if not -MAX_STAMP_NS <= stamp * self.ns_per_unit <= MAX_STAMP_NS:
            raise OverflowError("not a time")
        return round(stamp * self.ns_per_unit)


def _value(cell: str, layout: Layout) -> float:
    value = number(cell, layout.thousands_mark)
    return value if abs(value) < LARGEST_VALUE else math.nan


def _quoted(text: str) -> str:
    return repr(text.strip()[:70])


def _shared(span: Span, start_ns: float, end_ns: float) -> float:
    both_ns = min(span.end_ns, end_ns) - max(span.start_ns, start_ns)
    return both_ns / max(max(span.end_ns, end_ns) - min(span.start_ns, start_ns), 1)
