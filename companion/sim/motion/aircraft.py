"""What every simulated aircraft shares. Its motion is a closed function of the time in seconds."""

from abc import ABC, abstractmethod

import numpy as np

from companion.geometry.poses import Poses
from companion.geometry.rotations import apply, log_so3, transposed
from drivers.samples import STANDARD_GRAVITY, Array, LandedState

GRAVITY = np.array([0.0, 0.0, STANDARD_GRAVITY])
_RATE_STEP_S = 1e-4


class Aircraft(ABC):
    """Positions are the IMU's, in NED, from where it starts. The IMU's axes are the body's."""

    ground_down_m: float  # below the start
    end_s: float  # of its route

    @abstractmethod
    def position(self, times_s: Array) -> Array: ...

    @abstractmethod
    def velocity(self, times_s: Array) -> Array: ...

    @abstractmethod
    def acceleration(self, times_s: Array) -> Array: ...

    @abstractmethod
    def attitude(self, times_s: Array) -> Array: ...

    @abstractmethod
    def height(self, times_s: Array) -> Array:
        """Of the feet above the ground at the start."""

    @abstractmethod
    def rotor_power(self, times_s: Array) -> Array:
        """0 on the ground, and 1 from just after lift-off."""

    @abstractmethod
    def landed_state(self, time_s: float) -> LandedState: ...

    @abstractmethod
    def whole_path(self) -> Array:
        """Places along all of the route, even if the flight is cut short."""

    def poses(self, times_s: Array) -> Poses:
        return Poses(self.attitude(times_s), self.position(times_s))

    def angular_velocity(self, times_s: Array) -> Array:
        before, after = self.attitude(times_s - _RATE_STEP_S), self.attitude(times_s + _RATE_STEP_S)
        return log_so3(transposed(before) @ after) / (2 * _RATE_STEP_S)

    def specific_force(self, times_s: Array) -> Array:
        return apply(transposed(self.attitude(times_s)), self.acceleration(times_s) - GRAVITY)
