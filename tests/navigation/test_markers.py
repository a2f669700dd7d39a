"""The navigation tier with simulated views of a pad, and an odometry that is scripted from the truth."""

import heapq
import math
from dataclasses import replace

import numpy as np
import pytest

from companion.config.schema import Config, MarkerConfig
from companion.estimator import Estimator, Wiring
from companion.geometry.rotations import about_z, yaw_between
from companion.navigation.aids.scale_fit import fit_scales
from companion.navigation.history import History
from companion.report.measures import ate
from companion.sim.flight import Flight
from companion.sim.scenario import Scenario
from companion.sim.scene.pads import configured_markers
from companion.sim.sensors.autopilot import Period
from companion.sim.sensors.views import marker_views
from drivers.samples import (
    NS_PER_S,
    AttitudeSample,
    LandedSample,
    MarkerSearch,
    MarkerView,
    OdometryPose,
    OriginSample,
    VisualPose,
)
from tools.bench.runs import Run

LONE = {"dictionary": "4X4_50", "id": 20, "size_m": 0.4}
WEAVE = [
    {"forward_m": 0.5, "right_m": 0.6, "up_m": 2.5, "yaw_deg": 0, "speed_m_s": 1.5},
    {"forward_m": -0.7, "right_m": -0.8, "up_m": 3.5, "yaw_deg": 0, "speed_m_s": 1.5},
]
AWAY_AND_BACK = [{"up_m": 3, "yaw_deg": 0}, {"forward_m": 14, "up_m": 3, "yaw_deg": 0}, {"up_m": 3, "yaw_deg": 0}]
AWAY_S = 9.5  # the pad is out of view from about 7 to 14 s


def flight_of(waypoints=AWAY_AND_BACK, land=True, **changes):
    route = {"waypoints": waypoints, "speed_m_s": 4, "rest_s": 1.5, "land": land}
    usual = {"heading_deg": 70, "camera": {"facing": "down"}, "gps": {"rate_hz": 0}, "pads": [{}], "route": route}
    scenario = Scenario.model_validate(usual | {"imu": {"rate_hz": 100}, "attitude": {"rate_hz": 20}} | changes)
    return Flight(scenario.model_copy(update={"duration_s": Flight(scenario, 1).aircraft.end_s + 1}), 1)


def scripted_vio(flight, scale=1.0, drift=(0, 0, 0), gap_s=(0, 0)):
    """The drift builds up while the pad is out of view. After a gap it has restarted."""
    frame, zero = about_z(2.0), np.zeros(3)
    for stamps, times_s in Period(flight.start_ns, flight.end_ns).ticks(10):
        poses, velocities = flight.poses(times_s), flight.aircraft.velocity(times_s)
        for stamp, t, pose, velocity in zip(stamps.tolist(), times_s, poses, velocities, strict=False):
            share = np.clip((t - 7) / 7, 0, 1)
            position = pose.position / scale + np.array(drift) * (1 - math.cos(math.pi * share)) / 2
            velocity = velocity / scale + np.array(drift) * math.sin(math.pi * share) * math.pi / 14
            if not gap_s[0] < t < gap_s[1]:
                motion = (
                    frame @ position + 1e-4 * math.sin(50 * t),
                    frame @ pose.rotation,
                    frame @ velocity,
                    1e-5 * np.eye(9),
                )
                yield OdometryPose(stamp, int(0 < gap_s[1] <= t), *motion, zero, zero, 99)


def fly(flight, markers=None, odometry=None, views=None, keeps=lambda sample: True, smooth=False, first=()):
    markers = configured_markers(flight.scenario) if markers is None else markers
    config = Config.model_validate({"markers": markers, "output": {"rate_hz": 20}})
    estimator = Estimator(config, Wiring(replace(flight.calibration, cameras=()), flight.imu_from_sensor, smooth))
    odometry = [] if flight.scenario.odometry.rate_hz else odometry or scripted_vio(flight)
    streams = first, flight.autopilot_samples(), odometry, views or (marker_views(flight) if markers else [])
    run = Run(estimator, flight.start_ns, [], [], [])
    for sample in filter(keeps, heapq.merge(*streams, key=lambda each: each.time_ns)):
        run.feed(sample)
    return run


