"""Finding the camera's mounting, and keeping silent on a wrong one."""

from dataclasses import replace
from itertools import takewhile

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from companion.calibration.placing import centre_of, placed
from companion.config.schema import Config
from companion.estimator import Estimator, Wiring
from companion.inertial.buffer import ImuBuffer
from companion.preflight.calibrate import from_recording
from companion.sim.autopilot.pixhawk import Pixhawk
from companion.vision.camera_imu import started_tier
from companion.vision.extrinsics import says_rotation_is_wrong
from companion.vision.extrinsics.checks import RotationCheck
from drivers.errors import InputError
from drivers.recordings.asl.reader import AslRecording
from drivers.recordings.asl.writer import AslWriter
from drivers.recordings.calibration.reader import read_calibration
from drivers.samples import CameraImuSample, Frame, ImuSample, VisionStart
from tests.commands import run_companion
from tests.preflight.playing import beside
from tests.preflight.waving import waved
from tools.bench.calibration import calibrated_with_offset

pytestmark = pytest.mark.real_time


@pytest.fixture(scope="module")
def waving():
    return waved(9, time_offset_s=0.04, stereo=True)


def turned(calibration, degrees):
    rotation = Rotation.from_rotvec(degrees, degrees=True).as_matrix() @ calibration.cameras[0].imu_from_camera[:3, :3]
    return replace(calibration, cameras=placed(calibration.cameras, rotation, centre_of(calibration.cameras)))


def written(folder, calibration, samples):
    with AslWriter(folder, calibration) as writer:
        for sample in samples:
            writer.write(sample)
    return folder


def degrees_between(one, other):
    rotations = (Rotation.from_matrix(each.imu_from_camera[:3, :3]) for each in (one, other))
    return np.degrees((next(rotations).inv() * next(rotations)).magnitude())


@pytest.mark.parametrize("is_live", [False, True])
def test_it_writes_a_kalibr_file_with_the_true_mounting(waving, tmp_path, is_live):
    true, samples = waving
    wrong = turned(true, [0, 0, 180])
    wrong = replace(wrong, cameras=tuple(replace(each, time_offset_s=0.0) for each in wrong.cameras))
    folder, out = written(tmp_path / "waved", wrong, samples), tmp_path / "found.yaml"
    if is_live:
        settings = "--set", f"camera.source=folder:{folder}", "--set", f"log.directory={tmp_path}"
        result = beside(
            Pixhawk(each for each in samples if isinstance(each, ImuSample)),
            "calibrate",
            "--out",
            out,
            "--seconds",
            7,
            *settings,
        )
    else:
        result = run_companion("calibrate", folder, "--out", out)
    assert result.returncode == 0, result.stderr
    for found, camera in zip(read_calibration([out]).cameras, true.cameras, strict=True):
        assert degrees_between(found, camera) < 1 and found.time_offset_s == pytest.approx(0.04, abs=0.002)
        np.testing.assert_allclose(found.imu_from_camera[:3, 3], camera.imu_from_camera[:3, 3], atol=0.002)


@pytest.mark.parametrize("factor", [1.0, 1.06])
def test_a_wrong_lens_is_corrected_and_a_right_one_is_left_alone(waving, tmp_path, factor):
    true, samples = waving
    intrinsics = tuple(np.multiply(true.cameras[0].intrinsics, [factor, factor, 1, 1]))
    stated = replace(true, cameras=tuple(replace(each, intrinsics=intrinsics) for each in true.cameras))
    result = from_recording(AslRecording(written(tmp_path, stated, samples)), Config(), None, lambda _: None)
    for found, camera in zip(result.calibration.cameras, true.cameras, strict=True):
        assert found.intrinsics[0] == pytest.approx(camera.intrinsics[0], rel=0.02 * (factor != 1))
        assert degrees_between(found, camera) < 1


def test_an_aircraft_that_lies_still_gives_no_calibration(tmp_path):
    with pytest.raises(InputError, match="too little rotation"):
        from_recording(AslRecording(written(tmp_path / "still", *waved(4, sway=0))), Config(), None, lambda _: None)


def test_the_real_clip_with_an_injected_offset(shared_data):
    degrees, offset_s = calibrated_with_offset(AslRecording(shared_data / "euroc_mh01_stereo"), 0.04)
    assert degrees < 1 and offset_s == pytest.approx(0.04, abs=0.002)


@pytest.mark.parametrize("degrees", [[0, 0, 180], [0, 90, 0], [90, 0, 0], [0, 0, 0]])
def test_no_pose_comes_of_a_rotation_that_contradicts_the_gyro(waving, degrees):
    true, samples = waving
    estimator = Estimator(Config(), Wiring(turned(true, degrees)))
    poses = [pose for sample in samples[: len(samples) // 2] if (pose := estimator.step(sample))]
    is_named = any("contradicts the gyro" in event.text for event in estimator.events)
    assert (is_named, bool(poses)) == (any(degrees), not any(degrees))


@pytest.mark.parametrize("name", ["euroc_mh01_stereo", "euroc_mh05_mono"])
def test_on_real_clips_only_a_wrong_rotation_is_contradicted(shared_data, name):
    clip = AslRecording(shared_data / name)
    imu = ImuBuffer(clip.imu_noise, Config().imu)
    watches = [RotationCheck(turned(clip.calibration, [0, each, 0]).cameras[0], imu) for each in (0, 3, 90)]
    said = np.zeros(3, bool)
    for sample in takewhile(lambda each: each.time_ns < clip.start_ns + 10**10, clip.samples()):
        if isinstance(sample, ImuSample):
            imu.add(sample)
        elif isinstance(sample, Frame) and len(imu) > 1:
            for watch in watches:
                watch.add(min(sample.time_ns, imu.newest_ns), sample.images[0], np.zeros(3))
            said |= [each.is_contradicted for each in watches]
    assert said.tolist() == [False, False, True]


@pytest.mark.parametrize("degrees", [[0, 0, 180], [0, 0, 90], [0, 90, 0], [0, 0, 0]])
def test_with_the_cameras_own_imu_the_two_imus_must_agree(waving, degrees):
    true, samples = waving
    tier = started_tier(VisionStart(0, 0, turned(true, degrees)), Config.model_validate({"imu": {"source": "camera"}}))
    mount, results = true.cameras[0].imu_from_camera[:3, :3], []
    for sample in samples[: len(samples) // 2]:
        results += tier.feed(sample)
        if isinstance(sample, ImuSample):
            results += tier.feed(
                CameraImuSample(sample.time_ns - 40 * 10**6, sample.gyro @ mount, sample.accel @ mount)
            )
    assert says_rotation_is_wrong(results[-1]) == any(degrees)


@pytest.mark.parametrize("degrees", [[0, 0, 180], [0, 0, 0]])
def test_after_a_restart_a_contradiction_stands_until_the_rotation_is_confirmed(waving, degrees):
    true, samples = waving
    tier = started_tier(VisionStart(0, 0, turned(true, degrees)), Config(), is_contradicted=True)
    verdicts = [says_rotation_is_wrong(each) for sample in samples[: len(samples) // 2] for each in tier.feed(sample)]
    assert verdicts[0] and all(verdicts) == verdicts[-1] == any(degrees)
