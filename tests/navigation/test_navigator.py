"""The navigation tier on a simulated IMU and a scripted odometry."""

from dataclasses import replace

import numpy as np
import pytest

from companion.config.schema import Config, OutputConfig
from companion.geometry.rotations import about_z, exp_so3, log_so3
from companion.navigation.navigator import Navigator
from drivers.samples import AttitudeSample, ImuNoise, LandedSample, LandedState, OdometryLost, OdometryPose
from tests.vision.world import Motion, seconds

LATENCY_NS = 60_000_000


def odometry_pose(motion, time_ns, epoch=0):
    t, frame = seconds(time_ns), about_z(1.0 + 2 * epoch)
    position = frame @ motion.position(t) + [5, -3 * epoch, 1]
    attitude, zero = frame @ motion.attitude(t).as_matrix(), np.zeros(3)
    return OdometryPose(
        time_ns, epoch, position, attitude, frame @ motion.velocity(t), 1e-5 * np.eye(9), zero, zero, 99
    )


def navigate(motion, duration_s, odometry=None, compass=lambda t: 0.0, imu=None, landed=False, config=None):
    """`odometry(t, pose)` may alter each pose; `compass(t)` is the autopilot's yaw error, or None for no attitude."""
    epoch = 0
    navigator, poses = Navigator(config or Config(), ImuNoise(), reset_counter=255), []
    for sample in imu or motion.imu(duration_s):
        t = seconds(sample.time_ns)
        poses.append(navigator.on_sample(sample))
        navigator.on_sample(LandedSample(sample.time_ns, LandedState.ON_GROUND if landed else LandedState.IN_AIR))
        if sample.time_ns % 20_000_000 == 0 and compass(t) is not None:
            navigator.on_sample(AttitudeSample(sample.time_ns, about_z(compass(t)) @ motion.attitude(t).as_matrix()))
        if sample.time_ns % 50_000_000 == 0 and t > 0.4:
            pose = odometry_pose(motion, sample.time_ns - LATENCY_NS, epoch)
            if result := odometry(t, pose) if odometry else pose:
                navigator.on_sample(result)
            for seed in navigator.take_hints():
                epoch = max(epoch, seed.faulty_epoch + 1)
    return [pose for pose in poses if pose], [event.text for event in navigator.take_events()]


def position_errors(motion, poses):
    errors = np.array([pose.position - motion.position(seconds(pose.time_ns)) for pose in poses])
    return np.linalg.norm(errors - errors[0], axis=1)


def counters(poses):
    return list(dict.fromkeys(pose.reset_counter for pose in poses))


def times(poses):
    return np.array([seconds(pose.time_ns) for pose in poses])


@pytest.mark.parametrize("heading", np.radians([0, 90, 179, -135]))
def test_late_odometry_comes_out_on_time_in_ned(heading):
    motion = Motion(heading=heading)
    poses, events = navigate(motion, 3)
    assert position_errors(motion, poses).max() < 0.003
    for pose in poses:
        t = seconds(pose.time_ns)
        assert np.linalg.norm(log_so3(pose.ned_from_imu @ motion.attitude(t).as_matrix().T)) < 1e-3
        np.testing.assert_allclose(pose.velocity, motion.velocity(t), atol=0.005)
    assert all(pose.north_aligned for pose in poses)
    assert (counters(poses), events) == ([255], ["Vision tracking started"])


@pytest.mark.parametrize("rate_hz", [30, 50])
def test_publishing_rate(rate_hz):
    poses, _ = navigate(Motion(), 3, config=Config(output=OutputConfig(rate_hz=rate_hz)))
    assert 1 / np.diff(times(poses)).mean() == pytest.approx(rate_hz, rel=0.01)


