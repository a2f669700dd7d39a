import base64
import socket
import threading
import time
import weakref
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from companion.config.schema import MarkerConfig
from companion.service import local_sockets, vision_tap
from companion.service.local_sockets import BOARD, CAMERA, connect
from companion.service.snapshots import read_snapshot
from companion.service.vision_tap import VisionTap
from companion.view import images
from companion.view.board import BoardView
from companion.view.image_quality import exposure_of, sharpness_of
from companion.view.images import Images
from companion.vision.tracks import Tracks
from drivers.samples import Frame, MarkerCorners, MarkerView
from tests.cameras.folders import CALIBRATION
from tests.mavlink.desk import MS
from tests.view.serving import tiles
from tests.waiting import until

SQUARE = np.array([[0, 0], [0.1, 0], [0.1, 0.1], [0, 0.1]])


@pytest.fixture
def tap(tmp_path, monkeypatch):
    monkeypatch.setattr(vision_tap, "_WATCHED_FOR_S", 1000)
    with closing(VisionTap(tmp_path, [MarkerConfig(dictionary="4X4_50", id=7, size_m=1)])) as tap:
        tap.cameras = tuple(replace(each, time_offset_s=0.03) for each in CALIBRATION.cameras)
        until(lambda: is_listening(tmp_path / CAMERA))
        yield tap


def is_listening(path):
    """It waits for the answer, which counts as a request."""
    try:
        with connect(path) as client:
            return client.recv(1)
    except OSError:
        return False


def feed(tap, number, is_paired=True, is_tracked=True, size=(120, 160)):
    """A frame as bright as its number. Its two features move by a pixel a frame, and the first has a match."""
    frame = Frame(number * 50 * MS, tuple(np.full(size, number, np.uint8) for _ in range(2)))
    points = np.array([[[0.0, 0], [-0.05, 0]], [[0, 0.2], [0, 0]]]) + np.array([0.01 * number, 0])
    tracks = Tracks(np.array([3, 4]), points, np.zeros((2, 2, 2, 2)), np.array([[True, is_paired], [True, False]]))
    tap.add_frame(frame)
    if is_tracked:
        tracker = tap.watch_tracker(SimpleNamespace(track=lambda *_: tracks))
        assert tracker.track(Frame(frame.time_ns + 1, frame.images[: 1 + is_paired]), np.eye(3)) is tracks
    return weakref.ref(frame.images[0])


def test_tracks_and_matches_are_on_the_pixels_of_their_own_frame(tap, tmp_path, monkeypatch):
    monkeypatch.setattr(images, "_TRAIL_S", 1000)
    shown = Images(tmp_path)
    feed(tap, 1)
    shown.read()
    feed(tap, 3)
    feed(tap, 4, is_paired=False)
    feed(tap, 5, is_tracked=False)
    left, right = shown.read()["cameras"]
    assert left["matches"] == [[[83, 60], [81, 60]]] and left["tracks"] == [[[83, 80], [81, 80]]]
    assert right["matches"] == [[[78, 60], [83, 60]]]
    for camera in left, right:
        jpeg = np.frombuffer(base64.b64decode(camera["image"].partition(",")[2]), np.uint8)
        assert (cv2.imdecode(jpeg, cv2.IMREAD_GRAYSCALE) == 3).all()


def test_a_marker_is_shown_on_the_frame_that_had_it_until_that_is_old(tap, tmp_path):
    for number in range(1, 5):
        feed(tap, number, is_tracked=False)  # as with an external odometry
    view = MarkerView((100 + 30 + 20) * MS, np.eye(4), (MarkerCorners(0, SQUARE, np.zeros((4, 2, 2))),))
    tap.add_results([view], 0.02)
    left, right = read_snapshot(tmp_path / CAMERA).cameras
    [(number, corners)] = left.markers
    assert (number, left.image[0, 0], right.image[0, 0]) == (7, 2, 2)
    np.testing.assert_allclose(corners, 100 * SQUARE + [80, 60])
    feed(tap, 10, is_tracked=False)
    left, _ = read_snapshot(tmp_path / CAMERA).cameras
    assert left.image[0, 0] == 10 and not left.markers


