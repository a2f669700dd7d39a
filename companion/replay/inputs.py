"""What a replay navigates by: one source of odometry at most, beside the recording's other sensors."""

import heapq
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from companion.config.schema import Config
from companion.estimator import Input, Wiring
from companion.replay.drops import Drop, is_dropped_throughout, withhold
from companion.replay.labels import Labels
from companion.rig import masked, mounted
from drivers.errors import InputError
from drivers.mavlink.external import slow_odometry_advice
from drivers.recordings.asl_format import CAMERAS, ODOMETRY
from drivers.recordings.calibration.entries import off_centre
from drivers.recordings.calibration.reader import read_partial_calibration
from drivers.recordings.frames import Pictured
from drivers.recordings.logs.own import OwnLog
from drivers.recordings.orientations import checked_track
from drivers.recordings.recording import Recording
from drivers.recordings.rows import Found
from drivers.recordings.stamps import Span, period_ns
from drivers.recordings.text.tum import external_poses, track_table
from drivers.samples import NS_PER_S, AutopilotSample, Calibration, CameraCalibration, Frame, ImuSample, Trajectory

log = logging.getLogger(__name__)

_SLOWEST_IMU_HZ = 8.0
_SLOW_IMU_HZ = 45.0


@dataclass(frozen=True, slots=True, eq=False)
class Inputs:
    samples: Iterator[Input]
    config: Config  # with the source that was chosen
    wiring: Wiring
    cameras: tuple[str, ...] = ()  # the names of those that are read
    remarks: tuple[str, ...] = ()  # on the calibration's labels
    track: tuple[Found, Trajectory] | None = None  # from --odometry
    configured: Calibration | None = None  # the config's, if that was read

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
    labels = Labels(recording, cameras, is_own=not configured.cameras)
    cameras, imu_from_sensor, track = labels.cameras, None, None
    samples: Iterator[AutopilotSample | Frame]
    if odometry_file:
        track = _read_odometry(odometry_file, recording)
        poses = external_poses(track[1])
        samples = heapq.merge(recording.samples(cameras, odometry=False), poses, key=attrgetter("time_ns"))
    elif not is_external:
        samples = recording.samples(cameras, odometry=False)
    else:
        _check_without_cameras(recording, config)
        samples, imu_from_sensor = recording.samples(cameras), recording.imu_from_sensor
    wiring = Wiring(Calibration(tuple(cameras.values()), configured.imu_noise or recording.imu_noise), imu_from_sensor)
    samples = withhold(labels.corrected(samples), drops, recording.start_ns, list(cameras))
    return Inputs(samples, config, wiring, tuple(cameras), (*labels.corrections, *labels.doubts), track, configured)


def check_imu(recording: Recording) -> None:
    rate_hz = recording.imu_rate_hz
    if rate_hz is None:
        raise InputError(f"{recording.path}: no IMU is read from it, and navigation needs one. {recording.imu_remedy}")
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
    size = recording.image_size(names[0]) if isinstance(recording, Pictured) else None
    configured = replace(configured, cameras=tuple(_turned_to(each, size) for each in configured.cameras))
    cameras = masked(mounted(configured, config), config, logged_cameras(recording)).cameras
    if len(cameras) > 1:
        if len(names) == 1 and size == (2 * cameras[0].width, cameras[0].height):  # side by side, as a live camera's
            return dict(zip(CAMERAS, cameras, strict=True))
        return {name: cameras[CAMERAS.index(name)] for name in names}
    if len(names) > 1:
        log.warning("'calibration' describes one camera, so the recording's cam1 is not used")
    return {names[0]: cameras[0]}


def _turned_to(camera: CameraCalibration, size: tuple[int, int] | None) -> CameraCalibration:
    """A resolution that was given as height and width is put right, if the principal point bears that out."""
    turned = replace(camera, width=camera.height, height=camera.width)
    if size != (turned.width, turned.height) or off_centre(turned) or not off_centre(camera):
        return camera
    log.warning("calibration: %s. The images are %dx%d, so that is taken", off_centre(camera), *size)
    return turned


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


def _read_odometry(path: Path, recording: Recording) -> tuple[Found, Trajectory]:
    span = Span(0, recording.start_ns, recording.end_ns)
    table = track_table(path, span)
    if table.span.rows < 2:
        raise InputError(f"{path}: it holds fewer than two poses. Each line needs: t x y z qx qy qz qw.")
    track = checked_track(table, (each for each in recording.samples({}, False) if isinstance(each, ImuSample)))
    within = (track.times_ns >= span.start_ns) & (track.times_ns <= span.end_ns)
    if within.sum() < 2:
        raise InputError(
            f"{path}: its times ({table.span}) miss the recording's ({span}). Likely causes: it counts from its own "
            "start, or is of another flight. Stamp it on the recording's clock, which for a flight log counts from "
            "the autopilot's boot."
        )
    _warn_if_slow(path, track.times_ns[within])
    outside = [f"{(~within).sum()} poses lie outside the recording's time"] * (not within.all())
    found = Found(str(path), ODOMETRY, table.span, (*table.notes, *outside))
    return found, Trajectory(track.times_ns[within], track.positions[within], track.quaternions[within])


def _warn_if_slow(path: Path, times_ns: NDArray[np.int64]) -> None:
    if len(times_ns) > 1 and (advice := slow_odometry_advice(NS_PER_S / period_ns(times_ns))):
        log.warning("%s: %s", path, advice)
