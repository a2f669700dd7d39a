"""A GStreamer pipeline. `programs/gstreamer.py` runs it."""

import ctypes.util
import shlex
import sys

from drivers.cameras.camera import CameraSettings
from drivers.cameras.launched import LaunchedDevice
from drivers.cameras.live import Device
from drivers.errors import InputError


def open_gstreamer(pipeline: str, settings: CameraSettings) -> Device:
    options = {"words": _words(pipeline), "size": settings.frame_size}
    return LaunchedDevice(sys.executable, "gstreamer.py", options, settings.count)


def check_gstreamer(pipeline: str) -> None:
    _words(pipeline)
    if not ctypes.util.find_library("gstapp-1.0"):
        raise InputError("camera.source: a pipeline needs GStreamer. Install gstreamer1.0-plugins-base.")


def _words(pipeline: str) -> list[str]:
    """As a shell would give them to gst-launch-1.0, without a final appsink."""
    rest, _, last = pipeline.rpartition("!")
    try:
        return shlex.split(rest if last.strip().startswith("appsink") else pipeline)
    except ValueError:
        raise InputError("camera.source: the GStreamer pipeline has a quote that is not closed.") from None
