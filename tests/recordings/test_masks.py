"""Masks as people save them."""

import cv2
import numpy as np
import pytest

from drivers.errors import InputError
from drivers.recordings.masks import read_mask

MASK = np.full((120, 160), 255, np.uint8)
cv2.fillPoly(MASK, [np.array([[0, 119], [50, 40], [70, 119]])], 0)
BLACK, WHITE = np.zeros_like(MASK), np.full_like(MASK, 255)


def saved(tmp_path, image, ending="png", options=()):
    path = tmp_path / f"mask.{ending}"
    assert cv2.imwrite(str(path), image, options)
    return path


FORMS = {
    "grey": (MASK,),
    "zeros and ones": (MASK // 255,),
    "one bit": (MASK, "png", [cv2.IMWRITE_PNG_BILEVEL, 1]),
    "sixteen bits": (MASK * np.uint16(257),),
    "sixteen bits, up to 255": (MASK.astype(np.uint16),),
    "colour": (np.dstack([MASK] * 3),),
    "green on black": (np.dstack([BLACK, MASK, BLACK]),),
    "opaque alpha": (np.dstack([MASK] * 3 + [WHITE]),),
    "black on a transparent layer": (np.dstack([BLACK] * 3 + [~MASK]),),
    "the same in sixteen bits": (np.dstack([BLACK] * 3 + [~MASK]) * np.uint16(257),),
    "poor JPEG": (np.dstack([MASK] * 3), "jpg", [cv2.IMWRITE_JPEG_QUALITY, 60]),
    "BMP": (MASK, "bmp"),
    "floats": (MASK / np.float32(255), "tiff"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_mask(tmp_path, form):
    np.testing.assert_array_equal(read_mask(saved(tmp_path, *FORMS[form])), MASK)


def test_a_soft_brush_hides_up_to_the_middle_of_its_edge(tmp_path):
    assert (read_mask(saved(tmp_path, cv2.GaussianBlur(MASK, (0, 0), 2))) != MASK).mean() < 0.003


@pytest.mark.parametrize("image", [WHITE, np.dstack([BLACK] * 4)])
def test_a_blank_one_hides_nothing(tmp_path, image):
    assert read_mask(saved(tmp_path, image)).all()


@pytest.mark.parametrize(
    ("image", "words"),
    [
        (BLACK, "hides 100% of the image"),
        (np.pad(WHITE[:20, :20], [(0, 100), (0, 140)]), "may be inverted"),
        (MASK & np.random.default_rng(0).integers(256, size=MASK.shape, dtype=np.uint8), "not black and white"),
        (np.dstack([WHITE] * 3 + [MASK]), "partly transparent and has no black"),
    ],
)
def test_one_whose_meaning_is_in_doubt_is_refused(tmp_path, image, words):
    with pytest.raises(InputError, match=rf"mask\.png: .*{words}"):
        read_mask(saved(tmp_path, image))
