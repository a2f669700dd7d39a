"""An autopilot's or a ground station's log as a recording.

Each format's reader fills a `LogContent` with columns, because an hour of IMU samples is too large to keep as objects.
`AutopilotLog` gives its valid rows as samples in time order.
"""

import heapq
import logging
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from operator import attrgetter, itemgetter
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial.transform import Rotation

from drivers.errors import InputError
from drivers.mavlink.sensors import FIX_2D, LARGEST_ACCEL_M_S2, LARGEST_GYRO_RAD_S, PRESSURE_RANGE_PA, RangeChoice
from drivers.mavlink.vehicle import Firmware, local_scale
from drivers.recordings.asl_format import ATTITUDE, BARO, GPS, IMU, LANDED, ODOMETRY, RANGE
from drivers.recordings.rows import Found
from drivers.recordings.stamps import Span, Timeline, period_ns, rising
from drivers.recordings.text.tum import QUATERNION_TOLERANCE
from drivers.samples import (
    NS_PER_S,
    Array,
    AttitudeSample,
    AutopilotSample,
    BaroSample,
    Calibration,
    CameraCalibration,
    ExternalPose,
    GpsSample,
    ImuSample,
    LandedSample,
    LandedState,
    OriginSample,
    RangeSample,
    Trajectory,
)

log = logging.getLogger(__name__)

_LARGEST_STAMP_NS = 2.0**62

Fields = dict[str, NDArray[Any]]  # one kind of record, by column


@dataclass(frozen=True, slots=True, eq=False)
class Series:
    times_ns: NDArray[np.int64]
    values: Array  # a row for each time

    @classmethod
    def of(cls, times_ns: ArrayLike, *columns: ArrayLike) -> Self:
        """A column may be one number for all rows."""
        times = np.asarray(times_ns)
        with np.errstate(invalid="ignore"):  # damaged bytes can be signalling NaNs
            values = np.column_stack([np.broadcast_to(column, times.shape).astype(float) for column in columns])
        usable = (times > 0) & (times < _LARGEST_STAMP_NS)
        return cls(times[usable].astype(np.int64), values[usable])

    def __len__(self) -> int:
        return len(self.times_ns)

    def __iter__(self) -> Iterator[tuple[int, Array]]:
        return zip(map(int, self.times_ns), self.values, strict=True)

    def where(self, keep: NDArray[np.bool_] | np.bool_) -> "Series":
        return Series(self.times_ns[keep], self.values[keep])

    def rising(self, within: Span | None = None) -> "Series":
        """Drops repeated stamps, and damaged ones, each of which could otherwise hide all the rows after it."""
        return self.where(rising(self.times_ns, within)[0])


NOTHING = Series(np.empty(0, dtype=np.int64), np.empty((0, 10)))


@dataclass(frozen=True, slots=True)
class LogContent:
    """In SI units, on the autopilot's boot clock. Rows may be damaged or out of order."""

    firmware: Firmware
    imu_remedy: str
    imu: Series  # gyro, then accelerometer
    attitude: Series  # w, x, y, z: NED from IMU
    gps: Series  # as in an ASL folder's gps0
    baro: Series  # pressure, temperature
    landed: Series  # a LandedState's value
    origin: Series  # latitude, longitude, altitude
    position: Series  # the autopilot's own estimate, in its local frame
    odometry: Series = NOTHING  # epoch, position, then w, x, y, z
    ranges: Series = NOTHING  # of the downward rangefinders: the distance, or NaN without a return, and which sensor
    unread: Collection[str] = ()  # the names of the log's other records


