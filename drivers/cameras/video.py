"""What V4L2, GStreamer and libcamera share: a stream of single images, whose stamps may or may not be usable."""

import numpy as np

from drivers.cameras.live import Capture, Motion, Stamp
from drivers.files.pixels import halves, is_side_by_side
from drivers.samples import NS_PER_S, Image

_FLUSHED_FRAMES = 3  # a driver may still hold some from before it was opened
_AGES_NS = -NS_PER_S // 200, NS_PER_S // 2  # of a stamp on the monotonic clock, when its frame arrives
_NO_STAMPS = "The camera gives no usable stamps, so its frames are stamped on arrival, which jitters"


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
        is_pair = self._count == 2 if self._count else is_side_by_side(image.shape[1], image.shape[0])
        return halves(image) if is_pair else (np.ascontiguousarray(image),)
