import math
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from companion.geometry.poses import Poses
from companion.geometry.rotations import about_z
from companion.mapping.graph import FIRST_KEYFRAME, GIVEN_FRAME, OWN_FRAME, Graph, edge, level_pose, values_of

STEP_VARIANCES, SURE = np.array([0.003, 0.03]) ** 2, np.array([0.001, 0.01]) ** 2
ON_CIRCLE = np.linspace(0, math.tau, 41)
TRUTH = [level_pose(np.array([turn, 10 * math.sin(turn), 10 - 10 * math.cos(turn), -4])) for turn in ON_CIRCLE]
FIRST, LAST = FIRST_KEYFRAME, FIRST_KEYFRAME + 40


def drifted(seed=0, given=()):
    """A circle by a noisy odometry."""
    graph = Graph(np.reshape([values_of(each) for each in given], (-1, 4)), np.tile(SURE, (len(given), 1)))
    random, node = np.random.default_rng(seed), graph.add_node(TRUTH[0])
    graph.add(edge(OWN_FRAME, node, TRUTH[0], np.zeros(2)))
    for before, after in pairwise(TRUTH):
        step = before.inverse() @ after @ level_pose(random.standard_normal(4) * STEP_VARIANCES[[0, 1, 1, 1]] ** 0.5)
        node = graph.add_node(graph.pose(node) @ step)
        graph.add(edge(node - 1, node, step, STEP_VARIANCES))
    return graph


def true_edge(first, last, closure=0, off_m=0.0):
    step = TRUTH[first - FIRST].inverse() @ TRUTH[last - FIRST]
    return edge(first, last, Poses(step.rotation, step.position + np.array([off_m, 0, 0])), SURE, closure)


def close(graph, new, support):
    graph.support[int(new["closure"][0])] = support
    graph.add(new)
    return graph.solve()


def test_the_solution_is_that_of_a_general_least_squares_solver():
    graph = drifted()
    start = graph.poses.copy()
    assert not close(graph, true_edge(FIRST, LAST, 1), 3)

    def residuals(values):
        poses, rows = [level_pose(each) for each in np.vstack([start[:FIRST], values.reshape(-1, 4)])], []
        for (first, last), step, variances, _ in graph.edges.tolist():
            error = level_pose(step).inverse() @ poses[first].inverse() @ poses[last]
            rows.append(values_of(error) / variances[[0, 1, 1, 1]] ** 0.5)
        return np.concatenate(rows)

    assert_allclose(graph.poses[FIRST:].ravel(), least_squares(residuals, start[FIRST:].ravel()).x, atol=2e-3)
    assert math.dist(graph.poses[LAST, 1:], TRUTH[-1].position) < 0.02 < math.dist(start[LAST, 1:], TRUTH[-1].position)


def test_the_ways_variance_is_that_of_the_drift():
    half = FIRST + 20
    errors = np.array([drifted(seed).poses[half] - values_of(TRUTH[20]) for seed in range(60)])
    yaw, position = drifted().way(FIRST, half).variances
    assert np.mean(np.sin(errors[:, 0]) ** 2) == pytest.approx(yaw, rel=0.4)
    assert 0.4 * position < (errors[:, 1:] ** 2).mean(0).max() < 1.3 * position


def test_a_keyframe_keeps_the_doubt_of_the_scale_that_it_was_made_with():
    graph = drifted()
    graph.scale_deviation = 0.05
    graph.add(edge(FIRST, node := graph.add_node(TRUTH[20]), TRUTH[0].inverse() @ TRUTH[20], SURE))
    graph.scale_deviation = 0.001
    assert graph.way(FIRST, node).by_scale == pytest.approx((0.05 * 20) ** 2)


def test_the_gate_admits_drift_and_no_more():
    graph = drifted()
    assert graph.gate(true_edge(FIRST, LAST)).admits and graph.gate(true_edge(FIRST, LAST, off_m=0.5)).admits
    assert not graph.gate(true_edge(FIRST, LAST, off_m=4)).admits
    assert not graph.gate(true_edge(FIRST, FIRST + 1, off_m=0.5)).admits


def test_a_closure_that_a_better_supported_one_contradicts_is_dropped():
    graph = drifted()
    for closure in 7, 8, 9:  # weaker still, but sound and far from the dispute
        close(graph, true_edge(FIRST + 2 * closure, FIRST + 2 * closure + 2, closure), 1)
    assert not close(graph, true_edge(FIRST + 1, LAST - 1, 1, off_m=1.0), 3)
    assert close(graph, true_edge(FIRST, LAST, 2), 9) == [1]
    assert (
        set(graph.edges["closure"]) == {0, 2, 7, 8, 9} and math.dist(graph.poses[LAST, 1:], TRUTH[-1].position) < 0.02
    )


def test_one_pair_of_keyframes_has_one_edge():
    graph = drifted()
    for _ in range(3):
        graph.add(true_edge(FIRST, LAST, 1))
    assert len(graph.edges) == len(TRUTH) + 1


def test_anchors_straighten_the_track():
    graph = drifted()
    for node in range(FIRST + 5, LAST + 1, 5):
        graph.add(edge(OWN_FRAME, node, TRUTH[node - FIRST], SURE))
    graph.solve()
    assert_allclose(graph.poses[FIRST:, 1:], [each.position for each in TRUTH], atol=0.1)


def test_a_closure_takes_the_flight_into_the_given_frame_and_its_drop_frees_it_again():
    map_from_own = Poses(about_z(2.5), np.array([40.0, -7, 1]))
    graph = drifted(given=[map_from_own @ TRUTH[0]])
    given, own, link = graph.poses[FIRST].copy(), graph.first_own, Poses(np.eye(3), np.zeros(3))
    assert graph.way(GIVEN_FRAME, own) is None and math.isinf(graph.gate(edge(FIRST, own, link, SURE)).radius_m)
    close(graph, edge(FIRST, own, link, SURE, 1), 3)
    assert graph.is_joined and (graph.poses[FIRST] == given).all()
    assert_allclose(graph.pose(OWN_FRAME).matrix(), map_from_own.matrix(), atol=1e-6)
    graph.drop(1)
    assert not graph.is_joined
