import shutil
import time

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from drivers.errors import InputError
from drivers.recordings.kitti import parse_stamp, read_cameras
from drivers.recordings.opening import open_recording
from drivers.samples import AttitudeSample, Frame, GpsSample, ImuSample
from tests.recordings.folders import edit

COUNT = 8
START_NS, STEP_NS = 1_577_934_245_000_000_001, 100_000_000  # 2020-01-02 03:04:05 UTC
ALL = list(range(COUNT))


def stamp(index, late_ns=0):
    return f"2020-01-02 03:04:05.{index * STEP_NS + 1 + late_ns:09d}\n"


def make_drive(parent, name="day_drive_0001_sync", cameras=(0, 1), size=(64, 48)):
    """Level and facing east, but moving north. An image's grey level is 10 times its camera plus its number."""
    drive = parent / "day" / name
    for sensor in ("oxts", *(f"image_0{camera}" for camera in cameras)):
        (drive / sensor / "data").mkdir(parents=True)
        late_ns = 3_000_000 if sensor in ("image_01", "image_03") else 0
        (drive / sensor / "timestamps.txt").write_text("".join(stamp(index, late_ns) for index in ALL))
    for index in ALL:
        row = f"{60 + index * 1e-5} 8 {100 + index} 0 0 0 1 2 7 7 3 0.1 0.2 9.8 7 7 7 0.01 0.02 0.03 7 7 7 0.5 0.1"
        (drive / f"oxts/data/{index:010d}.txt").write_text(f"{row} 4 9 5 5 6\n")
        for camera in cameras:
            image = np.full(size[::-1], 10 * camera + index, np.uint8)
            cv2.imwrite(drive / f"image_0{camera}/data/{index:010d}.png", image)
    rig = "".join(
        f"S_0{n}: 80 60\nK_0{n}: 70 0 40 0 71 30 0 0 1\nD_0{n}: -0.3 0.1 0 0 0.01\nR_0{n}: 1 0 0 0 1 0 0 0 1\n"
        f"T_0{n}: {-0.25 * n} 0 0\nS_rect_0{n}: 64 48\nR_rect_0{n}: 1 0 0 0 1 0 0 0 1\n"
        f"P_rect_0{n}: 50 0 32 {-25.0 * n} 0 50 24 0 0 0 1 0\n"
        for n in range(4)
    )
    (drive.parent / "calib_cam_to_cam.txt").write_text(f"calib_time: 01-Jan-2020 10:00:00\n{rig}")
    (drive.parent / "calib_imu_to_velo.txt").write_text("R: 1 0 0 0 1 0 0 0 1\nT: -1.0 0.25 -0.75\n")
    (drive.parent / "calib_velo_to_cam.txt").write_text("R: 0 -1 0 0 0 -1 1 0 0\nT: 0 0 0\n")
    return drive


@pytest.fixture
def drive(tmp_path):
    return make_drive(tmp_path)


def only(kind, recording, cameras=None):
    return [sample for sample in recording.samples(cameras) if isinstance(sample, kind)]


def greys(path):
    """By the number that each frame's stamp gives it."""
    frames = only(Frame, open_recording(path))
    return {(each.time_ns - START_NS) / STEP_NS: [image[0, 0] for image in each.images] for each in frames}


def pairs(indices):
    return {index: [index, 10 + index] for index in indices}


def test_samples_are_in_frd_and_ned(drive, caplog):
    recording = open_recording(drive)
    imu, attitude, fix = (only(kind, recording)[0] for kind in (ImuSample, AttitudeSample, GpsSample))
    assert [*imu.gyro, *imu.accel] == [0.01, -0.02, -0.03, 0.1, -0.2, -9.8]
    np.testing.assert_allclose(attitude.ned_from_imu, [[0, -1, 0], [1, 0, 0], [0, 0, 1]])
    assert [*fix.velocity_ned, fix.horizontal_accuracy_m, fix.fix_type, fix.satellites] == [1, 2, -3, 0.5, 3, 9]
    assert (recording.start_ns, recording.end_ns, recording.imu_rate_hz) == (START_NS, START_NS + 7 * STEP_NS, 10)
    np.testing.assert_allclose(recording.truth().positions[1], [1.1141, 0, -1], atol=1e-4)  # Mercator gives 1.1132
    times = [sample.time_ns for sample in recording.samples()]
    assert times == sorted(times)
    assert greys(drive) == pairs(ALL)
    assert not caplog.text


