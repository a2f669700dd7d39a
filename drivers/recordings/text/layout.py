"""How a table is laid out: its separator, its header, the place of each column, and how its numbers are spelt."""

import csv
import math
import re
import statistics
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from drivers.errors import InputError

_SEPARATORS = (";", "\t", ",", "|", " ")  # a tie goes to the earlier
_GROUPED = re.compile(
    r"(?P<whole>[-+]?[1-9]\d{0,2}(?P<mark>[., '\u2019])\d{3}((?P=mark)\d{3})*)(?P<rest>(?!(?P=mark))[.,]\d+)?"
)
_NUMBER = re.compile(rf"[-+]?((\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|nan|inf)|{_GROUPED.pattern}", re.IGNORECASE)
_SPACED_UNIT = re.compile(r"(?<=\S) (?=[\[(])")  # as in `time [s] x [m]`, where that space parts no columns
_UNKNOWN = ("", "na", "n/a", "#n/a", "null", "none", "-")
_STAMP_NAMES = ("timestamp", "time", "t", "stamp")
_AXIS_PREFIXES = {"": "p", "t": "p", "gyro": "w", "acc": "a", "accel": "a", "angvel": "w", "linacc": "a"}
_SYNONYMS = {
    **{prefix + axis: ours + axis for prefix, ours in _AXIS_PREFIXES.items() for axis in "xyz"},
    **{"latitude": "lat", "longitude": "lon", "lng": "lon", "altitude": "alt", "imagename": "filename"},
    **dict.fromkeys(_STAMP_NAMES, "time"),
}


@dataclass(frozen=True, slots=True)
class Layout:
    separator: str
    first_line: int  # of data, counted from 1
    positions: tuple[int, ...]  # of the stamp, then of each wanted column
    titles: tuple[str, ...]  # the header's words for those, or empty
    width: int  # the most fields that a row can have
    thousands_mark: str  # the mark that cannot be decimal, if the first rows show which one is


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


def find_layout(path: Path, lines: Sequence[str], columns: Sequence[str], may_be_numbered: bool) -> Layout:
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
    if may_be_numbered and not header and len(row) == needed + 1 and _counts_up(rows):
        positions = tuple(position + 1 for position in positions)
    if separator == "," and len(row) > max(needed, len(header)) and all(map(_is_whole, row[:needed])):
        raise InputError(
            f"{path}:{first + 1}: commas separate both the columns and the decimals. "
            "Save it with decimal points, or with semicolons between columns."
        )
    titles = tuple(header[position] for position in positions) if header else ()
    width = max(needed, len(header), statistics.median_high(map(len, rows)))
    return Layout(separator, first + 1, positions, titles, width, _thousands_mark(rows))


def _counts_up(rows: Sequence[Sequence[str]]) -> bool:
    numbers = [int(row[0]) if row[0].isdecimal() and len(row[0]) < 10 else -1 for row in rows]
    return min(numbers) >= 0 and 2 * sum(late == early + 1 for early, late in pairwise(numbers)) >= len(rows) - 1


def _thousands_mark(rows: Sequence[Sequence[str]]) -> str:
    """`1,488` alone may be either of two numbers. The cells that can be read in only one way tell which."""
    cells = [cell for row in rows for cell in row if _NUMBER.fullmatch(cell)]
    endings = (grouped["rest"] or "" if (grouped := _GROUPED.fullmatch(cell)) else cell for cell in cells)
    decimal = {mark for ending in endings for mark in ".," if mark in ending}
    return "," if decimal == {"."} else "." if decimal == {","} else ""


def plain_number(text: str, thousands_mark: str) -> str:
    """With a decimal point, and no marks between thousands."""
    plain = unicodedata.normalize("NFKC", text)  # East Asian keyboards type wide points and signs
    if grouped := _GROUPED.fullmatch(plain):
        whole, mark, rest = grouped["whole"], grouped["mark"], grouped["rest"] or ""
        if rest or whole.count(mark) > 1 or mark == thousands_mark or mark not in ".,":
            plain = whole.replace(mark, "") + rest
    return plain.replace(",", ".")


def number(text: str, thousands_mark: str) -> float:
    """NaN for a cell that is empty, or says that its value is unknown."""
    try:
        return float(plain_number(text, ".") if thousands_mark == "." else text)
    except ValueError:
        return math.nan if text.lower() in _UNKNOWN else float(plain_number(text, thousands_mark))


def _is_data(line: str, separator: str, needed: int) -> bool:
    row = split(line, separator)
    width = len(row) if separator == " " else line.count(separator) + 1
    numbers = sum(bool(_NUMBER.fullmatch(field)) for field in row)
    return width >= needed and 2 * numbers >= needed and row[0][:1] != "#"


def _is_whole(field: str) -> bool:
    return field.lstrip("+-").isdigit()


def _header(lines: Sequence[str], separator: str, needed: int) -> list[str]:
    for line in reversed(lines):
        words = line.lstrip("#% ")
        titles = split(_SPACED_UNIT.sub("", words) if separator == " " else words, separator)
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
