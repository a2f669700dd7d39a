"""The IMU's own track over a window, as the judge between other sensors.

The filter's dead reckoning takes each step with the attitude and the biases of that moment, and those come from the
sensors that are to be judged. Here it is done again with what was known at the window's start.
"""

from collections.abc import Sequence

import numpy as np

from companion.geometry.rotations import apply, exp_so3
from companion.inertial.state import GRAVITY
from companion.navigation import tuning
from companion.navigation.ekf import Ekf
from drivers.samples import NS_PER_S, Array


def reckoned_velocities(filters: Sequence[Ekf]) -> Array:
    """At each filter's time, from the first one's attitude and biases, and less its velocity."""
    states, tracks = [each.state for each in filters], [each.dead_reckoning for each in filters]
    times_ns = np.array([each.time_ns for each in states])
    steps_s = (times_ns[1:, None] - times_ns[:-1, None]) / NS_PER_S
    attitudes = np.array([each.world_from_imu for each in states[:-1]])
    biases = np.concatenate([bias for each in states[:-1] for bias in (each.gyro_bias, each.accel_bias)]).reshape(-1, 6)
    changes, falls = (biases - biases[0]) * steps_s, GRAVITY * steps_s
    # Each step's specific force, on the IMU's axes at the step's start.
    velocities = np.array([each.velocity for each in tracks])
    forces = ((velocities[1:] - velocities[:-1] - falls)[:, None] @ attitudes)[:, 0] + changes[:, 3:]
    by_gyro = np.array([each.attitude for each in tracks[:-1]])
    by_gyro = attitudes[0].dot(by_gyro[0].T) @ by_gyro
    twists = apply(by_gyro, changes[:, :3])
    steps = apply(exp_so3(twists.cumsum(0) - twists / 2), apply(by_gyro, forces)) + falls
    velocities[0] = 0
    steps.cumsum(0, out=velocities[1:])
    return velocities


def misfits(times_s: Array, offsets: Array, imu_variance: float, sensor_variance: float) -> Array:
    """The chi-square of each row, which holds a sensor's speed along one line less the IMU's, at these times.

    A sound sensor differs from the IMU by a constant, by the slow effect of a tilt and the biases, and by noise.
    `imu_variance` is what the IMU's noise adds to the speed in a second, and `sensor_variance` is beyond the usual.
    """
    products = np.outer(times_s, times_s)
    covariance = (
        tuning.UNKNOWN_SPEED_M_S**2
        + tuning.UNSEEN_ACCELERATION_M_S2**2 * products
        + tuning.UNSEEN_JERK_M_S3**2 * products**2 / 4
        + imu_variance * np.minimum.outer(times_s, times_s)
        + (tuning.LEG_SPEED_ERROR_M_S**2 + sensor_variance) * np.eye(len(times_s))
    )
    statistics: Array = (offsets * np.linalg.solve(covariance, offsets.T).T).sum(1)
    return statistics
