"""LANDING_TARGET, as each autopilot receives it."""

import math

import numpy as np
import pytest
from pymavlink.dialects.v20 import common as mavlink

from companion.geometry.rotations import about_z
from drivers.samples import LandingTarget
from tests.mavlink.desk import ATTITUDE, MS, frame
from tests.service.test_flight_loop import Flying

BELOW = LandingTarget(263, 0.5, np.array([1.0, -2.0, 4.0]))


def flying(target=BELOW, **settings):
    desk = Flying(has_landing_target=True, **settings)
    # Our heading is not the autopilot's, nor is our position.
    desk.navigator.changes = {
        "target": target,
        "ned_from_imu": about_z(0.3) @ ATTITUDE,
        "angular_velocity": np.zeros(3),
    }
    return desk


def targets_in(desk, seconds, position=None):
    before = len(desk.pixhawk.messages("LANDING_TARGET"))
    for _ in range(round(seconds / 0.05)):
        if position:
            desk.port.incoming += frame(
                mavlink.MAVLink_local_position_ned_message(desk.pixhawk.boot_ns // MS, *position, 0, 0, 0)
            )
        desk.run(0.05)
    return [each.message for each in desk.pixhawk.messages("LANDING_TARGET")[before:]]


def test_px4_gets_the_place_in_its_own_frame_and_only_while_it_says_where_it_is():
    desk = flying()
    assert not targets_in(desk, 1)
    assert (mavlink.MAVLINK_MSG_ID_LOCAL_POSITION_NED, 50_000) in desk.requests()
    targets = targets_in(desk, 1, (10, 20, -5))
    assert 12 <= len(targets) <= 20
    last = targets[-1]
    assert (last.frame, last.position_valid, last.target_num) == (mavlink.MAV_FRAME_LOCAL_NED, 1, 7)
    np.testing.assert_allclose([last.x, last.y, last.z], [10, 20, -5] + ATTITUDE @ BELOW.position, atol=1e-4)
    targets_in(desk, 0.4)
    assert not targets_in(desk, 0.5)


def test_ardupilot_gets_a_vector_on_the_body_and_the_same_as_angles():
    desk = flying(firmware="ardupilot")
    last = targets_in(desk, 2)[-1]
    assert (last.frame, last.position_valid) == (mavlink.MAV_FRAME_BODY_FRD, 1)
    assert (last.x, last.y, last.z, last.distance) == pytest.approx((1, -2, 4, math.sqrt(21)))
    assert (-math.tan(last.angle_y), math.tan(last.angle_x)) == pytest.approx((0.25, -0.5))
    assert mavlink.MAVLINK_MSG_ID_LOCAL_POSITION_NED not in dict(desk.requests())


@pytest.mark.parametrize("position", [(math.nan, 0, 1), (0, 0, 0), (0, 0, -2), (math.inf, 0, 1)])
def test_an_unfit_target_is_not_sent_but_the_pose_is(position):
    desk = flying(LandingTarget(1, 0.5, np.array(position, float)), firmware="ardupilot")
    assert not targets_in(desk, 2) and desk.poses_in(0.2)
