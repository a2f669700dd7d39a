"""Opens a recording of any kind."""

import re
from collections.abc import Sequence
from pathlib import Path

from drivers.errors import InputError
from drivers.files.paths import child, exists, is_folder
from drivers.recordings.asl.reader import AslRecording
from drivers.recordings.asl_format import COLUMNS, sensors_in
from drivers.recordings.bags.bag import BagRecording
from drivers.recordings.bags.storage import is_bag
from drivers.recordings.bags.topics import parse_topics
from drivers.recordings.kitti import KittiRecording, find_drive
from drivers.recordings.logs.ardupilot import read_ardupilot_log
from drivers.recordings.logs.autopilot_log import AutopilotLog
from drivers.recordings.logs.own import OwnLog
from drivers.recordings.logs.px4 import read_px4_log
from drivers.recordings.logs.telemetry import read_telemetry_log
from drivers.recordings.recording import Recording
from drivers.recordings.uzh import UzhRecording, find_flight

_READERS = {".ulg": read_px4_log, ".bin": read_ardupilot_log, ".tlog": read_telemetry_log}
_OPENINGS = {
    ".mcap": re.compile(rb"\x89MCAP"),
    ".ulg": re.compile(rb"ULog\x01\x12\x35"),
    ".bin": re.compile(rb"\xa3\x95\x80"),
    ".tlog": re.compile(rb"\x00.{7}[\xfd\xfe]", re.DOTALL),  # a time in microseconds, then a frame's first byte
}


def open_recording(path: Path, topics: Sequence[str] = ()) -> Recording:
    """A file's first bytes tell its kind or, if those are damaged, its suffix. `topics` are `--topic` options."""
    named = parse_topics(topics)
    if not exists(path):
        raise InputError(f"{path}: no such folder or file. Check the path.")
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path}: the file is empty. Download the log again.")
    if path.name == "metadata.yaml" and is_bag(path.parent):
        path = path.parent
    drive = find_drive(path) if path.is_dir() and not _has_sign_of_asl(path) else None
    if path.exists() and not drive and not (path.is_dir() and sensors_in(path)) and is_bag(path):
        return BagRecording(path, named)
    if named:
        raise InputError(f"{path}: --topic is for a ROS bag, and this is none. Leave it out.")
    if drive:
        return KittiRecording(drive)
    if is_folder(path) and not sensors_in(path) and (flight := find_flight(path)):
        return UzhRecording(flight)
    # This reader also takes a zip or a path into one, and refuses a folder of no known kind.
    return AslRecording(path) if is_folder(path) or not path.exists() else _open_log(path)


def _open_log(path: Path) -> Recording:
    with path.open("rb") as file:
        head = file.read(16)
    kind = next((suffix for suffix, opening in _OPENINGS.items() if opening.match(head)), path.suffix.lower())
    if kind == ".mcap":
        return OwnLog(path)
    if kind not in _READERS:
        raise InputError(
            f"{path}: not a recording that is read, as it starts with {head[:8]!r}. Give a flight log (.mcap), "
            "a PX4 .ulg, an ArduPilot .bin, a .tlog, a ROS bag, the ASL folder that holds mav0 or a zip of it, "
            "or the folder of a KITTI drive or a UZH-FPV flight. Unpack any other archive first."
        )
    return AutopilotLog(path, _READERS[kind](path))


def _has_sign_of_asl(path: Path) -> bool:
    return any(child(path, name).is_dir() for name in ("mav0", *COLUMNS)) or any(path.glob("*/mav0"))
