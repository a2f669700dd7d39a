"""The pixels of ROS's image messages."""

import re
from typing import Any

import cv2

from drivers.errors import InputError
from drivers.files.pixels import GreyConverter
from drivers.recordings.images import check_pixels, decode_image
from drivers.samples import Image

# OpenCV names a Bayer pattern from its second row and column, and ROS from its first.
_BAYER = {
    "rggb": cv2.COLOR_BayerBG2GRAY,
    "bggr": cv2.COLOR_BayerRG2GRAY,
    "gbrg": cv2.COLOR_BayerGR2GRAY,
    "grbg": cv2.COLOR_BayerGB2GRAY,
}
_COLOURS = {
    "mono": (1, None),
    "rgb": (3, cv2.COLOR_RGB2GRAY),
    "bgr": (3, cv2.COLOR_BGR2GRAY),
    "rgba": (4, cv2.COLOR_RGBA2GRAY),
    "bgra": (4, cv2.COLOR_BGRA2GRAY),
    **{f"bayer_{pattern}": (1, code) for pattern, code in _BAYER.items()},
}
# For each encoding: bytes for a value, values for a pixel, and the conversion to grey.
_ENCODINGS: dict[str, tuple[int, int, int | None]] = {
    **{f"{name}{8 * size}": (size, *layout) for name, layout in _COLOURS.items() for size in (1, 2)},
    **{
        f"{8 * size}uc{_COLOURS[name][0]}": (size, *_COLOURS[name])
        for name in ("mono", "bgr", "bgra")
        for size in (1, 2)
    },
    **dict.fromkeys(("yuv422", "uyvy"), (1, 2, cv2.COLOR_YUV2GRAY_UYVY)),
    **dict.fromkeys(("yuv422_yuy2", "yuyv"), (1, 2, cv2.COLOR_YUV2GRAY_YUY2)),
    **dict.fromkeys(("nv12", "nv21", "nv24"), (1, 1, None)),  # the grey plane comes first
    **{"y8": (1, 1, None), "y16": (2, 1, None)},  # as RealSense's recorder may name them
}
_RANGES = re.compile(r"16[us]c1|32[fs]c|64fc|compresseddepth")


def encoding_of(message: Any) -> str:
    return str(message.format if hasattr(message, "format") else message.encoding).strip().lower()


def is_depth_encoding(encoding: str) -> bool:
    """Whether the encoding is one that conventionally holds depth or disparity."""
    return bool(_RANGES.search(encoding))


def grey_image(message: Any, place: str, converter: GreyConverter) -> Image:
    if hasattr(message, "format"):
        return decode_image(message.data.tobytes(), place, converter)
    if (layout := _ENCODINGS.get(encoding_of(message))) is None:
        raise InputError(f"{place}: the encoding {message.encoding!r} is not read. Record mono8, colour or Bayer.")
    (size, channels, conversion), width, height = layout, message.width, message.height
    check_pixels(width, height, place)
    row_bytes = width * channels * size
    step = message.step or row_bytes
    if min(width, height) < 3 or step < row_bytes or len(message.data) < step * height or (channels == 2 and width % 2):
        raise InputError(f"{place}: its {len(message.data)} bytes do not make a {width}x{height} image.")
    values = message.data[: step * height].reshape(height, step)[:, :row_bytes].copy()
    if size == 2:
        values = values.view(">u2" if message.is_bigendian else "<u2")
    return converter.grey(values.reshape(height, width, channels), conversion)
