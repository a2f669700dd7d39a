"""Every analytic Jacobian of the navigation tier against central differences."""

from dataclasses import replace

import numpy as np
import pytest

from companion.geometry.earth import Place
from companion.geometry.poses import Poses
from companion.geometry.rotations import about_z, exp_so3, log_so3
from companion.inertial.buffer import ImuSpan
from companion.inertial.preintegration import Interval
from companion.inertial.propagation import propagate
from companion.inertial.state import GRAVITY, InertialState
from companion.navigation import ekf as layout
from companion.navigation import tuning
from companion.navigation.aids.baro import Height
from companion.navigation.aids.gps import Fix
from companion.navigation.aids.heading import Attitude
from companion.navigation.aids.odometry import SensorPose, VioPose, alignment_of
from companion.navigation.alignment import rotation, solver
from companion.navigation.alignment.spline import GpsTrack, Refinement
from companion.navigation.ekf import Attachment, Ekf, reset_jacobian
from drivers.samples import OdometryPose
from tests.numerical import jacobian


def vio_pose(draw, segment):
    pose = OdometryPose(0, 0, draw(3), exp_so3(draw(3)), draw(3), np.eye(9), draw(3), draw(3), 50)
    return VioPose(0, "odometry", segment, alignment_of(pose), pose.position, pose.odom_from_imu, pose)


def sensor_pose(draw, segment, mount, position, rotation):
    alignment = replace(
        vio_pose(draw, segment).alignment, model=tuning.EXTERNAL, mount=mount, mount_deviations=np.full(6, 0.1)
    )
    return SensorPose(0, "odometry", segment, alignment, position, rotation, draw(3))


@pytest.fixture
def draw():
    return np.random.default_rng(3).standard_normal


@pytest.fixture
def ekf(draw):
    state = InertialState(0, exp_so3(draw(3)), 2 * draw(3), 5 * draw(3), 0.01 * draw(3), 0.1 * draw(3))
    ekf = Ekf(state, np.eye(15))
    ekf.frame, ekf.mount = Poses(exp_so3(draw(3)), 5 * draw(3)), Poses(exp_so3(draw(3)), 0.1 * draw(3))
    ekf.attachment = Attachment(1, tuning.EXTERNAL, draw(3))
    ekf.values[[layout.SCALE, layout.COMPASS_BIAS, layout.GPS_LATENCY]] = 0.7, 0.2, 0.1
    ekf.values[layout.AXIS_SCALES] = 0.2, -0.3, 0.1
    root = 0.1 * draw((layout.SIZE, layout.SIZE))
    ekf.covariance = root @ root.T
    return ekf


def corrected(ekf, error):
    other = ekf.copy()
    other.correct(error)
    return other


def pose_error(a, b):
    """The invariant error that takes b to a, to first order."""
    turn = log_so3(a.rotation @ b.rotation.T)
    return np.append(turn, a.position - exp_so3(turn) @ b.position)


def error_between(a, b):
    error = a.values - b.values
    turn = log_so3(a.state.world_from_imu @ b.state.world_from_imu.T)
    moved = (a.state.velocity - exp_so3(turn) @ b.state.velocity, a.state.position - exp_so3(turn) @ b.state.position)
    biases = (a.state.gyro_bias - b.state.gyro_bias, a.state.accel_bias - b.state.accel_bias)
    error[:15] = np.concatenate([turn, *moved, *biases])
    error[layout.FRAME] = pose_error(a.frame, b.frame)
    error[layout.MOUNT] = np.append(log_so3(a.mount.rotation @ b.mount.rotation.T), a.mount.position - b.mount.position)
    for ours, theirs in zip(a.landmarks, b.landmarks, strict=True):
        error[ours.states] = pose_error(ours.pose, theirs.pose)[2:]
    return error


def check(measurement, ekf, atol=1e-6):
    numeric = jacobian(lambda error: -measurement.linearise(corrected(ekf, error))[0], layout.SIZE)
    np.testing.assert_allclose(measurement.linearise(ekf)[1], numeric, atol=atol)


def test_fix(ekf, draw):
    fix = Fix(0, "gps", 0.1, Place(0, 0, 0), draw(3), draw(3), np.ones(2), draw(3), draw(6))
    check(fix, ekf)


def test_height(ekf):
    check(Height(0, "baro", -3.0), ekf)


