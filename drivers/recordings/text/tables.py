"""Stamped rows from a CSV or TUM file.

The separator, the header and the position of each column are inferred from the first lines.
"""

import csv
import logging
import math
import re
import statistics
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from decimal import Decimal, DecimalException
from functools import cached_property
from itertools import islice
from pathlib import Path

from drivers.errors import InputError
from drivers.files.lines import read_lines
from drivers.recordings.rows import LATE, MAX_STAMP_NS, NOT_FINITE, REPEATED, UNREADABLE, Faults, Row, Rows, Span

log = logging.getLogger(__name__)

_SEPARATORS = (";", "\t", ",", "|", " ")  # a tie goes to the earlier
# Two marks or more cannot be a decimal point, so this is safe to read as a whole number.
GROUPED_DIGITS = re.compile(r"\d{1,3}(?P<mark>[., '])\d{3}((?P=mark)\d{3})+")
_NUMBER = re.compile(rf"[-+]?((\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|nan|inf)|{GROUPED_DIGITS.pattern}", re.IGNORECASE)
_STAMP_NAMES = ("timestamp", "time", "t", "stamp")
_AXIS_PREFIXES = {"": "p", "t": "p", "gyro": "w", "acc": "a", "accel": "a"}
_SYNONYMS = {
    **{prefix + axis: ours + axis for prefix, ours in _AXIS_PREFIXES.items() for axis in "xyz"},
    **{"latitude": "lat", "longitude": "lon", "lng": "lon", "altitude": "alt"},
    **dict.fromkeys(_STAMP_NAMES, "time"),
}


@dataclass(frozen=True, slots=True)
class Layout:
    separator: str
    first_line: int  # of data, counted from 1
    positions: tuple[int, ...]  # of the stamp, then of each wanted column
    titles: tuple[str, ...]  # the header's words for those, or empty
    width: int  # the most fields that a row can have