def seconds(flight, sample):
    return (sample.time_ns - flight.start_ns) / NS_PER_S


def landing_error_m(run, flight):
    errors = run.errors(flight)
    return math.dist(errors[-1], errors[0])


def warnings(run):
    return [event.text for event in run.estimator.events if event.severity != "info"]


def resets(run):
    return run.poses[-1].reset_counter


def test_each_axis_of_an_external_odometry_is_mended_and_stays_so():
    scales = (0.75, 1.25, 1.1)
    odometry = {"rate_hz": 10, "axis_scales": scales, "drift": 0.3}
    flight = flight_of([*WEAVE, *AWAY_AND_BACK[1:]], odometry=odometry)
    run = fly(flight, smooth=True)
    for at_s in 12, 99:
        np.testing.assert_allclose(run.axis_scales[run.times_s.searchsorted(at_s) - 1], scales, rtol=0.025)
    assert (warnings(run), resets(run)) == ([], 0)
    assert ate(run.estimator.navigator.smoothed(), flight.truth()) < ate(run.trajectory, flight.truth()) < 0.1


def test_a_straight_climb_teaches_nothing_of_the_level_axes_but_the_common_scale():
    odometry, climb = {"rate_hz": 20, "axis_scales": (0.72, 1.2, 0.72)}, [{"up_m": 7, "yaw_deg": 0}]
    ekf = fly(flight_of(climb, False, odometry=odometry)).estimator.navigator.history.latest
    assert ekf.scales[1] == pytest.approx(1.2, rel=0.03)
    assert np.sqrt(ekf.scale_covariance().diagonal()[[0, 2]]).min() > 0.15


def test_a_glitch_of_an_external_odometry_does_not_lose_its_scales():
    scales, jump = (0.8, 1.25, 1.1), {"kind": "odometry_jump", "start_s": 11}
    route = [*WEAVE, {"forward_m": 20, "up_m": 3}, {"forward_m": 20, "right_m": 15, "up_m": 3}]
    run = fly(flight_of(route, False, odometry={"rate_hz": 10, "axis_scales": scales, "drift": 0.3}, faults=[jump]))
    assert len(run.faults) == 1 and run.poses[-1].vision_age_s < 0.5
    np.testing.assert_allclose(run.axis_scales[-1], scales, rtol=0.05)


def test_a_wrong_baseline_and_a_small_drift_are_removed_without_a_jump():
    flight = flight_of()
    run = fly(flight, odometry=scripted_vio(flight, scale=1.08, drift=(0.4, -0.3, 0.2)))
    assert run.scales[run.times_s.searchsorted(AWAY_S)] == pytest.approx(1.08, abs=0.015)
    assert landing_error_m(run, flight) < 0.02 and run.largest_step_m(flight) < 0.06
    assert (warnings(run), resets(run)) == ([], 0)


def test_a_baselines_error_is_not_held_against_a_vio_that_has_shed_it():
    flight = flight_of(AWAY_AND_BACK[:2], False)
    near, shed = scripted_vio(flight, scale=1.06), None
    odometry = []
    for pose, true in zip(near, scripted_vio(flight), strict=True):
        if seconds(flight, pose) > 6:
            shed = pose.position - true.position if shed is None else shed
            pose = replace(true, position=true.position + shed, rests_on_stereo=False)
        odometry.append(pose)
    run = fly(flight, odometry=odometry, views=[each for each in marker_views(flight) if seconds(flight, each) < 6])
    assert run.scales[run.times_s.searchsorted(5.5)] > 1.04 and run.scales[-1] == pytest.approx(1, abs=0.01)


def test_two_views_are_enough_and_one_is_not():
    flight = flight_of(land=False)
    for count, (least_m, most_m) in (1, (0.55, 0.7)), (2, (0, 0.1)):
        views = list(marker_views(flight))
        back = [each for each in views if seconds(flight, each) > 14][:count]
        views = [each for each in views if seconds(flight, each) < AWAY_S] + back
        run = fly(flight, odometry=scripted_vio(flight, drift=(0.6, 0, 0)), views=views)
        assert least_m <= landing_error_m(run, flight) < most_m


