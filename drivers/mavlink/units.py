"""One message to one sample, in SI units. None for a message whose values are unusable."""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from drivers.mavlink.dialect import Message
from drivers.samples import (
    STANDARD_GRAVITY,
    Array,
    AttitudeSample,
    BaroSample,
    GpsSample,
    ImuSample,
    LandedSample,
    LandedState,
    OriginSample,
)

_UNKNOWN_UINT16 = 65535
_UNKNOWN_SATELLITES = 255
FIX_2D = 2
# Far beyond any sensor's range; a NaN fails the comparison too.
LARGEST_GYRO_RAD_S, LARGEST_ACCEL_M_S2 = 200.0, 2500.0
PRESSURE_RANGE_PA = 2_000.0, 120_000.0


def stamp_ns(message: Message) -> int:
    if hasattr(message, "time_usec"):
        return int(message.time_usec) * 1000
    if hasattr(message, "usec"):
        return int(message.usec) * 1000
    return int(message.time_boot_ms) * 1_000_000


def imu_sample(message: Message, time_ns: int) -> ImuSample | None:
    gyro = message.xgyro, message.ygyro, message.zgyro
    accel = message.xacc, message.yacc, message.zacc
    if message.get_type() != "HIGHRES_IMU":  # mrad/s and milli-g
        return ImuSample(time_ns, np.array(gyro) * 1e-3, np.array(accel) * (STANDARD_GRAVITY * 1e-3))
    if math.hypot(*gyro) < LARGEST_GYRO_RAD_S and math.hypot(*accel) < LARGEST_ACCEL_M_S2:
        return ImuSample(time_ns, np.array(gyro), np.array(accel))
    return None


def baro_sample(message: Message, time_ns: int) -> BaroSample | None:
    lowest_pa, highest_pa = PRESSURE_RANGE_PA
    if message.get_type() == "HIGHRES_IMU":
        # PX4 1.14 sends pascals here, and later versions hectopascals.
        pressure_pa = message.abs_pressure * (100 if message.abs_pressure < lowest_pa else 1)
        temperature_c = message.temperature
    else:
        pressure_pa, temperature_c = message.press_abs * 100, message.temperature / 100
    return BaroSample(time_ns, pressure_pa, temperature_c) if lowest_pa <= pressure_pa <= highest_pa else None


def attitude_sample(message: Message, time_ns: int) -> AttitudeSample | None:
    if message.get_type() == "ATTITUDE":
        ned_from_imu = _from_angles(message)
    else:
        ned_from_imu = _from_quaternion([message.q1, message.q2, message.q3, message.q4])
    return None if ned_from_imu is None else AttitudeSample(time_ns, ned_from_imu)


def external_pose(message: Message) -> tuple[Array, Array] | None:
    """Position and attitude as they are sent: the navigation tier finds their frame for itself."""
    attitude = _from_quaternion(message.q) if message.get_type() == "ODOMETRY" else _from_angles(message)
    position = np.array([message.x, message.y, message.z])
    if attitude is None or not np.isfinite(position).all() or getattr(message, "quality", 0) < 0:
        return None
    return position, attitude


def _from_angles(message: Message) -> Array | None:
    angles = [message.yaw, message.pitch, message.roll]
    return Rotation.from_euler("ZYX", angles).as_matrix() if math.isfinite(sum(angles)) else None


def _from_quaternion(scalar_first: list[float]) -> Array | None:
    is_unit = abs(math.hypot(*scalar_first) - 1) < 0.01
    return Rotation.from_quat(scalar_first, scalar_first=True).as_matrix() if is_unit else None


def origin_sample(message: Message, time_ns: int) -> OriginSample | None:
    latitude, longitude = message.latitude * 1e-7, message.longitude * 1e-7
    if abs(latitude) > 90 or abs(longitude) > 180 or not (latitude or longitude):
        return None
    return OriginSample(time_ns, latitude, longitude, message.altitude * 1e-3)


def gps_sample(message: Message, time_ns: int) -> GpsSample | None:
    position = message.lat * 1e-7, message.lon * 1e-7, message.alt * 1e-3
    if message.fix_type < FIX_2D:
        position = math.nan, math.nan, math.nan
    elif abs(position[0]) > 90 or abs(position[1]) > 180:
        return None
    return GpsSample(
        time_ns,
        *position,
        velocity_ned=_gps_velocity(message),
        # eph and epv are dilutions, not lengths, so they cannot stand in for an unknown accuracy.
        horizontal_accuracy_m=message.h_acc * 1e-3 or math.nan,
        vertical_accuracy_m=message.v_acc * 1e-3 or math.nan,
        fix_type=message.fix_type,
        satellites=0 if message.satellites_visible == _UNKNOWN_SATELLITES else message.satellites_visible,
    )


def _gps_velocity(message: Message) -> Array:
    """The message has no vertical speed."""
    if message.fix_type < FIX_2D or _UNKNOWN_UINT16 in (message.vel, message.cog):
        return np.full(3, math.nan)
    speed, course = message.vel / 100, math.radians(message.cog / 100)
    return np.array([speed * math.cos(course), speed * math.sin(course), math.nan])


def landed_sample(message: Message, time_ns: int) -> LandedSample:
    try:
        return LandedSample(time_ns, LandedState(message.landed_state))
    except ValueError:
        return LandedSample(time_ns, LandedState.UNKNOWN)
