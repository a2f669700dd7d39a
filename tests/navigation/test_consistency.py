"""The stated covariance covers the real error, no measurement counts twice, and a rollback is complete."""

from dataclasses import asdict, replace
from unittest import mock

import numpy as np
import pytest

from companion.config.schema import Config
from companion.geometry.earth import Place
from companion.geometry.rotations import about_z, log_so3, yaw_between
from companion.inertial.state import POSITION, InertialState
from companion.navigation.aids.gps import Fix
from companion.navigation.alignment.window import ScaleChange
from companion.navigation.ekf import SIZE, Ekf
from companion.navigation.history import History
from companion.navigation.monitor import Window
from companion.navigation.navigator import Navigator
from companion.sim.faults import GpsOutage
from companion.sim.scenario import GpsSettings
from drivers.samples import AttitudeSample, GpsSample, ImuNoise, VisualPose
from tests.navigation.test_navigator import odometry_pose
from tests.vision.world import Motion, seconds
from tools.bench.runs import flight_with, fly, loop

HOME = Place(47, 8, 400)


def navigate(
    motion, duration_s, odometry=lambda t, pose: pose, gps_from_s=0.0, seed=0, config=None, gps=lambda t, fix: fix
):
    """With a true compass, a fine GPS, and a scripted `vio` that `odometry(t, pose)` may alter or leave out."""
    navigator, random, poses, epoch = Navigator(config or Config(), ImuNoise()), np.random.default_rng(seed), [], 0
    for sample in motion.imu(duration_s, rate_hz=100):
        t, time_ns = seconds(sample.time_ns), sample.time_ns
        poses.append(navigator.on_sample(sample))
        if time_ns % 50_000_000 == 0:
            navigator.on_sample(AttitudeSample(time_ns, motion.attitude(t).as_matrix()))
        if time_ns % 100_000_000 == 0 and t > 0.4 and (pose := odometry(t, odometry_pose(motion, time_ns, epoch))):
            navigator.on_sample(pose)
        if time_ns % 200_000_000 == 0 and t >= gps_from_s:
            place = HOME.moved(motion.position(t - 0.1) + random.normal(0, 0.1, 3))
            velocity = motion.velocity(t - 0.1) + random.normal(0, 0.05, 3)
            where = place.latitude_deg, place.longitude_deg, place.altitude_m
            if fix := gps(t, GpsSample(time_ns, *where, velocity, 1.0, 1.5, 3, 12)):
                navigator.on_sample(fix)
        epoch = max([epoch, *(hint.faulty_epoch + 1 for hint in navigator.take_hints())])
    return navigator, [pose for pose in poses if pose]


def mean_nees(errors, covariances):
    return (errors * np.linalg.solve(covariances, errors[..., None])[..., 0]).sum(1).mean()


def yaw_error(motion, pose):
    return yaw_between(pose.ned_from_imu, motion.attitude(seconds(pose.time_ns)).as_matrix())


@pytest.mark.parametrize(
    ("source", "changes"),
    [
        (None, {}),
        ("external", {"faults": (GpsOutage(start_s=10),)}),
    ],
    ids=["GPS alone", "external odometry through a GPS outage"],
)
def test_the_nees_of_position_velocity_and_attitude_is_near_three(source, changes):
    statistics = []
    for seed in range(6):
        gps = GpsSettings(horizontal_error_m=0.3, vertical_error_m=0.3)
        flight = flight_with(source, loop(100).model_copy(update={"duration_s": 16, "gps": gps, **changes}), seed)
        run = fly(source, flight)
        truth, covariances = flight.poses(run.times_s), np.array([pose.covariance for pose in run.poses])
        errors = {
            0: log_so3(np.array([pose.ned_from_imu for pose in run.poses]) @ truth.rotation.swapaxes(1, 2)),
            3: np.array([pose.velocity for pose in run.poses]) - flight.aircraft.velocity(run.times_s),
            6: run.errors(flight),
        }
        statistics.append([mean_nees(error, covariances[:, at : at + 3, at : at + 3]) for at, error in errors.items()])
    attitude, velocity, position = np.mean(statistics, axis=0)
    assert 1.5 < position < 6 and 0.5 < velocity < 6 and 0.5 < attitude < 6


