"""Encodes samples as an autopilot would. It shares no code with the driver's decoding, so errors cannot cancel."""

import math
import struct
from typing import Any, Literal

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from companion.geometry.rotations import euler_from_matrix, quaternion_from_matrix
from drivers.samples import (
    Array,
    AttitudeSample,
    AutopilotSample,
    BaroSample,
    ExternalPose,
    GpsSample,
    ImuSample,
    LandedSample,
    RangeSample,
)

Firmware = Literal["px4", "ardupilot"]
Message = Any

EVERY_SAMPLE = math.inf
# By message name, in Hz: PX4's Onboard mode, and ArduPilot with every stream group at its usual telemetry rate.
DEFAULT_RATES: dict[Firmware, dict[str, float]] = {
    "px4": {
        "HIGHRES_IMU": 50,
        "SCALED_IMU": 0,
        "ATTITUDE_QUATERNION": 50,
        "ATTITUDE": 100,
        "GPS_RAW_INT": EVERY_SAMPLE,
        "SCALED_PRESSURE": 1,
        "DISTANCE_SENSOR": 10,
        "EXTENDED_SYS_STATE": 5,
        "TIMESYNC": 10,
        "GLOBAL_POSITION_INT": 50,
        "LOCAL_POSITION_NED": 30,
        "ODOMETRY": 30,
        "VFR_HUD": 10,
        "SYS_STATUS": 5,
    },
    "ardupilot": {
        "RAW_IMU": 4,
        "SCALED_IMU": 0,
        "ATTITUDE_QUATERNION": 0,
        "ATTITUDE": 4,
        "GPS_RAW_INT": 4,
        "SCALED_PRESSURE": 4,
        "DISTANCE_SENSOR": 4,
        "EXTENDED_SYS_STATE": 0,
        "TIMESYNC": 0.1,
        "GLOBAL_POSITION_INT": 4,
        "VFR_HUD": 4,
        "SYS_STATUS": 4,
    },
}
CARRIERS: dict[type, tuple[str, ...]] = {
    ImuSample: ("HIGHRES_IMU", "SCALED_IMU", "RAW_IMU"),
    AttitudeSample: ("ATTITUDE_QUATERNION", "ATTITUDE"),
    GpsSample: ("GPS_RAW_INT",),
    BaroSample: ("SCALED_PRESSURE",),
    RangeSample: ("DISTANCE_SENSOR",),
    LandedSample: ("EXTENDED_SYS_STATE",),
}
_RANGE_LIMITS_CM = 5, 60_000
_MILLI_G = 9.80665e-3


def message_class(name: str) -> Any:
    return getattr(mavlink, f"MAVLink_{name.lower()}_message")


def filler(name: str) -> Message:
    """A message of full length and no meaning, which only takes up its share of the link."""
    kind = message_class(name)
    lengths = dict(zip(kind.ordered_fieldnames, kind.array_lengths, strict=True))
    return kind(*([1] * lengths[field] if lengths[field] else 1 for field in kind.fieldnames))


def encode(name: str, sample: AutopilotSample, boot_ns: int) -> Message:
    boot_us, boot_ms = boot_ns // 1000, boot_ns // 1_000_000 % 2**32
    fields: tuple[object, ...]
    match sample:
        case ImuSample() if name == "HIGHRES_IMU":
            fields = boot_us, *sample.accel, *sample.gyro, 0, 0, 0, 0, 0, 0, 20.0, 0x3F
        case ImuSample():
            counts = *_int16(sample.accel / _MILLI_G), *_int16(sample.gyro * 1000)
            fields = boot_us if name == "RAW_IMU" else boot_ms, *counts, 0, 0, 0
        case AttitudeSample() if name == "ATTITUDE":
            fields = boot_ms, *euler_from_matrix(sample.ned_from_imu), 0, 0, 0
        case AttitudeSample():
            fields = boot_ms, *quaternion_from_matrix(sample.ned_from_imu), 0, 0, 0
        case BaroSample():
            fields = boot_ms, sample.pressure_pa / 100, 0, _whole(sample.temperature_c * 100)
        case RangeSample():
            # With no return, it reads its limit.
            read_cm = min(_whole(sample.distance_m * 100, unknown=_RANGE_LIMITS_CM[1]), _RANGE_LIMITS_CM[1])
            sensor = mavlink.MAV_DISTANCE_SENSOR_LASER, 0, mavlink.MAV_SENSOR_ROTATION_PITCH_270
            fields = boot_ms, *_RANGE_LIMITS_CM, max(read_cm, 0), *sensor, 0
        case LandedSample():
            fields = mavlink.MAV_VTOL_STATE_UNDEFINED, sample.state.value
        case GpsSample():
            return _gps_raw_int(sample, boot_us)
    return message_class(name)(*fields)


