"""A stereo pair whose calibration is wrong: `check` names it, and `calibrate` corrects it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from companion.calibration.placing import angle_between, first_from_second
from companion.causes import CAUSES
from companion.preflight.stereo import StereoFrames, check_pair
from companion.sim.autopilot.pixhawk import Pixhawk
from drivers.recordings.asl.reader import AslRecording
from drivers.recordings.calibration.reader import read_calibration
from drivers.samples import Frame, ImuSample
from tests.commands import run_companion
from tests.preflight.playing import beside
from tests.preflight.test_calibrate import written
from tests.preflight.waving import waved


@pytest.fixture(scope="module")
def waving():
    return waved(9, stereo=True)


def misstated(calibration, degrees):
    first, second = calibration.cameras
    mount = second.imu_from_camera.copy()
    mount[:3, :3] = mount[:3, :3] @ Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    return replace(calibration, cameras=(first, replace(second, imu_from_camera=mount)))


def pairs_of(samples):
    pairs = StereoFrames()
    for sample in samples:
        if isinstance(sample, Frame):
            pairs.add(sample)
    return pairs.images


@pytest.fixture(scope="module", params=["rendered", "real"])
def seen(request):
    if request.param == "rendered":
        calibration, samples = request.getfixturevalue("waving")
        return calibration, pairs_of(samples)[::3]
    clip = AslRecording(request.getfixturevalue("shared_data") / "euroc_v101_keyframes")
    return clip.calibration, pairs_of(clip.samples())


@pytest.mark.parametrize("degrees", [[1, 0, 0], [0, 1, 0], [0, 0, -1], [5, 0, 0]])
def test_a_rotation_about_any_axis_fails_and_is_measured(seen, degrees):
    calibration, frames = seen
    finding = check_pair(frames, misstated(calibration, degrees).cameras)
    assert (finding.verdict, finding.code) == ("fail", "stereo_extrinsics")
    assert float(finding.text.split()[-2]) == pytest.approx(np.linalg.norm(degrees), abs=0.15)


def test_a_true_calibration_passes_and_other_faults_get_their_own_names(seen):
    (first, second), frames = seen[0].cameras, seen[1]
    assert check_pair(frames, (first, second)).verdict == "pass"
    longer = replace(second, intrinsics=tuple(np.multiply(second.intrinsics, [1.08, 1.08, 1, 1])))
    assert check_pair(frames, (first, longer)).code == "lens"
    assert "exchanged" in check_pair(frames, (second, first)).text
    dark = check_pair([np.zeros_like(frames[0])], (first, second))
    assert (dark.verdict, dark.code) == ("warn", "poor_view")


@pytest.mark.real_time
def test_check_fails_a_degree_of_pitch_and_passes_once_its_advice_is_followed(waving, tmp_path):
    true, samples = waving
    folder, out = written(tmp_path / "waved", misstated(true, [1, 0, 0]), samples), tmp_path / "found.yaml"

    def checked(*settings):
        settings = f"camera.source=folder:{folder}", f"log.directory={tmp_path}", "link.imu_rate_hz=200", *settings
        pixhawk = Pixhawk(each for each in samples if isinstance(each, ImuSample))
        result = beside(pixhawk, "check", "--seconds", 2, *(word for each in settings for word in ("--set", each)))
        return result.returncode, " ".join(result.stdout.split())

    status, text = checked()
    assert status == 1 and "fail stereo epipolar error 2." in text
    assert f"(stereo_extrinsics). {CAUSES['stereo_extrinsics'].remedy}" in text
    result = run_companion("calibrate", folder, "--out", out)
    assert result.returncode == 0, result.stderr
    poses = [first_from_second(each.cameras) for each in (true, read_calibration([out]))]
    assert np.degrees(angle_between(*poses)) < 0.1
    assert "pass stereo epipolar error 0." in checked(f"calibration={out}")[1]
