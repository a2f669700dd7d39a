"""`calibrate --board`: from pictures, from recordings, and live."""

import shutil
from dataclasses import replace
from itertools import takewhile
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
import yaml
from typer.testing import CliRunner

from companion.calibration.placing import angle_between, first_from_second
from companion.cli.main import app
from companion.config.schema import Config
from companion.preflight import bench, calibrate, guided
from companion.preflight.lens_files import LensFiles
from companion.preflight.lenses import board_of
from companion.preflight.unknown_cameras import to_open
from companion.sim.board import BoardFlight, carried_round_board
from companion.sim.scenario import Scenario
from drivers.errors import InputError
from drivers.recordings.asl.reader import AslRecording
from drivers.recordings.asl.writer import AslWriter
from drivers.recordings.calibration.pictures import PictureFolder, is_picture_folder
from drivers.recordings.calibration.reader import read_calibration
from drivers.samples import Calibration, Frame, ImuSample
from tools.bench.bags import writing_bag

SPEC = "charuco:8x6:0.03"
SCENARIO = Scenario.model_validate(
    {
        "camera": {"width": 320, "height": 200, "rate_hz": 15},
        "rig_errors": {"time_offset_s": 0.03, "rotation_deg": [4, -3, 10]},
    }
)
TRUE = BoardFlight(SPEC, SCENARIO, 1).true_cameras


def companion(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).output


@pytest.fixture(scope="module")
def carried():
    return list(takewhile(lambda each: each.time_ns < 23 * 10**9, carried_round_board(SPEC, SCENARIO, 1)))