def test_imu_errors_do_not_spoil_good_odometry_and_covariance_grows_with_distance():
    motion = Motion(cruise=3)
    imu = motion.imu(20, seed=1)
    biases = np.mean([np.r_[a.gyro - b.gyro, a.accel - b.accel] for a, b in zip(imu, motion.imu(20), strict=True)], 0)
    poses, _ = navigate(motion, 20, lambda t, pose: replace(pose, gyro_bias=biases[:3], accel_bias=biases[3:]), imu=imu)
    true_ranges = np.linalg.norm(motion.position(times(poses)) - motion.position(0.39), axis=1)
    np.testing.assert_allclose(np.linalg.norm([pose.position for pose in poses], axis=1), true_ranges, atol=0.01)
    across = np.sqrt(poses[-1].covariance[7, 7])
    assert across == pytest.approx(np.radians(3) * poses[-1].position[0], rel=0.1)
    assert 0.2 < np.sqrt(poses[-1].covariance[6, 6]) < 1.5


@pytest.mark.parametrize(
    "fault",
    [
        lambda pose: None,
        lambda pose: OdometryLost(pose.time_ns, 0, "too few features"),
        lambda pose: replace(pose, position=pose.position * np.nan),
        lambda pose: replace(pose, time_ns=pose.time_ns + 30 * 10**9),
    ],
    ids=["silent", "lost", "nan", "future"],
)
def test_coasts_for_a_second_then_falls_silent_and_resumes_with_a_reset(fault):
    motion = Motion()
    poses, events = navigate(motion, 5, lambda t, pose: fault(pose) if 2 <= t < 3.6 else pose)
    assert times(poses)[times(poses) < 3.6].max() == pytest.approx(2.87, abs=0.05)
    assert position_errors(motion, poses).max() < 0.02
    assert counters(poses) == [255, 0]
    assert [text.split(":")[0] for text in events[1:]] == ["Vision tracking lost", "Vision tracking regained"]
    assert max(map(len, events)) <= 50


def test_a_quick_restart_in_a_new_frame_shows_no_jump_and_no_gap():
    motion = Motion()
    poses, events = navigate(
        motion, 4, lambda t, pose: pose if t < 2 else None if t < 2.6 else odometry_pose(motion, pose.time_ns, 1)
    )
    assert position_errors(motion, poses).max() < 0.01
    assert np.diff(times(poses)).max() < 0.04
    assert (counters(poses), len(events)) == ([255], 1)


def test_a_small_correction_is_smoothed_in_and_admitted_meanwhile():
    poses, _ = navigate(Motion(), 4, lambda t, pose: replace(pose, position=pose.position + 0.15 * (t > 2)))
    errors = position_errors(Motion(), poses)
    assert errors[-1] == pytest.approx(0.15 * 3**0.5, abs=0.01)
    assert np.abs(np.diff(errors)).max() < 0.02
    assert np.trace(poses[np.argmax(errors > 0.01)].covariance[6:, 6:]) > 0.2**2
    assert counters(poses) == [255]


def test_after_an_imu_outage_and_a_restart_it_resumes_where_it_was_and_admits_the_uncertainty():
    motion = Motion(cruise=2)
    imu = [sample for sample in motion.imu(8) if not 2 < seconds(sample.time_ns) < 6]
    poses, _ = navigate(motion, 8, lambda t, pose: odometry_pose(motion, pose.time_ns, int(t > 4)), imu=imu)
    assert counters(poses) == [255, 0]
    assert position_errors(motion, poses)[-1] < 2 * np.sqrt(poses[-1].covariance[6, 6])


def test_waits_while_the_autopilot_heading_swings():
    motion = Motion()
    poses, events = navigate(motion, 9, compass=lambda t: max(6 - t, 0) * 0.3)
    assert 6 < times(poses)[0] < 8
    assert position_errors(motion, poses).max() < 0.05
    assert events[0] == "No vision pose yet: autopilot attitude unsettled"


def test_a_late_heading_turns_the_whole_frame_and_is_flagged():
    motion = Motion(cruise=2)
    poses, _ = navigate(motion, 5, compass=lambda t: 0.0 if t > 3 else None)
    assert [pose.north_aligned for pose in poses] == [pose.reset_counter == 0 for pose in poses]
    expected = motion.position(times(poses)[-1]) - motion.position(0.39)
    np.testing.assert_allclose(poses[-1].position, expected, atol=0.01)