def test_cameras_are_posed_on_the_frd_axes(drive):
    left, right = open_recording(drive).calibration.cameras
    expected = [[0, 0, 1, 1], [1, 0, 0, 0.25], [0, 1, 0, -0.75], [0, 0, 0, 1]]
    np.testing.assert_allclose(left.imu_from_camera, expected, atol=1e-12)
    np.testing.assert_allclose(right.imu_from_camera[:3, 3], [1, 0.75, -0.75])
    assert (left.intrinsics, left.distortion) == ((50, 50, 32, 24), (0, 0, 0, 0))


def test_an_unrectified_drive_has_distortion(tmp_path):
    drive = make_drive(tmp_path, "day_drive_0001_extract", size=(80, 60))
    right = open_recording(drive).own_cameras()["cam1"]
    assert (right.intrinsics, right.distortion) == ((70, 71, 40, 30), (-0.3, 0.1, 0, 0, 0.01))
    np.testing.assert_allclose(right.imu_from_camera[:3, 3], [1, 0.5, -0.75])
    assert greys(drive) == pairs(ALL)


@pytest.mark.parametrize(("cameras", "first"), [((0, 1, 2, 3), [0, 10]), ((2, 3), [20, 30]), ((2,), [20])])
def test_colour_serves_without_grey(tmp_path, cameras, first):
    assert greys(make_drive(tmp_path, cameras=cameras))[0] == first


def test_the_right_camera_alone_keeps_the_left_stamps(drive):
    recording = open_recording(drive)
    frame = only(Frame, recording, {"cam1": recording.own_cameras()["cam1"]})[0]
    assert (frame.time_ns, [image[0, 0] for image in frame.images]) == (START_NS, [10])


def test_a_folder_above_serves_if_it_holds_one_drive(tmp_path, drive, monkeypatch):
    (tmp_path / "__MACOSX/day" / drive.name / "oxts/data").mkdir(parents=True)
    assert open_recording(tmp_path).path == open_recording(drive.parent).path == drive
    monkeypatch.chdir(drive)
    assert greys(drive.relative_to(drive)) == pairs(ALL)
    make_drive(tmp_path, "day_drive_0002_sync")
    with pytest.raises(InputError, match=r"2 KITTI drives.*0001_sync.*0002_sync"):
        open_recording(tmp_path)


def test_calibration_may_be_in_the_drive_and_is_needed_only_for_cameras(drive):
    moved = (drive.parent / "calib_velo_to_cam.txt").rename(drive / "calib_velo_to_cam.txt")
    assert greys(drive) == pairs(ALL)
    moved.unlink()
    assert len(only(ImuSample, open_recording(drive), {})) == COUNT
    with pytest.raises(InputError, match=r"no calib_velo_to_cam\.txt.*Unpack"):
        greys(drive)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("imu_to_velo", "R: 1", "R: -1", r"velo\.txt:1: R: this is not a rotation"),
        ("imu_to_velo", "-1.0", "-1000", r"velo\.txt:2: T: it puts the sensor"),
        ("velo_to_cam", "T: 0 0 0", "T: 0 0", r"cam\.txt:2: T: expected 3 numbers"),
        ("cam_to_cam", "P_rect_01", "P", "no line for P_rect_01"),
        ("cam_to_cam", "P_rect_00: 50", "P_rect_00: 0", "not a camera matrix"),
        ("cam_to_cam", "-25.0", "0", "both cameras at one place"),
        ("cam_to_cam", "S_rect_00: 64", "S_rect_00: 66", "the image is 64x48"),
    ],
)
def test_a_faulty_calibration_is_refused(drive, name, old, new, message):
    edit(drive.parent / f"calib_{name}.txt", old, new)
    with pytest.raises(InputError, match=message):
        greys(drive)


