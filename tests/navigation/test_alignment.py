"""The bootstrap of an external odometry, and the pose graph."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import BSpline

from companion.config.schema import Config, ImuConfig, OdometryConfig
from companion.estimator import Estimator, Wiring
from companion.geometry.earth import Place
from companion.geometry.poses import Poses
from companion.geometry.rotations import about_z, exp_so3, log_so3
from companion.inertial.buffer import ImuBuffer
from companion.inertial.preintegration import rk4_rotation
from companion.navigation.aids.gps import Fix
from companion.navigation.alignment.bootstrap import Bootstrap
from companion.navigation.alignment.spline import cumulative_spline
from companion.navigation.ekf import ODOMETRY_DELAY
from companion.navigation.history import History
from companion.report.measures import ate
from companion.sim.faults import GpsOutage
from companion.sim.scenario import Air, AttitudeSettings, GpsSettings, OdometrySettings, Route, Scenario
from drivers.samples import AttitudeSample, Calibration, ExternalPose, ImuNoise
from tests.vision.world import Motion, seconds
from tools.bench import orbslam
from tools.bench.faults import ROUTES
from tools.bench.runs import flight_with, fly, loop, run_estimator

MOUNT, FRAME = exp_so3(np.array([0.4, -2.0, 1.1])), exp_so3(np.array([2.0, 0.3, -0.9]))
LEVER = np.array([0.1, -0.05, 0.02])


def bootstrapped(motion, scale, mounting=None, stated_scale=None, gps=True, duration_s=8):
    imu, fixes, random = ImuBuffer(ImuNoise(), ImuConfig()), [], np.random.default_rng(0)
    imu_from_sensor = None if mounting is None else Poses(mounting, LEVER).matrix()
    bootstrap = Bootstrap(OdometryConfig(scale=stated_scale), imu_from_sensor, History(imu))
    for sample in motion.imu(duration_s, seed=1):
        imu.add(sample)
        t, zero = seconds(sample.time_ns), np.zeros(3)
        if gps and sample.time_ns % 200_000_000 == 0:
            position = motion.position(t) + random.normal(0, 0.2, 3)
            fixes.append(
                Fix(
                    sample.time_ns,
                    "gps",
                    0.0,
                    Place(0, 0, 0),
                    position,
                    zero * np.nan,
                    np.full(2, 0.2),
                    zero,
                    np.zeros(6),
                )
            )
        if sample.time_ns % 250_000_000 == 0:
            attitude = motion.attitude(t).as_matrix()
            position = FRAME @ (motion.position(t) + attitude @ LEVER + random.normal(0, 0.005, 3)) / scale
            rotation = FRAME @ attitude @ MOUNT @ exp_so3(random.normal(0, 0.002, 3))
            found = bootstrap.add(ExternalPose(sample.time_ns, 0, position, rotation), motion, fixes, False)
            if not isinstance(found, str):
                break
    return found


def angle(a, b):
    return np.linalg.norm(log_so3(a @ b.T))


def test_the_spline_is_scipys():
    controls, places = np.random.default_rng(0).standard_normal((7, 3)), np.linspace(1, 5, 17)
    np.testing.assert_allclose(
        cumulative_spline(controls, places), BSpline(np.arange(11) - 2, controls, 3)(places), atol=1e-12
    )


def test_rk4_follows_the_true_attitude():
    motion, imu = Motion(sway=2), ImuBuffer(ImuNoise(), ImuConfig())
    samples = motion.imu(2)
    for sample in samples:
        imu.add(sample)
    turned = rk4_rotation(imu.span(samples[0].time_ns, samples[-1].time_ns))
    assert angle(turned, (motion.attitude(0.0).inv() * motion.attitude(2.0)).as_matrix()) < 5e-5


@pytest.mark.parametrize("scale", [1e-3, 2.5, 400])
@pytest.mark.parametrize("gps", [True, False])
def test_mounting_scale_and_motion_are_found(scale, gps):
    motion = Motion(cruise=1)
    found = bootstrapped(motion, scale, gps=gps)
    t = seconds(found.first.state.time_ns)
    assert found.scale == pytest.approx(scale, rel=2 * found.scale_deviation)
    assert found.scale_deviation < 0.2
    assert angle(found.mount.rotation, MOUNT) < 0.03
    true = motion.attitude(t).as_matrix()
    np.testing.assert_allclose(
        found.first.state.world_from_imu.T @ found.first.state.velocity, true.T @ motion.velocity(t), atol=0.25
    )
    assert angle(found.first.state.world_from_imu, true) < 0.15 if gps else found.first.yaw_deviation is None


def test_uniform_flight_needs_the_gps():
    motion = Motion(sway=0, cruise=3, heading=1.0)
    found = bootstrapped(motion, 7, MOUNT)
    assert found.scale == pytest.approx(7, rel=0.1)
    assert angle(found.first.state.world_from_imu, motion.attitude(0.0).as_matrix()) < 0.1
    assert bootstrapped(motion, 7, MOUNT, gps=False) == "odometry has not moved enough"


def test_a_scale_that_the_motion_refutes_is_not_blamed_on_a_lack_of_motion():
    assert bootstrapped(Motion(), -1, MOUNT, 1.0, gps=False) == "odometry contradicts the IMU"


def test_it_waits_at_rest():
    assert bootstrapped(Motion(sway=0), 1) == "odometry has not turned enough"
    assert bootstrapped(Motion(sway=0), 1, MOUNT) == "odometry has not moved enough"


def test_the_data_overrule_a_wrong_config():
    found = bootstrapped(Motion(cruise=1), 5, np.eye(3), 1.0)
    assert found.scale == pytest.approx(5, rel=0.2)
    assert angle(found.mount.rotation, MOUNT) < 0.03


@pytest.mark.parametrize("rotation_deg", [(0, 0, 0), (90, 0, 90)])
def test_without_any_turn_a_usual_mounting_is_recognised(rotation_deg):
    route, odometry = ROUTES["straight"], OdometrySettings(rotation_deg=rotation_deg)
    flight = flight_with("external", Scenario(duration_s=10, route=route, air=Air(turbulence=0), odometry=odometry), 0)
    assert fly("external", flight).scales[-1] == pytest.approx(3.7, rel=0.05)


def test_a_stated_scale_and_mounting_start_at_rest():
    scenario = Scenario(duration_s=4, route=Route(rest_s=9), gps=GpsSettings(rate_hz=0))
    flight = flight_with("external", scenario, 0)
    config = Config(odometry=OdometryConfig(scale=3.7, sensor_rotation_deg=scenario.odometry.rotation_deg))
    run = run_estimator(Estimator(config, Wiring(Calibration(()))), flight.autopilot_samples(), flight.start_ns)
    assert run.times_s[0] < 3
    assert np.abs(run.errors(flight)).max() < 0.05


def test_an_aligned_odometry_waits_for_the_autopilots_attitude_and_says_so():
    flight = flight_with("external", Scenario(duration_s=4, route=Route(rest_s=9), gps=GpsSettings(rate_hz=0)), 0)
    config = Config(odometry=OdometryConfig(scale=3.7, sensor_rotation_deg=flight.scenario.odometry.rotation_deg))

    def swinging(sample):
        if not isinstance(sample, AttitudeSample):
            return sample
        return replace(sample, ned_from_imu=about_z(0.3 * sample.time_ns / 1e9) @ sample.ned_from_imu)

    samples = map(swinging, flight.autopilot_samples())
    navigator = run_estimator(Estimator(config, Wiring(Calibration(()))), samples, flight.start_ns).estimator.navigator
    assert navigator.waiting_for == "autopilot attitude unsettled"
    assert navigator.sources["attitude"].reason == "the filter has not started"


def test_a_drifting_scale_and_a_delay_are_followed():
    odometry = OdometrySettings(scale_change=0.4, drift=0, delay_s=0.04)
    flight = flight_with("external", loop(150).model_copy(update={"odometry": odometry}), 0)
    run = fly("external", flight)
    assert run.scales[-1] == pytest.approx(3.7 * 1.4, rel=0.06)
    assert run.estimator.navigator.history.latest.values[ODOMETRY_DELAY] == pytest.approx(0.04, abs=0.005)
    assert not run.faults


def test_the_scale_does_not_creep_in_uniform_flight_without_gps():
    flight = flight_with(
        "external", Scenario(duration_s=30, route=ROUTES["straight"], faults=(GpsOutage(start_s=8),)), 0
    )
    assert fly("external", flight).scales[-1] == pytest.approx(3.7, rel=0.03)


@pytest.mark.parametrize("source", ["external", None])
def test_smoothing_beats_the_filter_and_shares_its_frame(source):
    gps = GpsSettings(rate_hz=1, horizontal_error_m=0.02, vertical_error_m=0.02, has_velocity=False)
    changes = {"duration_s": 25, "gps": gps, "attitude": AttitudeSettings(compass_error_deg=4)}
    flight = flight_with(source, loop(100).model_copy(update=changes), 0)
    run = fly(source, flight, smooth=True)
    smoothed, truth = run.estimator.navigator.smoothed(), flight.truth()
    assert ate(smoothed, truth) < 0.7 * ate(run.trajectory, truth)
    assert np.abs(smoothed.positions - flight.poses((smoothed.times_ns - flight.start_ns) / 1e9).position).max() < 0.2


def test_the_real_break_is_found_and_both_scales_recovered(shared_data):
    case = orbslam.Case("V1_02_medium")
    run, truth = orbslam.replay_case(replace(case, factor=100))
    first, second = orbslam.tracks_of(replace(case, factor=100))
    (restart_ns,) = run.estimator.restarts_ns
    assert 0 < restart_ns - second.times_ns[0] < 10**9
    before = run.trajectory.times_ns.searchsorted(first.times_ns[-1])
    assert run.scales[before] == pytest.approx(orbslam.true_scale(first, truth), rel=0.03)
    assert run.scales[-1] == pytest.approx(orbslam.true_scale(second, truth), rel=0.03)
    assert ate(run.trajectory, truth) < 0.15
