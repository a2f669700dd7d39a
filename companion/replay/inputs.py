"""What a replay navigates by: one source of odometry at most, beside the recording's other sensors."""

import heapq
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from companion.calibration.pairing import are_swapped
from companion.config.schema import Config
from companion.estimator import Input, Wiring
from companion.replay.drops import Drop, is_dropped_throughout, withhold
from companion.rig import masked, mounted
from drivers.errors import InputError
from drivers.mavlink.external import slow_odometry_advice
from drivers.recordings.asl_format import CAMERAS
from drivers.recordings.calibration.reader import read_partial_calibration
from drivers.recordings.logs.own import OwnLog
from drivers.recordings.recording import Recording
from drivers.recordings.text.tum import external_poses, read_tum
from drivers.samples import NS_PER_S, AutopilotSample, Calibration, CameraCalibration, Frame, Trajectory

log = logging.getLogger(__name__)

_SLOWEST_IMU_HZ = 8.0
_SLOW_IMU_HZ = 45.0

_MOST_LOOKS, _VOTES = 30, 3
_LOOK_AGAIN_NS = NS_PER_S


@dataclass(frozen=True, slots=True, eq=False)
class Inputs:
    samples: Iterator[Input]
    config: Config  # with the source that was chosen
    wiring: Wiring

    @property
    def calibration(self) -> Calibration:
        """It has no cameras, unless they are the source of odometry or look for markers."""
        return self.wiring.calibration


def choose_inputs(recording: Recording, config: Config, drops: Sequence[Drop], odometry_file: Path | None) -> Inputs:
    """Refuses a recording that cannot be navigated, before any work is done on it."""
    check_imu(recording)
    configured = read_partial_calibration(config.calibration)
    is_external = bool(odometry_file) or not _uses_cameras(recording, config, drops)
    cameras = _cameras_in_force(recording, config, configured, drops) if not is_external else {}
    if is_external and config.markers:
        cameras = _marker_camera(recording, config, configured, drops)
        config = config.model_copy(update={"odometry": config.odometry.model_copy(update={"source": "external"})})
    imu_from_sensor = None
    samples: Iterator[AutopilotSample | Frame]
    if odometry_file:
        poses = external_poses(_read_odometry(odometry_file, recording))
        samples = heapq.merge(recording.samples(cameras, odometry=False), poses, key=attrgetter("time_ns"))
    elif not is_external:
        samples = recording.samples(cameras, odometry=False)
        if len(cameras) > 1:
            samples = refusing_swapped(samples, list(cameras.values()), recording.path)
    else:
        _check_without_cameras(recording, config)
        samples, imu_from_sensor = recording.samples(cameras), recording.imu_from_sensor
    calibration = Calibration(tuple(cameras.values()), configured.imu_noise or recording.imu_noise)
    return Inputs(
        withhold(samples, drops, recording.start_ns, list(cameras)), config, Wiring(calibration, imu_from_sensor)
    )


def check_imu(recording: Recording) -> None:
    rate_hz = recording.imu_rate_hz
    if rate_hz is None:
        raise InputError(f"{recording.path}: it has no IMU, which navigation needs. {recording.imu_remedy}")
    if rate_hz < _SLOWEST_IMU_HZ:
        raise InputError(
            f"{recording.path}: its IMU runs at {rate_hz:.2g} Hz, too slow to navigate by. {recording.imu_remedy}"
        )
    if rate_hz < _SLOW_IMU_HZ:
        log.warning("%s: its IMU runs at only %.3g Hz. %s", recording.path, rate_hz, recording.imu_remedy)


def _uses_cameras(recording: Recording, config: Config, drops: Sequence[Drop]) -> bool:
    if config.odometry.source == "external":
        return False
    if config.odometry.source == "auto":
        return not all(is_dropped_throughout(name, drops) for name in recording.camera_names)
    if not recording.camera_names:
        raise InputError(
            f"{recording.path}: it has no camera, and odometry.source is '{config.odometry.source}'. "
            "Set that to auto, or give a recording with rows in mav0/cam0/data.csv."
        )
    return True


def posed_cameras(recording: Recording, config: Config, configured: Calibration) -> dict[str, CameraCalibration]:
    """The cameras by folder name. The recording's own calibration serves if the config has none."""
    if not (names := recording.camera_names):
        return {}
    if not configured.cameras:
        own = recording.own_cameras()
        calibration = Calibration(tuple(own.values()), unposed=recording.calibration.unposed)
        return dict(zip(own, masked(mounted(calibration, config), config).cameras, strict=True))
    cameras = masked(mounted(configured, config), config, logged_cameras(recording)).cameras
    if len(cameras) > 1:
        return {name: cameras[CAMERAS.index(name)] for name in names}
    if len(names) > 1:
        log.warning("'calibration' describes one camera, so the recording's cam1 is not used")
    return {names[0]: cameras[0]}


