"""The rig's ends of its links."""

from collections.abc import Container
from contextlib import suppress

from companion.sim.autopilot.rig import LinkEnd, PseudoTerminal
from drivers.mavlink.connection import COMPONENT_ID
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
    def __init__(self, end: LinkEnd, system: int = 245) -> None:
        self.end, self._framer = end, Framer()
        self._encoder = mavlink.MAVLink(None, system, mavlink.MAV_COMP_ID_MISSIONPLANNER)

    def receive(self, wanted: Container[int]) -> list[Message]:
        return [each.decode() for each in self._framer.feed(self.end.read()) if each.message_id in wanted]

    def send(self, *messages: Message) -> None:
        data = b""
        for message in messages:
            data += message.pack(self._encoder)
            self._encoder.seq = (self._encoder.seq + 1) % 256
        self.end.write(data)


class GroundStation:
    """A second client, on the telemetry radio. It only sends heartbeats, and notes what comes from the daemon."""

    _POSES = mavlink.MAVLINK_MSG_ID_VISION_POSITION_ESTIMATE, mavlink.MAVLINK_MSG_ID_ODOMETRY

    def __init__(self, end: LinkEnd) -> None:
        self.warnings: list[tuple[int, str]] = []  # with their times in microseconds
        self.poses = 0
        self._link = Link(end, system=255)

    def keep_up(self, time_us: int) -> None:
        if time_us % 1_000_000 == 0:
            self._link.send(
                mavlink.MAVLink_heartbeat_message(mavlink.MAV_TYPE_GCS, mavlink.MAV_AUTOPILOT_INVALID, 0, 0, 0, 3)
            )
        for message in (
            self._link.receive((mavlink.MAVLINK_MSG_ID_STATUSTEXT, *self._POSES)) if time_us % 100_000 == 0 else ()
        ):
            if message.get_srcComponent() != COMPONENT_ID:
                continue
            if message.get_msgId() in self._POSES:
                self.poses += 1
            elif message.severity <= mavlink.MAV_SEVERITY_WARNING and not message.chunk_seq:
                self.warnings.append((time_us, message.text))


class Cable:
    """Two pseudo-terminals joined, as the serial cable from the autopilot to the daemon."""

    def __init__(self) -> None:
        self.autopilot, self.daemon, self._framer = PseudoTerminal(), PseudoTerminal(), Framer()

    def carry(self) -> list[Message]:
        """Returns the landing targets that passed."""
        if data := self.autopilot.read():
            self.daemon.write(data)
        if data := self.daemon.read():
            self.autopilot.write(data)
        packets = self._framer.feed(data)
        return [each.decode() for each in packets if each.message_id == mavlink.MAVLINK_MSG_ID_LANDING_TARGET]

    def close(self) -> None:
        self.autopilot.close()
        self.daemon.close()
