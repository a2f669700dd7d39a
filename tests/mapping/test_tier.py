from dataclasses import replace

import numpy as np
import pytest

from companion.geometry.earth import Place
from companion.geometry.poses import Poses
from companion.geometry.rotations import about_z, yaw_between
from companion.mapping import atlas, tuning
from companion.mapping.matching import match
from companion.mapping.tier import MapTier
from companion.sim.sensors.snapshots import simulated_snapshots
from tests.mapping.flights import DOWNWARD, again, errors_m, fly_again, in_air, laps, mapped
from tools.bench.map_flights import hexagon, revisit, whole_flight, write_pattern

ELSEWHERE = Poses(about_z(2.0), np.array([30.0, -12, 3]))
AROUND_THE_LAP = Poses(about_z(np.pi), np.array([0.0, 12, 0]))


def seconds(site, fix):
    return (fix.time_ns - site.flight.start_ns) / 1e9


def test_the_first_lap_gives_no_fix_until_it_closes_and_the_next_ones_are_held_to_it(site):
    lap_s = site.flight.aircraft.end_s / 3
    assert 0.8 * lap_s < seconds(site, site.fixes[0]) < 1.15 * lap_s
    assert site.fixes[0].is_first and not site.fixes[0].is_in_given_map
    assert len(site.fixes) > 2 * lap_s and errors_m(site.flight, site.fixes).max() < 0.2


