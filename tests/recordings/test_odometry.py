import numpy as np
import pytest

from companion.geometry.rotations import matrix_from_euler
from drivers.errors import InputError
from drivers.recordings.asl.reader import AslRecording
from drivers.recordings.asl.writer import AslWriter
from drivers.samples import Calibration, ExternalPose, ImuSample
from tests.mavlink.desk import MS, S, only

MOUNT = np.array([[0, 0, 1, 0.1], [1, 0, 0, 0.2], [0, 1, 0, 0.3], [0, 0, 0, 1.0]])
ATTITUDE = matrix_from_euler(0.2, -0.3, 2.5)


def write(folder, mount=None, shift_ns=0):
    with AslWriter(folder, Calibration(()), mount) as writer:
        for time_ns in range(S, 2 * S, 10 * MS):
            writer.write(ImuSample(time_ns, np.zeros(3), np.array([0, 0, -9.8])))
            writer.write(ExternalPose(time_ns + shift_ns, 0, np.array([1e-7, 2, time_ns / S]), ATTITUDE))
    return AslRecording(folder)


def test_odom0_reads_back_with_its_mount(tmp_path):
    recording = write(tmp_path, MOUNT)
    poses = only(ExternalPose, recording.samples())
    assert [pose.time_ns for pose in poses] == recording.odometry_times_ns.tolist() == list(range(S, 2 * S, 10 * MS))
    assert poses[0].position.tolist() == [1e-7, 2, 1]
    np.testing.assert_allclose(poses[0].odom_from_sensor, ATTITUDE, atol=1e-12)
    np.testing.assert_allclose(recording.imu_from_sensor, MOUNT, atol=1e-12)


def test_the_mount_is_relative_to_the_imu_and_unknown_unless_stated(tmp_path):
    assert write(tmp_path).imu_from_sensor is None
    recording = write(tmp_path, MOUNT)
    (tmp_path / "mav0/imu0/sensor.yaml").write_text(f"T_BS: {MOUNT.tolist()}")
    np.testing.assert_allclose(recording.imu_from_sensor, np.eye(4), atol=1e-12)


def test_odom0_on_another_clock_is_refused_only_if_it_is_wanted(tmp_path):
    recording = write(tmp_path, shift_ns=100 * S)
    assert len(list(recording.samples(odometry=False))) == 100
    with pytest.raises(InputError, match=r"odom0.*miss the IMU's"):
        recording.samples()
