import random

import numpy as np
import pytest
from pymavlink.dialects.v20 import common as mavlink

from companion.sim.autopilot.messages import DEFAULT_RATES
from drivers.samples import AttitudeSample, ImuSample
from tests.mavlink.desk import ACCEL, Desk, frame, heartbeat, highres_imu, only

HIGHRES_IMU, SCALED_IMU, RAW_IMU, ATTITUDE_QUATERNION, TIMESYNC = 105, 26, 27, 31, 111


def test_imu_and_attitude_are_asked_for_first_and_rates_are_measured():
    desk = Desk()
    desk.run(1.5)
    assert desk.requests()[:2] == [(HIGHRES_IMU, 4000), (ATTITUDE_QUATERNION, 50000)]
    assert desk.autopilot.rates_hz["HIGHRES_IMU"] == pytest.approx(250, abs=2)
    assert [event.severity for event in desk.events] == ["info"]


def test_one_request_is_out_at_a_time():
    desk = Desk(delay_ms=30)
    desk.run(1)
    arrivals = [each.host_ns for each in desk.pixhawk.messages("COMMAND_LONG")]
    assert len(arrivals) == 7  # six streams, then the origin
    assert np.diff(arrivals).min() >= 60e6


def test_an_autopilot_that_never_acknowledges_gets_every_request():
    desk = Desk(firmware="ardupilot", acknowledges=False)
    desk.run(2)
    samples = desk.run(1)
    assert (len(only(ImuSample, samples)), len(only(AttitudeSample, samples))) == (250, 20)
    assert desk.pixhawk.streams.rates_hz["EXTENDED_SYS_STATE"] == 2


def test_an_autopilot_that_ignores_requests_is_used_as_it_is():
    desk = Desk(obeys_requests=False, acknowledges=False, default_rates_hz={"HIGHRES_IMU": 250, "ATTITUDE": 50})
    desk.run(5)
    asked = len(desk.requests())
    assert len(only(ImuSample, desk.run(5))) == 1250
    assert len(desk.requests()) == asked
    assert not desk.said("slow")


def test_fall_back_requests_honoured_late_are_withdrawn():
    desk = Desk(firmware="ardupilot", default_rates_hz={"HIGHRES_IMU": 0, "SCALED_IMU": 0, "RAW_IMU": 0})
    desk.mangle = lambda data: heartbeat(autopilot=3) if desk.now_ns % 10**8 == 0 else b""
    desk.run(3)
    desk.mangle = lambda data: data
    desk.run(5)
    assert desk.pixhawk.streams.rates_hz == {"HIGHRES_IMU": 250, "SCALED_IMU": 0, "RAW_IMU": 0}


def test_px4_timesync_is_raised_until_it_has_converged():
    desk = Desk()
    desk.run(8)
    assert len(desk.pixhawk.round_trips) > 500
    desk.run(10)
    assert [interval for message, interval in desk.requests() if message == TIMESYNC] == [10_000, 100_000]


def test_a_narrow_link_is_cleared_for_the_imu():
    desk = Desk(baud=460800)
    desk.run(6)
    assert desk.said("turning other streams off")
    assert desk.autopilot.rates_hz["HIGHRES_IMU"] > 200
    rates = desk.pixhawk.streams.rates_hz
    assert (rates["ODOMETRY"], rates["ATTITUDE"], rates["SYS_STATUS"]) == (0, 0, DEFAULT_RATES["px4"]["SYS_STATUS"])
    assert not desk.said("too slow")


@pytest.mark.parametrize(
    ("firmware", "baud", "remedy"), [("px4", 115200, "SER_TEL2_BAUD=921600"), ("ardupilot", 38400, "SERIAL2_BAUD=921")]
)
def test_a_link_that_stays_too_slow_is_named_once_with_its_remedy(firmware, baud, remedy):
    desk = Desk(firmware=firmware, baud=baud)
    desk.run(20)
    (advice,) = desk.said("too slow")
    assert f"{baud} baud" in advice
    assert remedy in advice
    assert "link.baud" in advice
    texts = [event.text for event in desk.events]
    assert texts.index(desk.said("streams off")[0]) < texts.index(advice)
    assert TIMESYNC not in dict(desk.requests())


