"""Calibration from ASL folders, their sensor.yaml files and Kalibr's files. The kind is told by the content."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path

import numpy as np

from drivers.errors import InputError
from drivers.recordings.asl_format import IMU, SENSOR_FILE, camera_folders, find_sensors
from drivers.recordings.camera_entries import read_camera, read_transform, require_pinhole
from drivers.recordings.documents import Entry, read_yaml
from drivers.samples import Array, Calibration, CameraCalibration, ImuNoise

log = logging.getLogger(__name__)

MIN_BASELINE_M = 0.001
_CHAIN_TOLERANCE = 0.002  # metres, and radians
_NOISE_KEYS = tuple(term.name for term in fields(ImuNoise))


@dataclass
class _Parts:
    """What the files have given so far."""

    needs_imu_pose: bool
    rig: list[CameraCalibration] = field(default_factory=list)  # from a folder or a camchain
    on_body: list[CameraCalibration] = field(default_factory=list)  # single files, posed in the body frame
    body_from_imu: Array = field(default_factory=lambda: np.eye(4))
    noise: ImuNoise | None = None

    def cameras(self) -> tuple[CameraCalibration, ...]:
        imu_from_body = np.linalg.inv(self.body_from_imu)
        return tuple(self.rig) + tuple(
            replace(camera, imu_from_camera=imu_from_body @ camera.imu_from_camera) for camera in self.on_body
        )


def read_calibration(paths: Sequence[Path], needs_imu_pose: bool = True) -> Calibration:
    """Cameras and IMU noise may come from different files. Where two give the same thing, the later wins."""
    if not paths:
        raise InputError("No calibration is given. Set 'calibration' to a Kalibr camchain-imucam file or ASL folder.")
    calibration = read_partial_calibration(paths, needs_imu_pose)
    if not calibration.cameras:
        raise InputError(f"{_listed(paths)}: no camera is described. Add a Kalibr camchain-imucam file or ASL folder.")
    return calibration


def read_partial_calibration(paths: Sequence[Path], needs_imu_pose: bool = True) -> Calibration:
    """As `read_calibration`, but there may be no camera. A camchain that need not pose the IMU has it at cam0."""
    parts = _Parts(needs_imu_pose)
    for path in paths:
        if path.is_dir() and not (path / SENSOR_FILE).exists():
            _add_folder(parts, path)
        else:
            _add_file(parts, path / SENSOR_FILE if path.is_dir() else path)
    cameras = parts.cameras()
    if len(cameras) > 2:
        log.warning("%s: %d cameras are described; the first two are used", _listed(paths), len(cameras))
    if len(cameras) > 1:
        first, second = (camera.imu_from_camera[:3, 3] for camera in cameras[:2])
        if np.linalg.norm(first - second) < MIN_BASELINE_M:
            raise InputError(f"{_listed(paths)}: both cameras are at one place. Give the second its own pose.")
    return Calibration(cameras[:2], parts.noise)


def read_mount(sensor_folder: Path) -> Array:
    """Body from sensor. A sensor with no stated pose is the body."""
    mount = read_stated_mount(sensor_folder)
    return np.eye(4) if mount is None else mount


def read_stated_mount(sensor_folder: Path) -> Array | None:
    path = sensor_folder / SENSOR_FILE
    entry = read_yaml(path).get("T_BS") if path.exists() else None
    return read_transform(entry) if entry else None


def read_folder_noise(sensors: Path) -> ImuNoise | None:
    path = sensors / IMU / SENSOR_FILE
    return _noise(read_yaml(path)) if path.exists() else None


def _add_folder(parts: _Parts, path: Path) -> None:
    sensors = find_sensors(path)
    parts.body_from_imu = read_mount(sensors / IMU)
    parts.noise = read_folder_noise(sensors) or parts.noise
    imu_from_body = np.linalg.inv(parts.body_from_imu)
    cameras = []
    for file in (folder / SENSOR_FILE for folder in camera_folders(sensors)):
        if not file.exists():
            raise InputError(f"{file}: no such file. Add it, or set 'calibration' to a Kalibr camchain-imucam file.")
        cameras.append(_asl_camera(read_yaml(file), imu_from_body))
    if cameras:
        _replace_cameras(parts, cameras, path)


def _add_file(parts: _Parts, path: Path) -> None:
    document = read_yaml(path)
    imu = document.get("imu0") or document
    if document.get("cam0"):
        _replace_cameras(parts, _camchain(document, parts.needs_imu_pose), path)
        parts.noise = _noise(imu) or parts.noise
    elif document.get("intrinsics", "resolution"):
        if parts.rig:
            _replace_cameras(parts, [], path)
        parts.on_body.append(_asl_camera(document, np.eye(4)))
    elif imu.get(*_NOISE_KEYS) or ((kind := imu.get("sensor_type")) and kind.text().lower() == "imu"):
        parts.noise = _noise(imu) or parts.noise
        if mount := imu.get("T_BS"):
            parts.body_from_imu = read_transform(mount)
    elif document.get("camera_matrix", "cameraData"):
        raise document.error(
            "this version does not read OpenCV, ROS camera_info or OAK files. "
            "Give a Kalibr camchain-imucam file, which also holds the IMU's pose (T_cam_imu)."
        )
    else:
        raise document.error("not a calibration. Give a Kalibr camchain or IMU file, a sensor.yaml or an ASL folder.")


def _replace_cameras(parts: _Parts, cameras: list[CameraCalibration], path: Path) -> None:
    if parts.rig or parts.on_body:
        log.warning("%s: its cameras replace those listed before it", path)
    parts.rig, parts.on_body = cameras, []


def _asl_camera(document: Entry, imu_from_body: Array) -> CameraCalibration:
    mount = document.get("T_BS")
    if mount is None:
        raise document.error("T_BS, the camera's pose relative to the IMU's body, is missing. Add it.")
    return read_camera(document, imu_from_body @ read_transform(mount))


def _camchain(document: Entry, needs_imu_pose: bool) -> list[CameraCalibration]:
    cameras: list[CameraCalibration] = []
    while len(cameras) < 2 and (entry := document.get(f"cam{len(cameras)}")):
        require_pinhole(entry)
        is_posed = cameras or needs_imu_pose or entry.get("T_cam_imu", "T_imu_cam")
        pose = _chain_pose(entry, cameras[-1].imu_from_camera if cameras else None) if is_posed else np.eye(4)
        cameras.append(read_camera(entry, pose))
    if document.get("cam2"):
        log.warning("%s: only cam0 and cam1 are used", document.place)
    return cameras


def _chain_pose(camera: Entry, imu_from_previous: Array | None) -> Array:
    """IMU from camera, by whichever keys are there."""
    poses: dict[str, Array] = {}
    if entry := camera.get("T_cam_imu"):
        poses["T_cam_imu"] = np.linalg.inv(read_transform(entry))
    if entry := camera.get("T_imu_cam"):
        poses["T_imu_cam"] = read_transform(entry)
    if imu_from_previous is not None and (entry := camera.get("T_cn_cnm1")):
        poses["T_cn_cnm1"] = imu_from_previous @ np.linalg.inv(read_transform(entry))
    if not poses:
        raise camera.error(
            "the IMU's pose is missing. Add T_cam_imu or T_imu_cam, use the camchain-imucam file "
            "that kalibr_calibrate_imu_camera writes, or run `companion calibrate`."
        )
    (used, pose), *others = poses.items()
    for key, other in others:
        if np.abs(pose - other).max() > _CHAIN_TOLERANCE:
            raise camera.error(f"{used} and {key} disagree. Remove the one that is out of date.")
    return pose


def _noise(imu: Entry) -> ImuNoise | None:
    if not imu.get(*_NOISE_KEYS):
        return None
    if (model := imu.get("model")) and model.text().lower().startswith("scale"):
        log.warning("%s: the IMU's scale and misalignment terms are not applied", model.place)
    entries = [imu.require(key) for key in _NOISE_KEYS]
    for entry in entries:
        if entry.number() <= 0:
            raise entry.error("it must be above zero.")
    return ImuNoise(*(entry.number() for entry in entries))


def _listed(paths: Sequence[Path]) -> str:
    return ", ".join(map(str, paths))
