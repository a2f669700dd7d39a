"""From `camera.source` to a camera."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Literal

from drivers.cameras.camera import Camera, CameraSettings
from drivers.cameras.folder import FolderCamera
from drivers.cameras.gstreamer import check_gstreamer, open_gstreamer
from drivers.cameras.libcamera import check_libcamera, open_libcamera
from drivers.cameras.live import Device, LiveCamera
from drivers.cameras.oak import OakDevice, require_depthai
from drivers.cameras.realsense import RealSenseDevice, require_pyrealsense2
from drivers.cameras.stream import SocketDevice
from drivers.cameras.v4l2 import V4l2Device
from drivers.errors import InputError

Kind = Literal["folder", "socket", "oak", "realsense", "libcamera", "v4l2", "gstreamer"]

_NAMED: tuple[Kind, ...] = "oak", "realsense", "libcamera"
_FACTORY_CALIBRATED: dict[Kind, str] = {"oak": "OAK-D", "realsense": "RealSense"}


def kind_of(source: str) -> Kind:
    name, _, rest = source.partition(":")
    if name in ("folder", "socket") and rest:
        return "folder" if name == "folder" else "socket"
    for kind in _NAMED:
        if name.lower() == kind:
            return kind
    if "!" in source:
        return "gstreamer"
    if source.startswith("/"):
        return "v4l2"
    raise InputError(
        f"camera.source: cannot use '{source}'. Give oak, realsense, libcamera, a V4L2 device such as /dev/video0, "
        "a GStreamer pipeline such as 'v4l2src ! appsink', folder:PATH or socket:PATH."
    )


def factory_calibrated(source: str) -> str | None:
    """The camera's name, if it stores a calibration of its own. These are also the ones whose IMU can be read."""
    return _FACTORY_CALIBRATED.get(kind_of(source))


def needs_calibration(source: str) -> bool:
    return not factory_calibrated(source) and not own_calibration(source)


def open_camera(source: str, settings: CameraSettings | None = None) -> Camera:
    kind, settings = kind_of(source), settings or CameraSettings()
    if kind == "folder":
        return FolderCamera(_path(source))
    openers: dict[Kind, Callable[[], Device]] = {
        "oak": partial(OakDevice, _device_id(source), settings),
        "realsense": partial(RealSenseDevice, _device_id(source), settings),
        "libcamera": partial(open_libcamera, _device_id(source), settings),
        "socket": lambda: SocketDevice(str(_path(source))),
        "v4l2": partial(V4l2Device, source, settings),
        "gstreamer": partial(open_gstreamer, source, settings),
    }
    return LiveCamera("pipeline" if kind == "gstreamer" else source, openers[kind])


def check_source(source: str) -> None:
    """Raises InputError for a source that can never work. It touches no device."""
    match kind_of(source):
        case "folder":
            FolderCamera(_path(source))
        case "oak":
            require_depthai()
        case "realsense":
            require_pyrealsense2()
        case "libcamera":
            check_libcamera(_device_id(source))
        case "gstreamer":
            check_gstreamer(source)


def own_calibration(source: str) -> tuple[Path, ...]:
    """The files in which the source keeps a calibration of its own."""
    return (_path(source),) if kind_of(source) == "folder" else ()


def _device_id(source: str) -> str | None:
    return source.partition(":")[2] or None


def _path(source: str) -> Path:
    return Path(source.partition(":")[2]).expanduser()