def test_a_large_correction_changes_the_reset_counter():
    flight = flight_of(
        [AWAY_AND_BACK[0], {"forward_m": 60, "up_m": 3, "yaw_deg": 0, "speed_m_s": 10}, AWAY_AND_BACK[2]]
    )
    run = fly(flight, odometry=scripted_vio(flight, drift=(2.6, 2.4, 0)))
    assert landing_error_m(run, flight) < 0.03 and (warnings(run), resets(run)) == ([], 1)


def test_the_pad_finds_an_aircraft_that_lost_its_way_while_vision_was_out(monkeypatch):
    monkeypatch.setattr("companion.navigation.history.History.keep_track", History.stop)  # as with a poorer IMU
    route = [AWAY_AND_BACK[0], {"forward_m": 14, "up_m": 3, "yaw_deg": 0}, {"right_m": 9, "up_m": 3, "hold_s": 9}]
    flight = flight_of([*route, AWAY_AND_BACK[2]])
    run = fly(flight, odometry=scripted_vio(flight, gap_s=(AWAY_S, AWAY_S + 12)))
    assert np.linalg.norm(run.errors(flight), axis=1).max() > 5 and landing_error_m(run, flight) < 0.03


def test_the_pad_carries_a_landing_on_which_the_odometry_fails():
    flight = flight_of()
    run = fly(flight, odometry=scripted_vio(flight, gap_s=(flight.scenario.duration_s - 4, 99)))
    assert run.times_s[-1] > flight.scenario.duration_s - 0.1 and landing_error_m(run, flight) < 0.02


@pytest.mark.parametrize("print_scale", [0.75, 2, 0.01])
def test_a_wrong_size_is_named_and_moves_nothing(print_scale):
    stated = MarkerConfig(**LONE | {"size_m": 0.4 / print_scale})
    flight = flight_of(WEAVE, pads=[{"markers": [stated], "print_scale": print_scale}])
    run = fly(flight)
    [warning] = warnings(run)
    assert warning.startswith("size_m may be wrong: marker 20 looks 0.4")
    assert run.axis_scales[-1] is None and np.abs(run.errors(flight)).max() < 0.1 and not run.poses[-1].target


@pytest.mark.parametrize(("start_s", "forward_m"), [(AWAY_S, 2.5), (4.5, 0.5)], ids=["unseen", "in view"])
def test_a_moved_pad_does_not_move_the_pose_but_is_still_the_target(start_s, forward_m):
    route = [*AWAY_AND_BACK[:2], {"forward_m": forward_m, "up_m": 3, "yaw_deg": 0, "hold_s": 2}]
    if start_s < AWAY_S:
        route = [{"up_m": 3, "yaw_deg": 0, "hold_s": 3}]
    flight = flight_of(route, False, faults=[{"kind": "marker_moved", "start_s": start_s, "forward_m": forward_m}])
    run = fly(flight)
    assert warnings(run) == [f"Pad home is {forward_m} m from its place: pose not corrected"]
    assert landing_error_m(run, flight) < 0.06
    assert_target_is(run.poses[-1], flight)


def test_a_pad_that_is_laid_straight_before_the_flight_is_simply_mapped_anew():
    route = {"waypoints": AWAY_AND_BACK, "speed_m_s": 4, "rest_s": 4}
    moves = [{"kind": "marker_moved", "start_s": 0, "duration_s": 0.4 * step, "forward_m": 0.08} for step in (2, 4)]
    flight = flight_of(route=route, faults=moves)
    run = fly(flight, odometry=scripted_vio(flight, scale=1.05))
    assert not warnings(run) and landing_error_m(run, flight) < 0.02


def crept(poses, flight, speed_m_s, from_s, to_s):
    for pose in poses:
        t, way = seconds(flight, pose), np.array([speed_m_s, 0, 0])
        velocity = pose.velocity + way * (from_s < t < to_s)
        yield replace(pose, position=pose.position + way * (np.clip(t, from_s, to_s) - from_s), velocity=velocity)


