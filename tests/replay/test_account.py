"""What `replay` and `inspect` say of a recording."""

import json
import shutil

import pytest
from typer.testing import CliRunner

from companion.cli.main import app
from companion.replay.account import inspected
from companion.replay.drops import parse_drop
from companion.replay.opening import open_with_config
from companion.replay.session import replay
from tests.recordings.folders import copy_flight
from tests.recordings.mavros import GEOID_M, write_mavros
from tests.recordings.moving import IMU, changed, folder_of, pose_rows, table
from tests.recordings.test_kitti import make_drive


def account_of(path, *settings, topics=(), odometry=None):
    return inspected(*open_with_config(path, topics, [], settings), odometry)[0]


def reasons(account):
    return {each.sensor or each.source: each.notes[0] for each in account.sources if not each.is_used}


def test_inspect_gives_sensors_rates_gaps_clock_and_calibration(tmp_path):
    flight = copy_flight(tmp_path)
    table(flight / "mav0/imu0/data.csv", IMU[:100] + IMU[150:200])
    (flight / "mav0/leica0").mkdir()
    result = CliRunner().invoke(app, ["inspect", str(flight)])
    assert result.exit_code == 0
    for words in (
        "it starts at 1700000000.000 s, which is 2023-11-14 22:13:20 UTC",
        "imu0 from mav0/imu0/data.csv: 150 at 100 Hz, 0.00 to 1.99 s, 1 gap of 510 ms",
        "Not used   leica0: no sensor of this name is read",
        "cam1 from the recording: 64x48",
        "8.0 cm from the first",
    ):
        assert words in result.stdout


def test_inspect_says_what_it_can_of_a_recording_that_is_refused(tmp_path):
    shutil.rmtree((flight := copy_flight(tmp_path)) / "mav0/imu0")
    result = CliRunner().invoke(app, ["inspect", str(flight), "--json"])
    assert "no IMU is read" in str(result.exception)
    assert [each["samples"] for each in json.loads(result.stdout)["sources"] if each["sensor"] == "cam0"] == [2]


def test_each_sensor_that_is_passed_over_has_its_reason(tmp_path):
    flight = folder_of(copy_flight(tmp_path), odom0=pose_rows(100)[:2])
    assert reasons(account_of(flight, "gps.fuse=false")) == {
        "gps0": "gps.fuse is off",
        "odom0": "the cameras are the odometry",
    }
    external = reasons(account_of(flight, "odometry.source=external"))
    assert external == dict.fromkeys(("cam0", "cam1"), "the odometry is external")
    assert reasons(account_of(flight, f"calibration={flight}/mav0/cam0"))["cam1"] == "it has no calibration"


def test_a_mavros_bag_navigates_by_its_attitude_and_velocity_and_marks_its_origin(tmp_path):
    printed = []
    opened = open_with_config(write_mavros(tmp_path / "a.bag", seconds=4), [], [], [])
    summary = replay(*opened, tmp_path, [parse_drop("landed")], report=False, on_account=printed.append)
    assert summary["coverage"] > 0.5 and summary["origin"]["alt_reference"] == "ellipsoid"
    assert summary["origin"]["alt"] == pytest.approx(500 + GEOID_M, abs=3)
    stored = json.loads((tmp_path / "account.json").read_text())["sources"]
    assert [each["sensor"] for each in stored if each["is_used"]] == ["imu0", "gps0", "att0"]
    assert "--drop withholds it" in printed[0] and "above the WGS84 ellipsoid" in printed[0]


def test_a_sensor_that_is_scored_against_itself_is_said_to_be(tmp_path):
    assert "the same data as gps0 and att0" in account_of(make_drive(tmp_path)).truth_caveat
    pose = "/mavros/local_position/pose"
    bag = write_mavros(tmp_path / "a.bag", seconds=1)
    assert "same data as odom0" in account_of(bag, topics=[f"odom0={pose}", f"truth={pose}"]).truth_caveat
    assert account_of(bag, topics=[f"truth={pose}"]).truth_caveat is None


@pytest.mark.parametrize("drift", [0, 0.01])
def test_a_copy_of_the_truth_is_known_by_its_values(tmp_path, drift):
    truth = pose_rows()[:50]
    flight = folder_of(tmp_path / "flight", imu0=IMU[:500], vicon0=truth)
    rows = changed(truth, lambda row: [row[0] + 7 + drift * row[0] ** 2, *row[[1, 2, 4, 5, 6, 3]]])
    track = table(tmp_path / "track.tum", rows, digits=9)
    summary = replay(
        *open_with_config(flight, [], [], ["odometry.scale=1"]), tmp_path / "out", report=False, odometry_file=track
    )
    assert ("no independent test" in summary.get("caveat", "")) == (not drift)


def test_an_autopilots_log_lists_the_records_that_are_not_read(shared_data):
    for name, record in ("px4_quad_fast_hard_ending.ulg", "battery_status"), ("ardupilot_quad_log171.bin", "IMU2"):
        assert record in account_of(shared_data / "flight_logs" / name).sources[-1].notes[0]
