"""The choice of a mode, and OpenCV's own V4L2 code on a stand-in for the kernel's driver."""

import json
import os
import shutil
import struct
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import cv2
import numpy as np
import pytest

from drivers.cameras import v4l2_modes
from drivers.cameras.camera import CameraSettings
from drivers.cameras.sources import open_camera
from drivers.cameras.v4l2 import V4l2Device
from drivers.cameras.v4l2_modes import Mode, choose_mode, list_modes
from tests.waiting import until

VGA = 640, 480
READER = """
import json, sys
from drivers.cameras import video
from drivers.cameras.camera import CameraSettings
from drivers.cameras.v4l2 import V4l2Device

video._AGES_NS = 0, 60 * 10**9  # for a loaded machine
for rate_hz, size, count in json.loads(sys.argv[1]):
    device = V4l2Device("video0", CameraSettings(rate_hz, size=size and tuple(size), count=count))
    captures = [capture for _ in range(8) for capture in device.grab()]
    device.close()
    images, step_ns = captures[-1].images, captures[-1].stamp.ns - captures[-2].stamp.ns
    greys = [10 * round(each.mean() / 10) for each in images]
    print(json.dumps([len(captures), images[0].shape[::-1], greys, round(step_ns / 1000), device.advice]))
"""


@pytest.mark.skipif(
    not (shutil.which("cc") and Path("/usr/include/linux/videodev2.h").exists()),
    reason="needs a C compiler and the kernel's headers",
)
def test_it_streams_in_the_format_that_reaches_the_rate(tmp_path):
    """The stand-in's JPEG frames are 60 and 160 grey, and its YUYV frames 100 and 200, once their range is widened."""
    library = tmp_path / "uvc.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("uvc_stand_in.c")], check=True)
    halves = np.repeat([[0, 100]] * 480, 640, axis=1)
    (tmp_path / "MJPG-1280x480").write_bytes(cv2.imencode(".jpg", (60 + halves).astype(np.uint8))[1])
    brightness = 16 + (100 + halves) * 219 / 255
    (tmp_path / "YUYV-1280x480").write_bytes(np.dstack([brightness, np.full_like(halves, 128)]).astype(np.uint8))
    (tmp_path / "video0").touch()
    asked = [(20, VGA, 2), (10, VGA, 2), (90, VGA, 2), (20, None, 0)]
    result = subprocess.run(
        [sys.executable, "-c", READER, json.dumps(asked)],
        cwd=tmp_path,
        env=os.environ | {"LD_PRELOAD": str(library), "PYTHONPATH": str(Path(__file__).parents[2])},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    assert [json.loads(line) for line in result.stdout.splitlines()] == [
        [4, [640, 480], [60, 160], 30, None],
        [5, [640, 480], [100, 200], 10, None],
        [4, [640, 480], [60, 160], 60, "The camera gives at most 60 Hz at this size: check that it is on USB 3"],
        [4, [640, 480], [60, 160], 30, None],
    ]


@pytest.mark.parametrize(
    ("offered", "chosen"),
    [
        ([("MJPG", 30), ("YUYV", 29.97), ("GREY", 15)], ("YUYV", 29.97)),
        ([("MJPG", 30), ("YUYV", 30), ("GREY", 30), ("GREY", 120)], ("GREY", 30)),
        ([("YUYV", 10), ("MJPG", 15), ("H264", 30)], ("MJPG", 15)),
    ],
)
def test_an_uncompressed_format_is_taken_if_it_is_fast_enough(offered, chosen):
    modes = [Mode(fourcc, VGA, rate_hz) for fourcc, rate_hz in offered]
    assert choose_mode(modes, CameraSettings(30, size=VGA)) == Mode(chosen[0], VGA, chosen[1])


def test_a_calibration_sets_the_size_and_without_one_it_is_modest():
    modes = [Mode("MJPG", size, 30) for size in ((1920, 1080), (320, 240), VGA)]
    assert choose_mode(modes, CameraSettings(count=0)).size == VGA
    assert choose_mode([Mode("BA81", VGA, 30)], CameraSettings(size=VGA)) is None
    assert choose_mode(modes, CameraSettings(size=(960, 540), count=2)).size == (1920, 1080)
    assert choose_mode(modes, CameraSettings(size=(752, 480))).size == VGA


def test_a_range_of_sizes_and_rates_gives_what_is_wanted(monkeypatch):
    (grey,) = struct.unpack("<I", b"GREY")
    answers = {2: (*[0] * 11, grey), 74: (0, grey, 3, 32, 2048, 2, 32, 1536, 2), 75: (0, grey, *VGA, 2, 1, 90, 1, 2)}
    monkeypatch.setattr(v4l2_modes, "_enumerated", lambda _, request, *given: [answers[request[0]]])
    assert list_modes(0, CameraSettings(20, size=(752, 480))) == [Mode("GREY", (752, 480), 20)]


def test_a_driver_that_lists_nothing_is_flushed_and_its_pair_split(tmp_path, monkeypatch):
    """OpenCV reads a film in place of the device."""
    path, capture = str(tmp_path / "film.avi"), cv2.VideoCapture
    writer = cv2.VideoWriter(path, cv2.CAP_OPENCV_MJPEG, cv2.VideoWriter.fourcc(*"MJPG"), 20, (96, 32))
    for number in range(5):
        writer.write(np.hstack([np.full((32, 48, 3), grey + 10 * number, np.uint8) for grey in (50, 150)]))
    writer.release()
    monkeypatch.setattr(cv2, "VideoCapture", lambda name, backend: capture(name, cv2.CAP_OPENCV_MJPEG))
    with closing(V4l2Device(path, CameraSettings(size=(48, 32), count=2))) as device:
        before_ns = time.monotonic_ns()
        first, _ = [capture for _ in range(5) for capture in device.grab()]
        with pytest.raises(OSError, match="has ended"):
            device.grab()
    assert [each.shape for each in first.images] == [(32, 48)] * 2
    assert [each.mean() for each in first.images] == pytest.approx([80, 180], abs=3)
    assert first.stamp.ns > before_ns


def test_a_missing_v4l2_device_is_waited_for(tmp_path):
    with closing(open_camera(str(tmp_path / "video0"))) as camera:
        until(lambda: not camera.is_opening)
        assert "no such device" in camera.unavailable_reason
