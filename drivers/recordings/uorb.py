"""PX4's topics as the columns of an ASL folder. Its log and its ROS 2 bridge give them the same fields.

A field is one value, or an array of them. Each is tried under every name that it has had.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from drivers.mavlink.sensors import PRESSURE_RANGE_PA
from drivers.samples import LandedState

METRES_PER_HDOP = 2.0  # a cautious range error, for a receiver that states no accuracy

Topic = Mapping[str, Any]


def stated(accuracy_m: Any) -> Any:
    """A receiver that knows no accuracy logs zero."""
    return np.where(accuracy_m > 0, accuracy_m, np.nan)


def sampled_us(topic: Topic) -> Any:
    sampled = topic.get("timestamp_sample", topic["timestamp"])
    return np.where(sampled > 0, sampled, topic["timestamp"])


def gps(topic: Topic) -> list[Any]:
    if "latitude_deg" in topic:
        place = topic["latitude_deg"], topic["longitude_deg"], topic["altitude_msl_m"]
    else:
        place = topic["lat"] * 1e-7, topic["lon"] * 1e-7, topic["alt"] * 1e-3
    velocity = (np.where(topic["vel_ned_valid"], topic[f"vel_{axis}_m_s"], np.nan) for axis in "ned")
    # Unlike MAVLink's, this eph and epv are in metres.
    horizontal = np.where(topic["eph"] > 0, topic["eph"], stated(topic["hdop"]) * METRES_PER_HDOP)
    return [*place, *velocity, horizontal, stated(topic["epv"]), topic["fix_type"], topic["satellites_used"]]


def baro(topic: Topic) -> list[Any]:
    if "baro_pressure_pa" in topic:
        return [topic["baro_pressure_pa"], topic.get("baro_temp_celcius", np.nan)]
    pressure = topic["pressure"]  # hectopascals in older versions
    return [pressure * np.where(pressure < PRESSURE_RANGE_PA[0], 100, 1), topic["temperature"]]


def distance(topic: Topic) -> Any:
    """NaN without a return. Unlike MAVLink's, this quality is 0 for an invalid signal and -1 for an unknown one."""
    reading = topic["current_distance"]
    is_valid = (topic["min_distance"] < reading) & (reading < topic["max_distance"])
    return np.where(is_valid & (topic.get("signal_quality", -1) != 0), reading, np.nan)


def landed(topic: Topic) -> Any:
    return np.where(topic["landed"], LandedState.ON_GROUND.value, LandedState.IN_AIR.value)
