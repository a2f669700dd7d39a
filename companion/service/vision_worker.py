"""The vision process: the camera and the vision tier. Its arguments are its sockets to the daemon and to the log."""

import gc
import os
import select
import socket
import sys
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import replace

import cv2

from companion import rig
from companion.service.memory import HeapTrimmer, keep_freed_memory
from companion.service.processes import Channel, die_with_parent
from companion.service.recorder import FrameRecorder
from companion.service.vision_process import Batch, VisionReport, VisionSetup
from companion.service.vision_tap import VisionTap
from companion.vision.camera_imu import CameraImuTier, started_tier
from companion.vision.compiled import load_kernels
from companion.vision.tier import VisionTier
from drivers.cameras.camera import Camera, CameraFault, ImuClock
from drivers.errors import InputError
from drivers.flightlog.topics import LoggedRefinement
from drivers.samples import NS_PER_S, Event, VisionResult, VisionStart

_FEWEST_FEATURES = 70
_OVERLOADED, _UNDERLOADED = 0.92, 0.6  # shares of the time spent working
_WINDOWS_TO_SHED, _WINDOWS_TO_RESTORE = 2, 6  # initialisation is a brief peak, and must not count as overload
_SHED, _RESTORED = 0.7, 1.2

_NICENESS = 3  # the flight loop goes first, yet other programs do not starve us
_IDLE_WAIT_S = 0.02
_REPORT_EVERY_S = 0.5
_REFINEMENT_EVERY_NS = 5 * NS_PER_S


class Overload:
    """Keeps the process up with its camera: first with fewer features, and then with fewer frames."""

    def __init__(self, features: int) -> None:
        self.features = self._wanted = features
        self.sheds_frames = False
        self._busy_windows = self._idle_windows = 0

    def review(self, time_ns: int, busy_share: float, frame_rate_hz: float, skipped_hz: float) -> list[Event]:
        """Call it about twice a second, with the figures since the last call."""
        self._busy_windows = (self._busy_windows + 1) * (busy_share > _OVERLOADED)
        self._idle_windows = (self._idle_windows + 1) * (busy_share < _UNDERLOADED and frame_rate_hz > 0)
        if self._busy_windows >= _WINDOWS_TO_SHED:
            return [Event(time_ns, "warning", text) for text in self._shed(frame_rate_hz, skipped_hz)]
        if self._idle_windows >= _WINDOWS_TO_RESTORE and (self.sheds_frames or self.features < self._wanted):
            self.sheds_frames, self._idle_windows = False, _WINDOWS_TO_RESTORE // 2
            self.features = min(round(self.features * _RESTORED), self._wanted)
            return [Event(time_ns, "info", "Overload is over")] * (self.features == self._wanted)
        return []

    def _shed(self, frame_rate_hz: float, skipped_hz: float) -> list[str]:
        before = self.features
        if before > _FEWEST_FEATURES:
            self.features = max(round(before * _SHED), _FEWEST_FEATURES)
            return ["Overload: tracking fewer features"] * (before == self._wanted)
        if self.sheds_frames or not skipped_hz:
            return []
        self.sheds_frames = True
        return [f"Overload: skipping frames, {frame_rate_hz:.0f} Hz are left"]