def test_stamps_are_exact_in_any_time_zone(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "XXX-9")
        time.tzset()
        parsed = parse_stamp(stamp(0)), parse_stamp("2020-01-02 03:04:05.5"), parse_stamp("2020-13-02 03:04:05.5")
    time.tzset()
    assert parsed == (START_NS, START_NS - 1 + 5 * STEP_NS, None)


@pytest.mark.parametrize("new", ["junk\n", "\n", stamp(0), stamp(2), stamp(9), stamp(3).replace("2020", "9020")])
def test_a_bad_stamp_costs_only_its_own_frame(drive, caplog, new):
    edit(drive / "image_00/timestamps.txt", stamp(3), new)
    assert greys(drive) == pairs(set(ALL) - {3})
    assert "timestamps.txt:4: 1 of 8 stamps" in caplog.text


def test_stamps_that_end_early_leave_files_out(drive, caplog):
    edit(drive / "image_00/timestamps.txt", stamp(7), "")
    assert greys(drive) == pairs(range(7))
    assert "the last 1 are left out" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("".join(stamp(index) for index in ALL if index != 3), r"timestamps\.txt:4: .*A line seems lost"),
        (stamp(0) * COUNT, "7 of 8 stamps"),
        ("", "holds no stamp"),
        ("".join(map(stamp, ALL)).replace("03:04", "03:09"), "its times miss"),
    ],
)
def test_stamps_that_cannot_be_trusted_are_refused(drive, text, message):
    (drive / "oxts/timestamps.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        open_recording(drive)


def test_images_moved_up_from_their_data_folder_are_found_and_absent_ones_are_said(drive, caplog):
    for file in list(drive.glob("image_0?/data/*")):
        file.rename(file.parents[1] / file.name)
    assert greys(drive) == pairs(ALL) and not caplog.text
    for file in list(drive.glob("image_0?/*.png")):
        file.unlink()
    recording = open_recording(drive)
    assert not recording.camera_names and "image_00: it holds no numbered image" in caplog.text
    assert [each.source for each in recording.contents() if not each.sensor] == ["image_00", "image_01"]


def test_bad_images_are_skipped(drive, caplog):
    (drive / "image_00/data/0000000002.png").unlink()
    (drive / "image_01/data/0000000004.png").write_bytes(b"junk")
    assert greys(drive) == pairs(set(ALL) - {2}) | {4: [4]}
    assert "0000000002.png: the image is missing" in caplog.text
    assert "0000000004.png: its 4 bytes do not decode" in caplog.text


@pytest.mark.parametrize("text", [None, "", "60 8 100", "nan " * 30, "0 " * 30, "99 " * 30])
def test_a_bad_oxts_row_is_skipped(drive, caplog, text):
    path = drive / "oxts/data/0000000003.txt"
    path.unlink() if text is None else path.write_text(text)
    fixes = only(GpsSample, open_recording(drive))
    expected = [(START_NS + index * STEP_NS, 100 + index) for index in ALL if index != 3]
    assert [(fix.time_ns, fix.altitude_m) for fix in fixes] == expected
    assert path.name in caplog.text


def test_oxts_that_is_mostly_damaged_or_absent(drive):
    for index in range(3):
        (drive / f"oxts/data/{index:010d}.txt").write_text("junk")
    with pytest.raises(InputError, match=r"3 of 8 files are not\. Likely causes"):
        open_recording(drive)
    shutil.rmtree(drive / "oxts")
    recording = open_recording(drive)
    assert (recording.imu_rate_hz, recording.truth(), recording.has_gps_fix) == (None, None, False)


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: ("Title\n" + text.replace("\n", "\n\n")).encode("utf-8-sig"),
        lambda text: text.replace(".", ",").replace(" ", ";").encode(),
        lambda text: text.replace(" ", ",").encode(),
    ],
)
def test_files_as_people_save_them(drive, caplog, resave):
    def read():
        recording = open_recording(drive)
        return repr([*recording.samples({}), recording.calibration]), greys(drive)

    clean = read()
    for path in drive.parent.rglob("*.txt"):
        path.write_bytes(resave(path.read_text()))
    assert read() == clean
    assert not caplog.text


@pytest.fixture
def real(shared_data):
    return open_recording(shared_data / "kitti")


