"""The vision tier on simulated feature tracks."""

from dataclasses import replace
from itertools import groupby

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from companion.config.schema import Config, OdometryConfig
from companion.vision.tier import VisionTier
from companion.vision.vio.filter import WindowFilter
from companion.vision.vio.updates import adapted_noise
from drivers.samples import Frame, ImuNoise, OdometryLost, OdometryPose, VisualPose
from tests.vision.world import FORWARD, START_NS, Motion, PointTracker, errors, fly, poses_of, rig, seconds

DOWN = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])
cameras = pytest.mark.parametrize("cameras", [1, 2], ids=["mono", "stereo"])


def worst_position_error(motion, results):
    return np.linalg.norm(errors(motion, poses_of(results))[:, 6:], axis=1).max()


def altered(imu, start_s, end_s, change):
    samples = (change(sample) if start_s <= seconds(sample.time_ns) < end_s else sample for sample in imu)
    return [sample for sample in samples if sample]


@cameras
def test_starts_at_rest_without_a_jolt_holds_still_and_takes_off(cameras):
    motion = Motion(rest_s=4)
    results = fly(PointTracker(motion, rig(cameras), noise_px=0.15), motion.imu(8, seed=1))
    poses = poses_of(results)
    assert seconds(poses[0].time_ns) < 0.5
    assert all(isinstance(result, OdometryPose) for result in results[10:])
    assert worst_position_error(motion, [each for each in poses if seconds(each.time_ns) < 3.8]) < 0.005
    assert worst_position_error(motion, poses) < 0.05


@pytest.mark.parametrize(("cameras", "within_s", "error_m"), [(1, 2.0, 0.1), (2, 0.5, 0.03)])
def test_starts_in_motion(cameras, within_s, error_m):
    motion = Motion(cruise=1, heading=0.3)
    results = fly(PointTracker(motion, rig(cameras)), motion.imu(5, seed=2))
    assert seconds(poses_of(results)[0].time_ns) < within_s
    assert worst_position_error(motion, results) < error_m


def test_one_camera_gives_no_pose_while_uniform_flight_hides_the_scale():
    motion = Motion(sway=0, cruise=2)
    assert not poses_of(fly(PointTracker(motion, rig(1)), motion.imu(2.5, seed=3)))


def test_a_still_image_of_a_far_scene_does_not_stop_a_moving_aircraft():
    motion = Motion(sway=0, cruise=2)
    tracker, imu = PointTracker(motion, rig()), motion.imu(4, seed=3)
    tier = VisionTier(rig(), Config(), tracker=tracker)
    fly(tracker, imu[:400], tier=tier)
    tracker.depths, tracker.points, tracker.ids = (3000, 5000), tracker.points[:0], tracker.ids[:0]
    speeds = [np.linalg.norm(pose.velocity) for pose in poses_of(fly(tracker, imu[400:], tier=tier))]
    assert len(speeds) > 10
    np.testing.assert_allclose(speeds, 2, atol=0.3)


@pytest.mark.parametrize(("cameras", "first_epoch", "vibration"), [(1, 1, 0.004), (1, 0, 0.04), (2, 0, 0.04)])
def test_flight_over_a_far_scene_is_not_taken_for_rest(cameras, first_epoch, vibration):
    motion = Motion(sway=0, cruise=2)
    tracker = PointTracker(motion, rig(cameras, DOWN), depths=(300, 600), noise_px=0.1)
    tier = VisionTier(tracker.calibration, Config(), first_epoch, tracker)
    imu = motion.imu(2, seed=3, noise=ImuNoise(accelerometer_noise_density=vibration))
    assert not poses_of(fly(tracker, imu, tier=tier))


@pytest.mark.parametrize(("cameras", "within_s"), [(1, 1.7), (2, 1.0)])
def test_starts_at_rest_with_the_rotors_turning(cameras, within_s):
    motion = Motion(rest_s=9)
    imu = motion.imu(3, seed=3, noise=ImuNoise(accelerometer_noise_density=0.03))
    results = fly(PointTracker(motion, rig(cameras), noise_px=0.1), imu)
    assert seconds(poses_of(results)[0].time_ns) < within_s
    assert worst_position_error(motion, results) < 0.01


def test_a_stereo_start_at_range_allows_for_a_bent_rig():
    motion, bent = Motion(sway=0.5, cruise=5), rig()
    bent.cameras[1].imu_from_camera[:3, :3] = Rotation.from_rotvec([0, 0, 0.001]).as_matrix() @ FORWARD
    first = poses_of(fly(PointTracker(motion, bent, depths=(25, 35)), motion.imu(3, seed=1), calibration=rig()))[0]
    assert (np.abs(errors(motion, [first])[0, 3:6]) < 3 * np.sqrt(first.covariance.diagonal()[3:6])).all()


