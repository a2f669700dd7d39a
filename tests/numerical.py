"""Central differences, to check analytic Jacobians through each state's own update rule."""

import numpy as np
from scipy.spatial.transform import Rotation

from companion.geometry.rotations import log_so3
from companion.inertial.state import InertialState


def jacobian(function, size, step=1e-6):
    """Of `function(error)` at zero error, with the error's axis last."""
    return np.stack([(function(step * unit) - function(-step * unit)) / (2 * step) for unit in np.eye(size)], axis=-1)


def random_state(seed, time_ns=0):
    random = np.random.default_rng(seed)
    vectors = random.normal(size=(4, 3)) * [[2], [5], [0.02], [0.1]]
    return InertialState(time_ns, Rotation.random(random_state=seed).as_matrix(), *vectors)


def invariant_error(state, estimate):
    """To first order, the error that `estimate.corrected` would need."""
    turn = state.world_from_imu @ estimate.world_from_imu.T
    return np.r_[
        log_so3(turn),
        state.velocity - turn @ estimate.velocity,
        state.position - turn @ estimate.position,
        state.gyro_bias - estimate.gyro_bias,
        state.accel_bias - estimate.accel_bias,
    ]
