"""Runs writes that might stall, to a disk or to stderr, away from the flight loop."""

import logging
import os
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial


class Background:
    """Jobs run in order on one thread. When too many wait, the oldest are dropped."""

    def __init__(self, most_waiting: int) -> None:
        self._jobs: deque[Callable[[], object]] = deque(maxlen=most_waiting)
        self._changed = threading.Condition()
        self._busy = False
        self._finishing = False
        threading.Thread(target=self._work, daemon=True).start()

    def submit(self, job: Callable[[], object]) -> None:
        with self._changed:
            self._jobs.append(job)
            self._changed.notify_all()

    def wait(self, timeout_s: float) -> bool:
        """Returns whether every job was done in time."""
        with self._changed:
            return self._changed.wait_for(lambda: not self._jobs and not self._busy, timeout_s)

    def finish(self, timeout_s: float) -> None:
        self.wait(timeout_s)
        with self._changed:
            self._finishing = True
            self._changed.notify_all()

    def _work(self) -> None:
        while job := self._next_job():
            with suppress(OSError):
                job()

    def _next_job(self) -> Callable[[], object] | None:
        with self._changed:
            self._busy = False
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._jobs or self._finishing)
            self._busy = bool(self._jobs)
            return self._jobs.popleft() if self._jobs else None


class BackgroundStderr(logging.Handler):
    """A log handler that a full pipe or a stopped terminal cannot hold up."""

    def __init__(self) -> None:
        super().__init__()
        self._background = Background(most_waiting=256)

    def emit(self, record: logging.LogRecord) -> None:
        # Not through sys.stderr: a thread stuck holding its lock would abort the interpreter at exit.
        self._background.submit(partial(os.write, 2, f"{self.format(record)}\n".encode(errors="replace")))

    def close(self) -> None:
        self._background.finish(timeout_s=0.5)
        super().close()
