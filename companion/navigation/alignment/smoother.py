"""The pose graph of a whole flight. Unlike the filter's, each of its poses knows what came after."""

from contextlib import suppress

import numpy as np
from scipy.spatial.transform import Rotation, RotationSpline

from companion.failures import NUMERICAL_ERRORS
from companion.geometry.poses import Poses
from companion.navigation import tuning
from companion.navigation.alignment import solver
from companion.navigation.alignment.graph import Keyframes, PoseGraph
from companion.navigation.ekf import Ekf
from drivers.samples import NS_PER_S, Trajectory


def smooth(keyframes: Keyframes, last: Ekf | None, rate_hz: float, output_from_filter: Poses) -> Trajectory:
    from scipy.interpolate import CubicHermiteSpline  # late, as the daemon would start slower for it

    frames = keyframes.frames
    if last is None or len(frames) < 2:
        return Trajectory(np.empty(0, np.int64), np.empty((0, 3)), np.empty((0, 4)))
    graph = PoseGraph(keyframes, last)
    graph.add_scale_and_pads(last)
    graph.add_map(last)
    with suppress(*NUMERICAL_ERRORS):  # the graph begins at the filter's poses, which then have to do
        for _ in range(tuning.MOST_ITERATIONS):
            if graph.step() < 1e-3:
                break
    solved, start_ns = graph.unknowns.frames, frames[0].time_ns
    knots_s = np.array([each.time_ns - start_ns for each in frames]) / NS_PER_S
    times_s = np.arange(0, knots_s[-1], 1 / rate_hz)
    times_s = times_s[np.diff(knots_s)[knots_s.searchsorted(times_s, "right") - 1] < tuning.RECENT_S]
    turn = Rotation.from_matrix(output_from_filter.rotation)
    attitudes = turn * Rotation.from_rotvec(solved[:, solver.ATTITUDE])
    knots = turn.apply(solved[:, solver.POSITION]) + output_from_filter.position
    # The filter's velocities give the shape between keyframes, once rotated as their attitudes were.
    velocities = attitudes.apply([each.attitude.T @ each.velocity for each in frames])
    positions = CubicHermiteSpline(knots_s, knots, velocities)(times_s)
    quaternions = RotationSpline(knots_s, attitudes)(times_s).as_quat(canonical=True, scalar_first=True)
    return Trajectory(start_ns + np.round(times_s * NS_PER_S).astype(np.int64), positions, quaternions)
