"""Logs events at once, and sends them to the pilot as STATUSTEXT at a rate that cannot crowd out poses."""

import logging
from collections import deque
from collections.abc import Callable
from dataclasses import replace

from companion.causes import with_remedy
from drivers.mavlink.protocol import Message, mavlink
from drivers.samples import NS_PER_S, Event

_LOG = logging.getLogger(__name__)
_LEVELS = {
    "info": (logging.INFO, mavlink.MAV_SEVERITY_INFO),
    "warning": (logging.WARNING, mavlink.MAV_SEVERITY_WARNING),
    "error": (logging.ERROR, mavlink.MAV_SEVERITY_ERROR),
}
_CHUNK_BYTES = 50
_LONGEST_TEXT = 5 * _CHUNK_BYTES - 1
_NS_PER_CHUNK = NS_PER_S // 2
_BURST_NS = 5 * _NS_PER_CHUNK
_WAITING_TEXTS = 6
_OUT_OF_DATE_NS = 10 * NS_PER_S


class Announcer:
    def __init__(self, send: Callable[[Message], None]) -> None:
        self._send = send
        # In a flood the oldest go, so that the pilot's last message shows the present state.
        self._waiting: deque[tuple[int, Event]] = deque(maxlen=_WAITING_TEXTS)
        self._paid_until_ns = 0
        self._text_id = 0

    def announce(self, event: Event, now_ns: int) -> None:
        event = replace(event, text=with_remedy(event.text, event.code))
        _LOG.log(_LEVELS[event.severity][0], "%s", event.text)
        if not self._waiting or self._waiting[-1][1].text != event.text:
            self._waiting.append((now_ns, event))

    def send_due(self, now_ns: int) -> None:
        while self._waiting and self._paid_until_ns <= now_ns + _BURST_NS:
            announced_ns, event = self._waiting.popleft()
            if now_ns - announced_ns > _OUT_OF_DATE_NS:
                continue
            for message in self._chunks(event):
                self._send(message)
                self._paid_until_ns = max(self._paid_until_ns, now_ns) + _NS_PER_CHUNK

    def _chunks(self, event: Event) -> list[Message]:
        severity = _LEVELS[event.severity][1]
        text = event.text.encode("ascii", "replace")[:_LONGEST_TEXT]
        if len(text) <= _CHUNK_BYTES:
            return [mavlink.MAVLink_statustext_message(severity, text)]
        self._text_id = self._text_id % 0xFFFF + 1
        # A chunk that is not full marks the end, so a text that fills its last chunk gets an empty one.
        starts = range(0, len(text) + 1, _CHUNK_BYTES)
        return [
            mavlink.MAVLink_statustext_message(severity, text[start : start + _CHUNK_BYTES], self._text_id, number)
            for number, start in enumerate(starts)
        ]
