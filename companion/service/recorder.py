"""Hands the flight log's records to the log process, from the flight loop and from the vision process."""

import socket
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

import cv2
import numpy as np

from companion.config.places import log_directory
from companion.config.schema import Config, LogConfig
from companion.geometry.rotations import quaternion_from_matrix
from companion.refinement import Refinement
from companion.service.background import Background
from companion.service.log_worker import CalibrationText, LogSetup, LogState
from companion.service.processes import Channel, module_command, spawn
from drivers.flightlog import topics
from drivers.flightlog.file import Record
from drivers.flightlog.layouts import as_json
from drivers.flightlog.space import Space
from drivers.map_records import MapFix
from drivers.samples import (
    NS_PER_S,
    AutopilotSample,
    Calibration,
    CameraImuSample,
    Event,
    Frame,
    ImuNoise,
    ImuSample,
    NavigationPose,
    VisionResult,
    VisionStart,
)

NavigationInput = AutopilotSample | VisionResult | MapFix

_COMMAND = module_command("companion.service.log_worker")
_SEND_EVERY_NS = NS_PER_S // 10
_WAITING_BATCHES = 300  # half a minute, and some 4 MB
_CLOSING_S = 3.0
BYTES_PER_MB = 1_000_000

_WAITING_FRAMES = 20
_MOST_HELD = 500
_FORMATS = {
    "jpeg": ("jpeg", [cv2.IMWRITE_JPEG_QUALITY, 80]),
    "lossless": ("png", [cv2.IMWRITE_PNG_COMPRESSION, 1, cv2.IMWRITE_PNG_STRATEGY, cv2.IMWRITE_PNG_STRATEGY_RLE]),
}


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
    """The flight loop's side. Only `close` ever waits. Without a running log process, records are discarded."""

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
        """Returns a new socket to the log process, for a vision process."""
        if self._channel is None or self._handover is None:
            return None
        for_vision, for_log = socket.socketpair()
        with for_log, suppress(OSError):
            socket.send_fds(self._handover, [b"."], [for_log.fileno()])
            return for_vision
        for_vision.close()
        return None

    def add_inputs(self, inputs: Sequence[NavigationInput], last_sequence: int, now_ns: int) -> None:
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
            dated = event if event.time_ns else replace(event, time_ns=self._time_ns)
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
        if state.fault and state.fault != self.state.fault:
            self._events.append(Event(self._time_ns, "warning", f"Log: {state.fault}"))
        self.state = state

    def _give_up(self, why: str) -> None:
        self._take(LogState(self.state.path, self.state.size_bytes, why))
        self._disconnect()

    def _disconnect(self) -> None:
        for end in self._channel, self._handover:
            if end:
                end.close()
        self._channel = self._handover = None


class FrameRecorder:
    """The vision process's side. Images are compressed and sent on a thread that nothing waits for."""

    def __init__(self, to_log: Channel | None, images: Literal["jpeg", "lossless", "none"]) -> None:
        self._to_log, self._format = to_log, _FORMATS.get(images)
        self._background = Background(_WAITING_FRAMES)
        self._held: list[Record] = []  # until the next frame
        self._frames = self._written = 0
        self._lost_ns: int | None = None
        self._has_warned = False

    def add(self, item: VisionStart | CameraImuSample | Frame, sequence: int) -> None:
        if self._to_log is None:
            return
        now_ns = time.monotonic_ns()
        if isinstance(item, Frame):
            note = topics.FrameNote(item.time_ns, self._frames, len(item.images), item.most_features or 0)
            records, self._held = [*self._held, topics.record_of(note, sequence, now_ns)], []
            self._background.submit(partial(self._write, self._to_log, records, item, self._frames))
            self._frames += 1
        elif len(self._held) < _MOST_HELD:
            self._held.append(topics.record_of(item, sequence, now_ns))

    def add_refinement(self, logged: topics.LoggedRefinement, imu_noise: ImuNoise | None, sequence: int) -> None:
        def write(to_log: Channel) -> None:
            to_log.send([topics.record_of(logged, sequence, time.monotonic_ns())])
            to_log.send(CalibrationText(Refinement.of(logged.refined, imu_noise, logged.baseline_scale).text()))
            to_log.drain(None)

        if self._to_log:
            self._background.submit(partial(write, self._to_log))

    def take_events(self) -> list[Event]:
        if self._lost_ns is None or self._has_warned:
            return []
        self._has_warned = True
        return [Event(self._lost_ns, "warning", "Log: images are lost, as the disk or the CPU is too slow")]

    def close(self) -> None:
        self._background.finish(timeout_s=0.8)

    def _write(self, to_log: Channel, records: list[Record], frame: Frame, number: int) -> None:
        if number != self._written:
            self._lost_ns = frame.time_ns
        self._written, note = number + 1, records[-1]
        if self._format:
            kind, options = self._format
            for camera, image in enumerate(frame.images):
                encoded = cv2.imencode(f".{kind}", image, options)[1]
                records.append(topics.image_record(camera, frame.time_ns, kind, encoded, note.sequence, note.host_ns))
        to_log.send(records)
        to_log.drain(None)
