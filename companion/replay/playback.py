"""Plays a recording of any kind through the estimator."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from companion.config.schema import Config
from companion.estimator import Estimator, InlineVision, Vision, Wiring
from companion.replay.as_flown import VisionChoice
from companion.replay.drops import Drop
from companion.replay.hindsight import add_hindsight
from companion.replay.opening import inputs_of
from companion.replay.probe import Probe
from companion.replay.stopwatch import Stopwatch
from companion.report.trace import Trace
from drivers.recordings.logs.own import OwnLog
from drivers.recordings.recording import Recording
from drivers.samples import Frame, NavigationPose, OdometryLost, VisionResult


class Playback:
    def __init__(
        self,
        recording: Recording,
        config: Config,
        drops: Sequence[Drop] = (),
        odometry_file: Path | None = None,
        smooth: bool = False,
        vision: VisionChoice | None = None,
        is_probed: bool = True,
    ) -> None:
        """With `is_probed` it also times the stages and notes what the report shows."""
        self.frames = 0
        self.last_loss: str | None = None  # why the odometry last gave no pose
        self._recording, self._inputs = recording, inputs_of(recording, config, drops, odometry_file, vision)
        self._stopwatch = Stopwatch(is_running=is_probed)
        wiring = replace(
            self._inputs.wiring,
            smooth=smooth,
            vision=self._timed_vision,
            watch_tracker=self._stopwatch.watch_tracker,
            on_result=self._on_result,
        )
        self.estimator = Estimator(self._inputs.config, wiring)
        trace = Trace(recording.start_ns, recording.end_ns, self.estimator.events)
        self._probe = Probe(trace, self.estimator.navigator, self._vision, self._stopwatch) if is_probed else None

    def steps(self) -> Iterator[tuple[int, NavigationPose | None]]:
        """Each step feeds one sample, and yields its time and any pose."""
        samples, timed, probe = self._inputs.samples, self._stopwatch.timed, self._probe
        while sample := timed("reading", lambda: next(samples, None)):
            self.frames += isinstance(sample, Frame)
            if probe:
                probe.before(sample)
            pose = timed("navigation", self.estimator.step, sample)
            if probe:
                probe.after(sample, pose)
            yield sample.time_ns, pose

    def trace(self) -> Trace:
        """Call it once, after the last step."""
        assert self._probe
        trace = self._probe.trace
        trace.autopilot = self._recording.reference()
        if isinstance(self._recording, OwnLog):
            add_hindsight(trace, self._probe.album, self._recording)
        return trace

    def _timed_vision(self, config: Config, wiring: Wiring) -> Vision:
        vision = self._inputs.wiring.vision(config, wiring)
        assert isinstance(vision, InlineVision)
        self._vision = vision
        return self._stopwatch.watch_vision(vision)

    def _on_result(self, result: VisionResult) -> None:
        if isinstance(result, OdometryLost):
            self.last_loss = result.reason
        if self._probe:
            self._probe.on_result(result)
