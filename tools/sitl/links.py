"""The rig's ends of its links."""

from collections.abc import Container
from contextlib import suppress

from companion.sim.autopilot.rig import LinkEnd, PseudoTerminal
from drivers.mavlink.ports import Port
from drivers.mavlink.protocol import Framer, Message, mavlink


class PortEnd:
    url = ""

    def __init__(self, port: Port) -> None:
        self._port = port

    def fileno(self) -> int:
        return self._port.fileno()

    def read(self) -> bytes:
        with suppress(BlockingIOError):
            return self._port.read()
        return b""

    def write(self, data: bytes) -> None:
        with suppress(BlockingIOError):
            self._port.write(data)

    def close(self) -> None:
        self._port.close()


class Link:
    def __init__(self, end: LinkEnd) -> None:
        self.end, self._framer = end, Framer()
        self._encoder = mavlink.MAVLink(None, 245, mavlink.MAV_COMP_ID_MISSIONPLANNER)

    def receive(self, wanted: Container[int]) -> list[Message]:
        return [each.decode() for each in self._framer.feed(self.end.read()) if each.message_id in wanted]

    def send(self, *messages: Message) -> None:
        data = b""
        for message in messages:
            data += message.pack(self._encoder)
            self._encoder.seq = (self._encoder.seq + 1) % 256
        self.end.write(data)


class Cable:
    """Two pseudo-terminals joined, as the serial cable from PX4 to the daemon."""

    def __init__(self) -> None:
        self.px4, self.daemon, self._framer = PseudoTerminal(), PseudoTerminal(), Framer()

    def carry(self) -> list[Message]:
        """Returns the landing targets that passed."""
        if data := self.px4.read():
            self.daemon.write(data)
        if data := self.daemon.read():
            self.px4.write(data)
        packets = self._framer.feed(data)
        return [each.decode() for each in packets if each.message_id == mavlink.MAVLINK_MSG_ID_LANDING_TARGET]

    def close(self) -> None:
        self.px4.close()
        self.daemon.close()
