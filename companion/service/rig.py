"""The camera and its calibration, as the config has them."""

from dataclasses import replace

import numpy as np

from companion.calibration.placing import placed, rotation_of
from companion.config.schema import Config
from companion.geometry.rotations import matrix_from_euler
from drivers.cameras.camera import Camera, CameraSettings
from drivers.cameras.sources import check_source, kind_of, open_camera, own_calibration
from drivers.errors import InputError
from drivers.recordings.calibration import read_calibration, read_partial_calibration
from drivers.samples import Calibration, Frame

NO_ROTATION = (
    "camera.rotation_deg is not set, and the OAK-D cannot know how it is mounted. Set it, to [0, 0, 0] for one that "
    "looks ahead or [0, -90, 0] for one that looks down; or run `companion calibrate`."
)


def uses_camera(config: Config) -> bool:
    return config.odometry.source != "external" or bool(config.markers and config.camera.source)


def checked_source(config: Config) -> str:
    """Touches no device."""
    if not (source := config.camera.source):
        raise InputError(
            "camera.source is not set. Name the camera in the config, or with --set camera.source=oak. "
            "To use odometry that arrives over MAVLink instead, set odometry.source to external."
        )
    check_source(source)
    if config.imu.source == "camera" and kind_of(source) != "oak":
        raise InputError("imu.source is 'camera', but only an OAK-D's IMU can be read. Set it to autopilot.")
    return source


def calibration_of_files(config: Config, source: str, needs_imu_pose: bool = True) -> Calibration:
    """Only for an OAK-D may it have no cameras."""
    if kind_of(source) == "oak":
        return read_partial_calibration(config.calibration, needs_imu_pose)
    return read_calibration(config.calibration or own_calibration(source), needs_imu_pose)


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
    """None until the device has given its own."""
    if of_files.cameras or not camera.own_cameras:
        return of_files if of_files.cameras else None
    if config.camera.rotation_deg is None:
        raise InputError(NO_ROTATION)
    rotation, centre = rotation_of(config.camera.rotation_deg), np.array(config.camera.position_m)
    return replace(of_files, cameras=placed(camera.own_cameras, rotation, centre))


def check_size(frame: Frame, calibration: Calibration) -> None:
    for number, (image, camera) in enumerate(zip(frame.images, calibration.cameras, strict=False)):
        if image.shape != (camera.height, camera.width):
            raise InputError(
                f"camera.source: camera {number} gives {image.shape[1]}x{image.shape[0]} images, but its calibration "
                f"is for {camera.width}x{camera.height}. Set `calibration` to the files of this camera."
            )