def test_a_heading_taken_from_a_faulty_odometry_is_rolled_back_with_it(monkeypatch):
    monkeypatch.setattr(Window, "against_accelerometer", lambda *_: None)  # it would find the fault too soon
    motion = Motion(sway=0, cruise=3)

    def failing(t, pose):
        """It runs away sideways, which the first fixes take for an error of the compass."""
        if pose.epoch or t < 4:
            return pose
        speed, distance, aside = 2.5 * (t - 4), 1.25 * (t - 4) ** 2, about_z(1.0)[:, 1]
        return replace(pose, position=pose.position + distance * aside, velocity=pose.velocity + speed * aside)

    navigator, poses = navigate(motion, 8, failing, gps_from_s=3.8)
    (fault,) = navigator.faults
    assert any(event.text.startswith("Compass is") for event in navigator.take_events())
    assert max(abs(yaw_error(motion, pose)) for pose in poses if pose.time_ns > fault.time_ns) < np.radians(2)


@pytest.mark.parametrize(("rests_on_stereo", "scale"), [(True, 1.02), (False, 1.08)])
def test_the_covariance_covers_the_scale_error_of_two_cameras_and_of_one(rests_on_stereo, scale):
    motion = Motion(sway=0, cruise=5)

    def scaled(t, pose):
        motion = {"position": scale * pose.position, "velocity": scale * pose.velocity}
        return replace(pose, **motion, rests_on_stereo=rests_on_stereo)

    pose = navigate(motion, 8, scaled, gps_from_s=99)[1][-1]
    error_m = pose.position[0] - 5 * (seconds(pose.time_ns) - 0.5)
    assert 1 < error_m / np.sqrt(pose.covariance[6, 6]) < 2


def test_a_stereo_rig_that_leaves_its_range_has_the_scale_prior_of_one_camera():
    def scaled(t, pose):
        beyond = about_z(1.0)[:, 0] * 0.08 * 5 * (t > 2)
        motion = {"position": pose.position + beyond * (t - 2), "velocity": pose.velocity + beyond}
        return replace(pose, **motion, rests_on_stereo=t <= 2)

    pose = navigate(Motion(sway=0, cruise=5), 10, scaled, gps_from_s=99)[1][-1]
    assert 1 < (pose.position[0] - 5 * (seconds(pose.time_ns) - 0.5)) / np.sqrt(pose.covariance[6, 6]) < 2


def test_a_sideways_creep_of_the_odometry_is_not_taken_for_a_heading():
    motion, aside = Motion(sway=0.3, cruise=3), about_z(1.0)[:, 1]

    def creeping(t, pose):
        lasted_s = max(t - 14, 0) * (not pose.epoch)
        speed = min(0.09 * lasted_s, 0.45)
        distance = speed * lasted_s - speed**2 / 0.18
        return replace(pose, position=pose.position + distance * aside, velocity=pose.velocity + speed * aside)

    navigator, poses = navigate(motion, 26, creeping, gps=lambda t, fix: replace(fix, horizontal_accuracy_m=0.2))
    assert len(navigator.faults) == 1 and abs(yaw_error(motion, poses[-1])) < np.radians(1.5)


def test_two_outliers_on_either_side_of_an_outage_are_no_timeout():
    def straying(t, fix):
        return None if 2.1 < t < 15.9 else replace(fix, latitude_deg=fix.latitude_deg + 3e-4 * (t in (2, 16)))

    config = Config.model_validate({"origin": asdict(HOME)})
    poses = navigate(Motion(), 17, config=config, gps=straying)[1]
    assert max(np.linalg.norm(pose.position) for pose in poses) < 3


def test_an_impossible_bias_of_vio_does_not_reach_the_filter():
    motion = Motion()
    poses = navigate(motion, 3, lambda t, pose: replace(pose, accel_bias=np.full(3, 20.0 * (t == 2))))[1]
    assert max(np.linalg.norm(pose.velocity - motion.velocity(seconds(pose.time_ns))) for pose in poses) < 0.05


def test_a_lasting_error_of_vios_velocity_is_not_averaged_into_a_sure_heading():
    motion = Motion(sway=0, cruise=2)

    def erring(t, pose):
        sideways = about_z(1.0) @ [0, 0.25 * np.sin(t / 4), 0]
        return replace(pose, velocity=pose.velocity + sideways, covariance=np.diag(np.repeat([1e-5, 0.2**2, 1e-5], 3)))

    poses = navigate(motion, 12, erring)[1]
    assert max(abs(yaw_error(motion, pose)) / np.sqrt(pose.covariance[2, 2]) for pose in poses) < 2


