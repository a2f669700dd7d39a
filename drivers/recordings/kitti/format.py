"""The names in a KITTI raw drive, and how a drive and its files are found."""

from pathlib import Path

import numpy as np

from drivers.errors import InputError

OXTS, STAMP_FILE, DATA_FOLDER = "oxts", "timestamps.txt", "data"
CAMERA_PAIRS = (("image_00", "image_01"), ("image_02", "image_03"))  # grey, then colour; left, then right
FRD_FROM_FLU = np.diag([1.0, -1.0, -1.0])
_SENSORS = (OXTS, *CAMERA_PAIRS[0], *CAMERA_PAIRS[1])
_DEPTH = 3  # an archive unpacked into a folder of its own, inside a downloads folder, is this far down
_DRIVES_NAMED = 10


def find_drive(path: Path) -> Path | None:
    """The folder itself, or the only drive below it."""
    if _is_drive(path):
        return path
    # macOS archives hold a copy of the folder tree that has no data.
    below = (folder for depth in range(1, _DEPTH + 1) for folder in path.glob("*/" * depth))
    drives = sorted(folder for folder in below if "__MACOSX" not in folder.parts and _is_drive(folder))
    if len(drives) > 1:
        names = ", ".join(str(drive.relative_to(path)) for drive in drives[:_DRIVES_NAMED])
        more = f" and {len(drives) - _DRIVES_NAMED} more" if len(drives) > _DRIVES_NAMED else ""
        raise InputError(f"{path}: it holds {len(drives)} KITTI drives. Give one of them: {names}{more}.")
    return drives[0] if drives else None


def numbered_files(sensor: Path) -> dict[int, Path]:
    """By the number in the name, whatever the suffix: copies of the data set often hold JPEG in place of PNG."""
    files = sorted((sensor / DATA_FOLDER).glob("*.*"))
    return {int(file.stem): file for file in files if file.stem.isdecimal() and _is_data(sensor, file)}


def _is_data(sensor: Path, file: Path) -> bool:
    suffix = file.suffix.lower()
    return suffix == ".txt" if sensor.name == OXTS else suffix not in (".txt", ".xml", ".json", ".npy", ".bak")


def _is_drive(folder: Path) -> bool:
    try:
        return any((folder / sensor / part).exists() for sensor in _SENSORS for part in (STAMP_FILE, DATA_FOLDER))
    except OSError:  # such as another user's folder, met on the way down
        return False
