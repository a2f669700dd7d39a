"""The map process: the map tier and its file. Its argument is its socket to the daemon."""

import math
import select
import socket
import sys
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

import cv2

from companion.mapping.atlas import SavedMap
from companion.mapping.file import read_map, write_map
from companion.mapping.tier import MapTier
from companion.service.map_process import MapAnswer, MapSetup, MapTask
from companion.service.memory import HeapTrimmer, keep_freed_memory
from companion.service.processes import Channel
from drivers.errors import InputError
from drivers.samples import Event

# A restart in the air must find the ground below in the file, and a large map must not wear the disk out.
_SAVE_EVERY_S, _KEYFRAMES_SAVED_EACH_S = 3.0, 20


class MapWorker:
    def __init__(self, setup: MapSetup, is_flying: bool) -> None:
        """A daemon that starts in the air is taken to have been running before, and goes on with what it saved."""
        self._setup, self._warnings = setup, list[str]()
        resumes = (setup.resumes or is_flying) and setup.saved.exists()
        if setup.is_scratch and not resumes:
            with suppress(OSError):
                setup.saved.unlink()
        given, self._may_save = None, True
        try:
            given = read_map(path) if (path := setup.saved if resumes else setup.given) else None
        except InputError as error:  # it was sound when the daemon started
            self._warnings.append(f"Map not used: {error}")
            self._may_save = setup.is_scratch
        self._tier = MapTier(given)
        self._writer = ThreadPoolExecutor(1)  # so that no fix waits for the disk
        self._writing: Future[None] | None = None
        self._saved_s, self._saved_revision, self._has_failed = -math.inf, self._tier.revision, False

    def answer(self, task: MapTask) -> MapAnswer:
        fix, state = self._tier.add(task.snapshot, task.placement), self._tier.state
        is_due = time.monotonic() - self._saved_s > max(_SAVE_EVERY_S, state.keyframes / _KEYFRAMES_SAVED_EACH_S)
        if is_due and (self._writing is None or self._writing.done()):
            self._save()
        texts, self._warnings = self._warnings, []
        return MapAnswer(fix, state, self._tier.take_events() + [Event(0, "warning", text) for text in texts])

    def close(self) -> None:
        self._save()
        self._writer.shutdown()

    def _save(self) -> None:
        is_news = self._tier.revision != self._saved_revision or self._has_failed
        if self._may_save and self._tier.extends_given and is_news and (saved := self._tier.saved()).keyframes:
            self._saved_s, self._saved_revision = time.monotonic(), self._tier.revision
            self._writing = self._writer.submit(self._write, saved)

    def _write(self, saved: SavedMap) -> None:
        try:
            write_map(self._setup.saved, saved)
            self._has_failed = False
        except InputError as error:
            if not (self._has_failed or self._setup.is_scratch):
                self._warnings.append(f"Map not saved: {error}")
            self._has_failed = True


def _items(channel: Channel) -> Iterator[object]:
    """Until the daemon closes the channel."""
    with suppress(EOFError):
        while True:
            select.select([channel], [channel] * channel.flush(), [])
            yield from channel.receive()


def main() -> None:
    cv2.setNumThreads(1)
    keep_freed_memory()
    channel, heap = Channel(socket.socket(fileno=int(sys.argv[1]))), HeapTrimmer()
    items, worker = _items(channel), None
    setup = next(items, None)
    for task in items:
        assert isinstance(setup, MapSetup) and isinstance(task, MapTask)
        worker = worker or MapWorker(setup, task.is_flying)
        channel.send(worker.answer(task))
        heap.trim_if_due()
    if worker:
        worker.close()


if __name__ == "__main__":
    main()
