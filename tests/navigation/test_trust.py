"""The GPS against vision, with the IMU as the arbiter, and the compass against a pad and the GPS."""

import heapq
from dataclasses import replace

import numpy as np
import pytest

from companion.config.schema import CompassConfig, Config
from companion.estimator import Estimator, Wiring
from companion.geometry.rotations import about_z, exp_so3, yaw_between
from companion.navigation.navigator import Navigator
from companion.navigation.reckoning import reckoned_velocities
from companion.sim.faults import GpsDrag, ImuGap
from companion.sim.flight import Flight
from companion.sim.scenario import AttitudeSettings, ImuSettings, load_scenario
from companion.sim.sensors.autopilot import Period
from drivers.samples import ImuNoise, OdometryLost, OdometryPose, OriginSample
from tests.navigation import test_markers as pads
from tests.navigation.test_navigator import navigate, odometry_pose, times
from tests.vision.world import Motion, seconds
from tools.bench import integrity_gps
from tools.bench.runs import Run

UNBIASED = ImuSettings(rate_hz=100, gyro_bias_deg_s=0, accel_bias_m_s2=0, accelerometer_random_walk=1e-4)


def flown(*faults, duration_s=20, spoil=lambda t, pose: pose, config=None, **changes):
    """With a `vio` that is scripted from the truth, and takes a new epoch when it is told to restart."""
    changes = {"duration_s": duration_s, "faults": faults, "imu": UNBIASED, **changes}
    flight = Flight(load_scenario("demo").model_copy(update=changes), 1)
    run = Run(
        Estimator(config or Config(), Wiring(replace(flight.calibration, cameras=()))), flight.start_ns, [], [], []
    )
    origin, epoch = [OriginSample(flight.start_ns, *flight.origin)], 0
    for sample in heapq.merge(origin, flight.autopilot_samples(), true_vio(flight), key=lambda each: each.time_ns):
        if isinstance(sample, OdometryPose):
            sample = spoil((sample.time_ns - flight.start_ns) / 1e9, replace(sample, epoch=epoch))
        if sample:
            run.feed(sample)
        epoch = max([epoch, *(seed.faulty_epoch + 1 for seed in run.estimator.navigator.take_hints())])
    return flight, run


def true_vio(flight):
    frame, zero = about_z(2.0), np.zeros(3)
    for stamps, times_s in Period(flight.start_ns, flight.end_ns).ticks(10):
        poses, velocities = flight.poses(times_s), flight.aircraft.velocity(times_s)
        for stamp, t, pose, velocity in zip(stamps.tolist(), times_s, poses, velocities, strict=False):
            motion = frame @ pose.position + 1e-4 * np.sin(50 * t), frame @ pose.rotation, frame @ velocity
            yield OdometryPose(stamp, 0, *motion, 1e-5 * np.eye(9), zero, zero, 99)


def codes(run):
    assert all(len(event.text) <= 50 for event in run.estimator.events if event.code)
    return [event.code for event in run.estimator.events if event.code]


def growth_m(run, flight, since_s):
    errors = run.errors(flight)[run.times_s > since_s]
    return np.linalg.norm(errors - errors[0], axis=1).max()


def is_gps_fused(run, flight):
    return run.estimator.navigator.sources["gps"].age_s(flight.end_ns) < 0.5


@pytest.mark.parametrize(
    ("case", "arguments", "most_m"),
    [
        (integrity_gps.dragged, (1.0, True, 1), 1.0),
        (integrity_gps.over_deck, (2.0, False, 1), 1.0),
        (integrity_gps.pad_against_compass, (20.0, 0), 0.2),
    ],
    ids=["dragged GPS", "deck", "pad against compass"],
)
def test_the_real_vio_keeps_its_place_and_the_cause_is_named(case, arguments, most_m):
    values = case(*arguments)
    assert values["moved_m"] < most_m
    assert (values["restarts"], values["named_percent"], values["beyond_percent"]) == (0, 100, 0)


@pytest.mark.parametrize("speed_m_s", [0.5, 3])
def test_a_dragged_gps_is_rejected_and_restarts_nothing(speed_m_s):
    flight, run = flown(GpsDrag(start_s=10, north_m_s=0, east_m_s=speed_m_s))
    assert (codes(run), run.faults, is_gps_fused(run, flight)) == (["gps_drift"], [], False)
    assert growth_m(run, flight, 10) < 0.7


@pytest.mark.parametrize("stays_off", [False, True])
def test_a_gps_is_used_again_only_once_it_is_back_in_its_place(stays_off):
    drags = [GpsDrag(start_s=8, north_m_s=3, ramp_s=3, duration_s=None if stays_off else 7)]
    drags += [GpsDrag(start_s=12, north_m_s=-3, ramp_s=3)] * stays_off
    flight, run = flown(*drags, duration_s=25)
    assert (codes(run), run.faults, is_gps_fused(run, flight)) == (["gps_drift"], [], not stays_off)
    assert growth_m(run, flight, 8) < 1


