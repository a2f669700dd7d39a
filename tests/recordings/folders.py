"""The stored sample recording, for tests to copy and spoil."""

import shutil
from pathlib import Path

import cv2
import numpy as np

STORED = Path(__file__).parent / "stored"
START_NS = 1_700_000_000_000_000_001
FRAME_NS = (START_NS + 5_000_000, START_NS + 15_000_000)


def copy_flight(parent):
    """With images, whose grey level is 10 times the camera's number plus the frame's."""
    folder = shutil.copytree(STORED / "flight", parent / "flight")
    for camera in (0, 1):
        (folder / f"mav0/cam{camera}/data").mkdir()
        for index in (0, 1):
            cv2.imwrite(image_path(folder, camera, index), np.full((48, 64), 10 * camera + index, np.uint8))
    return folder


def image_path(folder, camera, index):
    return folder / f"mav0/cam{camera}/data/{FRAME_NS[index]}.png"


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))
