"""The cameras of Kalibr's camchain, with or without the IMU's pose."""

import logging

import numpy as np

from drivers.files.documents import Entry
from drivers.recordings.calibration.camera_entries import read_camera, read_transform
from drivers.samples import Array, CameraCalibration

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
                "it is the inverse of what the cameras' poses on the IMU give, so those are swapped, or it is. "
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
