"""The daemon's end of the vision process, and the records that pass between the two.

The daemon starts that process, feeds it, and replaces it when it dies or hangs. Only `close` ever waits.
"""

import math
import socket
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from companion.config.schema import Config
from companion.service.processes import Child, module_command
from companion.vision.extrinsics import says_rotation_is_wrong
from drivers.cameras.camera import ImuClock
from drivers.errors import InputError
from drivers.map_records import Snapshot
from drivers.mavlink.notices import Notices
from drivers.samples import (
    NS_PER_S,
    SHARED_WITH_VISION,
    Calibration,
    Event,
    ImuSample,
    OdometryResult,
    TrackingQuality,
    VisionHint,
    VisionResult,
)

_COMMAND = module_command("companion.service.vision_worker")
_START_LIMIT_NS = 60 * NS_PER_S
_HUNG_AFTER_NS = 3 * NS_PER_S
_LONGEST_POLL_GAP_NS = NS_PER_S // 2  # a longer gap means that the daemon stalled too, so it is not taken for a hang
_FIRST_PAUSE_NS, _LONGEST_PAUSE_NS = NS_PER_S // 10, 5 * NS_PER_S
_STABLE_AFTER_NS = 30 * NS_PER_S
_UNKNOWN_QUALITY = TrackingQuality(math.nan, math.nan, math.nan)


@dataclass(frozen=True, slots=True)
class VisionSetup:
    """The first thing that the vision process is sent."""

    config: Config
    calibration: Calibration  # without cameras if the device is to give them
    camera_source: str
    first_epoch: int = 0
    is_contradicted: bool = False  # the previous process found that the gyro contradicts the camera's rotation
    directory: Path | None = None  # where `companion view` finds the process


class Batch(NamedTuple):
    """The vision tier's inputs from one iteration, in order. IMU samples are plain numbers, which pickle faster."""

    rows: list[tuple[int, list[float], list[float]] | VisionHint]
    clock: ImuClock
    sequence: int  # how many inputs the navigation tier has had

    @classmethod
    def of(cls, items: Iterable[ImuSample | VisionHint], clock: ImuClock, sequence: int = 0) -> Self:
        rows = [
            (each.time_ns, each.gyro.tolist(), each.accel.tolist()) if isinstance(each, ImuSample) else each
            for each in items
        ]
        return cls(rows, clock, sequence)

    def items(self) -> Iterator[ImuSample | VisionHint]:
        for row in self.rows:
            yield ImuSample(row[0], np.array(row[1]), np.array(row[2])) if isinstance(row, tuple) else row


@dataclass(frozen=True, slots=True)
class VisionReport:
    """The vision process's heartbeat, with its rates and its load."""

    unavailable_reason: str = "the vision process is starting"  # why no frames come; empty while they do
    frame_rate_hz: float = 0.0
    skipped_hz: float = 0.0
    busy_share: float = 0.0
    most_features: int = 0
    exposure_s: float | None = None
    unforeseen_offset_s: float | None = None
    quality: TrackingQuality = _UNKNOWN_QUALITY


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
        self._setup, self._child, self._connect_log = setup, Child(command), connect_log
        self._listening = False  # it has read its setup, which IMU samples could otherwise push out of the channel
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
        self._snapshot: Snapshot | None = None
        self._fused_ns = 0  # the time of the last sample that was fed, if that was a result

    @property
    def pid(self) -> int | None:
        return self._child.pid

    def descriptors(self) -> list[int]:
        return [self._child.channel.fileno()] if self._child.channel else []

    def feed(self, sample: object) -> list[VisionResult]:
        if isinstance(sample, SHARED_WITH_VISION):
            self._unsent.append(sample)
        self._fused_ns = sample.time_ns if isinstance(sample, VisionResult) else 0
        return [sample] if isinstance(sample, VisionResult) else []

    def take_snapshot(self) -> Snapshot | None:
        """Only just after a result, as no pose is then about to leave."""
        if self._snapshot is None or self._snapshot.time_ns > self._fused_ns:
            return None
        snapshot, self._snapshot = self._snapshot, None
        return snapshot

    def hint(self, hint: VisionHint) -> None:
        self._unsent.append(hint)

    def flush(self, clock: ImuClock, sequence: int) -> None:
        """Sends the samples and hints since the last call. `sequence` counts the estimator's inputs so far."""
        items, self._unsent, self._imu_ns = self._unsent, [], clock.now_ns
        if items and self._child.channel and self._listening:
            self._child.channel.send(Batch.of(items, clock, sequence))

    def poll(self, now_ns: int) -> list[VisionResult]:
        self._deadline_ns += max(0, now_ns - self._polled_ns - _LONGEST_POLL_GAP_NS)
        self._polled_ns = now_ns
        self._child.reap()
        if self._child.channel is None:
            if now_ns >= self._start_ns:
                self._start(now_ns)
            return []
        self._child.channel.flush()
        try:
            items = self._child.channel.receive()
        except EOFError:
            self._restart_later("Vision process died: restarting it", now_ns)
            return []
        if items:
            self._listening, self._deadline_ns = True, now_ns + _HUNG_AFTER_NS
        elif now_ns > self._deadline_ns:
            self._restart_later("Vision process hangs: restarting it", now_ns)
        return self._dispatch(items)

    def take_events(self) -> list[Event]:
        events, self._events = self._events + self._notices.take(), []
        return events

    def close(self) -> None:
        self._child.close(1.5 if self._listening else 0.0)  # it closes its camera, and hands the log its last frames

    def _dispatch(self, items: list[object]) -> list[VisionResult]:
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
            elif isinstance(item, Snapshot):
                self._snapshot = item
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
        setup = replace(self._setup, first_epoch=self._next_epoch, is_contradicted=self._is_contradicted)
        try:
            self._child.start(self._connect_log()).send(setup)
        except OSError as error:
            self._restart_later(f"Cannot start vision: {error.strerror}", now_ns)
            return
        self._next_epoch += 1

    def _restart_later(self, why: str, now_ns: int) -> None:
        self._notices.error(why)
        self._child.kill()
        self._listening, self.report = False, VisionReport()
        if now_ns - self._start_ns > _STABLE_AFTER_NS:
            self._pause_ns = _FIRST_PAUSE_NS
        self._start_ns = now_ns + self._pause_ns
        self._pause_ns = min(2 * self._pause_ns, _LONGEST_PAUSE_NS)