def test_a_dragged_gps_does_not_carry_the_pose_when_vision_is_lost():
    flight, run = flown(GpsDrag(start_s=7, north_m_s=2), duration_s=28, spoil=lambda t, pose: pose if t < 14 else None)
    assert run.times_s[-1] < 15.1
    assert growth_m(run, flight, 7) < 1


@pytest.mark.parametrize("hides_in_bias", [False, True])
def test_a_runaway_that_looks_the_same_to_the_gps_is_the_odometrys_fault(hides_in_bias):
    def runaway(t, pose):
        lasted_s, error = max(t - 10, 0) * (pose.epoch == 0), np.array([0.2, 0, 0])
        bias = -error @ pose.odom_from_imu * (hides_in_bias and lasted_s > 0)
        position, velocity = pose.position + error * lasted_s**2 / 2, pose.velocity + error * lasted_s
        return replace(pose, position=position, velocity=velocity, accel_bias=bias)

    flight, run = flown(spoil=runaway)
    assert run.estimator.navigator.take_withdrawals_ns()[0] < run.faults[0].time_ns
    assert (codes(run), len(run.faults), is_gps_fused(run, flight)) == ([], 1, True)
    assert growth_m(run, flight, 10) < 1.5


def test_vision_that_comes_to_a_moving_scene_after_the_gps_is_named_and_left_out():
    deck = GpsDrag(start_s=0, ramp_s=0, north_m_s=2)
    flight, run = flown(deck, spoil=lambda t, pose: pose if t > 6 else None)
    assert (codes(run), len(run.faults), is_gps_fused(run, flight)) == (["moving_scene"], 2, True)
    assert not any(pose.is_for_autopilot for pose in run.poses)


def test_each_repeated_failure_needs_a_longer_proof():
    motion, failures_s = Motion(cruise=1), np.array([3, 6, 14])

    def odometry(t, pose):
        epoch = int((t >= failures_s).sum())
        if epoch and t < failures_s[epoch - 1] + 0.3:
            return OdometryLost(pose.time_ns, epoch, "impossible IMU bias")
        return odometry_pose(motion, pose.time_ns, epoch)

    gaps_s = np.diff(times(navigate(motion, 22, odometry)[0]))
    np.testing.assert_allclose(gaps_s[gaps_s > 0.1], [0.3, 3.3, 6.3], atol=0.15)


def test_the_arbiter_takes_no_later_tilt_or_bias_from_the_odometry():
    motion, navigator = Motion(), Navigator(Config(), ImuNoise())
    for sample in motion.imu(3):
        navigator.on_sample(sample)
        if sample.time_ns % 100_000_000 == 0:
            pose, t = odometry_pose(motion, sample.time_ns), seconds(sample.time_ns)
            attitude = exp_so3(np.array([0.004 * t, 0, 0])) @ pose.odom_from_imu
            biases = {"gyro_bias": np.full(3, 0.002 * t), "accel_bias": np.full(3, 0.03 * t)}
            navigator.on_sample(replace(pose, odom_from_imu=attitude, **biases))
    filters = [entry.after for entry in navigator.history.entries]
    change = filters[-1].state.velocity - filters[0].state.velocity
    assert np.linalg.norm(filters[-1].dead_reckoning.velocity - change) > 0.15
    assert np.linalg.norm(reckoned_velocities(filters)[-1] - change) < 0.02


def yaw_error_deg(run, flight):
    return np.degrees(yaw_between(run.poses[-1].ned_from_imu, flight.poses(run.times_s[-1:]).rotation[0]))


@pytest.mark.parametrize("error_deg", [-20, 40])
def test_the_gps_overrules_a_compass_and_is_not_blamed_for_it(error_deg):
    flight, run = flown(attitude=AttitudeSettings(compass_error_deg=error_deg))
    assert (codes(run), run.faults, is_gps_fused(run, flight)) == (["compass"], [], True)
    assert abs(yaw_error_deg(run, flight)) < 2


def test_a_compass_that_is_turned_off_is_not_used():
    config = Config(compass=CompassConfig(fuse=False))
    flight, run = flown(attitude=AttitudeSettings(compass_error_deg=90), config=config)
    assert (codes(run), run.poses[-1].north_aligned) == ([], True)
    assert abs(yaw_error_deg(run, flight)) < 2


def test_a_pads_heading_outlasts_a_restart_of_the_filter():
    attitude, gap = {"rate_hz": 20, "compass_error_deg": 20}, ImuGap(start_s=9, duration_s=0.8)
    flight = pads.flight_of(pads=[{"markers": [pads.LONE]}], attitude=attitude, faults=[gap])
    run = pads.fly(flight, [pads.surveyed(flight, 0)], pads.scripted_vio(flight, gap_s=(9, 10)))
    truths = flight.poses(run.times_s).rotation
    yaws = [yaw_between(pose.ned_from_imu, true) for pose, true in zip(run.poses, truths, strict=True)]
    assert codes(run) == ["compass"]
    assert np.degrees(np.abs(yaws)[run.times_s > 6].max()) < 2
