"""A bag as a recording."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property, partial
from itertools import islice
from pathlib import Path

import numpy as np

from drivers.errors import InputError
from drivers.files.paths import child
from drivers.files.pixels import GreyConverter
from drivers.recordings import asl_format
from drivers.recordings.asl_format import ATTITUDE, BARO, CAMERAS, CONFIG_FILE, GPS, IMU, RANGE
from drivers.recordings.bags.calibration import between, info_names, read_bag_calibration
from drivers.recordings.bags.encodings import grey_image
from drivers.recordings.bags.messages import FIX, ROS_IMU
from drivers.recordings.bags.storage import other_parts
from drivers.recordings.bags.survey import Survey, Topic, TopicRows, joined_imu, with_velocities
from drivers.recordings.bags.topics import ACCEL, FUSED_FIX, GPS_VELOCITY, GYRO, TRUTH, TopicChoice
from drivers.recordings.calibration.entries import words_of
from drivers.recordings.frames import Picture
from drivers.recordings.rows import CALIBRATION, STAMPS, UNREADABLE, Faults, Found, Row
from drivers.recordings.stamps import Span
from drivers.recordings.tabled import TabledRecording
from drivers.samples import Array, Calibration, CameraCalibration, Image

log = logging.getLogger(__name__)

_FINITE_COLUMNS = {GPS: 0, GPS_VELOCITY: 2, BARO: 1, RANGE: 0, **dict.fromkeys(CAMERAS, 0)}  # in the others, all
_ALL_COLUMNS = 7
_X_AS_Z = np.eye(4)[:, [1, 2, 0, 3]]  # a Range message's beam is its frame's x axis, and ours is z
_ROWS_FOR_GRAVITY = 1000
_TOPICS_NAMED = 6


class BagRecording(TabledRecording[TopicRows]):
    imu_noise = imu_from_sensor = None

    def __init__(self, path: Path, named: Mapping[str, str | None]) -> None:
        super().__init__(path)
        self._survey = Survey(path)
        self.topics = TopicChoice(path, self._survey.topics, named)
        self._read: dict[str, list[Topic]] = {}  # by the place of the table that they make

    @property
    def imu_remedy(self) -> str:
        topics = self._survey.topics.values()
        likely = [
            each
            for each in topics
            if each.measures == IMU or {"imu", "gyro", "accel"} & set(words_of(each.name + each.kind))
        ]
        held = ", ".join(f"{each.name} ({_about(each)})" for each in (likely or list(topics))[:_TOPICS_NAMED])
        return (
            f"Among its {len(topics)} topics are {held}. An IMU is read from a sensor_msgs/Imu topic with rates and "
            "accelerations, from two with one each, or from px4_msgs/SensorCombined. Record it at 100 Hz or more."
        )

    @property
    def has_ellipsoid_heights(self) -> bool:
        """So NavSatFix defines them, though some drivers put the height above sea level there."""
        return (topic := self.topics.topic(GPS)) is not None and topic.kind == FIX

    @cached_property
    def calibration(self) -> Calibration:
        cameras = [topic for name in self.camera_names if (topic := self.topics.topic(name))]
        return read_bag_calibration(self._survey, cameras, self.topics.topic(IMU) or self.topics.topic(GYRO))

    @property
    def config_file(self) -> Path | None:
        return file if self.path.is_dir() and (file := child(self.path, CONFIG_FILE)).exists() else None

    def own_cameras(self) -> dict[str, CameraCalibration]:
        return dict(zip(self.camera_names, self.calibration.cameras, strict=True))

    def _table(self, sensor: str) -> TopicRows | None:
        role = TRUTH if sensor == asl_format.TRUTH else sensor
        try:
            is_new, table = sensor not in self._tables, super()._table(sensor)
            if is_new and role != TRUTH and self.topics.is_optional(role):
                self._check_clocks(sensor)
        except InputError as error:
            table = self._tables[sensor] = self._left_out(role, error)
        return table

    def _left_out(self, role: str, error: InputError) -> TopicRows | None:
        if not self.topics.is_optional(role):
            raise error
        log.warning("%s So %s is left out.", error, role)
        return None

    def _velocities(self, within: Span | None) -> TopicRows | None:
        try:
            topic = self.topics.topic(GPS_VELOCITY)
            return self._rows_of(GPS_VELOCITY, topic, within) if topic else None
        except InputError as error:
            return self._left_out(GPS_VELOCITY, error)

    def _load(self, sensor: str, within: Span | None) -> TopicRows | None:
        role = TRUTH if sensor == asl_format.TRUTH else sensor
        if topic := self.topics.topic(role):
            table = self._rows_of(role, topic, within)
            if sensor == GPS and topic.name.endswith(FUSED_FIX):
                table.note("MAVROS gives the autopilot's own estimate under this name, and not its receiver's fix")
            if sensor == GPS and (velocities := self._velocities(within)):
                rows = partial(with_velocities, table, velocities)
                table = self._joined(rows, GPS, table, topic, *self._read[velocities.place])
        elif sensor == IMU and (gyro := self.topics.topic(GYRO)) and (accel := self.topics.topic(ACCEL)):
            rates = self._rows_of(GYRO, gyro, None)
            forces = self._rows_of(ACCEL, accel, rates.span if rates.span.rows else None)
            table = self._joined(partial(joined_imu, rates, forces), IMU, rates, gyro, accel)
        else:
            return None
        return table if table.span.rows else None

    def _rows_of(self, role: str, topic: Topic, within: Span | None) -> TopicRows:
        columns = (
            slice(6, None)
            if role == ATTITUDE and topic.kind == ROS_IMU
            else slice(6 if topic.measures == IMU else None)
        )

        def rows() -> Iterator[Row]:
            return (Row(*row[:2], row.numbers[columns], *row[3:]) for row in topic.spool or ())

        self._read[place := f"{self.path}: {topic.name}"] = [topic]
        required = _FINITE_COLUMNS.get(role, _ALL_COLUMNS)
        return TopicRows(place, rows, required, topic.damaged, within, is_steady=role in (IMU, GYRO, ACCEL))

    def _joined(self, rows: Callable[[], Iterable[Row]], sensor: str, first: TopicRows, *topics: Topic) -> TopicRows:
        self._read[place := f"{self.path}: {' with '.join(each.name for each in topics)}"] = list(topics)
        table = TopicRows(place, rows, _FINITE_COLUMNS.get(sensor, _ALL_COLUMNS), Faults(), first.within)
        table.notes[:0] = first.notes
        return table

    def _others(self) -> Iterator[Found]:
        read = {topic for table in self._tables.values() if table for topic in self._read[table.place]}
        cameras = [topic for topic in read if CAMERAS[0] in self.topics.sensors_for(topic)]
        of_rig = {name for topic in cameras for name in info_names(topic)}
        of_rig |= {link.topic for link in self._survey.links.values()}
        for name, topic in sorted(self._survey.topics.items()):
            if name in of_rig:
                yield Found(name, CALIBRATION)
            elif name in self._survey.restamping and any(each.stream == topic.stream for each in read):
                yield Found(name, STAMPS)
            elif topic not in read:
                sensors = self.topics.sensors_for(topic) if topic.spool else []
                how = f"; --topic can name it as {' or '.join(sensors)}" * bool(sensors)
                yield Found(name, notes=(_about(topic) + how,))
        if others := [] if self.path.is_dir() else other_parts(self.path):
            names = ", ".join(each.name for each in others[:_TOPICS_NAMED])
            yield Found(names, notes=("named like other parts of this bag; give their folder to read them as one",))

    def _range_mount(self) -> Array | None:
        """Without /tf_static, the beam is the IMU's axis that points down: z on an autopilot, but mostly -z in ROS."""
        imu, rangefinder = self.topics.topic(IMU) or self.topics.topic(GYRO), self.topics.topic(RANGE)
        if imu is None or rangefinder is None:
            return None
        if (imu_from_frame := between(self._survey, imu.frame, rangefinder.frame)) is not None:
            return imu_from_frame @ _X_AS_Z
        up = sum((each.accel for each in islice(self.imu(), _ROWS_FOR_GRAVITY)), np.zeros(3))
        axis = int(np.abs(up).argmax())
        mount = np.eye(4)[:, [(axis + 1) % 3, (axis + 2) % 3, axis, 3]]
        return mount * [1, -1, -1, 1] if up[axis] > 0 else mount

    def _picture(self, table: TopicRows, row: Row) -> Picture:
        return Picture(place := table.at(row.line), partial(self._image, row, place))

    def _image(self, row: Row, place: str, converter: GreyConverter) -> Image:
        if (message := self._survey.image_message(row)) is None:
            raise InputError(f"{place}: the image cannot be read a second time. Likely cause: the bag has changed.")
        return grey_image(message, place, converter)


def _about(topic: Topic) -> str:
    text = f"{topic.count} of {topic.kind.replace('/msg/', '/')}"
    if unread := topic.damaged.counts[UNREADABLE]:
        return f"{text}, of which {unread} cannot be decoded: {topic.damaged.first[UNREADABLE][1]}"
    if topic.measures == IMU and not (topic.has_gyro and topic.has_accel):
        return f"{text}, with no {'accelerations' if topic.has_gyro else 'rates'}"
    return text
