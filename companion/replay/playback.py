"""Plays a recording of any kind through a pipeline."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from companion.config.schema import Config
from companion.replay.as_flown import FlownPipeline, Vision
from companion.replay.drops import Drop
from companion.replay.hindsight import add_hindsight
from companion.replay.inputs import check_imu, choose_inputs
from companion.replay.pipeline import Pipeline
from companion.replay.probe import Probe
from companion.report.trace import Trace
from drivers.errors import InputError
from drivers.recordings.logs.own import OwnLog
from drivers.recordings.recording import Recording
from drivers.samples import NavigationPose


class Playback:
    def __init__(
        self,
        recording: Recording,
        config: Config,
        drops: Sequence[Drop] = (),
        odometry_file: Path | None = None,
        smooth: bool = False,
        vision: Vision | None = None,
        is_probed: bool = True,
    ) -> None:
        self._recording = recording
        self._samples: Iterator[Any]
        self._feed: Callable[[Any], NavigationPose | None]
        if isinstance(recording, OwnLog) and not odometry_file:
            check_imu(recording)
            flown = FlownPipeline(recording, config, drops, vision, smooth)
            self.pipeline, self._samples, self._feed = flown.pipeline, flown.samples(), flown.feed
        elif vision:
            raise InputError("--vision is for the daemon's own log, replayed without --odometry. Leave it out.")
        else:
            inputs = choose_inputs(recording, config, drops, odometry_file)
            self.pipeline = Pipeline(
                inputs.calibration, inputs.config, imu_from_sensor=inputs.imu_from_sensor, smooth=smooth
            )
            self._samples, self._feed = inputs.samples, self.pipeline.feed
        self._probe = Probe(self.pipeline, recording.start_ns, recording.end_ns) if is_probed else None

    def steps(self) -> Iterator[tuple[int, NavigationPose | None]]:
        """Each feeds one sample, and gives its time and any pose."""
        if (probe := self._probe) is None:
            yield from ((each.time_ns, self._feed(each)) for each in self._samples)
            return
        stopwatch = self.pipeline.stopwatch
        stopwatch.is_running = True
        while sample := stopwatch.timed("reading", self._next_sample):
            probe.before(sample)
            probe.after(sample, pose := stopwatch.timed("navigation", self._feed, sample))
            yield sample.time_ns, pose

    def trace(self) -> Trace:
        """Once, after the last step."""
        assert self._probe
        trace = self._probe.trace
        trace.autopilot = self._recording.reference()
        if isinstance(self._recording, OwnLog):
            add_hindsight(trace, self._probe.album, self._recording)
        return trace

    def _next_sample(self) -> Any:
        return next(self._samples, None)
