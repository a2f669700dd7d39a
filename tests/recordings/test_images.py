import struct

import cv2
import numpy as np
import pytest

from drivers.errors import InputError
from drivers.recordings.images import stated_size
from drivers.recordings.opening import open_recording
from tests.recordings.folders import copy_flight, image_path


@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        *((suffix, []) for suffix in (".png", ".jpg", ".bmp", ".pgm", ".tiff", ".webp")),
        (".jpg", [cv2.IMWRITE_JPEG_PROGRESSIVE, 1]),
        (".webp", [cv2.IMWRITE_WEBP_QUALITY, 80]),
    ],
)
def test_the_size_is_read_from_the_header(suffix, options):
    assert stated_size(cv2.imencode(suffix, np.zeros((37, 300), np.uint8), options)[1].tobytes()) == (300, 37)


def test_a_huge_image_is_refused_before_it_is_decoded(tmp_path, monkeypatch):
    path = image_path(flight := copy_flight(tmp_path), 0, 0)
    data = path.read_bytes()
    path.write_bytes(data[:16] + struct.pack(">II", 30_000, 30_000) + data[24:])
    monkeypatch.delattr(cv2, "imdecode")
    with pytest.raises(InputError, match="30000x30000, over the limit"):
        list(open_recording(flight).samples())
