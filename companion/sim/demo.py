"""The demo: a rendered flight through the real daemon, judged by what the simulated Pixhawk received."""

import json
from collections import deque
from collections.abc import Callable
from contextlib import closing
from itertools import pairwise
from pathlib import Path
from typing import Any

from companion.config.loading import load_for
from companion.replay.session import Playback
from companion.report.measures import summarise, trajectory_of
from companion.report.page import write_report
from companion.report.trace import Trace
from companion.service.kernels import compiled_kernels
from companion.sim.autopilot.pixhawk import Pixhawk, PixhawkSettings, received_events, received_poses
from companion.sim.autopilot.rig import DaemonRig, PseudoTerminal
from companion.sim.export import write_flight
from companion.sim.flight import Flight
from drivers.errors import InputError
from drivers.flightlog.space import logs_in
from drivers.recordings.asl.reader import AslRecording
from drivers.recordings.logs.own import OwnLog
from drivers.recordings.text.tum import TumWriter

Progress = Callable[[float], None]


class Demo:
    def __init__(self, flight: Flight, out: Path) -> None:
        if out.exists() and not out.is_dir():
            raise InputError(f"{out}: this is a file. Give --out a folder.")
        self._flight, self._out = flight, out
        self._recording = out / "flight"
        self._trajectory_path, self._summary_path = out / "trajectory.tum", out / "summary.json"
        self.report_path = out / "report.html"
        self._earlier_logs = set(logs_in(out) if out.exists() else [])

    def render(self, progress: Progress) -> None:
        rerun = self._recording.exists()
        write_flight(self._flight, self._recording, progress)
        if rerun:  # the last run's results must not pass for this one's, should it fail
            for path in self._trajectory_path, self._summary_path, self.report_path:
                path.unlink(missing_ok=True)

    def fly(self, progress: Progress) -> Pixhawk:
        """In real time. Raises DaemonError if the daemon fails or sends no pose."""
        start_ns, end_ns = self._flight.start_ns, self._flight.end_ns
        pixhawk = Pixhawk(list(self._flight.autopilot_samples()), PixhawkSettings(origin=self._flight.origin))
        with compiled_kernels(), closing(PseudoTerminal()) as wire, DaemonRig(wire, self._recording, self._out) as rig:
            rig.fly(pixhawk, lambda: progress((pixhawk.flight_ns - start_ns) / (end_ns - start_ns)))
        if not received_poses(pixhawk):
            raise rig.failure("The autopilot received no pose.")
        return pixhawk

    def write_results(self, pixhawk: Pixhawk) -> dict[str, Any]:
        start_ns, end_ns = self._flight.start_ns, self._flight.end_ns
        poses, truth = received_poses(pixhawk), self._flight.truth()
        estimate = trajectory_of(poses)
        # All that an autopilot sees of a restart is the reset counter.
        resets_ns = [pose.time_ns for before, pose in pairwise(poses) if pose.reset_counter != before.reset_counter]
        frames = AslRecording(self._recording).frame_count
        seen = estimate, truth, start_ns, end_ns, frames, resets_ns
        if playback := self._replayed_log():
            trace, estimator = playback.trace(), playback.estimator
            summary = summarise(*seen, estimator.navigator.scale, pixhawk.origin, estimator.causes, playback.readout_s)
        else:
            trace, summary = Trace(start_ns, end_ns, received_events(pixhawk)), summarise(*seen, None, pixhawk.origin)
        with TumWriter(self._trajectory_path) as trajectory:
            for pose in poses:
                trajectory.write(pose)
        self._summary_path.write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
        write_report(self.report_path, estimate, truth, summary, trace, "demo")
        return summary

    def _replayed_log(self) -> Playback | None:
        """On a full disk there is no log."""
        if not (paths := set(logs_in(self._out)) - self._earlier_logs):
            return None
        log = OwnLog(max(paths))
        playback = Playback(log, load_for(log, [], []))
        deque(playback.steps(), maxlen=0)
        return playback
