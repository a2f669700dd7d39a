import numpy as np
import pytest

from companion.geometry.poses import Poses
from companion.geometry.rotations import exp_so3
from companion.markers.location import Location
from companion.navigation.aids.scale_fit import Pair, fit_scales

SCALES = np.array([0.75, 1.3, 1.1])
STEPS = np.linspace(0, 1, 30)
WEAVE = np.column_stack([1.5 * np.sin(7 * STEPS), 1.5 * np.cos(6 * STEPS), -1 - 6 * STEPS])
CLIMB = WEAVE * [0.01, 0.01, 1]
AT_IMU = Poses(np.eye(3), np.zeros(3))
PRIOR = 0.15**2 * (1 + np.eye(3))


def fitted(path, scales=SCALES, seed=0, wrong=(), camera_turn=(0, 0, 0)):
    random, pairs = np.random.default_rng(seed), []
    drift = 0.005 * random.standard_normal(path.shape).cumsum(0)
    for index, (place, drifted) in enumerate(zip(path, drift, strict=True)):
        attitude = exp_so3(random.normal(0, 0.05, 3))
        sight = exp_so3(np.radians(camera_turn)) @ attitude.T @ -place + random.normal(0, 0.005, 3)
        location = Location(Poses(attitude.T, sight + 2.0 * (index in wrong)), 0.005**2 * np.eye(4), np.zeros(3), (0,))
        position = (place + drifted + [40, -7, 3]) / scales
        pairs.append(Pair(index, location, AT_IMU, Poses(attitude, position), np.zeros(3), np.zeros(3)))
    return fit_scales(pairs, AT_IMU, 0.005, 0.01)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_each_axis_is_found_whatever_the_unit_and_the_offset(unit):
    scales, _ = fitted(WEAVE, unit * SCALES).with_prior(np.full(3, unit), PRIOR)
    np.testing.assert_allclose(scales, unit * SCALES, rtol=0.01)


def test_false_views_do_not_move_it():
    scales, _ = fitted(WEAVE, wrong=(0, 9, 10, 22)).with_prior(np.ones(3), PRIOR)
    np.testing.assert_allclose(scales, SCALES, rtol=0.015)


@pytest.mark.parametrize("seed", range(5))
def test_in_a_straight_climb_the_level_axes_lean_on_the_common_scale(seed):
    fit = fitted(CLIMB, seed=seed, camera_turn=(1, -1, 0))
    scales, covariance = fit.with_prior(np.ones(3), PRIOR)
    np.testing.assert_allclose(scales, [1.05, 1.05, 1.1], atol=0.02)
    assert (np.sqrt(covariance.diagonal()) > [0.12, 0.12, 0]).all()
    assert fit.along_motion()[0] == pytest.approx(1.1, abs=0.015)


def test_with_no_motion_there_is_no_answer():
    assert fitted(np.tile([0, 0, -3.0], (30, 1))).along_motion()[1] > 0.2


def test_tracks_of_two_shapes_give_no_fit():
    assert fitted(WEAVE, wrong=range(0, 30, 2)) is None