def test_the_pose_graph_only_adds_process_noise_so_that_no_fix_counts_twice():
    def growing(t, pose):
        """Its scale changes by a tenth within seconds, which is far beyond the filter's model."""
        share = 0.1 * np.clip((t - 8) / 8, 0, 1)
        extra_m = 3 * (share * (min(t, 16) - 8) / 2 + 0.1 * max(t - 16, 0))
        return replace(
            pose, position=pose.position + extra_m * about_z(1.0)[:, 0], velocity=pose.velocity * (1 + share)
        )

    inserted, insert = [], History.insert

    def watched(history, measurement):
        before, entry = history.predicted(measurement.time_ns), insert(history, measurement)
        inserted.extend([(before, entry.after)] if isinstance(measurement, ScaleChange) else [])
        return entry

    with mock.patch.object(History, "insert", watched):
        navigator, _ = navigate(Motion(sway=0, cruise=3), 26, growing)
    assert inserted and not navigator.faults
    for before, after in inserted:
        assert (after.scale, *after.position) == (before.scale, *before.position)
        assert np.linalg.eigvalsh(after.covariance - before.covariance).min() > -1e-9
    assert navigator.scale == pytest.approx(1 / 1.1, rel=0.01)


def test_a_reset_takes_a_state_from_its_measurement_alone_and_teaches_the_others_nothing():
    root, zero = np.random.default_rng(0).standard_normal((SIZE, SIZE)), np.zeros(3)
    ekf = Ekf(InertialState(0, np.eye(3), zero, zero, zero, zero), np.eye(15))
    ekf.covariance = before = root @ root.T
    ekf.reset(ekf.gain_of(POSITION), np.full(3, 100.0), ekf.plain_jacobian()[POSITION], np.full(3, 0.25))
    others = np.delete(np.arange(SIZE), POSITION)
    np.testing.assert_array_equal([ekf.position, ekf.state.velocity], [np.full(3, 100.0), zero])
    np.testing.assert_allclose(ekf.plain_jacobian()[POSITION] @ ekf.covariance[:, others], 0, atol=1e-6)
    np.testing.assert_allclose(ekf.plain_variances(POSITION), 0.25, atol=1e-6)
    np.testing.assert_allclose(ekf.covariance[others][:, others], before[others][:, others])


def test_a_shaken_accelerometer_does_not_raise_the_scale_of_vo_in_steady_flight():
    motion, navigator, random = Motion(sway=0, cruise=20), Navigator(Config(), ImuNoise()), np.random.default_rng(0)
    for sample in motion.imu(40, rate_hz=100):
        navigator.on_sample(replace(sample, accel=sample.accel + random.normal(0, 0.5, 3)))
        if sample.time_ns % 100_000_000 == 0:
            t = seconds(sample.time_ns)
            pose = motion.position(t), np.eye(3), motion.velocity(t), np.eye(4), np.array([0.001, 0.003])
            navigator.on_sample(VisualPose(sample.time_ns, 0, *pose, 0.015, 100.0, 99))
    assert navigator.scale == pytest.approx(1, abs=0.005)


def test_a_bug_in_the_filter_is_logged_and_the_poses_resume_with_a_reset(monkeypatch, unexpected_exceptions):
    fuse = Fix.fuse
    monkeypatch.setattr(
        Fix, "fuse", lambda fix, ekf: int("a bug") if 3 < seconds(fix.time_ns) < 3.2 else fuse(fix, ekf)
    )
    motion = Motion(sway=0, cruise=2)
    poses = navigate(motion, 5)[1]
    assert poses[-1].reset_counter > 0 and np.abs(poses[-1].position - motion.position(4.5)).max() < 0.5
    assert "a bug" in str(unexpected_exceptions[0].exc_info[1])
    unexpected_exceptions.clear()


def test_a_bug_in_the_pose_graph_is_logged_and_stops_no_pose(monkeypatch, unexpected_exceptions):
    monkeypatch.setattr("companion.navigation.alignment.solver.Solver.step", lambda _: int("a bug"))
    poses = navigate(Motion(sway=0, cruise=2), 10)[1]
    assert {pose.reset_counter for pose in poses} == {0} and seconds(poses[-1].time_ns) > 9.9
    assert "a bug" in str(unexpected_exceptions[0].exc_info[1])
    unexpected_exceptions.clear()


@pytest.mark.parametrize("only_source", [False, True])
def test_poses_without_vision_are_withheld_from_an_autopilot_that_has_its_own_gps(only_source):
    config = Config.model_validate({"output": {"only_source": only_source, "max_without_vision_s": 2}})
    navigator, poses = navigate(Motion(), 8, lambda t, pose: None if 3 < t < 6.5 else pose, config=config)
    withheld_s = [seconds(pose.time_ns) for pose in poses if not pose.is_for_autopilot]
    texts = [event.text for event in navigator.take_events()]
    if only_source:
        assert (withheld_s, poses[-1].reset_counter) == ([], 0)
    else:
        assert [withheld_s[0], withheld_s[-1]] == pytest.approx([5, 6.5], abs=0.05) and poses[-1].reset_counter == 1
        assert "No vision: poses are not sent" in texts and "Vision is back: poses are sent again" in texts
