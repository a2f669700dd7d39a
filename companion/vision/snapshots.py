"""Takes the snapshots that the map tier works on: small copies of a frame, twice a second."""

import math
from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np

from companion.geometry.poses import Poses
from drivers.map_records import Snapshot
from drivers.samples import NS_PER_S, Array, CameraCalibration, Image, OdometryPose, VisualPose

INTERVAL_NS = 45 * NS_PER_S // 100  # three must agree, and a place is to be found within some two seconds
_MOST_PIXELS = 110_000  # the cost of recognition grows with them, and its range hardly does


def snapshot_of(
    images: Sequence[Image], cameras: Sequence[CameraCalibration], pose: OdometryPose | VisualPose, depth_m: float
) -> Snapshot:
    odom_from_camera = _camera_pose(pose, cameras[0].imu_from_camera)
    return Snapshot(pose.time_ns, pose.epoch, *shrunk(images, cameras), odom_from_camera, depth_m)


def shrunk(
    images: Sequence[Image], cameras: Sequence[CameraCalibration]
) -> tuple[tuple[Image, ...], tuple[CameraCalibration, ...]]:
    small, lenses = zip(*map(_shrunk, images, cameras), strict=True)
    return small, lenses


def _camera_pose(pose: OdometryPose | VisualPose, imu_from_camera: Array) -> Array:
    if isinstance(pose, VisualPose):
        return Poses(pose.odom_from_camera, pose.position).matrix()
    return Poses(pose.odom_from_imu, pose.position).matrix() @ imu_from_camera


def _shrunk(image: Image, camera: CameraCalibration) -> tuple[Image, CameraCalibration]:
    """By a whole factor, which is quick and does not alias."""
    factor = math.ceil(math.sqrt(image.size / _MOST_PIXELS))
    width, height = camera.width // factor, camera.height // factor

    def small(whole: Image) -> Image:
        cropped = whole[: factor * height, : factor * width]
        return np.asarray(cv2.resize(cropped, (width, height), interpolation=cv2.INTER_AREA), np.uint8)

    fx, fy, cx, cy = camera.intrinsics
    intrinsics = fx / factor, fy / factor, (cx + 0.5) / factor - 0.5, (cy + 0.5) / factor - 0.5
    mask = None if camera.mask is None else (small((camera.mask == 0) * np.uint8(255)) == 0).astype(np.uint8)
    return small(image), replace(camera, width=width, height=height, intrinsics=intrinsics, mask=mask)
