"""The daemon's end of the map process. Only `close` ever waits, and a map that is slow just misses snapshots."""

import os
import socket
import subprocess
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from companion.config.schema import MapConfig
from companion.mapping.file import check_writable, read_given
from companion.service.processes import Channel, module_command, spawn
from drivers.map_records import MapFix, MapState, Placement, Snapshot
from drivers.mavlink.notices import Notices
from drivers.samples import NS_PER_S, Event

_COMMAND = module_command("companion.service.map_worker")
_SCRATCH_FILE = ".resume.map"
_NICENESS = 15
_HUNG_AFTER_NS = 60 * NS_PER_S  # at its priority, a busy board may starve it for long
_RESTART_AFTER_NS = 2 * NS_PER_S
_CLOSING_S = 8.0


@dataclass(frozen=True, slots=True)
class MapSetup:
    """The first thing that the map process is sent."""

    given: Path | None
    saved: Path  # the user's file, or else one that only serves a restart
    is_scratch: bool
    resumes: bool = False  # it begins with what an earlier process has saved

    @staticmethod
    def of(config: MapConfig, directory: Path) -> "MapSetup":
        """Raises InputError for a map that cannot be read or saved. With no other given, a saved one is extended."""
        if saved := config.saved_file:
            check_writable(saved)
        given = config.given_file or (saved if saved and saved.exists() and saved.stat().st_size else None)
        read_given(given, config.required)
        return MapSetup(given, saved or directory / _SCRATCH_FILE, saved is None)


@dataclass(frozen=True, slots=True)
class MapTask:
    snapshot: Snapshot
    placement: Placement
    is_flying: bool


@dataclass(frozen=True, slots=True)
class MapAnswer:
    fix: MapFix | None
    state: MapState
    events: list[Event]


class MapProcess:
    """The estimator's `Mapper` in flight. The flight loop polls for its fixes, logs them and steps with them."""

    def __init__(self, setup: MapSetup, is_flying: Callable[[], bool], command: Sequence[str] = _COMMAND) -> None:
        self.state = MapState()
        self._setup, self._is_flying, self._command = setup, is_flying, command
        self._process: subprocess.Popen[bytes] | None = None
        self._killed: list[subprocess.Popen[bytes]] = []
        self._channel: Channel | None = None
        self._asked_ns: int | None = None  # while an answer is due
        self._now_ns = self._start_ns = self._imu_ns = 0
        self._notices = Notices(lambda: self._imu_ns)
        self._events: list[Event] = []

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    def add(self, snapshot: Snapshot, placement: Placement) -> None:
        self._imu_ns = snapshot.time_ns
        if self._channel and self._asked_ns is None:
            self._asked_ns = self._now_ns
            self._channel.send(MapTask(snapshot, placement, self._is_flying()))

    def poll(self, now_ns: int) -> list[MapFix]:
        self._now_ns, self._killed = now_ns, [each for each in self._killed if each.poll() is None]
        if self._channel is None:
            if now_ns >= self._start_ns:
                self._start()
            return []
        self._channel.flush()
        try:
            answers = [each for each in self._channel.receive() if isinstance(each, MapAnswer)]
        except EOFError:
            self._restart_later("Map process died: restarting it")
            return []
        for answer in answers:
            self.state, self._asked_ns, self._setup = answer.state, None, replace(self._setup, resumes=True)
            self._events += answer.events
        if self._asked_ns is not None and now_ns - self._asked_ns > _HUNG_AFTER_NS:
            self._restart_later("Map process hangs: restarting it")
        return [each.fix for each in answers if each.fix]

    def take_events(self) -> list[Event]:
        events, self._events = self._events + self._notices.take(), []
        return events

    def close(self) -> None:
        if self._channel and self._process and self._setup.resumes:
            self._channel.close()  # it then saves the map
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(timeout=_CLOSING_S)
        self._kill()
        for process in self._killed:
            with suppress(subprocess.TimeoutExpired):
                process.wait(timeout=1)

    def _start(self) -> None:
        try:
            ours, theirs = socket.socketpair()
            self._channel = Channel(ours)
            self._process = spawn(self._command, [theirs])
        except OSError as error:
            self._restart_later(f"Cannot start the map: {error.strerror}")
            return
        # From here, so that its imports are done at that priority too. If memory runs out, it is the first to go.
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, self._process.pid, _NICENESS)
            Path(f"/proc/{self._process.pid}/oom_score_adj").write_text("1000")
        self._channel.send(self._setup)

    def _restart_later(self, why: str) -> None:
        self._notices.warning(why)
        self._kill()
        self._start_ns = self._now_ns + _RESTART_AFTER_NS

    def _kill(self) -> None:
        if self._process:
            self._process.kill()
            self._killed.append(self._process)
        if self._channel:
            self._channel.close()
        self._process, self._channel, self._asked_ns, self.state = None, None, None, MapState()
