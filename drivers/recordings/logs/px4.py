"""PX4's .ulg logs. Topics and fields are tried under each name that they have had."""

import io
import logging
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers.errors import InputError
from drivers.mavlink.sensors import FACING_DOWN, PRESSURE_RANGE_PA
from drivers.mavlink.vehicle import Firmware
from drivers.recordings.logs.autopilot_log import METRES_PER_HDOP, NOTHING, Fields, LogContent, Series, stated
from drivers.samples import LandedState

log = logging.getLogger(__name__)

_IMU_REMEDY = "On PX4, include 'Estimator replay' in SDLOG_PROFILE, which logs sensor_combined at its full rate."
_TOPICS = (
    *("sensor_combined", "vehicle_attitude", "vehicle_gps_position", "sensor_gps"),
    *("vehicle_air_data", "sensor_baro", "vehicle_land_detected", "vehicle_local_position", "distance_sensor"),
)
_FILE_HEADER_BYTES, _MESSAGE_HEADER_BYTES = 16, 3


def read_px4_log(path: Path) -> LogContent:
    instances = _read_topics(path)
    topics = dict(reversed(instances))  # the lowest instance of each
    estimate = topics.get("vehicle_local_position")
    try:
        return LogContent(
            Firmware.PX4,
            _IMU_REMEDY,
            imu=_imu(topics.get("sensor_combined")),
            attitude=_attitude(topics.get("vehicle_attitude")),
            gps=_gps(topics.get("vehicle_gps_position") or topics.get("sensor_gps")),
            baro=_baro(topics.get("vehicle_air_data") or topics.get("sensor_baro")),
            landed=_landed(topics.get("vehicle_land_detected")),
            origin=_origin(estimate),
            position=_position(estimate),
            ranges=_ranges([topic for name, topic in instances if name == "distance_sensor"]),
        )
    except KeyError as error:
        raise InputError(
            f"{path}: a topic lacks the field {error}, so the log is damaged or from an unknown version of PX4. "
            "Convert it to an ASL folder."
        ) from None


def _read_topics(path: Path) -> list[tuple[str, Fields]]:
    """By name, with the lowest instance first."""
    try:
        from pyulog import ULog
    except ImportError:
        raise InputError(f"{path}: reading a .ulg needs pyulog. Run: pip install 'companion-nav[logs]'") from None
    with path.open("rb") as file, redirect_stdout(io.StringIO()):
        try:
            ulog = ULog(file, list(_TOPICS))
        except Exception as error:  # its kind depends on where the damage is, and on pyulog's version
            raise InputError(f"{path}: not a readable PX4 log ({error}). Download it again.") from None
    if ulog.file_corruption:
        log.warning("%s: parts of the log are damaged, and are skipped", path)
    elif _is_cut_short(path):
        log.warning("%s: the log is cut short; what it holds is used", path)
    return [(topic.name, topic.data) for topic in sorted(ulog.data_list, key=lambda topic: topic.multi_id)]


def _is_cut_short(path: Path) -> bool:
    """pyulog stops silently at an incomplete message, so the file is walked to find one."""
    size, position = path.stat().st_size, _FILE_HEADER_BYTES
    with path.open("rb") as file:
        while position < size:
            file.seek(position)
            position += _MESSAGE_HEADER_BYTES + int.from_bytes(file.read(2), "little")
    return position > size


def _published_ns(topic: Fields) -> NDArray[Any]:
    return topic["timestamp"] * 1e3


def _sampled_ns(topic: Fields) -> NDArray[Any]:
    sampled_us = topic.get("timestamp_sample", topic["timestamp"])
    return np.where(sampled_us > 0, sampled_us * 1e3, _published_ns(topic))


def _vector(topic: Fields, name: str, size: int) -> list[NDArray[Any]]:
    return [topic[f"{name}[{index}]"] for index in range(size)]


def _imu(topic: Fields | None) -> Series:
    if not topic:
        return NOTHING
    return Series.of(_published_ns(topic), *_vector(topic, "gyro_rad", 3), *_vector(topic, "accelerometer_m_s2", 3))


def _attitude(topic: Fields | None) -> Series:
    return Series.of(_sampled_ns(topic), *_vector(topic, "q", 4)) if topic else NOTHING


def _gps(topic: Fields | None) -> Series:
    if not topic:
        return NOTHING
    if "latitude_deg" in topic:
        place = topic["latitude_deg"], topic["longitude_deg"], topic["altitude_msl_m"]
    else:
        place = topic["lat"] * 1e-7, topic["lon"] * 1e-7, topic["alt"] * 1e-3
    velocity = (np.where(topic["vel_ned_valid"], topic[f"vel_{axis}_m_s"], np.nan) for axis in "ned")
    # Unlike MAVLink's, this eph and epv are in metres.
    horizontal = np.where(topic["eph"] > 0, topic["eph"], stated(topic["hdop"]) * METRES_PER_HDOP)
    quality = horizontal, stated(topic["epv"]), topic["fix_type"], topic["satellites_used"]
    return Series.of(_published_ns(topic), *place, *velocity, *quality)


def _baro(topic: Fields | None) -> Series:
    if not topic:
        return NOTHING
    if "baro_pressure_pa" in topic:
        return Series.of(_sampled_ns(topic), topic["baro_pressure_pa"], topic.get("baro_temp_celcius", np.nan))
    pressure = topic["pressure"]  # hectopascals in older versions
    pressure_pa = pressure * np.where(pressure < PRESSURE_RANGE_PA[0], 100, 1)
    return Series.of(_sampled_ns(topic), pressure_pa, topic["temperature"])


def _ranges(sensors: list[Fields]) -> Series:
    parts = []
    for number, topic in enumerate(sensors):
        distance = topic["current_distance"]
        # Unlike MAVLink's, this quality is 0 for an invalid signal and -1 for an unknown one.
        is_valid = (topic["min_distance"] < distance) & (distance < topic["max_distance"])
        is_valid &= topic.get("signal_quality", -1) != 0
        times_ns = np.where(topic["orientation"] == FACING_DOWN, _published_ns(topic), 0)
        parts.append(Series.of(times_ns, np.where(is_valid, distance, np.nan), number))
    if not parts:
        return NOTHING
    return Series(np.concatenate([each.times_ns for each in parts]), np.vstack([each.values for each in parts]))


def _landed(topic: Fields | None) -> Series:
    if not topic:
        return NOTHING
    return Series.of(
        _published_ns(topic), np.where(topic["landed"], LandedState.ON_GROUND.value, LandedState.IN_AIR.value)
    )


def _origin(estimate: Fields | None) -> Series:
    if not estimate:
        return NOTHING
    known = (estimate["xy_global"] != 0) & (estimate["z_global"] != 0)
    times_ns = np.where(known, _published_ns(estimate), 0)
    if known[0]:
        times_ns[0] = 1  # it was set before the log began
    return Series.of(times_ns, estimate["ref_lat"], estimate["ref_lon"], estimate["ref_alt"])


def _position(estimate: Fields | None) -> Series:
    if not estimate:
        return NOTHING
    valid = (estimate["xy_valid"] != 0) & (estimate["z_valid"] != 0)
    return Series.of(np.where(valid, _sampled_ns(estimate), 0), estimate["x"], estimate["y"], estimate["z"])
