"""The simulated Pixhawk's end of a pseudo-terminal or a loopback socket, and playing it there in real time."""

import os
import select
import socket
import time
import tty
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from companion.sim.autopilot.pixhawk import Pixhawk
from drivers.samples import NS_PER_S

_READ_BYTES = 65536
_LONGEST_WAIT_S = 0.005


class Wire(Protocol):
    url: str  # the companion's link.url

    def fileno(self) -> int: ...

    def read(self) -> bytes: ...

    def write(self, data: bytes) -> None:
        """As on a real wire, what the other side has no room for is lost."""

    def close(self) -> None: ...


class PseudoTerminal:
    def __init__(self) -> None:
        # Holding the companion's end open too keeps ours from failing while the companion is away.
        self._ours, self._theirs = os.openpty()
        tty.setraw(self._theirs)
        os.set_blocking(self._ours, False)
        self.url = os.ttyname(self._theirs)

    def fileno(self) -> int:
        return self._ours

    def read(self) -> bytes:
        with suppress(BlockingIOError):
            return os.read(self._ours, _READ_BYTES)
        return b""

    def write(self, data: bytes) -> None:
        with suppress(BlockingIOError):
            os.write(self._ours, data)

    def close(self) -> None:
        os.close(self._ours)
        os.close(self._theirs)


class LoopbackUdp:
    """Listens on a free port, and sends to whoever spoke last."""

    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", 0))
        self._socket.setblocking(False)
        self._peer: tuple[str, int] | None = None
        self.url = f"udpout:127.0.0.1:{self._socket.getsockname()[1]}"

    def fileno(self) -> int:
        return self._socket.fileno()

    def read(self) -> bytes:
        data = b""
        with suppress(BlockingIOError):
            while True:
                datagram, self._peer = self._receive()
                data += datagram
        return data

    def write(self, data: bytes) -> None:
        if self._peer:
            with suppress(OSError):
                self._socket.sendto(data, self._peer)

    def close(self) -> None:
        self._socket.close()

    def _receive(self) -> tuple[bytes, tuple[str, int]]:
        return self._socket.recvfrom(_READ_BYTES)


def play(pixhawk: Pixhawk, wire: Wire, on_step: Callable[[], None] = lambda: None) -> None:
    """Until the samples run out. An exception from `on_step` ends it early."""
    while not pixhawk.finished:
        incoming = wire.read()
        if outgoing := pixhawk.exchange(time.monotonic_ns(), incoming):
            wire.write(outgoing)
        on_step()
        select.select([wire], [], [], min(max(pixhawk.next_sample_in_ns / NS_PER_S, 0), _LONGEST_WAIT_S))
