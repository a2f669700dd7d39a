"""Tells systemd that the daemon is up and its loop is running. Without NOTIFY_SOCKET it does nothing."""

import os
import socket
from contextlib import suppress

_LONGEST_PAUSE_NS = 1_000_000_000
_START_EXTENSION_US = 60_000_000


class Notifier:
    def __init__(self) -> None:
        # Taken out of the environment, so that no child process can feed the watchdog.
        address, timeout_us, pid = (
            os.environ.pop(name, "") for name in ("NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID")
        )
        self._address = f"\0{address[1:]}" if address.startswith("@") else address
        is_watched = timeout_us.isdecimal() and pid in ("", str(os.getpid()))
        self._pause_ns = min(1000 * int(timeout_us) // 4, _LONGEST_PAUSE_NS) if is_watched else None
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        self._is_ready, self._due_ns, self._status = False, 0, ""

    def keep_alive(self, now_ns: int) -> None:
        """Only the flight loop may call this, so that the watchdog fires when the loop stops."""
        self._is_ready = self._is_ready or self._send("READY=1")
        if self._pause_ns is not None and now_ns >= self._due_ns and self._send("WATCHDOG=1"):
            self._due_ns = now_ns + self._pause_ns

    def extend_start(self) -> None:
        """While it is called, systemd waits for the start beyond its usual limit."""
        self._send(f"EXTEND_TIMEOUT_USEC={_START_EXTENSION_US}")

    def show(self, status: str) -> None:
        if status != self._status and self._send(f"STATUS={' '.join(status.split())}"):
            self._status = status

    def close(self) -> None:
        self._send("STOPPING=1")
        self._socket.close()

    def _send(self, text: str) -> bool:
        """False if it should be tried again."""
        with suppress(OSError):
            return not self._address or bool(self._socket.sendto(text.encode(errors="replace"), self._address))
        return False
