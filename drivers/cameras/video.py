"""What V4L2, GStreamer and libcamera share: a stream of single images, whose stamps may or may not be usable."""

import numpy as np

from drivers.cameras.live import Capture, Motion, Stamp
from drivers.samples import NS_PER_S, Image

_FLUSHED_FRAMES = 3  # a driver may still hold some from before it was opened
_AGES_NS = -NS_PER_S // 200, NS_PER_S // 2  # of a stamp on the monotonic clock, when its frame arrives
_PAIR_ASPECT = 2.5  # two 4:3 images make 2.67, and the widest single ones 2.4
_NO_STAMPS = "The camera gives no usable stamps, so its frames are stamped on arrival, which jitters"


def is_side_by_side(width: int, height: int) -> bool:
    return width >= _PAIR_ASPECT * height


class Video:
    """Turns images into captures. The first frames decide between the driver's stamps and the time of arrival."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._frames = 0
        self._has_stamps = False

    @property
    def advice(self) -> str | None:
        return None if self._has_stamps else _NO_STAMPS

    def captures(
        self, image: Image, stamp_ns: int | None, arrival_ns: int, exposure_s: float | None = None
    ) -> list[Capture | Motion]:
        if stamp_ns is not None and not _AGES_NS[0] <= arrival_ns - stamp_ns < _AGES_NS[1]:
            stamp_ns = None
        self._frames += 1
        if self._frames <= _FLUSHED_FRAMES + 1:
            self._has_stamps |= stamp_ns is not None
        if self._frames <= _FLUSHED_FRAMES:
            return []
        # A frame that was held up is dropped, because its arrival would make it look new.
        time_ns = stamp_ns if self._has_stamps else arrival_ns
        return [] if time_ns is None else [Capture(Stamp(time_ns), self._split(image), exposure_s)]

    def _split(self, image: Image) -> tuple[Image, ...]:
        count = self._count or (2 if is_side_by_side(image.shape[1], image.shape[0]) else 1)
        width = image.shape[1] // count
        return tuple(np.ascontiguousarray(image[:, index * width : (index + 1) * width]) for index in range(count))
