from dataclasses import replace

import numpy as np
import pytest

from companion.config.schema import ImuConfig
from companion.geometry.rotations import log_so3
from companion.inertial.buffer import ImuBuffer
from companion.inertial.propagation import propagate, rotation_over
from companion.inertial.state import POSE, InertialState
from drivers.samples import ImuNoise
from tests.numerical import invariant_error, jacobian, random_state
from tests.vision.world import START_NS, Motion

MOTION = Motion(heading=2.0)


@pytest.fixture(scope="module")
def imu():
    buffer = ImuBuffer(ImuNoise(), ImuConfig())
    for sample in MOTION.imu(4):
        buffer.add(sample)
    return buffer


def true_state(t):
    attitude = MOTION.attitude(t).as_matrix()
    return InertialState(START_NS + round(t * 1e9), attitude, MOTION.velocity(t), MOTION.position(t), *np.zeros((2, 3)))


def test_follows_an_exact_motion_between_sample_times(imu):
    start, end = true_state(0.0123), true_state(3.0456)
    span = imu.span(start.time_ns, end.time_ns)
    np.testing.assert_allclose(invariant_error(propagate(start, span).state, end), 0, atol=5e-4)
    expected = start.world_from_imu.T @ end.world_from_imu
    np.testing.assert_allclose(rotation_over(span, np.zeros(3)), expected, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_transition_matches_differences(imu, seed):
    state, span = random_state(seed), imu.span(START_NS, START_NS + 500_000_000)
    step = propagate(state, span)
    numerical = jacobian(lambda error: invariant_error(propagate(state.corrected(error), span).state, step.state), 15)
    np.testing.assert_allclose(step.transition, numerical, atol=1e-4)


def test_a_carried_covariance_is_exactly_symmetric(imu):
    step = propagate(random_state(0), imu.span(START_NS, START_NS + 100_000_000))
    root, transition = np.random.default_rng(0).normal(size=(20, 20)), np.eye(20)
    covariance, transition[:15, :15] = root @ root.T, step.transition
    expected = transition @ covariance @ transition.T + np.pad(step.noise, (0, 5))
    step.carry(covariance)
    np.testing.assert_allclose(covariance, expected, atol=1e-12)
    np.testing.assert_array_equal(covariance, covariance.T)


def test_noise_matches_monte_carlo(imu):
    state, span = random_state(1), imu.span(START_NS, START_NS + 300_000_000)
    step, random = propagate(state, span), np.random.default_rng(0)
    deviations = np.sqrt(span.densities / span.steps_s[:, None])
    noisy = (replace(span, readings=random.normal(span.readings, deviations)) for _ in range(1500))
    errors = np.array([invariant_error(propagate(state, each).state, step.state)[:9] for each in noisy])
    whitened = np.linalg.solve(np.linalg.cholesky(step.noise[:9, :9]), errors.T)
    np.testing.assert_allclose(np.cov(whitened), np.eye(9), atol=0.13)


def test_plain_errors_match_differences():
    state = random_state(2)

    def plain(error):
        moved = state.corrected(np.r_[error, np.zeros(6)])
        return np.r_[log_so3(moved.world_from_imu @ state.world_from_imu.T), moved.velocity, moved.position]

    np.testing.assert_allclose(state.plain_from_invariant(), jacobian(plain, 9), atol=1e-7)
    np.testing.assert_allclose(state.invariant_from_plain() @ state.plain_from_invariant(), np.eye(9), atol=1e-12)


def test_pose_rate_matches_differences(imu):
    state = true_state(2.0)
    numerical = jacobian(lambda delay: invariant_error(true_state(2.0 + delay[0]), state)[POSE], 1, 1e-4)
    np.testing.assert_allclose(state.pose_rate(imu.gyro_at(state.time_ns)), numerical[:, 0], atol=1e-3)