@pytest.mark.parametrize(("frame_hz", "step_hz"), [(10, 10), (15, 15), (20, 10), (25, 12.5), (30, 10), (50, 10)])
def test_the_filter_steps_ten_times_a_second_or_more_and_unpredictable_features_are_tracked_in_every_frame(
    frame_hz, step_hz
):
    cameras_given = []

    class Counting(PointTracker):
        def track(self, frame, rotation):
            cameras_given.append(len(frame.images))
            return super().track(frame, rotation)

    motion, images = Motion(), (np.zeros((rig().cameras[0].height, rig().cameras[0].width), np.uint8),) * 2
    tier = VisionTier(rig(), Config(), tracker=Counting(motion, rig()))
    frames = [Frame(START_NS + round(index * 1e9 / frame_hz), images) for index in range(1, 3 * frame_hz)]
    samples = sorted([*motion.imu(3.2, seed=1), *frames], key=lambda each: each.time_ns)
    results = [result for sample in samples for result in tier.feed(sample)]
    steps_s = np.diff([seconds(pose.time_ns) for pose in poses_of(results)])
    assert steps_s[2:] == pytest.approx(1 / step_hz, abs=0.005)
    assert len(cameras_given) == len(frames)
    assert cameras_given.count(2) == len(results)
    assert worst_position_error(motion, results) < 0.05


def test_predictable_features_are_tracked_on_the_steps_alone_and_in_the_right_image_on_every_second():
    cameras_given = []

    class Predictable(PointTracker):
        def track(self, frame, rotation):
            cameras_given.append(len(frame.images))
            tracks = super().track(frame, rotation)
            return replace(tracks, seen=tracks.seen & (np.arange(2) < len(frame.images)), is_predictable=True)

    motion, images = Motion(), (np.zeros((rig().cameras[0].height, rig().cameras[0].width), np.uint8),) * 2
    tier = VisionTier(rig(), Config(), tracker=Predictable(motion, rig()))
    frames = [Frame(START_NS + index * 50_000_000, images) for index in range(1, 60)]
    results, matches = [], []
    for sample in sorted([*motion.imu(3.2, seed=1), *frames], key=lambda each: each.time_ns):
        results += tier.feed(sample)
        matches.append(tier.quality.stereo_matches)
    assert len(cameras_given) == len(results) < 40
    assert cameras_given[-12:] in ([1, 2] * 6, [2, 1] * 6)
    assert min(matches[-100:]) > 50
    assert worst_position_error(motion, results) < 0.05


def test_frames_come_through_behind_a_late_imu():
    motion = Motion(rest_s=9)
    tier, results = VisionTier(rig(), Config(), tracker=PointTracker(motion, rig())), []
    for sample in motion.imu(2, seed=1):
        results += tier.on_imu(sample)
        if sample.time_ns % 15_000_000 == 0:
            results += tier.on_frame(Frame(sample.time_ns + 150_000_000, ()))
    assert len(poses_of(results)) > 9


def test_covariance_is_honest():
    motion, scores = Motion(), []
    for seed in range(4):
        poses = poses_of(fly(PointTracker(motion, rig(), seed, noise_px=0.8), motion.imu(5, seed)))
        for error, pose in zip(errors(motion, poses), poses, strict=True):
            scores.append(error[3:6] @ np.linalg.solve(pose.covariance[3:6, 3:6], error[3:6]))
    assert 1.5 < np.mean(scores) < 6


@pytest.mark.parametrize("offset_s", [-0.04, 0.04])
def test_learns_time_offset_and_mounting_and_says_so(offset_s):
    motion = Motion()
    tracker = PointTracker(motion, rig(rotation=Rotation.from_rotvec([0.015, -0.015, 0.01]).as_matrix() @ FORWARD))
    tracker.time_offset_s = offset_s
    tier = VisionTier(rig(), Config(), tracker=tracker)
    results = fly(tracker, motion.imu(8, seed=4), tier=tier)
    learnt = tier.imu_from_camera[:3, :3]
    assert tier.time_offset_s == pytest.approx(offset_s, abs=0.001)
    assert Rotation.from_matrix(learnt.T @ tracker.calibration.cameras[0].imu_from_camera[:3, :3]).magnitude() < 0.003
    assert worst_position_error(motion, results) < 0.1
    assert [event.code for event in tier.take_events()] == ["time_offset"]


@cameras
@pytest.mark.parametrize("offset_s", [0.0, 0.04])
def test_a_wait_on_the_pad_teaches_no_time_offset_and_the_take_off_does(cameras, offset_s):
    motion = Motion(rest_s=8)
    tracker = PointTracker(motion, rig(cameras), noise_px=0.1, time_offset_s=offset_s)
    tier, imu = VisionTier(rig(cameras), Config(), tracker=tracker), motion.imu(14, seed=4)
    fly(tracker, imu[:1500], tier=tier)
    assert tier.time_offset_s == pytest.approx(0, abs=0.002)
    fly(tracker, imu[1500:], tier=tier)
    assert tier.time_offset_s == pytest.approx(offset_s, abs=0.002)


