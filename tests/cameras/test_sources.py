"""V4L2, GStreamer and the socket."""

import shutil
import socket
import time
from contextlib import closing

import cv2
import numpy as np
import pytest

from drivers.cameras import video
from drivers.cameras.camera import CameraSettings, ImuClock
from drivers.cameras.sources import check_source, kind_of, open_camera
from drivers.cameras.stream import packed
from drivers.errors import InputError
from drivers.samples import Frame
from tests.waiting import until

needs_gstreamer = pytest.mark.skipif(not shutil.which("gst-launch-1.0"), reason="needs gstreamer1.0-tools")
STEREO = CameraSettings(size=(41, 30), count=2)


def next_frame(camera):
    return until(lambda: camera.read(ImuClock(time.monotonic_ns(), 0, 0)))


def test_each_source_is_known_by_its_form():
    sources = "OAK", "oak:1844", "/dev/v4l/by-id/usb-cam", "v4l2src ! appsink", "folder:a!b", "socket:/run/x"
    assert [kind_of(each) for each in sources] == ["oak", "oak", "v4l2", "gstreamer", "folder", "socket"]
    with pytest.raises(InputError, match="quote"):
        check_source('filesrc location="a ! appsink')


def test_v4l2_flushes_stale_frames_and_splits_a_pair(tmp_path, monkeypatch):
    """OpenCV reads a film in place of the device."""
    path, capture = str(tmp_path / "film.avi"), cv2.VideoCapture
    writer = cv2.VideoWriter(path, cv2.CAP_OPENCV_MJPEG, cv2.VideoWriter.fourcc(*"MJPG"), 20, (96, 32))
    for number in range(5):
        writer.write(np.hstack([np.full((32, 48, 3), grey + 10 * number, np.uint8) for grey in (50, 150)]))
    writer.release()
    monkeypatch.setattr(cv2, "VideoCapture", lambda name, backend: capture(name, cv2.CAP_OPENCV_MJPEG))
    with closing(video.open_v4l2(path, CameraSettings(size=(48, 32), count=2))) as device:
        before_ns = time.monotonic_ns()
        first, _ = [capture for _ in range(5) for capture in device.grab()]
        with pytest.raises(OSError, match="has ended"):
            device.grab()
    assert [each.shape for each in first.images] == [(32, 48)] * 2
    assert [each.mean() for each in first.images] == pytest.approx([80, 180], abs=3)
    assert first.stamp.ns > before_ns


def test_a_missing_v4l2_device_is_waited_for(tmp_path):
    with closing(open_camera(str(tmp_path / "video0"), STEREO)) as camera:
        until(lambda: not camera.is_opening)
        assert "no such device" in camera.unavailable_reason


@needs_gstreamer
def test_a_gstreamer_pipeline_gives_a_pair():
    with closing(open_camera("videotestsrc is-live=true pattern=smpte75 ! appsink", STEREO)) as camera:
        left, right = next_frame(camera).images
    assert left.shape == right.shape == (30, 41)
    assert left[5, 0] > right[5, -1] + 100 and (left[:, 0] == left[0, 0]).all()


@needs_gstreamer
@pytest.mark.parametrize(
    ("pipeline", "words"),
    [("nosuchsrc ! appsink", "nosuchsrc"), ("videotestsrc ! video/x-raw,width=64 ! appsink", "pipeline has ended")],
)
def test_a_faulty_pipeline_says_why(pipeline, words):
    with closing(open_camera(pipeline, STEREO)) as camera:
        until(lambda: not camera.is_opening)
        assert words in camera.unavailable_reason


def test_frames_come_over_a_socket_in_any_pieces(tmp_path):
    images = tuple(np.random.default_rng(0).integers(256, size=(2, 30, 41), dtype=np.uint8))
    with socket.socket(socket.AF_UNIX) as server:
        server.bind(str(tmp_path / "s"))
        server.listen()
        with closing(open_camera(f"socket:{tmp_path / 's'}", STEREO)) as camera, server.accept()[0] as client:
            data = packed(Frame(700, images), is_on_boot_clock=True)
            for piece in data[:7], data[7:99], data[99:]:
                client.sendall(piece)
            frame = until(lambda: camera.read(ImuClock(0, 5, 0)))
            client.sendall(b"x" * 40)
            until(lambda: camera.unavailable_reason == "what it sends is not frames")
    assert frame.time_ns == 705
    np.testing.assert_array_equal(frame.images, images)
