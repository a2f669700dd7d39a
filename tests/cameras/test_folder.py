import pytest

from drivers.cameras.camera import ImuClock
from drivers.cameras.sources import check_source, open_camera
from drivers.errors import InputError
from tests.cameras.folders import write_folder

MS = 10**6


@pytest.fixture
def folder(tmp_path):
    return write_folder(tmp_path, range(5000 * MS, 7000 * MS, 50 * MS))


@pytest.fixture
def camera(folder):
    return open_camera(f"folder:{folder}")


def read_ms(camera, boot_ms, offset_ms=0):
    frame = camera.read(ImuClock((boot_ms + offset_ms) * MS, offset_ms * MS, 0))
    return frame and frame.time_ns // MS


def test_a_frame_plays_once_when_the_clock_reaches_it(camera):
    assert [read_ms(camera, ms) for ms in (4999, 5000, 5049, 5051, 5051)] == [None, 5000, None, 5050, None]
    assert camera.take_events() == []


def test_a_short_lag_is_caught_up_and_a_long_one_skipped(camera):
    assert [read_ms(camera, 5110) for _ in range(4)] == [5000, 5050, 5100, None]
    assert read_ms(camera, 6510) == 6400


def test_after_a_reboot_it_follows_the_new_boot_clock(camera):
    assert read_ms(camera, 6000) == 5900
    assert read_ms(camera, 5000, offset_ms=9000) == 14000


@pytest.mark.parametrize(("first_s", "boot_s"), [(5, 900), (1_400_000_000, 20)])
def test_stamps_nowhere_near_the_clock_get_one_warning(tmp_path, first_s, boot_s):
    camera = open_camera(f"folder:{write_folder(tmp_path, [first_s * 1000 * MS])}")
    assert [read_ms(camera, boot_s * 1000 + ms) for ms in (0, 50)] == [None, None]
    (warning,) = [event.text for event in camera.take_events() if event.severity == "warning"]
    assert f"from {first_s}.0" in warning
    assert f"reads {boot_s}.0 s" in warning


def test_a_bad_image_costs_only_itself(folder, camera):
    (folder / "mav0/cam0/data" / f"{5000 * MS}.png").unlink()
    (folder / "mav0/cam1/data" / f"{5050 * MS}.png").write_bytes(b"not an image")
    frames = [camera.read(ImuClock(ms * MS, 0, 0)) for ms in (5000, 5050, 5100)]
    assert [frame and len(frame.images) for frame in frames] == [None, 1, 2]
    assert len(camera.take_events()) == 1


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(InputError, match="absent"):
        check_source(f"folder:{tmp_path}/absent")
