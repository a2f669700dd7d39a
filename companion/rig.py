"""The camera and its calibration, as the config has them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from companion.calibration.placing import placed, rotation_of
from companion.config.schema import Config
from companion.geometry.rotations import matrix_from_euler
from drivers.cameras.camera import Camera, CameraSettings
from drivers.cameras.sources import check_source, factory_calibrated, needs_calibration, open_camera, own_calibration
from drivers.errors import InputError
from drivers.files.paths import exists
from drivers.recordings.calibration.reader import read_calibration, read_partial_calibration, require_imu_pose
from drivers.recordings.masks import read_mask
from drivers.samples import Calibration, CameraCalibration, Frame

NO_ROTATION = (
    "camera.rotation_deg is not set, and the camera cannot know how it is mounted. Set it, to [0, 0, 0] for one that "
    "looks ahead or [0, -90, 0] for one that looks down; or run `companion calibrate`."
)
_CAMERA_COUNTS = "two cameras at most", "one camera", "two cameras"


def uses_camera(config: Config) -> bool:
    return config.odometry.source != "external" or bool(config.markers and config.camera.source)


def checked_source(config: Config) -> str:
    """Returns `camera.source` if it is usable. It touches no device."""
    if not (source := config.camera.source):
        raise InputError(
            "camera.source is not set. Name the camera in the config, or with --set camera.source=oak. "
            "To use odometry that arrives over MAVLink instead, set odometry.source to external."
        )
    check_source(source)
    if config.imu.source == "camera" and not factory_calibrated(source):
        raise InputError(
            "imu.source is 'camera', but only an OAK-D's IMU or a RealSense's can be read. Set it to autopilot."
        )
    return source


def calibration_of_files(config: Config, source: str, needs_imu_pose: bool = True) -> Calibration:
    """The result lacks cameras only for a camera that stores its own calibration."""
    if needs_calibration(source):
        _require_files(config.calibration)
    if factory_calibrated(source):
        calibration = read_partial_calibration(config.calibration)
    else:
        calibration = read_calibration(config.calibration or own_calibration(source), needs_imu_pose=False)
    return masked(mounted(calibration, config) if needs_imu_pose else calibration, config)


def _require_files(paths: Sequence[Path]) -> None:
    remedy = "This camera has no calibration of its own. Make one with `companion calibrate --board SPEC`"
    if not paths:
        raise InputError(f"No calibration is given. {remedy}, and set 'calibration' to it or to a Kalibr file.")
    if not any(map(exists, paths)):
        raise InputError(f"{paths[0]}: no such file. {remedy}, or correct 'calibration'.")


def configured_calibration(config: Config) -> Calibration:
    """The calibration that the `calibration` key names, which may have no cameras."""
    return mounted(read_partial_calibration(config.calibration), config)


def mounted(calibration: Calibration, config: Config) -> Calibration:
    """Cameras that their files do not pose on the IMU are put where the config says."""
    if not calibration.unposed or config.camera.rotation_deg is None:
        return require_imu_pose(calibration)
    rotation, centre = rotation_of(config.camera.rotation_deg), np.array(config.camera.position_m)
    return Calibration(placed(calibration.cameras, rotation, centre), calibration.imu_noise)


def masked(calibration: Calibration, config: Config, logged: Sequence[CameraCalibration] = ()) -> Calibration:
    """With the masks of `camera.mask`, or else those of a flight log's cameras. One mask alone serves every camera."""
    paths, cameras = config.camera.mask, list(calibration.cameras)
    masks = [read_mask(path) for path in paths]  # even with no camera yet, so that a bad file is refused at once
    if len(paths) > (len(cameras) or 2):
        raise InputError(
            f"camera.mask: {len(paths)} images are given, for {_CAMERA_COUNTS[len(cameras)]}. "
            "Give one for each camera, in the calibration's order."
        )
    for number, camera in enumerate(cameras):
        if masks:
            index = min(number, len(masks) - 1)
            mask, place = masks[index], str(paths[index])
        elif number < len(logged) and (stored := logged[number].mask) is not None:
            mask, place = stored, "The flight log"
        else:
            continue
        if mask.shape != (camera.height, camera.width):
            raise InputError(
                f"{place}: the mask is {mask.shape[1]}x{mask.shape[0]}, but camera {number} is calibrated for "
                f"{camera.width}x{camera.height}. Set camera.mask to an image that is drawn over one of its frames."
            )
        cameras[number] = replace(camera, mask=mask)
    return replace(calibration, cameras=tuple(cameras))


def open_configured(config: Config, source: str, of_files: Calibration) -> Camera:
    camera, cameras = config.camera, of_files.cameras
    settings = CameraSettings(
        camera.rate_hz,
        camera.max_exposure_ms / 1000,
        (cameras[0].width, cameras[0].height) if cameras else None,
        len(cameras),
        config.imu.source == "camera",
        matrix_from_euler(*np.radians(camera.imu_rotation_deg)) if camera.imu_rotation_deg else None,
    )
    return open_camera(source, settings)


def calibration_in_force(config: Config, of_files: Calibration, camera: Camera) -> Calibration | None:
    """The files' calibration, or else the device's. It is None until the device has given that."""
    if of_files.cameras or not camera.own_cameras:
        return of_files if of_files.cameras else None
    if config.camera.rotation_deg is None:
        raise InputError(NO_ROTATION)
    return masked(mounted(replace(of_files, cameras=camera.own_cameras, unposed="the camera"), config), config)


def check_size(frame: Frame, calibration: Calibration) -> None:
    for number, (image, camera) in enumerate(zip(frame.images, calibration.cameras, strict=False)):
        if image.shape != (camera.height, camera.width):
            raise InputError(
                f"camera.source: camera {number} gives {image.shape[1]}x{image.shape[0]} images, but its calibration "
                f"is for {camera.width}x{camera.height}. Set `calibration` to the files of this camera."
            )
