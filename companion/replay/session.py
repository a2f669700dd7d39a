"""One replay, from a recording to a folder of results."""

import json
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from companion.config.loading import write_config
from companion.config.schema import Config
from companion.replay.drops import Drop, is_dropped_throughout, withhold
from companion.replay.pipeline import Pipeline
from companion.report.measures import summarise
from companion.report.page import write_report
from drivers.errors import InputError
from drivers.recordings.asl import AslRecording
from drivers.recordings.asl_format import CAMERAS
from drivers.recordings.calibration import read_folder_noise, read_partial_calibration
from drivers.recordings.tum import TumWriter, read_tum
from drivers.samples import NS_PER_S, Calibration, CameraCalibration, Frame, ImuNoise

log = logging.getLogger(__name__)

TRAJECTORY_FILE, SUMMARY_FILE, REPORT_FILE = "trajectory.tum", "summary.json", "report.html"
CONFIG_FILE = "config.yaml"


def replay(
    recording: AslRecording,
    config: Config,
    out: Path,
    drops: Sequence[Drop] = (),
    report: bool = True,
    progress: Callable[[float], None] | None = None,
) -> dict[str, Any]:
    """Returns the summary. `progress` is called with the share done."""
    _check_sensors(recording, drops)
    cameras, noise = _calibration_in_force(recording, config, drops)
    start_ns, end_ns = recording.start_ns, recording.end_ns
    samples = withhold(recording.samples(cameras), drops, start_ns, list(cameras))
    truth = recording.truth()  # read now, so that a bad file is refused before the work and not after it
    pipeline = Pipeline(Calibration(tuple(cameras.values()), noise), config)
    _prepare(out, config)
    with TumWriter(out / TRAJECTORY_FILE) as trajectory:
        for sample in samples:
            if pose := pipeline.feed(sample):
                trajectory.write(pose)
            if progress and isinstance(sample, Frame):
                progress((sample.time_ns - start_ns) / max(1, end_ns - start_ns))
    if progress:
        progress(1.0)
    estimate = read_tum(out / TRAJECTORY_FILE)
    summary = summarise(estimate, truth, start_ns, end_ns, pipeline.frames, pipeline.restarts_ns)
    _warn_of_nothing(recording, pipeline, summary)
    (out / SUMMARY_FILE).write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
    if report:
        write_report(out / REPORT_FILE, estimate, truth, summary, pipeline.events, start_ns)
    return summary


def _check_sensors(recording: AslRecording, drops: Sequence[Drop]) -> None:
    for present, sensor, folder in ((recording.has_imu, "IMU", "imu0"), (recording.camera_names, "camera", "cam0")):
        if not present:
            raise InputError(
                f"{recording.path}: it has no {sensor}, and this version navigates by a camera and an IMU together. "
                f"Give a recording with rows in mav0/{folder}/data.csv."
            )
    duration_s = (recording.end_ns - recording.start_ns) / NS_PER_S
    for drop in drops:
        if drop.from_s > duration_s:
            log.warning(
                "--drop %s starts at %g s, but the recording lasts %.1f s", drop.sensor, drop.from_s, duration_s
            )


def _calibration_in_force(
    recording: AslRecording, config: Config, drops: Sequence[Drop]
) -> tuple[dict[str, CameraCalibration], ImuNoise | None]:
    """The cameras to use, by folder name, and the IMU's noise. The recording fills in what the config leaves out."""
    configured = read_partial_calibration(config.calibration)
    if len(configured.cameras) == 1:
        cameras = {recording.camera_names[0]: configured.cameras[0]}
        if len(recording.camera_names) > 1:
            log.warning("'calibration' describes one camera, so the recording's cam1 is not used")
    elif configured.cameras:
        cameras = {name: configured.cameras[CAMERAS.index(name)] for name in recording.camera_names}
    else:
        cameras = recording.own_cameras()
    # A camera that is dropped throughout leaves a true monocular rig. With both dropped, no frame passes anyway.
    kept = {name: camera for name, camera in cameras.items() if not is_dropped_throughout(name, drops)}
    return kept or cameras, configured.imu_noise or read_folder_noise(recording.sensors)


def _prepare(out: Path, config: Config) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: this is a file. Give --out a folder.")
    out.mkdir(parents=True, exist_ok=True)
    used_before = (out / CONFIG_FILE).exists()
    write_config(out / CONFIG_FILE, config)
    if used_before:
        # An earlier run's results must not pass for this one's, if it writes no report or is stopped.
        (out / SUMMARY_FILE).unlink(missing_ok=True)
        (out / REPORT_FILE).unlink(missing_ok=True)


def _warn_of_nothing(recording: AslRecording, pipeline: Pipeline, summary: dict[str, Any]) -> None:
    if not summary["poses"]:
        log.warning(
            "%s: no pose came out of %d frames%s. Check the images, the calibration and any --drop.",
            *(recording.path, pipeline.frames, f" (last: {pipeline.last_loss})" if pipeline.last_loss else ""),
        )
    elif summary.get("ate_m", 0) is None:
        log.warning("%s: the ground truth does not cover the poses' times, so there is no ATE", recording.path)
