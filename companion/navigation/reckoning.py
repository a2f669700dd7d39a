"""The IMU's own track: every step that the filter took, and none of its corrections.

It wanders off without bound, but over seconds it has the true track's shape. Any sensor's track, less this one, is
close to a straight line. That makes sensors of different rates easy to compare.
"""

from dataclasses import dataclass

import numpy as np

from companion.inertial.propagation import Propagation
from companion.inertial.state import InertialState
from drivers.samples import NS_PER_S, Array


@dataclass(frozen=True, slots=True, eq=False)
class Reckoning:
    attitude: Array
    velocity: Array
    position: Array
    # The IMU noise summed so far, on one axis:
    attitude_variance: float = 0.0
    velocity_variance: float = 0.0

    @staticmethod
    def start() -> "Reckoning":
        return Reckoning(np.eye(3), np.zeros(3), np.zeros(3))

    def after(self, before: InertialState, step: Propagation) -> "Reckoning":
        after, duration_s = step.state, (step.state.time_ns - before.time_ns) / NS_PER_S
        noise = after.plain_covariance(step.noise).diagonal()
        attitude = self.attitude @ before.world_from_imu.T @ after.world_from_imu
        return Reckoning(
            1.5 * attitude - 0.5 * attitude @ attitude.T @ attitude,
            self.velocity + after.velocity - before.velocity,
            self.position + after.position - before.position + (self.velocity - before.velocity) * duration_s,
            self.attitude_variance + max(noise[:3]),
            self.velocity_variance + max(noise[3:6]),
        )
