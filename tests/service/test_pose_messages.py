import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from companion.geometry.rotations import matrix_from_euler
from companion.service import publisher
from drivers.mavlink.vehicle import Firmware
from tests.mavlink.desk import frame, parse
from tests.service.poses import a_pose

ATTITUDES = [(0, 0, 0), (0.3, -0.5, 2.0), (-2.5, 1.3, -1.0), (1.0, -1.4, 3.0)]


def over_the_wire(message):
    return parse(frame(message))[0]


def what_is_sent(pose, error):
    """Position, roll, pitch, yaw and body velocity of the pose with this error."""
    attitude = Rotation.from_rotvec(error[:3]) * Rotation.from_matrix(pose.ned_from_imu)
    velocity = attitude.inv().apply(pose.velocity + error[3:6])
    return np.concatenate([pose.position + error[6:], attitude.as_euler("ZYX")[::-1], velocity])


def numerical_jacobian(pose):
    return np.column_stack([(what_is_sent(pose, step) - what_is_sent(pose, -step)) / 2e-6 for step in 1e-6 * np.eye(9)])


@pytest.mark.parametrize("angles", ATTITUDES)
def test_jacobians_match_differences(angles):
    pose = a_pose(ned_from_imu=matrix_from_euler(*angles))
    analytic = np.vstack([publisher.pose_jacobian(pose), publisher.body_velocity_jacobian(pose)])
    np.testing.assert_allclose(analytic, numerical_jacobian(pose), atol=1e-6)


def test_vision_position_estimate_holds_the_pose_and_its_covariance():
    pose = a_pose()
    sent = over_the_wire(publisher.vision_position_estimate(pose, 123))
    assert (sent.usec, sent.reset_counter) == (123, 7)
    assert [sent.x, sent.y, sent.z, sent.roll, sent.pitch, sent.yaw] == pytest.approx([1, 2, -3, 0.3, -0.5, 2.0])
    jacobian = numerical_jacobian(pose)[:6]
    covariance = jacobian @ pose.covariance @ jacobian.T
    assert sent.covariance == pytest.approx([covariance[i, j] for i in range(6) for j in range(i, 6)], rel=1e-4)


@pytest.mark.parametrize(
    ("firmware", "north_aligned", "frame_id"),
    [(Firmware.PX4, True, 1), (Firmware.PX4, False, 20), (Firmware.ARDUPILOT, True, 20)],
)
def test_odometry_is_in_the_frames_each_autopilot_takes(firmware, north_aligned, frame_id):
    pose = a_pose(north_aligned=north_aligned)
    sent = over_the_wire(publisher.odometry(pose, 123, firmware))
    assert (sent.frame_id, sent.child_frame_id, sent.estimator_type, sent.reset_counter) == (frame_id, 12, 3, 7)
    attitude = Rotation.from_quat([*sent.q[1:], sent.q[0]])
    np.testing.assert_allclose(attitude.as_matrix(), pose.ned_from_imu, atol=1e-6)
    np.testing.assert_allclose(attitude.apply([sent.vx, sent.vy, sent.vz]), pose.velocity, atol=1e-5)
    jacobian = numerical_jacobian(pose)[6:]
    variances = [sent.velocity_covariance[index] for index in (0, 6, 11)]
    assert variances == pytest.approx(np.diag(jacobian @ pose.covariance @ jacobian.T), rel=1e-4)


def test_the_quaternion_is_within_px4s_tolerance_even_from_a_worn_matrix():
    for rotation in Rotation.random(50, 1).as_matrix():
        sent = over_the_wire(publisher.odometry(a_pose(ned_from_imu=1.0002 * rotation), 1, Firmware.PX4))
        assert abs(math.hypot(*sent.q) - 1) < 1e-6


def test_a_pose_with_the_nose_straight_up_can_be_sent():
    assert publisher.fault_in(a_pose(ned_from_imu=matrix_from_euler(0, math.pi / 2, 1))) is None


@pytest.mark.parametrize("field", ["position", "ned_from_imu", "velocity", "angular_velocity", "covariance"])
@pytest.mark.parametrize("value", [math.nan, -math.inf, 1e39])
def test_what_float32_cannot_hold_is_a_fault(field, value):
    values = getattr(a_pose(), field).copy()
    values.flat[1] = value
    assert publisher.fault_in(a_pose(**{field: values})) == "not finite"


@pytest.mark.parametrize("variance", [0.0, -1e-6, 1e-50])
@pytest.mark.parametrize("index", [2, 4, 8])
def test_a_variance_that_is_not_positive_as_float32_is_a_fault(variance, index):
    covariance = np.eye(9)
    covariance[index, index] = variance
    assert publisher.fault_in(a_pose(covariance=covariance)) == "bad variance"


@pytest.mark.parametrize("matrix", [np.zeros((3, 3)), -np.eye(3)])
def test_an_attitude_that_is_no_rotation_is_a_fault(matrix):
    assert publisher.fault_in(a_pose(ned_from_imu=matrix))
