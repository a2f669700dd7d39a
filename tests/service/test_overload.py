from companion.service.vision_worker import Overload


def review(overload, windows, busy_share, skipped_hz=0.0):
    return [event.text for _ in range(windows) for event in overload.review(0, busy_share, 12.0, skipped_hz)]


def test_it_sheds_features_then_frames_and_takes_both_back():
    overload = Overload(150)
    assert review(overload, 2, 1.0, 8) == ["Overload: tracking fewer features"]
    assert overload.features < 150 and not overload.sheds_frames
    assert review(overload, 20, 1.0, 8) == ["Overload: skipping frames, 12 Hz are left"]
    assert overload.features == 70 and overload.sheds_frames
    assert review(overload, 20, 0.8) == []
    assert review(overload, 40, 0.3) == ["Overload is over"]
    assert overload.features == 150 and not overload.sheds_frames


def test_a_moment_of_hard_work_is_no_overload():
    overload = Overload(150)
    assert not [text for _ in range(9) for text in review(overload, 1, 1.0) + review(overload, 1, 0.5)]
    assert overload.features == 150
