"""A bag as a recording."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

from drivers.errors import InputError
from drivers.files.paths import child
from drivers.recordings.asl import format as asl_format
from drivers.recordings.asl.format import ATTITUDE, BARO, CAMERAS, CONFIG_FILE, GPS, IMU
from drivers.recordings.bags.cameras import read_bag_calibration
from drivers.recordings.bags.pixels import GreyMaker
from drivers.recordings.bags.spool import TopicRows, joined_imu
from drivers.recordings.bags.survey import Survey, Topic
from drivers.recordings.bags.topics import ACCEL, GYRO, TRUTH, TopicChoice
from drivers.recordings.frames import decoded_frames, paired
from drivers.recordings.rows import Faults, Row
from drivers.recordings.tabled import TabledRecording
from drivers.recordings.text.tum import read_poses
from drivers.samples import Calibration, CameraCalibration, Frame, Image, Trajectory

_FINITE_COLUMNS = {GPS: 0, BARO: 1, **dict.fromkeys(CAMERAS, 0)}  # in the other sensors, all
_ALL_COLUMNS = 7


@dataclass(frozen=True, slots=True)
class _ImageSource:
    table: TopicRows
    row: Row
    maker: GreyMaker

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
        """Taken to be of the IMU."""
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

    def _rows_of(self, topic: Topic, required: int) -> TopicRows:
        return TopicRows(f"{self.path}: {topic.name}", lambda: topic.spool or (), required, topic.damaged)

    def _frames(self, cameras: Mapping[str, CameraCalibration]) -> Iterator[Frame]:
        tables = self._open(*cameras)
        makers = [GreyMaker() for _ in tables]
        stamped = ((rows[0].time_ns, list(map(_ImageSource, tables, rows, makers))) for rows in paired(tables))
        if_none = f"{tables[0].place}: none of its images can be read. Name another topic with --topic."
        return decoded_frames(stamped, self._image, list(cameras.values()), str(self.path), if_none)

    def _image(self, source: _ImageSource) -> Image:
        if (message := self._survey.image_message(source.row)) is None:
            raise InputError(f"{source}: the image is damaged.")
        return source.maker.grey(message, str(source))
