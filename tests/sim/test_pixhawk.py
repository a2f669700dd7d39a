from collections import Counter

import pytest
from pymavlink.dialects.v20 import common as mavlink

from companion.sim.autopilot.pixhawk import Pixhawk, PixhawkSettings
from tests.mavlink.desk import MS, S, frame, parse, steady_samples


def interval(message_id, interval_us):
    return frame(mavlink.MAVLink_command_long_message(1, 1, 511, 0, message_id, interval_us, 0, 0, 0, 0, 0), 1, 197)


def one_second(pixhawk, start_s=0, incoming=b""):
    data = pixhawk.exchange(start_s * S, incoming)
    return data + b"".join(pixhawk.exchange(start_s * S + ms * MS) for ms in range(2, 1000, 2))


def counts(data):
    return Counter(message.get_type() for message in parse(data))


def test_px4_starts_at_its_onboard_rates():
    sent = counts(one_second(Pixhawk(steady_samples())))
    assert [sent[name] for name in ("HEARTBEAT", "HIGHRES_IMU", "TIMESYNC", "SCALED_IMU")] == pytest.approx(
        [1, 50, 10, 0], abs=1
    )


def test_intervals_are_set_stopped_restored_and_refused():
    pixhawk = Pixhawk(steady_samples())
    data = one_second(pixhawk, 0, interval(105, 4000) + interval(30, -1) + interval(27, 4000))
    assert [message.result for message in parse(data) if message.get_type() == "COMMAND_ACK"] == [0, 0, 4]
    assert (counts(data)["HIGHRES_IMU"], counts(data)["ATTITUDE"]) == (250, 0)
    assert counts(one_second(pixhawk, 1, interval(105, 0)))["HIGHRES_IMU"] == pytest.approx(50, abs=1)
    assert len(pixhawk.messages("COMMAND_LONG")) == 4


def test_px4_keeps_to_half_of_the_bandwidth():
    pixhawk = Pixhawk(steady_samples(), PixhawkSettings(baud=115200))
    one_second(pixhawk, 0, interval(105, 4000))
    assert len(one_second(pixhawk, 1)) == pytest.approx(5760, rel=0.2)


def test_a_reboot_is_silent_then_starts_the_clock_and_the_rates_anew():
    pixhawk = Pixhawk(steady_samples())
    one_second(pixhawk, 0, interval(105, 4000))
    pixhawk.reboot(downtime_s=1.002)
    assert one_second(pixhawk, 1) == b""
    imu = [message for message in parse(one_second(pixhawk, 2)) if message.get_type() == "HIGHRES_IMU"]
    assert len(imu) == pytest.approx(50, abs=1)
    assert imu[0].time_usec == pytest.approx(1.01e6, abs=1e4)
