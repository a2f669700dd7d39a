"""The parts of `vo`, on made-up points."""

import math

import numpy as np
import pytest

from companion.geometry.poses import Poses
from companion.geometry.rotations import about_z, exp_so3, log_so3
from companion.vision.tracks import Tracks
from companion.vision.vo.initialiser import relative_pose
from companion.vision.vo.local_map import Keyframe, LocalMap, observations_of, optimise_motion
from companion.vision.vo.priors import SETTINGS, Priors, weighted_correction

FOCAL_PX, HEIGHT_M, S = 400.0, 100.0, 10**9
ONE_CAMERA = Poses(np.eye(3)[None], np.zeros((1, 3)))


def ground(relief_m, length_m=200):
    random = np.random.default_rng(0)
    points = random.uniform([-80, -50, HEIGHT_M - relief_m], [length_m, 50, HEIGHT_M + relief_m], (length_m + 80, 3))
    return points[points[:, 0].argsort()]


def tracks_of(points, camera, noise_px=0.1):
    rays = (points - camera.position) @ camera.rotation
    ids = np.flatnonzero((np.abs(rays[:, :2] / rays[:, 2:]) < [0.7, 0.5]).all(1))
    noise = np.random.default_rng(round(10 * camera.position[0])).normal(0, noise_px / FOCAL_PX, (len(ids), 2))
    seen = (rays[ids, :2] / rays[ids, 2:] + noise)[:, None]
    return Tracks(ids, seen, np.tile(FOCAL_PX * np.eye(2), (len(ids), 1, 1, 1)), np.ones((len(ids), 1), bool))


def camera_at(x):
    return Poses(exp_so3(0.03 * np.sin(x * np.array([0.1, 0.13, 0.07]))), np.array([x, 0.0, 0.0]))


@pytest.mark.parametrize("relief_m", [0, 40], ids=["flat", "deep"])
def test_two_views_give_the_motion_and_the_depth(relief_m):
    first, second = (tracks_of(ground(relief_m), camera_at(x)) for x in (0, 8))
    present, rows = second.find(first.ids)
    gyro_rotation = camera_at(8).rotation @ exp_so3(np.full(3, 0.005))
    views = relative_pose(first.points[present, 0], second.points[rows, 0], gyro_rotation, FOCAL_PX)
    assert np.linalg.norm(log_so3(views.first_from_second.rotation @ camera_at(8).rotation.T)) < 0.01
    np.testing.assert_allclose(views.first_from_second.position, [1, 0, 0], atol=0.1)
    assert 8 / views.inverse_depth == pytest.approx(HEIGHT_M, rel=0.12)
    assert relative_pose(first.points[present, 0], second.points[rows, 0], about_z(0.3), FOCAL_PX) is None


def mapped(points, length_m):
    local_map = LocalMap(ONE_CAMERA, Keyframe(camera_at(0), tracks_of(points, camera_at(0)), False), 1 / 70)
    local_map.add(Keyframe(camera_at(8), tracks_of(points, camera_at(8)), False))
    for x in range(16, length_m + 1, 8):
        tracks = tracks_of(points, camera_at(x))
        rows, motion = followed(local_map, tracks)
        local_map.points.values[rows] = motion.refined
        local_map.add(Keyframe(motion.camera, tracks, False))
    return local_map


def followed(local_map, tracks):
    rows = np.flatnonzero(tracks.find(local_map.points.ids)[0])
    points = local_map.points.only(rows)
    return rows, optimise_motion(
        points, observations_of(tracks, points.ids, False), ONE_CAMERA, local_map.newest.camera
    )


def test_the_map_stays_small_and_keeps_the_scale_of_its_first_baseline():
    local_map = mapped(ground(10, 900), 800)
    assert math.dist(local_map.origin, [800, 0, 0]) < 6
    assert len(local_map.points.ids) < 260
    assert 1 / local_map.inverse_depth == pytest.approx(HEIGHT_M, rel=0.04)


