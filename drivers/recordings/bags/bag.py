"""A bag as a recording. Its calibration comes from CameraInfo for the lenses, and from /tf_static for the poses."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from drivers.errors import InputError
from drivers.files.documents import Entry
from drivers.files.paths import child
from drivers.recordings import asl_format
from drivers.recordings.asl_format import ATTITUDE, BARO, CAMERAS, CONFIG_FILE, GPS, IMU, RANGE
from drivers.recordings.bags.messages import GreyConverter, pose_of
from drivers.recordings.bags.survey import Survey, Topic, TopicRows, joined_imu
from drivers.recordings.bags.topics import ACCEL, GYRO, TRUTH, TopicChoice
from drivers.recordings.calibration.camera_info import CameraInfo, on_first, read_camera_info
from drivers.recordings.calibration.entries import MAX_LEVER_ARM_M, MIN_BASELINE_M, words_of
from drivers.recordings.frames import decoded_frames, paired
from drivers.recordings.rows import Faults, Row
from drivers.recordings.tabled import TabledRecording
from drivers.recordings.text.tum import QUATERNION_TOLERANCE, read_poses
from drivers.samples import Array, Calibration, CameraCalibration, Frame, Image, Trajectory

log = logging.getLogger(__name__)

_FINITE_COLUMNS = {GPS: 0, BARO: 1, RANGE: 0, **dict.fromkeys(CAMERAS, 0)}  # in the other sensors, all
_ALL_COLUMNS = 7
_X_AS_Z = np.eye(4)[:, [1, 2, 0, 3]]  # a Range message's beam is its frame's x axis, and ours is z
_ROWS_FOR_GRAVITY = 1000


@dataclass(frozen=True, slots=True)
class _ImageSource:
    table: TopicRows
    row: Row
    converter: GreyConverter

    def __str__(self) -> str:
        return self.table.at(self.row.line)


class BagRecording(TabledRecording[TopicRows]):
    imu_remedy = "Record a sensor_msgs/Imu topic at 100 Hz or more."
    imu_noise = imu_from_sensor = None

    def __init__(self, path: Path, named: Mapping[str, str | None]) -> None:
        super().__init__(path)
        self._survey = Survey(path)
        self.topics = TopicChoice(path, self._survey.topics, named)

    @cached_property
    def calibration(self) -> Calibration:
        cameras = [topic for name in self.camera_names if (topic := self.topics.topic(name))]
        return read_bag_calibration(self._survey, cameras, self.topics.topic(IMU) or self.topics.topic(GYRO))

    @property
    def config_file(self) -> Path | None:
        return file if self.path.is_dir() and (file := child(self.path, CONFIG_FILE)).exists() else None

    def own_cameras(self) -> dict[str, CameraCalibration]:
        return dict(zip(self.camera_names, self.calibration.cameras, strict=True))

    def truth(self) -> Trajectory | None:
        """The truth is assumed to be the IMU's pose."""
        table = self._table(asl_format.TRUTH)
        return read_poses(table, scalar_first=True) if table else None

    def _load(self, sensor: str) -> TopicRows | None:
        if sensor == ATTITUDE:  # an Imu message's orientation may be about any north, or be none
            return None
        if topic := self.topics.topic(TRUTH if sensor == asl_format.TRUTH else sensor):
            table = self._rows_of(topic, _FINITE_COLUMNS.get(sensor, _ALL_COLUMNS))
        elif sensor == IMU and (gyro := self.topics.topic(GYRO)) and (accel := self.topics.topic(ACCEL)):
            rows = partial(joined_imu, self._rows_of(gyro, _ALL_COLUMNS), self._rows_of(accel, _ALL_COLUMNS))
            table = TopicRows(f"{self.path}: {gyro.name} with {accel.name}", rows, _ALL_COLUMNS, Faults())
        else:
            return None
        return table if table.span.rows else None

    def _range_mount(self) -> Array | None:
        """Without /tf_static, the beam is the IMU's axis that points down: z on an autopilot, but mostly -z in ROS."""
        imu, rangefinder = self.topics.topic(IMU) or self.topics.topic(GYRO), self.topics.topic(RANGE)
        if imu is None or rangefinder is None:
            return None
        if (imu_from_frame := _between(self._survey, imu.frame, rangefinder.frame)) is not None:
            return imu_from_frame @ _X_AS_Z
        up = sum((each.accel for each in islice(self.imu(), _ROWS_FOR_GRAVITY)), np.zeros(3))
        axis = int(np.abs(up).argmax())
        mount = np.eye(4)[:, [(axis + 1) % 3, (axis + 2) % 3, axis, 3]]
        return mount * [1, -1, -1, 1] if up[axis] > 0 else mount

    def _rows_of(self, topic: Topic, required: int) -> TopicRows:
        return TopicRows(f"{self.path}: {topic.name}", lambda: topic.spool or (), required, topic.damaged)

    def _frames(self, cameras: Mapping[str, CameraCalibration]) -> Iterator[Frame]:
        tables = self._open(*cameras)
        converters = [GreyConverter() for _ in tables]
        stamped = ((rows[0].time_ns, list(map(_ImageSource, tables, rows, converters))) for rows in paired(tables))
        if_none = f"{tables[0].place}: none of its images can be read. Name another topic with --topic."
        return decoded_frames(stamped, self._image, list(cameras.values()), str(self.path), if_none)

    def _image(self, source: _ImageSource) -> Image:
        if (message := self._survey.image_message(source.row)) is None:
            raise InputError(f"{source}: the image is damaged.")
        return source.converter.grey(message, str(source))


