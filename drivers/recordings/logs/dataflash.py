"""The records of ArduPilot's self-describing binary log, as columns.

pymavlink's reader prints its complaints, and gives up indexing at the first record that it does not know. This one
searches on for the next sound record.
"""

import logging
import struct
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from pymavlink.DFReader import FORMAT_TO_STRUCT

from drivers.errors import InputError
from drivers.recordings.logs.content import Fields

log = logging.getLogger(__name__)

PLACE = "place in file"  # an added column
_MARK = b"\xa3\x95"
_HEADER_BYTES = 3
_FORMAT_ID, _FORMAT = 0x80, struct.Struct("<3xBB4s16s64s")
_PADDING = b"\x00\xff"  # of a flash chip's last page


@dataclass(slots=True)
class _Kind:
    name: str
    size: int
    codes: str = ""
    columns: list[str] = field(default_factory=list)
    places: list[int] = field(default_factory=list)


def read_records(path: Path, names: Collection[str]) -> dict[str, Fields]:
    """Fixed-point fields come scaled, as their format codes say."""
    data = path.read_bytes()
    kinds = {_FORMAT_ID: _Kind("FMT", _FORMAT.size)}
    position = end = skipped = 0
    while 0 <= (position := data.find(_MARK, position)) <= len(data) - _HEADER_BYTES:
        kind = kinds.get(data[position + 2])
        if kind is None or not _is_whole(data, position + kind.size):
            position += 1
            continue
        if kind.name == "FMT":
            _define(kinds, *_FORMAT.unpack_from(data, position))
        elif kind.name in names:
            kind.places.append(position)
        skipped += position - end
        position = end = position + kind.size
    if len(kinds) == 1:
        raise InputError(f"{path}: not an ArduPilot log, as it describes no records. Download the .bin again.")
    if skipped:
        log.warning("%s: %d bytes of the log are damaged, and are skipped", path, skipped)
    if data[end:].strip(_PADDING):
        log.warning("%s: the log is cut short; what it holds is used", path)
    return {kind.name: _columns(data, kind) for kind in kinds.values() if kind.places}


def _is_whole(data: bytes, end: int) -> bool:
    """Records have no checksum. One that lost bytes is told by what follows it."""
    following = data[end : end + len(_MARK)]
    return end <= len(data) and (_MARK.startswith(following) or not following.strip(_PADDING))


def _define(kinds: dict[int, _Kind], number: int, size: int, *texts: bytes) -> None:
    name, codes, titles = (text.partition(b"\0")[0].decode("ascii", "replace") for text in texts)
    if number in kinds or size < _HEADER_BYTES or name == "FMT":
        return
    columns = titles.split(",")
    readable = len(set(columns)) == len(columns) == len(codes) and all(code in FORMAT_TO_STRUCT for code in codes)
    if readable and _HEADER_BYTES + sum(_type_of(code).itemsize for code in codes) == size:
        kinds[number] = _Kind(name, size, codes, columns)
    else:
        kinds[number] = _Kind("", size)  # its records can still be stepped over


def _type_of(code: str) -> np.dtype[np.generic]:
    packed = FORMAT_TO_STRUCT[code][0]
    return np.dtype(f"S{packed[:-1]}" if packed.endswith("s") else f"<{packed}")


def _columns(data: bytes, kind: _Kind) -> Fields:
    bodies = b"".join(data[place + _HEADER_BYTES : place + kind.size] for place in kind.places)
    rows = np.frombuffer(bodies, np.dtype([(f"f{index}", _type_of(code)) for index, code in enumerate(kind.codes)]))
    fields: Fields = {PLACE: np.array(kind.places)}
    for index, (column, code) in enumerate(zip(kind.columns, kind.codes, strict=True)):
        factor = FORMAT_TO_STRUCT[code][1]
        fields[column] = rows[f"f{index}"] * factor if factor else rows[f"f{index}"]
    return fields
