"""Image files to grey pixels."""

from pathlib import Path

import cv2
import numpy as np

from drivers.errors import InputError
from drivers.samples import Image


def read_image(path: Path) -> Image:
    """Eight-bit grey, with the pixels as stored: the calibration knows nothing of an EXIF rotation."""
    try:
        encoded = path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: the image is missing.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: the image cannot be read: {error}.") from None
    return decode_image(encoded, str(path))


def decode_image(encoded: bytes, place: str) -> Image:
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