def split(line: str, separator: str) -> list[str]:
    """Fields without their quotes and padding, and without the empty ones that spreadsheets leave at the end."""
    if separator == " ":  # a spreadsheet takes such a row for one cell, which it may quote, and pad with empty ones
        line = line.strip().rstrip(",;")
        line = line[1:-1] if line.count('"') == 2 and line[0] == line[-1] == '"' else line
    if '"' in line:
        try:
            fields = next(csv.reader([line.strip("\n")], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            fields = [line]
    else:
        fields = line.split(None if separator == " " else separator)
    # An apostrophe is how a spreadsheet is told to leave a long stamp alone.
    fields = [field.strip().lstrip("'") for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def find_layout(path: Path, lines: Sequence[str], columns: Sequence[str]) -> Layout:
    needed = len(columns) + 1
    is_data = {separator: [_is_data(line, separator, needed) for line in lines] for separator in _SEPARATORS}
    separator = max(_SEPARATORS, key=lambda candidate: sum(is_data[candidate]))
    first = next((index for index, data in enumerate(is_data[separator]) if data), None)
    if first is None:
        index = next((index for index, line in enumerate(lines) if line.lstrip('" ')[:1].isdigit()), 0)
        raise InputError(
            f"{path}:{index + 1}: {lines[index].strip()[:70]!r} is not a full row. "
            f"Each needs {needed} columns: time, {', '.join(columns)}."
        )
    rows = [split(line, separator) for line, data in zip(lines, is_data[separator], strict=True) if data]
    header = _header(lines[:first], separator, needed)
    positions = _positions(path, header, ["time", *columns])
    row = rows[0]
    if separator == "," and len(row) > max(needed, len(header)) and all(map(_is_whole, row[:needed])):
        raise InputError(
            f"{path}:{first + 1}: commas separate both the columns and the decimals. "
            "Save it with decimal points, or with semicolons between columns."
        )
    titles = tuple(header[position] for position in positions) if header else ()
    width = max(needed, len(header), statistics.median_high(map(len, rows)))
    return Layout(separator, first + 1, positions, titles, width)


def _is_data(line: str, separator: str, needed: int) -> bool:
    row = split(line, separator)
    width = len(row) if separator == " " else line.count(separator) + 1
    numbers = sum(bool(_NUMBER.fullmatch(field)) for field in row)
    return width >= needed and 2 * numbers >= needed and row[0][:1] != "#"


def _is_whole(field: str) -> bool:
    return field.lstrip("+-").isdigit()


def _header(lines: Sequence[str], separator: str, needed: int) -> list[str]:
    for line in reversed(lines):
        titles = split(line.lstrip("#% "), separator)
        if len(titles) >= needed and any(_plain_name(title) == "time" for title in titles):
            return titles
    return []


def _positions(path: Path, header: Sequence[str], columns: Sequence[str]) -> tuple[int, ...]:
    """By name if the header names every column, and otherwise in the format's order."""
    found, wanted = [_plain_name(title) for title in header], [_plain_name(column) for column in columns]
    if all(name in found for name in wanted):
        return tuple(found.index(name) for name in wanted)
    for position, name in enumerate(wanted):
        if name in found and found.index(name) != position:
            raise InputError(
                f"{path}: the header has '{header[found.index(name)]}' in column {found.index(name) + 1}. "
                f"Put the columns in the order {', '.join(columns)}."
            )
    return tuple(range(len(columns)))


def _plain_name(title: str) -> str:
    """`w_RS_S_x [rad s^-1]` becomes `wx`."""
    name = re.sub(r"[\[(].*|[_ ]rs(?:[_ ][rs](?=[_ ]))?|[^a-z]", "", title.lower())
    return _SYNONYMS.get(name, name)


MAX_STAMP_ROUNDING_NS = 1_000_000
_HEAD_LINES = 60
_LONG_NUMBER = re.compile(r"\d{10}")
_UNKNOWN = ("", "na", "n/a", "#n/a", "null", "none", "-")

_CUT_SHORT = "cut short at the end of the file, skipped"
_BEYOND_TIME = "with an impossible stamp, skipped"


@dataclass(frozen=True, slots=True)
class Columns:
    """What follows the stamp in each row."""

    names: tuple[str, ...]
    may_be_unknown: tuple[str, ...] = ()  # NaN is allowed in these; elsewhere the row is skipped
    is_text: bool = False
    ns_per_unit: int = 1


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
    def __init__(self, path: Path, columns: Columns) -> None:
        self.path = path
        self._columns = columns
        self._required = [index for index, name in enumerate(columns.names) if name not in columns.may_be_unknown]
        self._rounding = _Rounding()
        super().__init__(str(path))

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

    def _report_faults(self, faults: Faults, span: Span) -> None:
        self._check_rounding(faults.counts[REPEATED])
        super()._report_faults(faults, span)

    def _check_rounding(self, repeated: int) -> None:
        finest = self._rounding
        if not 1 < finest.rounding_ns < math.inf or self._layout is None:
            return
        problem = (
            f"{self.path}:{self._layout.first_line}: stamps such as {finest.example_stamp} are rounded to "
            f"{finest.rounding_ns / 1e9:g} s, as a spreadsheet does."
        )
        # Exact round stamps, such as 5e6 and 1e7, are coarse too, but never collide.
        if finest.rounding_ns > MAX_STAMP_ROUNDING_NS and repeated:
            raise InputError(f"{problem} The times are lost: go back to the original, or import that column as text.")
        if self._columns.ns_per_unit == 1 or finest.rounding_ns > MAX_STAMP_ROUNDING_NS:
            log.warning("%s They are used as they are.", problem)

    def _remedies(self) -> dict[str, str]:
        unit = "nanoseconds" if self._columns.ns_per_unit == 1 else "seconds"
        return {
            UNREADABLE: f"Each row needs, with no units or other words: time, {', '.join(self._columns.names)}.",
            _BEYOND_TIME: f"Stamps must be {unit}.",
            REPEATED: f"Stamps must be {unit}, with all their digits.",
            LATE: "Sort the file by time, or split it where the clock was reset.",
        }

    def _parsed(self, faults: Faults) -> Iterator[Row]:
        if (layout := self._layout) is None:
            return
        previous: list[str] = []
        for number, line in enumerate(read_lines(self.path), 1):
            if number < layout.first_line:
                if line.lstrip()[:1].isdigit() or self._is_damaged_row(line, layout):
                    faults.add(UNREADABLE, number, line)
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
                faults.add(UNREADABLE, number, line)
                continue
            if self._columns.is_text or all(math.isfinite(row.numbers[index]) for index in self._required):
                self._rounding.note(fields[layout.positions[0]], self._columns.ns_per_unit)
                yield row
            else:
                faults.add(NOT_FINITE, number, line)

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
        numbers = [] if self._columns.is_text else [_number(field) for field in wanted]
        return Row(self._stamp_ns(stamp), line, numbers, wanted)

    def _stamp_ns(self, text: str) -> int:
        """Parses with Decimal, because a float64 holds today's date only to a quarter of a microsecond."""
        unit = self._columns.ns_per_unit
        if not text.isdigit() and (grouped := GROUPED_DIGITS.fullmatch(text)):
            text = text.replace(grouped["mark"], "")
        stamp = int(text) if text.isdigit() else Decimal(text.replace(",", "."))
        if not -MAX_STAMP_NS <= stamp * unit <= MAX_STAMP_NS:
            raise OverflowError("not a time")
        return round(stamp * unit)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        plain = unicodedata.normalize("NFKC", text)  # East Asian keyboards type wide points and signs
        return math.nan if plain.lower() in _UNKNOWN else float(plain.replace(",", "."))
