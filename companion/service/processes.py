"""Starts the daemon's child processes, and passes objects between them."""

import ctypes
import os
import pickle
import select
import signal
import socket
import struct
import subprocess
import sys
from collections import deque
from collections.abc import Sequence
from contextlib import suppress

_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
_PR_SET_PDEATHSIG = 1

_LENGTH = struct.Struct("<I")
_READ_BYTES = 1 << 18
_MOST_WAITING = 512  # about two seconds of IMU


def module_command(name: str) -> tuple[str, ...]:
    return sys.executable, "-P", "-m", name


def spawn(command: Sequence[str], ends: Sequence[socket.socket]) -> "subprocess.Popen[bytes]":
    """The child gets these sockets, with their numbers as its arguments. They are closed here."""
    try:
        return subprocess.Popen(
            [*command, *(str(each.fileno()) for each in ends)],
            pass_fds=[each.fileno() for each in ends],
            stdin=subprocess.DEVNULL,
            env=os.environ | _ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(sys.path)},
            process_group=0,  # Ctrl-C is for us alone
        )
    finally:
        for each in ends:
            each.close()


def die_with_parent() -> None:
    """The channel closing ends a healthy child; this also ends one that hangs."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


class Channel:
    """Pickled objects between two of our own processes, over a socket pair. Its queue is bounded."""

    def __init__(self, end: socket.socket, most_waiting: int = _MOST_WAITING) -> None:
        self.dropped = 0
        end.setblocking(False)
        self._socket = end
        self._waiting: deque[object] = deque(maxlen=most_waiting)
        self._unsent = memoryview(b"")
        self._unread = bytearray()
        self._inbox = memoryview(bytearray(_READ_BYTES))  # a new one for each read would riddle the heap

    def fileno(self) -> int:
        return self._socket.fileno()

    def send(self, item: object) -> None:
        """If the other side has stopped reading, the oldest waiting items are lost."""
        self.dropped += len(self._waiting) == self._waiting.maxlen
        self._waiting.append(item)
        self.flush()

    def flush(self) -> bool:
        """Sends what the socket takes without waiting. Returns whether anything is left to send."""
        try:
            while self._unsent or self._waiting:
                if not self._unsent:
                    body = pickle.dumps(self._waiting.popleft(), pickle.HIGHEST_PROTOCOL)
                    self._unsent = memoryview(_LENGTH.pack(len(body)) + body)
                self._unsent = self._unsent[self._socket.send(self._unsent) :]
        except OSError as error:
            return isinstance(error, BlockingIOError)  # otherwise it is closed, which `receive` reports
        return False

    def drain(self, patience_s: float | None) -> None:
        """The one call that waits: until all is sent, or the other side has taken nothing for so long."""
        while self.flush() and select.select([], [self], [], patience_s)[1]:
            pass

    def receive(self) -> list[object]:
        """Raises EOFError once the other side has gone."""
        try:
            size = self._socket.recv_into(self._inbox)
        except BlockingIOError:
            return []
        except OSError as error:
            raise EOFError from error
        if not size:
            raise EOFError
        self._unread += self._inbox[:size]
        items = []
        while len(self._unread) >= _LENGTH.size:
            end = _LENGTH.size + _LENGTH.unpack_from(self._unread)[0]
            if len(self._unread) < end:
                break
            items.append(pickle.loads(self._unread[_LENGTH.size : end]))
            del self._unread[:end]
        return items

    def close(self) -> None:
        self._socket.close()


class Child:
    """One process at a time, and the channel to it. Only `close` ever waits."""

    def __init__(self, command: Sequence[str]) -> None:
        self.channel: Channel | None = None
        self._command = command
        self._process: subprocess.Popen[bytes] | None = None
        self._killed: list[subprocess.Popen[bytes]] = []

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    def start(self, other_end: socket.socket | None = None) -> Channel:
        """After an OSError, call `kill`."""
        ours, theirs = socket.socketpair()
        self.channel = Channel(ours)
        self._process = spawn(self._command, [theirs, *([other_end] if other_end else [])])
        return self.channel

    def kill(self) -> None:
        if self._process:
            self._process.kill()
            self._killed.append(self._process)
        if self.channel:
            self.channel.close()
        self._process = self.channel = None

    def reap(self) -> None:
        self._killed = [process for process in self._killed if process.poll() is None]

    def close(self, patience_s: float) -> None:
        """The channel closing tells it to finish its work."""
        if self.channel and self._process:
            self.channel.close()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(timeout=patience_s)
        self.kill()
        for process in self._killed:
            with suppress(subprocess.TimeoutExpired):
                process.wait(timeout=1)
