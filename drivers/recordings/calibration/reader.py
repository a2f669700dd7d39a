"""Calibration from a list of files and ASL folders. The kind of each is told by its content."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path

import numpy as np

from drivers.errors import InputError
from drivers.files.documents import Entry, read_yaml
from drivers.files.paths import child, exists, is_folder
from drivers.recordings.asl_format import CAMERAS, IMU, SENSOR_FILE, camera_folders, exported_calibration, find_sensors
from drivers.recordings.calibration import basalt, vins
from drivers.recordings.calibration.camera_info import MATRIX_KEYS, CameraInfo, on_first, read_camera_info
from drivers.recordings.calibration.entries import (
    MIN_BASELINE_M,
    are_in_order,
    read_camera,
    read_transform,
    second_is_on_the_left,
)
from drivers.recordings.calibration.kalibr import read_camchain
from drivers.recordings.calibration.oak import read_oak_cameras
from drivers.samples import Array, Calibration, CameraCalibration, ImuNoise

log = logging.getLogger(__name__)

_NOISE_KEYS = tuple(term.name for term in fields(ImuNoise))


@dataclass
class _Rig:
    """The cameras of one folder or file, or of single files of one kind."""

    cameras: list[CameraCalibration] = field(default_factory=list)
    names: list[str] = field(default_factory=list)  # what the files call them
    unposed: str = ""
    sensor_files: list[Entry] = field(default_factory=list)
    infos: list[CameraInfo] = field(default_factory=list)


@dataclass
class _Parts:
    """What the files have given so far."""

    rig: _Rig = field(default_factory=_Rig)
    body_from_imu: Array = field(default_factory=lambda: np.eye(4))
    noise: ImuNoise | None = None


def read_calibration(paths: Sequence[Path], needs_imu_pose: bool = True) -> Calibration:
    """Cameras and IMU noise may come from different files. Where two give the same thing, the later wins."""
    if not paths:
        raise InputError("No calibration is given. Set 'calibration' to a Kalibr camchain-imucam file or ASL folder.")
    calibration = read_partial_calibration(paths)
    if not calibration.cameras:
        raise InputError(f"{_listed(paths)}: no camera is described. Add a Kalibr camchain-imucam file or ASL folder.")
    return require_imu_pose(calibration) if needs_imu_pose else calibration


def read_partial_calibration(paths: Sequence[Path]) -> Calibration:
    """As `read_calibration`, but there may be no camera, or no pose of the IMU."""
    parts = _read_parts(paths)
    rig = _of_sensor_files(parts.rig.sensor_files, parts.body_from_imu) if parts.rig.sensor_files else parts.rig
    if rig.infos:
        rig = _Rig(on_first(rig.infos), [info.name for info in rig.infos], rig.infos[0].document.place)
    if len(rig.cameras) > 2:
        log.warning("%s: %d cameras are described; the first two are used", _listed(paths), len(rig.cameras))
    if len(rig.cameras) > 1:
        _check_pair(rig, _listed(paths))
    return Calibration(tuple(rig.cameras[:2]), parts.noise, rig.unposed)


def require_imu_pose(calibration: Calibration) -> Calibration:
    if calibration.unposed:
        raise InputError(
            f"{calibration.unposed}: the IMU's pose is missing. Set camera.rotation_deg and camera.position_m, run "
            "`companion calibrate`, or give a calibration that has T_cam_imu, T_imu_cam or T_BS."
        )
    return calibration


def read_topics(paths: Sequence[Path]) -> dict[str, str]:
    """The topic of each sensor for which Kalibr's or VINS's files name one."""
    topics: dict[str, str] = {}
    for document in (read_yaml(path) for path in paths if not is_folder(path)):
        sensors = {name: document.get(name) for name in (*CAMERAS, IMU)}
        sensors[IMU] = document if document.get(*_NOISE_KEYS) else sensors[IMU]
        topics |= {name: topic.text() for name, keys in vins.TOPIC_KEYS.items() if (topic := document.get(*keys))}
        topics |= {name: topic.text() for name, each in sensors.items() if each and (topic := each.get("rostopic"))}
    return topics


def read_mount(sensor_folder: Path) -> Array:
    """Returns body_from_sensor, which is the identity if the folder states no pose."""
    mount = read_stated_mount(sensor_folder)
    return np.eye(4) if mount is None else mount


def read_stated_mount(sensor_folder: Path) -> Array | None:
    path = child(sensor_folder, SENSOR_FILE)
    entry = read_yaml(path).get("T_BS") if exists(path) else None
    return read_transform(entry) if entry else None


def read_folder_noise(sensors: Path) -> ImuNoise | None:
    path = child(sensors, IMU, SENSOR_FILE)
    noises = (_noise(read_yaml(each)) for each in filter(exists, (path, *exported_calibration(sensors))))
    return next(filter(None, noises), None)


def _read_parts(paths: Sequence[Path]) -> _Parts:
    parts = _Parts()
    for path in paths:
        if not is_folder(path):
            _add_file(parts, path)
        elif exists(file := child(path, SENSOR_FILE)):
            _add_file(parts, file)
        else:
            _add_folder(parts, path)
    return parts


def _add_folder(parts: _Parts, path: Path) -> None:
    sensors = find_sensors(path)
    parts.body_from_imu = read_mount(child(sensors, IMU))
    parts.noise = read_folder_noise(sensors) or parts.noise
    files = [child(folder, SENSOR_FILE) for folder in camera_folders(sensors)]
    if not any(map(exists, files)) and (exported := exported_calibration(sensors)):
        for file in exported:
            _add_file(parts, file)
        files = [] if parts.rig.cameras else files
    for file in files:
        if not exists(file):
            raise InputError(f"{file}: no such file. Add it, or set 'calibration' to a Kalibr camchain-imucam file.")
    if files:
        _replace_rig(parts, _of_sensor_files(list(map(read_yaml, files)), parts.body_from_imu), path)


def _add_file(parts: _Parts, path: Path) -> None:
    document = read_yaml(path)
    imu = document.get("imu0") or document
    if document.get("cam0"):
        cameras, names, is_posed = read_camchain(document)
        _replace_rig(parts, _Rig(cameras, names, "" if is_posed else f"{path}: cam0"), path)
        parts.noise = _noise(imu) or parts.noise
    elif document.get(*vins.SIGNS):
        cameras, is_posed = vins.read_vins(document, path)
        _replace_rig(parts, _Rig(cameras, unposed="" if is_posed else str(path)), path)
    elif document.get(basalt.ROOT):
        cameras, noise = basalt.read_basalt(document)
        _replace_rig(parts, _Rig(cameras), path)
        parts.noise = noise or parts.noise
    elif document.get("cameraData"):
        _replace_rig(parts, _Rig(read_oak_cameras(document), unposed=str(path)), path)
    elif document.get(*MATRIX_KEYS):
        if not parts.rig.infos:
            _replace_rig(parts, _Rig(), path)
        parts.rig.infos.append(read_camera_info(document))
    elif document.get("intrinsics", "resolution"):
        if not parts.rig.sensor_files:
            _replace_rig(parts, _Rig(), path)
        parts.rig.sensor_files.append(document)
    elif imu.get(*_NOISE_KEYS) or ((kind := imu.get("sensor_type")) and kind.text().lower() == "imu"):
        parts.noise = _noise(imu) or parts.noise
        if mount := imu.get("T_BS"):
            parts.body_from_imu = read_transform(mount)
    else:
        keys = ", ".join(list(document.value)[:6]) if isinstance(document.value, dict) else ""
        raise document.error(
            f"not a calibration that is read, as {f'its keys start with {keys}' if keys else 'it has no keys'}. Give a "
            "Kalibr camchain or IMU file, a sensor.yaml, an ASL folder, OpenCV's or ROS's YAML with a camera_matrix, "
            "a VINS config, or Basalt's or an OAK-D's JSON."
        )


def _replace_rig(parts: _Parts, rig: _Rig, path: Path) -> None:
    if parts.rig.cameras or parts.rig.sensor_files or parts.rig.infos:
        log.warning("%s: its cameras replace those listed before it", path)
    parts.rig = rig


def _of_sensor_files(documents: list[Entry], body_from_imu: Array) -> _Rig:
    if len(documents) == 1 and not documents[0].get("T_BS"):
        return _Rig([read_camera(documents[0], np.eye(4))], unposed=documents[0].place)
    rig, imu_from_body = _Rig(), np.linalg.inv(body_from_imu)
    for document in documents:
        if (mount := document.get("T_BS")) is None:
            raise document.error("T_BS, the camera's pose relative to the IMU's body, is missing. Add it.")
        rig.cameras.append(read_camera(document, imu_from_body @ read_transform(mount)))
        comment = document.get("rostopic", "comment")
        rig.names.append(comment.value if comment and isinstance(comment.value, str) else "")
    return rig


def _check_pair(rig: _Rig, place: str) -> None:
    first, second = (camera.imu_from_camera for camera in rig.cameras[:2])
    if np.linalg.norm(first[:3, 3] - second[:3, 3]) < MIN_BASELINE_M:
        raise InputError(f"{place}: both cameras are at one place. Give the second its own pose.")
    # Both signs are needed, as either alone also fits a correct rig that hangs upside down with its images upright.
    if second_is_on_the_left(first, second) and rig.names and are_in_order(rig.names[1], rig.names[0]):
        raise InputError(
            f"{place}: the first camera is '{rig.names[0]}', and the second, '{rig.names[1]}', lies to its left. "
            "Likely cause: the cameras are swapped. Give the left camera first, as cam0."
        )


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