@pytest.mark.parametrize("speed_m_s", [0.02, 0.05, 0.1])
def test_an_odometry_that_creeps_in_a_hover_keeps_its_scale(speed_m_s):
    flight = flight_of([AWAY_AND_BACK[0] | {"hold_s": 11}, AWAY_AND_BACK[1]], False)
    run = fly(flight, odometry=crept(scripted_vio(flight), flight, speed_m_s, 6, 16))
    assert np.abs(np.array([each for each in run.axis_scales if each][40:]) - 1).max() < 0.03 and not run.faults


def test_a_sliding_pad_does_not_draw_the_pose_along_but_is_the_target():
    moves = [{"kind": "marker_moved", "start_s": 6 + step / 10, "forward_m": 0.015} for step in range(70)]
    flight = flight_of([AWAY_AND_BACK[0] | {"hold_s": 10}], False, faults=moves)
    run = fly(flight)
    assert np.abs(run.errors(flight)).max() < 0.4
    assert np.mean([bool(pose.target) for pose in run.poses[120:]]) > 0.9


def test_a_smaller_copy_does_not_change_the_scale():
    route = [
        AWAY_AND_BACK[0],
        AWAY_AND_BACK[1] | {"hold_s": 3},
        {"forward_m": 14, "up_m": 1.5},
        {"forward_m": 25, "up_m": 5},
    ]
    run = fly(flight_of(route, False, pads=[{}, {"forward_m": 14, "print_scale": 0.85}]))
    np.testing.assert_allclose(run.axis_scales[-1], 1, atol=0.02)


def test_a_turned_pad_stays_the_target():
    flight = flight_of([*AWAY_AND_BACK[:2], AWAY_AND_BACK[2] | {"hold_s": 4}], False)
    turned = Flight(flight.scenario.model_copy(update={"pads": [{"rotation_deg": (0, 0, 40)}]}), 1)
    views = [each for each in marker_views(flight) if seconds(flight, each) < AWAY_S]
    run = fly(flight, views=views + [each for each in marker_views(turned) if seconds(flight, each) > AWAY_S])
    assert warnings(run) == ["Pad home has turned: pose not corrected"] and all(pose.target for pose in run.poses[-80:])


def test_a_pad_that_is_turned_a_little_does_not_turn_the_aircraft():
    flight = flight_of([*AWAY_AND_BACK[:2], AWAY_AND_BACK[2] | {"hold_s": 2}], False)
    turned = Flight(flight.scenario.model_copy(update={"pads": [{"rotation_deg": (0, 0, 8)}]}), 1)
    views = [each for each in marker_views(flight) if seconds(flight, each) < AWAY_S]
    run = fly(flight, views=views + [each for each in marker_views(turned) if seconds(flight, each) > AWAY_S])
    true = flight.poses(run.times_s[[0, -1]]).rotation
    first, last = (yaw_between(run.poses[index].ned_from_imu, true[index]) for index in (0, -1))
    assert abs(last - first) < math.radians(1)


def test_a_pad_that_was_found_elsewhere_is_not_believed_after_a_longer_flight():
    over, far = {"up_m": 3, "yaw_deg": 0, "hold_s": 3}, {"forward_m": 30, "up_m": 3, "yaw_deg": 0, "speed_m_s": 10}
    moved = {"kind": "marker_moved", "start_s": 4.5, "forward_m": 0.5}
    flight = flight_of([over, far, over], False, faults=[moved])
    assert landing_error_m(fly(flight), flight) < 0.1


def test_the_scale_fit_is_used_once_as_the_filter_then_fuses_the_same_views(monkeypatch):
    flight = flight_of(WEAVE)
    fitted_ns = []

    def watched(pairs, *rest):
        fitted_ns.append(pairs[-1].time_ns)
        return fit_scales(pairs, *rest)

    monkeypatch.setattr("companion.navigation.aids.markers.fit_scales", watched)
    run = fly(flight, odometry=scripted_vio(flight, scale=1.05))
    (set_ns,) = [event.time_ns for event in run.estimator.events if event.text.endswith("sets the scale")]
    assert max(fitted_ns) <= set_ns