def test_a_new_points_depth_filter_narrows_onto_its_depth():
    points = ground(30)
    local_map = mapped(points, 64)
    seeds, is_new = local_map.points, local_map.points.ids > tracks_of(points, camera_at(56)).ids.max()
    assert is_new.any() and not seeds.has_depth()[is_new].any() and seeds.has_depth()[~is_new].mean() > 0.95
    known = seeds.only(seeds.has_depth() & local_map.newest.tracks.find(seeds.ids)[0])
    true = (points[known.ids] - camera_at(64).position) @ camera_at(64).rotation[:, 2]
    np.testing.assert_allclose(1 / known.inverse_depths_from(local_map.newest.camera), true, rtol=0.03)


def test_a_quarter_of_wrong_tracks_does_not_move_the_pose():
    points = ground(10)
    local_map, tracks = mapped(points, 64), tracks_of(points, camera_at(66))
    clean = followed(local_map, tracks)[1]
    tracks.points[::4] += np.random.default_rng(1).uniform(5, 30, tracks.points[::4].shape) / FOCAL_PX
    spoilt = followed(local_map, tracks)[1]
    assert math.dist(spoilt.camera.position, clean.camera.position) < 0.1
    assert spoilt.inliers.mean() == pytest.approx(0.75, abs=0.05)


def wanted(settings, tilt=(0, 0, 0), high_m=0.0, velocity=(20, 0, 0), rising_m_s=0.0):
    """The last of 5 s of targets, in radians a second."""
    priors, attitude = Priors(SETTINGS[settings]), exp_so3(np.radians(tilt))
    priors.target(-20 * S, attitude, 0.0, np.array(velocity, float), about_z(1.0), 400.0)
    for tenth in range(51):
        up_m = high_m + rising_m_s * (tenth / 10 - 5)
        target = priors.target(
            tenth * S // 10, attitude @ about_z(0.4), up_m, np.array(velocity, float), about_z(1.0), 400.0
        )
    return np.degrees(target) * 10


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ({"tilt": (0.19, -0.19, 0), "high_m": 24}, (0, 0, 0)),
        ({"high_m": 37.5}, (0, -0.0025, 0)),
        ({"high_m": -500}, (0, 0.005, 0)),
        ({"tilt": (0.3, 0, 0)}, (-0.0015, 0, 0)),
        ({"tilt": (0, 5, 0), "high_m": 60}, (0, -0.005, 0)),
        ({"tilt": (0, -5, 0), "high_m": 37.5}, (0, -0.0025, 0)),
        ({"high_m": 60, "rising_m_s": 0.5}, (0, -0.008, 0)),
        ({"high_m": 60, "rising_m_s": -0.5}, (0, -0.002, 0)),
    ],
    ids=["dead bands", "half", "bounded", "bank", "both bounded", "altitude first", "worsening", "mending"],
)
def test_the_papers_rules(case, expected):
    np.testing.assert_allclose(wanted("fixed_wing", **case), expected, atol=2e-5)


@pytest.mark.parametrize("velocity", [(5, 0, 0), (-5, 0, 0), (0, 5, 0), (3, -4, 0)])
def test_a_multirotor_that_reads_high_is_tilted_down_along_its_way(velocity):
    assert np.cross(wanted("multirotor", high_m=20, velocity=velocity), velocity)[2] > 0.07


def test_in_a_hover_altitude_tilts_nothing():
    assert not wanted("multirotor", high_m=20, velocity=(0.2, 0, 0)).any()


def test_the_prior_is_weighed_against_the_reprojection_error():
    points = ground(10)
    motion, target = followed(mapped(points, 64), tracks_of(points, camera_at(66)))[1], np.array([0, 1e-5, 0])
    near, far = (
        weighted_correction(target, motion, exp_so3(np.array([off, 0, 0])) @ motion.camera.rotation)[1]
        for off in (1e-4, 0.01)
    )
    assert 0 < far < 0.1 * target[1] and 0.8 * target[1] < near < target[1]
