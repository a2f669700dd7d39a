"""Keeps the reset counter across restarts, so that the autopilot never takes a new origin for motion."""

import logging
import random
from functools import partial
from pathlib import Path

from companion.service.background import Background

_LOG = logging.getLogger(__name__)
_FILE_NAME = ".reset-counter"
# More than the few changes that a crash could have kept from the disk; odd, so that restarts visit all 256 values.
_STRIDE = 37
_DISK_WAIT_S = 1.0


class ResetCounterStore:
    def __init__(self, directory: Path) -> None:
        self._path = directory / _FILE_NAME
        self._background = Background(most_waiting=1)
        self._previous: int | None = None
        self._claimed: int | None = None
        self._background.submit(self._claim)
        self._background.wait(_DISK_WAIT_S)
        self._saved: int | None = self._claimed
        if self._saved is None:
            # A file that cannot be rewritten would give every run the same value.
            _LOG.warning("Cannot write %s, so the reset counter starts at random. Check log.directory.", self._path)
        unused = [value for value in range(256) if value != self._previous]
        self.first_value = random.choice(unused) if self._saved is None else self._saved

    def remember(self, value: int) -> None:
        if value != self._saved:
            self._saved = value
            self._background.submit(partial(self._write, value))

    def close(self) -> None:
        self._background.finish(_DISK_WAIT_S)

    def _claim(self) -> None:
        try:
            self._previous = int(self._path.read_bytes())
            value = (self._previous + _STRIDE) % 256
        except (OSError, ValueError):
            value = random.randrange(256)
        self._write(value)
        self._claimed = value

    def _write(self, value: int) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        draft = self._path.with_suffix(".new")
        draft.write_text(f"{value}\n")
        draft.replace(self._path)
