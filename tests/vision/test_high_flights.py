"""Both tiers on simulated tracks over terrain, and on a real drive."""

import heapq
import math
from dataclasses import replace

import numpy as np
import pytest

from companion.config.schema import Config
from companion.estimator import Estimator, Wiring
from companion.sim.flight import Flight
from companion.sim.scenario import Scenario
from companion.sim.sensors.tracks import SimulatedTracker
from companion.vision.vio.odometry import VisualInertialOdometry
from drivers.samples import OdometryLost, OdometryResult, OriginSample
from tools.bench.kitti import drive_errors
from tools.bench.runs import run_estimator

USUAL = {
    "heading_deg": 200,
    "scene": {"kind": "terrain", "relief_m": 3},
    "camera": {"facing": "down", "rate_hz": 10, "stereo": False},
    "imu": {"rate_hz": 100},
    "attitude": {"rate_hz": 10},
    "gps": {"horizontal_error_m": 0.2, "vertical_error_m": 0.3},
}
WING = {"height_m": 150, "airspeed_m_s": 20, "straight_s": 14, "turns": 1, "bank_deg": 20}
STEREO = {"facing": "down", "rate_hz": 10}


def fly(source="auto", seed=1, **changes):
    """Also returns the kinds of result, as they changed, and their times."""
    flight = Flight(Scenario.model_validate(USUAL | changes), seed)
    config, tracker = (
        Config.model_validate({"odometry": {"source": source}, "output": {"rate_hz": 10}}),
        SimulatedTracker(flight),
    )
    estimator, kinds = Estimator(config, Wiring(flight.calibration, tracker=tracker)), []
    take = estimator.navigator.on_sample

    def watched(sample):
        if isinstance(sample, OdometryResult):
            kind = sample.reason if isinstance(sample, OdometryLost) else type(sample).__name__
            kinds.extend([kind] * (kinds[-1:] != [kind]))
        return take(sample)

    estimator.navigator.on_sample = watched
    streams = [OriginSample(flight.start_ns, *flight.origin)], flight.autopilot_samples(), tracker.frames()
    return (
        flight,
        run_estimator(estimator, heapq.merge(*streams, key=lambda each: each.time_ns), flight.start_ns),
        kinds,
    )


def poses_only(kinds):
    return [each for each in kinds if each.endswith("Pose")]


def test_a_wing_takes_its_scale_from_gps_and_goes_on_without():
    flight, run, kinds = fly("vo", duration_s=40, wing=WING, faults=[{"kind": "gps_outage", "start_s": 15}])
    assert poses_only(kinds) == ["VisualPose"] and run.poses[-1].reset_counter == 0
    assert math.hypot(*run.errors(flight)[-1]) < 2.5


def test_with_no_gps_one_camera_takes_its_scale_from_the_baro():
    route = {
        "start_in_air": True,
        "land": False,
        "speed_m_s": 4,
        "waypoints": [{"up_m": 30}, {"forward_m": 50, "up_m": 55}],
    }
    flight, run, _ = fly("vo", duration_s=14, route=route, gps={"rate_hz": 0})
    ours, true = (
        run.poses[-1].position - run.poses[0].position,
        np.ptp(flight.poses(run.times_s[[0, -1]]).position, axis=0),
    )
    assert run.times_s[0] < 5 and math.hypot(*ours) == pytest.approx(math.hypot(*true), rel=0.1)


def test_level_flight_with_no_scale_gives_no_pose():
    _, run, kinds = fly("vo", duration_s=5, wing=WING, gps={"rate_hz": 0})
    assert not run.poses and kinds[-1] == "scale unknown"


@pytest.mark.parametrize(
    ("source", "changes"),
    [("auto", {"imu": {"rate_hz": 12}}), ("vo", {"faults": [{"kind": "vibration", "start_s": 0, "accel_m_s2": 8}]})],
    ids=["slow link", "shaken"],
)
def test_stereo_flies_on_a_poor_imu(source, changes):
    route = {"rest_s": 1, "land": False, "waypoints": [{"up_m": 2}, {"forward_m": 12, "right_m": 5, "up_m": 3}]}
    flight, run, kinds = fly(
        source, duration_s=12, route=route, camera=STEREO | {"rate_hz": 20}, gps={"rate_hz": 0}, **changes
    )
    assert poses_only(kinds)[-1:] == ["VisualPose"] and run.times_s[0] < 1.5 and np.diff(run.times_s).max() < 0.3
    assert run.times_s[-1] > 11.8 and np.abs(run.errors(flight)).max() < 0.5


def test_auto_hands_over_on_the_way_up_and_down_with_no_jump():
    route = {"rest_s": 1, "climb_m_s": 4, "speed_m_s": 5, "waypoints": [{"forward_m": 10, "up_m": 35}, {"up_m": 3}]}
    flight, run, kinds = fly(duration_s=30, route=route, camera=STEREO | {"rate_hz": 20}, gps={"rate_hz": 0})
    assert poses_only(kinds)[-2:] == ["VisualPose", "OdometryPose"] and poses_only(kinds).count("VisualPose") == 1
    assert not run.estimator.restarts_ns and run.poses[-1].reset_counter == 0
    assert run.largest_step_m(flight) < 0.15 and math.hypot(*run.errors(flight)[-1]) < 1


