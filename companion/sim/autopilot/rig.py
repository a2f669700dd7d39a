"""Connects a simulated Pixhawk to the real daemon in real time, over a pseudo-terminal or a loopback socket."""

import json
import os
import select
import socket
import subprocess
import sys
import time
import tty
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Protocol, Self

from companion.sim.autopilot.pixhawk import Pixhawk
from drivers.samples import NS_PER_S

_READ_BYTES = 65536
_LONGEST_WAIT_S = 0.005


class LinkEnd(Protocol):
    url: str  # the companion's link.url

    def fileno(self) -> int: ...

    def read(self) -> bytes: ...

    def write(self, data: bytes) -> None:
        """As on a real link, bytes that do not fit in the receiver's buffer are lost."""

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
    """Listens on a free port, and sends to the last sender."""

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


def play(pixhawk: Pixhawk, link: LinkEnd, on_step: Callable[[], None] = lambda: None) -> None:
    """Plays in real time until the samples run out. An exception from `on_step` ends it early."""
    while not pixhawk.finished:
        incoming = link.read()
        if outgoing := pixhawk.exchange(time.monotonic_ns(), incoming):
            link.write(outgoing)
        on_step()
        select.select([link], [], [], min(max(pixhawk.next_sample_in_ns / NS_PER_S, 0), _LONGEST_WAIT_S))


_START_LIMIT_S = 90.0
_STOP_LIMIT_S = 10.0


class DaemonError(Exception):
    """The daemon failed. The message ends with the last lines of its log."""


class DaemonRig:
    """A context manager. The daemon's camera plays `recording`; its log and state go into `directory`.

    With no recording, it runs on the external odometry that the Pixhawk forwards.
    """

    def __init__(self, link: LinkEnd, recording: Path | None, directory: Path, overrides: Sequence[str] = ()) -> None:
        self._link = link
        self.log_path = directory / "daemon.log"
        self._ready_text = "Vision is ready" if recording else "Started"
        source = {"camera.source": f"folder:{recording.resolve()}"} if recording else {"odometry.source": "external"}
        settings = {"link.url": link.url, "log.directory": str(directory.resolve()), **source}
        # As JSON, so that no character of a path is read as YAML.
        quoted = [f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in settings.items()]
        options = [word for setting in (*quoted, *overrides) for word in ("--set", setting)]
        with self.log_path.open("wb") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "companion", "run", *options],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        self.stop()
        # The daemon outlives a bug in either tier, so its exit status alone would not show one.
        found, rest = self.log().partition("Traceback (most recent call last)")[1:]
        if found and kind is None:
            raise DaemonError(f"The daemon logged an exception in {self.log_path}:\n{found}{rest[:4000]}")

    def log(self) -> str:
        return self.log_path.read_text(errors="replace")

    def failure(self, what: str) -> DaemonError:
        log_tail = "\n".join(self.log().splitlines()[-15:])
        return DaemonError(f"{what} The end of {self.log_path}:\n{log_tail}")

    def wait_for(self, text: str) -> None:
        deadline = time.monotonic() + _START_LIMIT_S
        while text not in self.log():
            self._check_running()
            if time.monotonic() > deadline:
                raise self.failure(f"The daemon never said '{text}'.")
            time.sleep(0.05)

    def fly(self, pixhawk: Pixhawk, on_step: Callable[[], None] = lambda: None) -> None:
        """The flight starts when the daemon is ready for it."""

        def step() -> None:
            self._check_running()
            on_step()

        self.wait_for(self._ready_text)
        play(pixhawk, self._link, step)

    def stop(self) -> int:
        self.process.terminate()
        try:
            return self.process.wait(_STOP_LIMIT_S)
        except subprocess.TimeoutExpired:
            self.process.kill()
            return self.process.wait()

    def _check_running(self) -> None:
        if (status := self.process.poll()) is not None:
            raise self.failure(f"The daemon stopped with status {status}.")