class VisionWorker:
    def __init__(
        self, setup: VisionSetup, camera: Camera, channel: Channel, recorder: FrameRecorder, tap: VisionTap
    ) -> None:
        self._setup, self._camera, self._channel, self._recorder = setup, camera, channel, recorder
        self._tap = tap
        self._overload = Overload(setup.config.odometry.features)
        self._tier: VisionTier | CameraImuTier | None = None
        self._calibration = setup.calibration
        self._clock: ImuClock | None = None
        self._sequence = 0
        self._frames = self._reported_skips = self._refinement_due_ns = 0

    def step(self) -> bool:
        """Takes all the IMU and hints that have come, then at most one frame. Returns whether there was one."""
        results: list[VisionResult] = []
        while batches := self._channel.receive():
            for batch in batches:
                assert isinstance(batch, Batch)
                self._clock, self._sequence = batch.clock, batch.sequence
                if self._tier:
                    results += [result for item in batch.items() for result in self._tier.feed(item)]
            if results:  # a frame that waited for the IMU: its pose must not wait for the next frame too
                break
        frames = self._frames
        if self._clock and not results and (tier := self._tier or self._start(self._clock)):
            results = self._read_camera(tier, self._clock)
        if results:
            self._channel.send(results)
        if self._tier:
            self._tap.add_results(results, self._tier.unforeseen_offset_s)
            if snapshot := self._tier.take_snapshot():
                self._channel.send(snapshot)
        for event in *(self._tier.take_events() if self._tier else ()), *self._camera.take_events():
            self._channel.send(event)
        return bool(results) or self._frames > frames

    def report(self, elapsed_s: float, idle_s: float) -> None:
        camera, overload = self._camera, self._overload
        camera.watch()
        skips, self._reported_skips = camera.skipped - self._reported_skips, camera.skipped
        rates_hz, busy_share, self._frames = (self._frames / elapsed_s, skips / elapsed_s), 1 - idle_s / elapsed_s, 0
        now_ns = self._clock.now_ns if self._clock else 0
        for event in *overload.review(now_ns, busy_share, *rates_hz), *self._recorder.take_events():
            self._channel.send(event)
        report = VisionReport(
            camera.unavailable_reason or "", *rates_hz, busy_share, overload.features, camera.exposure_s
        )
        if tier := self._tier:
            report = replace(report, unforeseen_offset_s=tier.unforeseen_offset_s, quality=tier.quality)
        self._channel.send(report)
        if now_ns >= self._refinement_due_ns:
            self.record_refinement()

    def record_refinement(self) -> None:
        refined = self._tier.refined if self._tier else None
        if self._clock and refined:
            self._refinement_due_ns = self._clock.now_ns + _REFINEMENT_EVERY_NS
            logged = LoggedRefinement(self._clock.now_ns, refined, self._setup.config.camera.baseline_scale)
            self._recorder.add_refinement(logged, self._calibration.imu_noise, self._sequence)

    def _start(self, clock: ImuClock) -> VisionTier | CameraImuTier | None:
        setup = self._setup
        if calibration := rig.calibration_in_force(setup.config, setup.calibration, self._camera):
            start = VisionStart(clock.now_ns, setup.first_epoch, calibration)
            tier = started_tier(start, setup.config, self._tap.watch_tracker, setup.is_contradicted)
            self._calibration, self._tier, self._tap.cameras = calibration, tier, calibration.cameras
            self._recorder.add(start, self._sequence)
        return self._tier

    def _read_camera(self, tier: VisionTier | CameraImuTier, clock: ImuClock) -> list[VisionResult]:
        results: list[VisionResult] = []
        for sample in self._camera.read_imu(clock):
            self._recorder.add(sample, self._sequence)
            results += tier.feed(sample)
        if not results and (frame := self._camera.read(clock, newest=self._overload.sheds_frames)):
            rig.check_size(frame, self._calibration)
            is_shedding = self._overload.features < self._setup.config.odometry.features
            images = frame.images[: len(self._calibration.cameras)]
            frame = replace(frame, images=images, most_features=self._overload.features if is_shedding else None)
            self._frames += 1
            self._tap.add_frame(frame)
            results = tier.feed(frame)
            self._recorder.add(frame, self._sequence)
        return results


def _await_setup(channel: Channel) -> VisionSetup:
    while True:
        select.select([channel], [], [])
        for item in channel.receive():
            if isinstance(item, VisionSetup):
                return item


def _serve(channel: Channel, to_log: Channel | None) -> None:
    load_kernels()
    setup = _await_setup(channel)
    with (
        closing(VisionTap(setup.directory, setup.config.markers)) as tap,  # closed last, as the log matters more
        closing(rig.open_configured(setup.config, setup.camera_source, setup.calibration)) as camera,
        closing(FrameRecorder(to_log, setup.config.log.images)) as recorder,
        ExitStack() as at_the_end,
    ):
        worker = VisionWorker(setup, camera, channel, recorder, tap)
        at_the_end.callback(worker.record_refinement)
        gc.freeze()
        channel.send(Event(0, "info", "Vision is ready"))
        reported_s, idle_s, heap = time.monotonic(), 0.0, HeapTrimmer()
        while True:
            if (elapsed_s := time.monotonic() - reported_s) >= _REPORT_EVERY_S:
                worker.report(elapsed_s, idle_s)
                reported_s, idle_s = reported_s + elapsed_s, 0.0
                heap.trim_if_due()
            if not worker.step():
                waiting_from_s = time.monotonic()
                select.select([channel], [], [], _IDLE_WAIT_S)
                idle_s += time.monotonic() - waiting_from_s


def main() -> None:
    die_with_parent()
    os.nice(_NICENESS)
    cv2.setNumThreads(1)
    keep_freed_memory()
    channel, *to_log = (Channel(socket.socket(fileno=int(number))) for number in sys.argv[1:])
    with suppress(EOFError):
        try:
            _serve(channel, to_log[0] if to_log else None)
        except InputError as error:
            channel.send(error)
        except CameraFault as fault:
            channel.send(Event(0, "error", str(fault)))
    os._exit(0)  # a thread may be stuck in a camera library, whose exit handlers would wait for it


if __name__ == "__main__":
    main()
