"""The config of VINS-Fusion or VINS-Mono, and the camera files that it names."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from drivers.files.documents import Entry, read_yaml
from drivers.files.paths import child, exists
from drivers.recordings.asl_format import CAMERAS, IMU
from drivers.recordings.calibration.entries import (
    checked_lever_arm,
    checked_size,
    read_lens,
    read_rotation,
    read_time_offset_s,
    read_transform,
)
from drivers.samples import Array, CameraCalibration, LensModel

log = logging.getLogger(__name__)

SIGNS = "cam0_calib", "projection_parameters"
TOPIC_KEYS = {CAMERAS[0]: ("image0_topic", "image_topic"), CAMERAS[1]: ("image1_topic",), IMU: ("imu_topic",)}
# For each model_type: Kalibr's name for it, the keys of its intrinsics, our name for its terms, and their keys.
_MODELS: dict[str, tuple[str, str, LensModel, str]] = {
    "pinhole": ("pinhole", "fx fy cx cy", "radtan", "k1 k2 p1 p2"),
    "pinhole_full": ("pinhole", "fx fy cx cy", "radtan", "k1 k2 p1 p2 k3 k4 k5 k6"),
    "kannala_brandt": ("pinhole", "mu mv u0 v0", "equidistant", "k2 k3 k4 k5"),
    "mei": ("omni", "xi gamma1 gamma2 u0 v0", "radtan", "k1 k2 p1 p2"),
}
_GROUPS = "projection_parameters", "distortion_parameters", "mirror_parameters"
_UNKNOWN_MOUNT = 2  # of estimate_extrinsic


def read_vins(document: Entry, path: Path) -> tuple[list[CameraCalibration], bool]:
    """The cameras, and whether they are posed on the IMU. A camera's own file gives one that is not."""
    if document.get("acc_n", "gyr_n"):
        log.info("%s: its IMU noise is not used, because VINS states it for each sample, and tunes it widely", path)
    if document.get(SIGNS[0]):
        count = document.get("num_of_cam")
        numbers = (0, 1) if (count.number() > 1 if count else document.get("cam1_calib")) else (0,)
        files = [_camera_file(document.require(f"cam{number}_calib"), path) for number in numbers]
        poses = [read_transform(document.require(f"body_T_cam{number}")) for number in numbers]
    elif rotation := document.get("extrinsicRotation"):
        files, poses = [document], [np.eye(4)]
        translation = document.require("extrinsicTranslation")
        poses[0][:3, :3], poses[0][:3, 3] = read_rotation(rotation), translation.numbers(3)
        checked_lever_arm(translation, poses[0])
    else:
        return [_camera(document, np.eye(4))], False
    has_imu = not ((imu := document.get("imu")) and imu.number() == 0)
    is_posed = has_imu and not ((mode := document.get("estimate_extrinsic")) and mode.number() == _UNKNOWN_MOUNT)
    poses = poses if is_posed else [np.linalg.inv(poses[0]) @ pose for pose in poses]
    offset_s = read_time_offset_s(document.get("td"))
    return [replace(each, time_offset_s=offset_s) for each in map(_camera, files, poses)], is_posed


def _camera_file(name: Entry, config: Path) -> Entry:
    if not exists(file := child(config.parent, *Path(name.text()).parts)):
        raise name.error(f"{file} is not there. Keep the camera's file beside this one.")
    return read_yaml(file)


def _camera(document: Entry, pose: Array) -> CameraCalibration:
    kind = document.require("model_type")
    if (model := _MODELS.get(kind.text().lower())) is None:
        raise kind.error(f"the '{kind.text()}' model is not supported. Use one of {', '.join(_MODELS).upper()}.")

    def numbers(keys: str) -> list[float]:
        groups = [group for name in _GROUPS if (group := document.get(name))]
        return [
            next((each for each in groups if each.get(key)), document).require(key).number() for key in keys.split()
        ]

    width, listed = document.require("image_width"), document.require(_GROUPS[0])
    size = checked_size(width, [width.number(), document.require("image_height").number()])
    return read_lens(listed, size, model[0], numbers(model[1]), (model[2], tuple(numbers(model[3]))), pose)
