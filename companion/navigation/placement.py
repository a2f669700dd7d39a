"""Where a navigation filter starts: the part of the state that no odometry can tell it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from companion.geometry.rotations import about_z
from companion.inertial.state import InertialState
from drivers.samples import NS_PER_S, Array

YAW_AND_POSITION = np.array([2, 6, 7, 8])
# What an aircraft may do unseen, beyond keeping its speed; and what a gyro may miss.
_UNSEEN_SPEED = 1.0
_UNSEEN_TURN_RATE = 1.0
_GYRO_DRIFT_RATE = 0.01


@dataclass(frozen=True, slots=True, eq=False)
class Placement:
    time_ns: int
    ned_from_imu: Array
    position: Array
    speed: float
    covariance: Array  # 4x4, of yaw and position

    @staticmethod
    def origin(time_ns: int, attitude: Array) -> "Placement":
        return Placement(time_ns, attitude, np.zeros(3), 0.0, np.zeros((4, 4)))

    @staticmethod
    def of(state: InertialState, invariant_covariance: Array) -> "Placement":
        covariance = state.plain_covariance(invariant_covariance)[YAW_AND_POSITION][:, YAW_AND_POSITION]
        speed = float(np.linalg.norm(state.velocity))
        return Placement(state.time_ns, state.world_from_imu, state.position, speed, covariance)

    def carried_to(self, time_ns: int, reckoned: InertialState | None) -> "Placement":
        """By the IMU's dead reckoning if there is one, and else by staying put."""
        unseen_s = (time_ns - self.time_ns) / NS_PER_S
        turn = min((_GYRO_DRIFT_RATE if reckoned else _UNSEEN_TURN_RATE) * unseen_s, math.pi)
        shift = (_UNSEEN_SPEED + self.speed) * unseen_s
        carried = replace(self, time_ns=time_ns, covariance=self.covariance + np.diag([turn, *[shift] * 3]) ** 2)
        if reckoned is None:
            return carried
        # A reckoning that has gone farther than the aircraft could is itself the fault.
        plausible = np.linalg.norm(reckoned.position - self.position) < 2 * shift
        position = reckoned.position if plausible else self.position
        return replace(carried, ned_from_imu=reckoned.world_from_imu, position=position)

    def turned(self, angle: float, pivot: Array, deviation: float) -> "Placement":
        """Onto a heading that is known to `deviation`, with the track since the pivot turned along."""
        turn = about_z(angle)
        lever = turn @ (self.position - pivot)
        by_heading = deviation * np.array([1.0, -lever[1], lever[0], 0.0])
        covariance = np.outer(by_heading, by_heading)
        # The doubt that came from the old heading goes with it.
        with_yaw = self.covariance[1:, 0] * bool(lever.any())
        rest = self.covariance[1:, 1:] - np.outer(with_yaw, with_yaw) / max(self.covariance[0, 0], 1e-12)
        level = np.trace(rest[:2, :2]) / 2
        covariance[1:, 1:] += np.diag([level, level, rest[2, 2]])
        return replace(self, ned_from_imu=turn @ self.ned_from_imu, position=pivot + lever, covariance=covariance)
