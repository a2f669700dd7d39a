"""Puts a rig of cameras on the IMU as one body."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from companion.geometry.poses import Poses
from companion.geometry.rotations import euler_from_matrix, log_so3, matrix_from_euler
from drivers.samples import Array, CameraCalibration

# A camera that looks ahead, upright: its x axis is the body's right, and its y axis the body's down.
_AHEAD = np.array([[0.0, 0, 1], [1, 0, 0], [0, 1, 0]])
Cameras = tuple[CameraCalibration, ...]


def rotation_of(angles_deg: Sequence[float]) -> Array:
    """IMU from camera, for the roll, pitch and yaw of a camera from looking ahead."""
    rotation: Array = matrix_from_euler(*np.radians(angles_deg)) @ _AHEAD
    return rotation


def angles_deg_of(imu_from_camera: Array) -> list[float]:
    return [float(np.degrees(each)) for each in euler_from_matrix(imu_from_camera @ _AHEAD.T)]


def centre_of(cameras: Cameras) -> Array:
    centre: Array = np.mean([each.imu_from_camera[:3, 3] for each in cameras], axis=0)
    return centre


def first_from_second(cameras: Sequence[CameraCalibration]) -> Array:
    """4x4: the stereo pose."""
    pose: Array = np.linalg.inv(cameras[0].imu_from_camera) @ cameras[1].imu_from_camera
    return pose


def angle_between(one: Array, other: Array) -> float:
    """Between the rotations of two poses."""
    return math.hypot(*log_so3(one[:3, :3].T @ other[:3, :3]))


def placed(cameras: Cameras, imu_from_first: Array, centre: Array) -> Cameras:
    """Rotated until the first has this rotation, and with the point between them at `centre`."""
    rotation = imu_from_first @ cameras[0].imu_from_camera[:3, :3].T
    motion = Poses(rotation, centre - rotation @ centre_of(cameras)).matrix()
    return tuple(replace(each, imu_from_camera=motion @ each.imu_from_camera) for each in cameras)


def with_baseline_scaled(cameras: Cameras, scale: float) -> Cameras:
    if scale == 1 or len(cameras) < 2:
        return cameras
    first, second = cameras[0].imu_from_camera, cameras[1].imu_from_camera.copy()
    second[:3, 3] = first[:3, 3] + scale * (second[:3, 3] - first[:3, 3])
    return cameras[0], replace(cameras[1], imu_from_camera=second)
