"""The base of recordings that hold a table for each sensor, with an ASL folder's names and columns.

Whatever holds the tables, their stamps, units and pixels take the one path from here on. A table is checked when it
is first needed.
"""

import heapq
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from drivers.errors import InputError
from drivers.mavlink.sensors import PRESSURE_RANGE_PA
from drivers.recordings import units
from drivers.recordings.asl_format import ATTITUDE, BARO, CAMERAS, COLUMNS, GPS, IMU, LANDED, ODOMETRY, RANGE, TRUTH
from drivers.recordings.frames import Picture, Pictured, Shot, check_pairs, paired
from drivers.recordings.orientations import check_attitude, checked_track
from drivers.recordings.rows import Found, Row, Rows
from drivers.recordings.stamps import Span, duration_text
from drivers.recordings.text.tum import QUATERNION_TOLERANCE, external_poses, read_poses
from drivers.samples import (
    FARTHEST_RANGE_M,
    NS_PER_S,
    Array,
    AttitudeSample,
    AutopilotSample,
    BaroSample,
    CameraCalibration,
    Frame,
    GpsSample,
    ImuSample,
    LandedSample,
    LandedState,
    RangeSample,
    Trajectory,
)

_CHECKS = {IMU: units.check_imu, GPS: units.check_gps, BARO: units.check_pressure, RANGE: units.check_range}
# What each row must hold, and the words for a row that does not.
_RULES: dict[str, tuple[Callable[[list[float]], bool], str]] = {
    GPS: (lambda row: not (abs(row[0]) > 90 or abs(row[1]) > 360), "a latitude and longitude in degrees"),
    BARO: (lambda row: PRESSURE_RANGE_PA[0] < row[0] < PRESSURE_RANGE_PA[1], "a pressure in Pa"),
    RANGE: (lambda row: not FARTHEST_RANGE_M < row[0] < math.inf, "a distance in metres"),
    ATTITUDE: (lambda row: abs(math.hypot(*row) - 1) < QUATERNION_TOLERANCE, "a quaternion of length 1"),
}
_SENSORS = IMU, *CAMERAS, GPS, BARO, ATTITUDE, RANGE, LANDED, ODOMETRY, TRUTH

Sensor = TypeVar("Sensor", bound=Rows)


