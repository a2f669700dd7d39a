"""The autopilot's sensors, and the scheduled faults that are injected into simulated or recorded samples.

Each sensor is generated in blocks, so that memory does not grow with the flight.
"""

import heapq
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np
import pymap3d
from numpy.typing import NDArray

from companion.geometry.rotations import about_z, exp_so3
from companion.sim.faults import (
    BaroStep,
    GpsDrag,
    GpsJump,
    GpsMultipath,
    GpsOutage,
    ImuClipping,
    ImuGap,
    Scheduled,
    Vibration,
    active,
)
from companion.sim.motion.aircraft import Aircraft
from companion.sim.motion.weather import Weather
from companion.sim.randomness import GaussMarkov, Waves, stream
from companion.sim.scenario import Scenario
from drivers.samples import (
    NS_PER_S,
    Array,
    AttitudeSample,
    AutopilotSample,
    BaroSample,
    GpsSample,
    ImuSample,
    LandedSample,
)

ROTOR_BAND_HZ = (55.0, 95.0)
_BLOCK = 1000
_LANDED_RATE_HZ = 10.0
_GPS_WHITE_SHARE = 0.1
_BARO_DRIFT_S = 600.0
_ROTOR_WASH_HEIGHT_M = 0.5
_ATTITUDE_WANDER_S = 10.0
# PX4 takes its own estimate of the biases off the samples. On a real flight that wandered by this, in rad/s and m/s^2.
_BIAS_CORRECTION, _BIAS_CORRECTION_S = (8e-4, 0.045), 20.0
# The standard atmosphere.
_SEA_LEVEL_PA, _SEA_LEVEL_K, _LAPSE_K_M, _PRESSURE_POWER = 101_325.0, 288.15, 0.0065, 5.25588


@dataclass(frozen=True, slots=True)
class Period:
    start_ns: int
    end_ns: int

    def seconds(self, time_ns: int) -> float:
        return (time_ns - self.start_ns) / NS_PER_S

    def ticks(self, rate_hz: float) -> Iterator[tuple[NDArray[np.int64], Array]]:
        """Blocks of stamps, whole microseconds apart as an autopilot's are, with their seconds from the start."""
        count = math.floor(self.seconds(self.end_ns) * rate_hz + 1e-6) + 1 if rate_hz else 0
        for first in range(0, count, _BLOCK):
            offsets_ns = 1000 * np.round(np.arange(first, min(first + _BLOCK, count)) * 1e6 / rate_hz).astype(np.int64)
            yield self.start_ns + offsets_ns, offsets_ns / NS_PER_S


def pressure_at(altitude_m: float) -> float:
    return _SEA_LEVEL_PA * math.pow(1 - _LAPSE_K_M * altitude_m / _SEA_LEVEL_K, _PRESSURE_POWER)


def altitude_at(pressure_pa: float) -> float:
    return (1 - math.pow(pressure_pa / _SEA_LEVEL_PA, 1 / _PRESSURE_POWER)) * _SEA_LEVEL_K / _LAPSE_K_M


