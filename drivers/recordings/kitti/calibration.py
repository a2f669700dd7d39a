"""A KITTI drive's cameras, from the three files that chain the IMU to the laser scanner, and that to each camera."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from drivers.errors import InputError
from drivers.files.lines import read_lines
from drivers.recordings.calibration.camera_entries import MAX_LEVER_ARM_M, MIN_BASELINE_M, ROTATION_TOLERANCE
from drivers.recordings.kitti.format import FRD_FROM_FLU
from drivers.recordings.kitti.text import parse_numbers
from drivers.samples import Array, CameraCalibration

_REMEDY = "Unpack that day's calibration archive again."
_ENTRY = re.compile(r'[\s"]*(\w+)\s*:(.*)')


class _File:
    """Lines of `key: numbers`, each checked when asked for."""

    def __init__(self, drive: Path, name: str) -> None:
        # A drive that is linked into another tree may have its calibration beside the link, or beside itself.
        folders = (drive, drive.absolute().parent, drive.resolve().parent)
        if not (path := next((folder / name for folder in folders if (folder / name).is_file()), None)):
            raise InputError(
                f"{drive}: there is no {name} in it or in the date folder above it. "
                "Unpack that day's calibration archive (such as 2011_09_26_calib.zip) there, or set 'calibration'."
            )
        self.path: Path = path
        matches = enumerate(map(_ENTRY.match, read_lines(path)), 1)
        self._entries = {match[1]: (line, match[2]) for line, match in matches if match}

    def __contains__(self, key: str) -> bool:
        return key in self._entries

    def error(self, key: str, problem: str) -> InputError:
        return InputError(f"{self.path}:{self._entries[key][0]}: {key}: {problem}. {_REMEDY}")

    def numbers(self, key: str, count: int) -> Array:
        if key not in self:
            raise InputError(f"{self.path}: it has no line for {key}. {_REMEDY}")
        numbers = parse_numbers(self._entries[key][1])
        if numbers is None or len(numbers) != count:
            raise self.error(key, f"expected {count} numbers")
        return np.array(numbers)

    def size(self, key: str) -> tuple[int, int]:
        width, height = self.numbers(key, 2).tolist()
        if not all(side > 0 and side.is_integer() for side in (width, height)):
            raise self.error(key, "expected a width and a height in whole pixels")
        return int(width), int(height)

    def rotation(self, key: str) -> Array:
        left, stretches, right = np.linalg.svd(self.numbers(key, 9).reshape(3, 3))
        nearest: Array = left @ right
        if np.abs(stretches - 1).max() > ROTATION_TOLERANCE or np.linalg.det(nearest) < 0:
            raise self.error(key, "this is not a rotation")
        return nearest

    def lever_arm(self, key: str, translation: Array) -> Array:
        if (distance := np.linalg.norm(translation)) > MAX_LEVER_ARM_M:
            raise self.error(key, f"it puts the sensor {distance:.3g} m away")
        return translation

    def transform(self, suffix: str = "") -> Array:
        key = f"T{suffix}"
        return _rigid(self.rotation(f"R{suffix}"), self.lever_arm(key, self.numbers(key, 3)))


def read_cameras(drive: Path, folders: Sequence[str], image_size: tuple[int, int]) -> list[CameraCalibration]:
    """For folders such as image_00. The images' size tells if they are rectified, even in a drive that was renamed."""
    rig = _File(drive, "calib_cam_to_cam.txt")
    scanner_from_flu = _File(drive, "calib_imu_to_velo.txt").transform()
    first_from_imu = _File(drive, "calib_velo_to_cam.txt").transform() @ scanner_from_flu @ _rigid(FRD_FROM_FLU.T)
    numbers = [folder[-2:] for folder in folders]
    is_raw = f"S_{numbers[0]}" in rig and rig.size(f"S_{numbers[0]}") == image_size
    cameras = [(_unrectified if is_raw else _rectified)(rig, number, first_from_imu) for number in numbers]
    places = [camera.imu_from_camera[:3, 3] for camera in cameras]
    if len(places) > 1 and np.linalg.norm(places[0] - places[1]) < MIN_BASELINE_M:
        raise rig.error(f"{'T' if is_raw else 'P_rect'}_{numbers[1]}", "it puts both cameras at one place")
    return cameras


def _rectified(rig: _File, number: str, first_from_imu: Array) -> CameraCalibration:
    """Every rectified camera has the rectified first camera's axes, and its offset is inside its projection."""
    key, size = f"P_rect_{number}", rig.size(f"S_rect_{number}")
    projection = rig.numbers(key, 12).reshape(3, 4)
    intrinsics = _intrinsics(rig, key, projection[:, :3], size)
    offset = rig.lever_arm(key, np.linalg.solve(projection[:, :3], projection[:, 3]))
    camera_from_imu = _rigid(rig.rotation("R_rect_00"), offset) @ first_from_imu
    return CameraCalibration(*size, intrinsics, "radtan", (0.0,) * 4, np.linalg.inv(camera_from_imu))


def _unrectified(rig: _File, number: str, first_from_imu: Array) -> CameraCalibration:
    key, size = f"K_{number}", rig.size(f"S_{number}")
    intrinsics = _intrinsics(rig, key, rig.numbers(key, 9).reshape(3, 3), size)
    distortion = tuple(rig.numbers(f"D_{number}", 5).tolist())
    camera_from_imu = rig.transform(f"_{number}") @ first_from_imu
    return CameraCalibration(*size, intrinsics, "radtan", distortion, np.linalg.inv(camera_from_imu))


def _intrinsics(rig: _File, key: str, matrix: Array, size: tuple[int, int]) -> tuple[float, float, float, float]:
    (fx, _, cx), (_, fy, cy), _ = matrix.tolist()
    width, height = size
    is_pinhole = np.allclose(matrix, [[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
    if not (is_pinhole and min(fx, fy) > width / 20 and 0 < cx < width and 0 < cy < height):
        raise rig.error(key, f"this is not a camera matrix for a {width}x{height} image")
    return fx, fy, cx, cy


def _rigid(rotation: Array, translation: Array | float = 0.0) -> Array:
    transform = np.eye(4)
    transform[:3, :3], transform[:3, 3] = rotation, translation
    return transform