def test_a_moved_neighbour_does_not_overrule_the_pad_just_fused():
    pads = [{}, {"markers": [LONE], "right_m": 1.0}]
    flight = flight_of(
        [AWAY_AND_BACK[0], {"forward_m": 40, "up_m": 3, "yaw_deg": 0, "speed_m_s": 8}, AWAY_AND_BACK[2]], pads=pads
    )
    moved = Flight(flight.scenario.model_copy(update={"pads": [{}, pads[1] | {"right_m": 0, "forward_m": -0.6}]}), 1)
    views = [each for each in marker_views(flight) if seconds(flight, each) < AWAY_S]
    run = fly(flight, views=views + [each for each in marker_views(moved) if seconds(flight, each) > AWAY_S])
    assert landing_error_m(run, flight) < 0.02


def test_vio_does_not_inherit_the_scale_that_a_pad_measured_for_vo():
    flight, odometry = flight_of([*WEAVE, AWAY_AND_BACK[1]], False), []
    for wrong, exact in zip(scripted_vio(flight, scale=1.15), scripted_vio(flight), strict=True):
        pose = wrong.position, wrong.odom_from_imu, wrong.velocity, np.eye(4), np.array([0.001, 0.003])
        by_vo = VisualPose(wrong.time_ns, 0, *pose, 0.15, 3.0, 99)
        odometry.append(by_vo if seconds(flight, wrong) < 9 else replace(exact, epoch=1))
    run = fly(flight, odometry=odometry, views=[each for each in marker_views(flight) if seconds(flight, each) < 8])
    assert run.scales[run.times_s.searchsorted(8.5)] > 1.1 and run.scales[-1] == pytest.approx(1, abs=0.01)


def test_a_scale_goes_with_the_odometry_that_failed():
    flight = flight_of([{"up_m": 1, "yaw_deg": 0}, AWAY_AND_BACK[1]], False)
    odometry = [
        replace(pose, position=pose.position + 5 * (seconds(flight, pose) > 3.2))
        if not pose.epoch
        else replace(pose, position=pose.position * 1.15, velocity=pose.velocity * 1.15)
        for pose in scripted_vio(flight, scale=1.15, gap_s=(3.9, 4.0))
    ]
    run = fly(flight, odometry=odometry, views=[each for each in marker_views(flight) if seconds(flight, each) < 3.2])
    assert max(run.scales) > 1.08 and run.scales[-1] == pytest.approx(1, abs=0.02)


def test_with_gps_a_size_that_is_only_somewhat_wrong_is_refused():
    run = fly(flight_of(gps={"rate_hz": 5}, pads=[{"print_scale": 0.85}]))
    assert [each[:19] for each in warnings(run)] == ["size_m may be wrong"] and run.scales[-1] == pytest.approx(
        1, abs=0.03
    )


def assert_target_is(pose, flight, number=0):
    t = seconds(flight, pose)
    aircraft, pad = flight.poses(np.array([t]))[0], dict(flight.pads.poses(t))[number]
    assert math.dist(pose.target.position, (pad.position - aircraft.position) @ aircraft.rotation) < 0.04


def test_a_copy_of_the_pad_elsewhere_does_not_take_its_place():
    route = [AWAY_AND_BACK[0], AWAY_AND_BACK[1] | {"hold_s": 2}, AWAY_AND_BACK[2]]
    flight = flight_of(route, pads=[{}, {"forward_m": 14}])
    run = fly(flight, odometry=scripted_vio(flight, drift=(0.3, 0, 0)))
    assert np.abs(run.errors(flight)).max() < 0.6 and landing_error_m(run, flight) < 0.02


def test_false_views_are_neither_mapped_nor_fused():
    flight, random = flight_of(), np.random.default_rng(0)
    true = list(marker_views(flight))

    def false(time_s):
        corners = replace(true[40].seen[0], points=true[40].seen[0].points + random.uniform(-0.5, 0.5, 2))
        return MarkerView(flight.start_ns + round(time_s * NS_PER_S), true[0].imu_from_camera, (corners,))

    views = [*map(false, [0.45, 0.55, 0.65, 4.05, 4.55, *np.arange(8.05, 12, 0.2)]), *true[8:]]
    run = fly(flight, views=sorted(views, key=lambda each: each.time_ns))
    assert np.abs(run.errors(flight)).max() < 0.4 and landing_error_m(run, flight) < 0.02 and not warnings(run)
    assert not any(pose.target for pose in run.poses if 11 < seconds(flight, pose) < 12)


