"""The map's fixes in the filter."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from companion.geometry.poses import Poses
from companion.geometry.rotations import about_z
from companion.navigation.aids.heading import Attitude, HeadingState
from companion.navigation.aids.map import MapPose
from companion.navigation.ekf import MAP, YAW
from companion.navigation.map_frame import against_map, place_map
from companion.navigation.status import Phase
from drivers.map_records import MapFix
from tests.navigation.test_jacobians import corrected, draw, ekf  # noqa: F401
from tests.numerical import jacobian

COVARIANCE = np.diag([0.01, 0.02, 0.03, 0.04]) ** 2


def in_map(ekf):  # noqa: F811
    return ekf.landmark_of(MAP).pose.inverse() @ Poses(ekf.state.world_from_imu, ekf.state.position)


def seen(pose, **changes):
    fix = MapFix(0, pose.position, pose.rotation, COVARIANCE, np.zeros(3), False, False, 0, *np.zeros((2, 3)), False)
    return MapPose(0, "map", replace(fix, **changes))


def relative_covariance(ekf):  # noqa: F811
    by_errors = against_map(ekf, ekf.landmark_of(MAP))
    return by_errors @ ekf.covariance @ by_errors.T


@pytest.fixture
def mapped(ekf, draw):  # noqa: F811
    place_map(ekf, Poses(about_z(0.7), 4 * draw(3)), COVARIANCE)
    return ekf


def test_the_jacobian_is_that_of_central_differences(mapped):
    fix = seen(in_map(mapped))
    numeric = jacobian(lambda error: -fix.linearise(corrected(mapped, error))[0], mapped.size)
    assert_allclose(fix.linearise(mapped)[1], numeric, atol=1e-6)


def test_a_placed_map_is_as_sure_from_the_aircraft_as_its_fix(mapped):
    assert_allclose(relative_covariance(mapped), COVARIANCE, atol=1e-9)


@pytest.mark.parametrize(
    "operation",
    [lambda each: each.recentre(), lambda each: each.reset_yaw(1.0, np.array([3.0, 4, 0]), 0.1)],
    ids=["recentre", "yaw reset"],
)
def test_moving_the_frame_changes_nothing_between_aircraft_and_map(mapped, operation):
    before = in_map(mapped)
    operation(mapped)
    assert_allclose(in_map(mapped).matrix(), before.matrix(), atol=1e-9)
    assert relative_covariance(mapped).trace() == pytest.approx(COVARIANCE.trace())


def test_a_fix_says_nothing_of_north(mapped):
    before = mapped.covariance[YAW, YAW]
    assert seen(in_map(mapped)).fuse(mapped).phase is Phase.FUSING
    assert mapped.covariance[YAW, YAW] == pytest.approx(before)


def test_only_the_first_fix_of_a_closure_may_move_the_filter_far(mapped):
    mapped.covariance *= 1e-4
    before = in_map(mapped)
    far = Poses(about_z(0.8) @ before.rotation, before.position + np.array([12.0, -5, 1]))
    assert seen(far).fuse(mapped).phase is Phase.REJECTED and (in_map(mapped).position == before.position).all()
    assert seen(far, is_first=True).fuse(mapped).phase is Phase.FUSING
    assert_allclose(in_map(mapped).matrix(), far.matrix(), atol=0.05)


@pytest.mark.parametrize("is_given", [False, True])
def test_a_new_compass_heading_on_the_ground_swings_no_map(mapped, is_given):
    """The flight's own map stays on the Earth, and the aircraft stays in a given one."""
    if is_given:
        seen(in_map(mapped), is_in_given_map=True).start(mapped)
    mapped.remember(HeadingState(has_compass=True, is_confirmed=True))
    before, turned = (in_map(mapped), mapped.landmark_of(MAP).pose), about_z(0.6) @ mapped.state.world_from_imu
    Attitude(0, "attitude", turned, turned, on_ground=True).fuse(mapped)
    assert_allclose(mapped.state.world_from_imu, turned, atol=1e-9)
    after = in_map(mapped), mapped.landmark_of(MAP).pose
    assert_allclose(after[not is_given].matrix(), before[not is_given].matrix(), atol=1e-9)


def test_a_given_map_is_placed_about_the_filter_and_the_jump_is_marked(mapped):
    state, resets, there = mapped.state, mapped.resets, Poses(about_z(2.0), np.array([50.0, 0, -3])) @ in_map(mapped)
    seen(there, is_in_given_map=True).start(mapped)
    assert mapped.state is state and mapped.resets == resets + 1
    assert_allclose(in_map(mapped).matrix(), there.matrix(), atol=1e-9)
    assert seen(there).screen(mapped) == "its frame is out of date"
