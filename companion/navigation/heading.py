"""Takes north from the autopilot's attitude, once that has settled."""

import math
from collections import deque

import numpy as np

from companion.geometry.rotations import about_z, log_so3, wrap_angle, yaw_between
from companion.inertial.buffer import ImuBuffer
from companion.inertial.propagation import carried_attitude
from drivers.samples import NS_PER_S, Array, AttitudeSample

HEADING_DEVIATION = math.radians(3)
_KEPT_S, _CLOSEST_NS = 1.5, NS_PER_S // 110
_SETTLED_FOR_S = 0.2
_SETTLED_WITHIN = math.radians(2)
_MAX_TILT_MISMATCH = math.radians(12)
_SAMPLES_COMPARED = 4
_SHORTEST_FOR_BIAS_S = 1.0
_MAX_GYRO_BIAS = 0.15


class Heading:
    def __init__(self, imu: ImuBuffer) -> None:
        self._imu = imu
        self._samples: deque[AttitudeSample] = deque(maxlen=400)

    def add(self, sample: AttitudeSample) -> bool:
        """False for a sample that is no rotation."""
        is_rotation = bool(abs(np.linalg.det(sample.ned_from_imu) - 1) < 0.01)
        if is_rotation and not (self._samples and 0 <= sample.time_ns - self._samples[-1].time_ns < _CLOSEST_NS):
            self._samples.append(sample)
        return is_rotation

    def is_arriving(self, time_ns: int) -> bool:
        return bool(self._recent(time_ns))

    def yaw_of_frame(self, time_ns: int, frame_from_imu: Array, gyro_bias: Array) -> float | None:
        """The turn from a level frame to NED. None unless the autopilot's attitude agrees with gyro and gravity."""
        recent = self._recent(time_ns)
        if not recent or recent[-1].time_ns - recent[0].time_ns < _SETTLED_FOR_S * NS_PER_S:
            return None
        yaws = []
        for index in np.linspace(0, len(recent) - 1, _SAMPLES_COMPARED).astype(int):
            attitude = self._carried(recent[index], time_ns, gyro_bias)
            if attitude[2] @ frame_from_imu[2] < math.cos(_MAX_TILT_MISMATCH):
                return None
            yaws.append(yaw_between(attitude, frame_from_imu))
        offsets = [wrap_angle(yaw - yaws[-1]) for yaw in yaws]
        return yaws[-1] + sum(offsets) / len(offsets) if np.ptp(offsets) < _SETTLED_WITHIN else None

    def attitude_and_gyro_bias(self, time_ns: int) -> tuple[Array, Array] | None:
        """From the autopilot's attitude alone, once it has settled."""
        recent = self._recent(time_ns)
        if not recent or (duration_s := (recent[-1].time_ns - recent[0].time_ns) / NS_PER_S) < _SHORTEST_FOR_BIAS_S:
            return None
        by_gyro = self._carried(recent[0], recent[-1].time_ns, np.zeros(3))
        bias = log_so3(recent[-1].ned_from_imu.T @ by_gyro) / duration_s
        attitude = self._carried(recent[-1], time_ns, bias)
        yaw = self.yaw_of_frame(time_ns, attitude, bias) if np.linalg.norm(bias) < _MAX_GYRO_BIAS else None
        return None if yaw is None else (about_z(yaw) @ attitude, bias)

    def _carried(self, sample: AttitudeSample, time_ns: int, gyro_bias: Array) -> Array:
        return carried_attitude(self._imu, sample.ned_from_imu, sample.time_ns, time_ns, gyro_bias)

    def _recent(self, time_ns: int) -> list[AttitudeSample]:
        return [sample for sample in self._samples if abs(sample.time_ns - time_ns) <= _KEPT_S * NS_PER_S]
