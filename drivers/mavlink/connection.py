"""Keeps a port open: packets in, the outbox out, and another try whenever it fails."""

import errno
import os
from collections.abc import Callable
from contextlib import suppress

from drivers.mavlink.framing import Framer, Packet
from drivers.mavlink.notices import Notices
from drivers.mavlink.outbox import Outbox
from drivers.mavlink.ports import Port
from drivers.mavlink.signing import Signing
from drivers.samples import NS_PER_S

_RETRY_NS = NS_PER_S // 4
_DEAD_AFTER_NS = 5 * NS_PER_S
_REMEDIES = {
    errno.ENOENT: "check the cable and link.url",
    errno.EACCES: "add this user to the dialout group",
    errno.EAGAIN: "another program has locked it",
    errno.EADDRINUSE: "another program is using it",
}


class Connection:
    def __init__(
        self, name: str, open_port: Callable[[], Port], notices: Notices, signing: Signing | None = None
    ) -> None:
        self.outbox = Outbox(signing)
        self.received_bytes = 0
        self._signing = signing
        self._refusals: set[str] = set()
        self.port: Port | None = None
        self.opened_ns = 0
        self._name, self._open_port, self._notices = name, open_port, notices
        self._framer = Framer()
        self._retry_ns = 0
        self._heard_ns = 0
        self._complaint: str | None = None

    def receive(self, now_ns: int) -> list[Packet]:
        try:
            if self.port is None and now_ns >= self._retry_ns:
                self._open(now_ns)
            return self._read(self.port, now_ns) if self.port else []
        except OSError as error:
            self._fail(error, now_ns)
            return []

    def flush(self, now_ns: int) -> None:
        try:
            if self.port:
                self.outbox.flush(self.port, now_ns)
        except OSError as error:
            self._fail(error, now_ns)

    def close(self) -> None:
        if self.port:
            with suppress(OSError):
                self.port.close()
        self.port = None

    def _open(self, now_ns: int) -> None:
        self.port = self._open_port()
        self.opened_ns = self._heard_ns = now_ns
        self._framer = Framer()
        self.outbox.clear()

    def _read(self, port: Port, now_ns: int) -> list[Packet]:
        try:
            data = port.read()
        except BlockingIOError:
            if port.fails_silently and now_ns - self._heard_ns > _DEAD_AFTER_NS:
                raise OSError("nothing arrives") from None
            return []
        self._heard_ns = now_ns
        if data and self._complaint:
            self._notices.info(f"Link {self._name} is up")
            self._complaint = None
        self.received_bytes += len(data)
        return [packet for packet in self._framer.feed(data) if self._is_genuine(packet, now_ns)]

    def _is_genuine(self, packet: Packet, now_ns: int) -> bool:
        fault = self._signing.fault_in(packet, now_ns) if self._signing else None
        if fault and fault not in self._refusals:
            self._refusals.add(fault)
            self._notices.warning(f"Ignoring messages that are {fault}, first from system {packet.sender[0]}")
        return fault is None

    def _fail(self, error: OSError, now_ns: int) -> None:
        self.close()
        self._retry_ns = now_ns + _RETRY_NS
        number = error.errno or 0
        reason = os.strerror(number) if number > 0 else str(error)
        if number in _REMEDIES:
            reason += f" ({_REMEDIES[number]})"
        if reason != self._complaint:
            self._notices.warning(f"Link {self._name} is down: {reason}. Retrying.")
            self._complaint = reason
