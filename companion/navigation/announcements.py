"""Tells the pilot when vision or the GPS comes and goes, and why no pose has come yet."""

from companion.navigation.status import Phase, SourceStatus
from drivers.samples import NS_PER_S, Event

_EXPLAIN_WAIT_AFTER_NS = 5 * NS_PER_S
_EXPLAIN_AGAIN_AFTER_NS = 10 * NS_PER_S
_GPS_SETTLES_NS = 2 * NS_PER_S


class Announcements:
    def __init__(self, events: list[Event]) -> None:
        self._events = events
        self._vision: bool | None = None  # None until it has first been tracking
        self._explain_from_ns: int | None = None
        self._explained = ""
        self._sending = False
        self._gps = Phase.WAITING

    def of_vision(self, time_ns: int, obstacle: str | None) -> None:
        if obstacle is None:
            if not self._vision:
                self._events.append(
                    Event(time_ns, "info", f"Vision tracking {'started' if self._vision is None else 'regained'}")
                )
            self._vision = True
        elif self._vision:
            self._vision = False
            self._events.append(Event(time_ns, "error", f"Vision tracking lost: {obstacle}"))
        elif self._vision is None:
            self._explain_from_ns = self._explain_from_ns or time_ns + _EXPLAIN_WAIT_AFTER_NS
            if time_ns > self._explain_from_ns and obstacle != self._explained:
                self._explained, self._explain_from_ns = obstacle, time_ns + _EXPLAIN_AGAIN_AFTER_NS
                self._events.append(Event(time_ns, "warning", f"No vision pose yet: {obstacle}"))

    def of_output(self, time_ns: int, obstacle: str | None) -> None:
        """Only where the GPS alone was carrying it, as the loss of vision is announced anyway."""
        if obstacle and self._sending and not self._vision:
            self._events.append(Event(time_ns, "error", f"Poses stop: {obstacle}"))
        self._sending = obstacle is None

    def of_gps(self, time_ns: int, status: SourceStatus) -> None:
        if status.phase is self._gps or time_ns - status.since_ns < _GPS_SETTLES_NS:
            return
        self._gps = status.phase
        if status.phase is Phase.FUSING:
            self._events.append(Event(time_ns, "info", "GPS is fused"))
        elif status.phase is Phase.REJECTED:
            self._events.append(Event(time_ns, "warning", f"GPS rejected: {status.reason}"))
        else:
            self._events.append(Event(time_ns, "warning", f"GPS lost: {status.reason}"))
