"""The output predictor must give what the whole filter would, had it been propagated."""

import numpy as np
import pytest
from scipy.linalg import block_diag, eigvalsh

from companion.config.schema import ImuConfig
from companion.inertial.buffer import ImuBuffer
from companion.inertial.propagation import propagate
from companion.inertial.state import InertialState
from companion.navigation.predictor import Predictor
from drivers.samples import ImuNoise
from tests.numerical import invariant_error
from tests.vision.world import START_NS, Motion

STEP_NS = 5_000_000


@pytest.mark.parametrize("missing", [(), range(210, 240)], ids=["steady", "with a gap"])
@pytest.mark.parametrize("size", [1e-3, 0.1])
def test_it_agrees_with_the_filter_over_a_tick(missing, size):
    motion, imu, zero = Motion(heading=2.0), ImuBuffer(ImuNoise(), ImuConfig()), np.zeros(3)
    for index, sample in enumerate(motion.imu(2)):
        if index not in missing:
            imu.add(sample)
    attitude = motion.attitude(1.0).as_matrix()
    state = InertialState(START_NS + 1_001_000_000, attitude, motion.velocity(1.0), zero, zero + 0.01, zero - 0.1)
    root = size * (np.eye(15) + 0.1 * np.random.default_rng(0).standard_normal((15, 15)))
    to_world = block_diag(np.eye(9), attitude, attitude)
    predictor = Predictor(imu, state, to_world @ root @ root.T @ to_world.T)
    for step in 207, 240, 250:
        predictor.advance(START_NS + step * STEP_NS)

    whole = propagate(state, imu.span(state.time_ns, START_NS + 250 * STEP_NS))
    covariance = state.restated(root @ root.T, as_plain=False)
    whole.carry(covariance)
    np.testing.assert_allclose(invariant_error(predictor.mean.state, whole.state), 0, atol=1e-12)
    expected = whole.state.plain_covariance(covariance)
    assert eigvalsh(predictor.covariance(), expected).min() > 0.95  # in no direction is it surer
    np.testing.assert_allclose(predictor.covariance().diagonal(), expected.diagonal(), rtol=0.5 if missing else 0.03)
