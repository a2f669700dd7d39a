"""The cameras on the simulated aircraft: as their calibration has them, and as they really are."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from companion.geometry.rotations import exp_so3
from companion.sim.scenario import CameraSettings, RigErrors
from drivers.samples import CameraCalibration

_FOCAL_PER_WIDTH = 0.625  # 77 degrees across
_MOUNT_M = np.array([0.08, 0.0, 0.02])
# The image's x axis is the body's right. Facing down, the top of the image is forward.
_IMU_FROM_CAMERA = {"forward": [[0, 0, 1], [1, 0, 0], [0, 1, 0]], "down": [[0, -1, 0], [1, 0, 0], [0, 0, 1]]}


def nominal_cameras(settings: CameraSettings) -> tuple[CameraCalibration, ...]:
    focal = settings.focal_px or _FOCAL_PER_WIDTH * settings.width
    intrinsics = (focal, focal, (settings.width - 1) / 2, (settings.height - 1) / 2)
    lens = (settings.width, settings.height, intrinsics, settings.distortion_model, settings.distortion)
    cameras = []
    for side in (-0.5, 0.5) if settings.stereo else (0.0,):
        imu_from_camera = np.eye(4)
        imu_from_camera[:3, :3] = _IMU_FROM_CAMERA[settings.facing]
        imu_from_camera[:3, 3] = _MOUNT_M + np.array([0, side * settings.baseline_m, 0])
        cameras.append(CameraCalibration(*lens, imu_from_camera))
    return tuple(cameras)


def true_cameras(nominal: Sequence[CameraCalibration], errors: RigErrors) -> tuple[CameraCalibration, ...]:
    """The pair turns as one body about the first camera, and stretches away from it."""
    turn = exp_so3(np.radians(errors.rotation_deg))
    pivot = nominal[0].imu_from_camera[:3, 3]
    time_offset_s = nominal[0].time_offset_s + errors.time_offset_s
    cameras = []
    for camera in nominal:
        mount = camera.imu_from_camera.copy()
        mount[:3, :3] = turn @ mount[:3, :3]
        mount[:3, 3] = pivot + errors.baseline_scale * turn @ (mount[:3, 3] - pivot)
        cameras.append(replace(camera, imu_from_camera=mount, time_offset_s=time_offset_s))
    return tuple(cameras)
