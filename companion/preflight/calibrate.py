"""Finds the camera's rotation and time offset, live or from a recording."""

import math
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from companion import rig
from companion.calibration.placing import centre_of, placed
from companion.config.schema import Config
from companion.geometry.rotations import log_so3
from companion.preflight.bench import STOP_THE_DAEMON, Bench, Sensed, daemon_is_running
from companion.vision.extrinsics.survey import LARGEST_OFFSET_S, Survey, Surveyed
from drivers.errors import InputError
from drivers.recordings.calibration.reader import read_partial_calibration
from drivers.recordings.recording import Recording
from drivers.samples import NS_PER_S, Calibration, Frame, ImuSample

Progress = Callable[[float], None]

_START_S = 20.0
_MAX_ROTATION_SIGMA, _MAX_OFFSET_SIGMA_S, _MAX_RESIDUAL_PX = math.radians(0.4), 0.001, 0.8
_HOW = "Hold it a metre or more from a still scene with texture, in good light, and rock it by some 20 degrees"


@dataclass(frozen=True, slots=True, eq=False)
class Calibrated:
    calibration: Calibration
    found: Surveyed
    change: float | None  # of the rotation, if there was one before


def from_recording(recording: Recording, config: Config, seconds: float | None, progress: Progress) -> Calibrated:
    if not recording.camera_names or recording.imu_rate_hz is None:
        raise InputError(f"{recording.path}: it needs images and an IMU. For a flight log, set log.images to jpeg.")
    configured = read_partial_calibration(config.calibration)
    before = Calibration(
        configured.cameras or tuple(recording.own_cameras().values()), configured.imu_noise or recording.imu_noise
    )
    survey, start_ns = Survey(before.cameras[0]), recording.start_ns
    length_ns = min(recording.end_ns - start_ns, (seconds or math.inf) * NS_PER_S)
    for sample in recording.samples({recording.camera_names[0]: before.cameras[0]}, odometry=False):
        if sample.time_ns - start_ns > length_ns:
            break
        _add(survey, sample, before)
        if isinstance(sample, Frame):
            progress((sample.time_ns - start_ns) / length_ns)
    return _solved(survey, before, config)


def live(config: Config, seconds: float, progress: Progress, on_ready: Callable[[], None]) -> Calibrated:
    source = rig.checked_source(config)
    before = rig.calibration_of_files(config, source, needs_imu_pose=False)
    if daemon_is_running(config):
        raise InputError(f"The daemon is running, and has the link and the camera. {STOP_THE_DAEMON}")
    with closing(Bench(config, source, before)) as bench:
        camera = bench.camera
        assert camera
        bench.wait_until(
            lambda: bool(bench.camera_fault or (bench.autopilot.imu_rate_hz and not camera.unavailable_reason)),
            _START_S,
        )
        if fault := bench.camera_fault or camera.unavailable_reason:
            raise InputError(f"The camera gives no frames: {fault}")
        if not bench.autopilot.imu_rate_hz:
            raise InputError(f"No IMU arrives on {config.link.url}. {bench.last_warning() or 'Run `companion check`.'}")
        before = replace(before, cameras=before.cameras or camera.own_cameras)
        survey, start_s = Survey(before.cameras[0]), time.monotonic()
        bench.on_sample = lambda sample: _add(survey, sample, before)
        on_ready()
        while (elapsed_s := time.monotonic() - start_s) < seconds:
            progress(elapsed_s / seconds)
            bench.wait_until(lambda: False, 0.2)
    return _solved(survey, before, config)


def _add(survey: Survey, sample: Sensed, calibration: Calibration) -> None:
    if isinstance(sample, Frame):
        rig.check_size(sample, calibration)
    if isinstance(sample, Frame | ImuSample):
        survey.add(sample)


def _solved(survey: Survey, before: Calibration, config: Config) -> Calibrated:
    with np.errstate(all="ignore"):
        found = survey.solve()
    if found is None:
        raise InputError(f"Of {survey.frames} frames, too few show corners and have the IMU around them. {_HOW}.")
    if not (found.misfit_px < _MAX_RESIDUAL_PX and abs(found.time_offset_s) < LARGEST_OFFSET_S):
        raise InputError(
            f"No rotation makes the images agree with the gyro: they stay {found.misfit_px:.1f} px apart. Check the "
            f"lens's calibration, that the camera is fixed to the aircraft, and that it is under "
            f"{LARGEST_OFFSET_S} s late."
        )
    if not found.turn_deviation < _MAX_ROTATION_SIGMA:
        others = [name for axis, name in enumerate("xyz") if axis != np.abs(found.weakest_axis).argmax()]
        raise InputError(
            f"There was too little rotation to find the mounting. {_HOW}, "
            f"above all about the IMU's {' and '.join(others)} axes."
        )
    if not found.offset_deviation_s < _MAX_OFFSET_SIGMA_S:
        raise InputError(
            f"The rotation was too steady to find the time offset. {_HOW}, to and fro about once a second."
        )
    was_posed = not np.array_equal(before.cameras[0].imu_from_camera, np.eye(4))
    centre = (
        centre_of(before.cameras)
        if was_posed and not any(config.camera.position_m)
        else np.array(config.camera.position_m)
    )
    cameras = tuple(
        replace(each, time_offset_s=found.time_offset_s)
        for each in placed(before.cameras, found.imu_from_camera, centre)
    )
    change = math.hypot(*log_so3(found.imu_from_camera @ before.cameras[0].imu_from_camera[:3, :3].T))
    return Calibrated(Calibration(cameras, before.imu_noise), found, change if was_posed else None)
