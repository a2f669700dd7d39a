"""Other ways to read a calibration, for the labels that drivers and people get wrong, and how well each fits images."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import cv2
import numpy as np

from companion.calibration.lens import Lens, rays
from companion.calibration.pairing import precise_matches
from companion.calibration.placing import Cameras, first_from_second, rotation_of
from companion.geometry.poses import Poses
from companion.geometry.rotations import exp_so3, log_so3
from drivers.samples import Array, CameraCalibration, Image

LEAST_MATCHES = 25
_WINDOW_PX = 15, 15
_WORST_PX = 1.0  # a larger error counts as this, because its match may be false
_CORNERS, _ROUND_TRIP_PX = 150, 0.5


def lens_readings(cameras: Cameras) -> dict[str, Cameras]:
    """The same terms under another model."""
    models, readings = {each.distortion_model for each in cameras}, dict[str, Cameras]()
    if "omni" in models or not any(any(each.distortion) for each in cameras):
        return readings
    if models == {"radtan"} and not any(any(each.distortion[4:]) for each in cameras):
        readings["with the lens terms as those of an equidistant fisheye"] = tuple(
            replace(each, distortion_model="equidistant", distortion=each.distortion[:4]) for each in cameras
        )
    if models == {"equidistant"}:
        readings["with the lens terms as radial and tangential"] = tuple(
            replace(each, distortion_model="radtan") for each in cameras
        )
    readings["with no distortion, as if the images were already undistorted"] = tuple(
        replace(each, distortion_model="radtan", distortion=(0.0,) * 4) for each in cameras
    )
    return readings


def mount_readings(cameras: Cameras) -> dict[str, Cameras]:
    # ROS gives a camera two frames: one with x ahead and z up, and the optical one.
    ahead_from_optical = np.eye(4)
    ahead_from_optical[:3, :3] = np.diag([1, -1, -1]) @ rotation_of((0, 0, 0))
    changes: dict[str, Callable[[Array], Array]] = {
        "with each camera's pose on the IMU inverted": np.linalg.inv,
        "with each camera's frame as one whose x axis looks out": lambda pose: pose @ ahead_from_optical,
        "with the IMU's y and z axes reversed, as between FRD and FLU": lambda pose: np.diag([1, -1, -1, 1]) @ pose,
    }
    if len(cameras) > 1:  # one camera does not tell this from an inverted pose
        changes["with each camera's rotation transposed"] = lambda pose: Poses(pose[:3, :3].T, pose[:3, 3]).matrix()
    return {name: _posed(cameras, change) for name, change in changes.items()}


def swapped_readings(cameras: Cameras, trusts_first: bool) -> dict[str, Cameras]:
    """For a pair that puts the scene behind it. With `trusts_first`, only the second's place is in doubt."""
    first, second = cameras
    mirrored = second.imu_from_camera.copy()
    mirrored[:3, 3] = 2 * first.imu_from_camera[:3, 3] - mirrored[:3, 3]
    readings: dict[str, Cameras] = {
        "with the baseline's sign reversed": (first, replace(second, imu_from_camera=mirrored))
    }
    if trusts_first:
        return readings
    exchanged = replace(second, time_offset_s=first.time_offset_s), replace(first, time_offset_s=second.time_offset_s)
    readings["with the cameras exchanged"] = tuple(
        replace(new, mask=old.mask) for new, old in zip(exchanged, cameras, strict=True)
    )
    if (first.intrinsics, first.distortion) != (second.intrinsics, second.distortion):
        poses = iter((second.imu_from_camera, first.imu_from_camera))
        readings["with the cameras' poses exchanged"] = _posed(cameras, lambda _: next(poses))
    return readings


def _posed(cameras: Cameras, change: Callable[[Array], Array]) -> Cameras:
    return tuple(replace(each, imu_from_camera=change(each.imu_from_camera)) for each in cameras)


def stereo_error_px(pixels: Array, cameras: Cameras) -> float:
    """The mean distance of (2, N, 2) matches from their epipolar lines."""
    pose = first_from_second(cameras)
    essential = np.cross(pose[:3, 3], pose[:3, :3].T)
    return _error_px(_rays(pixels[0], cameras[0]), _rays(pixels[1], cameras[1]), essential, cameras[0])


