"""Tells the pilot when vision, the GPS or the poses come and go, and why no pose has come yet."""

from typing import Literal

from companion.navigation import tuning
from companion.navigation.status import Phase, SourceStatus
from drivers.samples import NS_PER_S, Event


class Announcements:
    def __init__(self, events: list[Event]) -> None:
        self._events = events
        self._is_tracking: bool | None = None  # None until vision has first been tracking
        self._explain_from_ns: int | None = None
        self._explained = ""
        self._has_poses = False
        self._gps = Phase.WAITING

    def _say(self, time_ns: int, severity: Literal["info", "warning", "error"], text: str) -> None:
        self._events.append(Event(time_ns, severity, text))

    def of_vision(self, time_ns: int, why_lost: str) -> None:
        if not why_lost:
            if not self._is_tracking:
                self._say(time_ns, "info", f"Vision tracking {'started' if self._is_tracking is None else 'regained'}")
            self._is_tracking = True
        elif self._is_tracking:
            self._is_tracking = False
            self._say(time_ns, "error", f"Vision tracking lost: {why_lost}")
        elif self._is_tracking is None:
            self._explain_from_ns = self._explain_from_ns or time_ns + tuning.EXPLAIN_AFTER_S * NS_PER_S
            if time_ns > self._explain_from_ns and why_lost != self._explained:
                self._explained, self._explain_from_ns = why_lost, time_ns + 2 * tuning.EXPLAIN_AFTER_S * NS_PER_S
                self._say(time_ns, "warning", f"No vision pose yet: {why_lost}")

    def of_poses(self, time_ns: int, why_none: str) -> None:
        """Only where the GPS alone was carrying them, as the loss of vision is announced anyway."""
        if why_none and self._has_poses and not self._is_tracking:
            self._say(time_ns, "error", f"Poses stop: {why_none}")
        self._has_poses = not why_none

    def of_gps(self, time_ns: int, status: SourceStatus) -> None:
        """Only a change that has lasted."""
        if status.phase is not self._gps and time_ns - status.since_ns >= 2 * NS_PER_S:
            self._gps = status.phase
            if status.phase is Phase.FUSING:
                self._say(time_ns, "info", "GPS is fused")
            else:
                verb = "rejected" if status.phase is Phase.REJECTED else "lost"
                self._say(time_ns, "warning", f"GPS {verb}: {status.reason}")

    def of_sending(self, time_ns: int, is_withheld: bool, has_sent: bool) -> None:
        """When poses that have no vision in them begin or cease to be withheld from the autopilot."""
        if not has_sent:
            self._say(time_ns, "info", "Poses wait for vision" if is_withheld else "Vision is in use: sending poses")
        elif is_withheld:
            self._say(time_ns, "warning", "No vision: poses are not sent")
        else:
            self._say(time_ns, "info", "Vision is back: poses are sent again")
