"""The log process, the only one that waits for the disk. Its arguments are its two sockets to the daemon.

One brings records. The other brings a new socket for each vision process, so that one's crash cannot garble the next.
"""

import os
import select
import signal
import socket
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from companion.service.memory import HeapTrimmer, keep_freed_memory
from companion.service.processes import Channel
from drivers.flightlog.file import LogFile, Record, Topic
from drivers.flightlog.space import Space, calibration_paths, next_path

_NICENESS = 5
_SYNC_EVERY_S = 0.4
_AHEAD_BYTES = 300_000  # more than everything but the images needs between two checks of the disk
_IMAGES_SHARE = 0.5  # of the space for all logs, so that hours on the bench do not push out every earlier flight


@dataclass(frozen=True, slots=True)
class LogSetup:
    space: Space
    topics: list[Topic]
    metadata: dict[str, dict[str, str]]
    image_topics: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class LogState:
    path: str = ""
    size_bytes: int = 0
    fault: str = ""  # why the log is incomplete or absent


@dataclass(frozen=True, slots=True)
class CalibrationText:
    """The calibration as refined so far, for the file beside the log."""

    text: str


class LogKeeper:
    def __init__(self, setup: LogSetup, report: Callable[[LogState], None]) -> None:
        self._setup, self._report = setup, report
        self._file: LogFile | None = None
        self._takes_images = True
        self._path, self._size, self._largest_step = "", 0, 0
        self._guarded(self._open)

    def write(self, records: list[Record]) -> None:
        def write_all(file: LogFile) -> None:
            for record in records:
                if self._takes_images or record.topic not in self._setup.image_topics:
                    file.write(record)

        self._with_file(write_all)

    def keep_calibration(self, text: str) -> None:
        """A power cut leaves the old file or the new, whole. A failure leaves the old, and the log has the new."""
        if self._file is None:
            return
        path, draft = calibration_paths(self._file.path)
        with suppress(OSError):
            with draft.open("wb") as file:
                file.write(text.encode())
                file.flush()
                os.fdatasync(file.fileno())
            draft.replace(path)

    def sync(self) -> None:
        self._with_file(self._sync)

    def finish(self) -> None:
        self._with_file(LogFile.finish)
        self._file = None

    def _open(self) -> None:
        space = self._setup.space
        space.directory.mkdir(parents=True, exist_ok=True)
        path = next_path(space.directory)  # before older logs go, or their numbers would be used again
        if not space.reclaim(_AHEAD_BYTES, None):
            self._report(LogState(fault="no log is written, as the disk is below log.min_free_mb"))
            return
        self._file, self._path = LogFile(path, self._setup.topics, self._setup.metadata), str(path)
        self._sync(self._file)

    def _sync(self, file: LogFile) -> None:
        file.sync()
        self._largest_step, self._size = max(self._largest_step, file.size - self._size), file.size
        space, capacity = self._setup.space, self._setup.space.capacity_bytes()
        is_young = file.size < _IMAGES_SHARE * capacity
        # Images stop early, and leave disk space for many minutes of the rest.
        reserve = min(200 * _AHEAD_BYTES, capacity // 4)
        self._takes_images &= is_young and space.reclaim(reserve + 2 * self._largest_step, file.path)
        if self._takes_images or space.reclaim(_AHEAD_BYTES, file.path):
            fault = "" if self._takes_images or not self._setup.image_topics else "no disk space for more images"
        else:
            fault = "it has ended, at log.quota_mb or log.min_free_mb"
            self.finish()
        self._report(LogState(self._path, self._size, fault))

    def _with_file(self, job: Callable[[LogFile], None]) -> None:
        if file := self._file:
            self._guarded(lambda: job(file))

    def _guarded(self, job: Callable[[], None]) -> None:
        try:
            job()
        except OSError as error:
            if self._file:
                self._file.abandon()
            self._file, place = None, self._path or self._setup.space.directory
            self._report(LogState(self._path, self._size, f"cannot write {place}: {error.strerror or error}"))


def serve(daemon: Channel, handover: socket.socket) -> None:
    """Runs until the daemon and its vision process have both gone."""
    keeper: LogKeeper | None = None
    channels, sync_due_s, heap = [daemon], 0.0, HeapTrimmer()
    while channels:
        watched: list[Channel | socket.socket] = [*channels, handover] if daemon in channels else [*channels]
        ready = select.select(watched, [], [], _SYNC_EVERY_S / 4)[0]
        if handover in ready:
            channels += [Channel(socket.socket(fileno=each)) for each in socket.recv_fds(handover, 1, 1)[1]]
        for channel in [each for each in channels if each in ready and (keeper or each is daemon)]:
            try:
                items = channel.receive()
            except EOFError:
                channel.close()
                channels = [each for each in channels if each is not channel and keeper]
                continue
            for item in items:
                if isinstance(item, list) and keeper:
                    keeper.write(item)
                elif isinstance(item, CalibrationText) and keeper:
                    keeper.keep_calibration(item.text)
                elif isinstance(item, LogSetup):
                    keeper = LogKeeper(item, daemon.send)
        if keeper and time.monotonic() >= sync_due_s:
            keeper.sync()
            sync_due_s = time.monotonic() + _SYNC_EVERY_S  # from its end, or a slow disk would do nothing else
            heap.trim_if_due()
    if keeper:
        keeper.finish()


def main() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # it ends after the daemon, with the log's index written
    with suppress(OSError):
        os.nice(_NICENESS)
    keep_freed_memory()
    daemon, handover = (socket.socket(fileno=int(number)) for number in sys.argv[1:])
    serve(Channel(daemon), handover)


if __name__ == "__main__":
    # Run the module under its own name: the LogSetup that arrives is that module's class, and not __main__'s.
    from companion.service import log_worker

    log_worker.main()
