"""The map process's files: which map it begins with, and when and where it saves its own."""

import math
import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from companion.mapping.atlas import SavedMap
from companion.mapping.file import read_map, write_map
from companion.mapping.tier import MapTier
from companion.service.map_process import MapSetup
from drivers.errors import InputError
from drivers.samples import Event

# A restart in the air must find the ground below in the file, and a large map must not wear the disk out.
_SAVE_EVERY_S, _KEYFRAMES_SAVED_EACH_S = 3.0, 20


class MapStore:
    def __init__(self, setup: MapSetup) -> None:
        self._setup, self._saved_file = setup, setup.saved
        self._writer = ThreadPoolExecutor(1)  # so that no fix waits for the disk
        self._writing: Future[None] | None = None
        self._warnings: deque[str] = deque()
        self._due_s, self._saved_revision, self._has_failed = -math.inf, 0, False

    def read(self) -> SavedMap | None:
        """What an earlier process saved of this flight, or else the given map."""
        setup = self._setup
        if setup.resumes and self._linked_file() == (setup.saved and setup.saved.resolve()):
            with suppress(InputError):
                return read_map(setup.resume_file)
        with suppress(OSError):
            setup.resume_file.unlink()  # it is an earlier flight's
        try:
            return read_map(setup.given) if setup.given else None
        except InputError as error:  # it was sound when the daemon started
            self._warnings.append(f"Map not used: {error}")
            self._saved_file = None  # a map in another frame must not take its place
            return None

    @property
    def is_due(self) -> bool:
        return time.monotonic() > self._due_s and (self._writing is None or self._writing.done())

    def save(self, tier: MapTier) -> None:
        """Unless the file already holds all that it can."""
        is_news = tier.revision != self._saved_revision or self._has_failed
        if is_news and tier.extends_given and (saved := tier.saved()).keyframes:
            self._due_s = time.monotonic() + max(_SAVE_EVERY_S, len(saved.keyframes) / _KEYFRAMES_SAVED_EACH_S)
            self._saved_revision, self._writing = tier.revision, self._writer.submit(self._write, saved)

    def take_events(self) -> list[Event]:
        return [Event(0, "warning", self._warnings.popleft()) for _ in range(len(self._warnings))]

    def close(self) -> None:
        self._writer.shutdown()

    def _linked_file(self) -> Path | None:
        with suppress(OSError):
            return self._setup.resume_file.readlink()
        return None

    def _write(self, saved: SavedMap) -> None:
        path, link = self._saved_file, self._setup.resume_file
        try:
            write_map(path or link, saved)
        except InputError as error:
            if path and not self._has_failed:
                self._warnings.append(f"Map not saved: {error}")
            self._has_failed = True
            return
        self._has_failed = False
        with suppress(OSError):
            if path and self._linked_file() != path.resolve():
                link.unlink(missing_ok=True)
                link.symlink_to(path.resolve())
