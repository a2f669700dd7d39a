from dataclasses import replace

import numpy as np

from companion.geometry.rotations import matrix_from_euler
from drivers.samples import NavigationPose

_SPREAD = np.random.default_rng(0).normal(size=(9, 9))
_POSE = NavigationPose(
    time_ns=0,
    position=np.array([1.0, 2.0, -3.0]),
    ned_from_imu=matrix_from_euler(0.3, -0.5, 2.0),
    velocity=np.array([4.0, -1.0, 0.5]),
    angular_velocity=np.array([0.1, 0.2, 0.3]),
    covariance=1e-5 * _SPREAD @ _SPREAD.T,
    reset_counter=7,
    north_aligned=True,
)


def a_pose(**changes):
    return replace(_POSE, **changes)
