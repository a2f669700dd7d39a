"""PX4's .ulg logs. Topics and fields are tried under each name that they have had."""

import io
import logging
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from drivers.errors import InputError
from drivers.mavlink.sensors import FACING_DOWN
from drivers.mavlink.vehicle import Firmware
from drivers.recordings import uorb
from drivers.recordings.logs.autopilot_log import NOTHING, Fields, LogContent, Series

log = logging.getLogger(__name__)

_IMU_REMEDY = "On PX4, include 'Estimator replay' in SDLOG_PROFILE, which logs sensor_combined at its full rate."
_TOPICS = (
    *("sensor_combined", "vehicle_attitude", "vehicle_gps_position", "sensor_gps"),
    *("vehicle_air_data", "sensor_baro", "vehicle_land_detected", "vehicle_local_position", "distance_sensor"),
)
_FILE_HEADER_BYTES, _MESSAGE_HEADER_BYTES = 16, 3
_ADDS_TOPIC, _BYTES_BEFORE_NAME = b"A", 3


def read_px4_log(path: Path) -> LogContent:
    instances, names = _read_topics(path)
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
            unread=names - set(_TOPICS),
        )
    except KeyError as error:
        raise InputError(
            f"{path}: a topic lacks the field {error}, so the log is damaged or from an unknown version of PX4. "
            "Convert it to an ASL folder."
        ) from None


def _read_topics(path: Path) -> tuple[list[tuple[str, Fields]], set[str]]:
    """Those that are read, by name and with the lowest instance first; and the names of all."""
    try:
        from pyulog import ULog
    except ImportError:
        raise InputError(f"{path}: reading a .ulg needs pyulog. Run: pip install 'companion-nav[logs]'") from None
    with path.open("rb") as file, redirect_stdout(io.StringIO()):
        try:
            ulog = ULog(file, list(_TOPICS))
        except Exception as error:  # its kind depends on where the damage is, and on pyulog's version
            raise InputError(f"{path}: not a readable PX4 log ({error}). Download it again.") from None
    names, is_cut_short = _walk(path)
    if ulog.file_corruption:
        log.warning("%s: some of its records do not parse, and are skipped. Likely cause: it is damaged", path)
    elif is_cut_short:
        log.warning("%s: the log is cut short; what it holds is used", path)
    return [(topic.name, topic.data) for topic in sorted(ulog.data_list, key=lambda topic: topic.multi_id)], names


def _walk(path: Path) -> tuple[set[str], bool]:
    """The names of the logged topics, and whether the last message is incomplete. pyulog tells neither."""
    size, position, names = path.stat().st_size, _FILE_HEADER_BYTES, set()
    with path.open("rb") as file:
        while position < size:
            file.seek(position)
            header = file.read(_MESSAGE_HEADER_BYTES)
            position += _MESSAGE_HEADER_BYTES + (length := int.from_bytes(header[:2], "little"))
            if (
                header[2:] == _ADDS_TOPIC
                and (name := file.read(length)[_BYTES_BEFORE_NAME:]).replace(b"_", b"").isalnum()
            ):
                names.add(name.decode())
    return names, position > size


def _published_ns(topic: Fields) -> NDArray[Any]:
    return topic["timestamp"] * 1e3


def _sampled_ns(topic: Fields) -> NDArray[Any]:
    sampled_ns: NDArray[Any] = uorb.sampled_us(topic) * 1e3
    return sampled_ns


def _vector(topic: Fields, name: str, size: int) -> list[NDArray[Any]]:
    return [topic[f"{name}[{index}]"] for index in range(size)]


def _imu(topic: Fields | None) -> Series:
    if not topic:
        return NOTHING
    return Series.of(_published_ns(topic), *_vector(topic, "gyro_rad", 3), *_vector(topic, "accelerometer_m_s2", 3))


def _attitude(topic: Fields | None) -> Series:
    return Series.of(_sampled_ns(topic), *_vector(topic, "q", 4)) if topic else NOTHING


def _gps(topic: Fields | None) -> Series:
    return Series.of(_published_ns(topic), *uorb.gps(topic)) if topic else NOTHING


def _baro(topic: Fields | None) -> Series:
    return Series.of(_sampled_ns(topic), *uorb.baro(topic)) if topic else NOTHING


def _ranges(sensors: list[Fields]) -> Series:
    parts = [
        Series.of(np.where(topic["orientation"] == FACING_DOWN, _published_ns(topic), 0), uorb.distance(topic), number)
        for number, topic in enumerate(sensors)
    ]
    if not parts:
        return NOTHING
    return Series(np.concatenate([each.times_ns for each in parts]), np.vstack([each.values for each in parts]))


def _landed(topic: Fields | None) -> Series:
    return Series.of(_published_ns(topic), uorb.landed(topic)) if topic else NOTHING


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
