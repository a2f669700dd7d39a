"""From `camera.source` to a camera."""

from pathlib import Path

from drivers.cameras.camera import Camera
from drivers.cameras.folder import FolderCamera
from drivers.errors import InputError

_FOLDER = "folder:"


def open_camera(source: str) -> Camera:
    return FolderCamera(_folder(source))


def check_source(source: str) -> None:
    """Raises InputError for a source that can never work. It touches no device."""
    FolderCamera(_folder(source))


def own_calibration(source: str) -> tuple[Path, ...]:
    """Where the source keeps a calibration of its own, if it does."""
    return (_folder(source),)


def _folder(source: str) -> Path:
    if not source.startswith(_FOLDER) or source == _FOLDER:
        raise InputError(
            f"camera.source: '{source}' is not in this version, which has no OAK-D, V4L2 or GStreamer cameras. "
            "Use folder:PATH, with the path of an ASL folder."
        )
    return Path(source.removeprefix(_FOLDER)).expanduser()
