"""An image's size from its header, so that a small file cannot ask for gigabytes."""

import re
import struct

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
