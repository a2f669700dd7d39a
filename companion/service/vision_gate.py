"""Holds poses back while they have no vision in them: they would only hand the autopilot its own GPS again."""

from dataclasses import replace

from companion.config.schema import OutputConfig
from drivers.samples import Event, NavigationPose


class VisionGate:
    def __init__(self, config: OutputConfig) -> None:
        self._config = config
        self._is_shut = self._has_passed_any = False
        self._resumptions = 0
        self._events: list[Event] = []

    def admit(self, pose: NavigationPose) -> NavigationPose | None:
        """The pose to send. Its reset counter also counts each return from silence."""
        if pose.vision_age_s > self._config.max_without_vision_s and not self._config.only_source:
            if not self._is_shut and self._has_passed_any:
                self._events.append(Event(pose.time_ns, "warning", "No vision: poses are not sent"))
            elif not self._is_shut:
                self._events.append(Event(pose.time_ns, "info", "Poses wait for vision"))
            self._is_shut = True
            return None
        if self._is_shut:
            self._resumptions += self._has_passed_any
            text = "Vision is back: poses are sent again" if self._has_passed_any else "Vision is in use: sending poses"
            self._events.append(Event(pose.time_ns, "info", text))
        self._is_shut, self._has_passed_any = False, True
        return replace(pose, reset_counter=(pose.reset_counter + self._resumptions) % 256)

    def take_events(self) -> list[Event]:
        events, self._events = self._events, []
        return events
