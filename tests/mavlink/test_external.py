"""Outside odometry on the link."""

import math

import numpy as np
import pytest
from pymavlink.dialects.v20 import common as mavlink

from companion.geometry.rotations import quaternion_from_matrix
from drivers.samples import ExternalPose
from tests.mavlink.desk import ATTITUDE, MS, Desk, S, frame, only


def odometry(stamp_ns, x=1.0, q=None, reset_counter=0, estimator=3, quality=0):
    q = q or quaternion_from_matrix(ATTITUDE).tolist()
    return mavlink.MAVLink_odometry_message(
        stamp_ns // 1000, 20, 12, x, 2, 3, q, *[0] * 6, [0] * 21, [0] * 21, reset_counter, estimator, quality
    )


def vision(stamp_ns, x=1.0, reset_counter=0):
    return mavlink.MAVLink_vision_position_estimate_message(
        stamp_ns // 1000, x, 2, 3, 0.2, -0.3, 2.5, [0] * 21, reset_counter
    )


class Source(Desk):
    def __init__(self):
        super().__init__()
        self.run(1)

    def send(self, message, system=1, component=191, pause_s=0.1):
        self.port.incoming += frame(message, system, component)
        return only(ExternalPose, self.run(pause_s))

    def stream(self, count, make=odometry, ahead_ns=0, **options):
        return [pose for _ in range(count) for pose in self.send(make(self.pixhawk.flight_ns + ahead_ns), **options)]


@pytest.fixture
def desk():
    return Source()


@pytest.mark.parametrize("make", [odometry, vision])
def test_stamps_on_the_boot_clock_are_used_as_they_are(desk, make):
    stamp_ns = desk.pixhawk.boot_ns - 80 * MS
    (pose,) = desk.send(make(stamp_ns))
    assert (pose.time_ns, pose.epoch, pose.position.tolist()) == (stamp_ns, 0, [1, 2, 3])
    np.testing.assert_allclose(pose.odom_from_sensor, ATTITUDE, atol=1e-6)


@pytest.mark.parametrize("ahead_ns", [-15 * S, 3 * S, 1_700_000_000 * S])
def test_another_clock_is_mapped_by_the_quickest_arrivals(desk, ahead_ns):
    errors_ms = []
    for delay_ms in [40, 0, 60, 10, 70, 0, 30, 50] * 3:
        made_ns = desk.pixhawk.boot_ns - delay_ms * MS
        (pose,) = desk.send(odometry(made_ns + ahead_ns))
        errors_ms.append((pose.time_ns - made_ns) / MS)
    assert np.abs(errors_ms[1:]).max() <= 4


def test_unstamped_poses_are_dated_by_arrival(desk):
    now_ns = desk.pixhawk.boot_ns
    assert desk.send(vision(0))[0].time_ns == pytest.approx(now_ns, abs=4 * MS)
    assert desk.send(vision(0))


@pytest.mark.parametrize(("system", "component"), [(1, 1), (1, 197), (2, 191), (255, 190)])
def test_only_another_component_of_our_vehicle_is_heard(desk, system, component):
    assert not desk.stream(3, system=system, component=component)
    assert len(desk.said("our own id")) == (component == 197)


@pytest.mark.parametrize("component", [191, 197])
def test_our_own_pose_is_not_taken_back_under_any_name(desk, component):
    desk.autopilot.outbox.send_pose(vision(5, x=0.1), desk.now_ns + S)
    assert not desk.send(odometry(desk.pixhawk.boot_ns, x=0.1), component=component)
    assert not desk.said("Odometry")
    assert desk.send(odometry(desk.pixhawk.boot_ns, x=0.2))


@pytest.mark.parametrize(
    "fault",
    [{"quality": -1}, {"x": math.nan}, {"x": math.inf}, {"q": [0] * 4}, {"q": [math.nan] * 4}, {"estimator": 8}],
)
def test_failed_and_unsound_poses_are_dropped(desk, fault):
    assert not desk.send(odometry(desk.pixhawk.boot_ns, **fault))
    assert [pose.epoch for pose in desk.stream(1)] == [0]


def test_a_rival_is_heard_only_after_a_long_silence_and_starts_an_epoch(desk):
    assert desk.stream(1)
    assert not desk.stream(2, component=192) and not desk.stream(2, make=vision)
    desk.run(5)
    assert [pose.epoch for pose in desk.stream(2, component=192)] == [1, 1]


def test_each_change_of_the_reset_counter_is_an_epoch(desk):
    poses = [desk.send(vision(desk.pixhawk.boot_ns, reset_counter=count))[0] for count in (255, 255, 0, 0, 9)]
    assert [pose.epoch for pose in poses] == [0, 0, 1, 1, 2]


@pytest.mark.parametrize("step_ns", [-500 * S, 500 * S])
def test_a_clock_restart_is_an_epoch_but_one_wild_stamp_is_not(desk, step_ns):
    poses = desk.stream(3, ahead_ns=500 * S) + desk.stream(1, ahead_ns=500 * S + step_ns)
    poses += desk.stream(3, ahead_ns=500 * S) + desk.stream(5, ahead_ns=500 * S + step_ns)
    assert [pose.epoch for pose in poses] == [0] * 6 + [1] * 3
    assert poses[-1].time_ns == pytest.approx(desk.pixhawk.boot_ns - 100 * MS, abs=4 * MS)


def test_poses_stay_on_the_timeline_when_the_autopilot_reboots(desk):
    desk.stream(3, ahead_ns=500 * S)
    desk.pixhawk.reboot(1)
    desk.run(2)
    pose = desk.stream(2, ahead_ns=500 * S)[-1]
    assert pose.epoch == 0
    assert pose.time_ns == pytest.approx(desk.autopilot.clock.timeline.latest_ns - 100 * MS, abs=10 * MS)


@pytest.mark.parametrize(("pause_s", "warnings"), [(0.25, 0), (0.34, 1)])
def test_a_slow_source_is_called_so(desk, pause_s, warnings):
    desk.stream(22, pause_s=pause_s)
    assert len(desk.said("4 Hz or more")) == warnings
