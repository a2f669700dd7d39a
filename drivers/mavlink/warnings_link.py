"""A second link that carries only our heartbeat and the messages for the pilot.

An autopilot forwards all of a port's unaddressed messages or none. With this link it can pass the texts on to the
ground station's radio while the poses stay on theirs.
"""

from collections.abc import Callable

from drivers.mavlink.connection import Connection, heartbeat
from drivers.mavlink.notices import Notices
from drivers.mavlink.ports import Port
from drivers.mavlink.protocol import Signing
from drivers.samples import NS_PER_S


class WarningsLink:
    def __init__(self, url: str, open_port: Callable[[], Port], notices: Notices, signing: Signing | None) -> None:
        self._connection = Connection(url, open_port, notices, signing)
        self.outbox = self._connection.outbox
        self.is_answered = False  # whether any MAVLink has come from its other end
        self._due_ns = self._heartbeat_ns = 0

    def poll(self, now_ns: int) -> None:
        """What arrives is only drained, and that need not be done at the IMU's rate."""
        if now_ns >= self._due_ns:
            self._due_ns = now_ns + NS_PER_S // 20
            if self._connection.receive(now_ns) and self._connection.port:
                self._connection.port.keep_peer()
                self.is_answered = True
            if now_ns >= self._heartbeat_ns:
                self._heartbeat_ns = now_ns + NS_PER_S
                self.outbox.send(heartbeat())
            self._connection.flush(now_ns, most_messages=1)  # PX4 has room to forward only two at a time

    def close(self) -> None:
        self._connection.close()
