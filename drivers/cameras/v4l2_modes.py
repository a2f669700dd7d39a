"""The pixel formats, sizes and rates that a V4L2 device offers, and the choice among them. OpenCV cannot list them."""

import fcntl
import itertools
import math
import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from drivers.cameras.camera import CameraSettings, rate_rank
from drivers.files.pixels import is_side_by_side

Size = tuple[int, int]

JPEG_FORMATS = "MJPG", "JPEG"
# Those that OpenCV decodes, the best first. JPEG costs time to decode, and its blocks disturb the corners.
_FORMATS = "GREY", "NV12", "NV21", "YU12", "YV12", "YUYV", "UYVY", "BGR3", "RGB3", *JPEG_FORMATS
_USUAL_SIZE = 640, 480
_ENOUGH_ROWS = 400

# From linux/videodev2.h: each request's number, and the count of 32-bit words in its struct.
_ENUM_FMT, _ENUM_FRAMESIZES, _ENUM_FRAMEINTERVALS = (2, 16), (74, 11), (75, 13)
_READ_AND_WRITE = 3 << 30
_VIDEO_CAPTURE = _DISCRETE = 1
_PIXEL_FORMAT_WORD = 11


class Mode(NamedTuple):
    fourcc: str
    size: Size  # of the whole frame
    rate_hz: float


def list_modes(descriptor: int, settings: CameraSettings) -> list[Mode]:
    """Of a range of sizes or rates, only the one that is wanted is listed."""
    codes = [words[_PIXEL_FORMAT_WORD] for words in _enumerated(descriptor, _ENUM_FMT, _VIDEO_CAPTURE)]
    return [
        Mode(struct.pack("<I", code).decode("latin-1"), size, rate_hz)
        for code in codes
        for size in _sizes(descriptor, code, settings.frame_size or _USUAL_SIZE)
        for rate_hz in _rates_hz(descriptor, code, size, settings.rate_hz)
    ]


def choose_mode(modes: Sequence[Mode], settings: CameraSettings) -> Mode | None:
    """None leaves the choice to OpenCV, as for a driver that lists nothing."""
    size = wanted = settings.frame_size
    if wanted:  # the nearest, as a driver would give; frames that do not fit the calibration are refused later
        size = min((each.size for each in modes), key=lambda each: math.dist(each, wanted), default=None)

    def rank(mode: Mode) -> tuple[object, ...]:
        shortfall, excess = rate_rank(mode.rate_hz, settings.rate_hz)
        # Without a calibration: both images of a pair, and no more pixels than the tracker needs.
        width, height = mode.size
        missing_rows = max(_ENOUGH_ROWS - height, 0)
        by_size = missing_rows, width * height
        return not is_side_by_side(width, height), shortfall, by_size, excess, _FORMATS.index(mode.fourcc)

    return min(
        (each for each in modes if each.fourcc in _FORMATS and size in (None, each.size)), key=rank, default=None
    )


def _sizes(descriptor: int, code: int, wanted: Size) -> Iterator[Size]:
    for _, _, kind, *values in _enumerated(descriptor, _ENUM_FRAMESIZES, code):
        if kind == _DISCRETE:
            yield values[0], values[1]
        else:
            yield min(max(wanted[0], values[0]), values[1]), min(max(wanted[1], values[3]), values[4])


def _rates_hz(descriptor: int, code: int, size: Size, wanted_hz: float) -> list[float]:
    rates_hz = []
    for _, _, _, _, kind, *values in _enumerated(descriptor, _ENUM_FRAMEINTERVALS, code, *size):
        first_hz, second_hz = (values[at + 1] / values[at] if values[at] else math.inf for at in (0, 2))
        rates_hz.append(first_hz if kind == _DISCRETE else min(max(wanted_hz, second_hz), first_hz))
    return [each for each in rates_hz if 0 < each < math.inf] or [wanted_hz]


def _enumerated(descriptor: int, request: tuple[int, int], *given: int) -> Iterator[tuple[int, ...]]:
    """Each struct starts with an index, and then the given words. The driver refuses the index after its last."""
    number, length = request
    layout = struct.Struct(f"={length}I")
    code = _READ_AND_WRITE | layout.size << 16 | ord("V") << 8 | number
    for index in itertools.count():
        words = layout.pack(index, *given, *[0] * (length - 1 - len(given)))
        try:
            answer = fcntl.ioctl(descriptor, code, words)
        except OSError:
            return
        yield layout.unpack(answer)
