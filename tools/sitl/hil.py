"""The quadrotor's sensors, as the messages of the HIL protocol."""

import math

import numpy as np

from companion.geometry.earth import Place
from companion.sim.randomness import GaussMarkov
from companion.sim.sensors.autopilot import pressure_at
from drivers.mavlink.protocol import Message, mavlink
from tools.sitl.quadrotor import Quadrotor

STEP_US = 4000
_HOME = Place(47.397742, 8.545594, 488.0)
_FIELD_GAUSS = np.array([0.2152, 0.0115, 0.4305])  # there, with 3 degrees of declination
_SLOW_EVERY_US, _GPS_EVERY_US = 20_000, 200_000
_GPS_LATE_US = 108_000
_IMU_FIELDS, _SLOW_FIELDS = 0x3F, 0x1C0 | 0x1A00
# Accelerometer, then gyro; for each sample.
_NOISE, _SHAKING, _BIAS = (np.repeat(each, 3) for each in ((0.04, 0.003), (0.4, 0.006), (0.05, 0.002)))
_GPS_WANDER_M = np.array([0.5, 0.5, 0.8])


class HilSensors:
    def __init__(self, random: np.random.Generator) -> None:
        self._random, self._bias = random, _BIAS * random.standard_normal(6)
        self._wander = GaussMarkov(random, _GPS_EVERY_US / 1e6, 60.0)
        self._fix: Message | None = None

    def read(self, quadrotor: Quadrotor, time_us: int, has_gps: bool) -> list[Message]:
        noise = self._random.standard_normal(10)
        imu = np.concatenate([quadrotor.specific_force, quadrotor.angular_velocity]) + self._bias
        imu += (_NOISE + _SHAKING * float(quadrotor.motors[0])) * noise[:6]
        field = _FIELD_GAUSS @ quadrotor.attitude + 0.002 * noise[6:9]
        altitude_m = _HOME.altitude_m - float(quadrotor.position[2]) + 0.1 * float(noise[9])
        air = pressure_at(altitude_m) / 100, 0.0, altitude_m, 20.0
        fields = _IMU_FIELDS | _SLOW_FIELDS * (time_us % _SLOW_EVERY_US == 0)
        messages = [mavlink.MAVLink_hil_sensor_message(time_us, *imu.tolist(), *field.tolist(), *air, fields, 0)]
        if time_us % _GPS_EVERY_US == 0:
            self._fix = self._taken_fix(quadrotor, time_us) if has_gps else None
        elif time_us % _GPS_EVERY_US == _GPS_LATE_US and self._fix:
            messages.append(self._fix)
        return messages

    def _taken_fix(self, quadrotor: Quadrotor, time_us: int) -> Message:
        place = _HOME.moved(quadrotor.position + _GPS_WANDER_M * self._wander.draw(1)[0])
        north, east, down = (
            round(each) for each in 100 * (quadrotor.velocity + 0.05 * self._random.standard_normal(3))
        )
        where = round(place.latitude_deg * 1e7), round(place.longitude_deg * 1e7), round(place.altitude_m * 1000)
        course = round(100 * math.degrees(math.atan2(east, north))) % 36000
        accuracies_cm = 70, 100
        return mavlink.MAVLink_hil_gps_message(
            time_us, 3, *where, *accuracies_cm, round(math.hypot(north, east)), north, east, down, course, 14
        )
