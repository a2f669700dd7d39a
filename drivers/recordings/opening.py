"""Opens a recording of any kind."""

import re
from pathlib import Path

from drivers.errors import InputError
from drivers.recordings.ardupilot_log import read_ardupilot_log
from drivers.recordings.asl import AslRecording
from drivers.recordings.asl_format import COLUMNS
from drivers.recordings.flight_log import FlightLog
from drivers.recordings.kitti import KittiRecording
from drivers.recordings.kitti_format import find_drive
from drivers.recordings.own_log import OwnLog
from drivers.recordings.px4_log import read_px4_log
from drivers.recordings.recording import Recording
from drivers.recordings.telemetry_log import read_telemetry_log

_READERS = {".ulg": read_px4_log, ".bin": read_ardupilot_log, ".tlog": read_telemetry_log}
_OPENINGS = {
    ".mcap": re.compile(rb"\x89MCAP"),
    ".ulg": re.compile(rb"ULog\x01\x12\x35"),
    ".bin": re.compile(rb"\xa3\x95\x80"),
    ".tlog": re.compile(rb"\x00.{7}[\xfd\xfe]", re.DOTALL),  # a time in microseconds, then a frame's first byte
}


def open_recording(path: Path) -> Recording:
    """A file's first bytes tell its kind or, if those are damaged, its suffix."""
    if not path.exists():
        raise InputError(f"{path}: no such folder or file. Check the path.")
    if path.is_dir():
        return _open_folder(path)
    with path.open("rb") as file:
        head = file.read(16)
    if not head:
        raise InputError(f"{path}: the file is empty. Download the log again.")
    kind = next((suffix for suffix, opening in _OPENINGS.items() if opening.match(head)), path.suffix.lower())
    if kind == ".mcap":
        return OwnLog(path)
    if kind not in _READERS:
        raise InputError(
            f"{path}: not a recording. Give a flight log (.mcap), a PX4 .ulg, an ArduPilot .bin, a .tlog, "
            "the ASL folder that holds mav0, or a KITTI drive's folder. Unpack an archive first."
        )
    return FlightLog(path, _READERS[kind](path))


def _open_folder(path: Path) -> Recording:
    """A folder with any sign of ASL goes to that reader, which also refuses a folder of neither kind."""
    is_asl = any((path / name).is_dir() for name in ("mav0", *COLUMNS)) or any(path.glob("*/mav0"))
    drive = None if is_asl else find_drive(path)
    return KittiRecording(drive) if drive else AslRecording(path)