def test_the_target_outlasts_a_marker_that_leaves_the_view_and_the_phase_is_not_needed():
    flight = flight_of(pads=[{"markers": [LONE]}])
    run = fly(flight, keeps=lambda sample: not isinstance(sample, LandedSample))
    assert seconds(flight, list(marker_views(flight))[-1]) < flight.aircraft.end_s - 0.5
    assert_target_is(run.poses[-1], flight)
    assert landing_error_m(run, flight) < 0.02


def test_a_marker_on_a_wall_is_a_landmark_but_no_target():
    wall = {"markers": [LONE], "forward_m": 3, "up_m": 1.2, "rotation_deg": (0, 90, 0)}
    route = [{"forward_m": 1, "up_m": 1.2}, {"forward_m": -12, "up_m": 1.5}, {"forward_m": 1, "up_m": 1.2}]
    flight = flight_of([each | {"yaw_deg": 0} for each in route], False, pads=[wall], camera={"facing": "forward"})
    run = fly(flight, odometry=scripted_vio(flight, drift=(0.3, 0.2, 0)))
    assert landing_error_m(run, flight) < 0.08 and not any(pose.target for pose in run.poses)


def surveyed(flight, number, shift=(0, 0, 0), **changes):
    pad = dict(flight.pads.poses(0))[number]
    yaw = math.degrees(yaw_between(pad.rotation, np.eye(3)))
    pose = {"position_m": (pad.position + shift).tolist(), "rotation_deg": (0, 0, yaw)}
    return flight.scenario.pads[number].markers[0].model_dump() | pose | changes


@pytest.mark.parametrize("attitude_hz", [20, 0], ids=["compass", "no compass"])
def test_given_poses_place_the_frame_and_mend_drift_at_a_pad_never_seen_before(attitude_hz):
    pads = [{"markers": [LONE | {"size_m": 0.1}]}, {"markers": [LONE | {"id": 21}], "forward_m": 30}]
    route = [AWAY_AND_BACK[0], {"forward_m": 30, "up_m": 3, "yaw_deg": 0}]
    flight, shift = flight_of(route, pads=pads, attitude={"rate_hz": attitude_hz}), np.array([100, -20, -5])
    run = fly(flight, [surveyed(flight, each, shift) for each in (0, 1)], scripted_vio(flight, drift=(0.5, 0.3, 0)))
    assert not warnings(run) and run.poses[-1].north_aligned
    assert np.abs(run.errors(flight)[[run.times_s.searchsorted(4), -1]] - shift).max() < 0.06
    assert run.poses[-1].covariance[6:, 6:].trace() < 0.1**2
    assert_target_is(run.poses[-1], flight, 1)


def test_a_given_frame_holds_through_a_gap_in_the_views_and_a_compass_that_changes():
    pads = [{"markers": [LONE | {"size_m": 0.1}], "forward_m": 0.08}, {"markers": [LONE | {"id": 21}], "forward_m": 14}]
    route = [{"up_m": 0.2, "yaw_deg": 0, "hold_s": 2}, *AWAY_AND_BACK[:2]]
    flight = flight_of(route, pads=pads, faults=[{"kind": "marker_hidden", "start_s": 2, "duration_s": 1.5}])
    flight, shift = (
        Flight(flight.scenario.model_copy(update={"duration_s": flight.aircraft.end_s + 3}), 1),
        [100, -20, -5],
    )
    sound = flight.autopilot_samples

    def disturbed():
        for each in sound():
            is_late = isinstance(each, AttitudeSample) and seconds(flight, each) > 12
            yield replace(each, ned_from_imu=about_z(0.15) @ each.ned_from_imu) if is_late else each

    flight.autopilot_samples = disturbed
    run = fly(flight, [surveyed(flight, each, shift) for each in (0, 1)])
    assert np.abs(run.errors(flight)[30:] - shift).max() < 0.2


