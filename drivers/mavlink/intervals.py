"""Sends SET_MESSAGE_INTERVAL requests one at a time, because an acknowledgement does not say which it answers."""

from drivers.mavlink.dialect import Message, mavlink
from drivers.mavlink.framing import Sender
from drivers.mavlink.outbox import COMPONENT_ID, Outbox
from drivers.samples import NS_PER_S

OFF, DEFAULT = -1, 0  # intervals with a meaning of their own
_ACK_WAIT_NS = NS_PER_S // 5
_TRIES = 2


def interval_us(rate_hz: float) -> int:
    return round(1e6 / rate_hz)


class IntervalRequests:
    def __init__(self, outbox: Outbox, autopilot: Sender) -> None:
        self._outbox, self._autopilot = outbox, autopilot
        self._waiting: dict[int, tuple[int, int]] = {}  # by message, in order: the interval and the tries so far
        self._in_flight: int | None = None
        self._gives_up_ns = 0

    @property
    def idle(self) -> bool:
        return not self._waiting and self._in_flight is None

    def ask(self, message_id: int, interval: int, *, urgent: bool = False) -> None:
        self._waiting[message_id] = interval, 0
        if urgent:
            self._waiting = {message_id: (interval, 0)} | self._waiting

    def on_ack(self, ack: Message) -> None:
        if ack.command != mavlink.MAV_CMD_SET_MESSAGE_INTERVAL or ack.target_component not in (0, COMPONENT_ID):
            return
        # The result is of no use: acceptance promises no rate, and what arrives is measured.
        if self._in_flight in self._waiting and self._waiting[self._in_flight][1] > 0:
            del self._waiting[self._in_flight]
        self._in_flight = None

    def tick(self, now_ns: int) -> None:
        if now_ns >= self._gives_up_ns:
            self._in_flight = None
        if self._in_flight is not None or not self._waiting:
            return
        message_id = next(iter(self._waiting))
        interval, tries = self._waiting.pop(message_id)
        if tries + 1 < _TRIES:
            # The retry goes last, so that an autopilot that never acknowledges delays nothing else by much.
            self._waiting[message_id] = interval, tries + 1
        self._in_flight, self._gives_up_ns = message_id, now_ns + _ACK_WAIT_NS
        self._outbox.send(
            mavlink.MAVLink_command_long_message(
                *self._autopilot, mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, tries, message_id, interval, 0, 0, 0, 0, 0
            )
        )
