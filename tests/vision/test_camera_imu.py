"""The odometry on an IMU inside the camera, and a baseline that the config corrects."""

import numpy as np
import pytest

from companion.config.schema import Config
from companion.estimator import Estimator, Wiring
from companion.navigation.navigator import Navigator
from companion.sim.scenario import GpsSettings, RigErrors, Route, Waypoint
from companion.vision.camera_imu import started_tier
from drivers.samples import CameraImuSample, Frame, ImuSample, VisionStart
from tests.sim.flights import fly
from tools.bench.accuracy import samples_of

ROUTE = Route(rest_s=1.5, land=False, waypoints=(Waypoint(forward_m=3, right_m=1, up_m=1.5, yaw_deg=40),))


def flight_with(**changes):
    camera = {"width": 320, "height": 200, "rate_hz": 10, "facing": "down"}
    return fly(duration_s=7, route=ROUTE, camera=camera, gps=GpsSettings(rate_hz=0), **changes)


def last_error(flight, poses):
    true = flight.poses(np.array([0, (poses[-1].time_ns - flight.start_ns) / 1e9])).position
    assert flight.end_ns - poses[-1].time_ns < 2e8
    return np.linalg.norm(poses[-1].position) / np.linalg.norm(true[1] - true[0]) - 1


def test_the_cameras_imu_carries_the_odometry_while_the_autopilots_is_slow():
    flight, config = flight_with(), Config.model_validate({"imu": {"source": "camera"}})
    tier = started_tier(VisionStart(0, 0, flight.calibration), config)
    navigator, poses = Navigator(config, flight.calibration.imu_noise), []
    mount = flight.calibration.cameras[0].imu_from_camera[:3, :3]
    for sample in samples_of(flight):
        results = tier.feed(sample) if isinstance(sample, Frame) else []
        if isinstance(sample, ImuSample):
            results = tier.feed(CameraImuSample(sample.time_ns, sample.gyro @ mount + 0.01, sample.accel @ mount))
        if not isinstance(sample, Frame) and (not isinstance(sample, ImuSample) or sample.time_ns % (20 * 10**6) == 0):
            results = [sample, *results]
        poses += filter(None, map(navigator.on_sample, results))
        for hint in navigator.take_hints():
            tier.feed(hint)
    assert abs(last_error(flight, poses)) < 0.05 and len(poses) > 150
    np.testing.assert_allclose(tier.refined.cameras[0].imu_from_camera[:3, :3], mount, atol=1e-9)


@pytest.mark.parametrize(("baseline_scale", "least", "most"), [(1.0, 0.02, 0.2), (1.12, 0.0, 0.02)])
def test_a_stored_baseline_scale_mends_a_camera_that_measures_wrongly(baseline_scale, least, most):
    flight = flight_with(rig_errors=RigErrors(baseline_scale=1.12))
    estimator = Estimator(
        Config.model_validate({"camera": {"baseline_scale": baseline_scale}}), Wiring(flight.calibration)
    )
    assert least <= abs(last_error(flight, list(filter(None, map(estimator.step, samples_of(flight)))))) < most
