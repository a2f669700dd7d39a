"""One replay, from a recording to a folder of results."""

import json
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from companion.config.loading import write_config
from companion.config.schema import Config
from companion.replay.as_flown import VisionChoice
from companion.replay.drops import Drop
from companion.replay.playback import Playback
from companion.report.measures import ate, summarise
from companion.report.page import write_report
from companion.report.verdict import headline
from drivers.errors import InputError
from drivers.recordings.recording import Recording
from drivers.recordings.text.tum import TumWriter, read_tum, write_tum
from drivers.samples import NS_PER_S, Event

log = logging.getLogger(__name__)

TRAJECTORY_FILE, SUMMARY_FILE, REPORT_FILE = "trajectory.tum", "summary.json", "report.html"
CONFIG_FILE, SMOOTHED_FILE = "config.yaml", "smoothed.tum"
_PROGRESS_EVERY_NS = NS_PER_S // 20
_FAULTS_LOGGED = 20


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
) -> dict[str, Any]:
    """Returns the summary. `progress` is called with the share done."""
    playback = Playback(recording, config, drops, odometry_file, smooth, vision, is_probed=report)
    estimator = playback.estimator
    start_ns, end_ns = recording.start_ns, recording.end_ns
    _warn_of_late_drops(drops, (end_ns - start_ns) / NS_PER_S)
    truth = recording.truth()  # read now, so that a bad file is refused before the work and not after it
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
        estimate, truth, start_ns, end_ns, playback.frames, estimator.restarts_ns, navigator.scale, navigator.origin
    )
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
    (out / SUMMARY_FILE).write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
    if report:
        name, config_text = recording.path.resolve().name, (out / CONFIG_FILE).read_text(encoding="utf-8")
        found = write_report(out / REPORT_FILE, estimate, truth, summary, playback.trace(), name, config_text)
        on_verdict(headline(found))
    return summary


def _warn_of_late_drops(drops: Sequence[Drop], duration_s: float) -> None:
    for drop in drops:
        if drop.from_s > duration_s:
            log.warning(
                "--drop %s starts at %g s, but the recording lasts %.1f s", drop.sensor, drop.from_s, duration_s
            )


def _prepare(out: Path, config: Config, odometry_file: Path | None) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: this is a file. Give --out a folder.")
    replaced = [(out / name).resolve() for name in (TRAJECTORY_FILE, SMOOTHED_FILE)]
    if odometry_file and odometry_file.resolve() in replaced:
        raise InputError(f"{odometry_file}: the results would replace this file. Give --out another folder.")
    out.mkdir(parents=True, exist_ok=True)
    used_before = (out / CONFIG_FILE).exists()
    write_config(out / CONFIG_FILE, config)
    if used_before:
        # An earlier run's results must not pass for this one's, if it writes fewer or is stopped.
        for name in SUMMARY_FILE, REPORT_FILE, SMOOTHED_FILE:
            (out / name).unlink(missing_ok=True)


def _log_faults(events: Sequence[Event], start_ns: int) -> None:
    faults = [event for event in events if event.severity != "info"]
    for event in faults[:_FAULTS_LOGGED]:
        log.warning("at %.2f s: %s", (event.time_ns - start_ns) / NS_PER_S, event.text)
    if len(faults) > _FAULTS_LOGGED:
        log.warning("and %d more events of that kind", len(faults) - _FAULTS_LOGGED)


def _warn_of_nothing(recording: Recording, playback: Playback, summary: dict[str, Any]) -> None:
    if not summary["poses"] and playback.last_loss:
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
