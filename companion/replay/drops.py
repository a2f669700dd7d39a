"""`--drop`: sensors withheld from a replay, throughout or for a while."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar, cast

from drivers.errors import InputError
from drivers.recordings.logs.own import Logged
from drivers.samples import (
    NS_PER_S,
    AttitudeSample,
    BaroSample,
    ExternalPose,
    Frame,
    GpsSample,
    ImuSample,
    LandedSample,
    RangeSample,
    VisionResult,
)

_Item = TypeVar("_Item", bound=Logged)
_SENSORS = ("camera", "cam0", "cam1", "imu", "gps", "baro", "range", "attitude", "odometry", "landed")
_ALIASES = {"imu0": "imu", "gps0": "gps", "baro0": "baro", "range0": "range", "att0": "attitude", "odom0": "odometry"}
_SENSOR_OF = {
    ImuSample: "imu",
    GpsSample: "gps",
    BaroSample: "baro",
    RangeSample: "range",
    AttitudeSample: "attitude",
    ExternalPose: "odometry",
    LandedSample: "landed",
}


@dataclass(frozen=True, slots=True)
class Drop:
    sensor: str
    from_s: float = 0.0  # since the recording's start
    to_s: float = math.inf

    def covers(self, sensor: str) -> bool:
        return sensor == self.sensor or (self.sensor == "camera" and sensor.startswith("cam"))


def parse_drop(text: str) -> Drop:
    name, colon, period = (part.strip() for part in text.lower().partition(":"))
    sensor = _ALIASES.get(name, name)
    if sensor not in _SENSORS:
        raise InputError(f"--drop {text}: there is no sensor '{name}'. Use one of: {', '.join(_SENSORS)}.")
    if not colon:
        return Drop(sensor)
    first, dots, last = period.partition("..")
    try:
        from_s, to_s = float(first or 0), float(last or math.inf)
    except ValueError:
        from_s = to_s = math.nan
    if not dots or "..." in period or not 0 <= from_s < to_s:
        raise InputError(f"--drop {text}: give rising seconds from the start, as in {name}:10..20 or {name}:10..")
    return Drop(sensor, from_s, to_s)


def is_dropped_throughout(sensor: str, drops: Sequence[Drop]) -> bool:
    return any(drop.covers(sensor) and drop == Drop(drop.sensor) for drop in drops)


def withhold(samples: Iterable[_Item], drops: Sequence[Drop], start_ns: int, cameras: Sequence[str]) -> Iterator[_Item]:
    """`cameras` names the images of a frame. Without its first image, a frame and its result go altogether."""
    for sample in samples:
        time_s = max(0.0, (sample.time_ns - start_ns) / NS_PER_S)
        active = [drop for drop in drops if drop.from_s <= time_s < drop.to_s]
        sensor = cameras[0] if isinstance(sample, Frame | VisionResult) else _SENSOR_OF.get(type(sample), "")
        if any(drop.covers(sensor) for drop in active):
            continue
        if isinstance(sample, Frame) and any(drop.covers(cameras[-1]) for drop in active):
            yield cast(_Item, replace(sample, images=sample.images[:1]))
        else:
            yield sample
