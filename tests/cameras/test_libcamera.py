"""A Raspberry Pi camera. The real program runs, in a Python of its own, on a stand-in for Picamera2."""

import json
import shutil
import sys
from contextlib import closing
from pathlib import Path

import pytest

from drivers.cameras import libcamera
from drivers.cameras.camera import CameraSettings
from drivers.cameras.sources import check_source, open_camera
from drivers.errors import InputError
from tests.waiting import until

ON_CSI, ON_USB = ("imx708", "/base/axi/pcie@120000/rp1/i2c@88000/imx708@1a"), ("C270", "/base/axi/usb@200000-1:1.0")


@pytest.fixture
def pi(tmp_path, monkeypatch):
    """Without site packages, the program can import only the standard library and the stand-in."""
    python = tmp_path / "python3"
    python.write_text(f'#!/bin/sh\nshift\nPYTHONPATH="{tmp_path}" exec "{sys.executable}" -S -P "$@"\n')
    python.chmod(0o755)
    monkeypatch.setattr(libcamera, "_SYSTEM_PYTHON", str(python))
    monkeypatch.setattr("drivers.cameras.video._AGES_NS", (0, 60 * 10**9))  # for a loaded machine

    def install(**set_up):
        shutil.copy(Path(__file__).with_name("picamera2_stand_in.py"), tmp_path / "picamera2.py")
        (tmp_path / "picamera2.json").write_text(json.dumps({"cameras": [ON_CSI, ON_USB], "light": 4e4} | set_up))

    return install


def captured(count, settings, number=None):
    with closing(libcamera.open_libcamera(number, settings)) as device:
        captures = [until(device.grab)[0] for _ in range(count)]
    return captures, [json.loads(each.images[0][0].tobytes()) for each in captures], device.advice


def test_frames_have_the_whole_view_a_fixed_focus_and_the_sensors_stamp_at_mid_exposure(pi):
    pi()
    (capture,), (told,), advice = captured(1, CameraSettings(20, 0.004, (600, 338)))
    (image,) = capture.images
    assert image.shape == (338, 600) and (image[1:] == 100).all() and advice is None
    assert (capture.stamp.ns, capture.exposure_s) == (told["SensorTimestamp"] - 2_000_000, 0.004)
    assert told["sensor"]["output_size"] == [2304, 1296]
    assert told["controls"]["FrameDurationLimits"] == [50_000] * 2 and told["controls"]["AfMode"] == 0


def test_a_high_rate_does_not_crop_the_view_and_without_a_calibration_it_keeps_the_sensors_shape(pi):
    pi(cameras=[ON_CSI, ON_CSI])
    (capture,), (told,), advice = captured(1, CameraSettings(60, count=0), "1")
    assert capture.images[0].shape == (360, 640) and "at most 56.03 Hz" in advice
    assert (told["sensor"]["output_size"], told["number"]) == ([2304, 1296], 1)


@pytest.mark.parametrize("light", [200, 4000, 60_000])
def test_the_exposure_settles_on_the_scene_and_never_passes_the_cap(pi, light):
    pi(light=light)
    captures, told, _ = captured(30, CameraSettings(20, 0.005, (600, 4)))
    assert max(each.exposure_s for each in captures) <= 0.005
    assert [each["ExposureTime"] * each["AnalogueGain"] for each in told[-5:]] == pytest.approx([light] * 5)
    assert len({each.exposure_s for each in captures[-5:]}) == 1


@pytest.mark.parametrize(
    ("source", "set_up", "words"),
    [
        ("libcamera", {"cameras": [ON_USB]}, "ribbon cable"),
        ("libcamera:1", {}, "there is libcamera:0 (imx708)"),
        ("libcamera", {"is_busy": True}, "Device or resource busy"),
        ("libcamera", {"crashes_at": 2}, "has crashed (Killed)"),
    ],
)
def test_a_failure_is_named_and_the_camera_is_opened_again(pi, source, set_up, words, monkeypatch):
    monkeypatch.setattr("drivers.cameras.live._RETRY_S", 0.05)
    pi(**set_up)
    with closing(open_camera(source)) as camera:
        until(lambda: not camera.is_opening)
        assert words in camera.unavailable_reason
        pi(cameras=[ON_CSI] * (2 if ":" in source else 1))
        until(lambda: camera.unavailable_reason is None)


def test_a_wrong_set_up_is_refused(pi):
    with pytest.raises(InputError, match=r"apt install .*python3-picamera2"):
        check_source("libcamera")
    pi(cameras=[ON_CSI, ON_CSI])
    check_source("libcamera:0")
    with pytest.raises(InputError, match="not a camera's number"):
        check_source("libcamera:imx708")
    with pytest.raises(InputError, match=r"Name one: libcamera:0 \(imx708\), libcamera:1"):
        captured(1, CameraSettings())