def test_no_imu_at_all_is_reported():
    desk = Desk(default_rates_hz={"ATTITUDE": 10})
    desk.run(8)
    assert {HIGHRES_IMU, SCALED_IMU, RAW_IMU} <= dict(desk.requests()).keys()
    assert len(desk.said("0 Hz")) == 1


def test_only_the_autopilot_is_listened_to():
    desk = Desk(system_id=42)
    desk.port.incoming = (
        heartbeat(255, 190, mavlink.MAV_TYPE_GCS, mavlink.MAV_AUTOPILOT_INVALID)
        + heartbeat(254, 1, mavlink.MAV_TYPE_GCS, mavlink.MAV_AUTOPILOT_GENERIC)
        + heartbeat(42, 154, mavlink.MAV_TYPE_GIMBAL, mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA)
    )

    def with_strangers(data):
        imu = highres_imu(desk.pixhawk.boot_ns // 1000 + 1)
        strangers = frame(imu, 42, 154) + frame(mavlink.MAVLink_timesync_message(0, 777), 2, 1)
        return data + strangers + (heartbeat(2) + frame(imu, 2, 1) if desk.now_ns % 10**8 == 0 else b"")

    desk.mangle = with_strangers
    imu = only(ImuSample, desk.run(3))
    assert len(imu) > 700
    assert all(np.allclose(sample.accel, ACCEL) for sample in imu)
    sent = [each.message for each in desk.pixhawk.received]
    assert {(message.get_srcSystem(), message.get_srcComponent()) for message in sent} == {(42, 197)}
    assert 777 not in [message.ts1 for message in sent if message.get_type() == "TIMESYNC"]
    beats = [(message.type, message.autopilot) for message in sent if message.get_type() == "HEARTBEAT"]
    assert beats == [(18, 8)] * 3


def test_a_relayed_vehicle_heard_first_gives_way_and_never_returns():
    desk = Desk()
    desk.mangle = lambda data: (heartbeat(2) if desk.now_ns % 10**8 == 2 * 10**6 else b"") + data
    desk.run(3)
    assert desk.autopilot.vehicle.sender == (1, 1)
    desk.mangle = lambda data: heartbeat(2) + frame(highres_imu(desk.now_ns // 1000), 2, 1)
    assert desk.run(4) == []
    assert desk.said("silent")


def test_garbage_between_frames_loses_nothing():
    desk, rng = Desk(), random.Random(3)
    desk.mangle = lambda data: rng.randbytes(rng.randrange(40)) + data
    desk.run(1)
    assert len(only(ImuSample, desk.run(2))) == 500


def test_a_missing_port_is_named_once_and_retried():
    desk = Desk(plugged=False)
    desk.run(3)
    assert len(desk.events) == 1
    assert "/dev/desk" in desk.events[0].text
    desk.port.plugged = True
    assert only(ImuSample, desk.run(1.5))


def test_unplugging_is_a_gap():
    desk = Desk()
    desk.run(1)
    desk.port.plugged = False
    assert desk.run(2) == []
    assert not desk.autopilot.in_contact
    desk.port.plugged = True
    imu = only(ImuSample, desk.run(1))
    assert len(imu) > 180
    assert desk.autopilot.clock.timeline.boot_offset_ns == 0


def test_noise_with_no_heartbeat_points_at_the_baud_rate():
    desk, rng = Desk(), random.Random(4)
    desk.mangle = lambda data: rng.randbytes(8)
    desk.run(7)
    assert len(desk.said("921600 baud")) == 1
    assert {each.message.get_type() for each in desk.pixhawk.received} == {"HEARTBEAT"}
