"""Takes north from the autopilot's attitude, once that has settled."""

import math
from collections import deque

import numpy as np

from companion.geometry.rotations import wrap_angle, yaw_between
from companion.inertial.buffer import ImuBuffer
from companion.inertial.propagation import rotation_over
from drivers.samples import NS_PER_S, AttitudeSample, OdometryPose

HEADING_DEVIATION = math.radians(3)
_KEPT_S = 1.5
_SETTLED_FOR_S = 0.2
_SETTLED_WITHIN = math.radians(2)
_MAX_TILT_MISMATCH = math.radians(12)
_SAMPLES_COMPARED = 4


class Heading:
    def __init__(self, imu: ImuBuffer) -> None:
        self._imu = imu
        self._samples: deque[AttitudeSample] = deque(maxlen=400)

    def add(self, sample: AttitudeSample) -> None:
        if abs(np.linalg.det(sample.ned_from_imu) - 1) < 0.01:
            self._samples.append(sample)

    def is_arriving(self, time_ns: int) -> bool:
        return bool(self._recent(time_ns))

    def yaw_of_frame(self, pose: OdometryPose) -> float | None:
        """The turn from this pose's frame to NED. None unless the autopilot's attitude agrees with gyro and gravity."""
        recent = self._recent(pose.time_ns)
        if not recent or recent[-1].time_ns - recent[0].time_ns < _SETTLED_FOR_S * NS_PER_S:
            return None
        yaws = []
        for index in np.linspace(0, len(recent) - 1, _SAMPLES_COMPARED).astype(int):
            sample = recent[index]
            start_ns, end_ns = sorted((sample.time_ns, pose.time_ns))
            turn = rotation_over(self._imu.span(start_ns, end_ns), pose.gyro_bias)
            attitude = sample.ned_from_imu @ (turn if sample.time_ns < pose.time_ns else turn.T)
            if attitude[2] @ pose.odom_from_imu[2] < math.cos(_MAX_TILT_MISMATCH):
                return None
            yaws.append(yaw_between(attitude, pose.odom_from_imu))
        offsets = [wrap_angle(yaw - yaws[-1]) for yaw in yaws]
        return yaws[-1] + sum(offsets) / len(offsets) if np.ptp(offsets) < _SETTLED_WITHIN else None

    def _recent(self, time_ns: int) -> list[AttitudeSample]:
        return [sample for sample in self._samples if abs(sample.time_ns - time_ns) <= _KEPT_S * NS_PER_S]