def test_rounding_does_not_grow_in_the_covariance():
    motion = Motion()
    covariance = poses_of(fly(PointTracker(motion, rig(), noise_px=0.1), motion.imu(12, seed=4)))[-1].covariance
    deviations = np.sqrt(covariance.diagonal())
    assert (np.abs(covariance - covariance.T) <= 1e-10 * np.outer(deviations, deviations)).all()


def test_online_calibration_can_be_switched_off():
    motion, config = Motion(), Config(odometry=OdometryConfig(estimate_time_offset=False, estimate_extrinsics=False))
    tracker = PointTracker(motion, rig(), time_offset_s=0.002)
    tier = VisionTier(rig(), config, tracker=tracker)
    assert worst_position_error(motion, fly(tracker, motion.imu(3, seed=4), tier=tier)) < 0.05
    assert tier.time_offset_s == pytest.approx(0, abs=1e-7)
    np.testing.assert_allclose(tier.imu_from_camera[:3, :3], FORWARD, atol=1e-12)


def test_a_noisy_imu_does_not_inflate_the_monocular_scale():
    motion = Motion(sway=0.7, cruise=1, rest_s=1)
    imu = motion.imu(15, seed=1, noise=ImuNoise(4e-3, 5e-5, 0.08, 3e-3))
    last = poses_of(fly(PointTracker(motion, rig(1), 1), imu))[-30:]
    true_speed = np.linalg.norm(motion.velocity(np.array([seconds(pose.time_ns) for pose in last])))
    assert np.linalg.norm([pose.velocity for pose in last]) == pytest.approx(true_speed, rel=0.08)


@pytest.mark.parametrize(
    "change",
    [
        lambda sample: None,
        lambda sample: replace(sample, accel=sample.accel * np.nan),
        lambda sample: replace(sample, accel=np.array([*sample.accel[:2], -156.9])),
        lambda sample: replace(sample, accel=sample.accel + np.random.default_rng(sample.time_ns).normal(0, 8, 3)),
    ],
    ids=["gap", "nan", "clipping", "vibration"],
)
def test_imu_faults_stay_out_of_the_biases(change):
    motion = Motion()
    imu = motion.imu(6, seed=5)
    clean = poses_of(fly(PointTracker(motion, rig()), imu))
    faulty = poses_of(fly(PointTracker(motion, rig()), altered(imu, 4, 4.12, change)))
    assert faulty[-1].epoch == 0
    assert faulty[-1].time_ns > imu[-20].time_ns
    np.testing.assert_allclose(faulty[-1].accel_bias, clean[-1].accel_bias, atol=0.05)
    assert worst_position_error(motion, faulty[:20] + faulty[-10:]) < 0.06


@pytest.mark.parametrize(("blind_s", "last_epoch"), [(0.7, 0), (4.0, 1)])
def test_gives_no_pose_while_blind_and_comes_back(blind_s, last_epoch):
    motion = Motion()
    results = fly(PointTracker(motion, rig(), blind=(2, 2 + blind_s)), motion.imu(3.5 + blind_s, seed=6))
    assert all(isinstance(r, OdometryLost) for r in results if 2.05 < seconds(r.time_ns) < 2.03 + blind_s)
    assert isinstance(results[-1], OdometryPose)
    assert results[-1].epoch == last_epoch


def test_after_a_blind_stretch_one_camera_gives_no_pose_until_features_have_a_depth_again():
    results = fly(PointTracker(Motion(), rig(1), blind=(3, 4)), Motion().imu(5, seed=0))
    reasons = [getattr(result, "reason", "pose") for result in results if seconds(result.time_ns) > 3.5]
    assert [reason for reason, _ in groupby(reasons)] == ["too few features", "no usable depth", "pose"]


def test_tracks_that_become_noisy_still_give_poses():
    tracker, imu = PointTracker(Motion(), rig()), Motion().imu(5, seed=0)
    tier = VisionTier(rig(), Config(), tracker=tracker)
    fly(tracker, imu[:300], tier=tier)
    tracker.noise_px = 1.4
    assert len(poses_of(fly(tracker, imu[300:], tier=tier))) > 30


def test_a_restart_keeps_the_time_offset_of_a_healthy_stretch():
    tracker = PointTracker(Motion(), rig(), time_offset_s=0.02, blind=(11, 99))
    tier = VisionTier(rig(), Config(), tracker=tracker)
    assert fly(tracker, Motion().imu(15, seed=4), tier=tier)[-1].epoch == 1
    assert tier.time_offset_s == pytest.approx(0.02, abs=0.002)