@dataclass(frozen=True, slots=True)
class Sensors:
    aircraft: Aircraft
    scenario: Scenario
    period: Period
    seed: int

    def samples(self) -> Iterator[AutopilotSample]:
        streams: list[Iterator[AutopilotSample]] = [self.imu(), self.attitude(), self.gps(), self.baro(), self.landed()]
        return heapq.merge(*streams, key=attrgetter("time_ns"))

    def imu(self) -> Iterator[ImuSample]:
        imu = self.scenario.imu
        white, walk, rotors = (stream(self.seed, name) for name in ("imu noise", "imu bias", "rotors"))
        root_rate = math.sqrt(imu.rate_hz)
        noise = np.repeat([imu.gyroscope_noise_density, imu.accelerometer_noise_density], 3) * root_rate
        bias_step = np.repeat([imu.gyroscope_random_walk, imu.accelerometer_random_walk], 3) / root_rate
        bias = np.repeat([math.radians(imu.gyro_bias_deg_s), imu.accel_bias_m_s2], 3) * walk.standard_normal((1, 6))
        shaking = np.repeat([math.radians(imu.gyro_vibration_deg_s), imu.accel_vibration_m_s2], 3)
        tones = [Waves(rotors, *ROTOR_BAND_HZ) for _ in range(2)]
        estimates = stream(self.seed, "bias correction")
        correction = [GaussMarkov(estimates, 1 / imu.rate_hz, _BIAS_CORRECTION_S) for _ in range(2)]
        for stamps, times_s in self.period.ticks(imu.rate_hz):
            bias = bias[-1] + np.cumsum(bias_step * walk.standard_normal((len(stamps), 6)), axis=0)
            values = np.hstack([self.aircraft.angular_velocity(times_s), self.aircraft.specific_force(times_s)])
            values += bias + noise * white.standard_normal(values.shape)
            if imu.bias_correction:
                moving = np.hstack([each.draw(len(stamps)) for each in correction])
                values -= imu.bias_correction * np.repeat(_BIAS_CORRECTION, 3) * moving
            values += shaking * self.aircraft.rotor_power(times_s)[:, None] * np.hstack([t(times_s) for t in tones])
            for stamp, row in zip(stamps.tolist(), values, strict=True):
                yield ImuSample(stamp, row[:3], row[3:])

    def gps(self) -> Iterator[GpsSample]:
        gps, origin = self.scenario.gps, self.scenario.origin
        if not gps.rate_hz:
            return
        white = stream(self.seed, "gps noise")
        wander = GaussMarkov(stream(self.seed, "gps wander"), 1 / gps.rate_hz, gps.correlation_s)
        spread = np.array([gps.horizontal_error_m, gps.horizontal_error_m, gps.vertical_error_m])
        accuracy = (gps.stated_share * math.sqrt(2) * gps.horizontal_error_m, gps.stated_share * gps.vertical_error_m)
        for stamps, times_s in self.period.ticks(gps.rate_hz):
            jitter, velocity_noise = white.standard_normal((len(stamps), 2, 3)).swapaxes(0, 1)
            error = spread * (math.sqrt(1 - _GPS_WHITE_SHARE**2) * wander.draw(len(stamps)) + _GPS_WHITE_SHARE * jitter)
            north, east, down = (self.aircraft.position(times_s - gps.latency_s) + error).T
            velocities = self.aircraft.velocity(times_s - gps.latency_s) + gps.velocity_error_m_s * velocity_noise
            velocities = np.where(gps.has_velocity, velocities, np.nan)
            # The simulated world is flat, so its height is altitude at any distance.
            places = pymap3d.ned2geodetic(
                north, east, 0 * down, origin.latitude_deg, origin.longitude_deg, origin.altitude_m
            )
            rows = np.column_stack([*places[:2], origin.altitude_m - down]).tolist()
            for stamp, (latitude, longitude, altitude), velocity in zip(stamps.tolist(), rows, velocities, strict=True):
                yield GpsSample(stamp, latitude, longitude, altitude, velocity, *accuracy, fix_type=3, satellites=14)

    def baro(self) -> Iterator[BaroSample]:
        baro = self.scenario.baro
        if not baro.rate_hz:
            return
        white = stream(self.seed, "baro noise")
        drift = GaussMarkov(stream(self.seed, "baro drift"), 1 / baro.rate_hz, _BARO_DRIFT_S)
        weather = Weather(self.scenario, self.seed)
        buffeting = Waves(stream(self.seed, "rotor wash"), 0.3, 3.0)
        for stamps, times_s in self.period.ticks(baro.rate_hz):
            true = self.scenario.origin.altitude_m - self.aircraft.position(times_s)[:, 2]
            # Air that the rotors press against the ground raises the pressure, so the aircraft reads low.
            wash = self.aircraft.rotor_power(times_s) * np.exp(-self.aircraft.height(times_s) / _ROTOR_WASH_HEIGHT_M)
            read = true - baro.rotor_wash_m * wash * (1 + 0.3 * buffeting(times_s)[:, 0])
            read += baro.drift_m * drift.draw(len(stamps))[:, 0] + baro.noise_m * white.standard_normal(len(stamps))
            celsius = _SEA_LEVEL_K - 273.15 - _LAPSE_K_M * true
            pressures = weather.pressure_change_pa(times_s) + [pressure_at(altitude) for altitude in read.tolist()]
            yield from map(BaroSample, stamps.tolist(), pressures.tolist(), celsius.tolist())

    def attitude(self) -> Iterator[AttitudeSample]:
        attitude = self.scenario.attitude
        if not attitude.rate_hz:
            return
        wander = GaussMarkov(stream(self.seed, "attitude"), 1 / attitude.rate_hz, _ATTITUDE_WANDER_S)
        compass = about_z(math.radians(attitude.compass_error_deg))
        for stamps, times_s in self.period.ticks(attitude.rate_hz):
            errors = compass @ exp_so3(math.radians(attitude.wander_deg) * wander.draw(len(stamps)))
            yield from map(AttitudeSample, stamps.tolist(), errors @ self.aircraft.attitude(times_s))

    def landed(self) -> Iterator[LandedSample]:
        for stamps, times_s in self.period.ticks(_LANDED_RATE_HZ):
            yield from map(LandedSample, stamps.tolist(), map(self.aircraft.landed_state, times_s))


# The broadband share of heavy vibration. Harmonics that the IMU samples too slowly alias into noise.
_BROADBAND_SHARE = 0.3


class Injector:
    def __init__(self, faults: Sequence[Scheduled], period: Period, seed: int) -> None:
        self._faults, self._period = faults, period
        self._shaking = stream(seed, "vibration fault")
        self._tones = [Waves(self._shaking, *ROTOR_BAND_HZ) for _ in range(2)]
        self._reflections = Waves(stream(seed, "multipath"), 0.02, 0.5, fall_off=1.0)

    def inject(self, samples: Iterable[AutopilotSample]) -> Iterator[AutopilotSample]:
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
        velocity = fix.velocity_ned
        for drag in active(self._faults, GpsDrag, time_s):
            lasted_s, full = time_s - drag.start_s, np.array([drag.north_m_s, drag.east_m_s, 0.0])
            share = min(lasted_s / drag.ramp_s, 1.0) if drag.ramp_s else 1.0
            velocity = velocity + share * full
            shifts.append(share * full * (lasted_s - share * drag.ramp_s / 2))
        if not shifts or not fix.fix_type:
            return fix
        north, east, down = np.sum(shifts, axis=0)
        place = pymap3d.ned2geodetic(north, east, down, fix.latitude_deg, fix.longitude_deg, fix.altitude_m)
        latitude, longitude, altitude = map(float, place)
        return replace(fix, latitude_deg=latitude, longitude_deg=longitude, altitude_m=altitude, velocity_ned=velocity)

    def _baro(self, sample: BaroSample, time_s: float) -> BaroSample:
        up_m = sum(step.up_m for step in active(self._faults, BaroStep, time_s))
        return replace(sample, pressure_pa=pressure_at(altitude_at(sample.pressure_pa) + up_m)) if up_m else sample
