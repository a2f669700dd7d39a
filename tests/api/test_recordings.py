"""A program that follows the design's example gets the very poses of `replay`, from every kind of recording."""

import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import companion
from companion.cli.main import app
from companion.sim.scenario import OdometrySettings
from drivers.recordings.asl.reader import AslRecording
from drivers.recordings.asl.writer import AslWriter
from drivers.recordings.text.tum import write_tum
from tests.recordings.logs import tlog
from tests.replay.still import write_still
from tests.sim.flights import fly
from tools.bench.bags import writing_bag

ROOT = Path(__file__).parents[2]
FLIGHT_LOG = ROOT / "tests/flightlog/stored/version-1.mcap"
SHORTENED = ["imu:2..", "camera:2.."]


@pytest.fixture(scope="module")
def still(tmp_path_factory):
    return write_still(tmp_path_factory.mktemp("still") / "flight")


def lines_of(recording, config=None):
    estimator = companion.Estimator(config or recording.config)
    return [
        " ".join(
            [
                f"{pose.time_ns // 10**9}.{pose.time_ns % 10**9:09d}",
                *(f"{each:.6f}" for each in pose.position),
                *(f"{each:.9f}" for each in pose.quaternion_xyzw),
            ]
        )
        for sample in recording
        for pose in estimator.push(sample)
    ]


@pytest.fixture
def same_as_replay(tmp_path):
    def compare(path, **options):
        words = ["replay", path, "--out", tmp_path / "out", "--no-report"]
        for name, value in options.items():
            for each in value if isinstance(value, list) else [value]:
                words += ["--set" if name == "overrides" else f"--{name}", each]
        assert CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False).exit_code == 0
        with companion.open_recording(str(path), **options) as recording:
            lines = lines_of(recording)
        assert len(lines) > 10 and lines == (tmp_path / "out/trajectory.tum").read_text().splitlines()

    return compare


def test_a_zipped_folder_on_its_second_camera(same_as_replay, still, tmp_path):
    same_as_replay(shutil.make_archive(tmp_path / "flight", "zip", still), drop=[*SHORTENED, "cam0"])


def test_a_bag_with_a_calibration_from_the_config(same_as_replay, still, tmp_path):
    with writing_bag(tmp_path / "a.bag", "bag") as bag:
        bag.samples(AslRecording(still).samples())
    same_as_replay(tmp_path / "a.bag", overrides=[f"calibration={still}"], drop=SHORTENED)


@pytest.mark.parametrize("source", ["odom0", "file", "markers"])
def test_outside_odometry(same_as_replay, tmp_path, source):
    flight, folder = fly(duration_s=7, odometry=OdometrySettings(rate_hz=10)), tmp_path / "flight"
    with AslWriter(folder, flight.calibration, flight.imu_from_sensor) as writer:
        for sample in *flight.autopilot_samples(), *(flight.frames() if source == "markers" else ()):
            writer.write(sample)
    write_tum(tmp_path / "slam.tum", flight.truth())
    if source == "markers":
        (folder / "companion.yaml").write_text("markers: [{dictionary: 4X4_50, id: 7, size_m: 0.5}]\n")
    scaled = ["odometry.scale=1"]
    same_as_replay(folder, overrides=scaled, **({} if source == "odom0" else {"odometry": tmp_path / "slam.tum"}))


def test_a_telemetry_log(same_as_replay, tmp_path):
    (tmp_path / "link.tlog").write_bytes(tlog(list(fly(duration_s=4).autopilot_samples())))
    same_as_replay(tmp_path / "link.tlog")


@pytest.mark.parametrize("vision", ["images", "logged"])
def test_our_own_flight_log(same_as_replay, vision):
    same_as_replay(FLIGHT_LOG, vision=vision)


@pytest.mark.parametrize(
    ("path", "seconds"),
    [("kitti", 2), ("flight_logs/px4_quad_fast_hard_ending.ulg", 4), ("flight_logs/ardupilot_quad_log171.bin", 40)],
)
def test_real_recordings(same_as_replay, shared_data, path, seconds):
    same_as_replay(shared_data / path, drop=[f"imu:{seconds}..", f"camera:{seconds}.."])


def test_a_recording_can_be_read_again_until_it_is_closed_and_its_config_can_be_copied():
    with companion.open_recording(FLIGHT_LOG, vision="images") as recording:
        assert lines_of(recording) == lines_of(recording, pickle.loads(pickle.dumps(recording.config.model_copy())))
        assert all(isinstance(each, companion.Sample) for each in recording)
        with pytest.raises(companion.InputError, match=r"a flight log's.*\.config"):
            lines_of(recording, companion.load_config())
    with pytest.raises(companion.InputError, match="closed"):
        iter(recording)


def test_the_example_prints_a_tum_file():
    command = [sys.executable, ROOT / "examples/replay_recording.py"]
    printed = subprocess.check_output([*command, FLIGHT_LOG], text=True).splitlines()
    with companion.open_recording(FLIGHT_LOG) as recording:
        np.testing.assert_allclose(np.loadtxt(printed), np.loadtxt(lines_of(recording)), atol=1e-6)
