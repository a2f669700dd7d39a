"""The checks that need no hardware."""

import math
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from companion import rig
from companion.calibration.placing import angles_deg_of, rotation_of
from companion.config.schema import Config
from companion.navigation.navigator import uses_map
from companion.preflight.findings import Finding, graded
from companion.service.link import configured_autopilot
from companion.service.map_process import MapSetup
from companion.service.recorder import BYTES_PER_MB, log_space
from drivers.cameras.sources import factory_calibrated
from drivers.recordings.calibration.entries import off_centre, second_is_on_the_left
from drivers.samples import Calibration

_LOG_MB_PER_S = {"none": 0.05, "jpeg": 2.0, "lossless": 8.0}  # for a 640x400 pair at 20 Hz
_FLIGHT_S = 1200
_TRIAL_BYTES = 4_000_000


def read_files(config: Config) -> tuple[str | None, Calibration]:
    """The camera in use, and the calibration. Raises InputError for whatever is given and wrong."""
    if config.link.url:
        configured_autopilot(config, may_set_origin=False)
    if config.camera.source and rig.uses_camera(config):
        source = rig.checked_source(config)
        return source, rig.calibration_of_files(config, source)
    return None, rig.masked(rig.configured_calibration(config), config)


def check_files(config: Config, source: str | None, calibration: Calibration, is_offline: bool) -> Iterator[Finding]:
    """Offline, a key that is missing only warns: the files may be for a replay."""
    lacks = {"link.url": not config.link.url, "camera.source": rig.uses_camera(config) and not source}
    if missing := [key for key, is_missing in lacks.items() if is_missing]:
        yield Finding(
            "config",
            graded(True, not is_offline),
            f"{' and '.join(missing)}: not set",
            "`run` needs that. See `companion init`.",
        )
    else:
        yield Finding("config", "pass", "it is valid")
    if cameras := calibration.cameras:
        baseline_m = math.dist(cameras[0].imu_from_camera[:3, 3], cameras[-1].imu_from_camera[:3, 3])
        kind = f"stereo, {100 * baseline_m:.1f} cm apart" if len(cameras) > 1 else "one camera"
        angles = ", ".join(f"{each:z.0f}" for each in angles_deg_of(cameras[0].imu_from_camera[:3, :3]))
        yield Finding(
            "calibration", "pass", f"{kind}, {cameras[0].width}x{cameras[0].height}, rotated by [{angles}] degrees"
        )
        for number, seen in enumerate(map(off_centre, cameras)):
            if seen:
                yield Finding("calibration", "warn", f"cam{number}: {seen}", "Check the calibration's resolution.")
        if shares := [f"{(each.mask == 0).mean():.0%}" for each in cameras if each.mask is not None]:
            yield Finding("mask", "pass", f"it hides {' and '.join(shares)} of the view")
        if second_is_on_the_left(cameras[0].imu_from_camera, cameras[-1].imu_from_camera):
            yield Finding(
                "calibration",
                "warn",
                "cam1 lies to the left of cam0, so the cameras may be swapped",
                "Run this check with the camera, or replay a recording: both tell from the images.",
            )
        if config.camera.rotation_deg is not None and not _is_placed_by(config, calibration):
            yield Finding(
                "calibration", "warn", "camera.rotation_deg is not used, as the files pose the camera", "Remove it."
            )
    elif source:
        is_placed = config.camera.rotation_deg is not None
        text = f"the {factory_calibrated(source)}'s own"
        yield Finding("calibration", graded(False, not is_placed), text, rig.NO_ROTATION)
    elif rig.uses_camera(config):
        yield Finding("calibration", "warn", "no camera is described", "Set `calibration`.")
    if config.markers and not source:
        yield Finding("markers", "warn", "they are not used, as there is no camera", "Set camera.source.")
    if config.map.file or config.map.save:
        yield _map_finding(config, has_camera=bool(source or calibration.cameras))


def _map_finding(config: Config, has_camera: bool) -> Finding:
    """Raises InputError for a map that the daemon would refuse."""
    if not uses_map(config, has_camera):
        return Finding("map", "warn", "it is not used", "It needs map.enabled, a camera and our own odometry.")
    setup = MapSetup.of(config.map, log_space(config.log).directory)
    given = f"{setup.given} is sound" if setup.given else "there is none yet"
    return Finding("map", "pass", given + f", and flights are saved to {setup.saved}" * bool(setup.saved))


def _is_placed_by(config: Config, calibration: Calibration) -> bool:
    rotation_deg, imu_from_camera = config.camera.rotation_deg, calibration.cameras[0].imu_from_camera
    return rotation_deg is not None and np.allclose(imu_from_camera[:3, :3], rotation_of(rotation_deg))


def check_disk(config: Config, has_camera: bool) -> Iterator[Finding]:
    """The disk can only cause a warning, because the daemon navigates without a log."""
    space = log_space(config.log)
    if not config.log.enabled:
        yield Finding("disk", "warn", "no log is written", "Set log.enabled to true.")
        return
    try:
        space.directory.mkdir(parents=True, exist_ok=True)
        space_mb, speed_mb_s = space.capacity_bytes() / 2 / BYTES_PER_MB, _write_speed(space.directory) / BYTES_PER_MB
    except OSError as error:
        yield Finding(
            "disk",
            "warn",
            f"cannot write to {space.directory}: {error.strerror}",
            "Check log.directory, its owner and its free space.",
        )
        return
    needed_mb_s = _LOG_MB_PER_S[config.log.images if has_camera else "none"]
    text = f"{space_mb:.0f} MB for a log, or some {space_mb / needed_mb_s / 60:.0f} minutes"
    yield Finding(
        "disk",
        graded(space_mb < needed_mb_s * _FLIGHT_S),
        text,
        "Free some space, raise log.quota_mb, or set log.images to none.",
    )
    text = f"it writes {speed_mb_s:.1f} MB/s, and the log needs some {needed_mb_s:g}"
    yield Finding("disk", graded(speed_mb_s < 1.5 * needed_mb_s), text, "Use a faster card, or set log.images to none.")


def _write_speed(directory: Path) -> float:
    data = os.urandom(_TRIAL_BYTES)
    with tempfile.TemporaryFile(dir=directory) as file:
        start_s = time.monotonic()
        file.write(data)
        file.flush()
        os.fdatasync(file.fileno())
        return _TRIAL_BYTES / max(time.monotonic() - start_s, 1e-6)
