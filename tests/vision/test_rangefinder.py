"""The rangefinder's part in the scale."""

import numpy as np
import pytest

from companion.config.schema import Config, RangeConfig
from companion.geometry.poses import Poses
from companion.inertial.buffer import ImuBuffer
from companion.sim.faults import RangeBlocked
from companion.sim.flight import Flight
from companion.sim.scenario import Platform, Route, Scenery, Waypoint
from companion.vision.ranging import Rangefinder, Spot
from drivers.samples import ImuNoise, ImuSample, RangeSample
from tools.bench.rangefinder import cruise, fly_ranged, hover, scale_error

SPOT = Spot(np.zeros(2), 1 / 4, 0.005)
RING = 0.2 * np.array([[np.cos(each), np.sin(each)] for each in np.arange(10) * np.pi / 5])
EXACT = np.full(10, 1e-8)


def flown(scenario, seed=0, config=None, **changes):
    flight = Flight(scenario.model_copy(update=changes), seed)
    return fly_ranged(flight, config), flight


def short_hop(hold_s):
    waypoints = Waypoint(up_m=2.78, hold_s=hold_s), Waypoint(forward_m=8, up_m=2.78)
    return Route(start_in_air=True, land=False, speed_m_s=1.5, waypoints=waypoints)


def test_a_slope_gives_its_depth_at_the_spot_even_from_one_side():
    places = RING + np.array([0.1, 0])
    patch = SPOT.patch(np.c_[places, (1 + 0.6 * places[:, 0]) / 5], EXACT)
    assert patch.ratio == pytest.approx(5 / 4) and patch.deviation < 0.01


def test_an_edge_a_shore_and_too_few_features_give_no_patch():
    assert SPOT.patch(np.c_[RING, np.where(RING[:, 0] > 0, 1 / 3, 1 / 4)], EXACT) is None
    assert SPOT.patch(np.c_[RING / 4 + [0.3, 0], np.full(10, 1 / 4)], EXACT) is None
    assert SPOT.patch(np.c_[RING, np.full(10, 1 / 4)][::2], EXACT[::2]) is None


def test_the_spot_follows_the_mounting_and_the_climb_and_is_not_seen_ahead():
    imu, camera = ImuBuffer(ImuNoise(), Config().imu), Poses(np.eye(3), np.zeros(3))
    for time_ns in range(0, 10**9, 10**7):
        imu.add(ImuSample(time_ns, np.zeros(3), np.array([0, 0, -9.8])))
    rangefinder = Rangefinder(RangeConfig(position_m=(0.4, 0, 0.1)), imu)
    rangefinder.add(RangeSample(4 * 10**8, 3.7))
    rangefinder.add(RangeSample(5 * 10**8, np.nan))
    spot = rangefinder.spot(5 * 10**8, camera, np.array([0, 0, -2.0]))
    assert [*spot.point, spot.inverse_depth] == pytest.approx([0.1, 0, 1 / 4])
    assert rangefinder.spot(8 * 10**8, camera) is None
    assert rangefinder.spot(4 * 10**8, Poses(np.eye(3)[:, [1, 2, 0]], np.zeros(3))) is None


def test_one_camera_starts_in_a_hover_and_a_step_does_not_move_it():
    step = Platform(forward_m=13, length_m=20, width_m=20, height_m=1)
    run, flight = flown(hover(), duration_s=8, route=short_hop(2), scene=Scenery(boxes=False, platforms=(step,)))
    assert flight.poses(np.array([8.0])).position[0, 0] > 5
    assert run.times_s[0] < 3 and np.diff(run.times_s).max() < 0.1 and scale_error(run, flight) < 0.01
    assert np.ptp(run.errors(flight)[:, 2]) < 0.1


def test_a_start_over_an_edge_ends_at_the_right_speed():
    edge = Platform(forward_m=-5, length_m=10.2, width_m=10, height_m=1)
    run, flight = flown(hover(), duration_s=9, scene=Scenery(boxes=False, platforms=(edge,)))
    speeds = run.poses[-1].velocity, flight.aircraft.velocity(run.times_s[-1:])
    assert np.linalg.norm(speeds[0]) == pytest.approx(np.linalg.norm(speeds[1]), rel=0.025)


def test_a_load_that_swings_into_the_beam_is_ignored():
    load = RangeBlocked(start_s=3.5, duration_s=9, distance_m=2)
    run, flight = flown(hover(), duration_s=7, route=short_hop(1), faults=(load,))
    assert scale_error(run, flight) < 0.015 and np.ptp(run.errors(flight)[:, 2]) < 0.1


@pytest.mark.parametrize(
    "scene",
    [
        {"platforms": [{"length_m": 80, "width_m": 1000, "height_m": 30}]},
        {"lakes": [{"forward_m": 45, "radius_m": 20}]},
    ],
    ids=["cliff", "lake"],
)
def test_one_camera_starts_in_level_flight_at_80_m(scene):
    run, flight = flown(cruise(), duration_s=7, scene=Scenery(kind="terrain", **scene))
    assert run.times_s[0] < 3 and run.times_s[-1] > 6.9 and scale_error(run, flight) < 0.01
    assert run.largest_step_m(flight) < 0.1 and np.ptp(run.errors(flight)[:, 2]) < 0.6


def test_turned_off_it_gives_no_start():
    run, _ = flown(cruise(), config=Config(range=RangeConfig(fuse=False)), duration_s=1.5)
    assert not run.poses and "range" not in run.estimator.navigator.sources