def test_attitude(ekf):
    check(Attitude(0, "attitude", about_z(0.2) @ ekf.state.world_from_imu), ekf)


def test_external_pose(ekf, draw):
    sensor = Poses(ekf.state.world_from_imu, ekf.state.position) @ ekf.mount
    back = ekf.frame.rotation.T
    position = ekf.attachment.anchor + back @ (sensor.position - ekf.frame.position) / ekf.scales
    check(sensor_pose(draw, 1, ekf.mount, position, back @ sensor.rotation), ekf)


def test_vio_pose(ekf, draw):
    measurement = vio_pose(draw, 1)

    def placed(error):
        other = corrected(ekf, error)
        other.state = measurement.placed(other)[0]
        return other

    numeric = jacobian(lambda error: error_between(placed(error), placed(0 * error))[:15], layout.SIZE)
    np.testing.assert_allclose(measurement.placed(ekf)[1], numeric, atol=1e-6)


def test_two_updates_of_a_scale_that_is_far_off_give_the_linear_least_squares(ekf):
    ekf.initialise(layout.SCALES, 0.0, np.array([0.1, 0.2, 0.2, 0.2]) ** 2)
    ekf.state = replace(ekf.state, velocity=ekf.frame.rotation @ np.ones(3))
    for _ in range(2):  # each says that the first axis's scale is 0.6, and is as sure as the prior
        by_scale = np.zeros((1, ekf.size))
        by_scale[0, layout.SCALES] = ekf.scales[0] * layout.AXES_FROM_SCALES[0]
        ekf.update(np.array([0.6 - ekf.scales[0]]), by_scale, np.array([0.05]))
    assert ekf.scales[0] == pytest.approx((1 + 2 * 0.6) / 3)
    assert ekf.scale_covariance()[0, 0] * ekf.scales[0] ** 2 == pytest.approx(0.05 / 3)


def test_axis_scales_that_have_faded_leave_the_common_one_to_be_updated(ekf):
    ekf.initialise(layout.SCALES, 0.0, np.array([0.01, 1e-30, 1e-30, 1e-30]))
    ekf.state = replace(ekf.state, velocity=ekf.frame.rotation @ np.array([1.0, 1.0, 0.0]))
    ekf.update(np.array([0.02]), np.eye(1, ekf.size, layout.SCALE), np.array([0.01]))
    np.testing.assert_allclose(np.log(ekf.scales), 0.01)


def test_a_new_vio_epoch_starts_at_its_own_scale(ekf, draw):
    vio_pose(draw, 2).apply(ekf)
    assert ekf.scale == 1


def carried_covariance(ekf, operation):
    def after(error):
        other = corrected(ekf, error)
        operation(other)
        return other

    numeric = jacobian(lambda error: error_between(after(error), after(0 * error)), ekf.size)
    return after(np.zeros(ekf.size)).covariance, numeric @ ekf.covariance @ numeric.T


def test_recentring_carries_the_covariance(ekf):
    shift = ekf.state.position

    def moved(other):
        other.state = replace(other.state, position=other.state.position - shift)
        other.frame = Poses(other.frame.rotation, other.frame.position - shift)

    expected = carried_covariance(ekf, moved)[1]
    ekf.recentre()
    np.testing.assert_allclose(ekf.covariance, expected, atol=1e-6)


def test_a_yaw_reset_carries_the_covariance_and_replaces_the_heading(ekf, draw):
    pivot, target = 3 * draw(3), about_z(1.2) @ ekf.state.world_from_imu

    def onto_target(other):
        error = log_so3(other.state.world_from_imu @ ekf.state.world_from_imu.T)[2]
        other.reset_yaw(1.2 - error, pivot, 0.0)

    actual, expected = carried_covariance(ekf, onto_target)
    np.testing.assert_allclose(actual, expected, atol=1e-6)
    ekf.reset_yaw(1.2, pivot, 0.05)
    np.testing.assert_allclose(ekf.state.world_from_imu, target, atol=1e-12)
    assert ekf.covariance[2, 2] == pytest.approx(0.05**2)


