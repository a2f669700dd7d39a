import shutil
from dataclasses import astuple

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from drivers.errors import InputError
from drivers.recordings.asl.reader import AslRecording
from drivers.recordings.asl.writer import AslWriter
from drivers.recordings.images import read_image
from drivers.samples import AttitudeSample, BaroSample, Frame, GpsSample, ImuSample
from tests.recordings.folders import FRAME_NS, START_NS, copy_flight, edit, image_path

# A quarter turn about z, then a step of 1 m along x.
TURNED_MOUNT = "T_BS:\n  data: [0, -1, 0, 1, 1, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1]\n"


@pytest.fixture
def flight(tmp_path):
    return copy_flight(tmp_path)


def grey_levels(folder):
    frames = (sample for sample in AslRecording(folder).samples() if isinstance(sample, Frame))
    return [[image[0, 0] for image in frame.images] for frame in frames]


@pytest.mark.parametrize("inside", ["", "mav0"])
def test_the_stored_folder_still_reads(flight, caplog, inside):
    (flight / "companion.yaml").touch()
    recording = AslRecording(flight / inside)
    samples = list(recording.samples())
    assert [type(sample) for sample in samples[:6]] == [
        ImuSample,
        GpsSample,
        BaroSample,
        AttitudeSample,
        ImuSample,
        Frame,
    ]
    assert (recording.start_ns, recording.end_ns, recording.frame_count) == (START_NS, FRAME_NS[1], 2)
    imu, gps, baro, attitude = samples[:4]
    assert_allclose([imu.gyro, imu.accel], [[0.011, -0.022, 0.033], [0.125, -0.25, -9.75]])
    assert_allclose(np.hstack(astuple(gps)[1:]), [51.5000001, -1.2500002, 102.5, 0.5, -0.25, np.nan, 0.8, 1.4, 3, 14])
    assert baro == BaroSample(START_NS + 3_000_000, 100104.5, 18.25)
    assert_allclose(attitude.ned_from_imu[:, 0], [0.28, 0.96, 0])
    assert grey_levels(flight) == [[0, 10], [1, 11]]
    assert_allclose(recording.truth().quaternions[0], [0.8, 0, 0, 0.6])
    assert recording.calibration.cameras[1].time_offset_s == 0.012
    assert recording.calibration.imu_noise.gyroscope_random_walk == 6e-5
    assert recording.config_file == flight / "companion.yaml"
    assert not caplog.text


def test_everything_is_about_the_imu(flight):
    (flight / "mav0/imu0/sensor.yaml").write_text(TURNED_MOUNT)
    recording = AslRecording(flight)
    imu_from_camera = recording.calibration.cameras[0].imu_from_camera
    assert_allclose(imu_from_camera[:3, 3], [-0.04, 0.9, 0.02])
    assert_allclose(imu_from_camera[:3, 2], [0, -1, 0])
    truth = recording.truth()
    assert_allclose(truth.positions[0], [1.5 + 0.28, 2.5 + 0.96, -3.5])
    assert_allclose(Rotation.from_quat(truth.quaternions[0], scalar_first=True).apply([1, 0, 0]), [-0.96, 0.28, 0])
    # A tracker at the IMU's own place needs no correction.
    (flight / "mav0/state_groundtruth_estimate0/sensor.yaml").write_text(TURNED_MOUNT)
    assert_allclose(AslRecording(flight).truth().positions[0], [1.5, 2.5, -3.5])


@pytest.mark.parametrize(("late_ns", "levels"), [(300_000, [0, 10]), (4_000_000, [0])])
def test_stereo_pairs_are_matched_by_stamp(flight, caplog, late_ns, levels):
    edit(flight / "mav0/cam1/data.csv", f"{FRAME_NS[0]},", f"{FRAME_NS[0] + late_ns},")
    assert grey_levels(flight) == [levels, [1, 11]]
    assert ("1 of 2 frames" in caplog.text) == (len(levels) == 1)


def test_bad_images_are_skipped_and_named(flight, caplog):
    image_path(flight, 0, 0).unlink()
    image_path(flight, 1, 1).write_bytes(b"")
    assert grey_levels(flight) == [[1]]
    assert f"{image_path(flight, 0, 0)}: the image is missing" in caplog.text
    assert f"{image_path(flight, 1, 1)}: its 0 bytes do not decode. Likely causes" in caplog.text


def test_a_cut_jpeg_is_not_padded(tmp_path):
    noise = np.random.default_rng(0).integers(0, 256, (64, 64, 3), dtype=np.uint8)
    encoded = cv2.imencode(".jpg", noise)[1].tobytes()
    (tmp_path / "a.jpg").write_bytes(encoded)
    assert read_image(tmp_path / "a.jpg").shape == (64, 64)
    (tmp_path / "a.jpg").write_bytes(encoded[:-500])
    with pytest.raises(InputError, match="damaged"):
        read_image(tmp_path / "a.jpg")


