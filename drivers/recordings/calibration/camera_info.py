"""A camera as OpenCV's calibration and ROS's camera_info state it. Neither says where the IMU is."""

from dataclasses import dataclass, replace

import numpy as np

from drivers.files.documents import Entry
from drivers.recordings.calibration.entries import (
    MAX_LEVER_ARM_M,
    MIN_BASELINE_M,
    checked_intrinsics,
    checked_size,
    read_camera_matrix,
    read_distortion,
    read_rotation,
)
from drivers.samples import Array, CameraCalibration

MATRIX_KEYS = ("camera_matrix", "cameraMatrix", "K")
_TERM_KEYS = ("distortion_coefficients", "distortion_coeffs", "dist_coeffs", "distCoeffs", "dist_coeff", "D")


@dataclass(frozen=True, slots=True, eq=False)
class CameraInfo:
    camera: CameraCalibration  # posed in the rectified frame that a stereo pair shares
    name: str
    document: Entry
    rectified_from_raw: Array  # 3x3


def read_camera_info(document: Entry, is_rectified: bool = False) -> CameraInfo:
    """Raw images use K and D, and R rotates their axes to the pair's. Rectified images use P."""
    size = _size(document)
    matrix = document.require(*MATRIX_KEYS)
    intrinsics = read_camera_matrix(matrix, size)
    fisheye = document.get("fisheye_model")  # as OpenCV's sample program marks it
    assumed = "equidistant" if fisheye and fisheye.text().lower() in ("1", "true") else "radtan"
    model, terms = read_distortion(
        document, document.get("distortion_model") or replace(matrix, value=assumed), _TERM_KEYS
    )
    rotation, projection = document.get("rectification_matrix", "R"), document.get("projection_matrix", "P")
    rectified_from_raw = read_rotation(rotation) if rotation and any(rotation.numbers(9)) else np.eye(3)
    pose = np.eye(4)
    pose[:3, :3] = rectified_from_raw
    if projection and any(projection.numbers(12)):
        rectified, pose[:2, 3] = _projection(projection, size)
        if is_rectified:
            intrinsics, model, terms, pose[:3, :3] = rectified, "radtan", (0.0,) * 4, np.eye(3)
    camera = _as_delivered(CameraCalibration(*size, intrinsics, model, terms, pose), document)
    name = document.get("camera_name")
    return CameraInfo(camera, name.text() if name else "", document, rectified_from_raw)


def on_first(infos: list[CameraInfo], is_tied_to_images: bool = False) -> list[CameraCalibration]:
    """The cameras, posed on the first. If each came with its images, their order is left for those to judge."""
    poses = [info.camera.imu_from_camera for info in infos]
    if len(infos) > 1:
        if np.linalg.norm(poses[1][:3, 3] - poses[0][:3, 3]) < MIN_BASELINE_M:
            raise infos[1].document.error(
                "the baseline is missing: by their projection_matrix, both cameras are at one place. "
                "Calibrate them as a stereo pair, or give only one."
            )
        if not is_tied_to_images and poses[0][0, 3] > MIN_BASELINE_M > np.linalg.norm(poses[1][:3, 3]):
            raise infos[0].document.error(
                f"its projection_matrix puts the first camera {poses[0][0, 3]:.3g} m to the right of the second. "
                "Likely causes: the cameras are swapped, so give the left one first; or that matrix has the wrong sign."
            )
    relative = [np.eye(4), *(np.linalg.inv(poses[0]) @ pose for pose in poses[1:])]
    return [replace(info.camera, imu_from_camera=pose) for info, pose in zip(infos, relative, strict=False)]


def _size(document: Entry) -> tuple[int, int]:
    if both := document.get("image_size", "imageSize", "resolution"):
        return checked_size(both, both.numbers(2))
    width, height = document.require("image_width", "width"), document.require("image_height", "height")
    return checked_size(width, [width.number(), height.number()])


def _projection(entry: Entry, size: tuple[int, int]) -> tuple[tuple[float, float, float, float], Array]:
    """The rectified intrinsics, and the camera's x and y in the pair's frame."""
    matrix = np.array(entry.numbers(12)).reshape(3, 4)
    intrinsics = checked_intrinsics(entry, matrix[[0, 1, 0, 1], [0, 1, 2, 2]].tolist(), size)
    place = -matrix[:2, 3] / intrinsics[:2]
    faults = []
    if (rows := entry.get("rows")) and (columns := entry.get("cols")) and (rows.number(), columns.number()) != (3, 4):
        faults.append(f"it states {rows.text()} rows and {columns.text()} cols, but must have 3 and 4")
    if (baseline_m := np.linalg.norm(place)) > MAX_LEVER_ARM_M:
        faults.append(f"it gives a baseline of {baseline_m:.3g} m, probably meant as centimetres or millimetres")
    if faults:
        raise entry.error(f"{'; and '.join(faults)}. It must be 3x4, with -fx times the baseline in metres fourth.")
    return intrinsics, place


def _as_delivered(camera: CameraCalibration, document: Entry) -> CameraCalibration:
    """The matrices are for the whole sensor, of which a driver may send a window, or bin the pixels."""

    def whole(parent: Entry | None, key: str) -> int:
        return max(int(entry.number()), 0) if parent and (entry := parent.get(key)) else 0

    window = document.get("roi")
    across, down = (whole(document, key) or 1 for key in ("binning_x", "binning_y"))
    fx, fy, cx, cy = camera.intrinsics
    cx, cy = cx - whole(window, "x_offset"), cy - whole(window, "y_offset")
    return replace(
        camera,
        width=(whole(window, "width") or camera.width) // across,
        height=(whole(window, "height") or camera.height) // down,
        intrinsics=(fx / across, fy / down, cx / across, cy / down),
    )