@pytest.fixture(scope="module")
def pictures(carried, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pictures")
    for side, name in enumerate(("Left", "Right")):
        (folder / name).mkdir()
        for number, frame in enumerate([each for each in carried if isinstance(each, Frame)][::18]):
            cv2.imwrite(str(folder / name / f"{name}_{number}.png"), frame.images[side])
    return folder


def assert_true_lenses(cameras):
    for found, true in zip(cameras, TRUE, strict=False):
        np.testing.assert_allclose(found.intrinsics, true.intrinsics, atol=0.5)
    if len(cameras) > 1:
        np.testing.assert_allclose(first_from_second(cameras)[:3, 3], [0.075, 0, 0], atol=4e-4)


def assert_true_mounting(cameras):
    for found, true in zip(cameras, TRUE, strict=False):
        assert np.degrees(angle_between(found.imu_from_camera, true.imu_from_camera)) < 0.5
        assert found.time_offset_s == pytest.approx(0.03, abs=0.002)


def test_pictures_give_the_lenses_alone_and_an_earlier_mounting_is_not_lost(pictures, tmp_path):
    out = tmp_path / "lenses.yaml"
    earlier = "# Written by companion calibrate, which replaces this file while this line stands.\nT_cam_imu: 1\n"
    out.write_text(earlier)
    assert "lenses alone" in companion("calibrate", pictures, "--board", SPEC, "--out", out)
    found = read_calibration([out], needs_imu_pose=False)
    assert found.unposed and len(found.cameras) == 2
    assert_true_lenses(found.cameras)
    assert 0 < yaml.safe_load(out.read_text())["cam1"]["intrinsics_std"][0] < 0.5
    assert (tmp_path / "lenses.html").read_text().count("<svg") == 8
    assert (tmp_path / "lenses-earlier.yaml").read_text() == earlier


def test_a_refusal_writes_its_page_and_no_calibration(pictures, tmp_path):
    for file in (pictures / "Left").iterdir():
        image = cv2.imread(str(file))
        image[:, 205:] = 100
        cv2.imwrite(str(tmp_path / file.name), image)
    with pytest.raises(InputError, match=r"Show it at the .*right.*out-refused\.html"):
        companion("calibrate", tmp_path, "--board", SPEC, "--out", tmp_path / "out.yaml")
    assert [each.name for each in tmp_path.glob("out*")] == ["out-refused.html"]


def test_bad_input_names_its_cause(pictures, tmp_path):
    (tmp_path / "mine.html").write_text("mine")
    camera = "--set", "camera.source=/dev/video0"
    for arguments, cause in [
        ((pictures,), "no --board"),
        ((*camera, "--set", f"calibration={tmp_path / 'absent.yaml'}"), "absent.yaml: no such file.*--board"),
        (camera, "No calibration.*--board"),
        ((pictures, "--board", "aprilgrid:6x6:0.088:0.3"), "no usable view.*count its tags"),
        ((pictures, "--board", "chessboard"), "--board chessboard: write it as"),
        ((pictures, "--board", SPEC, "--size", "640x480"), "--size is for a live camera"),
        ((*camera, "--board", SPEC, "--size", "big"), "--size big"),
        ((pictures, "--board", SPEC, "--out", tmp_path / "mine.yaml"), "mine.html: companion did not write"),
    ]:
        with pytest.raises(InputError, match=cause):
            companion("calibrate", "--out", tmp_path / "out.yaml", *arguments)
    assert [each.name for each in tmp_path.iterdir()] == ["mine.html"]


@pytest.mark.parametrize(
    ("names", "moments"),
    [
        ("a10.png a2.PNG ._a2.png notes.txt", [[2], [10]]),
        ("left1.png left2.png right02.png right3.png", [[1, None], [2, 2], [None, 3]]),
        ("cam0/data/7.png cam1/data/7.png", [[7, 7]]),
        ("left/IMG_1.png left/IMG_2.png right/DSC_8.png right/DSC_9.png", [[1, 8], [2, 9]]),
        ("1_L.png 1_R.png", [[1, 1]]),
    ],
)
def test_pictures_are_paired_as_people_name_them(tmp_path, names, moments):
    for file in (tmp_path / name for name in names.split()):
        file.parent.mkdir(parents=True, exist_ok=True)
        shade = int("0" + "".join(filter(str.isdigit, file.name)))
        file.write_bytes(cv2.imencode(".png", np.full((4, 6), shade, np.uint8))[1].tobytes())
    assert is_picture_folder(tmp_path)
    assert [
        [None if each is None else each[0, 0] for each in images] for _, images in PictureFolder(tmp_path)
    ] == moments


def test_damaged_and_odd_pictures_are_skipped(pictures, tmp_path, caplog):
    folder = shutil.copytree(pictures / "Left", tmp_path / "one" / "cam0")
    (folder / "cut.png").write_bytes((folder / "Left_0.png").read_bytes()[:200])
    cv2.imwrite(str(folder / "a.png"), cv2.resize(cv2.imread(str(folder / "Left_0.png")), (400, 250)))
    companion("calibrate", folder.parent, "--board", SPEC, "--out", tmp_path / "out.yaml")
    assert "cut.png: its 200 bytes do not decode" in caplog.text and "a.png is 400x250" in caplog.text
    assert_true_lenses(read_calibration([tmp_path / "out.yaml"], needs_imu_pose=False).cameras)


def test_a_recording_with_no_calibration_gives_a_whole_one(carried, tmp_path, monkeypatch):
    monkeypatch.setattr(calibrate, "_flown", lambda *_: (None, {}))  # the live test runs the odometry
    with AslWriter(tmp_path / "waved", Calibration(TRUE[:1])) as writer:
        for sample in carried[: len(carried) // 3]:
            writer.write(replace(sample, images=sample.images[:1]) if isinstance(sample, Frame) else sample)
    (tmp_path / "waved/mav0/cam0/sensor.yaml").unlink()
    with pytest.raises(InputError, match="--board"):
        companion("calibrate", tmp_path / "waved", "--out", tmp_path / "out.yaml")
    companion("calibrate", tmp_path / "waved", "--board", SPEC, "--out", tmp_path / "out.yaml")
    assert_true_lenses(cameras := read_calibration([tmp_path / "out.yaml"]).cameras)
    assert_true_mounting(cameras)


def test_stills_in_a_bag_with_no_calibration_and_no_imu_give_the_lenses(carried, tmp_path):
    frames = [each for each in carried if isinstance(each, Frame)][::18]
    with writing_bag(tmp_path / "stills.bag", "bag") as writer:
        for number, frame in enumerate(frames):
            writer.image("/cam0/image_raw", 10**9 + number * 5 * 10**7, frame.images[0])
    said = companion("calibrate", tmp_path / "stills.bag", "--board", SPEC, "--out", tmp_path / "out.yaml")
    assert "no IMU" in said
    assert_true_lenses(read_calibration([tmp_path / "out.yaml"], needs_imu_pose=False).cameras)


class Hardware:
    """An autopilot and a side-by-side USB camera. Time passes only when they are read, so the load does not matter."""

    imu_rate_hz, unavailable_reason = 200, None
    clock = SimpleNamespace(host_minus_timeline_ns=0, timeline=SimpleNamespace(boot_offset_ns=0))
    take_events = descriptors = watch = close = read_imu = staticmethod(lambda *_: [])

    def __init__(self, samples, monkeypatch):
        self.samples, self.now_ns, self.frame = iter(samples), 0, None
        time = SimpleNamespace(monotonic=lambda: self.now_ns / 1e9, monotonic_ns=lambda: self.now_ns)
        for module in bench, calibrate, guided:
            monkeypatch.setattr(module, "time", time)
        monkeypatch.setattr(bench, "_LONGEST_WAIT_S", 0)
        monkeypatch.setattr(bench, "configured_autopilot", lambda *_, **__: self)
        monkeypatch.setattr(bench.rig, "open_configured", lambda *_: self)

    def poll(self, _):
        sample = next(self.samples, None)
        self.now_ns = sample.time_ns if sample else self.now_ns + 10**8
        self.frame = Frame(sample.time_ns, (np.hstack(sample.images),)) if isinstance(sample, Frame) else None
        return [sample] if isinstance(sample, ImuSample) else []

    def read(self, _):
        return self.frame


def test_live_it_guides_an_unknown_pair_to_a_whole_calibration(carried, monkeypatch, tmp_path):
    Hardware(carried, monkeypatch)
    settings = {
        "camera": {"source": "/dev/video0"},
        "calibration": [tmp_path / "out.yaml"],
        "log": {"directory": tmp_path},
    }
    said, watched = [], []
    outcome = guided.live(
        board_of(SPEC), Config.model_validate(settings), None, 7, id, said.append, lambda *each: watched.append(each)
    )
    LensFiles(tmp_path / "out.yaml", "Ours.").write(outcome)
    cameras = read_calibration([tmp_path / "out.yaml"]).cameras
    assert len(cameras) == 2 and outcome.mounted.refinement.readout_s == 0
    assert_true_lenses(cameras)
    assert_true_mounting(cameras)
    assert any("Show it at the" in each for each in said) and "rock the aircraft" in watched[-1][3]
    frame, corners, coverage, _ = watched[0]
    assert len(frame.images) == 2 and [each.shape[1] for each in corners] == [2, 2] and len(corners[0]) > 8
    assert not coverage[1].any() and (watched[-1][2][1] > 0).mean() > 0.8


def test_live_the_lenses_are_kept_if_the_mounting_fails(carried, monkeypatch, tmp_path):
    frames = [replace(each, images=each.images[:1]) for each in carried if isinstance(each, Frame)]
    Hardware(frames, monkeypatch)
    settings = "--set", "camera.source=/dev/video0", "--set", f"log.directory={tmp_path}"
    with pytest.raises(InputError, match=r"lenses are kept.*out-lenses\.yaml"):
        companion("calibrate", "--board", SPEC, "--seconds", 3, "--out", tmp_path / "out.yaml", *settings)
    assert not (tmp_path / "out.yaml").exists()
    assert_true_lenses(read_calibration([tmp_path / "out-lenses.yaml"], needs_imu_pose=False).cameras)


def test_the_size_option_tells_the_driver_of_a_pair():
    cameras = to_open("/dev/video0", Calibration(()), "1280x480").cameras
    assert [(each.width, each.height) for each in cameras] == [(640, 480)] * 2
    assert not to_open("oak", Calibration(()), None).cameras
    with pytest.raises(InputError, match="--size"):
        to_open("/dev/video0", Calibration(()), "wide")


def test_marker_prints_a_board_and_the_command_for_it(tmp_path):
    said = companion("marker", "--board", SPEC, "--paper", "A4", "--out", tmp_path / "board.pdf")
    assert "one page" in said and f"calibrate --board {SPEC}" in said
    assert (tmp_path / "board.pdf").read_bytes().startswith(b"%PDF")
    with pytest.raises(InputError, match="--size is for a pad"):
        companion("marker", "--board", SPEC, "--size", 0.3, "--out", tmp_path / "board.pdf")


def test_the_real_aprilgrid_agrees_with_its_published_calibration(shared_data, tmp_path):
    pictures, out = shared_data / "boards/euroc_aprilgrid", tmp_path / "out.yaml"
    companion("calibrate", pictures, "--board", "aprilgrid:6x6:0.088:0.3", "--out", out)
    found = read_calibration([out], needs_imu_pose=False).cameras
    reference = AslRecording(shared_data / "euroc_mh01_stereo").calibration.cameras
    np.testing.assert_allclose(*([each.intrinsics for each in cameras] for cameras in (found, reference)), rtol=0.01)
    np.testing.assert_allclose(first_from_second(found)[:3, 3], first_from_second(reference)[:3, 3], atol=0.001)


def test_the_real_fisheye_fits(shared_data, tmp_path):
    pictures, out = shared_data / "boards/fisheye_chessboard", tmp_path / "out.yaml"
    assert "over 15 views" in companion("calibrate", pictures, "--board", "chessboard:8x6:0.0325", "--out", out)
    camera = yaml.safe_load(out.read_text())["cam0"]
    assert camera["distortion_model"] == "equidistant" and camera["reprojection_error_px"] < 0.35
