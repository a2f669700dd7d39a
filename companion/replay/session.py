"""One replay: a recording is played through the estimator, and the results go into a folder."""

import json
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from companion.causes import CAUSES, with_remedy
from companion.config.loading import check_is_ours, write_config
from companion.config.schema import Config
from companion.estimator import Estimator, InlineVision, Vision, Wiring
from companion.mapping.file import check_writable, write_map
from companion.mapping.tier import MapTier
from companion.refinement import COMMENT, REFINED_FILE, Refinement
from companion.replay.account import ACCOUNT_FILE, settle_account
from companion.replay.as_flown import VisionChoice
from companion.replay.drops import Drop
from companion.replay.opening import inputs_of
from companion.replay.probe import Probe, Stopwatch, add_logged_telemetry
from companion.report.measures import ate, map_summary, summarise
from companion.report.page import write_report
from companion.report.trace import Trace
from companion.report.verdict import headline
from drivers.errors import InputError
from drivers.recordings.logs.own import OwnLog
from drivers.recordings.recording import Recording
from drivers.recordings.text.tum import TumWriter, read_tum, write_tum
from drivers.samples import NS_PER_S, Event, Frame, NavigationPose, OdometryLost, VisionResult

log = logging.getLogger(__name__)

TRAJECTORY_FILE, SUMMARY_FILE, REPORT_FILE = "trajectory.tum", "summary.json", "report.html"
CONFIG_FILE, SMOOTHED_FILE = "config.yaml", "smoothed.tum"
_PROGRESS_EVERY_NS = NS_PER_S // 20
_FAULTS_LOGGED = 20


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
        self.in_map_ns: int | None = None  # of the first pose in a given map's frame, which is later than its fix
        self._recording, self.inputs = recording, inputs_of(recording, config, drops, odometry_file, vision)
        self._stopwatch = Stopwatch(is_running=is_probed)
        wiring = replace(
            self.inputs.wiring,
            smooth=smooth,
            vision=self._timed_vision,
            watch_tracker=self._stopwatch.watch_tracker,
            on_result=self._on_result,
        )
        self.estimator = Estimator(self.inputs.config, wiring)
        trace = Trace(recording.start_ns, recording.end_ns, self.estimator.events)
        self._probe = Probe(trace, self.estimator, self._vision, self._stopwatch) if is_probed else None
        self.mapper = self.estimator.mapper
        if self._probe:
            self.estimator.mapper = self._stopwatch.watch_mapper(self.mapper, self._probe.on_fix)

    def steps(self) -> Iterator[tuple[int, NavigationPose | None]]:
        """Each step feeds one sample, and yields its time and any pose."""
        samples, timed, probe = self.inputs.samples, self._stopwatch.timed, self._probe
        while sample := timed("reading", lambda: next(samples, None)):
            self.frames += isinstance(sample, Frame)
            if probe:
                probe.before(sample)
            is_in_map = self.estimator.navigator.map.localised_ns is not None
            pose = timed("navigation", self.estimator.step, sample)
            if pose and is_in_map and self.in_map_ns is None:
                self.in_map_ns = pose.time_ns
            if probe:
                probe.after(sample, pose)
            yield sample.time_ns, pose

    @property
    def refinement(self) -> Refinement | None:
        return self._vision.refinement

    @property
    def readout_s(self) -> float:
        if (configured_s := self.inputs.config.camera.readout_s) is not None:
            return configured_s
        return float(refinement.readout_s) if (refinement := self.refinement) else 0.0

    def trace(self) -> Trace:
        """Call it once, after the last step."""
        assert self._probe
        trace = self._probe.trace
        trace.autopilot, trace.in_map_ns = self._recording.reference(), self.in_map_ns
        trace.map = self.mapper.state if self.mapper else trace.map
        trace.stated, trace.refinement = self._vision.calibration.cameras, self.refinement
        if isinstance(self._recording, OwnLog):
            add_logged_telemetry(trace, self._probe.thumbnails, self._recording, self._vision.tier is not None)
        return trace

    def _timed_vision(self, config: Config, wiring: Wiring) -> Vision:
        vision = self.inputs.wiring.vision(config, wiring)
        assert isinstance(vision, InlineVision)
        self._vision = vision
        return self._stopwatch.watch_vision(vision)

    def _on_result(self, result: VisionResult) -> None:
        if isinstance(result, OdometryLost):
            self.last_loss = result.reason
        if self._probe:
            self._probe.on_result(result)


