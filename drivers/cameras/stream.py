"""Stamped frames from another program, such as a simulator, over a Unix socket. docs/cameras.md has the format."""

import select
import socket
import struct

import numpy as np

from drivers.cameras.live import GRAB_WAIT_S, Capture, Device, Motion, Stamp
from drivers.samples import Frame

_HEADER = struct.Struct("<4sqHHBB")  # mark, stamp in ns, width, height, images, 1 if on the autopilot's boot clock
_MARK = b"CFR1"
_MOST_BYTES = 1 << 26


def packed(frame: Frame, is_on_boot_clock: bool) -> bytes:
    height, width = frame.images[0].shape
    header = _HEADER.pack(_MARK, frame.time_ns, width, height, len(frame.images), is_on_boot_clock)
    return b"".join([header, *(image.tobytes() for image in frame.images)])


class SocketDevice(Device):
    def __init__(self, path: str) -> None:
        self._socket, self._unread = socket.socket(socket.AF_UNIX), bytearray()
        try:
            self._socket.connect(path)
        except OSError:
            self._socket.close()
            raise OSError("nothing listens there") from None

    def grab(self) -> list[Capture | Motion]:
        if not self._has(_HEADER.size):
            return []
        mark, stamp_ns, width, height, count, is_on_boot_clock = _HEADER.unpack_from(self._unread)
        if mark != _MARK or not 0 < width * height * count <= _MOST_BYTES:
            raise OSError("what it sends is not frames")
        if not self._has(_HEADER.size + width * height * count):
            return []
        images = np.frombuffer(self._unread, np.uint8, offset=_HEADER.size).reshape(count, height, width)
        self._unread = bytearray()
        return [Capture(Stamp(stamp_ns, is_on_boot_clock=bool(is_on_boot_clock)), tuple(images))]

    def close(self) -> None:
        self._socket.close()

    def _has(self, size: int) -> bool:
        while len(self._unread) < size:
            if not select.select([self._socket], [], [], GRAB_WAIT_S)[0]:
                return False
            if not (data := self._socket.recv(size - len(self._unread))):
                raise OSError("the other end has closed")
            self._unread += data
        return True
