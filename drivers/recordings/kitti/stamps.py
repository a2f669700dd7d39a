"""A KITTI sensor's timestamps.txt, whose lines stamp the numbered files beside it in turn."""

import bisect
import logging
import re
from collections.abc import Collection
from datetime import UTC, datetime
from pathlib import Path
from statistics import median_low

import numpy as np

from drivers.errors import InputError
from drivers.files.lines import read_lines
from drivers.recordings.kitti.format import DATA_FOLDER, STAMP_FILE
from drivers.samples import NS_PER_S

log = logging.getLogger(__name__)

_STAMP = re.compile(r"(\d{4})[-/](\d\d)[-/](\d\d)[T\s,;]+(\d\d?):(\d\d):(\d\d)(?:[.,](\d{1,9}))?Z?")
_EXAMPLE = "2011-09-26 13:04:32.351950336"
_FARTHEST_NS = 3600 * NS_PER_S  # from the middle of a drive, which lasts minutes
_GAP_STEPS = 1.5


def parse_stamp(text: str) -> int | None:
    """Nanoseconds since 1970. KITTI names no time zone, so it is taken as UTC, and is the same on every machine."""
    if not (match := _STAMP.fullmatch(text.replace('"', "").strip().strip(",;"))):
        return None
    year, month, day, hour, minute, second = map(int, match.groups()[:6])
    try:
        moment = datetime(year, month, day, hour, minute, second, tzinfo=UTC)
    except ValueError:
        return None
    return int(moment.timestamp()) * NS_PER_S + int((match[7] or "").ljust(9, "0"))


def read_stamps(sensor: Path, files: Collection[int]) -> dict[int, int]:
    """Rising stamps by file number. A bad line costs its own file, and does not shift the others."""
    path = sensor / STAMP_FILE
    if not path.exists():
        raise InputError(
            f"{path}: no such file, so the files in '{DATA_FOLDER}' have no times. Unpack the drive again."
        )
    lines = _lines(path, max(files) + 1)
    stamps = {index: stamp for index, (_, text) in enumerate(lines) if (stamp := parse_stamp(text)) is not None}
    if not stamps:
        raise InputError(f"{path}: it holds no stamp. Each line needs one like {_EXAMPLE}.")
    stamps = _rising(stamps)
    if bad := [line for index, (line, _) in enumerate(lines) if index not in stamps]:
        problem = f"{path}:{bad[0]}: {len(bad)} of {len(lines)} stamps are unreadable, repeated or out of order"
        if 4 * len(bad) > len(lines):
            raise InputError(f"{problem}. Each line needs a later one like {_EXAMPLE}: unpack the drive again.")
        log.warning("%s, so their files are skipped", problem)
    if unstamped := sum(index >= len(lines) for index in files):
        problem = f"it has {len(lines)} stamps, but the files in '{DATA_FOLDER}' are numbered up to {max(files)}"
        if (index := _after_gap(stamps)) is not None:
            raise InputError(
                f"{path}:{lines[index][0]}: {problem}. A line seems lost before this one, "
                "which would give later files the wrong times. Unpack the drive again."
            )
        log.warning("%s: %s, so the last %d are left out", path, problem, unstamped)
    if not any(index in stamps for index in files):
        raise InputError(f"{path}: it stamps none of the files in '{DATA_FOLDER}'. Number them from 0, a line each.")
    return stamps


def _lines(path: Path, files: int) -> list[tuple[int, str]]:
    """Blank lines and titles stand for no file, unless the count says so: KITTI leaves a lost stamp blank."""
    lines = list(enumerate((line.strip().strip(",;") for line in read_lines(path)), 1))
    while lines and not lines[-1][1]:
        lines.pop()
    first = next((line for line, text in lines if re.search(r"\d\d:\d\d", text)), 1)
    filled = [(line, text) for line, text in lines if line >= first and text and not text.startswith("#")]
    return lines if len(lines) == files else filled


def _rising(stamps: dict[int, int]) -> dict[int, int]:
    """The most that rise, so that one stamp far ahead does not cost all those after it."""
    middle = median_low(stamps.values())
    ends: list[int] = []  # for each length, the rising run that ends earliest
    before: dict[int, int | None] = {}
    for index, stamp in stamps.items():
        length = bisect.bisect_left(ends, stamp, key=stamps.__getitem__)
        if abs(stamp - middle) < _FARTHEST_NS and (length == len(ends) or stamp < stamps[ends[length]]):
            before[index] = ends[length - 1] if length else None
            ends[length : length + 1] = [index]
    kept = [ends[-1]]
    while (earlier := before[kept[-1]]) is not None:
        kept.append(earlier)
    return {index: stamps[index] for index in reversed(kept)}


def _after_gap(stamps: dict[int, int]) -> int | None:
    if len(indices := list(stamps)) < 2:
        return None
    steps = np.diff(list(stamps.values())) / np.diff(indices)
    gaps = np.flatnonzero(steps > _GAP_STEPS * np.median(steps))
    return indices[gaps[0] + 1] if len(gaps) else None
