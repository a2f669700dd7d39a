"""The chi-square gate, and the variational noise estimate of Lee and Johnson (2020) for what fails it."""

import numpy as np
from scipy.special import chdtri

from companion.geometry.rotations import apply
from drivers.samples import Array

_GATE_BY_FREEDOM = np.append(0.0, chdtri(np.arange(1, 200), 0.05))
# The weight of the nominal noise, in observations. The paper uses the track's length, which leaves the outliers of a
# long track nearly at full weight; this is the least for which a stereo residual's prior is proper.
_PRIOR_FREEDOM = 4.0
_ITERATIONS = 3


def gate(degrees_of_freedom: np.ndarray | int) -> Array:
    """The 95th percentile."""
    threshold: Array = _GATE_BY_FREEDOM[degrees_of_freedom]
    return threshold


def adapted_noise(residuals: Array, predicted: Array) -> Array:
    """The noise covariance (N, m, m) that explains whitened residuals (N, m), where `predicted` is H P H'.

    This is the paper's Algorithm 2, lines 27 to 38, done in measurement space for all features at once. It starts from
    the prior residual, so that a gross outlier never has full weight.
    """
    left, uncertainty = residuals, predicted
    for _ in range(_ITERATIONS):
        scatter = left[:, :, None] * left[:, None, :] + uncertainty
        noise: Array = (_PRIOR_FREEDOM * np.eye(residuals.shape[1]) + scatter) / (_PRIOR_FREEDOM + 1)
        kept = noise @ np.linalg.inv(predicted + noise)
        left, uncertainty = apply(kept, residuals), kept @ predicted
    return noise