def test_a_far_marker_of_the_wrong_size_does_not_place_the_frame():
    wall = {"markers": [LONE], "forward_m": 3, "up_m": 0.5, "rotation_deg": (0, 90, 0), "print_scale": 0.5}
    flight = flight_of([{"forward_m": 1.5, "up_m": 1, "yaw_deg": 0}], False, pads=[wall], camera={"facing": "forward"})
    run = fly(flight, [surveyed(flight, 0, rotation_deg=None)])
    assert "size_m may be wrong" in warnings(run)[0] and np.abs(run.errors(flight)).max() < 0.1


def test_a_pad_gives_the_heading_again_after_a_gap_in_the_imu():
    gap = {"kind": "imu_gap", "start_s": 7, "duration_s": 0.7}
    flight = flight_of(
        [AWAY_AND_BACK[0] | {"hold_s": 5}], False, pads=[{"markers": [LONE]}], attitude={"rate_hz": 0}, faults=[gap]
    )
    run = fly(flight, [surveyed(flight, 0)])
    assert run.poses[-1].north_aligned and np.abs(run.errors(flight)[-1]).max() < 0.15


def test_a_given_yaw_outranks_the_compass():
    flight = flight_of(WEAVE, pads=[{"markers": [LONE]}], attitude={"rate_hz": 20, "compass_error_deg": 20})
    run = fly(flight, [surveyed(flight, 0)])
    assert warnings(run) == ["Compass is +20 deg off the pad"]
    assert np.abs(run.errors(flight)[run.times_s > 5]).max() < 0.05


def test_a_given_yaw_that_contradicts_the_gps_is_refused():
    route = [AWAY_AND_BACK[0], AWAY_AND_BACK[1] | {"hold_s": 2}]
    flight = flight_of(route, pads=[{"markers": [LONE], "forward_m": 14}], gps={})
    run = fly(flight, [surveyed(flight, 0, rotation_deg=(0, 0, 160))])
    assert warnings(run) == ["Marker 20: rotation_deg is +90 deg off the heading, and not used"]
    assert abs(yaw_between(run.poses[-1].ned_from_imu, flight.poses(run.times_s[-1:]).rotation[0])) < 0.03


def test_with_gps_the_autopilots_origin_stands():
    flight = flight_of(pads=[{"markers": [LONE]}], gps={"rate_hz": 5})
    run = fly(flight, [surveyed(flight, 0, (100, 0, 0))], first=[OriginSample(flight.start_ns, *flight.origin)])
    assert np.abs(run.errors(flight)).max() < 4 and not warnings(run)
    assert_target_is(run.poses[-1], flight)


def test_the_search_is_urgent_only_near_the_pad_and_in_the_air():
    flight, urgent = flight_of([AWAY_AND_BACK[0], {"forward_m": 30, "up_m": 3}, AWAY_AND_BACK[2]]), {}
    estimator = Estimator(
        Config(markers=configured_markers(flight.scenario)), Wiring(replace(flight.calibration, cameras=()))
    )
    streams = flight.autopilot_samples(), scripted_vio(flight), marker_views(flight)
    for sample in heapq.merge(*streams, key=lambda each: each.time_ns):
        estimator.step(sample)
        for search in (each for each in estimator.navigator.take_hints() if isinstance(each, MarkerSearch)):
            urgent[seconds(flight, search)] = search.is_urgent
    times_s, is_urgent = np.array(list(urgent)), np.array(list(urgent.values()))
    places = flight.poses(times_s).position
    distances = np.linalg.norm(places[:, :2], axis=1)
    outward_m_s = np.gradient(distances, times_s)
    assert is_urgent[(distances < 5) & (places[:, 2] < -0.2) & ((outward_m_s < -0.5) | (times_s < 3))].all()
    assert is_urgent[(times_s > flight.aircraft.end_s - 3) & (places[:, 2] < -0.2)].all()
    assert not is_urgent[(distances > 3) & (outward_m_s > 1)].any()
    assert not is_urgent[(distances > 22) | (np.abs(times_s - 1) < 0.4)].any()