def rms(errors):
    return float(np.sqrt(np.mean(np.sum(np.square(errors), axis=1))))


def attitudes_of(recording):
    return Rotation.from_matrix([each.ned_from_imu for each in only(AttitudeSample, recording, {})])


def test_real_gyro_matches_the_change_of_attitude(real):
    attitudes, gyro = attitudes_of(real), np.array([each.gyro for each in only(ImuSample, real, {})])
    rates = (attitudes[:-1].inv() * attitudes[1:]).as_rotvec() / np.diff(real.truth().times_ns)[:, None] * 1e9
    means = (gyro[:-1] + gyro[1:]) / 2
    assert rms(rates - means) < 0.02
    assert all(np.corrcoef(rates[:, axis], means[:, axis])[0, 1] > 0.7 for axis in range(3))


def test_real_accelerometer_and_velocity_match_gravity_and_the_track(real):
    truth, seconds = real.truth(), (real.truth().times_ns - real.start_ns) / 1e9
    force = attitudes_of(real).apply([each.accel for each in only(ImuSample, real, {})])
    velocity = np.array([fix.velocity_ned for fix in only(GpsSample, real, {})])
    gravity = np.gradient(velocity, seconds, axis=0) - force
    np.testing.assert_allclose(gravity.mean(axis=0), [0, 0, 9.81], atol=0.06)
    assert rms(gravity - [0, 0, 9.81]) < 0.5
    # The unit's positions stray from its own velocities by 0.3 m/s. A swapped axis would give metres a second.
    assert rms(np.gradient(truth.positions, seconds, axis=0) - velocity) < 0.5


def test_real_baseline_is_the_same_rectified_or_not(real):
    left, right = real.calibration.cameras
    offset = (np.linalg.inv(left.imu_from_camera) @ right.imu_from_camera)[:3, 3]
    np.testing.assert_allclose(offset, [0.537, 0, 0], atol=5e-4)
    folders = ["image_00", "image_01"]
    for rectified, raw in zip((left, right), read_cameras(real.path, folders, (1392, 512)), strict=True):
        assert any(raw.distortion)
        np.testing.assert_allclose(raw.imu_from_camera[:3, 3], rectified.imu_from_camera[:3, 3], atol=1e-3)


def test_real_images_turn_and_move_as_the_oxts_does(real):
    camera, frames, truth = real.calibration.cameras[0], only(Frame, real), real.truth()
    assert [len(frame.images) for frame in frames] == [2] * 154
    fx, fy, cx, cy = camera.intrinsics
    matrix = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
    attitudes = Rotation.from_quat(truth.quaternions, scalar_first=True)
    ned_from_camera = attitudes * Rotation.from_matrix(camera.imu_from_camera[:3, :3])
    places = truth.positions + attitudes.apply(camera.imu_from_camera[:3, 3])
    turns, turn_errors, course_errors = [], [], []
    for first in range(0, 150, 10):
        second = first + 2
        before, after = frames[first].images[0], frames[second].images[0]
        corners = cv2.goodFeaturesToTrack(before, 500, 0.01, 10)
        moved, found, _ = cv2.calcOpticalFlowPyrLK(before, after, corners, None, maxLevel=4)
        corners, moved = corners[found == 1], moved[found == 1]
        essential, inliers = cv2.findEssentialMat(corners, moved, matrix, cv2.USAC_ACCURATE, 0.999, 0.5)
        _, rotation, direction, _ = cv2.recoverPose(essential, corners, moved, matrix, mask=inliers)
        turn = ned_from_camera[second].inv() * ned_from_camera[first]
        step = ned_from_camera[second].inv().apply(places[first] - places[second])
        turns.append(turn.magnitude())
        turn_errors.append((turn.inv() * Rotation.from_matrix(rotation)).magnitude())
        course_errors.append(np.arccos(direction[:, 0] @ step / np.linalg.norm(step)))
    turn_deg, turn_error_deg, course_error_deg = np.degrees(np.median([turns, turn_errors, course_errors], axis=1))
    assert turn_deg > 1
    assert turn_error_deg < 0.2
    assert course_error_deg < 3
