from dataclasses import replace

import numpy as np
import pytest
from evo.core import metrics
from evo.core.trajectory import PosePath3D

from companion.report.measures import ate, compare, coverage, relative_error
from tests.report.tracks import helix, moved


@pytest.mark.parametrize(("scale", "mirror"), [(1.0, 1), (1.1, 1), (1.0, -1)])
def test_ate_agrees_with_evo(scale, mirror):
    truth = helix(np.arange(0, 20, 0.05))
    estimate = moved(truth, scale=scale)
    noise = np.random.default_rng(1).normal(0, 0.03, truth.positions.shape)
    estimate = replace(estimate, positions=estimate.positions * [1, 1, mirror] + noise)
    reference, fitted = (PosePath3D(track.positions, track.quaternions) for track in (truth, estimate))
    fitted.align(reference)
    error = metrics.APE(metrics.PoseRelation.translation_part)
    error.process_data((reference, fitted))
    assert ate(estimate, truth) == pytest.approx(error.get_statistic(metrics.StatisticsType.rmse), rel=1e-9)


def test_relative_error_agrees_with_evo():
    truth, random = helix(np.arange(0, 40, 0.05)), np.random.default_rng(1)
    estimate = moved(truth, scale=1.05)
    shaken = estimate.quaternions + random.normal(0, 0.005, estimate.quaternions.shape)
    positions = estimate.positions + random.normal(0, 0.01, estimate.positions.shape)
    estimate = replace(
        estimate, positions=positions, quaternions=shaken / np.linalg.norm(shaken, axis=1, keepdims=True)
    )
    expected = []
    for relation in metrics.PoseRelation.translation_part, metrics.PoseRelation.rotation_angle_deg:
        error = metrics.RPE(relation, delta=1, delta_unit=metrics.Unit.meters)
        error.process_data([PosePath3D(track.positions, track.quaternions) for track in (truth, estimate)])
        expected.append(error.get_statistic(metrics.StatisticsType.rmse))
    assert relative_error(estimate, truth) == pytest.approx(expected, rel=1e-6)
    assert relative_error(helix([0, 0.3, 0.6]), truth) is None


def test_truth_is_interpolated_but_not_across_gaps_or_past_its_ends():
    truth = helix(np.r_[2:8:0.02, 12:18:0.02])
    estimate = moved(helix(np.arange(0.007, 20, 1 / 30)))
    assert ate(estimate, truth) < 1e-4
    assert len(compare(estimate, truth).times_ns) == pytest.approx(12 * 30, abs=2)


@pytest.mark.parametrize(("poses", "truth"), [([], [0, 1]), ([0, 1, 2], []), ([0, 1, 2], [1]), ([5, 6, 7], [0, 1, 2])])
def test_no_overlap_gives_no_ate(poses, truth):
    assert ate(helix(poses), helix(truth)) is None


def test_attitude_settles_the_turn_for_drawing():
    truth = helix(np.arange(0, 5, 0.1))
    still = replace(truth, positions=np.where(np.arange(50)[:, None] < 25, 0.0, truth.positions))
    estimate = replace(
        still, times_ns=still.times_ns[:20], positions=still.positions[:20], quaternions=still.quaternions[:20]
    )
    assert np.allclose(compare(estimate, moved(still), use_attitude=True).whole_truth, still.positions)


@pytest.mark.parametrize(
    ("times_ms", "share"),
    [([], 0), ([500], 0), ([0, 100, 400, 699], 0.399), ([-100, 100, 900, 1100], 0.2), (range(0, 1001, 50), 1)],
)
def test_coverage(times_ms, share):
    assert coverage([time * 1_000_000 for time in times_ms], 0, 1_000_000_000) == pytest.approx(share)