def test_a_repeated_lap_does_not_grow_the_map(site):
    tier = mapped(site.snapshots[: len(site.snapshots) // 2])[0]
    assert len(site.saved.keyframes) == len(tier.saved().keyframes) > 10


def test_a_hover_does_not_grow_the_map():
    flight = whole_flight(0, duration_s=15, route=in_air([{"up_m": 3, "hold_s": 20}]), **DOWNWARD)
    assert len(mapped(simulated_snapshots(flight))[0].saved().keyframes) == 1


def test_a_keyframe_from_before_the_odometry_knew_a_depth_takes_its_first(site):
    (snapshot, placement), second = site.snapshots[:2]
    tier = mapped([(replace(snapshot, depth_m=np.nan), placement), second])[0]
    assert tier.saved().keyframes[0].depth_m == second[0].depth_m


def test_keyframes_follow_a_calibration_that_is_refined_after_they_were_made(site):
    def miscalibrated(snapshot, placement):
        turn = Poses(about_z(0.02), np.zeros(3)).matrix()
        left, right = snapshot.cameras
        intrinsics = tuple(np.multiply(left.intrinsics, [1.02, 1.02, 1, 1]))
        left = replace(left, intrinsics=intrinsics, imu_from_camera=left.imu_from_camera @ turn)
        placement = replace(placement, track_from_camera=placement.track_from_camera @ turn)
        return replace(snapshot, images=snapshot.images[:1], cameras=(left, right)), placement

    def first_rays(snapshots):
        landmarks = mapped(snapshots)[0].saved().keyframes[0].landmarks
        return {each["descriptor"].tobytes(): each["ray"] for each in landmarks}

    first, later = site.snapshots[3], site.snapshots[4:8]
    true, refined = first_rays([first, *later]), first_rays([miscalibrated(*first), *later])
    errors = [np.linalg.norm(true[key] - refined[key]) for key in true.keys() & refined.keys()]
    assert len(errors) > 20 and max(errors) < 1e-4


def test_it_is_repeatable(site):
    fixes = mapped(site.snapshots[:40])[1]
    assert fixes and all((one.position == other.position).all() for one, other in zip(fixes, site.fixes, strict=False))


@pytest.mark.parametrize(
    "changes",
    [
        {"up_m": 2},
        {"up_m": 8},
        {"light": {"gain": 0.5, "shade": 0.4, "shade_m": 4}},
        {"camera": {"width": 424, "height": 240, "facing": "down", "focal_px": 330, "stereo": False}},
    ],
    ids=["half the height", "twice the height", "other light", "another camera"],
)
def test_a_later_flight_takes_the_maps_frame_whatever_its_own(site, changes):
    flight = again(site.flight, **changes)
    tier, fixes = fly_again(site.saved, flight, ELSEWHERE)
    assert tier.extends_given and all(fix.is_in_given_map for fix in fixes)
    assert len(fixes) >= 5 and np.median(errors_m(flight, fixes)) < 0.15
    true = flight.poses(np.array([(fixes[-1].time_ns - flight.start_ns) / 1e9]))[0]
    assert abs(yaw_between(fixes[-1].map_from_imu, true.rotation)) < 0.03


def test_a_later_flight_extends_the_map_and_leaves_what_it_was_given(site):
    waypoints = [{"up_m": 4}, {"forward_m": 5, "right_m": 3, "up_m": 4}, {"forward_m": 25, "up_m": 4}]
    flight = revisit(site.flight, 1, 0.0, 0.0, route=in_air(waypoints), **DOWNWARD)
    saved, given = fly_again(site.saved, flight, ELSEWHERE)[0].saved(), len(site.saved.keyframes)
    assert saved.flights == 2 and (saved.poses[:given] == site.saved.poses).all()
    end = flight.poses(np.array([flight.aircraft.end_s])).position[0]
    assert np.linalg.norm(saved.poses[-1, 1:] - end) < tuning.NEW_VIEW * 4 + 0.3


def test_other_ground_gives_no_fix_and_is_not_added_to_the_map(site):
    tier, fixes = fly_again(site.saved, laps(1, seed=5))
    assert not any(fix.is_in_given_map for fix in fixes)
    assert not tier.extends_given and tier.saved() is site.saved


def test_a_place_that_the_gps_puts_far_away_is_not_believed(site):
    origin, snapshots = Place(47.0, 8.0, 400.0), list(simulated_snapshots(again(site.flight)))[:6]

    def found_with_gps_at(north_m):
        place = origin.moved(np.array([north_m, 0, 0]))
        place = place.latitude_deg, place.longitude_deg, place.altitude_m
        told = [(snapshot, replace(placement, place=place)) for snapshot, placement in snapshots]
        return mapped(told, replace(site.saved, origin=origin))[0].extends_given

    assert found_with_gps_at(0) and not found_with_gps_at(100)


@pytest.mark.parametrize(("kind", "width_m"), [("tiles", 1.2), ("rows", 3.0)])
def test_ground_that_repeats_gives_no_false_fix(tmp_path, kind, width_m):
    scene = {"boxes": False, "texture": write_pattern(tmp_path / "pattern.png", kind, 0), "texture_width_m": width_m}
    keys = {"route": in_air(hexagon(24, (2.5,))[:5]), **DOWNWARD}
    first = whole_flight(0, scene=scene, **keys)
    tier, fixes = mapped(simulated_snapshots(first))
    assert any(np.isfinite(each.repeats_m) for each in tier.saved().keyframes)
    second = revisit(first, 1, 7.3, -9.1, **keys)
    later = [fix for fix in fly_again(tier.saved(), second)[1] if fix.is_in_given_map]
    assert not later and (not fixes or errors_m(first, fixes).max() < 0.3)


def test_a_climb_over_the_same_fine_pattern_elsewhere_gives_no_fix():
    route = {"rest_s": 1, "climb_m_s": 0.4, "land": False, "waypoints": [{"up_m": 1.4}]}
    first = whole_flight(1, route=route, scene={"boxes": False}, **DOWNWARD)
    saved = mapped(simulated_snapshots(first))[0].saved()
    assert fly_again(saved, revisit(first, 2, 0.05, 0.0, route=route, **DOWNWARD))[1]
    assert not fly_again(saved, revisit(first, 2, 4.0, -6.0, route=route, **DOWNWARD))[1]  # its period is 2 m


def test_a_loop_of_its_own_lends_no_weight_to_doubtful_matches_with_the_given_map(site, monkeypatch):
    """The two frames agree here, as those of two flights that begin alike do by chance."""
    given = {id(each.landmarks) for each in site.saved.keyframes}

    def doubtful_if_given(view, keyframe):
        found = match(view, keyframe)
        return replace(found, likeness=0.6) if found and id(keyframe.landmarks) in given else found

    monkeypatch.setattr(atlas, "match", doubtful_if_given)
    tier, fixes = mapped(site.snapshots[10:50], site.saved)
    assert fixes and not tier.extends_given


@pytest.mark.parametrize(
    "lost", [Poses(about_z(0.5), np.array([9.0, 4, 1])), AROUND_THE_LAP], ids=["off", "on the map"]
)
def test_it_finds_the_way_back_after_the_odometry_restarts_far_off(site, lost):
    half, lost = len(site.snapshots) // 2, lost.matrix()

    def restarted(placement):
        pose, variances = lost @ placement.track_from_camera, placement.track_variances + np.array([2.0, 50])
        return replace(placement, segment=2, track_from_camera=pose, map_from_camera=pose, track_variances=variances)

    later = [(snapshot, restarted(placement)) for snapshot, placement in site.snapshots[half + 10 :]]
    fixes = [fix for fix in mapped(site.snapshots[:half] + later)[1] if fix.time_ns >= later[0][0].time_ns]
    assert fixes[0].is_first and fixes[0].time_ns - later[0][0].time_ns <= 1.5e9
    assert errors_m(site.flight, fixes).max() < 0.2


def test_keyframes_on_a_faulty_odometry_are_withdrawn(site):
    tier = mapped(site.snapshots[:16])[0]
    tier.withdraw(site.snapshots[6][0].time_ns)
    assert len(tier.saved().keyframes) == len(mapped(site.snapshots[:7])[0].saved().keyframes)


def test_a_keyframe_forgets_the_depths_that_a_faulty_odometry_gave(site):
    tier = mapped(site.snapshots[:7])[0]
    before, onset_ns = tier.saved().keyframes, site.snapshots[6][0].time_ns
    for snapshot, placement in site.snapshots[7:10]:
        tier.add(snapshot, replace(placement, scale=2.0))
    assert tier.saved().keyframes[len(before) - 1].landmarks.tobytes() != before[-1].landmarks.tobytes()
    tier.withdraw(onset_ns)
    assert tier.saved().keyframes[len(before) - 1].landmarks.tobytes() == before[-1].landmarks.tobytes()


def test_a_map_that_begins_late_keeps_the_drift_before_it(site):
    late = [(snapshot, replace(placement, map_variances=np.array([0.01, 4]))) for snapshot, placement in site.snapshots]
    assert mapped(late[:32])[1][0].map_variances[1] >= 4


def test_a_wrong_closure_with_a_given_map_takes_its_anchors_with_it(site):
    """The given map has its start twice, and the flight begins over the wrong one of the two."""
    poses = site.saved.poses.copy()
    poses[[0, 1, 2, -1], 1] += 40
    tier, fix = MapTier(replace(site.saved, poses=poses)), None
    for snapshot, placement in site.snapshots[:20]:
        if fix:
            shift = np.eye(4)
            shift[0, 3] = 40 * (fix.position[0] > 20)
            in_map = shift @ placement.map_from_camera
            placement = replace(placement, is_localised=True, is_anchored=True, map_from_camera=in_map)
        fix = tier.add(snapshot, placement) or fix
        assert fix is None or fix.time_ns > site.snapshots[4][0].time_ns or fix.position[0] > 20
    assert errors_m(site.flight, [fix])[0] < 0.2 and tier.saved().poses[len(poses) :, 1].max() < 20


def test_a_full_map_says_so_once_and_still_gives_fixes(site, monkeypatch):
    monkeypatch.setattr(tuning, "MOST_KEYFRAMES", 8)
    tier = MapTier()
    fixes = [fix for each in site.snapshots if (fix := tier.add(*each))]
    assert [each.text for each in tier.take_events()] == ["The map is full: new ground is no longer added"]
    assert len(tier.saved().keyframes) <= 8 and errors_m(site.flight, fixes).max() < 0.2


def test_a_snapshot_that_fails_is_lost_and_the_map_goes_on(site, unexpected_exceptions):
    tier, (snapshot, placement) = MapTier(), site.snapshots[0]
    assert tier.add(replace(snapshot, images=()), placement) is None
    assert "lost a snapshot" in tier.take_events()[0].text and unexpected_exceptions.pop()
    assert any(tier.add(*each) for each in site.snapshots[:40])


@pytest.mark.parametrize("noise", [0, 2])
def test_a_blank_view_makes_no_keyframe(site, noise):
    random, shape = np.random.default_rng(0), (2, *site.snapshots[0][0].images[0].shape)
    blank = [
        (replace(snapshot, images=tuple(random.normal(90, noise, shape).astype(np.uint8))), placement)
        for snapshot, placement in site.snapshots[:8]
    ]
    assert not mapped(blank)[0].saved().keyframes
