import numpy as np

from companion.replay.thumbnails import Thumbnails
from companion.report.trace import Trace
from companion.vision.tracks import Tracks
from drivers.samples import NS_PER_S, Frame


def captions(has_right):
    thumbnails = Thumbnails(trace := Trace(0, 8 * NS_PER_S))
    for index in range(1, 160):
        seen = np.tile([True, has_right(index)], (5, 1))
        tracks = Tracks(np.arange(5), np.zeros((5, 2, 2)), np.zeros((5, 2, 2, 2)), seen)
        thumbnails.offer(Frame(index * NS_PER_S // 20, (np.zeros((8, 8), np.uint8),)), tracks, None, None)
    return [picture.caption for picture in trace.pictures]


def test_a_frame_between_two_pairs_shows_their_stereo_matches():
    assert captions(lambda index: index % 2 == 1) == ["5 features, 5 in both cameras (green)"] * 4


def test_a_right_camera_that_has_failed_shows_none():
    assert captions(lambda index: index < 30)[1:] == ["5 features"] * 3
