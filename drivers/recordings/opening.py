"""Opens a recording of any kind."""

import re
from pathlib import Path

from drivers.errors import InputError
from drivers.recordings.ardupilot_log import read_ardupilot_log
from drivers.recordings.asl import AslRecording
from drivers.recordings.flight_log import FlightLog
from drivers.recordings.px4_log import read_px4_log
from drivers.recordings.recording import Recording
from drivers.recordings.telemetry_log import read_telemetry_log

_READERS = {".ulg": read_px4_log, ".bin": read_ardupilot_log, ".tlog": read_telemetry_log}
_OPENINGS = {
    ".ulg": re.compile(rb"ULog\x01\x12\x35"),
    ".bin": re.compile(rb"\xa3\x95\x80"),
    ".tlog": re.compile(rb"\x00.{7}[\xfd\xfe]", re.DOTALL),  # a time in microseconds, then a frame's first byte
}


def open_recording(path: Path) -> Recording:
    """A file's first bytes tell its kind or, if those are damaged, its suffix."""
    if not path.exists():
        raise InputError(f"{path}: no such folder or file. Check the path.")
    if path.is_dir():
        return AslRecording(path)
    with path.open("rb") as file:
        head = file.read(16)
    if not head:
        raise InputError(f"{path}: the file is empty. Download the log again.")
    kind = next((suffix for suffix, opening in _OPENINGS.items() if opening.match(head)), path.suffix.lower())
    if kind not in _READERS:
        raise InputError(
            f"{path}: not a recording. Give a PX4 .ulg, an ArduPilot .bin, a .tlog, or the ASL folder that holds mav0. "
            "Unpack an archive first."
        )
    return FlightLog(path, _READERS[kind](path))
