import math

import numpy as np
import pytest

from companion.config.schema import MarkerConfig
from companion.geometry.poses import Poses
from companion.geometry.rotations import exp_so3, log_so3, matrix_from_euler
from companion.markers.design import standard_pad
from companion.markers.location import locate
from companion.markers.pads import corners_of
from drivers.samples import MarkerCorners

FOCAL_PX = 400.0
SLOPES = np.tile(FOCAL_PX * np.eye(2), (4, 1, 1))
LONE = corners_of([MarkerConfig(dictionary="4X4_50", id=7, size_m=0.5, offset_m=(0.4, 0))])


def seen(corners, pose, random=None, markers=(0,), grown_px=0.0):
    rays = pose.position + corners @ pose.rotation[:, :2].T
    points = rays[..., :2] / rays[..., 2:]
    outward = points - points.mean(1, keepdims=True)
    points += math.sqrt(2) * grown_px / FOCAL_PX * outward / np.linalg.norm(outward, axis=-1, keepdims=True)
    points += random.normal(0, 0.2 / FOCAL_PX, points.shape) if random else 0
    return [MarkerCorners(index, points[index], SLOPES) for index in markers]


def turn_between(a, b):
    return np.linalg.norm(log_so3(a.rotation @ b.rotation.T))


def test_gravity_keeps_a_far_marker_from_flipping_and_the_covariance_is_honest():
    random, pose = np.random.default_rng(0), Poses(matrix_from_euler(0.05, 0.1, 1.0), np.array([2.0, -1, 9]))
    views = [seen(LONE, pose, random) for _ in range(150)]
    assert sum(turn_between(locate(each, LONE, None).pose, pose) > 0.3 for each in views) > 15
    found = [locate(each, LONE, pose.rotation[:, 2]) for each in views]
    assert max(turn_between(each.pose, pose) for each in found) < 0.1
    errors = np.array([each.pose.position - pose.position for each in found])
    assert 1.5 < np.mean((errors @ np.linalg.inv(found[0].covariance[:3, :3])) * errors) * 3 < 3.5


def test_the_range_is_less_sure_by_its_square():
    poses = [Poses(np.eye(3), np.array([0, 0, range_m])) for range_m in (5, 10)]
    near, far = (locate(seen(LONE - [0.4, 0], each), LONE - [0.4, 0], np.eye(3)[2]).covariance[2, 2] for each in poses)
    assert math.sqrt(far / near) == pytest.approx(4, rel=0.15)


@pytest.mark.parametrize("down", [(0, 1, 0), (0.6, 0.8, 0), (0, 0.6, 0.8)], ids=["wall", "askew", "steep slope"])
def test_a_near_marker_may_be_at_any_tilt(down):
    pose = Poses(matrix_from_euler(0.3, -0.2, 0.5), np.array([0.1, 0.1, 1.5]))
    found = locate(seen(LONE, pose), LONE, pose.rotation @ down)
    assert turn_between(found.pose, pose) < 1e-3 and math.dist(found.pose.position, pose.position) < 1e-3


def test_a_far_marker_on_a_wall_says_that_its_yaw_is_in_doubt():
    pose = Poses(exp_so3(np.array([0, 0.25, 0])), np.array([0, 0, 10.0]))
    assert locate(seen(LONE, pose), LONE, np.eye(3)[1]).covariance[3, 3] > 0.3**2


def test_a_stated_tilt_picks_the_pose():
    random, pose = np.random.default_rng(1), Poses(exp_so3(np.array([0.3, 0, 0])), np.array([0, 0, 10.0]))
    found = [locate(seen(LONE, pose, random), LONE, np.eye(3)[2], pose.rotation[2]) for _ in range(20)]
    assert max(turn_between(each.pose, pose) for each in found) < 0.1


def test_the_effect_of_shifted_edges_is_known():
    pose = Poses(np.eye(3), np.array([0.5, 0, 6]))
    found = locate(seen(LONE, pose, grown_px=0.2), LONE, np.eye(3)[2])
    assert found.pose.position[2] < 5.95
    np.testing.assert_allclose(found.pose.position + 0.2 * found.per_edge_px, pose.position, atol=0.003)


def test_a_poor_calibration_makes_a_view_less_sure_and_nonsense_gives_none():
    pose, down = Poses(np.eye(3), np.array([-0.4, 0, 2.0])), np.eye(3)[2]
    [sound] = seen(LONE, pose)
    squeezed = locate([MarkerCorners(0, sound.points * [1.02, 0.98], SLOPES)], LONE, down)
    assert squeezed.covariance[2, 2] > 4 * locate([sound], LONE, down).covariance[2, 2]
    for points in sound.points * [1.3, 0.7], sound.points * 0, sound.points * np.nan:
        assert locate([MarkerCorners(0, points, SLOPES)], LONE, down) is None


def test_a_marker_that_does_not_fit_its_pad_is_left_out():
    corners, pose = corners_of(standard_pad()), Poses(np.eye(3), np.array([0, 0, 2.0]))
    shifted = corners.copy()
    shifted[2] += 0.1
    found = locate(seen(shifted, pose, markers=(0, 1, 2)), corners, np.eye(3)[2])
    assert found.markers == (0, 1) and math.dist(found.pose.position, pose.position) < 1e-3
    assert locate(seen(shifted, pose, markers=(0, 2)), corners, np.eye(3)[2]) is None