def test_an_image_of_another_size_is_refused(flight):
    edit(flight / "mav0/cam1/sensor.yaml", "[64, 48]", "[60, 48]")
    with pytest.raises(InputError, match="64x48, but the calibration is for 60x48"):
        grey_levels(flight)


@pytest.mark.parametrize(
    ("sensor", "row", "cause"),
    [
        ("baro0", f"{START_NS},29.9,20.5", "data.csv:1: 1 of 1 rows do not hold a pressure in Pa, such as 29.9"),
        ("gps0", f"{START_NS},5130.0001,-115.0002,102.5,0,0,0,1,1,3,9", "in degrees, such as 5130.0001"),
        ("gps0", f"{START_NS},515000001,-12500002,950,0,0,0,1,1,3,9", "950 may be in metres or millimetres"),
        ("att0", f"{START_NS},0.1,0.2,0.3,0.0", "length 1"),
        ("cam0", f"{START_NS // 7},a.png", "miss the IMU's.*Likely causes.*one clock"),
    ],
)
def test_values_that_no_single_unit_fits_are_refused(flight, sensor, row, cause):
    (flight / "mav0" / sensor / "data.csv").write_text(row + "\n")
    with pytest.raises(InputError, match=cause):
        grey_levels(flight)


def test_no_images_at_all_is_refused(flight):
    shutil.rmtree(flight / "mav0/cam0/data")
    with pytest.raises(InputError, match="none of its images"):
        grey_levels(flight)


def test_a_wrong_folder_suggests_the_right_one(flight):
    with pytest.raises(InputError, match=f"Did you mean {flight}"):
        AslRecording(flight.parent)


def write_copy(recording, out, count=None):
    with AslWriter(out, recording.calibration) as writer:
        for sample in list(recording.samples())[:count]:
            writer.write(sample)
        writer.write_truth(recording.truth())
    return AslRecording(out)


def test_what_is_written_reads_back(flight, tmp_path, caplog):
    original = AslRecording(flight)
    copy = write_copy(original, tmp_path / "copy")
    for before, after in zip(original.samples(), copy.samples(), strict=True):
        assert (type(before), before.time_ns) == (type(after), after.time_ns)
        for one, other in zip(astuple(before), astuple(after), strict=True):
            assert_allclose(np.array(one, float), np.array(other, float), rtol=0, atol=1e-12)
    np.testing.assert_equal(astuple(original.calibration), astuple(copy.calibration))
    np.testing.assert_equal(astuple(original.truth()), astuple(copy.truth()))
    assert not caplog.text


def test_rewriting_leaves_nothing_stale_and_keeps_what_was_added(flight, tmp_path):
    out = tmp_path / "copy"
    write_copy(AslRecording(flight), out)
    (out / "mav0/cam0/notes.txt").write_text("mine")
    write_copy(AslRecording(flight), out, count=1)
    assert not list(out.rglob("*.png")) and not (out / "mav0/gps0").exists()
    assert (out / "mav0/cam0/notes.txt").read_text() == "mine"
    assert AslRecording(out).calibration.cameras == ()
    (out / "mav0/cam1").symlink_to(flight / "mav0/cam1")
    assert write_copy(AslRecording(flight), out, count=6).frame_count == 1
    assert grey_levels(flight) == [[0, 10], [1, 11]]


def test_a_folder_of_someone_elses_is_left_alone(flight):
    with pytest.raises(InputError, match="did not write"):
        AslWriter(flight, AslRecording(flight).calibration)
    assert grey_levels(flight) == [[0, 10], [1, 11]]


def test_real_recordings_read_without_complaint(shared_data, caplog):
    found = {}
    for folder in shared_data.rglob("mav0"):
        recording = AslRecording(folder)
        assert recording.start_ns < recording.truth().times_ns[-1]
        found[folder.parent.name] = (len(recording.calibration.cameras), recording.frame_count)
    assert found["euroc_mh01_stereo"] == (2, 400) and found["euroc_mh05_mono"] == (1, 585)
    assert found["V1_01_easy"] == (0, 0)
    assert not caplog.text


def test_the_real_spreadsheet_file_gives_the_clean_rows(shared_data, tmp_path, caplog):
    (tmp_path / "imu0").mkdir()
    shutil.copy(shared_data / "as_users_save/imu0_from_spreadsheet.csv", tmp_path / "imu0/data.csv")
    saved = {sample.time_ns: sample.accel for sample in AslRecording(tmp_path).imu()}
    for clean in AslRecording(shared_data / "euroc_mh01_stereo").imu():
        assert saved[clean.time_ns].tolist() == clean.accel.tolist()
    assert "spreadsheet" in caplog.text and "unreadable" in caplog.text
