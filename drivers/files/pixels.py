"""The one way from a camera's pixels to eight-bit grey, for live cameras, image files and bags alike."""

import cv2
import numpy as np

from drivers.samples import Image

_TO_GREY = {3: cv2.COLOR_BGR2GRAY, 4: cv2.COLOR_BGRA2GRAY}  # by the number of channels
_SENSOR_BITS = 10, 12, 16
_SQUARE_PAIRS, _WIDE_PAIRS = (2.0, 2.2), 2.5  # between them lie the widest single images, of 21:9


class GreyConverter:
    """Converts one camera's images. 16-bit values may hold only 10 or 12 bits, judged by the brightest so far."""

    def __init__(self) -> None:
        self._bits = _SENSOR_BITS[0]

    def grey(self, values: np.ndarray, conversion: int | None = None) -> Image:
        """`conversion` is OpenCV's code for it. Without one, the values are grey, BGR or BGRA."""
        if values.itemsize == 2:
            colours = values[..., :3] if values.ndim == 3 else values
            self._bits = max(self._bits, next(bits for bits in _SENSOR_BITS if int(colours.max()) < 2**bits))
            values = (values >> (self._bits - 8)).astype(np.uint8)
        if conversion is None and values.ndim == 3:
            conversion = _TO_GREY.get(values.shape[2])
        grey = values if conversion is None else cv2.cvtColor(values, conversion)
        return np.asarray(grey, np.uint8).reshape(values.shape[:2])


def is_side_by_side(width: int, height: int) -> bool:
    """Whether an image of this size holds a stereo pair, where no calibration says."""
    aspect = width / height
    return width % 2 == 0 and (_SQUARE_PAIRS[0] <= aspect < _SQUARE_PAIRS[1] or aspect >= _WIDE_PAIRS)


def halves(image: Image) -> tuple[Image, ...]:
    width = image.shape[1] // 2
    return np.ascontiguousarray(image[:, :width]), np.ascontiguousarray(image[:, width : 2 * width])