def test_vio_that_has_failed_must_run_for_longer_before_it_takes_over_from_vo():
    random = np.random.default_rng(2)

    def shaken(sample):
        return replace(sample, accel=sample.accel + np.array([0, 0, random.normal(0, 150)]))

    imu = altered(altered(Motion().imu(26, seed=2)[:2200], 2.503, 7, shaken), 9.503, 11, shaken)
    results = fly(PointTracker(Motion(), rig(), 2), imu)
    assert all(isinstance(result, VisualPose) for result in results if seconds(result.time_ns) > 6)


@cameras
def test_the_cameras_bridge_a_long_gap_in_the_imu(cameras):
    motion, calibration = Motion(), rig(cameras)
    tier = VisionTier(calibration, Config(), tracker=PointTracker(motion, calibration))
    frames = [Frame(START_NS + index * 50_000_000, ()) for index in range(1, 140)]
    samples = sorted([*altered(motion.imu(7, seed=6), 3, 6, lambda _: None), *frames], key=lambda each: each.time_ns)
    poses = poses_of([result for sample in samples for result in tier.feed(sample)])
    assert not [pose for pose in poses if 3.05 < seconds(pose.time_ns) < 5.95]
    assert poses[-1].epoch == 0 and seconds(poses[-1].time_ns) > 6.8
    assert worst_position_error(motion, poses) < 0.2
    assert [event.code for event in tier.take_events()] == ["imu_gaps"]


def test_images_of_another_motion_are_not_believed():
    motion = Motion()
    tracker, imu = PointTracker(motion, rig()), motion.imu(5, seed=7)
    tier = VisionTier(rig(), Config(), tracker=tracker)
    fly(tracker, imu[:400], tier=tier)
    tracker.motion = Motion(sway=-1)
    assert all(isinstance(result, OdometryLost) for result in fly(tracker, imu[400:], tier=tier)[8:])


@pytest.mark.parametrize("poison", [np.nan, -1.0])
def test_a_numerical_fault_is_a_restart(monkeypatch, poison):
    propagate = WindowFilter.propagate

    def faulty(window, span):
        propagate(window, span)
        if 1.92 < seconds(span.end_ns) < 2.02:
            window.covariance *= poison

    monkeypatch.setattr(WindowFilter, "propagate", faulty)
    results = fly(PointTracker(Motion(), rig()), Motion().imu(3, seed=8))
    assert next(result.reason for result in results[20:] if isinstance(result, OdometryLost)) == "numerical fault"
    assert all(np.isfinite(pose.position).all() for pose in poses_of(results))
    assert poses_of(results)[-1].epoch == 1


@pytest.mark.parametrize("bug", [ValueError, cv2.error, AttributeError])
def test_a_bug_is_logged_with_its_traceback_and_the_flight_goes_on(unexpected_exceptions, bug):
    class Buggy(PointTracker):
        def track(self, frame, rotation):
            if frame.time_ns == START_NS + 10**9:
                raise bug("planted")
            return super().track(frame, rotation)

    results = fly(Buggy(Motion(), rig()), Motion().imu(2, seed=8))
    assert [record.exc_info[0] for record in unexpected_exceptions] == [bug]
    unexpected_exceptions.clear()
    assert "internal error" in [result.reason for result in results if isinstance(result, OdometryLost)]
    assert poses_of(results)[-1].epoch == 1


@pytest.mark.parametrize("outliers", ["adaptive", "reject"])
def test_a_fifth_of_the_tracks_may_be_wild(outliers):
    class Wild(PointTracker):
        def track(self, frame, rotation):
            tracks = super().track(frame, rotation)
            tracks.points[tracks.ids % 5 == 0] += self.random.normal(0, 0.015, ((tracks.ids % 5 == 0).sum(), 1, 2))
            return tracks

    motion, config = Motion(), Config(odometry=OdometryConfig(outliers=outliers))
    results = fly(Wild(motion, rig()), motion.imu(5, seed=9), config=config)
    assert len(poses_of(results)) >= 42
    assert worst_position_error(motion, results) < 0.05


def test_adapted_noise_grows_along_the_residual_alone():
    noise = adapted_noise(np.array([[20.0, 0.0]]), np.zeros((1, 2, 2)))[0]
    np.testing.assert_allclose(noise, np.diag([(4 + 400) / 5, 4 / 5]))


def test_frames_from_the_future_or_the_past_hold_nothing_up():
    motion = Motion(rest_s=9)
    tracker, imu = PointTracker(motion, rig()), motion.imu(2, seed=1)
    tier = VisionTier(rig(), Config(), tracker=tracker)
    fly(tracker, imu[:200], tier=tier)
    assert tier.on_frame(Frame(START_NS, ())) == tier.on_frame(Frame(10**15, ())) == []
    assert len(poses_of(fly(tracker, imu[200:], tier=tier))) >= 9
