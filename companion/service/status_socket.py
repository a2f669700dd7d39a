"""The daemon's health on a Unix socket in the log directory. Whoever connects gets one JSON object; nothing is read."""

import json
import logging
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from drivers.flightlog.layouts import as_json

_LOG = logging.getLogger(__name__)
_NAME = ".status"
_WAIT_S = 2.0


class StatusServer:
    """On a thread of its own, which even makes the socket: a disk or a client may stall."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._latest: tuple[float, dict[str, Any]] | None = None
        self._socket = socket.socket(socket.AF_UNIX)
        self._thread = threading.Thread(target=self._serve, daemon=True)

    def offer(self, health: dict[str, Any]) -> None:
        is_first, self._latest = self._latest is None, (time.monotonic(), health)
        if is_first:
            self._thread.start()

    def close(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        if self._thread.is_alive():
            self._thread.join(timeout=0.5)
        self._socket.close()

    def _serve(self) -> None:
        path = self._directory / _NAME
        try:
            if read_status(self._directory) is not None:
                raise OSError("another daemon has this log.directory")
            self._directory.mkdir(parents=True, exist_ok=True)
            path.unlink(missing_ok=True)
            with _short_address(self._directory) as address:
                self._socket.bind(address)
            path.chmod(0o660)
            self._socket.listen(8)
        except OSError as error:
            _LOG.warning("`companion status` will not work: %s: %s", path, error.strerror or error)
            return
        with suppress(OSError):  # which `close` brings about
            while True:
                self._answer(self._socket.accept()[0])
        with suppress(OSError):
            path.unlink()

    def _answer(self, client: socket.socket) -> None:
        assert self._latest
        offered_s, health = self._latest
        with client, suppress(OSError):
            client.settimeout(_WAIT_S)
            client.sendall(as_json({**health, "age_s": time.monotonic() - offered_s}) + b"\n")


def read_status(directory: Path) -> dict[str, Any] | None:
    """None if no daemon is there. TimeoutError if one is, and does not answer."""
    with socket.socket(socket.AF_UNIX) as client:
        client.settimeout(_WAIT_S)
        try:
            with _short_address(directory) as address:
                client.connect(address)
            with client.makefile("rb") as answer:
                line = answer.readline()
        except (FileNotFoundError, NotADirectoryError, ConnectionError):
            return None
    return dict(json.loads(line)) if line.endswith(b"\n") else None


@contextmanager
def _short_address(directory: Path) -> Iterator[str]:
    """A socket's path may have only 107 bytes, and a directory's may be longer."""
    descriptor = os.open(directory, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{descriptor}/{_NAME}"
    finally:
        os.close(descriptor)
