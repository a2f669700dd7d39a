"""The daemon's end of the map process. Only `close` ever waits, and a map that is slow just misses snapshots."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from companion.config.schema import MapConfig
from companion.mapping.file import check_writable, read_given
from companion.service.processes import Child, module_command
from drivers.map_records import MapFix, MapState, Placement, Snapshot
from drivers.mavlink.notices import Notices
from drivers.samples import NS_PER_S, AutopilotSample, Event, LandedSample, LandedState

_COMMAND = module_command("companion.service.map_worker")
_RESUME_FILE = ".resume.map"
_NICENESS = 15
_HUNG_AFTER_NS = 60 * NS_PER_S  # at its priority, a busy board may starve it for long
_FIRST_PAUSE_NS, _LONGEST_PAUSE_NS = NS_PER_S, 60 * NS_PER_S
_MATCH_LASTS_NS = 3 * NS_PER_S // 2  # in the dark, no snapshot comes to say that it has ended
_CLOSING_S = 8.0


@dataclass(frozen=True, slots=True)
class MapSetup:
    """The first thing that the map process is sent."""

    given: Path | None
    saved: Path | None
    resume_file: Path  # the map of the flight under way, or a link to `saved` once that holds it
    resumes: bool = False  # an earlier process has worked on this flight

    @classmethod
    def of(cls, config: MapConfig, directory: Path) -> Self:
        """Raises InputError for a map that cannot be read or saved. With no other given, a saved one is extended."""
        if saved := config.saved_file:
            check_writable(saved)
        given = config.given_file or (saved if saved and saved.exists() and saved.stat().st_size else None)
        read_given(given, config.required)
        return cls(given, saved, directory / _RESUME_FILE)


@dataclass(frozen=True, slots=True)
class MapTask:
    snapshot: Snapshot
    placement: Placement


@dataclass(frozen=True, slots=True)
class MapWithdrawal:
    since_ns: int


@dataclass(frozen=True, slots=True)
class MapAnswer:
    fix: MapFix | None
    state: MapState
    events: list[Event]


class MapProcess:
    """The estimator's `Mapper` in flight. The flight loop polls for its fixes, logs them and steps with them."""

    def __init__(self, setup: MapSetup, command: Sequence[str] = _COMMAND) -> None:
        self.state = MapState()
        self._setup, self._child = setup, Child(command)
        self._is_settled = False  # whether there is a flight to resume; until then the process only imports
        self._asked_ns: int | None = None  # while an answer is due
        self._pause_ns = _FIRST_PAUSE_NS
        self._start_ns = self._now_ns = self._answered_ns = self._imu_ns = 0
        self._has_answered, self._may_resume = False, os.access(setup.resume_file, os.R_OK)
        self._notices = Notices(lambda: self._imu_ns)
        self._events: list[Event] = []

    @property
    def pid(self) -> int | None:
        return self._child.pid

    @property
    def is_busy(self) -> bool:
        return self._asked_ns is not None

    @property
    def is_resuming(self) -> bool:
        """Whether the daemon was rebooted in the air, and its first map process has the flight's map to search."""
        return self._setup.resumes and self._may_resume

    def watch(self, samples: Sequence[AutopilotSample]) -> None:
        """A daemon that starts in the air has been rebooted. Vision cannot tell: one camera starts after take-off."""
        for each in samples:
            self._imu_ns = max(self._imu_ns, each.time_ns)
            if isinstance(each, LandedSample) and each.state is not LandedState.UNKNOWN:
                self._settle(resumes=each.state is not LandedState.ON_GROUND)

    def add(self, snapshot: Snapshot, placement: Placement) -> None:
        self._settle(resumes=False)  # an autopilot may never say whether it flies
        if self._child.channel and not self.is_busy:
            self._asked_ns = self._now_ns
            self._child.channel.send(MapTask(snapshot, placement))

    def withdraw(self, since_ns: int) -> None:
        if self._child.channel and self._is_settled:
            self._child.channel.send(MapWithdrawal(since_ns))

    def poll(self, now_ns: int) -> list[MapFix]:
        self._now_ns = now_ns
        self._child.reap()
        if (channel := self._child.channel) is None:
            if now_ns >= self._start_ns:
                self._start()
            return []
        channel.flush()
        try:
            answers = [each for each in channel.receive() if isinstance(each, MapAnswer)]
        except EOFError:
            self._restart_later("Map process died: restarting it")
            return []
        for answer in answers:
            self.state, self._asked_ns, self._has_answered = answer.state, None, True
            self._events += [replace(each, time_ns=each.time_ns or self._imu_ns) for each in answer.events]
            self._answered_ns = now_ns
        if self.state.inliers and now_ns - self._answered_ns > _MATCH_LASTS_NS:
            self.state = replace(self.state, inliers=0, matched=None)
        if self._asked_ns is not None and now_ns - self._asked_ns > _HUNG_AFTER_NS:
            self._restart_later("Map process hangs: restarting it")
        return [each.fix for each in answers if each.fix]

    def take_events(self) -> list[Event]:
        events, self._events = self._events + self._notices.take(), []
        return events

    def close(self) -> None:
        self._child.close(_CLOSING_S if self._has_answered else 0.0)  # it saves the map

    def _settle(self, resumes: bool) -> None:
        if not self._is_settled:
            self._is_settled, self._setup = True, replace(self._setup, resumes=resumes)
            if self._child.channel:
                self._child.channel.send(self._setup)

    def _start(self) -> None:
        self._start_ns = self._now_ns
        try:
            channel = self._child.start()
        except OSError as error:
            self._restart_later(f"Cannot start the map process: {error.strerror}")
            return
        assert self.pid
        # From here, so that its imports are done at that priority too. If memory runs out, it is the first to go.
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, self.pid, max(_NICENESS, os.nice(0)))
            Path(f"/proc/{self.pid}/oom_score_adj").write_text("1000")
        if self._is_settled:
            channel.send(self._setup)

    def _restart_later(self, why: str) -> None:
        self._notices.warning(why)
        self._child.kill()
        if self._now_ns - self._start_ns > _LONGEST_PAUSE_NS:
            self._pause_ns = _FIRST_PAUSE_NS
        self._start_ns, self._pause_ns = self._now_ns + self._pause_ns, min(2 * self._pause_ns, _LONGEST_PAUSE_NS)
        self._setup = replace(self._setup, resumes=self._setup.resumes or self._has_answered)
        self.state, self._asked_ns, self._has_answered, self._may_resume = MapState(), None, False, False
