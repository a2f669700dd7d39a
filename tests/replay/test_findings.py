"""Findings and a refined calibration, from a vision tier that is told what to find, to the user's files."""

import json
from dataclasses import replace

import numpy as np
import pytest

from companion.causes import CAUSES
from companion.config.loading import load_config
from companion.refinement import REFINED_FILE, Refinement
from companion.replay import session
from companion.replay.drops import parse_drop
from companion.vision.tier import VisionTier
from drivers.errors import InputError
from drivers.recordings.calibration.reader import read_calibration
from drivers.recordings.opening import open_recording
from drivers.samples import Event, RefinedCalibration, TrackingQuality
from tests.commands import run_companion
from tests.replay.still import START_NS, write_still

INTRINSICS = 190.0, 191.0, 158.0, 121.0


@pytest.fixture(scope="module")
def still(tmp_path_factory):
    return write_still(tmp_path_factory.mktemp("findings") / "still")


@pytest.fixture
def told(monkeypatch):
    events = [Event(START_NS + seconds * 10**9, "warning", f"{seconds} % short", "lens") for seconds in (1, 3)]

    def refined(tier):
        cameras = tuple(replace(each, intrinsics=INTRINSICS) for each in tier._calibration.cameras)
        return RefinedCalibration(cameras, 0.021, 0.003, 3.0)

    monkeypatch.setattr(VisionTier, "take_events", lambda _: [events.pop(0)] if events else [])
    monkeypatch.setattr(VisionTier, "refined", property(refined))
    monkeypatch.setattr(VisionTier, "quality", TrackingQuality(0.4, 1.7, 55))


def replayed(still, out, settings=(), **options):
    session.replay(open_recording(still), load_config([], settings), out, **{"report": False} | options)
    return json.loads((out / "summary.json").read_text())


@pytest.mark.parametrize(("settings", "readout_s"), [([], 0.021), (["camera.readout_s=0"], 0)])
def test_the_summary_has_each_cause_once_and_the_readout_even_with_no_report(
    still, told, tmp_path, settings, readout_s
):
    summary = replayed(still, tmp_path, settings)
    assert summary["findings"] == [{"code": "lens", "at_s": 1.0, "text": "3 % short", "remedy": CAUSES["lens"].remedy}]
    assert summary["readout_s"] == readout_s


def test_the_report_shows_the_errors_the_matches_and_both_calibrations(still, told, tmp_path):
    replayed(still, tmp_path, report=True)
    page = (tmp_path / "report.html").read_text()
    assert all(f'"name":"{name}"' in page for name in ("reprojection", "epipolar", "stereo matches"))
    assert "cam1 focal length (px)</th><td>200.0, 200.0</td><td>190.0, 191.0</td><td>-4.75 %" in page
    assert page.count("3 % short, first found at 1 s") == 1


def test_with_no_pose_the_warning_gives_the_cause_and_its_remedy(still, told, tmp_path, caplog):
    replayed(still, tmp_path, drops=[parse_drop("camera:0.01..")])
    assert "no pose came out of 1 frames. 3 % short. Run companion calibrate" in caplog.text


@pytest.mark.parametrize("name", ["", REFINED_FILE])
def test_it_is_adopted_with_the_lines_to_set_and_the_baseline_is_scaled_only_once(still, told, tmp_path, name):
    replayed(still, tmp_path / "out", ["camera.baseline_scale=1.1"])
    result = run_companion("calibrate", "--adopt", tmp_path / "out" / name, "--out", tmp_path / "my: rig.yaml")
    (lines := tmp_path / "lines.yaml").write_text(result.stdout.partition("\n\n")[2])
    config = load_config(lines)
    assert (config.camera.readout_s, config.camera.baseline_scale) == (0.021, 1.1)
    adopted, stated = read_calibration(config.calibration), read_calibration([still])
    assert [each.intrinsics for each in adopted.cameras] == [INTRINSICS] * 2 and adopted.imu_noise == stated.imu_noise
    np.testing.assert_allclose(adopted.cameras[1].imu_from_camera, stated.cameras[1].imu_from_camera, atol=1e-9)


def test_what_was_not_refined_is_not_adopted(still, tmp_path):
    for path, words in (
        (tmp_path, f"it holds no {REFINED_FILE}"),
        (tmp_path / "absent.mcap", "no such file"),
        ("tests/recordings/stored/camchain.yaml", "it was not refined in flight"),
        ("tests/flightlog/stored/version-1.mcap", "its flight refined no calibration"),
    ):
        result = run_companion("calibrate", "--adopt", path, "--out", tmp_path / "new.yaml")
        assert result.returncode == 2 and words in result.stderr and not (tmp_path / "new.yaml").exists()


def test_a_replay_replaces_only_its_own_file_and_never_one_that_it_reads(still, told, tmp_path, monkeypatch):
    replayed(still, tmp_path)
    with pytest.raises(InputError, match="the results would replace this file"):
        replayed(still, tmp_path, [f"calibration={tmp_path / REFINED_FILE}"])
    assert Refinement.read(tmp_path / REFINED_FILE).tracked_s == 3
    monkeypatch.setattr(VisionTier, "refined", None)
    assert replayed(still, tmp_path)["readout_s"] == 0 and not (tmp_path / REFINED_FILE).exists()
    (tmp_path / REFINED_FILE).write_text("mine")
    with pytest.raises(InputError, match="companion did not write this file"):
        replayed(still, tmp_path)
