"""Serial, UDP and TCP behind one interface that never waits. A port that has failed raises OSError."""

import fcntl
import os
import re
import socket
import sys
import termios
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import serial

from drivers.errors import InputError

_READ_BYTES = 4096  # bounds the work in one iteration of the caller's loop
_DATAGRAM_BYTES = 65536
_SIOCOUTQNSD = 0x894B  # Linux: bytes that a TCP socket has yet to send
_ADDRESS = re.compile(r"(udp|udpin|udpout|tcp|tcpin):([\w.-]*):(\d{1,5})", re.ASCII)

Address = tuple[str, int]


class Port(ABC):
    must_send_first = False  # the other side cannot know of us until we send
    fails_silently = False  # a dead peer may never show as an error

    @abstractmethod
    def fileno(self) -> int: ...

    @abstractmethod
    def read(self) -> bytes:
        """Some of what has arrived. Raises BlockingIOError if nothing has."""

    @abstractmethod
    def write(self, data: bytes) -> int:
        """Returns the number of bytes written. Raises BlockingIOError if the buffer is full."""

    @abstractmethod
    def close(self) -> None: ...

    def unsent_bytes(self) -> int:
        """What the kernel still holds of earlier writes."""
        return 0

    def keep_peer(self) -> None:  # noqa: B027
        """Called when the last read came from the autopilot, so that a port with several peers answers that one."""


class SerialPort(Port):
    def __init__(self, path: str, baud: int) -> None:
        try:
            # A zero inter-byte timeout sets VMIN to 1, so that an empty read means a hang-up and nothing else.
            self._serial = serial.Serial(path, baud, timeout=0, inter_byte_timeout=0, exclusive=True)
        except (ValueError, OverflowError, termios.error) as error:
            raise OSError(f"it does not take {baud} baud: {error}") from error

    def fileno(self) -> int:
        return self._serial.fileno()

    def read(self) -> bytes:
        return _unless_closed(os.read(self.fileno(), _READ_BYTES))

    def write(self, data: bytes) -> int:
        return os.write(self.fileno(), data)

    def unsent_bytes(self) -> int:
        return _queue_length(self.fileno(), termios.TIOCOUTQ)

    def close(self) -> None:
        if self.unsent_bytes():  # closing would wait for them
            with suppress(OSError, termios.error):
                self._serial.reset_output_buffer()
        self._serial.close()


class _SocketPort(Port):
    def __init__(self, kind: socket.SocketKind) -> None:
        self._socket = socket.socket(socket.AF_INET, kind)
        self._socket.setblocking(False)

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()

    def _or_close(self, attach: Callable[[Address], None], address: Address) -> None:
        try:
            attach(address)
        except BlockingIOError:
            pass  # still connecting: reads and writes say the same until it succeeds or fails
        except OSError:
            self.close()
            raise


class UdpServer(_SocketPort):
    """Sends to wherever the autopilot's datagrams come from."""

    def __init__(self, address: Address) -> None:
        super().__init__(socket.SOCK_DGRAM)
        self._or_close(self._socket.bind, address)
        self._last_source: Address | None = None
        self._peer: Address | None = None

    def read(self) -> bytes:
        data, self._last_source = self._socket.recvfrom(_DATAGRAM_BYTES)
        return data

    def keep_peer(self) -> None:
        self._peer = self._last_source

    def write(self, data: bytes) -> int:
        peer = self._peer or self._last_source
        return self._socket.sendto(data, peer) if peer else len(data)


class UdpClient(_SocketPort):
    must_send_first = True

    def __init__(self, address: Address) -> None:
        self._peer = socket.gethostbyname(address[0]), address[1]
        super().__init__(socket.SOCK_DGRAM)

    def read(self) -> bytes:
        return self._socket.recv(_DATAGRAM_BYTES)

    def write(self, data: bytes) -> int:
        return self._socket.sendto(data, self._peer)


class _TcpPort(_SocketPort):
    fails_silently = True

    def __init__(self) -> None:
        super().__init__(socket.SOCK_STREAM)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def read(self) -> bytes:
        return _unless_closed(self._socket.recv(_READ_BYTES))

    def write(self, data: bytes) -> int:
        return self._socket.send(data)

    def unsent_bytes(self) -> int:
        return _queue_length(self.fileno(), _SIOCOUTQNSD)


class TcpClient(_TcpPort):
    def __init__(self, address: Address) -> None:
        super().__init__()
        self._or_close(self._socket.connect, address)


class TcpServer(_TcpPort):
    """Listens until one peer connects. When that peer goes, the port fails and is opened anew."""

    def __init__(self, address: Address) -> None:
        super().__init__()
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._or_close(self._socket.bind, address)
        self._socket.listen(1)
        self.fails_silently = False
        self._listening = True

    def read(self) -> bytes:
        if self._listening:
            accepted, _ = self._socket.accept()  # inherits TCP_NODELAY
            accepted.setblocking(False)
            self._socket.close()
            self._socket, self._listening, self.fails_silently = accepted, False, True
            return b""
        return super().read()

    def write(self, data: bytes) -> int:
        return len(data) if self._listening else super().write(data)


_NETWORK_PORTS: dict[str, Callable[[Address], Port]] = {
    "udp": UdpServer,
    "udpin": UdpServer,
    "udpout": UdpClient,
    "tcp": TcpClient,
    "tcpin": TcpServer,
}


def is_serial(url: str) -> bool:
    return bool(url) and (url.startswith(("/", ".")) or ":" not in url)


def port_opener(url: str, baud: int, key: str = "link.url") -> Callable[[], Port]:
    """Checks the address now; opens it when called. Only looking up a host name can make that call wait."""
    if is_serial(url):
        return partial(SerialPort, url, baud)
    address = _ADDRESS.fullmatch(url)
    if not address or not 0 < int(address[3]) < 65536 or not _is_host(address[2]):
        raise InputError(
            f"{key}: cannot use '{url}'. Give a serial device such as /dev/ttyTHS2, or KIND:HOST:PORT, "
            f"where KIND is one of {', '.join(_NETWORK_PORTS)}."
        )
    return partial(_NETWORK_PORTS[address[1]], (address[2], int(address[3])))


def _is_host(host: str) -> bool:
    return all(0 < len(label) < 64 for label in host.removesuffix(".").split("."))


def _unless_closed(data: bytes) -> bytes:
    if not data:
        raise OSError("the other end has closed")
    return data


def _queue_length(descriptor: int, request: int) -> int:
    try:
        return int.from_bytes(fcntl.ioctl(descriptor, request, bytes(4)), sys.byteorder)
    except OSError:
        return 0  # not every driver can say
