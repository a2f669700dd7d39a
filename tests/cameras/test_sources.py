"""The forms of `camera.source`, GStreamer and the socket."""

import ctypes.util
import socket
import time
from contextlib import closing

import numpy as np
import pytest

from drivers.cameras.camera import CameraSettings, ImuClock
from drivers.cameras.gstreamer import open_gstreamer
from drivers.cameras.sources import check_source, kind_of, open_camera
from drivers.cameras.stream import packed
from drivers.cameras.video import Video
from drivers.errors import InputError
from drivers.samples import Frame
from tests.waiting import until

needs_gstreamer = pytest.mark.skipif(
    not ctypes.util.find_library("gstapp-1.0"), reason="needs gstreamer1.0-plugins-base"
)
MS = 10**6
STEREO = CameraSettings(size=(41, 30), count=2)


def next_frame(camera):
    return until(lambda: camera.read(ImuClock(time.monotonic_ns(), 0, 0)))


def test_each_source_is_known_by_its_form():
    sources = "OAK", "oak:1844", "/dev/v4l/by-id/usb-cam", "v4l2src ! appsink", "folder:a!b", "socket:/run/x"
    assert [kind_of(each) for each in sources] == ["oak", "oak", "v4l2", "gstreamer", "folder", "socket"]
    assert [kind_of(each) for each in ("RealSense", "realsense:42", "libcamera:1", "libcamerasrc ! appsink")] == [
        "realsense",
        "realsense",
        "libcamera",
        "gstreamer",
    ]
    with pytest.raises(InputError, match="quote"):
        check_source('filesrc location="a ! appsink')


def test_the_first_frames_decide_on_the_stamps_and_a_held_frame_is_not_made_to_look_new():
    def stamps_ms(ages_ms):
        video, image = Video(1), np.zeros((4, 4), np.uint8)
        arrivals_ms = range(1000, 2000, 100)
        captures = [
            video.captures(image, (at - age) * MS, at * MS) for at, age in zip(arrivals_ms, ages_ms, strict=False)
        ]
        return [capture.stamp.ns // MS for each in captures for capture in each], video.advice

    assert stamps_ms([900, 900, 900, 30, 700, -50, 20]) == ([1270, 1580], None)
    stamps, advice = stamps_ms([900, 900, 900, 900, 30])
    assert stamps == [1300, 1400] and "on arrival" in advice


@needs_gstreamer
def test_a_live_pipeline_is_stamped_by_its_buffers_however_late_they_arrive(monkeypatch):
    monkeypatch.setattr("drivers.cameras.video._AGES_NS", (0, 60_000 * MS))  # for a loaded machine
    slow = "videotestsrc is-live=true ! video/x-raw,framerate=10/1 ! identity sleep-time=60000"
    before_ns = time.monotonic_ns()
    with closing(open_gstreamer(slow, STEREO)) as device:
        seen = [(until(device.grab)[0].stamp.ns, time.monotonic_ns()) for _ in range(4)]
    stamps_ns, arrivals_ns = np.array(seen).T
    assert before_ns < stamps_ns[0] and (arrivals_ns - stamps_ns >= 60 * MS).all() and device.advice is None
    assert (np.diff(stamps_ns) > 0).all() and not (np.diff(stamps_ns) % (100 * MS)).any()


@needs_gstreamer
def test_one_that_is_not_live_is_stamped_on_arrival_and_without_a_calibration_keeps_its_size():
    film = "videotestsrc ! video/x-raw,width=84,height=30 ! identity sleep-time=20000"
    with closing(open_gstreamer(film, CameraSettings(count=0))) as device:
        (capture,) = until(device.grab)
    assert [each.shape for each in capture.images] == [(30, 42)] * 2 and "on arrival" in device.advice


@needs_gstreamer
def test_a_gstreamer_pipeline_gives_a_pair():
    with closing(open_camera("videotestsrc is-live=true pattern=smpte75 ! appsink", STEREO)) as camera:
        left, right = next_frame(camera).images
    assert left.shape == right.shape == (30, 41)
    assert left[5, 0] > right[5, -1] + 100 and (left[:, 0] == left[0, 0]).all()


@needs_gstreamer
@pytest.mark.parametrize(
    ("pipeline", "words"),
    [
        ("nosuchsrc ! appsink", "nosuchsrc"),
        ("videotestsrc num-buffers=2 ! appsink", "the pipeline has ended"),
        ("videotestsrc ! video/x-raw,width=64 ! appsink", "must give 82x30"),
        ("filesrc location='no film' ! appsink", "not found"),
    ],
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
