"""A map's file: a zip of a JSON header and two tables of plain numbers. docs/maps.md describes the format."""

import json
import math
import os
import zipfile
import zlib
from dataclasses import asdict
from itertools import pairwise
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from companion.geometry.earth import Place
from companion.mapping import tuning
from companion.mapping.atlas import SavedMap
from companion.mapping.keyframes import LANDMARK, Keyframe
from drivers.errors import InputError

FORMAT, VERSION = "companion map", 1
_HEADER, _KEYFRAMES, _LANDMARKS = "map.json", "keyframes.bin", "landmarks.bin"
_KEYFRAME = np.dtype(
    [
        ("pose", "<f8", 4),
        ("axis", "<f8", 3),
        ("depth_m", "<f8"),
        ("repeats_m", "<f8"),
        ("flight", "<u4"),
        ("landmarks", "<u4"),
    ]
)
_MOST_HEADER_BYTES, _MOST_LANDMARKS = 1 << 16, tuning.MOST_KEYFRAMES * tuning.MOST_LANDMARKS
_MOST_BYTES = _MOST_HEADER_BYTES + tuning.MOST_KEYFRAMES * _KEYFRAME.itemsize + _MOST_LANDMARKS * LANDMARK.itemsize
_FARTHEST_M, _READ_BYTES = 1e7, 1 << 20
_REMEDY = "Restore it from a copy, or make it again with --save-map."
_ZIP_ERRORS = zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError, ValueError


def write_map(path: Path, saved: SavedMap) -> None:
    """The file is replaced only once the new one is whole on the disk, so a power cut leaves one or the other."""
    origin = asdict(saved.origin) if saved.origin else None
    header = {"format": FORMAT, "version": VERSION, "origin": origin, "north_aligned": bool(saved.north_aligned)}
    rows = [
        (pose, each.axis, each.depth_m, each.repeats_m, each.flight, len(each.landmarks))
        for pose, each in zip(saved.poses, saved.keyframes, strict=True)
    ]
    path = path.resolve()  # a link stays a link
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=2) + "\n")
                archive.writestr(zipfile.ZipInfo(_KEYFRAMES), np.array(rows, _KEYFRAME).tobytes())
                with archive.open(zipfile.ZipInfo(_LANDMARKS), "w") as member:
                    for each in saved.keyframes:
                        member.write(each.landmarks.tobytes())
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    except OSError as error:
        if partial.is_file():
            partial.unlink()
        raise InputError(f"{path}: the map cannot be written: {error.strerror or error}.") from error


def check_writable(path: Path) -> None:
    """Before the work. A file that is no map of ours is never replaced."""
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. Give the map's file, such as {path / 'site.map'}.")
    if not os.access(path.resolve().parent, os.W_OK):
        raise InputError(f"{path}: its folder does not exist, or may not be written to.")
    if path.exists() and path.stat().st_size:
        try:
            with _opened(path) as archive:
                _header(path, archive)
        except InputError as error:
            raise InputError(f"{error} It is not replaced: remove it, or give another file to save to.") from None


def read_given(path: Path | None, is_required: bool) -> SavedMap | None:
    """The map that a flight begins with."""
    given = read_map(path) if path else None
    if is_required and not (given and given.keyframes):
        raise InputError("map.required would withhold every pose, as there is no map yet. Fly once without it.")
    return given


def read_map(path: Path) -> SavedMap:
    with _opened(path) as archive:
        header = _header(path, archive)
        rows = _table(path, archive, _KEYFRAMES, _KEYFRAME, tuning.MOST_KEYFRAMES)
        landmarks = _table(path, archive, _LANDMARKS, LANDMARK, _MOST_LANDMARKS)
    if fault := _fault_in(rows, landmarks):
        raise InputError(f"{path}: {fault}. {_REMEDY}")
    ends = pairwise([0, *rows["landmarks"].cumsum().tolist()])
    keyframes = tuple(
        Keyframe(row["axis"], float(row["depth_m"]), landmarks[start:end], int(row["flight"]), float(row["repeats_m"]))
        for row, (start, end) in zip(rows, ends, strict=True)
    )
    return SavedMap(keyframes, rows["pose"].copy(), _origin(path, header), header.get("north_aligned") is True)


