"""A loopback link that notes when each datagram was on the wire, so that the simulator's own delays do not count."""

import socket
import struct
import time
from collections.abc import Iterator

from pymavlink.dialects.v20 import common as mavlink

from companion.sim.autopilot.messages import Message
from companion.sim.autopilot.rig import LoopbackUdp
from drivers.samples import NS_PER_S

_SO_TIMESTAMPNS, _TIMESPEC = 35, struct.Struct("ll")  # Linux's
_READ_BYTES = 65536
Stamped = list[tuple[int, bytes]]  # on the wall clock, as the kernel's stamps are


class StampedUdp(LoopbackUdp):
    def __init__(self) -> None:
        super().__init__()
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self.sent: Stamped = []
        self.arrived: Stamped = []

    def write(self, data: bytes) -> None:
        self.sent.append((time.time_ns(), data))
        super().write(data)

    def _receive(self) -> tuple[bytes, tuple[str, int]]:
        data, ancillary, _, peer = self._socket.recvmsg(_READ_BYTES, socket.CMSG_SPACE(_TIMESPEC.size))
        seconds, nanoseconds = _TIMESPEC.unpack(ancillary[0][2])
        self.arrived.append((seconds * NS_PER_S + nanoseconds, data))
        return data, peer


def messages_in(datagrams: Stamped, *kinds: str) -> Iterator[tuple[int, Message]]:
    parser = mavlink.MAVLink(None)
    for time_ns, data in datagrams:
        yield from ((time_ns, each) for each in parser.parse_buffer(data) or [] if each.get_type() in kinds)
