"""Starts the vision process, feeds it, and replaces it when it dies or hangs. Only `close` ever waits."""

import socket
import subprocess
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from companion.service.channel import Channel
from companion.service.children import module_command, spawn
from companion.service.vision_protocol import Batch, VisionReport, VisionSetup
from companion.vision.extrinsics import says_rotation_is_wrong
from drivers.cameras.camera import ImuClock
from drivers.errors import InputError
from drivers.mavlink.notices import Notices
from drivers.samples import NS_PER_S, SHARED_WITH_VISION, Event, ImuSample, OdometryResult, VisionHint, VisionResult

_COMMAND = module_command("companion.service.vision_worker")
_START_LIMIT_NS = 60 * NS_PER_S
_HUNG_AFTER_NS = 3 * NS_PER_S
_LONGEST_TURN_NS = NS_PER_S // 2  # a longer one stalled us too, and is not held against the vision process
_FIRST_PAUSE_NS, _LONGEST_PAUSE_NS = NS_PER_S // 10, 5 * NS_PER_S
_STABLE_AFTER_NS = 30 * NS_PER_S


class VisionProcess:
    """The estimator's `Vision` in flight. The flight loop polls for its results, logs them and steps with them."""

    has_camera = True

    def __init__(
        self,
        setup: VisionSetup,
        command: Sequence[str] = _COMMAND,
        connect_log: Callable[[], socket.socket | None] = lambda: None,
    ) -> None:
        self.report = VisionReport()
        self._setup, self._command, self._connect_log = setup, command, connect_log
        self._process: subprocess.Popen[bytes] | None = None
        self._killed: list[subprocess.Popen[bytes]] = []
        self._channel: Channel | None = None
        self._listening = False  # it has its setup, so IMU can no longer push that out of the channel
        self._next_epoch = setup.first_epoch
        self._start_ns = 0
        self._pause_ns = _FIRST_PAUSE_NS
        self._deadline_ns = 0
        self._polled_ns = 0
        self._has_worked = self._is_contradicted = False
        self._imu_ns = 0
        self._unsent: list[ImuSample | VisionHint] = []
        self._notices = Notices(lambda: self._imu_ns)
        self._events: list[Event] = []

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    def descriptors(self) -> list[int]:
        return [self._channel.fileno()] if self._channel else []

    def feed(self, sample: object) -> list[VisionResult]:
        if isinstance(sample, SHARED_WITH_VISION):
            self._unsent.append(sample)
        return [sample] if isinstance(sample, VisionResult) else []

    def hint(self, hint: VisionHint) -> None:
        self._unsent.append(hint)

    def flush(self, clock: ImuClock, sequence: int) -> None:
        """Sends the samples and hints since the last call. `sequence` counts the estimator's inputs so far."""
        items, self._unsent, self._imu_ns = self._unsent, [], clock.now_ns
        if items and self._channel and self._listening:
            self._channel.send(Batch.of(items, clock, sequence))

    def poll(self, now_ns: int) -> list[VisionResult]:
        self._deadline_ns += max(0, now_ns - self._polled_ns - _LONGEST_TURN_NS)
        self._polled_ns = now_ns
        self._killed = [process for process in self._killed if process.poll() is None]
        if self._channel is None:
            if now_ns >= self._start_ns:
                self._start(now_ns)
            return []
        self._channel.flush()
        try:
            items = self._channel.receive()
        except EOFError:
            self._give_up("Vision process died: restarting it", now_ns)
            return []
        if items:
            self._listening, self._deadline_ns = True, now_ns + _HUNG_AFTER_NS
        elif now_ns > self._deadline_ns:
            self._give_up("Vision process hangs: restarting it", now_ns)
        return self._sort(items)

    def take_events(self) -> list[Event]:
        events, self._events = self._events + self._notices.take(), []
        return events

    def close(self) -> None:
        if self._channel and self._process and self._listening:
            self._channel.close()  # at which it closes its camera, and hands the log its last frames
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(timeout=1.5)
        self._kill()
        for process in self._killed:
            with suppress(subprocess.TimeoutExpired):
                process.wait(timeout=1)

    def _sort(self, items: list[object]) -> list[VisionResult]:
        results: list[VisionResult] = []
        for item in items:
            if isinstance(item, list):
                results += item
                self._has_worked = True
                for result in (each for each in item if isinstance(each, OdometryResult)):
                    self._next_epoch, self._is_contradicted = (
                        max(self._next_epoch, result.epoch + 1),
                        says_rotation_is_wrong(result),
                    )
            elif isinstance(item, VisionReport):
                self.report = item
            elif isinstance(item, Event):
                self._events.append(item)
            elif isinstance(item, InputError):
                if not self._has_worked:
                    raise item  # the set-up is wrong, and no restart will mend it
                self._notices.error(str(item))
        return results

    def _start(self, now_ns: int) -> None:
        self._start_ns, self._deadline_ns = now_ns, now_ns + _START_LIMIT_NS
        try:
            ours, theirs = socket.socketpair()
            self._channel = Channel(ours)
            to_log = self._connect_log()
            self._process = spawn(self._command, [theirs, *([to_log] if to_log else [])])
        except OSError as error:
            self._give_up(f"Cannot start vision: {error.strerror}", now_ns)
            return
        self._channel.send(replace(self._setup, first_epoch=self._next_epoch, is_contradicted=self._is_contradicted))
        self._next_epoch += 1

    def _give_up(self, why: str, now_ns: int) -> None:
        self._notices.error(why)
        self._kill()
        if now_ns - self._start_ns > _STABLE_AFTER_NS:
            self._pause_ns = _FIRST_PAUSE_NS
        self._start_ns = now_ns + self._pause_ns
        self._pause_ns = min(2 * self._pause_ns, _LONGEST_PAUSE_NS)

    def _kill(self) -> None:
        if self._process:
            self._process.kill()
            self._killed.append(self._process)
        if self._channel:
            self._channel.close()
        self._process, self._channel, self._listening, self.report = None, None, False, VisionReport()
