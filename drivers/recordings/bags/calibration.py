"""A bag's own calibration: the lenses from CameraInfo, and the poses from its fixed transforms."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from drivers.errors import InputError
from drivers.files.documents import Entry
from drivers.recordings.bags.survey import Survey, Topic
from drivers.recordings.calibration.camera_info import CameraInfo, on_first, read_camera_info
from drivers.recordings.calibration.entries import MAX_LEVER_ARM_M, MIN_BASELINE_M, is_fisheye, words_of
from drivers.recordings.text.tum import QUATERNION_TOLERANCE
from drivers.samples import Array, Calibration

log = logging.getLogger(__name__)


def read_bag_calibration(survey: Survey, topics: Sequence[Topic], imu: Topic | None) -> Calibration:
    if not topics:
        return Calibration(())
    infos, frames = zip(*(_info(survey, topic) for topic in topics), strict=True)
    # The transforms lead to the raw image's axes. A rectified image's axes are rotated from those.
    raw_from_delivered = [np.eye(4) for _ in infos]
    for rotation, info in zip(raw_from_delivered, infos, strict=True):
        rotation[:3, :3] = info.rectified_from_raw.T @ info.camera.imu_from_camera[:3, :3]
    # A stereo driver may give both images the left camera's frame. P then holds the baseline.
    link = between(survey, frames[0], frames[-1])
    if link is not None and np.linalg.norm(link[:3, 3]) >= MIN_BASELINE_M:
        poses = np.eye(4), np.linalg.inv(raw_from_delivered[0]) @ link @ raw_from_delivered[1]
        cameras = [replace(info.camera, imu_from_camera=pose) for info, pose in zip(infos, poses, strict=True)]
    else:
        cameras = on_first(list(infos), is_tied_to_images=True)
    imu_from_first = between(survey, imu.frame, frames[0]) if imu else None
    if imu_from_first is None:
        lack = f"{survey.path} (no fixed transform, as in /tf_static, leads from the IMU's frame to '{frames[0]}')"
        return Calibration(tuple(cameras), unposed=lack)
    if frames[0].endswith("_link"):
        log.warning("%s: '%s' is taken as an optical frame, whose z axis looks out", survey.path, frames[0])
    mount = imu_from_first @ raw_from_delivered[0]
    return Calibration(tuple(replace(each, imu_from_camera=mount @ each.imu_from_camera) for each in cameras))


def info_names(topic: Topic) -> list[str]:
    """By convention, camera_info is published beside the image's topic."""
    image = topic.name.removesuffix("/compressed")
    beside = f"{topic.stream}/info" if topic.stream else image.rpartition("/")[0]
    return [f"{image}/camera_info", f"{beside}/camera_info"]


def _info(survey: Survey, topic: Topic) -> tuple[CameraInfo, str]:
    """The calibration and its frame name."""
    names = info_names(topic)
    if (name := next((each for each in names if each in survey.camera_infos), None)) is None:
        raise InputError(
            f"{survey.path}: {topic.name} has no calibration, as {names[1]} is absent or blank. "
            "Give one with --set calibration=FILE."
        )
    message = survey.camera_infos[name]
    fields = {key.lower(): value for key, value in vars(message).items() if key != "header"}
    if not any(fields["d"]):  # drivers then leave the model or its terms empty
        fields["distortion_model"] = "equidistant" if is_fisheye(fields["distortion_model"]) else "none"
        fields["d"] = np.zeros(4)
    is_rectified = bool({"rect", "rectified"} & set(words_of(topic.name)))
    info = read_camera_info(_entry(fields, f"{survey.path}: {name}", ""), is_rectified)
    return info, topic.stream or message.header.frame_id.strip("/") or topic.frame


def _entry(value: Any, place: str, name: str) -> Entry:
    """Wraps a message as a document, so that it passes through the same checks as a file."""
    if isinstance(value, np.ndarray):
        return Entry([Entry(str(each), place, name) for each in value.tolist()], place, name)
    if isinstance(fields := getattr(value, "__dict__", value), Mapping):
        return Entry({key: _entry(each, place, key) for key, each in fields.items()}, place, name)
    return Entry(str(value), place, name)


def between(survey: Survey, target: str, source: str) -> Array | None:
    """Returns target_from_source. Two sensors with the same frame name give None, as that says nothing of poses."""
    if target == source:
        return None
    ours, theirs = _ancestors(survey, target), _ancestors(survey, source)
    if (shared := next((frame for frame in ours if frame in theirs), None)) is None:
        return None
    transform: Array = np.linalg.inv(ours[shared]) @ theirs[shared]
    if (distance := math.hypot(*transform[:3, 3])) > MAX_LEVER_ARM_M:
        raise InputError(
            f"{survey.path}: its transforms put '{source}' {distance:.3g} m from '{target}'. "
            "Give a calibration in metres, with --set calibration=FILE."
        )
    return transform


def _ancestors(survey: Survey, frame: str) -> dict[str, Array]:
    """Returns ancestor_from_frame for each ancestor of the frame."""
    poses: dict[str, Array] = {frame: np.eye(4)}
    while (link := survey.links.get(frame)) and link.parent not in poses:
        numbers, step = link.numbers, np.eye(4)
        if not (math.isfinite(sum(numbers)) and abs(math.hypot(*numbers[3:]) - 1) < QUATERNION_TOLERANCE):
            raise InputError(
                f"{survey.path}: {link.topic}: the transform of '{frame}' is not a rotation and a shift. "
                "Give a calibration with --set calibration=FILE."
            )
        step[:3, :3], step[:3, 3] = Rotation.from_quat(numbers[3:], scalar_first=True).as_matrix(), numbers[:3]
        poses[link.parent], frame = (np.linalg.inv(step) if link.is_inverse else step) @ poses[frame], link.parent
    return poses
