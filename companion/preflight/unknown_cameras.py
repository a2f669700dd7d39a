"""Stand-ins for cameras that have no calibration yet. The drivers take an image's size from a calibration."""

import re
from dataclasses import replace

import numpy as np

from companion.calibration.boards.views import Size
from companion.config.schema import Config
from drivers.cameras.sources import kind_of
from drivers.errors import InputError
from drivers.files.paths import exists
from drivers.files.pixels import is_side_by_side
from drivers.recordings.calibration.reader import read_partial_calibration
from drivers.recordings.recording import Recording
from drivers.recordings.tabled import TabledRecording
from drivers.samples import Calibration, CameraCalibration

_STEREO_DEVICES: set[str] = {"oak", "realsense"}  # they choose a size of their own


def stated_if_any(config: Config) -> Calibration:
    """The config may name the very file that is to be made."""
    return read_partial_calibration([path for path in config.calibration if exists(path)])


def to_open(source: str, stated: Calibration, size_option: str | None) -> Calibration:
    """What tells a live camera's driver the size and the number of its images."""
    kind = kind_of(source)
    if size_option is None:
        return stated
    if not (sides := re.fullmatch(r"([1-9]\d{1,3})[xX]([1-9]\d{1,3})", size_option.strip())):
        raise InputError(f"--size {size_option}: give a width and a height in pixels, as in 1280x480.")
    width, height = map(int, sides.groups())
    is_split = is_side_by_side(width, height)
    camera = _stand_in((width // 2 if is_split else width, height))
    return replace(stated, cameras=(camera,) * (2 if is_split or kind in _STEREO_DEVICES else 1))


def recorded_cameras(recording: Recording) -> dict[str, CameraCalibration]:
    """By name, each with the size of its images."""
    if not (names := recording.camera_names):
        raise InputError(f"{recording.path}: it has no images. For a flight log, set log.images to jpeg.")
    if not isinstance(recording, TabledRecording):
        return recording.own_cameras()
    sizes = {name: recording.image_size(name) for name in names}
    if unread := [name for name, size in sizes.items() if size is None]:
        raise InputError(f"{recording.path}: none of the images of {unread[0]} can be read.")
    return {name: _stand_in(size) for name, size in sizes.items() if size}


def _stand_in(size: Size) -> CameraCalibration:
    width, height = size
    return CameraCalibration(width, height, (width, width, width / 2, height / 2), "radtan", (0.0,) * 4, np.eye(4))