class AutopilotLog:
    """It spans the time of its IMU samples, and has no camera, calibration or truth."""

    calibration = Calibration(())
    camera_names = ()
    config_file = settings = imu_noise = imu_from_sensor = None

    def __init__(self, path: Path, content: LogContent) -> None:
        self.path = path
        self.imu_remedy = content.imu_remedy
        self._content = content
        gyro, accel = np.abs(content.imu.values[:, :3]), np.abs(content.imu.values[:, 3:6])
        valid = (gyro < LARGEST_GYRO_RAD_S).all(axis=1) & (accel < LARGEST_ACCEL_M_S2).all(axis=1)
        is_kept, strays = rising((plausible := content.imu.where(valid)).times_ns)
        self._imu = plausible.where(is_kept)
        if len(self._imu) < 2:
            seen = (
                f"{len(self._imu)} usable IMU samples of {len(content.imu)}" if len(content.imu) else "no IMU samples"
            )
            raise InputError(f"{path}: the log has {seen}. {content.imu_remedy}")
        self._imu_notes: tuple[str, ...] = ()
        if skipped := len(content.imu) - len(self._imu):
            note = f"{skipped} of {len(content.imu)} IMU samples are implausible, repeated or on another clock, skipped"
            if strays:
                note += f": {plausible.times_ns[strays[0].first]} ns is {strays[0].seen}"
            log.warning("%s: %s", path, note)
            self._imu_notes = (note,)
        self.start_ns, self.end_ns = int(self._imu.times_ns[0]), int(self._imu.times_ns[-1])
        self.imu_rate_hz = NS_PER_S / period_ns(self._imu.times_ns)

    @property
    def has_gps_fix(self) -> bool:
        return any(fix.fix_type > FIX_2D for fix in self._gps())

    @property
    def odometry_times_ns(self) -> NDArray[np.int64]:
        return self._during_flight(self._content.odometry).times_ns

    def own_cameras(self) -> dict[str, CameraCalibration]:
        return {}

    def samples(
        self, cameras: Mapping[str, CameraCalibration] | None = None, odometry: bool = True
    ) -> Iterator[AutopilotSample]:
        imu = (ImuSample(time_ns, row[:3].copy(), row[3:].copy()) for time_ns, row in self._imu)
        streams: list[Iterator[AutopilotSample]] = [imu, self._origins(), self._landed(), self._attitudes()]
        streams += [self._gps(), self._baro(), self._ranges(), *([self._odometry()] if odometry else [])]
        return heapq.merge(*streams, key=attrgetter("time_ns"))

    def contents(self) -> Iterator[Found]:
        content = self._content
        yield Found("IMU", IMU, Timeline.of(map(int, self._imu.times_ns)).span(), self._imu_notes)
        for source, sensor, series in (
            ("GPS", GPS, content.gps),
            ("pressure", BARO, content.baro),
            ("attitude", ATTITUDE, content.attitude),
            ("range", RANGE, content.ranges),
            ("landed state", LANDED, content.landed),
            ("outside poses", ODOMETRY, content.odometry),
            ("the autopilot's position", "", content.position),
        ):
            if len(series):
                kept = self._during_flight(series)
                notes = [f"{len(series) - len(kept)} more with a repeated stamp, or outside the IMU's time"] * (
                    len(kept) < len(series)
                )
                notes += ["it is only for comparison"] * (not sensor)
                yield Found(source, sensor, Timeline.of(map(int, kept.times_ns)).span(), tuple(notes))
        if content.unread:
            yield Found(f"{len(content.unread)} other kinds of record", notes=(", ".join(sorted(content.unread)),))

    def truth(self) -> None:
        return None

    def reference(self) -> Trajectory | None:
        """Each position is about the origin in force at its time."""
        track, attitudes = self._during_flight(self._content.position), self._attitude_rows()
        track = track.where(np.isfinite(track.values).all(axis=1))
        if not len(track) or not len(attitudes):
            return None
        origin = next(self._origins(), None)
        scale = local_scale(self._content.firmware, origin.latitude_deg) if origin else np.ones(3)
        latest = np.maximum(np.searchsorted(attitudes.times_ns, track.times_ns, side="right") - 1, 0)
        return Trajectory(track.times_ns, track.values / scale, attitudes.values[latest])

    def _during_flight(self, series: Series) -> Series:
        during = series.where((series.times_ns >= self.start_ns) & (series.times_ns <= self.end_ns))
        return during.rising(Span(0, self.start_ns, self.end_ns))

    def _states(self, series: Series) -> Iterator[tuple[int, Array]]:
        """For values that hold until they change. A row from before the start is given at the start."""
        latest_ns = self.start_ns
        for time_ns, row in series.where(series.times_ns <= self.end_ns):
            latest_ns = max(latest_ns, time_ns)
            yield latest_ns, row

    def _origins(self) -> Iterator[OriginSample]:
        known = None
        for time_ns, row in self._states(self._content.origin):
            if (place := row.tolist()) != known and _is_on_earth(*place):
                known = place
                yield OriginSample(time_ns, *place)

    def _landed(self) -> Iterator[LandedSample]:
        return (LandedSample(time_ns, LandedState(int(row[0]))) for time_ns, row in self._states(self._content.landed))

    def _attitude_rows(self) -> Series:
        rows = self._during_flight(self._content.attitude)
        return rows.where(np.abs(np.linalg.norm(rows.values, axis=1) - 1) < QUATERNION_TOLERANCE)

    def _attitudes(self) -> Iterator[AttitudeSample]:
        return (AttitudeSample(time_ns, _matrix(row)) for time_ns, row in self._attitude_rows())

    def _gps(self) -> Iterator[GpsSample]:
        for time_ns, row in self._during_flight(self._content.gps):
            latitude, longitude, altitude, *velocity, horizontal, vertical, fix_type, satellites = row.tolist()
            if fix_type < FIX_2D or not _is_on_earth(latitude, longitude, altitude):
                # Receivers repeat their last position while they have no fix.
                latitude = longitude = altitude = horizontal = vertical = math.nan
                velocity, fix_type = [math.nan] * 3, min(fix_type, 1)
            place = latitude, longitude, altitude
            yield GpsSample(time_ns, *place, np.array(velocity), horizontal, vertical, int(fix_type), int(satellites))

    def _baro(self) -> Iterator[BaroSample]:
        lowest_pa, highest_pa = PRESSURE_RANGE_PA
        for time_ns, row in self._during_flight(self._content.baro):
            if lowest_pa <= row[0] <= highest_pa:
                yield BaroSample(time_ns, *row.tolist())

    def _ranges(self) -> Iterator[RangeSample]:
        ranges, choice = self._content.ranges, RangeChoice()
        sensors = [
            self._during_flight(ranges.where(ranges.values[:, 1] == each)) for each in np.unique(ranges.values[:, 1])
        ]
        for time_ns, row in heapq.merge(*sensors, key=itemgetter(0)):
            if choice.accepts(int(row[1]), bool(row[0] > 0), time_ns):
                yield RangeSample(time_ns, float(row[0]) if row[0] > 0 else math.nan)

    def _odometry(self) -> Iterator[ExternalPose]:
        for time_ns, row in self._during_flight(self._content.odometry):
            yield ExternalPose(time_ns, int(row[0]), row[1:4].copy(), _matrix(row[4:]))


def _matrix(quaternion: Array) -> Array:
    return Rotation.from_quat(quaternion, scalar_first=True).as_matrix()


def _is_on_earth(latitude_deg: float, longitude_deg: float, altitude_m: float) -> bool:
    """Autopilots write zeros for a place that they do not know."""
    in_range = abs(latitude_deg) <= 90 and abs(longitude_deg) <= 180 and math.isfinite(altitude_m)
    return in_range and bool(latitude_deg or longitude_deg)
