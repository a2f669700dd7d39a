"""The base of recordings that hold a table for each sensor, with an ASL folder's names and columns.

A table is checked when it is first needed. An IMU in the wrong units is refused, because it would otherwise give a
confident and wrong track.
"""

import heapq
import logging
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from itertools import islice
from operator import attrgetter
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from drivers.errors import InputError
from drivers.recordings.asl_format import (
    ATTITUDE,
    BARO,
    CAMERAS,
    COLUMNS,
    GPS,
    IMU,
    ODOMETRY,
    RANGE,
)
from drivers.recordings.frames import check_pairs
from drivers.recordings.rows import Row, Rows, Span
from drivers.recordings.text.tum import QUATERNION_TOLERANCE, external_poses, read_poses
from drivers.samples import (
    FARTHEST_RANGE_M,
    NS_PER_S,
    STANDARD_GRAVITY,
    Array,
    AttitudeSample,
    AutopilotSample,
    BaroSample,
    CameraCalibration,
    Frame,
    GpsSample,
    ImuSample,
    RangeSample,
)

log = logging.getLogger(__name__)

_PRESSURE_RANGE_PA = (5_000, 120_000)

Sensor = TypeVar("Sensor", bound=Rows)


class TabledRecording(ABC, Generic[Sensor]):
    settings = None

    def __init__(self, path: Path) -> None:
        self.path = path
        self._tables: dict[str, Sensor | None] = {}

    @abstractmethod
    def own_cameras(self) -> dict[str, CameraCalibration]: ...

    @abstractmethod
    def _load(self, sensor: str) -> Sensor | None:
        """None for one that is absent, or has no usable rows."""

    @abstractmethod
    def _frames(self, cameras: Mapping[str, CameraCalibration]) -> Iterator[Frame]: ...

    def _range_mount(self) -> Array | None:
        """The rangefinder's 4x4 pose on the IMU, if the recording states one."""
        return None

    @cached_property
    def camera_names(self) -> tuple[str, ...]:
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
        return 1 / imu_period_s(table) if table and table.span.rows > 1 else None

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

    def samples(
        self, cameras: Mapping[str, CameraCalibration] | None = None, odometry: bool = True
    ) -> Iterator[AutopilotSample | Frame]:
        """Everything but the truth, in time order. `cameras` picks the cameras to read, by folder name."""
        cameras = self.own_cameras() if cameras is None else cameras
        self._check_clocks(*CAMERAS, GPS, BARO, ATTITUDE, RANGE)
        streams: list[Iterator[AutopilotSample | Frame]] = [self.imu(), self._attitudes(), self._gps(), self._baro()]
        if self._table(RANGE):
            streams.append(self._ranges(self._range_mount()))
        if odometry and (table := self._table(ODOMETRY)):
            self._check_clocks(ODOMETRY)
            streams.append(external_poses(read_poses(table, scalar_first=True)))
        if cameras:
            streams.append(self._frames(cameras))
        return heapq.merge(*streams, key=attrgetter("time_ns"))

    def imu(self) -> Iterator[ImuSample]:
        for row in self._table(IMU) or ():
            yield ImuSample(row.time_ns, np.array(row.numbers[:3]), np.array(row.numbers[3:]))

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

    def _ranges(self, imu_from_sensor: Array | None) -> Iterator[RangeSample]:
        for table in self._open(RANGE):
            if unit := re.search(r"(?<![a-z])(mm|cm|ft|feet)(?![a-z])", "".join(table.titles[1:2]).lower()):
                raise InputError(f"{table.place}: its header gives the distance in {unit[0]}. Convert it to metres.")
        for row in self._plausible(
            RANGE, lambda row: not FARTHEST_RANGE_M < row.numbers[0] < math.inf, "the distance must be in metres"
        ):
            yield RangeSample(
                row.time_ns, row.numbers[0] if 0 < row.numbers[0] < math.inf else math.nan, imu_from_sensor
            )

    def _attitudes(self) -> Iterator[AttitudeSample]:
        def is_unit(row: Row) -> bool:
            return abs(math.hypot(*row.numbers) - 1) < QUATERNION_TOLERANCE

        for row in self._plausible(ATTITUDE, is_unit, "the quaternion must be of length 1"):
            yield AttitudeSample(row.time_ns, Rotation.from_quat(row.numbers, scalar_first=True).as_matrix())

    def _plausible(self, sensor: str, is_valid: Callable[[Row], bool], rule: str) -> Iterator[Row]:
        """Skips implausible rows. If most are implausible, the table is in other units, and is refused."""
        for table in self._open(sensor):
            outliers = (row for row in table if not is_valid(row))
            if first := next(outliers, None):
                count = 1 + sum(1 for _ in outliers)
                problem = f"{table.at(first.line)}: {rule}, and is not in {count} of {table.span.rows} {table.noun}s"
                if 2 * count > table.span.rows:
                    raise InputError(f"{problem}. Convert them, or leave {sensor} out.")
                log.warning("%s, skipped", problem)
            yield from filter(is_valid, table)

    def _check_clocks(self, *sensors: str) -> None:
        if (imu := self._table(IMU)) is None:
            return
        for table in self._open(*sensors):
            if table.span.start_ns > imu.span.end_ns or table.span.end_ns < imu.span.start_ns:
                raise InputError(
                    f"{table.place}: its times ({_seconds(table.span)}) miss the IMU's ({_seconds(imu.span)}). "
                    "Stamp every sensor in nanoseconds on one clock."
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
            table = self._load(sensor)
            if table and sensor == IMU:
                check_imu(table)
            self._tables[sensor] = table
        return self._tables[sensor]


def _seconds(span: Span) -> str:
    return f"{span.start_ns / NS_PER_S:.3f} to {span.end_ns / NS_PER_S:.3f} s"


_ROWS_CHECKED, _ROWS_TIMED = 60_000, 2_000
_MAX_RATE_HZ = 20_000
_MAX_GYRO_RAD_S = 35.0  # 2000 deg/s, where most gyros clip
_WINDOW_S = 4.0
_STEP_S = 0.04


def imu_period_s(table: Rows) -> float:
    return float(np.median(np.diff([row.time_ns for row in islice(table, _ROWS_TIMED)]))) / NS_PER_S


def check_imu(table: Rows) -> None:
    if table.span.rows < 2:
        return
    period_s = imu_period_s(table)
    if not 1 / _MAX_RATE_HZ < period_s < 2:
        raise InputError(f"{table.place}: the stamps give a rate of {1 / period_s:.3g} Hz. They must be nanoseconds.")
    values = np.fromiter((each for row in islice(table, _ROWS_CHECKED) for each in row.numbers), float).reshape(-1, 6)
    gyro, accel = values[:, :3], values[:, 3:]
    columns = ("", "") if table.noun != "row" else (" (columns 2 to 4)", " (columns 5 to 7)")
    force = float(np.median(np.linalg.norm(accel, axis=1)))
    if not STANDARD_GRAVITY / 3 < force < STANDARD_GRAVITY * 10:
        cause = "It seems to be in g: multiply it by 9.80665." if 0.8 < force < 1.5 else "Check its units and columns."
        raise InputError(
            f"{table.place}: the acceleration{columns[1]} is about {force:.3g}, "
            f"but must be in m/s^2 with gravity left in. {cause}"
        )
    titled_degrees = any(re.search(r"deg|dps|°", title.lower()) for title in table.titles[1:4])
    if titled_degrees or np.percentile(np.abs(gyro), 98) > _MAX_GYRO_RAD_S or _only_fits_degrees(values, period_s):
        raise InputError(f"{table.place}: the gyro{columns[0]} seems to be in deg/s. Convert it to rad/s.")


def _only_fits_degrees(values: Array, period_s: float) -> bool:
    """Whether the gyro makes sense only when it is read as degrees a second.

    Rotated by the true rates, the specific force averages to gravity. At 57 times those rates, it averages out.
    """
    per_step, steps = max(1, round(_STEP_S / period_s)), round(_WINDOW_S / max(_STEP_S, period_s))
    windows = len(values) // (per_step * steps)
    if not windows:
        return False
    means = values[: windows * steps * per_step].reshape(windows, steps, per_step, 6).mean(axis=2)
    rotation_vectors, forces = means[..., :3] * period_s * per_step, means[..., 3:]
    tumbles = _mean_force_g(rotation_vectors, forces) < 0.7
    return bool(np.mean(tumbles & (_mean_force_g(rotation_vectors * math.radians(1), forces) > 0.9)) > 0.3)


def _mean_force_g(rotation_vectors: Array, forces: Array) -> Array:
    """For (window, step, 3) arrays: the size of each window's mean force, in the frame that it starts in."""
    attitude = Rotation.identity(len(rotation_vectors))
    total = np.zeros((len(rotation_vectors), 3))
    for step in range(rotation_vectors.shape[1]):
        attitude = attitude * Rotation.from_rotvec(rotation_vectors[:, step])
        total += attitude.apply(forces[:, step])
    size: Array = np.linalg.norm(total, axis=1) / (rotation_vectors.shape[1] * STANDARD_GRAVITY)
    return size
