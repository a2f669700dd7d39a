"""Tells glibc when to hand freed memory back to the kernel. Other C libraries are left as they are."""

import ctypes
import time
from collections.abc import Callable
from contextlib import suppress

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_TRIM_EVERY_S = 20.0


def keep_freed_memory() -> None:
    """Otherwise glibc hands image-sized blocks back at once, and each frame pays for their page faults again."""
    with suppress(OSError, AttributeError):
        set_option = ctypes.CDLL(None).mallopt
        set_option(_TRIM_THRESHOLD, 256 << 20)
        set_option(_MMAP_THRESHOLD, 32 << 20)


class HeapTrimmer:
    """Hands free pages back now and then. Otherwise the holes that every burst leaves in the heap add up."""

    def __init__(self, clock_s: Callable[[], float] = time.monotonic) -> None:
        self._clock_s = clock_s
        self._due_s = clock_s() + _TRIM_EVERY_S

    def trim_if_due(self) -> None:
        if (now_s := self._clock_s()) >= self._due_s:
            self._due_s = now_s + _TRIM_EVERY_S
            with suppress(OSError, AttributeError):
                ctypes.CDLL(None).malloc_trim(ctypes.c_size_t(0))
