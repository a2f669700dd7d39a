"""What outlasts a restart of `vio`, and a gap in the IMU. The odometry is scripted."""

from dataclasses import replace

import numpy as np
import pytest

from companion.config.schema import Config
from companion.navigation.navigator import Navigator
from drivers.samples import ImuNoise, OdometryLost
from tests.navigation.test_navigator import counters, navigate, odometry_pose, position_errors, times
from tests.vision.world import Motion, seconds

MOTION = Motion(cruise=2)


def failing(reason, onset_s=4.0, fails_s=6.0, back_s=8.5):
    """Its accelerometer bias goes wrong and its track follows, as a real one's does, so the monitor sees little."""

    def odometry(t, pose):
        if t >= back_s:
            return odometry_pose(MOTION, pose.time_ns, 1)
        if t >= fails_s:
            return OdometryLost(pose.time_ns, 1, reason if t < fails_s + 0.04 else "starting")
        lasted_s, error = max(t - onset_s, 0), np.array([0.3, 0, 0]) * (t > onset_s)
        return replace(
            pose,
            position=pose.position + error * lasted_s**2 / 2,
            velocity=pose.velocity + error * lasted_s,
            accel_bias=-error @ pose.odom_from_imu,
        )

    return odometry


@pytest.mark.parametrize("reason", ["camera and IMU disagree", "impossible IMU bias", "speed is uncertain"])
def test_a_restart_for_a_fault_resumes_with_none_of_its_error(reason):
    poses, _ = navigate(MOTION, 9, failing(reason))
    assert not ((times(poses) > 6.1) & (times(poses) < 8.4)).any()
    assert position_errors(MOTION, poses)[times(poses) > 8.4].max() < 0.1


def test_a_fault_from_the_first_pose_on_is_undone_by_the_next_start():
    poses, _ = navigate(MOTION, 6, failing("impossible IMU bias", onset_s=0.0, fails_s=2.0, back_s=5.0))
    error_m = position_errors(MOTION, poses)[-1]
    assert times(poses)[-1] > 5.9
    assert error_m < min(0.5, 2 * np.sqrt(poses[-1].covariance[6:, 6:].trace()))


@pytest.mark.parametrize(("reason", "is_kept"), [("impossible IMU bias", False), ("too few features", True)])
def test_the_seed_has_nothing_of_a_stretch_that_failed(reason, is_kept):
    navigator, odometry, seeds = Navigator(Config(), ImuNoise()), failing(reason), []
    for sample in MOTION.imu(6.5):
        navigator.on_sample(sample)
        if sample.time_ns % 50_000_000 == 0:
            navigator.on_sample(odometry(seconds(sample.time_ns), odometry_pose(MOTION, sample.time_ns)))
        seeds += navigator.take_hints()
    t = seconds(seeds[-1].time_ns)
    error = np.linalg.norm(MOTION.attitude(t).apply(seeds[-1].velocity @ seeds[-1].ned_from_imu) - MOTION.velocity(t))
    assert (error > 0.05, np.linalg.norm(seeds[-1].accel_bias) > 0.05) == (is_kept, is_kept)
    assert (seeds[-1].covariance[3, 3] < 0.3**2) == is_kept


@pytest.mark.parametrize(("reason", "last_s"), [("camera and IMU disagree", 2.15), ("too few features", 2.9)])
def test_poses_do_not_coast_on_a_state_that_vio_doubts(reason, last_s):
    poses, _ = navigate(MOTION, 4, lambda t, pose: OdometryLost(pose.time_ns, 0, reason) if 2 <= t < 3.5 else pose)
    assert times(poses)[times(poses) < 3.4].max() == pytest.approx(last_s, abs=0.06)
    assert position_errors(MOTION, poses)[-1] < 0.02


@pytest.mark.parametrize("gap_s", [0.7, 3, 12])
@pytest.mark.parametrize("meanwhile", ["poses", "losses", "nothing"])
def test_vio_carries_position_and_heading_across_a_gap_in_the_imu(gap_s, meanwhile):
    navigator, poses, motion = Navigator(Config(), ImuNoise()), [], Motion(cruise=3)
    for sample in motion.imu(4 + gap_s):
        t = seconds(sample.time_ns)
        is_cut = 2 < t < 2 + gap_s
        if not is_cut and (pose := navigator.on_sample(sample)):
            poses.append(pose)
        if sample.time_ns % 50_000_000 == 0 and t > 0.1 and not (is_cut and meanwhile == "nothing"):
            result = odometry_pose(motion, sample.time_ns - 60_000_000)
            result = replace(result, covariance=result.covariance + np.diag([0] * 6 + [0.25 * (t > 2.3)] * 3))
            navigator.on_sample(
                OdometryLost(result.time_ns, 0, "no IMU") if is_cut and meanwhile == "losses" else result
            )
    ned_from_ours = motion.attitude(times(poses)[0]).as_matrix() @ poses[0].ned_from_imu.T
    last = poses[-1]
    flown = motion.position(times(poses)[-1]) - motion.position(times(poses)[0])
    np.testing.assert_allclose(ned_from_ours @ (last.position - poses[0].position), flown, atol=0.01)
    np.testing.assert_allclose(
        ned_from_ours @ last.ned_from_imu, motion.attitude(times(poses)[-1]).as_matrix(), atol=1e-3
    )
    assert np.diff(times(poses)).max() < gap_s + 0.25
    assert 0.5 <= np.sqrt(last.covariance[8, 8]) < 0.7
    assert (counters(poses), list(navigator.faults)) == ([0, 1], [])
