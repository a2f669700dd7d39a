"""Which odometry a replay takes, and what it refuses."""

import shutil

import numpy as np
import pytest

from companion.config.loading import load_config
from companion.replay.drops import parse_drop
from companion.replay.inputs import choose_inputs
from drivers.errors import InputError
from drivers.recordings.opening import open_recording
from drivers.samples import NS_PER_S, ExternalPose, Frame
from tests.mavlink.desk import only
from tests.replay.still import START_NS, write_still

FROM_FOLDER, FROM_FILE = 1, 2  # each source's x


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = write_still(tmp_path_factory.mktemp("still"))
    (folder / "mav0/odom0").mkdir()
    rows = (f"{START_NS + step * NS_PER_S // 10},{FROM_FOLDER},0,0,1,0,0,0\n" for step in range(40))
    (folder / "mav0/odom0/data.csv").write_text("".join(rows))
    (folder / "mav0/odom0/sensor.yaml").write_text(f"T_BS: {np.eye(4).tolist()}")
    return folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "still")


def choose(path, source="auto", drops=(), file=None, without=()):
    for sensor in without:
        shutil.rmtree(path / "mav0" / sensor)
    config = load_config([], [f"odometry.source={source}"])
    return choose_inputs(open_recording(path), config, list(map(parse_drop, drops)), file)


def tum(folder, times_s):
    path = folder.parent / "track.tum"
    path.write_text("".join(f"{time_s} {FROM_FILE} 0 0 0 0 0 1\n" for time_s in times_s))
    return path


@pytest.mark.parametrize(
    ("options", "cameras", "outside"),
    [
        ({}, 2, set()),
        ({"source": "vio"}, 2, set()),
        ({"drops": ["camera:1..", "cam0"]}, 1, set()),
        ({"source": "external"}, 0, {FROM_FOLDER}),
        ({"drops": ["camera"]}, 0, {FROM_FOLDER}),
        ({"drops": ["cam0", "cam1"]}, 0, {FROM_FOLDER}),
        ({"without": ["cam0", "cam1"]}, 0, {FROM_FOLDER}),
        ({"drops": ["camera", "odom0"]}, 0, set()),
    ],
)
def test_one_source_reaches_the_estimator(folder, options, cameras, outside):
    inputs = choose(folder, **options)
    samples = list(inputs.samples)
    assert len(inputs.calibration.cameras) == cameras and bool(only(Frame, samples)) == bool(cameras)
    assert {pose.position[0] for pose in only(ExternalPose, samples)} == outside
    assert not outside or np.array_equal(inputs.wiring.imu_from_sensor, np.eye(4))


def test_a_file_wins_and_has_no_known_mount(folder, caplog):
    inputs = choose(folder, "vio", file=tum(folder, np.arange(0, 20, 0.25)))
    samples = list(inputs.samples)
    assert [pose.position[0] for pose in only(ExternalPose, samples)] == [FROM_FILE] * 17
    assert np.diff([sample.time_ns for sample in samples]).min() >= 0
    assert not only(Frame, samples) and inputs.wiring.imu_from_sensor is None and not caplog.text


def test_slow_odometry_is_warned_of(folder, caplog):
    choose(folder, file=tum(folder, np.arange(7, 11, 0.5)))
    assert "track.tum: Odometry at only 2 Hz" in caplog.text


@pytest.mark.parametrize(
    ("times_s", "words"),
    [([0, 1], r"\(0.000 to 1.000 s\) miss the recording's \(7.000 to 11.000 s\)"), ([], "fewer than two poses")],
)
def test_a_file_that_is_of_no_use_is_refused(folder, times_s, words):
    with pytest.raises(InputError, match=f"track.tum: .*{words}"):
        choose(folder, file=tum(folder, times_s))


@pytest.mark.parametrize(
    ("source", "without", "words"),
    [
        ("auto", ["cam0", "cam1", "odom0"], "nothing to navigate by.*--odometry"),  # though it has its truth
        ("external", ["odom0"], "no outside odometry.*--odometry"),
        ("vio", ["cam0", "cam1"], "no camera"),
    ],
)
def test_a_missing_source_is_named(folder, source, without, words):
    with pytest.raises(InputError, match=words):
        choose(folder, source, without=without)


def test_a_radios_log_is_too_slow_but_a_50_hz_log_will_do(shared_data, caplog):
    choose(shared_data / "flight_logs/ardupilot_quad_log171.bin")
    assert not caplog.text
    with pytest.raises(InputError, match=r"4\.2 Hz, too slow.*SD card"):
        choose(shared_data / "flight_logs/ardupilot_plane_cuav2018.tlog")
