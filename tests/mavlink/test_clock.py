import numpy as np
import pytest
from pymavlink.dialects.v20 import common as mavlink

from companion.sim.autopilot.messages import DEFAULT_RATES
from drivers.mavlink.clock import ClockOffset, Timeline
from drivers.samples import AttitudeSample, BaroSample, ImuSample
from tests.mavlink.desk import MS, Desk, S, frame, highres_imu, only

WRAP_NS = 2**32 * MS


def imu_times(samples):
    return np.array([sample.time_ns for sample in only(ImuSample, samples)])


def test_round_trips_take_the_link_delay_out():
    desk = Desk(delay_ms=20)
    desk.run(2)
    assert abs(desk.clock_error_ms()) < 1.5


def test_arrivals_serve_when_timesync_is_never_answered():
    desk = Desk(delay_ms=6, answers_timesync=False)
    desk.run(2)
    assert desk.clock_error_ms() == pytest.approx(6, abs=1)


@pytest.mark.parametrize("answers", [True, False])
@pytest.mark.parametrize("drift", [-5e-4, 5e-4])
def test_drift_is_followed(answers, drift):
    desk = Desk(drift=drift, answers_timesync=answers, firmware="ardupilot")
    desk.run(20)  # 10 ms of drift
    assert abs(desk.clock_error_ms()) < 3


@pytest.mark.parametrize("speed", [0.7, 0.95, 2.0])
def test_a_simulator_off_real_time_is_followed(speed):
    desk = Desk(drift=speed - 1)
    desk.run(2)
    errors = [desk.run(0.02) and desk.clock_error_ms() for _ in range(100)]
    assert -70 < min(errors) <= max(errors) < 15


@pytest.mark.parametrize(("answers", "settle_s"), [(True, 0.6), (False, 2.0)])
@pytest.mark.parametrize("pause_s", [0.1, 4.0])
def test_a_pause_is_no_reboot(answers, settle_s, pause_s):
    desk = Desk(answers_timesync=answers)
    desk.run(2)
    desk.paused = True
    desk.run(pause_s)
    desk.paused = False
    desk.run(settle_s)
    assert abs(desk.clock_error_ms()) < 3
    assert desk.autopilot.clock.timeline.boot_offset_ns == 0


@pytest.mark.parametrize("answers", [True, False])
def test_data_that_sat_in_a_buffer_shows_as_old(answers):
    desk, held = Desk(answers_timesync=answers), []
    desk.run(2)
    desk.mangle = lambda data: held.append(data) or b""
    desk.run(2)
    desk.port.incoming = b"".join(held)
    first = only(ImuSample, desk.run(0.002))[0]
    assert desk.now_ns - desk.autopilot.clock.to_host(first.time_ns) > 1.9 * S


@pytest.mark.parametrize("start_s", [1, 20, 5 * 10**6])
def test_a_reboot_is_only_a_gap(start_s):
    desk = Desk(start_ns=start_s * S)
    desk.run(1.5)
    desk.pixhawk.reboot(downtime_s=2)
    after = desk.run(4)
    times = imu_times(desk.samples)
    assert np.diff(times).min() > 0
    assert np.diff(times).max() == pytest.approx(2 * S, abs=0.1 * S)
    assert abs(times[-1] - desk.pixhawk.flight_ns) < 10 * MS
    assert abs(only(AttitudeSample, after)[-1].time_ns - times[-1]) < 100 * MS
    assert abs(desk.clock_error_ms()) < 2
    assert len(imu_times(desk.run(1))) == 250, "the streams were asked for again"
    assert len(desk.said("restarted")) == 1


@pytest.mark.parametrize("error_ns", [-19 * S, -50 * MS, 60 * MS, 30 * S, 10**22])
@pytest.mark.parametrize("answers", [True, False])
def test_one_bad_stamp_costs_one_sample(error_ns, answers):
    desk = Desk(answers_timesync=answers)
    desk.run(1.5)
    desk.port.incoming += frame(highres_imu((desk.pixhawk.boot_ns + error_ns) // 1000))
    times = imu_times(desk.run(0.2))
    assert len(times) == 50
    assert set(np.diff(times)) == {4 * MS}
    assert abs(desk.clock_error_ms()) < 2
    assert not desk.said("restarted")


def test_a_bad_first_stamp_does_not_set_the_clock():
    timeline = Timeline()
    stamps = [900 * S, *(5 * S + step * 4 * MS for step in range(5))]
    times = [timeline.advance(stamp, step * 4 * MS) for step, stamp in enumerate(stamps)]
    assert times == [None, None, None, *stamps[3:]]


def test_repeated_data_is_no_reboot():
    timeline = Timeline()
    steps = [*range(100), *range(80, 110)]
    times = [timeline.advance(5 * S + step * 4 * MS, arrival * 4 * MS) for arrival, step in enumerate(steps)]
    assert [time for time in times if time] == [5 * S + step * 4 * MS for step in range(2, 110)]


def test_one_bad_timesync_answer_is_ignored():
    offset = ClockOffset()
    for step in range(10):
        sent = 100 * S + step * 200 * MS
        offset.on_arrival(sent - 90 * S - 5 * MS, sent)
        error = 7 * S if step in (0, 6) else 0
        offset.on_round_trip(sent, sent - 90 * S + error + MS, sent + 2 * MS)
        if step >= 2:
            assert offset.host_minus_timeline_ns == 90 * S


@pytest.mark.parametrize("imu", ["HIGHRES_IMU", "SCALED_IMU"])
@pytest.mark.parametrize("start_ns", [WRAP_NS - 2 * S, 400 * WRAP_NS - 2 * S])
def test_millisecond_stamps_wrap_without_a_trace(imu, start_ns):
    rates = {name: hz for name, hz in DEFAULT_RATES["px4"].items() if not name.endswith("IMU")}
    desk = Desk(start_ns=start_ns, delay_ms=10, default_rates_hz={imu: 250, **rates})
    desk.run(3)
    times = imu_times(desk.samples)
    assert set(np.diff(times)) == {4 * MS}
    for kind in AttitudeSample, BaroSample:
        assert abs(only(kind, desk.samples)[-1].time_ns - times[-1]) < 150 * MS
    assert abs(desk.autopilot.clock.to_host(int(times[-1])) - (desk.now_ns - 11 * MS)) <= 4 * MS


def test_timesync_is_answered_in_the_same_poll_on_the_host_clock():
    desk = Desk()
    desk.run(0.1)
    desk.port.incoming = frame(mavlink.MAVLink_timesync_message(0, 12345))
    desk.autopilot.poll(desk.now_ns + 7)
    (answer,) = desk.written()
    assert (answer.tc1, answer.ts1) == (desk.now_ns + 7, 12345)
