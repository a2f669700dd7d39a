"""Reads and writes Kalibr's camchain, with or without the IMU's pose."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from drivers.files.documents import Entry
from drivers.recordings.calibration.entries import read_camera, read_transform, stated_lens
from drivers.samples import Array, Calibration, CameraCalibration

log = logging.getLogger(__name__)

_CHAIN_TOLERANCE = 0.002  # metres, and radians


def read_camchain(document: Entry) -> tuple[list[CameraCalibration], list[str], bool]:
    """The cameras, their topics, and whether they are posed on the IMU. If not, they are posed on the first."""
    entries = [entry for name in ("cam0", "cam1") if (entry := document.get(name))]
    if document.get("cam2"):
        log.warning("%s: only cam0 and cam1 are used", document.place)
    stated = [_stated_poses(entry) for entry in entries]
    is_posed = any(stated)
    if len(entries) > 1 and (link := entries[1].get("T_cn_cnm1")):
        second_from_first = read_transform(link)
        if stated[1] and not stated[0]:
            stated[0]["T_cn_cnm1"] = _agreed(entries[1], stated[1]) @ second_from_first
        first = _agreed(entries[0], stated[0]) if is_posed else np.eye(4)
        chained = first @ np.linalg.inv(second_from_first)
        if any(_agree(pose, first @ second_from_first) and not _agree(pose, chained) for pose in stated[1].values()):
            raise link.error(
                "it is the inverse of what the cameras' poses on the IMU give. "
                "Likely causes: those are swapped, or it is inverted. "
                "Give each camera its own pose, with T_cn_cnm1 taking cam0 to cam1."
            )
        stated[1]["T_cn_cnm1"] = chained
    poses = [_agreed(entries[0], stated[0]) if is_posed else np.eye(4), *map(_agreed, entries[1:], stated[1:])]
    names = [topic.text() if (topic := entry.get("rostopic")) else "" for entry in entries]
    return list(map(read_camera, entries, poses)), names, is_posed


def _stated_poses(camera: Entry) -> dict[str, Array]:
    """IMU from camera, by whichever keys are there."""
    poses: dict[str, Array] = {}
    if entry := camera.get("T_cam_imu"):
        poses["T_cam_imu"] = np.linalg.inv(read_transform(entry))
    if entry := camera.get("T_imu_cam"):
        poses["T_imu_cam"] = read_transform(entry)
    return poses


def _agreed(camera: Entry, poses: dict[str, Array]) -> Array:
    if not poses:
        raise camera.error("its pose is missing. Add T_cam_imu or T_imu_cam, or give cam1 a T_cn_cnm1.")
    (used, pose), *others = poses.items()
    for key, other in others:
        if not _agree(pose, other):
            raise camera.error(f"{used} and {key} disagree. Remove the one that is out of date.")
    return pose


def _agree(one: Array, other: Array) -> bool:
    return bool(np.abs(one - other).max() <= _CHAIN_TOLERANCE)


def write_camchain(
    path: Path, calibration: Calibration, comment: str, of_cameras: Sequence[Mapping[str, object]] = ()
) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(camchain_text(calibration, comment, *of_cameras), encoding="utf-8")


def camchain_text(calibration: Calibration, comment: str, *of_cameras: Mapping[str, object]) -> str:
    """`of_cameras` are further keys for each camera. An unposed calibration gets no key that concerns the IMU."""
    document: dict[str, Any] = {}
    for number, camera in enumerate(calibration.cameras):
        camera_from_imu = np.linalg.inv(camera.imu_from_camera)
        from_previous = camera_from_imu @ calibration.cameras[number - 1].imu_from_camera
        model, intrinsics, distortion_model, terms = stated_lens(camera)
        document[f"cam{number}"] = {
            **({} if calibration.unposed else {"T_cam_imu": camera_from_imu.tolist()}),
            **({"T_cn_cnm1": from_previous.tolist()} if number else {}),
            "camera_model": model,
            "distortion_coeffs": terms,
            "distortion_model": distortion_model,
            "intrinsics": intrinsics,
            "resolution": [camera.width, camera.height],
            **({} if calibration.unposed else {"timeshift_cam_imu": float(camera.time_offset_s)}),
            **(of_cameras[number] if number < len(of_cameras) else {}),
        }
    if calibration.imu_noise:
        document["imu0"] = asdict(calibration.imu_noise)
    return f"# {comment}\n{yaml.safe_dump(document, sort_keys=False, default_flow_style=None, width=120)}"
