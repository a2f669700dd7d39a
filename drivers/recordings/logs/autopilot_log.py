"""A flight log as a recording: its sound rows, as samples in time order."""

import heapq
import logging
import math
from collections.abc import Iterator, Mapping
from operator import attrgetter
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from drivers.errors import InputError
from drivers.mavlink.projection import local_scale
from drivers.mavlink.units import FIX_2D, LARGEST_ACCEL_M_S2, LARGEST_GYRO_RAD_S, PRESSURE_RANGE_PA
from drivers.recordings.logs.content import LogContent, Series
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
    Trajectory,
)

log = logging.getLogger(__name__)


class FlightLog:
    """It spans the time of its IMU samples, and has no camera, calibration or truth."""

    calibration = Calibration(())
    camera_names = ()
    config_file = settings = imu_noise = imu_from_sensor = None

    def __init__(self, path: Path, content: LogContent) -> None:
        self.path = path
        self.imu_remedy = content.imu_remedy
        self._content = content
        gyro, accel = np.abs(content.imu.values[:, :3]), np.abs(content.imu.values[:, 3:6])
        sound = (gyro < LARGEST_GYRO_RAD_S).all(axis=1) & (accel < LARGEST_ACCEL_M_S2).all(axis=1)
        self._imu = content.imu.where(sound).rising()
        if len(self._imu) < 2:
            raise InputError(f"{path}: the log has no IMU samples. {content.imu_remedy}")
        if skipped := len(content.imu) - len(self._imu):
            log.warning("%s: %d of %d IMU samples are damaged or repeated, skipped", path, skipped, len(content.imu))
        self.start_ns, self.end_ns = int(self._imu.times_ns[0]), int(self._imu.times_ns[-1])
        self.imu_rate_hz = NS_PER_S / float(np.median(np.diff(self._imu.times_ns)))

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
        streams += [self._gps(), self._baro(), *([self._odometry()] if odometry else [])]
        return heapq.merge(*streams, key=attrgetter("time_ns"))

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
        return series.where((series.times_ns >= self.start_ns) & (series.times_ns <= self.end_ns)).rising()

    def _states(self, series: Series) -> Iterator[tuple[int, Array]]:
        """For what holds until it changes: a row from before the start is given at the start."""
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

    def _odometry(self) -> Iterator[ExternalPose]:
        for time_ns, row in self._during_flight(self._content.odometry):
            yield ExternalPose(time_ns, int(row[0]), row[1:4].copy(), _matrix(row[4:]))


def _matrix(quaternion: Array) -> Array:
    return Rotation.from_quat(quaternion, scalar_first=True).as_matrix()


def _is_on_earth(latitude_deg: float, longitude_deg: float, altitude_m: float) -> bool:
    """Autopilots write zeros for a place that they do not know."""
    in_range = abs(latitude_deg) <= 90 and abs(longitude_deg) <= 180 and math.isfinite(altitude_m)
    return in_range and bool(latitude_deg or longitude_deg)