def logged_cameras(recording: Recording) -> tuple[CameraCalibration, ...]:
    """A flight log's, whose masks hold even under another calibration."""
    return recording.calibration.cameras if isinstance(recording, OwnLog) else ()


def _cameras_in_force(
    recording: Recording, config: Config, configured: Calibration, drops: Sequence[Drop]
) -> dict[str, CameraCalibration]:
    cameras = posed_cameras(recording, config, configured)
    # A camera that is dropped throughout leaves a true monocular rig. With both dropped, no frame passes anyway.
    return {name: camera for name, camera in cameras.items() if not is_dropped_throughout(name, drops)} or cameras


def _marker_camera(
    recording: Recording, config: Config, configured: Calibration, drops: Sequence[Drop]
) -> dict[str, CameraCalibration]:
    if all(is_dropped_throughout(name, drops) for name in recording.camera_names):
        log.warning("%s: the markers are not used, as there is no camera", recording.path)
        return {}
    return dict(list(_cameras_in_force(recording, config, configured, drops).items())[:1])


def _check_without_cameras(recording: Recording, config: Config) -> None:
    if len(times_ns := recording.odometry_times_ns):
        _warn_if_slow(recording.path, times_ns)
    elif config.odometry.source == "external":
        raise InputError(
            f"{recording.path}: odometry.source is 'external', but it holds no outside odometry: no odom0, nor poses "
            "from another MAVLink component. Add --odometry FILE.tum or, for a bag, --topic odom0=TOPIC; "
            "or set odometry.source to auto."
        )
    elif not recording.camera_names and not recording.has_gps_fix:
        raise InputError(
            f"{recording.path}: there is nothing to navigate by: it has no camera, no odometry and no 3D GPS fix. "
            "Add --odometry FILE.tum, or give a recording with one of those."
        )


def _read_odometry(path: Path, recording: Recording) -> Trajectory:
    track = read_tum(path)
    if len(track.times_ns) < 2:
        raise InputError(f"{path}: it holds fewer than two poses. Each line needs: t x y z qx qy qz qw.")
    within = (track.times_ns >= recording.start_ns) & (track.times_ns <= recording.end_ns)
    if within.sum() < 2:
        raise InputError(
            f"{path}: its times ({_seconds(*track.times_ns[[0, -1]])}) miss the recording's "
            f"({_seconds(recording.start_ns, recording.end_ns)}). Stamp it in seconds on the recording's clock, "
            "which for a flight log counts from the autopilot's boot."
        )
    _warn_if_slow(path, track.times_ns[within])
    return Trajectory(track.times_ns[within], track.positions[within], track.quaternions[within])


def _warn_if_slow(path: Path, times_ns: NDArray[np.int64]) -> None:
    if len(times_ns) > 1 and (advice := slow_odometry_advice(NS_PER_S / float(np.median(np.diff(times_ns))))):
        log.warning("%s: %s", path, advice)


def _seconds(start_ns: int, end_ns: int) -> str:
    return f"{start_ns / NS_PER_S:.3f} to {end_ns / NS_PER_S:.3f} s"


def refusing_swapped(
    samples: Iterator[AutopilotSample | Frame], cameras: Sequence[CameraCalibration], path: Path
) -> Iterator[AutopilotSample | Frame]:
    """Raises if the images show that the cameras are swapped. A dark or far scene is tried again a little later."""
    looks = votes = 0
    due_ns = None
    for sample in samples:
        if isinstance(sample, Frame) and len(sample.images) > 1 and (due_ns is None or sample.time_ns >= due_ns):
            verdict = are_swapped(sample.images, cameras)
            looks, votes = looks + 1, votes + bool(verdict)
            if votes == _VOTES:
                raise InputError(
                    f"{path}: the cameras are swapped: the images fit the calibration only with cam0 and cam1 "
                    "exchanged. Exchange them in the calibration, or in the recording (for a bag, with --topic)."
                )
            if verdict is False or looks == _MOST_LOOKS:
                yield sample
                break
            due_ns = None if verdict else sample.time_ns + _LOOK_AGAIN_NS
        yield sample
    yield from samples