def odometry(pose: ExternalPose, stamp_ns: int) -> Message:
    """With no velocity or covariance, as from a SLAM system."""
    unknown = [math.nan] * 21
    frames = mavlink.MAV_FRAME_LOCAL_FRD, mavlink.MAV_FRAME_BODY_FRD
    attitude = quaternion_from_matrix(pose.odom_from_sensor).tolist()
    state = *pose.position, attitude, *unknown[:6], unknown, unknown
    return mavlink.MAVLink_odometry_message(
        stamp_ns // 1000, *frames, *state, pose.epoch % 256, mavlink.MAV_ESTIMATOR_TYPE_VISION
    )


def gps_global_origin(place: tuple[float, float, float], boot_ns: int) -> Message:
    latitude, longitude, altitude = place
    fields = _whole(latitude * 1e7), _whole(longitude * 1e7), _whole(altitude * 1000), boot_ns // 1000
    return mavlink.MAVLink_gps_global_origin_message(*fields)


def autopilot_version(version: tuple[int, int]) -> Message:
    number, hashes = version[0] << 24 | version[1] << 16, [[0] * 8] * 3
    return mavlink.MAVLink_autopilot_version_message(0, number, 0, 0, 0, *hashes, 0, 0, 0)


def _gps_raw_int(fix: GpsSample, boot_us: int) -> Message:
    north, east, _ = fix.velocity_ned
    return mavlink.MAVLink_gps_raw_int_message(
        time_usec=boot_us,
        fix_type=fix.fix_type,
        lat=_whole(fix.latitude_deg * 1e7),
        lon=_whole(fix.longitude_deg * 1e7),
        alt=_whole(fix.altitude_m * 1000),
        eph=0xFFFF,
        epv=0xFFFF,
        vel=_whole(math.hypot(north, east) * 100, unknown=0xFFFF),
        cog=_whole(math.degrees(math.atan2(east, north)) * 100 % 36000, unknown=0xFFFF),
        satellites_visible=fix.satellites,
        h_acc=_whole(fix.horizontal_accuracy_m * 1000),
        v_acc=_whole(fix.vertical_accuracy_m * 1000),
    )


def _whole(value: float, unknown: int = 0) -> int:
    return round(value) if math.isfinite(value) else unknown


def _int16(values: Array) -> list[int]:
    return [int(value) for value in np.clip(values, -32768, 32767)]  # truncated, as the autopilots do


def parameter_answer(parameters: dict[str, float], request: Message, firmware: Firmware) -> list[Message]:
    """Answers a read or a write. PX4 puts an integer's bytes in the float field, and ignores other types."""
    name, is_whole = request.param_id, isinstance(parameters[request.param_id], int)
    kind = mavlink.MAV_PARAM_TYPE_INT32 if is_whole else mavlink.MAV_PARAM_TYPE_REAL32
    is_bytewise = is_whole and firmware == "px4"
    if request.get_type() == "PARAM_SET":
        if firmware == "px4" and request.param_type != kind:
            return []
        given = struct.unpack("<i", struct.pack("<f", request.param_value))[0] if is_bytewise else request.param_value
        parameters[name] = round(given) if is_whole else given
    value = struct.unpack("<f", struct.pack("<i", parameters[name]))[0] if is_bytewise else parameters[name]
    return [mavlink.MAVLink_param_value_message(name.encode(), value, kind, len(parameters), 0)]