def test_no_frame_is_kept_while_nobody_asks(tap, monkeypatch):
    watched = feed(tap, 1)
    assert watched() is not None
    monkeypatch.setattr(vision_tap, "_WATCHED_FOR_S", 0)
    assert feed(tap, 2)() is None and watched() is None


def test_a_reader_that_freezes_in_mid_image_holds_up_no_frame(tap, tmp_path, monkeypatch):
    monkeypatch.setattr(local_sockets, "_WAIT_S", 1000)
    feed(tap, 1, size=(1000, 1000))  # more than a socket holds
    with connect(tmp_path / CAMERA) as frozen:
        assert frozen.recv(1)
        loop = threading.Thread(target=lambda: [feed(tap, number) for number in range(2, 200)], daemon=True)
        loop.start()
        loop.join(30)
        assert not loop.is_alive()
    assert read_snapshot(tmp_path / CAMERA).cameras[0].image[0, 0] == 199


def test_a_sender_that_freezes_or_dies_in_mid_image_gives_no_image(tmp_path, monkeypatch):
    with socket.socket(socket.AF_UNIX) as sender:
        monkeypatch.chdir(tmp_path)
        sender.bind(CAMERA)
        sender.listen()

        def die():
            with sender.accept()[0] as client:
                client.sendall(b'{"taken_s": 0, "cameras": [{"image": {"dtype": "|u1", "shape": [9, 9]}}]}\nhalf')

        threading.Thread(target=die, daemon=True).start()
        assert Images(tmp_path).read() == {"cameras": []}
        monkeypatch.setattr(local_sockets, "_WAIT_S", 0.05)
        assert "does not answer" in Images(tmp_path).read()["obstacle"]


def test_a_calibration_goes_before_the_daemon_while_it_lasts(tap, tmp_path):
    feed(tap, 1)
    shown, counts = Images(tmp_path), np.array([[0, 2], [1, 0]])
    with BoardView(tmp_path) as board:
        corners = [np.array([[1.5, 2]], np.float32), np.empty((0, 2))]
        board.watch(Frame(0, (tiles(1600, 1000)[:, ::-1],)), corners, [counts, counts], "Tilt the board.")
        counts += 1
        until(lambda: shown.read().get("advice") == "Tilt the board.")
        [camera] = shown.read()["cameras"]
    assert (camera["board_corners"], camera["coverage"], camera["width"]) == ([[1.5, 2]], [[0, 2], [1, 0]], 1600)
    assert not (tmp_path / BOARD).exists() and shown.read()["advice"] is None


def test_a_calibration_that_cannot_be_shown_goes_on(tmp_path, caplog):
    (tmp_path / "file").touch()
    with BoardView(tmp_path / "file") as board:
        board.watch(Frame(time.monotonic_ns(), (tiles(),)), [np.empty((0, 2))], [np.zeros((2, 2))], "")
        until(lambda: "`companion view` will not work" in caplog.text)


def test_sharpness_falls_with_blur_whatever_the_light_and_the_noise():
    noise = np.random.default_rng(0).normal(0, 2, tiles().shape)
    blurred = [cv2.GaussianBlur(tiles().astype(float), (0, 0), sigma) for sigma in (0.5, 1.5, 4)]
    bright, dim = (
        [sharpness_of((gain * each + noise).astype(np.uint8), None) for each in blurred] for gain in (1, 0.5)
    )
    assert bright[0] > 1.3 * bright[1] > 2 * bright[2]
    assert dim == pytest.approx(bright, abs=0.05)
    assert sharpness_of((100 + noise).astype(np.uint8), None) is None


def test_what_the_mask_hides_counts_for_neither_sharpness_nor_exposure():
    image = np.full((200, 320), 255, np.uint8)
    image[:, :160] = tiles()[:, :160] // 2
    image[:50, :160] = 0
    mask = np.zeros_like(image)
    mask[:, 160:] = 255
    whole, masked = exposure_of(image, None), exposure_of(image, mask)
    assert (whole.black_share, whole.white_share) == (0.125, 0.5)
    assert whole.mean_share == pytest.approx(image.mean() / 255)
    assert masked.white_share == masked.histogram[-1] == 1
    assert sharpness_of(image, None) > 0.3 and sharpness_of(image, mask) is None