def test_a_descent_into_stereo_range_is_a_handover_and_no_restart():
    waypoints = [{"up_m": 35}, {"forward_m": 30, "up_m": 35}, {"forward_m": 33, "up_m": 2}]
    route = {"start_in_air": True, "land": False, "climb_m_s": 4, "speed_m_s": 6, "waypoints": waypoints}
    _, run, kinds = fly(seed=2, duration_s=22, route=route, camera=STEREO | {"rate_hz": 20})
    assert kinds[-2:] == ["VisualPose", "OdometryPose"] and not run.estimator.restarts_ns


@pytest.mark.parametrize(("source", "radius_m"), [("auto", 150), ("vo", 260)], ids=["short", "long"])
def test_over_a_lake_it_is_lost_and_beyond_it_recovers(source, radius_m):
    scene = USUAL["scene"] | {"lakes": [{"forward_m": 330 + radius_m, "radius_m": radius_m}]}
    faults = [{"kind": "gps_outage", "start_s": 10}]
    flight, run, kinds = fly(
        source, duration_s=22 + radius_m / 10, wing=WING | {"turns": 0}, scene=scene, faults=faults
    )
    assert "too few features" in kinds and kinds[-1] == "VisualPose"
    assert any(event.text.startswith("Vision tracking lost") for event in run.estimator.events)
    silence = np.diff(run.times_s).argmax()
    assert np.abs(run.errors(flight)[: silence + 1]).max() < 3 and run.poses[-1].reset_counter > 0
    speeds = [math.hypot(*each) for each in (run.poses[-1].velocity, flight.aircraft.velocity(run.times_s[-1:])[0])]
    assert speeds[0] == pytest.approx(speeds[1], rel=0.15)
    assert math.hypot(*run.errors(flight)[-1]) < 3 * math.sqrt(run.poses[-1].covariance[6:, 6:].trace())
    assert math.hypot(*run.errors(flight)[-1]) < 0.1 * radius_m  # the way flown blind is kept


@pytest.mark.parametrize("start_s", [11.5, 12.5])
def test_a_runaway_of_vio_at_the_handover_does_not_pass_into_vo(monkeypatch, start_s):
    route = {"rest_s": 1, "climb_m_s": 3, "speed_m_s": 5, "land": False, "waypoints": [{"forward_m": 80, "up_m": 50}]}
    changes = {"duration_s": 21, "route": route, "camera": STEREO | {"rate_hz": 20}, "gps": {"rate_hz": 0}}
    faults = [{"kind": "odometry_runaway", "start_s": start_s, "acceleration_m_s2": 2}]
    flight = Flight(Scenario.model_validate(USUAL | changes | {"faults": faults}), 1)
    tracker = SimulatedTracker(flight)
    estimator = Estimator(Config(), Wiring(flight.calibration, tracker=tracker))
    sound = VisualInertialOdometry.on_tracks

    def running_away(vio, stamp, tracks):
        result, late_s = sound(vio, stamp, tracks), max((stamp.steady_ns - flight.start_ns) / 1e9 - start_s, 0)
        if isinstance(result, OdometryLost) or result.epoch:
            return result
        way = result.velocity * [1, 1, 0] / max(math.hypot(*result.velocity[:2]), 1e-6)
        return replace(result, position=result.position + late_s**2 * way, velocity=result.velocity + 2 * late_s * way)

    monkeypatch.setattr(VisualInertialOdometry, "on_tracks", running_away)
    samples = heapq.merge(flight.autopilot_samples(), tracker.frames(), key=lambda each: each.time_ns)
    run = run_estimator(estimator, samples, flight.start_ns)
    assert len(run.faults) == 1
    assert math.dist(run.poses[-1].velocity, flight.aircraft.velocity(run.times_s[-1:])[0]) < 0.4


def test_a_step_of_the_baro_is_no_scale():
    route = {
        "start_in_air": True,
        "land": False,
        "speed_m_s": 4,
        "waypoints": [{"up_m": 50}, {"forward_m": 60, "up_m": 62}],
    }
    flight, run, _ = fly(
        "vo", duration_s=10, route=route, gps={"rate_hz": 0}, faults=[{"kind": "baro_step", "start_s": 1}]
    )
    errors = [
        math.dist(pose.velocity, true)
        for pose, true in zip(run.poses, flight.aircraft.velocity(run.times_s), strict=True)
    ]
    assert max(errors, default=0) < 1.5


def test_a_long_hover_beyond_stereo_range_outlives_the_features_that_had_a_depth(monkeypatch):
    monkeypatch.setattr("companion.sim.sensors.tracks._LOST_OVER_TERRAIN", 0.03)
    waypoints = [{"up_m": 60}, {"forward_m": 30, "up_m": 60, "hold_s": 30}]
    route = {"start_in_air": True, "land": False, "speed_m_s": 6, "waypoints": waypoints}
    flight, run, kinds = fly("vo", duration_s=32, route=route, faults=[{"kind": "gps_outage", "start_s": 8}])
    assert kinds[-1] == "VisualPose" and not run.estimator.restarts_ns
    assert math.hypot(*run.errors(flight)[-1]) < 1


def test_the_real_drive(shared_data):
    assert drive_errors(shared_data / "kitti").by_velocity < 0.03
