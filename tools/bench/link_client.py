"""A stock pymavlink client that listens in on what the daemon writes to the pseudo-terminal."""

import os
import socket
import time

from pymavlink import mavutil

from companion.sim.autopilot.pixhawk import Received
from companion.sim.autopilot.rig import PseudoTerminal


class TappedTerminal(PseudoTerminal):
    """Every byte read is copied to a `mavutil` connection, over loopback, as a router would."""

    def __init__(self) -> None:
        super().__init__()
        self.poses: list[Received] = []
        # Left to itself it would load MAVLink 2 at the first such frame, stalling the flight.
        os.environ["MAVLINK20"] = "1"
        self._client = mavutil.mavlink_connection("udpin:127.0.0.1:0", dialect="common")
        self._relay = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._relay.connect(self._client.port.getsockname())

    def read(self) -> bytes:
        if data := super().read():
            self._relay.send(data)
        while message := self._client.recv_match(type="VISION_POSITION_ESTIMATE"):
            self.poses.append(Received(time.monotonic_ns(), message))
        return data

    def close(self) -> None:
        self._relay.close()
        self._client.close()
        super().close()
