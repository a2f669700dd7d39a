"""The flight loop's side of the log. It hands records to the log process, and only `close` ever waits."""

import socket
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from companion.config.places import log_directory
from companion.config.schema import Config, LogConfig
from companion.geometry.rotations import quaternion_from_matrix
from companion.service.channel import Channel
from companion.service.children import module_command, spawn
from companion.service.log_worker import LogSetup, LogState
from drivers.flightlog import topics
from drivers.flightlog.file import Record
from drivers.flightlog.layouts import as_json
from drivers.flightlog.space import Space
from drivers.samples import NS_PER_S, AutopilotSample, Calibration, Event, ImuSample, NavigationPose, VisionResult

_COMMAND = module_command("companion.service.log_main")
_SEND_EVERY_NS = NS_PER_S // 10
_WAITING_BATCHES = 300  # half a minute, and some 4 MB
_CLOSING_S = 3.0
BYTES_PER_MB = 1_000_000


def log_space(config: LogConfig) -> Space:
    return Space(log_directory(config), round(config.quota_mb * BYTES_PER_MB), round(config.min_free_mb * BYTES_PER_MB))


def log_setup(config: Config, calibration: Calibration, has_camera: bool, health: dict[str, Any]) -> LogSetup:
    metadata = {
        "format_version": str(topics.FORMAT_VERSION),
        "version": version("companion-nav"),
        "config": config.model_dump_json(exclude_none=True),
        "calibration": as_json(topics.CALIBRATION.plain(calibration)).decode(),
        "camera": "true" if has_camera else "false",
    }
    images = topics.IMAGES if has_camera and config.log.images != "none" else ()
    return LogSetup(log_space(config.log), topics.all_topics(health), {topics.METADATA: metadata}, images)


class Recorder:
    """Until `start`, or once the log process has gone, it lets everything pass."""

    def __init__(self) -> None:
        self.state = LogState()
        self._channel: Channel | None = None
        self._handover: socket.socket | None = None
        self._process: subprocess.Popen[bytes] | None = None
        self._records: list[Record] = []
        self._events: list[Event] = []
        self._sequence = self._time_ns = self._send_due_ns = 0
        self._has_dropped = False

    def start(self, setup: LogSetup, command: Sequence[str] = _COMMAND) -> None:
        (ours, theirs), (self._handover, handover) = socket.socketpair(), socket.socketpair(type=socket.SOCK_DGRAM)
        self._handover.setblocking(False)
        self._channel = Channel(ours, _WAITING_BATCHES)
        try:
            self._process = spawn(command, [theirs, handover])
        except OSError as error:
            self._give_up(f"its process does not start: {error.strerror}")
            return
        self._channel.send(setup)

    def connect(self) -> socket.socket | None:
        """A socket of its own for a vision process."""
        if self._channel is None or self._handover is None:
            return None
        for_vision, for_log = socket.socketpair()
        with for_log, suppress(OSError):
            socket.send_fds(self._handover, [b"."], [for_log.fileno()])
            return for_vision
        for_vision.close()
        return None

    def add_inputs(self, inputs: Sequence[AutopilotSample | VisionResult], last_sequence: int, now_ns: int) -> None:
        if self._channel and inputs:
            first, self._sequence = last_sequence - len(inputs) + 1, last_sequence
            self._time_ns = next(
                (each.time_ns for each in reversed(inputs) if isinstance(each, ImuSample)), self._time_ns
            )
            self._records += [topics.record_of(each, first + index, now_ns) for index, each in enumerate(inputs)]

    def add_pose(self, pose: NavigationPose, is_sent: bool, now_ns: int) -> None:
        if self._channel:
            motion = pose.position, quaternion_from_matrix(pose.ned_from_imu), pose.velocity
            deviations = np.sqrt(np.abs(pose.covariance.diagonal()))
            logged = topics.LoggedPose(pose.time_ns, *motion, deviations, pose.reset_counter, is_sent)
            self._records.append(topics.record_of(logged, self._sequence, now_ns))
            self._records += [topics.sent_pose_record(logged, self._sequence, now_ns)] if is_sent else []

    def add_event(self, event: Event, now_ns: int) -> None:
        if self._channel:
            dated = event if event.time_ns else Event(self._time_ns, event.severity, event.text)
            self._records.append(topics.record_of(dated, self._sequence, now_ns))

    def add_health(self, health: dict[str, Any], now_ns: int) -> None:
        if self._channel:
            self._records.append(Record(topics.HEALTH, self._sequence, now_ns, self._time_ns, as_json(health)))

    def flush(self, now_ns: int) -> None:
        if self._channel is None or now_ns < self._send_due_ns:
            return
        self._send_due_ns, records, self._records = now_ns + _SEND_EVERY_NS, self._records, []
        self._channel.send(records)
        if self._channel.dropped and not self._has_dropped:
            self._has_dropped = True
            self._events.append(Event(self._time_ns, "warning", "Log: inputs are lost, as the disk is too slow"))
        try:
            for state in self._channel.receive():
                assert isinstance(state, LogState)
                self._take(state)
        except EOFError:
            self._give_up("its process has died")

    def take_events(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    def close(self) -> None:
        if self._channel:
            self._channel.send(self._records)
            self._channel.drain(_CLOSING_S / 2)
        self._disconnect()
        if self._process:
            try:
                self._process.wait(_CLOSING_S)
            except subprocess.TimeoutExpired:
                self._process.kill()

    def _take(self, state: LogState) -> None:
        if state.path != self.state.path:
            self._events.append(Event(self._time_ns, "info", f"Logging to {Path(state.path).name}"))
        if state.obstacle and state.obstacle != self.state.obstacle:
            self._events.append(Event(self._time_ns, "warning", f"Log: {state.obstacle}"))
        self.state = state

    def _give_up(self, why: str) -> None:
        self._take(LogState(self.state.path, self.state.size_bytes, why))
        self._disconnect()

    def _disconnect(self) -> None:
        for end in self._channel, self._handover:
            if end:
                end.close()
        self._channel = self._handover = None