@pytest.mark.parametrize(("landed", "turn"), [(True, 0.5), (False, 0.0)])
def test_a_heading_reset_is_followed_on_the_ground_only(landed, turn):
    poses, _ = navigate(Motion(rest_s=9), 5, compass=lambda t: 0.5 * (t > 1.5), landed=landed)
    assert log_so3(poses[-1].ned_from_imu)[2] == pytest.approx(turn, abs=1e-3)
    assert len(counters(poses)) == 1 + landed


@pytest.mark.parametrize("compass_before", [True, False])
def test_only_the_track_without_north_is_turned_when_heading_comes(compass_before):
    motion = Motion(sway=0, cruise=10)
    imu = [sample for sample in motion.imu(12) if not 5 < seconds(sample.time_ns) < 6.6]
    back_s = 8 if compass_before else 6.6
    poses, _ = navigate(
        motion, 12, compass=lambda t: 0.0 if t > back_s or (compass_before and t < 5) else None, imu=imu
    )
    assert poses[-1].north_aligned
    assert abs(poses[-1].position[1]) < 0.5
    assert poses[-1].position[0] == pytest.approx(116, abs=2 * np.sqrt(poses[-1].covariance[6, 6]))


def test_a_lasting_jump_orders_a_restart_and_is_bridged_by_dead_reckoning():
    motion = Motion(cruise=5)
    poses, events = navigate(motion, 6, lambda t, pose: replace(pose, position=pose.position + 20 * (t > 2)))
    assert events[1].startswith("Odometry fault: jump, chi2 ")
    assert times(poses)[-1] > 5.9
    assert position_errors(motion, poses).max() < 0.1
    assert np.diff(times(poses)).max() < 0.15


def test_an_odometry_that_ignores_the_order_is_not_believed_again():
    poses, _ = navigate(
        Motion(),
        8,
        lambda t, pose: replace(odometry_pose(Motion(), pose.time_ns), position=pose.position + 20 * (t > 2)),
    )
    assert times(poses)[-1] < 3


def test_one_wild_pose_leaves_no_trace():
    clean, _ = navigate(Motion(), 3)
    poses, _ = navigate(Motion(), 3, lambda t, pose: replace(pose, position=pose.position + 500 * (t == 2)))
    np.testing.assert_allclose(poses[-1].covariance, clean[-1].covariance, atol=1e-4)


@pytest.mark.parametrize(
    "change",
    [
        lambda pose: replace(pose, velocity=pose.velocity + np.array([0.9, 0, 0])),
        lambda pose: replace(pose, odom_from_imu=exp_so3(np.array([0.09, 0, 0])) @ pose.odom_from_imu),
    ],
    ids=["velocity", "tilt"],
)
def test_a_step_in_velocity_or_tilt_changes_the_counter(change):
    poses, _ = navigate(Motion(), 2.1, lambda t, pose: change(pose) if t > 2 else pose)
    assert counters(poses)[:2] == [255, 0]


def test_a_restart_with_a_wrong_velocity_is_refused():
    motion = Motion(cruise=3)

    def restarted(t, pose):
        if t < 2:
            return pose
        new = odometry_pose(motion, pose.time_ns, 1)
        return replace(new, position=new.position + 4 * (t - 2), velocity=new.velocity + 4) if t > 2.3 else None

    poses, events = navigate(motion, 6, restarted)
    assert position_errors(motion, poses).max() < 0.05
    assert any(text.startswith("Odometry fault: jump") for text in events)


def test_one_imu_stamp_in_the_future_stops_nothing():
    imu = Motion().imu(3)
    imu[300] = replace(imu[300], time_ns=imu[300].time_ns + 10**12)
    poses, _ = navigate(Motion(), 3, imu=imu)
    assert times(poses)[-1] == pytest.approx(3, abs=0.04)
    assert counters(poses) == [255]
