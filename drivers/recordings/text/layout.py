"""Works out how a table is laid out, from its first lines: the separator, the header and each column's position."""

import csv
import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from drivers.errors import InputError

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
