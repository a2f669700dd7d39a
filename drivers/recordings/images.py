"""Image files to grey pixels."""

from itertools import islice
from pathlib import Path

import cv2
import numpy as np

from drivers.errors import InputError
from drivers.files.paths import open_binary
from drivers.recordings.image_sizes import stated_size
from drivers.samples import Image

MAX_PIXELS = 120_000_000
MAX_FILE_BYTES = 256_000_000
_PIECE_BYTES = 1 << 22


class OversizeError(InputError):
    """Unlike damage, it is not skipped."""


def read_image(path: Path) -> Image:
    """Eight-bit grey, with the pixels as stored: the calibration knows nothing of an EXIF rotation."""
    try:
        with open_binary(path) as file:
            encoded = b"".join(islice(iter(lambda: file.read(_PIECE_BYTES), b""), MAX_FILE_BYTES // _PIECE_BYTES + 1))
    except FileNotFoundError:
        raise InputError(f"{path}: the image is missing.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: the image cannot be read: {error}.") from None
    return decode_image(encoded, str(path))


def check_pixels(width: int, height: int, place: str) -> None:
    if width * height > MAX_PIXELS:
        raise OversizeError(
            f"{place}: the image is {width}x{height}, over the limit of {MAX_PIXELS // 10**6} megapixels. "
            "Remove it, or scale it down."
        )


def decode_image(encoded: bytes, place: str) -> Image:
    if len(encoded) > MAX_FILE_BYTES:
        raise OversizeError(f"{place}: over {MAX_FILE_BYTES // 10**6} MB, too large for an image. Remove it.")
    if size := stated_size(encoded):
        check_pixels(size[0], size[1], place)
    # The decoder would fill the rest of a cut JPEG with grey, and the edge of that makes good corners.
    cut_jpeg = encoded.startswith(b"\xff\xd8") and encoded.rfind(b"\xff\xd9") < encoded.rfind(b"\xff\xda")
    flags = cv2.IMREAD_GRAYSCALE | cv2.IMREAD_IGNORE_ORIENTATION
    try:
        image = None if cut_jpeg else cv2.imdecode(np.frombuffer(encoded, np.uint8), flags)
    except cv2.error:
        image = None
    if image is None:
        raise InputError(f"{place}: the image is damaged, or is not PNG, JPEG or another common format.")
    return np.asarray(image, dtype=np.uint8)
