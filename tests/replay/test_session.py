import json
import shutil

import pytest

from companion.config.loading import load_config
from companion.config.schema import Config
from companion.estimator import Estimator, Wiring
from companion.replay import replay
from companion.replay.drops import parse_drop
from companion.report.measures import ate, trajectory_of
from drivers.errors import InputError
from drivers.recordings.asl.reader import AslRecording
from drivers.recordings.text.tum import read_tum
from drivers.samples import NS_PER_S, Calibration, OdometryLost, OdometryPose
from tests.recordings.folders import STORED
from tests.replay.still import DURATION_S, START_NS, write_still


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return write_still(tmp_path_factory.mktemp("still"))


@pytest.fixture(scope="module")
def results(original, tmp_path_factory):
    out = tmp_path_factory.mktemp("results")
    replay(AslRecording(original), Config(), out)
    return out


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "still")


def run(folder, *drops, settings=()):
    out = folder.parent / "out"
    summary = replay(AslRecording(folder), load_config([], settings), out, list(map(parse_drop, drops)), report=False)
    return summary, (out / "trajectory.tum").read_text()


def test_the_results(results):
    summary = json.loads((results / "summary.json").read_text())
    assert (summary["frames"], summary["restarts"], summary["scale"], summary["origin"]) == (81, [], 1.0, None)
    assert summary["ate_m"] < 0.02 and summary["coverage"] > 0.5
    assert summary["poses"] == pytest.approx(30 * DURATION_S * summary["coverage"], abs=3)
    assert read_tum(results / "trajectory.tum").times_ns[0] > START_NS
    assert load_config([results / "config.yaml"], []) == Config()
    assert "Error north" in (results / "report.html").read_text("utf-8")


def test_poses_depend_on_neither_the_future_nor_the_truth(folder, results):
    shutil.rmtree(folder / "mav0/state_groundtruth_estimate0")
    summary, early = run(folder, "camera:3..", "imu:3..")
    assert early and (results / "trajectory.tum").read_text().startswith(early)
    assert "ate_m" not in summary and summary["frames"] == 60


def test_the_estimator_alone_gives_the_same_poses(original, results):
    recording, seen = AslRecording(original), []
    estimator = Estimator(Config(), Wiring(recording.calibration, on_result=seen.append))
    poses = [pose for sample in recording.samples() if (pose := estimator.step(sample))]
    assert ate(trajectory_of(poses), read_tum(results / "trajectory.tum")) < 1e-6
    odometry = [each for each in seen if isinstance(each, OdometryPose)]
    assert estimator.events and ate(trajectory_of(odometry), recording.truth()) < 0.02


def test_each_new_epoch_is_one_restart():
    estimator = Estimator(Config(), Wiring(Calibration(())))
    for time_ns in range(6):
        estimator.step(OdometryLost(time_ns, time_ns // 2, ""))
    assert estimator.restarts_ns == [2, 4]


def test_poses_stop_soon_after_the_camera(folder):
    _, text = run(folder, "camera:2.5..", settings=["output.max_coast_s=0.3"])
    assert float(text.splitlines()[-1].split()[0]) - START_NS / NS_PER_S == pytest.approx(2.75, abs=0.1)


def test_a_camera_dropped_throughout_is_never_read(folder):
    shutil.rmtree(folder / "mav0/cam0/data")
    assert run(folder, "cam0", "imu:0.2..")[0]["frames"] == 81


def test_no_pose_is_said_and_no_old_report_is_left(folder, results, caplog):
    out = shutil.copytree(results, folder.parent / "out")
    summary, text = run(folder, "camera")
    assert (text, summary["ate_m"], summary["coverage"]) == ("", None, 0)
    assert "no pose came out" in caplog.text and not (out / "report.html").exists()


def test_a_configured_calibration_replaces_the_recordings(folder):
    (folder / "mav0/cam0/sensor.yaml").write_text("spoilt: [")
    with pytest.raises(InputError, match="calibration is for 64x48"):
        run(folder, settings=[f"calibration={STORED / 'camchain.yaml'}"])


@pytest.mark.parametrize(("sensors", "cause"), [(["imu0"], "no IMU"), (["cam0", "cam1"], "no camera")])
def test_a_missing_sensor_is_named_before_anything_is_written(folder, sensors, cause):
    for sensor in sensors:
        shutil.rmtree(folder / "mav0" / sensor)
    with pytest.raises(InputError, match=cause):
        run(folder)
    assert not (folder.parent / "out").exists()