class TabledRecording(Pictured, ABC, Generic[Sensor]):
    settings = None

    def __init__(self, path: Path) -> None:
        self.path = path
        self._tables: dict[str, Sensor | None] = {}

    @abstractmethod
    def own_cameras(self) -> dict[str, CameraCalibration]: ...

    @abstractmethod
    def _load(self, sensor: str, within: Span | None) -> Sensor | None:
        """None for one that is absent, or has no usable rows. `within` is the IMU's span."""

    @abstractmethod
    def _picture(self, table: Sensor, row: Row) -> Picture: ...

    @abstractmethod
    def _others(self) -> Iterator[Found]:
        """What the recording holds beside the tables that are read."""

    def _range_mount(self) -> Array | None:
        """The rangefinder's 4x4 pose on the IMU, if the recording states one."""
        return None

    @cached_property
    def camera_names(self) -> tuple[str, ...]:  # type: ignore[override]
        """The cameras that list any image."""
        names = tuple(name for name in CAMERAS if self._table(name))
        if len(names) == 2:
            check_pairs(*self._open(*names))
        return names

    @property
    def has_imu(self) -> bool:
        return self._table(IMU) is not None

    @property
    def imu_rate_hz(self) -> float | None:
        table = self._table(IMU)
        return NS_PER_S / table.span.period_ns if table and table.span.rows > 1 else None

    @property
    def has_gps_fix(self) -> bool:
        return any(fix.fix_type >= 3 for fix in self._gps())

    @property
    def odometry_times_ns(self) -> NDArray[np.int64]:
        return np.fromiter((row.time_ns for row in self._table(ODOMETRY) or ()), np.int64)

    @property
    def start_ns(self) -> int:
        return min(span.start_ns for span in self._spans())

    @property
    def end_ns(self) -> int:
        return max(span.end_ns for span in self._spans())

    @property
    def frame_count(self) -> int:
        return next((table.span.rows for table in self._open(*CAMERAS)), 0)

    def contents(self) -> Iterator[Found]:
        for sensor in _SENSORS:
            try:
                table = self._table(sensor)
                is_read = sensor != ATTITUDE or self._has_attitude
            except InputError as error:
                yield Found(sensor, notes=(str(error),))
                continue
            if table:
                yield Found(self._source(table), sensor if is_read else "", table.span, tuple(table.notes))
        yield from self._others()

    def samples(
        self, cameras: Mapping[str, CameraCalibration] | None = None, odometry: bool = True
    ) -> Iterator[AutopilotSample | Frame]:
        """Everything but the truth, in time order. `cameras` picks the cameras to read, by folder name."""
        cameras = self.own_cameras() if cameras is None else cameras
        self._check_clocks(*CAMERAS, GPS, BARO, ATTITUDE, RANGE)
        streams: list[Iterator[AutopilotSample | Frame]] = [self.imu(), self._landed(), self._attitudes()]
        streams += [self._gps(), (BaroSample(row.time_ns, *row.numbers) for row in self._rows(BARO))]
        if self._table(RANGE):
            streams.append(self._ranges(self._range_mount()))
        if odometry and (table := self._table(ODOMETRY)):
            self._check_clocks(ODOMETRY)
            streams.append(external_poses(checked_track(table, self.imu())))
        if cameras:
            streams.append(self.frames(cameras))
        return heapq.merge(*streams, key=attrgetter("time_ns"))

    def shots(self, names: Sequence[str]) -> Iterator[Shot]:
        tables = self._open(*names)
        return ((rows[0].time_ns, list(map(self._picture, tables, rows))) for rows in paired(tables))

    def imu(self) -> Iterator[ImuSample]:
        for row in self._table(IMU) or ():
            yield ImuSample(row.time_ns, np.array(row.numbers[:3]), np.array(row.numbers[3:6]))

    def truth(self) -> Trajectory | None:
        """The pose of whatever was tracked, in the truth's own world frame."""
        if (table := self._table(TRUTH)) is None:
            return None
        if missed := self._missed_clock(table):
            table.note(missed)
        try:
            return checked_track(table, self.imu(), is_metric=True)
        except InputError as error:  # its positions still serve
            table.note(str(error).removeprefix(f"{table.place}: "))
            return read_poses(table)

    def reference(self) -> None:
        return None

    def _source(self, table: Sensor) -> str:
        return table.place.removeprefix(f"{self.path}: ").removeprefix(f"{self.path}/")

    def _gps(self) -> Iterator[GpsSample]:
        for row in self._rows(GPS):
            latitude, longitude, altitude, *velocity, horizontal, vertical, fix_type, satellites = row.numbers
            located = math.isfinite(latitude + longitude + altitude + fix_type)
            yield GpsSample(
                *(row.time_ns, latitude, longitude, altitude, np.array(velocity), horizontal, vertical),
                fix_type=int(fix_type) if located else 0,
                satellites=int(satellites) if math.isfinite(satellites) else 0,
            )

    def _ranges(self, imu_from_sensor: Array | None) -> Iterator[RangeSample]:
        for time_ns, _, (distance, *_), *_ in self._rows(RANGE):
            yield RangeSample(time_ns, distance if 0 < distance < math.inf else math.nan, imu_from_sensor)

    def _landed(self) -> Iterator[LandedSample]:
        return (LandedSample(row.time_ns, LandedState(int(row.numbers[0]))) for row in self._table(LANDED) or ())

    @cached_property
    def _has_attitude(self) -> bool:
        table = self._table(ATTITUDE)
        return table is not None and check_attitude(table, self.imu())

    def _attitudes(self) -> Iterator[AttitudeSample]:
        for row in self._rows(ATTITUDE) if self._has_attitude else ():
            yield AttitudeSample(row.time_ns, Rotation.from_quat(row.numbers, scalar_first=True).as_matrix())

    def _rows(self, sensor: str) -> Iterator[Row]:
        return (row for row in self._table(sensor) or () if _RULES[sensor][0](row.numbers))

    def _check_clocks(self, *sensors: str) -> None:
        for table in self._open(IMU, *sensors):
            if missed := self._missed_clock(table):
                raise InputError(f"{table.place}: {missed}. Stamp every sensor on one clock.")

    def _missed_clock(self, table: Sensor) -> str:
        if (imu := self._imu_span) is None or table.span.meets(imu.start_ns, imu.end_ns):
            return ""
        return (
            f"its times ({table.span}) miss the IMU's ({imu}), and start "
            f"{duration_text(abs(table.span.start_ns - imu.start_ns))} from them. Likely causes: it is stamped by "
            "another clock, such as one that counts from boot, or it is of another flight"
        )

    def _spans(self) -> list[Span]:
        tables = self._open(IMU, *CAMERAS) or self._open(*COLUMNS)
        if not tables:
            raise InputError(f"{self.path}: no sensor has any rows. Check the recording.")
        return [table.span for table in tables]

    def _open(self, *sensors: str) -> list[Sensor]:
        return [table for sensor in sensors if (table := self._table(sensor))]

    def _table(self, sensor: str) -> Sensor | None:
        if sensor not in self._tables:
            table = self._load(sensor, None if sensor == IMU else self._imu_span)
            if table and sensor in _CHECKS:
                _CHECKS[sensor](table)
            if table and sensor in _RULES:
                _check_values(table, sensor)
            self._tables[sensor] = table
        return self._tables[sensor]

    @cached_property
    def _imu_span(self) -> Span | None:
        """None also for an IMU that is refused: the images may be all that is wanted."""
        try:
            return imu.span if (imu := self._table(IMU)) else None
        except InputError:
            return None


def _check_values(table: Rows, sensor: str) -> None:
    """Implausible rows are skipped later. If most are implausible, the table is refused."""
    is_valid, wanted = _RULES[sensor]
    outliers = (row for row in table if not is_valid(row.numbers))
    if first := next(outliers, None):
        count, values = 1 + sum(1 for _ in outliers), first.numbers[: {GPS: 2, ATTITUDE: 4}.get(sensor, 1)]
        problem = (
            f"{count} of {table.span.rows} {table.noun}s do not hold {wanted}, "
            f"such as {', '.join(f'{each:.10g}' for each in values)}"
        )
        if 2 * count > table.span.rows:
            raise InputError(
                f"{table.at(first.line)}: {problem}. Likely causes: they are in other units, or in other columns. "
                f"Convert them, or leave {sensor} out."
            )
        table.note(f"{problem}, skipped", first.line)
