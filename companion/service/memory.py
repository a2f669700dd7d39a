"""Tells glibc when to hand freed memory back to the kernel. Other C libraries are left as they are."""

import ctypes
from contextlib import suppress

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def keep_freed_memory() -> None:
    """Otherwise glibc hands image-sized blocks back at once, and each frame pays for their page faults again."""
    with suppress(OSError, AttributeError):
        set_option = ctypes.CDLL(None).mallopt
        set_option(_TRIM_THRESHOLD, 256 << 20)
        set_option(_MMAP_THRESHOLD, 32 << 20)