def read_bag_calibration(survey: Survey, topics: Sequence[Topic], imu: Topic | None) -> Calibration:
    if not topics:
        return Calibration(())
    infos, frames = zip(*(_info(survey, topic) for topic in topics), strict=True)
    # The transforms lead to the raw image's axes. A rectified image's axes are rotated from those.
    raw_from_delivered = [np.eye(4) for _ in infos]
    for rotation, info in zip(raw_from_delivered, infos, strict=True):
        rotation[:3, :3] = info.rectified_from_raw.T @ info.camera.imu_from_camera[:3, :3]
    # A stereo driver may give both images the left camera's frame. P then holds the baseline.
    link = _between(survey, frames[0], frames[-1])
    if link is not None and np.linalg.norm(link[:3, 3]) >= MIN_BASELINE_M:
        poses = np.eye(4), np.linalg.inv(raw_from_delivered[0]) @ link @ raw_from_delivered[1]
        cameras = [replace(info.camera, imu_from_camera=pose) for info, pose in zip(infos, poses, strict=True)]
    else:
        cameras = on_first(list(infos))
    imu_from_first = _between(survey, imu.frame, frames[0]) if imu else None
    if imu_from_first is None:
        lack = f"{survey.path} (no /tf_static leads from the IMU's frame to '{frames[0]}')"
        return Calibration(tuple(cameras), unposed=lack)
    if frames[0].endswith("_link"):
        log.warning("%s: '%s' is taken as an optical frame, whose z axis looks out", survey.path, frames[0])
    mount = imu_from_first @ raw_from_delivered[0]
    return Calibration(tuple(replace(each, imu_from_camera=mount @ each.imu_from_camera) for each in cameras))


def _info(survey: Survey, topic: Topic) -> tuple[CameraInfo, str]:
    """The calibration and its frame name. By convention, camera_info is published beside the image's topic."""
    image = topic.name.removesuffix("/compressed")
    names = f"{image}/camera_info", f"{image.rpartition('/')[0]}/camera_info"
    if (name := next((each for each in names if each in survey.camera_infos), None)) is None:
        raise InputError(
            f"{survey.path}: {topic.name} has no calibration, as {names[1]} is absent or blank. "
            "Give one with --set calibration=FILE."
        )
    message = survey.camera_infos[name]
    fields = {key.lower(): value for key, value in vars(message).items() if key != "header"}
    if not any(fields["d"]):  # drivers then leave the model or its terms empty
        fields["distortion_model"] = "equidistant" if fields["distortion_model"] == "equidistant" else "none"
        fields["d"] = np.zeros(4)
    is_rectified = bool({"rect", "rectified"} & set(words_of(image)))
    info = read_camera_info(_entry(fields, f"{survey.path}: {name}", ""), is_rectified)
    return info, message.header.frame_id.strip("/") or topic.frame


def _entry(value: Any, place: str, name: str) -> Entry:
    """Wraps a message as a document, so that it passes through the same checks as a file."""
    if isinstance(value, np.ndarray):
        return Entry([Entry(str(each), place, name) for each in value.tolist()], place, name)
    if isinstance(fields := getattr(value, "__dict__", value), Mapping):
        return Entry({key: _entry(each, place, key) for key, each in fields.items()}, place, name)
    return Entry(str(value), place, name)


def _between(survey: Survey, target: str, source: str) -> Array | None:
    """Returns target_from_source. Two sensors with the same frame name give None, as that says nothing of poses."""
    if target == source:
        return None
    ours, theirs = _ancestors(survey, target), _ancestors(survey, source)
    if (shared := next((frame for frame in ours if frame in theirs), None)) is None:
        return None
    transform: Array = np.linalg.inv(ours[shared]) @ theirs[shared]
    if (distance := math.hypot(*transform[:3, 3])) > MAX_LEVER_ARM_M:
        raise InputError(
            f"{survey.path}: /tf_static puts '{source}' {distance:.3g} m from '{target}'. "
            "Give a calibration in metres, with --set calibration=FILE."
        )
    return transform


def _ancestors(survey: Survey, frame: str) -> dict[str, Array]:
    """Returns ancestor_from_frame for each ancestor of the frame."""
    poses: dict[str, Array] = {frame: np.eye(4)}
    while (link := survey.transforms.get(frame)) and (parent := link.header.frame_id.strip("/")) not in poses:
        numbers, step = pose_of(link), np.eye(4)
        if not (math.isfinite(sum(numbers)) and abs(math.hypot(*numbers[3:]) - 1) < QUATERNION_TOLERANCE):
            raise InputError(
                f"{survey.path}: /tf_static: the transform of '{frame}' is not a rotation and a shift. "
                "Give a calibration with --set calibration=FILE."
            )
        step[:3, :3], step[:3, 3] = Rotation.from_quat(numbers[3:], scalar_first=True).as_matrix(), numbers[:3]
        poses[parent], frame = step @ poses[frame], parent
    return poses
