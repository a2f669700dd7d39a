import numpy as np
import pytest

from companion.vision.tier import FreezeDetector

ONE, OTHER = np.random.default_rng(0).integers(100, 104, (2, 40, 60), dtype=np.uint8)
BLACK = np.zeros_like(ONE)


@pytest.mark.parametrize(
    ("images", "moving", "frozen"),
    [
        ([ONE, OTHER, OTHER, OTHER, ONE], False, [0, 0, 1, 1, 0]),
        ([ONE, ONE, ONE], False, [0, 0, 0]),
        ([ONE, ONE, ONE], True, [0, 1, 1]),
        ([ONE, BLACK, BLACK], True, [0, 0, 0]),
    ],
    ids=["a live sensor repeats", "noiseless at rest", "noiseless in motion", "black"],
)
def test_repeats(images, moving, frozen):
    detector = FreezeDetector()
    assert [detector.is_frozen(image, moving) for image in images] == frozen