def test_a_new_external_frame_inherits_the_errors_of_state_and_mounting(ekf, draw):
    pose = sensor_pose(draw, 2, ekf.mount, draw(3), exp_so3(draw(3)))
    pose.apply(ekf)

    def frame_error(error):
        other = corrected(ekf, error)
        sensor = Poses(other.state.world_from_imu, other.state.position) @ other.mount
        return pose_error(Poses(sensor.rotation @ pose.odom_from_sensor.T, sensor.position), ekf.frame)

    others = np.r_[0 : layout.FRAME.start]
    expected = jacobian(frame_error, layout.SIZE)[:, others] @ ekf.covariance[np.ix_(others, others)]
    np.testing.assert_allclose(ekf.covariance[layout.FRAME][:, others], expected, atol=1e-6)


def test_error_reset(ekf, draw):
    step = 1e-3 * draw(layout.SIZE)
    numeric = jacobian(lambda error: error_between(corrected(ekf, step + error), corrected(ekf, step)), layout.SIZE)
    for turn, columns in ((0, 2), (layout.FRAME.start, 2), (layout.MOUNT.start, 3)):
        block = np.s_[turn : turn + 3, turn : turn + columns]
        np.testing.assert_allclose(reset_jacobian(step)[block], numeric[block], atol=5e-6)


def span(draw):
    readings = draw(6) * [0.5, 0.5, 0.5, 3, 3, 3] + 0.05 * draw((40, 6))
    return ImuSpan(0, np.full(40, 0.005), readings, np.ones((40, 6)), np.zeros(6))


def test_preintegration_by_the_biases(draw):
    samples = span(draw)

    def integrated(biases):
        state = propagate(InertialState(0, np.eye(3), np.zeros(3), np.zeros(3), biases[:3], biases[3:]), samples).state
        return np.r_[
            log_so3(state.world_from_imu @ interval.rotation.T), state.velocity - 0.2 * GRAVITY, state.position
        ]

    interval = Interval.of(samples)
    np.testing.assert_allclose(interval.by_biases, jacobian(integrated, 6), atol=1e-4)


def test_rotation_alignment(draw):
    intervals, first, mount = [Interval.of(span(draw)) for _ in range(4)], exp_so3(draw(3)), exp_so3(draw(3))
    rotations = first @ rotation.chained_rotations(intervals, np.zeros(3))[0] @ mount

    def linearised(step):
        return rotation.linearise(rotations, intervals, exp_so3(step[:3]) @ first, step[3:6], exp_so3(step[6:]) @ mount)

    np.testing.assert_allclose(linearised(np.zeros(9))[1], jacobian(lambda step: -linearised(step)[0], 9), atol=1e-6)


def test_refinement(draw):
    track = GpsTrack(np.ones(8, bool), draw((8, 3)), np.tile(np.eye(8) + 0.3, (3, 1, 1)), np.zeros(3))
    level = exp_so3(draw(3))
    refinement = Refinement(draw((8, 3)), 0.1 * draw((8, 3)), track, level)

    def linearised(step):
        return refinement.linearise(exp_so3(step[:3]) @ about_z(0.4) @ level, 2.0 * (1 + step[3]), step[4:])

    np.testing.assert_allclose(linearised(np.zeros(7))[1], jacobian(lambda step: -linearised(step)[0], 7), atol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda draw, rows: solver.Steps(exp_so3(draw((2, 3))), draw((2, 3)), np.array([1.0, 0]), draw((2, 2, 3)), 1),
        lambda draw, rows: solver.Sums(
            [(draw((2, 1)), solver.columns_of(rows, solver.GPS_BIAS)), (1.0, solver.columns_of(rows, solver.POSITION))],
            draw((2, 3)),
            1,
        ),
        lambda draw, rows: solver.Attitudes(rows, exp_so3(0.5 * draw((2, 3))), 1, has_yaw_bias=True),
    ],
    ids=["steps", "sums", "attitudes"],
)
def test_graph_factors(make, draw):
    unknowns, kind = solver.Unknowns(0.5 * draw(34)), make(draw, np.array([0, 2]))
    linearised = kind.linearise(unknowns)
    dense = np.zeros((*linearised.errors.shape, 34))
    for factor, (block, columns) in enumerate(zip(linearised.jacobians, linearised.columns, strict=True)):
        dense[factor][:, columns] = block
    numeric = jacobian(lambda step: kind.linearise(unknowns.stepped(step)).errors.ravel(), 34)
    np.testing.assert_allclose(dense.reshape(-1, 34), numeric, atol=1e-6)
