"""Decodes image files to grey pixels. The size in the header is checked first, to limit the memory used."""

import re
import struct
from itertools import islice
from pathlib import Path

import cv2
import numpy as np

from drivers.errors import InputError
from drivers.files.paths import open_binary
from drivers.files.pixels import GreyConverter
from drivers.samples import Image

MAX_PIXELS = 120_000_000
MAX_FILE_BYTES = 256_000_000
_PIECE_BYTES = 1 << 22


class OversizeError(InputError):
    """An image is too large. Unlike a damaged image, it stops the reading."""


def read_image(path: Path) -> Image:
    """Eight-bit grey, with the pixels as stored: the calibration knows nothing of an EXIF rotation."""
    return decode_image(read_encoded(path), str(path))


def read_encoded(path: Path) -> bytes:
    try:
        with open_binary(path) as file:
            return b"".join(islice(iter(lambda: file.read(_PIECE_BYTES), b""), MAX_FILE_BYTES // _PIECE_BYTES + 1))
    except FileNotFoundError:
        raise InputError(f"{path}: the image is missing.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: the image cannot be read: {error}.") from None


def check_pixels(width: int, height: int, place: str) -> None:
    if width * height > MAX_PIXELS:
        raise OversizeError(
            f"{place}: the image is {width}x{height}, over the limit of {MAX_PIXELS // 10**6} megapixels. "
            "Remove it, or scale it down."
        )


def decode_image(encoded: bytes, place: str, converter: GreyConverter | None = None) -> Image:
    """`converter` is that of the camera whose image this is."""
    # A JPEG stores its brightness apart. The other decoders each have a way of their own to make grey.
    colours = cv2.IMREAD_GRAYSCALE if encoded.startswith(b"\xff\xd8") else cv2.IMREAD_ANYCOLOR | cv2.IMREAD_ANYDEPTH
    values = decode_stored(encoded, place, colours | cv2.IMREAD_IGNORE_ORIENTATION)
    if values.dtype not in (np.uint8, np.uint16):
        values = decode_stored(encoded, place, cv2.IMREAD_GRAYSCALE | cv2.IMREAD_IGNORE_ORIENTATION)
    return (converter or GreyConverter()).grey(values)


def decode_stored(encoded: bytes, place: str, flags: int) -> np.ndarray:
    """With the channels and the depth that OpenCV's `flags` ask for."""
    if len(encoded) > MAX_FILE_BYTES:
        raise OversizeError(f"{place}: over {MAX_FILE_BYTES // 10**6} MB, too large for an image. Remove it.")
    if size := stated_size(encoded):
        check_pixels(size[0], size[1], place)
    # The decoder would fill the rest of a cut JPEG with grey, and the edge of that makes good corners.
    cut_jpeg = encoded.startswith(b"\xff\xd8") and encoded.rfind(b"\xff\xd9") < encoded.rfind(b"\xff\xda")
    try:
        image = None if cut_jpeg else cv2.imdecode(np.frombuffer(encoded, np.uint8), flags)
    except cv2.error:
        image = None
    if image is None:
        raise InputError(
            f"{place}: its {len(encoded)} bytes do not decode. Likely causes: the image is damaged or cut short, "
            "or is not PNG, JPEG or another common format."
        )
    return image


_JPEG_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_JPEG_MARKER = re.compile(rb"\xff([^\x00\x01\xd0-\xd8\xff])")  # those that a length follows
_PNM = re.compile(rb"P[1-6](?:\s|#[^\n]*\n)++(\d{1,10})(?:\s|#[^\n]*\n)++(\d{1,10})")
_TIFF_WIDTH, _TIFF_HEIGHT, _TIFF_SHORT = 256, 257, 3


def stated_size(encoded: bytes) -> tuple[int, ...] | None:
    """Width and height. None for a header that is cut short, or of a rare format."""
    try:
        if encoded.startswith(b"\x89PNG"):
            return struct.unpack_from(">II", encoded, 16)
        if encoded.startswith(b"\xff\xd8"):
            return _of_jpeg(encoded)
        if encoded.startswith(b"BM"):
            return tuple(map(abs, struct.unpack_from("<HH" if encoded[14] == 12 else "<ii", encoded, 18)))
        if encoded.startswith(b"GIF8"):
            return struct.unpack_from("<HH", encoded, 6)
        if encoded.startswith((b"II*\0", b"MM\0*")):
            return _of_tiff(encoded, "<" if encoded.startswith(b"II") else ">")
        if encoded[8:12] == b"WEBP":
            return _of_webp(encoded)
    except (struct.error, IndexError, KeyError):
        return None
    return tuple(map(int, found.groups())) if (found := _PNM.match(encoded)) else None


def _of_jpeg(encoded: bytes) -> tuple[int, ...] | None:
    position = 2
    while marker := _JPEG_MARKER.search(encoded, position):
        if marker[1][0] in _JPEG_FRAMES:
            return struct.unpack_from(">HH", encoded, marker.end() + 3)[::-1]
        position = marker.end() + struct.unpack_from(">H", encoded, marker.end())[0]
    return None


def _of_tiff(encoded: bytes, order: str) -> tuple[int, ...]:
    (start,) = struct.unpack_from(f"{order}I", encoded, 4)
    values: dict[int, int] = {}
    for index in range(struct.unpack_from(f"{order}H", encoded, start)[0]):
        tag, kind, _, value = struct.unpack_from(f"{order}HHI4s", encoded, start + 2 + 12 * index)
        values.setdefault(tag, struct.unpack_from(order + ("H" if kind == _TIFF_SHORT else "I"), value)[0])
    return values[_TIFF_WIDTH], values[_TIFF_HEIGHT]


def _of_webp(encoded: bytes) -> tuple[int, ...]:
    if encoded[12:16] == b"VP8X":
        return tuple(1 + int.from_bytes(encoded[start : start + 3], "little") for start in (24, 27))
    if encoded[12:16] == b"VP8L":
        (bits,) = struct.unpack_from("<I", encoded, 21)
        return 1 + (bits & 0x3FFF), 1 + (bits >> 14 & 0x3FFF)
    return tuple(side & 0x3FFF for side in struct.unpack_from("<HH", encoded, 26))
