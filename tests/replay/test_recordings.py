"""Bags, zips and calibrations of every kind, through the commands."""

import shutil
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose

from companion import rig
from companion.calibration.pairing import are_swapped
from companion.calibration.placing import angles_deg_of
from companion.config.loading import load_config
from companion.preflight.files import check_files, read_files
from companion.replay.inputs import choose_inputs
from companion.replay.opening import open_with_config
from companion.replay.session import replay
from drivers.errors import InputError
from drivers.recordings.asl.reader import AslRecording
from drivers.recordings.asl.writer import AslWriter
from drivers.recordings.calibration.kalibr import write_camchain
from drivers.samples import Calibration, Frame
from tests.commands import run_companion
from tests.replay.still import write_still
from tools.bench.bags import writing_bag


@pytest.fixture(scope="module")
def still(tmp_path_factory):
    return write_still(tmp_path_factory.mktemp("still") / "flight")


def poses(path, out, *settings):
    replay(*open_with_config(path, [], [], settings), out, report=False)
    return (out / "trajectory.tum").read_text().splitlines()


def test_real_images_give_the_same_poses_from_a_folder_a_zip_and_a_bag(shared_data, tmp_path):
    clip = AslRecording(shared_data / "euroc_mh01_stereo")
    with AslWriter(tmp_path / "clip", clip.calibration) as folder, writing_bag(tmp_path / "a.bag", "bag") as bag:
        for sample in islice(clip.samples(), 330):
            folder.write(sample)
            bag.samples([sample])
    shutil.make_archive(tmp_path / "clip", "zip", tmp_path, "clip")
    expected = poses(tmp_path / "clip", tmp_path / "out")
    assert len(expected) > 10 and poses(tmp_path / "clip.zip", tmp_path / "out") == expected
    assert poses(tmp_path / "a.bag", tmp_path / "out", f"calibration={tmp_path / 'clip.zip'}") == expected


def test_topics_named_by_option_and_by_kalibr_reach_an_export(still, tmp_path):
    recording = AslRecording(still)
    with writing_bag(tmp_path / "bag", "mcap") as bag:
        for sample in islice(recording.samples(), 30):
            for name, image in zip(("/a", "/b"), sample.images, strict=True) if isinstance(sample, Frame) else ():
                bag.image(name, sample.time_ns, image)
            for name in () if isinstance(sample, Frame) else ("/imu/data", "/imu/data_raw"):
                bag.imu(sample, name)
    write_camchain(file := tmp_path / "rig.yaml", recording.calibration, "")
    file.write_text(
        file.read_text().replace("cam0:", "cam0:\n  rostopic: /a").replace("cam1:", "cam1:\n  rostopic: /b")
    )
    command = "export", tmp_path / "bag/bag.mcap", "--out", tmp_path / "out", "--set", f"calibration={file}"
    unsure = run_companion(*command)
    assert unsure.returncode == 2 and "imu0 could be any of /imu/data (" in unsure.stderr
    assert run_companion(*command, "--topic", "imu0=/imu/data_raw").returncode == 0
    ours, theirs = (
        next(s for s in AslRecording(p).samples() if isinstance(s, Frame)) for p in (still, tmp_path / "out/asl")
    )
    assert np.array_equal(ours.images, theirs.images)


def test_an_export_keeps_the_corrected_baseline(still, tmp_path):
    assert run_companion("export", still, "--out", tmp_path, "--set", "camera.baseline_scale=1.04").returncode == 0
    assert load_config([tmp_path / "asl/companion.yaml"], []).camera.baseline_scale == 1.04


@pytest.fixture
def unposed(still, tmp_path):
    write_camchain(file := tmp_path / "camchain.yaml", AslRecording(still).calibration, "")
    document = yaml.safe_load(file.read_text())
    for name in "cam0", "cam1":
        del document[name]["T_cam_imu"]
    file.write_text(yaml.safe_dump(document))
    return f"calibration={file}"


def test_the_config_poses_a_calibration_that_lacks_the_imu(still, unposed):
    def calibrations(config):
        yield lambda: choose_inputs(AslRecording(still), config, [], None).calibration
        yield lambda: rig.calibration_of_files(config, "/dev/video0")
        yield lambda: read_files(config)[1]

    for read in calibrations(load_config([], [unposed])):
        with pytest.raises(
            InputError, match=r"camchain.yaml: cam0: the IMU's pose is missing. Set camera.rotation_deg"
        ):
            read()
    config = load_config([], [unposed, "camera.rotation_deg=[0, -45, 0]", "camera.position_m=[0.2, 0, 0]"])
    for read in calibrations(config):
        left, right = (each.imu_from_camera for each in read().cameras)
        assert_allclose(angles_deg_of(left[:3, :3]), [0, -45, 0], atol=1e-9)
        assert_allclose([left[:3, 3], right[:3, 3]], [[0.2, -0.05, 0], [0.2, 0.05, 0]], atol=1e-9)
    findings = check_files(config, *read_files(config), is_offline=True)
    assert [each.verdict for each in findings if each.topic == "calibration"] == ["pass"]


def test_swapped_cameras_warn_in_a_check_and_stop_a_replay(still, tmp_path):
    write_camchain(file := tmp_path / "rig.yaml", Calibration(AslRecording(still).calibration.cameras[::-1]), "")
    config = load_config([], [f"calibration={file}"])
    assert any("may be swapped" in each.text for each in check_files(config, *read_files(config), is_offline=True))
    with pytest.raises(InputError, match=r"sign reversed, or with the cameras exchanged, and do not tell.*swapped"):
        poses(still, tmp_path / "out", f"calibration={file}")


def rotated(camera):
    """The same camera, with its image rotated by a quarter to the left."""
    (fx, fy, cx, cy), (k1, k2, p1, p2) = camera.intrinsics, camera.distortion
    old_from_new = np.array([[0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1.0]])
    lens = {"intrinsics": (fy, fx, cy, camera.width - 1 - cx), "distortion": (k1, k2, -p2, p1)}
    return replace(
        camera, width=camera.height, height=camera.width, imu_from_camera=camera.imu_from_camera @ old_from_new, **lens
    )


def test_real_images_tell_a_swap_whichever_way_up_the_rig_is(shared_data):
    clip = AslRecording(shared_data / "euroc_mh01_stereo")
    images, cameras = next(each for each in clip.samples() if isinstance(each, Frame)).images, clip.calibration.cameras
    for _ in range(4):
        exchanged = [replace(one, imu_from_camera=other.imu_from_camera) for one, other in (cameras, cameras[::-1])]
        assert are_swapped(images, cameras) is False and are_swapped(images[::-1], cameras[::-1]) is False
        assert are_swapped(images[::-1], cameras) and are_swapped(images, exchanged)
        images, cameras = [np.rot90(each).copy() for each in images], list(map(rotated, cameras))


def test_a_blank_or_far_scene_tells_nothing(still):
    recording = AslRecording(still)
    image, cameras = (
        next(each for each in recording.samples() if isinstance(each, Frame)).images[0],
        recording.calibration.cameras,
    )
    for pair in (0 * image, 0 * image), (image, 0 * image), (image, np.roll(image, 1, axis=1)):
        assert are_swapped(pair, cameras) is None
