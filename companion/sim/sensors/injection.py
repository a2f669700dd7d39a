"""Applies scheduled faults to an autopilot's samples, whether simulated or recorded."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pymap3d

from companion.sim.chance import Waves, stream
from companion.sim.faults import (
    BaroStep,
    GpsJump,
    GpsMultipath,
    GpsOutage,
    ImuClipping,
    ImuGap,
    Scheduled,
    Vibration,
    active,
)
from companion.sim.sensors.autopilot import ROTOR_BAND_HZ, Period, altitude_at, pressure_at
from drivers.samples import AutopilotSample, BaroSample, GpsSample, ImuSample

# Of the amplitude of heavy vibration. Harmonics that the IMU samples too slowly come out as broadband noise.
_BROADBAND_SHARE = 0.3


class Injector:
    def __init__(self, faults: Sequence[Scheduled], period: Period, seed: int) -> None:
        self._faults, self._period = faults, period
        self._shaking = stream(seed, "vibration fault")
        self._tones = [Waves(self._shaking, *ROTOR_BAND_HZ) for _ in range(2)]
        self._reflections = Waves(stream(seed, "multipath"), 0.02, 0.5, fall_off=1.0)

    def spoil(self, samples: Iterable[AutopilotSample]) -> Iterator[AutopilotSample]:
        for sample in samples:
            time_s = self._period.seconds(sample.time_ns)
            match sample:
                case ImuSample() if not active(self._faults, ImuGap, time_s):
                    yield self._imu(sample, time_s)
                case GpsSample() if not active(self._faults, GpsOutage, time_s):
                    yield self._gps(sample, time_s)
                case ImuSample() | GpsSample():
                    pass
                case BaroSample():
                    yield self._baro(sample, time_s)
                case _:
                    yield sample

    def _imu(self, sample: ImuSample, time_s: float) -> ImuSample:
        gyro, accel = sample.gyro, sample.accel
        for vibration in active(self._faults, Vibration, time_s):
            tones = math.sqrt(1 - _BROADBAND_SHARE**2) * np.array([tone(time_s) for tone in self._tones])
            turning, shifting = tones + _BROADBAND_SHARE * self._shaking.standard_normal((2, 3))
            gyro, accel = gyro + math.radians(vibration.gyro_deg_s) * turning, accel + vibration.accel_m_s2 * shifting
        for clipping in active(self._faults, ImuClipping, time_s):
            gyro_limit, accel_limit = math.radians(clipping.gyro_limit_deg_s), clipping.accel_limit_m_s2
            gyro, accel = np.clip(gyro, -gyro_limit, gyro_limit), np.clip(accel, -accel_limit, accel_limit)
        return ImuSample(sample.time_ns, gyro, accel)

    def _gps(self, fix: GpsSample, time_s: float) -> GpsSample:
        """The stated accuracy stays as it was: a receiver does not know that it is wrong."""
        shifts = [np.array([jump.north_m, jump.east_m, -jump.up_m]) for jump in active(self._faults, GpsJump, time_s)]
        shifts += [fault.error_m * self._reflections(time_s) for fault in active(self._faults, GpsMultipath, time_s)]
        if not shifts or not fix.fix_type:
            return fix
        north, east, down = np.sum(shifts, axis=0)
        place = pymap3d.ned2geodetic(north, east, down, fix.latitude_deg, fix.longitude_deg, fix.altitude_m)
        latitude, longitude, altitude = map(float, place)
        return replace(fix, latitude_deg=latitude, longitude_deg=longitude, altitude_m=altitude)

    def _baro(self, sample: BaroSample, time_s: float) -> BaroSample:
        up_m = sum(step.up_m for step in active(self._faults, BaroStep, time_s))
        return replace(sample, pressure_pa=pressure_at(altitude_at(sample.pressure_pa) + up_m)) if up_m else sample
