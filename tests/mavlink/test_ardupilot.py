"""ArduPilot's filters, trim and limit on rates, as the simulated Pixhawk has them."""

import math

import numpy as np
import pytest
from pymavlink.dialects.v20 import common as mavlink

from companion.geometry.rotations import log_so3
from drivers.samples import AttitudeSample, ImuSample
from tests.mavlink.desk import ATTITUDE, MS, Desk, S, only

SWAY_HZ = 1.5


def swaying():
    for time_ns in range(20 * S, 10**12, 2 * MS):
        sway = np.full(3, math.sin(math.tau * SWAY_HZ * time_ns / S))
        yield ImuSample(time_ns, sway, 5 * sway)


def delay_ms(samples, readings):
    phases = math.tau * SWAY_HZ * np.array([each.time_ns for each in samples]) / S
    in_phase, behind = np.linalg.lstsq(np.column_stack([np.sin(phases), -np.cos(phases)]), readings)[0]
    return 1000 * math.atan2(behind, in_phase) / (math.tau * SWAY_HZ)


@pytest.mark.parametrize(("gyro_hz", "accel_hz"), [(20, 20), (80, 10), (10, 40), (0, 0)])
def test_the_delay_of_each_filter_is_taken_off(gyro_hz, accel_hz):
    parameters = {"INS_GYRO_FILTER": gyro_hz, "INS_ACCEL_FILTER": accel_hz}
    desk = Desk(firmware="ardupilot", samples=swaying(), parameters=parameters)
    desk.run(3)
    samples = only(ImuSample, desk.run(2))
    assert len(samples) > 450 and np.diff([each.time_ns for each in only(ImuSample, desk.samples)]).min() > 0
    assert abs(delay_ms(samples, [each.gyro[0] for each in samples])) < 0.5
    assert abs(delay_ms(samples, [each.accel[0] for each in samples])) < 0.5
    assert len(desk.said("hide vibration")) == bool(accel_hz)


def test_the_trim_is_taken_off_the_attitude_and_followed_when_it_changes():
    desk = Desk(firmware="ardupilot", parameters={"AHRS_TRIM_X": 0.04, "AHRS_TRIM_Y": -0.03, "AHRS_TRIM_Z": 0.0})

    def error_after(seconds):
        return np.linalg.norm(log_so3(only(AttitudeSample, desk.run(seconds))[-1].ned_from_imu @ ATTITUDE.T))

    assert error_after(2) < 0.001
    desk.pixhawk.parameters["AHRS_TRIM_X"] = -0.02
    assert error_after(0.1) > 0.05 and error_after(7) < 0.001


def test_px4_is_not_asked_for_parameters():
    desk = Desk()
    desk.run(2)
    assert not desk.pixhawk.messages("PARAM_REQUEST_READ")


@pytest.mark.parametrize(("loop_hz", "granted_us"), [(400, 4000), (200, 6000), (100, 12_000), (50, 25_000)])
def test_a_denied_rate_is_followed_by_the_next_lower_one(loop_hz, granted_us):
    desk = Desk(firmware="ardupilot", samples=swaying(), parameters={"SCHED_LOOP_RATE": loop_hz})
    desk.run(8)
    asked = [interval for message, interval in desk.requests() if message == mavlink.MAVLINK_MSG_ID_SCALED_IMU]
    assert asked == sorted(asked) and asked[-1] == granted_us
    assert desk.autopilot.imu_rate_hz == pytest.approx(1e6 / granted_us, rel=0.05)
    assert not desk.said("turning other streams off")
    assert bool(desk.said("SCHED_LOOP_RATE=400")) == (loop_hz <= 100)


@pytest.mark.parametrize("may_stop", [True, False])
def test_other_streams_are_left_on_if_the_config_says_so(may_stop):
    desk = Desk(baud=115200, may_stop=may_stop)
    desk.run(7)
    assert any(interval < 0 for _, interval in desk.requests()) == may_stop
    assert desk.said("IMU too slow")
