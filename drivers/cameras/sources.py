"""From `camera.source` to a camera."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Literal

from drivers.cameras import video
from drivers.cameras.camera import Camera, CameraSettings
from drivers.cameras.folder import FolderCamera
from drivers.cameras.live import Device, LiveCamera
from drivers.cameras.oak import OakDevice, require_depthai
from drivers.cameras.stream import SocketDevice
from drivers.errors import InputError

Kind = Literal["folder", "socket", "oak", "v4l2", "gstreamer"]


def kind_of(source: str) -> Kind:
    name, _, rest = source.partition(":")
    if name in ("folder", "socket") and rest:
        return "folder" if name == "folder" else "socket"
    if name.lower() == "oak":
        return "oak"
    if "!" in source:
        return "gstreamer"
    if source.startswith("/"):
        return "v4l2"
    raise InputError(
        f"camera.source: cannot use '{source}'. Give oak, a V4L2 device such as /dev/video0, a GStreamer pipeline "
        "such as 'v4l2src ! appsink', folder:PATH or socket:PATH."
    )


def open_camera(source: str, settings: CameraSettings | None = None) -> Camera:
    kind, settings = kind_of(source), settings or CameraSettings()
    if kind == "folder":
        return FolderCamera(_path(source))
    openers: dict[Kind, Callable[[], Device]] = {
        "oak": partial(OakDevice, source.partition(":")[2] or None, settings),
        "socket": lambda: SocketDevice(str(_path(source))),
        "v4l2": partial(video.open_v4l2, source, settings),
        "gstreamer": partial(video.open_gstreamer, source, settings),
    }
    return LiveCamera("pipeline" if kind == "gstreamer" else source, openers[kind])


def check_source(source: str) -> None:
    """Raises InputError for a source that can never work. It touches no device."""
    match kind_of(source):
        case "folder":
            FolderCamera(_path(source))
        case "oak":
            require_depthai()
        case "gstreamer":
            video.check_gstreamer(source)


def own_calibration(source: str) -> tuple[Path, ...]:
    """The files in which the source keeps a calibration of its own."""
    return (_path(source),) if kind_of(source) == "folder" else ()


def _path(source: str) -> Path:
    return Path(source.partition(":")[2]).expanduser()
