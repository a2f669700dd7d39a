"""Works out how a table is laid out, from its first lines: the separator, the header and each column's position."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from drivers.errors import InputError

_SEPARATORS = (";", "\t", ",", "|", " ")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
_STAMP_NAMES = ("timestamp", "time", "t", "stamp")
_SYNONYMS = {"x": "px", "y": "py", "z": "pz", "tx": "px", "ty": "py", "tz": "pz"} | dict.fromkeys(_STAMP_NAMES, "time")


@dataclass(frozen=True, slots=True)
class Layout:
    separator: str
    first_line: int  # of data, counted from 1
    positions: tuple[int, ...]  # of the stamp, then of each wanted column
    titles: tuple[str, ...]  # the header's words for those, or empty
    width: int  # the most fields that a row can have


def split(line: str, separator: str) -> list[str]:
    """Fields without their quotes and padding, and without the empty ones that spreadsheets leave at the end."""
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
    rows = {separator: [split(line, separator) for line in lines] for separator in _SEPARATORS}
    separator = max(_SEPARATORS, key=lambda candidate: sum(_score(row, needed) for row in rows[candidate]))
    table = rows[separator]
    first = next((index for index, row in enumerate(table) if _score(row, needed)), None)
    if first is None:
        raise InputError(f"{path}: no rows of data at the start. Each needs: time, {', '.join(columns)}.")
    header = _header(lines[:first], separator, needed)
    positions = _positions(path, header, ["time", *columns])
    row = table[first]
    if separator == "," and len(row) > max(needed, len(header)) and all(map(_is_whole, row[:needed])):
        raise InputError(
            f"{path}:{first + 1}: commas separate both the columns and the decimals. "
            "Save it with decimal points, or with semicolons between columns."
        )
    titles = tuple(header[position] for position in positions) if header else ()
    width = max(len(header), *(len(row) for row in table[first : first + 3]))
    return Layout(separator, first + 1, positions, titles, width)


def _score(row: Sequence[str], needed: int) -> int:
    """The count of numbers in a row of data, and zero for any other line."""
    numbers = sum(bool(_NUMBER.fullmatch(field)) for field in row)
    return min(numbers, needed) if len(row) >= needed and 2 * numbers >= needed and row[0][:1] != "#" else 0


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
