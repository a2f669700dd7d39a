import numpy as np
from scipy.spatial.transform import Rotation

from drivers.samples import Trajectory

START_NS = 1_700_000_000_000_000_000


def helix(time_s):
    time_s = np.asarray(time_s, dtype=float)
    positions = np.column_stack([3 * np.cos(time_s / 2), 2 * np.sin(time_s / 2), -0.1 * time_s])
    attitudes = Rotation.from_rotvec(np.outer(time_s / 2, [0, 0, 1]))
    return Trajectory(
        START_NS + (time_s * 1e9).round().astype(np.int64), positions, attitudes.as_quat(scalar_first=True)
    )


def moved(track, rotation_vector=(2.5, 1.0, 0.0), shift=(5, -7, 2), scale=1.0):
    turn = Rotation.from_rotvec(rotation_vector)
    attitudes = turn * Rotation.from_quat(track.quaternions, scalar_first=True)
    return Trajectory(track.times_ns, turn.apply(scale * track.positions) + shift, attitudes.as_quat(scalar_first=True))