def _opened(path: Path) -> zipfile.ZipFile:
    try:
        if not path.is_file():
            raise InputError(f"{path}: there is no such file. Make a map with --save-map or map.save.")
        if (size := path.stat().st_size) > _MOST_BYTES + _READ_BYTES:
            raise InputError(f"{path}: it has {size / 1e6:.0f} MB, and a map has at most {_MOST_BYTES / 1e6:.0f} MB.")
        with path.open("rb") as file:
            begins_as_map = _HEADER.encode() in file.read(100)
        try:
            return zipfile.ZipFile(path)
        except _ZIP_ERRORS:
            if begins_as_map:
                raise InputError(f"{path}: the map's end is missing or damaged, as in a cut copy. {_REMEDY}") from None
            raise InputError(f"{path}: {'it is empty' if not size else 'it does not begin as a map does'}.") from None
    except OSError as error:
        raise InputError(f"{path}: it cannot be read: {error.strerror}.") from error


def _header(path: Path, archive: zipfile.ZipFile) -> dict[str, Any]:
    if _HEADER not in archive.namelist():
        raise InputError(f"{path}: it is a zip with no {_HEADER}, and so no map.")
    try:
        header = json.loads(_table(path, archive, _HEADER, np.dtype("u1"), _MOST_HEADER_BYTES).tobytes())
    except (ValueError, RecursionError):
        raise InputError(f"{path}: its {_HEADER} is not JSON. {_REMEDY}") from None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise InputError(f"{path}: its {_HEADER} does not name the format '{FORMAT}'.")
    if (version := header.get("version")) != VERSION:
        raise InputError(f"{path}: it is a map of version {version}, and this release reads {VERSION}. Upgrade it.")
    return header


def _table(path: Path, archive: zipfile.ZipFile, name: str, row: np.dtype[Any], most_rows: int) -> NDArray[Any]:
    if name not in archive.namelist():
        raise InputError(f"{path}: it holds no {name}. {_REMEDY}")
    count, rest = divmod(archive.getinfo(name).file_size, row.itemsize)
    if count > most_rows or rest:
        fault = f"has {count} entries, and a map has at most {most_rows}" if count > most_rows else "ends within a row"
        raise InputError(f"{path}: its {name} {fault}. {_REMEDY}")
    table = np.zeros(count, row)
    try:
        with archive.open(name) as member:
            _fill(table, member)
    except _ZIP_ERRORS as error:
        raise InputError(f"{path}: its {name} is damaged: {error or 'it ends early'}. {_REMEDY}") from None
    return table


def _fill(table: NDArray[Any], member: IO[bytes]) -> None:
    """Piece by piece, so that the memory is needed only once. The checksum is tested with the last."""
    into, done = table.view(np.uint8), 0
    while piece := member.read(_READ_BYTES):
        into[done : done + len(piece)] = np.frombuffer(piece, np.uint8)
        done += len(piece)
    if done != len(into):
        raise EOFError


def _fault_in(rows: NDArray[np.void], landmarks: NDArray[np.void]) -> str:
    if rows["landmarks"].sum(dtype=np.int64) != len(landmarks) or (rows["landmarks"] > tuning.MOST_LANDMARKS).any():
        return "its keyframes and its landmarks do not add up"
    with np.errstate(all="ignore"):
        are_possible = {
            "a keyframe's pose": np.abs(rows["pose"]) < _FARTHEST_M,
            "a keyframe's axis": np.abs(np.linalg.norm(rows["axis"], axis=1) - 1) < 0.01,
            "a keyframe's depth": (rows["depth_m"] > 0) & (rows["depth_m"] < _FARTHEST_M) & (rows["repeats_m"] >= 0),
            "a keyframe's flight": rows["flight"] < 1 << 20,
            "a landmark's ray": np.abs(np.linalg.norm(landmarks["ray"], axis=1) - 1) < 0.01,
            "a landmark's range": np.abs(landmarks["inverse_range"] + landmarks["inverse_range_deviation"]) < 1e6,
        }
    return next((f"{name} is impossible" for name, each in are_possible.items() if not each.all()), "")


def _origin(path: Path, header: dict[str, Any]) -> Place | None:
    if (origin := header.get("origin")) is None:
        return None
    try:
        place = Place(*(float(origin[name]) for name in ("latitude_deg", "longitude_deg", "altitude_m")))
    except (TypeError, KeyError, ValueError, OverflowError):
        place = Place(math.nan, math.nan, math.nan)
    if not place.is_valid:
        raise InputError(f"{path}: its origin is no place on the Earth. {_REMEDY}")
    return place