def replay(
    recording: Recording,
    config: Config,
    out: Path,
    drops: Sequence[Drop] = (),
    report: bool = True,
    progress: Callable[[float], None] | None = None,
    odometry_file: Path | None = None,
    smooth: bool = False,
    vision: VisionChoice | None = None,
    on_verdict: Callable[[str], None] = lambda _: None,
    on_account: Callable[[str], None] = lambda _: None,
    save_map: Path | None = None,
) -> dict[str, Any]:
    """Returns the summary. `progress` is called with the share done."""
    playback = Playback(recording, config, drops, odometry_file, smooth, vision, is_probed=report)
    estimator = playback.estimator
    start_ns, end_ns = recording.start_ns, recording.end_ns
    _warn_of_late_drops(drops, (end_ns - start_ns) / NS_PER_S)
    truth = recording.truth()  # read now, so that a bad file is refused before the work and not after it
    if save_map and not isinstance(playback.mapper, MapTier):
        raise InputError(f"{recording.path}: no map can be made of it. That takes images, and our own odometry.")
    if save_map:
        save_map.parent.mkdir(parents=True, exist_ok=True)
        check_writable(save_map)
    _prepare(out, config, odometry_file)
    progress_due_ns = start_ns
    with TumWriter(out / TRAJECTORY_FILE) as trajectory:
        for time_ns, pose in playback.steps():
            if pose:
                trajectory.write(pose)
            if progress and progress_due_ns <= time_ns < end_ns:
                progress_due_ns = time_ns + _PROGRESS_EVERY_NS
                progress((time_ns - start_ns) / (end_ns - start_ns))
    estimate, navigator = read_tum(out / TRAJECTORY_FILE), estimator.navigator
    summary = summarise(
        *(estimate, truth, start_ns, end_ns, playback.frames, estimator.restarts_ns),
        *(navigator.scale, navigator.origin, estimator.causes, playback.readout_s, playback.in_map_ns),
    )
    summary |= map_summary(list(navigator.map.loops_ns), navigator.map.localised_ns, start_ns)
    if refinement := playback.refinement:
        (out / REFINED_FILE).write_text(refinement.text(), encoding="utf-8")
    if config.markers:
        summary["axis_scales"] = navigator.axis_scales
    if smooth:
        smoothed = navigator.smoothed()
        write_tum(out / SMOOTHED_FILE, smoothed)
        if truth is not None:
            summary["smoothed_ate_m"] = ate(smoothed, truth)
    if progress:
        progress(1.0)
    _log_faults(estimator.events, start_ns)
    _warn_of_nothing(recording, playback, summary)
    on_account(settle_account(recording, playback.inputs, drops, truth, summary, out))
    (out / SUMMARY_FILE).write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
    if report:
        name, config_text = recording.path.resolve().name, (out / CONFIG_FILE).read_text(encoding="utf-8")
        found = write_report(out / REPORT_FILE, estimate, truth, summary, playback.trace(), name, config_text)
        on_verdict(headline(found))
    if config.map.enabled and config.map.given_file and summary["localised_s"] is None:
        log.warning("%s: the flight was not found in this map, so no pose is in its frame", config.map.given_file)
    if save_map and isinstance(playback.mapper, MapTier):
        _save_map(playback.mapper, save_map)
    return summary


def _save_map(tier: MapTier, path: Path) -> None:
    saved = tier.saved()
    if not saved.keyframes:
        log.warning("%s: no map is saved, as the flight made no keyframe", path)
        return
    if not tier.extends_given:
        log.warning("%s: the given map is saved as it was, as this flight could not be added to it", path)
    write_map(path, saved)


def _warn_of_late_drops(drops: Sequence[Drop], duration_s: float) -> None:
    for drop in drops:
        if drop.from_s > duration_s:
            log.warning(
                "--drop %s starts at %g s, but the recording lasts %.1f s", drop.sensor, drop.from_s, duration_s
            )


def _prepare(out: Path, config: Config, odometry_file: Path | None) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: this is a file. Give --out a folder.")
    replaced = [(out / name).resolve() for name in (TRAJECTORY_FILE, SMOOTHED_FILE, REFINED_FILE)]
    for path in filter(None, (odometry_file, *config.calibration)):
        if path.resolve() in replaced:
            raise InputError(f"{path}: the results would replace this file. Give --out another folder.")
    check_is_ours(out / REFINED_FILE, f"# {COMMENT}", "Give --out another folder.")
    out.mkdir(parents=True, exist_ok=True)
    used_before = (out / CONFIG_FILE).exists()
    write_config(out / CONFIG_FILE, config)
    if used_before:
        # An earlier run's results must not pass for this one's, if it writes fewer or is stopped.
        for name in SUMMARY_FILE, ACCOUNT_FILE, REPORT_FILE, SMOOTHED_FILE, REFINED_FILE:
            (out / name).unlink(missing_ok=True)


def _log_faults(events: Sequence[Event], start_ns: int) -> None:
    faults = [event for event in events if event.severity != "info"]
    for event in faults[:_FAULTS_LOGGED]:
        log.warning("at %.2f s: %s", (event.time_ns - start_ns) / NS_PER_S, with_remedy(event.text, event.code))
    if len(faults) > _FAULTS_LOGGED:
        log.warning("and %d more events of that kind", len(faults) - _FAULTS_LOGGED)


def _warn_of_nothing(recording: Recording, playback: Playback, summary: dict[str, Any]) -> None:
    causes = [each for each in summary["findings"] if CAUSES[each["code"]].harms == "vision"]
    if not summary["poses"] and causes:
        why = " ".join(with_remedy(each["text"], each["code"]) for each in causes)
        log.warning("%s: no pose came out of %d frames. %s", recording.path, playback.frames, why)
    elif not summary["poses"] and playback.last_loss:
        log.warning(
            "%s: no pose came out of %d frames (last: %s). Check the images, the calibration and any --drop.",
            *(recording.path, playback.frames, playback.last_loss),
        )
    elif not summary["poses"]:
        log.warning(
            "%s: no pose came out (waiting for: %s). Check the sensors, the config and any --drop.",
            *(recording.path, playback.estimator.waiting_for),
        )
    elif summary.get("ate_m", 0) is None:
        log.warning("%s: the ground truth does not cover the poses' times, so there is no ATE", recording.path)
