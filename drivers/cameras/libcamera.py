"""A Raspberry Pi camera. `programs/picamera.py` reads it."""

import subprocess

from drivers.cameras.camera import CameraSettings
from drivers.cameras.launched import LaunchedDevice
from drivers.cameras.live import Device
from drivers.errors import InputError

# libcamera's bindings have no wheel. Raspberry Pi OS builds them for its own Python, and for its own numpy.
_SYSTEM_PYTHON = "/usr/bin/python3"
_HAS_PICAMERA2 = "import importlib.util, sys; sys.exit(not importlib.util.find_spec('picamera2'))"


def open_libcamera(number: str | None, settings: CameraSettings) -> Device:
    options = {
        "number": _checked_number(number),
        "size": settings.frame_size,
        "rate_hz": settings.rate_hz,
        "max_exposure_us": round(settings.max_exposure_s * 1e6),
    }
    return LaunchedDevice(_SYSTEM_PYTHON, "picamera.py", options, settings.count)


def check_libcamera(number: str | None) -> None:
    _checked_number(number)
    try:
        subprocess.run([_SYSTEM_PYTHON, "-I", "-c", _HAS_PICAMERA2], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        raise InputError(
            "camera.source: a Raspberry Pi camera needs Picamera2. "
            "Run: sudo apt install --no-install-recommends python3-picamera2"
        ) from None


def _checked_number(number: str | None) -> int | None:
    if number is not None and not number.isdecimal():
        raise InputError(f"camera.source: '{number}' is not a camera's number. Give libcamera, or such as libcamera:1.")
    return None if number is None else int(number)
