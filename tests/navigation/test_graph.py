"""Our pose graph's solution against GTSAM's, on a graph that both can express."""

import numpy as np
import pytest

from companion.geometry.rotations import exp_so3, log_so3
from companion.navigation.alignment import solver as factors
from companion.navigation.alignment.solver import Solver

COUNT = 12


def test_it_finds_gtsams_optimum():
    gtsam = pytest.importorskip("gtsam", reason="GTSAM has no wheel for this platform")
    draw, rows = np.random.default_rng(0).standard_normal, np.arange(COUNT)
    attitudes, positions = exp_so3(0.6 * draw((COUNT, 3))), draw((COUNT, 3)).cumsum(0)
    back = attitudes[:-1].swapaxes(1, 2)
    turns = back @ attitudes[1:] @ exp_so3(0.003 * draw((COUNT - 1, 3)))
    shifts = (back @ np.diff(positions, axis=0)[..., None])[..., 0] + 0.05 * draw((COUNT - 1, 3))
    fixes = positions + 0.1 * draw((COUNT, 3))

    graph, values, sigmas = gtsam.NonlinearFactorGraph(), gtsam.Values(), np.repeat([0.003, 0.05], 3)
    for row in rows.tolist():
        values.insert(row, gtsam.Pose3(gtsam.Rot3(attitudes[row]), positions[row]))
        graph.add(gtsam.GPSFactor(row, fixes[row], gtsam.noiseModel.Isotropic.Sigma(3, 0.2)))
        if row:
            step = gtsam.Pose3(gtsam.Rot3(turns[row - 1]), shifts[row - 1])
            graph.add(gtsam.BetweenFactorPose3(row - 1, row, step, gtsam.noiseModel.Diagonal.Sigmas(sigmas)))
    theirs = gtsam.LevenbergMarquardtOptimizer(graph, values).optimize()

    unknowns = factors.Unknowns(np.zeros(COUNT * factors.PER_KEYFRAME + 1))
    unknowns.frames[:, factors.ATTITUDE], unknowns.frames[:, factors.POSITION] = log_so3(attitudes), positions + 1
    unused = np.flatnonzero(np.arange(len(unknowns.vector)) % factors.PER_KEYFRAME >= 6)
    unused = np.append(unused, len(unknowns.vector) - 1)
    solver = Solver(
        unknowns,
        [
            factors.Steps(turns, shifts, np.ones(COUNT - 1), np.zeros((COUNT - 1, 2, 3)), sigmas),
            factors.Sums([(1.0, factors.columns_of(rows, factors.POSITION))], fixes, 0.2, is_robust=True),
            factors.Sums([(1.0, unused[:, None])], 0.0, 1e-6),
        ],
    )
    for _ in range(10):
        solver.step()
    ours = solver.unknowns.frames[:, factors.POSITION]
    assert np.abs(ours - positions).max() > 0.05
    np.testing.assert_allclose(ours, [theirs.atPose3(row).translation() for row in rows.tolist()], atol=5e-4)
    marginal = gtsam.Marginals(graph, theirs).marginalCovariance(5)[3:, 3:]
    assert sum(solver.variance(5, axis) for axis in (3, 4, 5)) == pytest.approx(np.trace(marginal), rel=0.01)
