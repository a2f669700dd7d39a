import math

import numpy as np
import pytest

from companion.geometry.quick import identity, median
from companion.geometry.rotations import chained, exp_so3


@pytest.mark.parametrize("count", [1, 2, 7, 150])
def test_the_median_is_numpys(count):
    values = np.random.default_rng(count).normal(size=count)
    assert median(values) == np.median(values)
    assert math.isnan(median(np.append(values, np.nan))) and math.isnan(median(values[:0]))


def test_the_shared_identity_cannot_be_changed():
    with pytest.raises(ValueError, match="read-only"):
        identity(3)[0, 1] = 1


def test_chained_rotations_are_the_product_of_their_matrices():
    vectors = np.random.default_rng(0).normal(size=(9, 3)) * np.arange(9)[:, None] / 4
    np.testing.assert_allclose(chained(vectors), np.linalg.multi_dot(list(exp_so3(vectors))), atol=1e-13)
