"""Collects a driver's messages for the pilot, until its owner takes them."""

from collections.abc import Callable

from drivers.samples import Event


class Notices:
    def __init__(self, time_ns: Callable[[], int]) -> None:
        self._time_ns = time_ns
        self._events: list[Event] = []

    def info(self, text: str) -> None:
        self._events.append(Event(self._time_ns(), "info", text))

    def warning(self, text: str) -> None:
        self._events.append(Event(self._time_ns(), "warning", text))

    def error(self, text: str) -> None:
        self._events.append(Event(self._time_ns(), "error", text))

    def take(self) -> list[Event]:
        events, self._events = self._events, []
        return events
