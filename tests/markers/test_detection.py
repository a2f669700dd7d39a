import cv2
import numpy as np
import pytest

from companion.config.schema import MarkerConfig
from companion.sim.scenario import PadSettings
from companion.vision.markers.finder import Finder
from companion.vision.markers.watch import MarkerWatch
from tests.markers.pictures import LENSES, studio
from tools.bench.photographs import ARUCO_IDS, apriltag_angles_deg, aruco_ids

MS = 10**6
LONE = PadSettings(markers=(MarkerConfig(dictionary="APRILTAG_36h11", id=3, size_m=0.5),))


def found_in(stage, image):
    finder = Finder(stage.lens, stage.markers)
    return finder.refine(image, finder.search(image))


@pytest.mark.parametrize("lens", LENSES)
def test_the_pad_is_in_view_from_high_up_to_touchdown_with_sub_pixel_corners(lens):
    stage = studio(lens)
    for height in np.geomspace(0.15, 6 if lens == "fisheye" else 10, 9):
        image, camera = stage.take([0.06, -0.04, -height])
        found = found_in(stage, image)
        assert found, height
        assert min(stage.error_px(camera, index, points) for index, points in found.items()) < 0.2, height


@pytest.mark.parametrize(
    ("lens", "place"),
    [("usual", (0, 0, -0.6)), ("barrel", (0, 0.1, -0.55)), ("fisheye", (0, 0, -0.3)), ("fisheye", (0.1, 0.7, -0.6))],
)
def test_a_near_marker_whose_edges_the_lens_bends(lens, place):
    stage = studio(lens, (LONE,))
    image, camera = stage.take(place, (0, 0, 0))
    assert stage.error_px(camera, 0, found_in(stage, image)[0]) < 0.3


@pytest.mark.parametrize("spoil", [lambda image: image // 8, lambda image: cv2.blur(image, (5, 1))])
def test_dusk_and_blur(spoil):
    image, camera = studio().take([0, 0, -4])
    assert studio().error_px(camera, 0, found_in(studio(), spoil(image))[0]) < 0.4


def test_a_marker_that_is_there_twice_is_not_believed():
    stage = studio("usual", (LONE, LONE.model_copy(update={"right_m": 1.0})))
    assert not found_in(stage, stage.take([0, 0.5, -3])[0])
    assert found_in(stage, stage.take([0, -0.8, -1.6], (0, 0, 0))[0])


def test_other_ids_are_ignored():
    finder = Finder(studio().lens, [MarkerConfig(dictionary="4X4_50", id=30, size_m=0.5)])
    assert not finder.search(studio().take([0, 0, -2])[0])


def watched(monkeypatch, places, is_urgent, spoil=lambda image: image):
    """Frames at 20 Hz. Returns those that showed a marker, and those that were searched whole."""
    stage, searched, seen, search = studio(), [], [], Finder.search
    watch = MarkerWatch(stage.camera, stage.markers)
    watch.is_urgent = is_urgent
    monkeypatch.setattr(Finder, "search", lambda *arguments: searched.append(frame) or search(*arguments))
    for frame, place in enumerate(places):
        if watch.is_due(frame * 50 * MS) and watch.look(frame * 50 * MS, spoil(stage.take(place)[0]), np.eye(3)):
            seen.append(frame)
    return seen, searched


def test_one_search_serves_a_whole_descent(monkeypatch):
    places = [(0.05 * height, 0, -height) for height in np.geomspace(5, 0.2, 61)]
    assert watched(monkeypatch, places, True) == ([0, 1, *range(2, 61, 3)], [0])


def test_a_pad_that_is_neared_slowly_is_looked_at_every_eighth_frame(monkeypatch):
    places = [(0.05 * height, 0, -height) for height in np.linspace(4, 3, 31)]
    assert watched(monkeypatch, places, True) == ([0, 1, *range(2, 31, 8)], [0])


def test_in_cruise_the_search_is_slow(monkeypatch):
    assert watched(monkeypatch, [(30, 0, -5)] * 21, False) == ([], [0, 10, 20])


def test_it_is_slower_still_once_every_pad_has_been_seen(monkeypatch):
    assert watched(monkeypatch, [(0, 0, -5)] * 3 + [(30, 0, -5)] * 48, False) == ([0, 1, 2], [0, 10, 30, 50])


def test_a_pad_in_haze_is_found_by_every_fourth_search_and_then_followed(monkeypatch):
    places = [(30, 0, -5)] + [(0, 0, -5)] * 20
    seen = watched(monkeypatch, places, True, lambda image: image // 3 + 100)
    assert seen == ([8, 9, 10, 18], [0, 2, 4, 6, 8])


@pytest.mark.parametrize("first", [2, 3])
def test_a_pad_that_is_in_three_frames_is_seen_twice(monkeypatch, first):
    places = [(0, 0, -5) if first <= frame < first + 3 else (30, 0, -5) for frame in range(8)]
    assert len(watched(monkeypatch, places, True)[0]) >= 2


def test_real_aruco_photograph(shared_data):
    assert aruco_ids(shared_data / "markers") == ARUCO_IDS


def test_real_apriltag_photographs(shared_data):
    angles = apriltag_angles_deg(shared_data / "markers")
    assert len(angles) == 3 and all(abs(found - named) < 5 for named, found in angles.items())
