"""A rangefinder's reading as a point on the IMU's axes, for vision and navigation."""

import math
from dataclasses import dataclass

import numpy as np

from companion.config.schema import RangeConfig
from drivers.samples import FARTHEST_RANGE_M, Array, RangeSample

_NOISE_M, _NOISE_SHARE = 0.015, 0.003  # of a small lidar, whose readings MAVLink carries in whole centimetres
_LATENCY_S = 0.03  # a reading is stamped when the autopilot handles it, which is about this much after it was made


@dataclass(frozen=True, slots=True, eq=False)
class Beam:
    time_ns: int
    spot: Array  # where it met a surface
    direction: Array
    distance_m: float

    def deviation_m(self, velocity: Array) -> float:
        """Of the distance. `velocity` is on the IMU's axes."""
        return math.hypot(_NOISE_M, _NOISE_SHARE * self.distance_m, _LATENCY_S * float(velocity @ self.direction))


def beam_of(sample: RangeSample, config: RangeConfig) -> Beam | None:
    """None if the sensor had no return."""
    mount = np.eye(4) if sample.imu_from_sensor is None else sample.imu_from_sensor
    direction, position = mount[:3, 2], mount[:3, 3] if config.position_m is None else np.array(config.position_m)
    is_mounted = abs(math.hypot(*direction) - 1) < 0.01 and np.isfinite(position).all()
    if not (is_mounted and 0 < sample.distance_m < FARTHEST_RANGE_M):
        return None
    return Beam(sample.time_ns, position + sample.distance_m * direction, direction, sample.distance_m)
