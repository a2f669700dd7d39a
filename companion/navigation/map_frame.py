"""The map's frame as a landmark of the filter, so that a fix says nothing of north that the map did not know."""

from dataclasses import dataclass, field

import numpy as np

from companion.geometry.earth import Place
from companion.geometry.poses import Poses
from companion.geometry.rotations import skew
from companion.inertial.state import POSITION
from companion.navigation.ekf import MAP, YAW, Ekf, Landmark
from drivers.map_records import MapFix
from drivers.samples import Array


@dataclass(frozen=True, slots=True, eq=False)
class MapFrameState:
    localised: MapFix | None = None  # the fix by which the filter took the given map's frame
    variances: Array = field(default_factory=lambda: np.zeros(2))  # of the last keyframe's yaw and position in the map

    @property
    def origin(self) -> Place | None:
        return Place(*self.localised.origin.tolist()) if self.localised and self.localised.origin[0] <= 90 else None


def place_map(ekf: Ekf, pose: Poses, covariance: Array | None = None) -> None:
    """Puts the map's frame at this pose, with the error that the aircraft's yaw and position have, and this one too."""
    known, state = ekf.landmark_of(MAP), ekf.state
    landmark = Landmark(MAP, "map", known.first_state if known else ekf.augment(4), pose, np.zeros(3), state.time_ns)
    invariant = np.eye(4)
    invariant[1:, 0] = skew(state.position)[:, 2]
    ekf.redefine(landmark.states, invariant @ ekf.plain_jacobian()[np.r_[YAW, POSITION]])
    if covariance is not None:
        ekf.covariance[landmark.states, landmark.states] += invariant @ covariance @ invariant.T
    ekf.put(landmark)


def against_map(ekf: Ekf, frame: Landmark) -> Array:
    """The Jacobian of the aircraft's yaw and position, less those of the map at the same place."""
    jacobian = ekf.plain_jacobian()[np.r_[YAW, POSITION]]
    jacobian[0, frame.first_state] = -1
    jacobian[1:] -= frame.jacobian_of(ekf.state.position, ekf.size)
    return jacobian
