"""A pad as the filter holds it."""

from dataclasses import dataclass, field

import numpy as np

from companion.geometry.poses import Poses
from companion.geometry.rotations import skew
from companion.navigation.layout import PER_PAD
from drivers.samples import Array


@dataclass(frozen=True, slots=True, eq=False)
class Landmark:
    """Its yaw and position are estimated. Its tilt stays as it was first seen."""

    pad: int
    first_state: int
    pose: Poses  # from the filter's centre
    seen_from: Array  # the IMU when it was mapped, on the pad's axes
    mapped_ns: int
    fused_ns: int  # or mapped
    unaided_m: float  # the filter's count at that time
    slack_m: float  # how far the track could then still be shifted onto it, beyond the filter's own doubt
    pulled: Array = field(default_factory=lambda: np.zeros(3))  # how far it has lately drawn the track along
    is_on_track: bool = True  # mapped with the present heading, so it turns when that is mended
    survey: tuple[Array, Array] | None = None  # a point of the pad and its place in NED, once those are in force

    @property
    def states(self) -> slice:
        return slice(self.first_state, self.first_state + PER_PAD)

    @property
    def shift_states(self) -> slice:
        return slice(self.first_state + 1, self.first_state + PER_PAD)

    def jacobian_of(self, place: Array, size: int) -> Array:
        """Of the plain position of a point that is fixed to the pad, and is now at `place`."""
        jacobian = np.eye(3, size, self.shift_states.start)
        jacobian[:, self.first_state] = -skew(place)[:, 2]
        return jacobian
