"""Units, axes and quaternions that are not as the format states them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import companion
from drivers.errors import InputError
from drivers.recordings.opening import open_recording
from drivers.samples import STANDARD_GRAVITY, AttitudeSample, BaroSample, ExternalPose, GpsSample
from tests.mavlink.desk import only
from tests.recordings.moving import IMU, changed, folder_of, gps_rows, pose_rows, stamps, table, values

POSES, FIXES = pose_rows(), gps_rows()
ROTATIONS = Rotation.from_quat(values(POSES)[:, 3:], scalar_first=True)
W_LAST = [0, 1, 2, 4, 5, 6, 3]
DEGREES, IN_G = np.repeat([np.degrees(1), 1], 3), np.repeat([1, 1 / STANDARD_GRAVITY], 3)
HEADER = "#time,w_x [{0}],w_y [{0}],w_z [{0}],a_x,a_y,a_z"


def read_imu(folder):
    return [(each.time_ns, [*each.gyro, *each.accel]) for each in open_recording(folder).imu()]


@pytest.mark.parametrize(
    ("change", "options", "said"),
    [
        (lambda row: row * DEGREES, {}, "read as deg/s"),
        (lambda row: row * DEGREES, {"header": HEADER.format("deg/s")}, "read as deg/s"),
        (lambda row: row * IN_G, {}, "being in g"),
        (lambda row: row * IN_G * DEGREES, {}, "being in g"),
        (lambda row: np.roll(row, 3), {}, "read exchanged"),
        (lambda row: row, {"digits": 3}, "read as microseconds"),
        (lambda row: row, {"digits": 6}, "read as milliseconds"),
        (lambda row: row, {"digits": 9}, "read as seconds"),
    ],
)
def test_an_imu_in_other_units_is_converted(tmp_path, caplog, change, options, said):
    table(tmp_path / "imu0/data.csv", changed(IMU, change), **options)
    read = read_imu(tmp_path)
    assert [t for t, _ in read] == [t for t, _ in IMU] and said in caplog.text
    assert_allclose(values(read), values(IMU), atol=1e-12)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda row: row * np.repeat([1, 100], 3), "mg or cm/s"),
        (lambda row: row + np.array([0, 0, 0, 0, 0, 9.81]), "gravity was taken out"),
        (lambda row: row * np.repeat([10**4, 1], 3), "deg/s, mrad/s or raw counts"),
    ],
)
def test_an_imu_that_several_units_might_explain_is_refused(tmp_path, change, cause):
    with pytest.raises(InputError, match=cause):
        read_imu(folder_of(tmp_path, imu0=changed(IMU, change)))


@pytest.mark.parametrize("factor", [0.5, 2, 1 / 0.3048, STANDARD_GRAVITY])
def test_an_accelerometer_at_another_scale_is_passed_on_with_what_was_seen(tmp_path, caplog, factor):
    rows = changed(IMU, lambda row: row * np.repeat([1, factor], 3))
    assert read_imu(folder_of(tmp_path, imu0=rows)) == rows and "another range than the sensor's" in caplog.text


@pytest.mark.parametrize("unit", ["rad/s", "deg/s"])
def test_a_real_fast_spin_is_not_taken_for_degrees_whatever_the_header_says(tmp_path, unit):
    rows = [(t, [12.0, 0, 0, *Rotation.from_rotvec([-12 * s, 0, 0]).apply([0, 0, -9.81])]) for t, s in stamps(100)]
    table(tmp_path / "imu0/data.csv", rows, HEADER.format(unit))
    assert read_imu(tmp_path) == rows


@pytest.mark.parametrize("per_pa", [1, 0.01, 0.001])
def test_pressure_in_any_metric_unit(tmp_path, caplog, per_pa):
    folder_of(tmp_path, imu0=IMU[:200], baro0=[(t, [96000 * per_pa, 20]) for t, _ in stamps(5, 1)])
    assert only(BaroSample, open_recording(tmp_path).samples())[0].pressure_pa == pytest.approx(96000)
    assert bool(caplog.text) == (per_pa != 1)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda row: row, ""),
        (lambda row: row[[0, 1, 2, 4, 3, 5, 6, 7, 8, 9]] * [1, 1, 1, 1, 1, -1, 1, 1, 1, 1], "east, north and up"),
        (lambda row: row * [1, 1, 1, 100, 100, 100, 1, 1, 1, 1], "cm/s"),
        (lambda row: np.append(np.round(row[:3] * [1e7, 1e7, 1e3]), row[3:]), "1e-7 degrees, and the altitude in mm"),
    ],
)
def test_a_fix_in_other_units_or_on_other_axes(tmp_path, caplog, change, said):
    fixes = only(GpsSample, open_recording(folder_of(tmp_path, imu0=IMU, gps0=changed(FIXES, change))).samples())
    read = [[each.latitude_deg, each.longitude_deg, each.altitude_m, *each.velocity_ned] for each in fixes]
    assert_allclose(read, values(FIXES)[:, :6], rtol=2e-6)
    assert said in caplog.text and bool(said) == bool(caplog.text)


@pytest.mark.parametrize(
    ("change", "said"),
    [(lambda q: q, ""), (lambda q: np.roll(q, -1), "w last"), (lambda q: q * [1, -1, -1, -1], "inverted")],
)
def test_an_attitude_is_read_as_gravity_and_the_gyro_have_it(tmp_path, caplog, change, said):
    folder_of(tmp_path, imu0=IMU, att0=changed(POSES, lambda row: change(row[3:])))
    read = [each.ned_from_imu for each in only(AttitudeSample, open_recording(tmp_path).samples())]
    assert_allclose(read, ROTATIONS.as_matrix(), atol=1e-9)
    assert said in caplog.text and bool(said) == bool(caplog.text)


def test_an_attitude_in_a_world_with_z_up_is_left_out_as_its_north_is_unknown(tmp_path, caplog):
    upturned = (Rotation.from_euler("x", 180, degrees=True) * ROTATIONS).as_quat(scalar_first=True)
    folder_of(tmp_path, imu0=IMU, att0=list(zip((t for t, _ in POSES), upturned, strict=True)))
    assert not only(AttitudeSample, open_recording(tmp_path).samples())
    assert "degrees from down" in caplog.text and "z axis points the other way" in caplog.text


def inverted(row):
    inverse = Rotation.from_quat(row[3:], scalar_first=True).inv()
    return [*-inverse.apply(row[:3]), *inverse.as_quat()]


def assert_poses_are_right(samples):
    poses = only(ExternalPose, samples)
    assert [each.time_ns for each in poses] == [t for t, _ in POSES]
    assert_allclose([each.position for each in poses], values(POSES)[:, :3], atol=1e-9)
    assert_allclose([each.odom_from_sensor for each in poses], ROTATIONS.as_matrix(), atol=1e-9)


@pytest.fixture(scope="module")
def flight(tmp_path_factory):
    return folder_of(tmp_path_factory.mktemp("flight"), imu0=IMU)


@pytest.mark.parametrize(
    ("change", "options", "said"),
    [
        (lambda row: row[W_LAST], {"digits": 9, "separator": " "}, ""),
        (lambda row: row[W_LAST], {"separator": " "}, "read as nanoseconds"),
        (lambda row: [*row, 0, 0, 0, ""], {}, "as VINS writes"),
        (lambda row: [*row, 0, 0, 0, ""], {"digits": 9}, "as VINS writes"),
        (lambda row: [*row, 0, 0, 0], {"separator": ";"}, "as VINS writes"),
        (lambda row: [*row, 0, 0, 0], {"separator": "\t"}, "as VINS writes"),
        (lambda row: row, {"digits": 6, "separator": " ", "header": "# t [ms] x [m] y [m] z [m] qw qx qy qz"}, ""),
        (lambda row: row, {"digits": 9, "header": "#timestamp,p_x,p_y,p_z,q_w,q_x,q_y,q_z"}, ""),
        (lambda row: row, {"digits": 3, "header": "time [us],tx,ty,tz,qw,qx,qy,qz"}, ""),
        (lambda row: row, {"digits": 9, "separator": " "}, "read with w first"),
        (lambda row: row, {"digits": 9, "header": "t,x,y,z,qx,qy,qz,qw"}, "read with w first"),
        (lambda row: row[W_LAST], {}, "read with w last"),
        (lambda row: row[W_LAST] * [1, 1, 1, -1, -1, -1, 1], {"digits": 9}, "each rotation inverted"),
        (inverted, {"digits": 9}, "each whole pose inverted"),
    ],
)
def test_the_tracks_of_other_tools(flight, tmp_path, caplog, change, options, said):
    track = table(tmp_path / "track.txt", changed(POSES, change), **options)
    with companion.open_recording(flight, odometry=track) as recording:
        assert_poses_are_right(recording)
    assert said in caplog.text and bool(said) == bool(caplog.text)


def test_odom0_and_the_truth_get_the_same_check(tmp_path):
    rows = changed(POSES, lambda row: row[W_LAST])
    recording = open_recording(folder_of(tmp_path, imu0=IMU, odom0=rows, mocap0=rows))
    assert_poses_are_right(recording.samples())
    assert_allclose(recording.truth().quaternions, values(POSES)[:, 3:], atol=1e-9)


@pytest.mark.parametrize(("per_m", "said"), [(1, ""), (100, "as centimetres"), (1000, "as millimetres")])
def test_the_truth_in_any_metric_unit(tmp_path, caplog, per_m, said):
    rows = changed(POSES, lambda row: row * np.repeat([per_m, 1], [3, 4]))
    truth = open_recording(folder_of(tmp_path, imu0=IMU, vicon0=rows)).truth()
    assert_allclose(truth.positions, values(POSES)[:, :3])
    assert said in caplog.text and bool(said) == bool(caplog.text)


def test_a_truth_on_another_clock_is_said_to_be(tmp_path, caplog):
    open_recording(folder_of(tmp_path, imu0=IMU, vicon0=[(t + 37 * 10**9, row) for t, row in POSES])).truth()
    assert "miss the IMU's" in caplog.text and "start 37 s from them" in caplog.text


def test_a_track_that_the_accelerometer_cannot_judge_is_refused_with_its_readings(flight, tmp_path):
    track = table(tmp_path / "track.txt", changed(POSES, lambda row: row * [0, 0, 0, 1, 1, 1, 1]), digits=9)
    with pytest.raises(InputError, match=r"w first.*or with each rotation inverted.*does not tell"):
        companion.open_recording(flight, odometry=track)


def test_a_track_on_a_late_clock_is_passed_on_with_what_was_seen(flight, tmp_path, caplog):
    late = [(t + 15 * 10**8, row) for t, row in changed(POSES, lambda row: row[W_LAST])]
    companion.open_recording(flight, odometry=table(tmp_path / "track.txt", late, digits=9))
    assert "of the gyro's motion unexplained. Likely causes: its clock is offset" in caplog.text
