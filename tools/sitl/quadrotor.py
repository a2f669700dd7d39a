"""The rigid body of PX4's stock quadrotor, on springy legs and in light gusts."""

import math

import numpy as np

from companion.geometry.rotations import about_z, exp_so3, skew
from companion.inertial.state import GRAVITY
from drivers.samples import STANDARD_GRAVITY, Array

_MASS_KG, _INERTIA = 1.5, np.array([0.029, 0.029, 0.055])
_FULL_THRUST_N = _MASS_KG * STANDARD_GRAVITY / 2  # of each rotor: it hovers at half
_MOTOR_LAG_S = 0.03
# Front right, rear left, front left, rear right: where each is, and the yaw torque for each newton.
_FORWARD_M, _RIGHT_M = np.array([0.1515, -0.1515, 0.1515, -0.1515]), np.array([0.245, -0.1875, -0.245, 0.1875])
_TORQUES = np.array([-_RIGHT_M, _FORWARD_M, [0.05, 0.05, -0.05, -0.05]])
_DRAG_PER_S = 0.25
_GUST_M_S, _GUST_LASTS_S = np.array([0.6, 0.6, 0.2]), 3.0
_LEGS_SAG_M, _LEGS_DAMPING_PER_S = 0.005, 60.0
_RIGHTING_PER_S2 = 600.0


class Quadrotor:
    """Its IMU starts at the origin, standing."""

    def __init__(self, heading: float, random: np.random.Generator) -> None:
        self.attitude: Array = about_z(heading)
        self.position: Array = np.zeros(3)
        self.velocity: Array = np.zeros(3)
        self.angular_velocity: Array = np.zeros(3)
        self.specific_force: Array = -GRAVITY
        self.motors: Array = np.zeros(4)
        self._wind: Array = np.zeros(3)
        self._random = random

    def step(self, controls: Array, step_s: float) -> None:
        self.motors = self.motors + (controls - self.motors) * (step_s / _MOTOR_LAG_S)
        kick = _GUST_M_S * math.sqrt(2 * step_s / _GUST_LASTS_S) * self._random.standard_normal(3)
        self._wind = self._wind * (1 - step_s / _GUST_LASTS_S) + kick
        thrusts = _FULL_THRUST_N * self.motors
        force = self.attitude[:, 2] * (-thrusts.sum() / _MASS_KG)
        spin = (_TORQUES @ thrusts - skew(self.angular_velocity) @ (_INERTIA * self.angular_velocity)) / _INERTIA
        if (pressed := self.position[2] / _LEGS_SAG_M + 1) > 0:
            grip = min(4 * pressed, 1.0)
            force = force - grip * _LEGS_DAMPING_PER_S * self.velocity - pressed * GRAVITY
            tilt = np.array([self.attitude[2, 1], -self.attitude[2, 0], 0])
            spin = spin - grip * (_RIGHTING_PER_S2 * tilt + _LEGS_DAMPING_PER_S * self.angular_velocity)
        else:
            force = force + _DRAG_PER_S * (self._wind - self.velocity)
        self.specific_force = force @ self.attitude
        self.velocity, self.angular_velocity = (
            self.velocity + (force + GRAVITY) * step_s,
            self.angular_velocity + spin * step_s,
        )
        self.position, self.attitude = (
            self.position + self.velocity * step_s,
            self.attitude @ exp_so3(self.angular_velocity * step_s),
        )
