"""Reads an ASL folder as a stream of samples. A sensor's table is opened and checked when first needed."""

import heapq
import logging
import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from operator import attrgetter
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from drivers.errors import InputError
from drivers.recordings import asl_frames
from drivers.recordings.asl_format import (
    ATTITUDE,
    BARO,
    CAMERAS,
    COLUMNS,
    DATA_FILE,
    GPS,
    IMU,
    ODOMETRY,
    TRUTH,
    camera_folders,
    find_sensors,
)
from drivers.recordings.calibration import read_folder_noise, read_mount, read_partial_calibration, read_stated_mount
from drivers.recordings.imu_check import check_imu, imu_period_s
from drivers.recordings.tables import Row, Span, Table
from drivers.recordings.tum import QUATERNION_TOLERANCE, external_poses, read_poses
from drivers.samples import (
    NS_PER_S,
    Array,
    AttitudeSample,
    AutopilotSample,
    BaroSample,
    Calibration,
    CameraCalibration,
    Frame,
    GpsSample,
    ImuNoise,
    ImuSample,
    Trajectory,
)

log = logging.getLogger(__name__)

_PRESSURE_RANGE_PA = (5_000, 120_000)


class AslRecording:
    imu_remedy = f"Give a recording with rows in mav0/{IMU}/{DATA_FILE}, at 100 Hz or more."
    settings = None

    def __init__(self, path: Path) -> None:
        self.path = path
        self.sensors = find_sensors(path)
        self._tables: dict[str, Table | None] = {}

    @cached_property
    def calibration(self) -> Calibration:
        """The folder's own. It has no cameras if the folder has none."""
        return read_partial_calibration([self.path])

    @property
    def imu_noise(self) -> ImuNoise | None:
        return read_folder_noise(self.sensors)

    @property
    def config_file(self) -> Path | None:
        path = (self.sensors.resolve().parent if self.sensors == self.path else self.path) / "companion.yaml"
        return path if path.exists() else None

    @cached_property
    def camera_names(self) -> tuple[str, ...]:
        """The cameras that list any image."""
        names = tuple(name for name in CAMERAS if self._table(name))
        if len(names) == 2:
            asl_frames.check_pairs(*self._open(*names))
        return names

    @property
    def has_imu(self) -> bool:
        return self._table(IMU) is not None

    @property
    def imu_rate_hz(self) -> float | None:
        table = self._table(IMU)
        return 1 / imu_period_s(table) if table and table.span.rows > 1 else None

    @property
    def has_gps_fix(self) -> bool:
        return any(fix.fix_type >= 3 for fix in self._gps())

    @property
    def odometry_times_ns(self) -> NDArray[np.int64]:
        return np.fromiter((row.time_ns for row in self._table(ODOMETRY) or ()), np.int64)

    @property
    def imu_from_sensor(self) -> Array | None:
        body_from_sensor = read_stated_mount(self.sensors / ODOMETRY)
        return None if body_from_sensor is None else np.linalg.inv(read_mount(self.sensors / IMU)) @ body_from_sensor

    @property
    def start_ns(self) -> int:
        return min(span.start_ns for span in self._spans())

    @property
    def end_ns(self) -> int:
        return max(span.end_ns for span in self._spans())

    @property
    def frame_count(self) -> int:
        return next((table.span.rows for table in self._open(*CAMERAS)), 0)

    def samples(
        self, cameras: Mapping[str, CameraCalibration] | None = None, odometry: bool = True
    ) -> Iterator[AutopilotSample | Frame]:
        """Everything but the truth, in time order. `cameras` picks the cameras to read, by folder name."""
        cameras = self.own_cameras() if cameras is None else cameras
        self._check_clocks(*CAMERAS, GPS, BARO, ATTITUDE)
        streams: list[Iterator[AutopilotSample | Frame]] = [self.imu(), self._attitudes(), self._gps(), self._baro()]
        if odometry and (table := self._table(ODOMETRY)):
            self._check_clocks(ODOMETRY)
            streams.append(external_poses(read_poses(table, scalar_first=True)))
        if cameras:
            streams.append(asl_frames.read_frames(self._open(*cameras), list(cameras.values())))
        return heapq.merge(*streams, key=attrgetter("time_ns"))

    def own_cameras(self) -> dict[str, CameraCalibration]:
        folders = [folder.name for folder in camera_folders(self.sensors)]
        described = dict(zip(folders, self.calibration.cameras, strict=True))
        return {name: described[name] for name in self.camera_names}

    def imu(self) -> Iterator[ImuSample]:
        for row in self._table(IMU) or ():
            yield ImuSample(row.time_ns, np.array(row.numbers[:3]), np.array(row.numbers[3:]))

    def frame_files(self) -> Iterator[tuple[int, tuple[Path, ...]]]:
        if self.camera_names:
            yield from asl_frames.frame_files(self._open(*self.camera_names))

    def truth(self) -> Trajectory | None:
        """The IMU's pose, in the truth's own world frame."""
        if (table := self._table(TRUTH)) is None:
            return None
        tracked = read_poses(table, scalar_first=True)
        tracked_from_imu = np.linalg.inv(read_mount(self.sensors / TRUTH)) @ read_mount(self.sensors / IMU)
        if np.array_equal(tracked_from_imu, np.eye(4)):
            return tracked
        world_from_tracked = Rotation.from_quat(tracked.quaternions, scalar_first=True)
        return Trajectory(
            tracked.times_ns,
            tracked.positions + world_from_tracked.apply(tracked_from_imu[:3, 3]),
            (world_from_tracked * Rotation.from_matrix(tracked_from_imu[:3, :3])).as_quat(scalar_first=True),
        )

    def reference(self) -> None:
        return None

    def _gps(self) -> Iterator[GpsSample]:
        def is_on_earth(row: Row) -> bool:
            return not (abs(row.numbers[0]) > 90 or abs(row.numbers[1]) > 360)

        for row in self._plausible(GPS, is_on_earth, "the position must be in degrees"):
            latitude, longitude, altitude, *velocity, horizontal, vertical, fix_type, satellites = row.numbers
            located = math.isfinite(latitude + longitude + altitude + fix_type)
            yield GpsSample(
                *(row.time_ns, latitude, longitude, altitude, np.array(velocity), horizontal, vertical),
                fix_type=int(fix_type) if located else 0,
                satellites=int(satellites) if math.isfinite(satellites) else 0,
            )

    def _baro(self) -> Iterator[BaroSample]:
        lowest, highest = _PRESSURE_RANGE_PA
        for row in self._plausible(BARO, lambda row: lowest < row.numbers[0] < highest, "the pressure must be in Pa"):
            yield BaroSample(row.time_ns, *row.numbers)

    def _attitudes(self) -> Iterator[AttitudeSample]:
        def is_unit(row: Row) -> bool:
            return abs(math.hypot(*row.numbers) - 1) < QUATERNION_TOLERANCE

        for row in self._plausible(ATTITUDE, is_unit, "the quaternion must be of length 1"):
            yield AttitudeSample(row.time_ns, Rotation.from_quat(row.numbers, scalar_first=True).as_matrix())

    def _plausible(self, sensor: str, is_sound: Callable[[Row], bool], rule: str) -> Iterator[Row]:
        """A stray row is skipped. A table that is mostly so is in other units, and is refused."""
        for table in self._open(sensor):
            strays = (row for row in table if not is_sound(row))
            if first := next(strays, None):
                count = 1 + sum(1 for _ in strays)
                problem = f"{table.path}:{first.line}: {rule}, and is not in {count} of {table.span.rows} rows"
                if 2 * count > table.span.rows:
                    raise InputError(f"{problem}. Convert them, or remove {sensor}.")
                log.warning("%s, skipped", problem)
            yield from filter(is_sound, table)

    def _check_clocks(self, *sensors: str) -> None:
        if (imu := self._table(IMU)) is None:
            return
        for table in self._open(*sensors):
            if table.span.start_ns > imu.span.end_ns or table.span.end_ns < imu.span.start_ns:
                raise InputError(
                    f"{table.path}: its times ({_seconds(table.span)}) miss the IMU's ({_seconds(imu.span)}). "
                    "Stamp every sensor in nanoseconds on one clock."
                )

    def _spans(self) -> list[Span]:
        tables = self._open(IMU, *CAMERAS) or self._open(*COLUMNS)
        if not tables:
            raise InputError(f"{self.sensors}: no sensor has any rows in its {DATA_FILE}. Check the recording.")
        return [table.span for table in tables]

    def _open(self, *sensors: str) -> list[Table]:
        return [table for sensor in sensors if (table := self._table(sensor))]

    def _table(self, sensor: str) -> Table | None:
        if sensor not in self._tables:
            self._tables[sensor] = _open_table(self.sensors / sensor)
        return self._tables[sensor]


def _open_table(folder: Path) -> Table | None:
    if not folder.is_dir():
        return None
    path = folder / DATA_FILE
    table = Table(path, COLUMNS[folder.name]) if path.exists() else None
    if table is None or not table.span.rows:
        log.warning("%s: %s, so this sensor is left out", path, "no usable rows" if table else "no such file")
        return None
    if folder.name == IMU:
        check_imu(table)
    return table


def _seconds(span: Span) -> str:
    return f"{span.start_ns / NS_PER_S:.3f} to {span.end_ns / NS_PER_S:.3f} s"