def motion_of(pixels: Array, camera: CameraCalibration) -> tuple[Array, float]:
    """From one camera's matches at two moments: its rotation vector, and the error of the motion that fits best."""
    before, after = (_rays(each, camera) for each in pixels)
    is_seen = np.isfinite(before + after).all(axis=1)
    if is_seen.sum() < LEAST_MATCHES:
        return np.zeros(3), _WORST_PX
    first, second = (each[is_seen, :2] / each[is_seen, 2:] for each in (before, after))
    tolerance = _WORST_PX / 2 / camera.intrinsics[0]
    essential = cv2.findEssentialMat(first, second, np.eye(3), cv2.USAC_ACCURATE, 0.99, tolerance)[0]
    if essential is None or essential.shape != (3, 3):
        return np.zeros(3), _WORST_PX
    after_from_before = max(cv2.decomposeEssentialMat(essential)[:2], key=np.trace)
    error_px = _error_px(before, after, np.asarray(essential, float), camera)
    return -log_so3(np.asarray(after_from_before, float)), error_px


def stereo_step(before: Sequence[Image], after: Image, cameras: Cameras) -> Array | None:
    """4x4: the first camera's pose at a later image, on its axes at an earlier pair. None if too little is matched."""
    pixels, pose = precise_matches(before, cameras), first_from_second(cameras)
    first, second = _rays(pixels[0], cameras[0]), _rays(pixels[1], cameras[1]) @ pose[:3, :3].T
    normals = np.cross(first, second)
    with np.errstate(all="ignore"):
        distances = (np.cross(pose[:3, 3], second) * normals).sum(axis=1) / (normals**2).sum(axis=1)
    moved, is_followed = _follow([before[0], after], pixels[0].astype(np.float32)[:, None])
    seen = Lens(cameras[0]).to_normalised(moved[:, 0].astype(float))
    kept = is_followed[:, 0] & (distances > 0) & np.isfinite(distances + seen.sum(axis=1))
    if kept.sum() < LEAST_MATCHES:
        return None
    points, tolerance = first[kept] * distances[kept, None], 2 * _WORST_PX / cameras[0].intrinsics[0]
    is_found, turn, shift, _ = cv2.solvePnPRansac(
        points, seen[kept], np.eye(3), np.zeros(4), reprojectionError=tolerance
    )
    after_from_before = Poses(exp_so3(np.ravel(turn).astype(float)), np.ravel(shift).astype(float)).matrix()
    return np.linalg.inv(after_from_before) if is_found else None


def followed(images: Sequence[Image], camera: CameraCalibration) -> Array:
    """(2, N, 2) pixels of corners that can be followed from the first image to the second, and back."""
    corners = cv2.goodFeaturesToTrack(images[0], _CORNERS, 0.01, camera.width / 50, mask=camera.mask)
    if corners is None:
        return np.empty((2, 0, 2))
    there, kept = _follow(images, corners)
    return np.array([corners[kept], there[kept]], float)


def _follow(images: Sequence[Image], corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For (N, 1, 2) corners: where they went, and which of them can be followed back."""
    if not len(corners):
        return corners, np.zeros((0, 1), bool)
    there, is_found, _ = cv2.calcOpticalFlowPyrLK(
        images[0], images[1], corners, corners.copy(), winSize=_WINDOW_PX, maxLevel=4
    )
    back, is_back, _ = cv2.calcOpticalFlowPyrLK(
        images[1], images[0], there, there.copy(), winSize=_WINDOW_PX, maxLevel=4
    )
    return there, (is_found > 0) & (is_back > 0) & (np.linalg.norm(back - corners, axis=2) < _ROUND_TRIP_PX)


def _rays(pixels: Array, camera: CameraCalibration) -> Array:
    return rays(Lens(camera).to_normalised(pixels))


def _error_px(first: Array, second: Array, essential: Array, camera: CameraCalibration) -> float:
    normals = first @ essential.T
    with np.errstate(invalid="ignore"):
        misses = np.abs((normals * second).sum(axis=1)) / np.linalg.norm(normals, axis=1) * camera.intrinsics[0]
    return float(np.fmin(misses, _WORST_PX).mean())
