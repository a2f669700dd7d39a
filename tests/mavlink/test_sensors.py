import math

import numpy as np
import pytest
from pymavlink.dialects.v20 import common as mavlink

from drivers.samples import AttitudeSample, BaroSample, GpsSample, ImuSample, LandedSample, LandedState
from tests.mavlink.desk import ACCEL, ATTITUDE, GYRO, MS, Desk, S, frame, highres_imu, only


def gps(time_us, fix_type=3, lat=10**8, vel=0, h_acc=500, satellites=9):
    return mavlink.MAVLink_gps_raw_int_message(time_us, fix_type, lat, 0, 0, 120, 150, vel, 0, satellites, 0, h_acc)


def inject(desk, *messages):
    desk.port.incoming += b"".join(map(frame, messages))
    return desk.autopilot.poll(desk.now_ns)


@pytest.fixture
def desk():
    desk = Desk(default_rates_hz={"HIGHRES_IMU": 250})
    desk.run(0.102)  # ends on an IMU sample
    return desk


@pytest.mark.parametrize("firmware", ["px4", "ardupilot"])
def test_every_sensor_arrives_in_si_units(firmware):
    last = {type(sample): sample for sample in Desk(firmware=firmware).run(2)}
    np.testing.assert_allclose(last[ImuSample].gyro, GYRO, atol=1e-3)
    np.testing.assert_allclose(last[ImuSample].accel, ACCEL, atol=1e-2)
    np.testing.assert_allclose(last[AttitudeSample].ned_from_imu, ATTITUDE, atol=1e-6)
    assert (last[BaroSample].pressure_pa, last[BaroSample].temperature_c) == pytest.approx((98765, 21.5))
    fix = last[GpsSample]
    assert (fix.latitude_deg, fix.longitude_deg, fix.altitude_m) == pytest.approx((-33.5, 151.25, 120.5))
    np.testing.assert_allclose(fix.velocity_ned, [3, -4, math.nan], atol=0.01)
    assert (fix.horizontal_accuracy_m, fix.vertical_accuracy_m, fix.satellites) == pytest.approx((0.8, 1.6, 12))
    assert last[LandedSample].state is LandedState.IN_AIR


def test_an_old_autopilot_with_mavlink_1_raw_imu_and_euler_angles():
    desk = Desk(firmware="ardupilot", mavlink_1=True, default_rates_hz={"RAW_IMU": 0, "ATTITUDE": 0})
    desk.run(2)
    samples = desk.run(1)
    assert len(only(ImuSample, samples)) == 250
    np.testing.assert_allclose(only(AttitudeSample, samples)[-1].ned_from_imu, ATTITUDE, atol=1e-6)


def test_messages_for_one_quantity_are_never_mixed():
    rates = {"RAW_IMU": 250, "SCALED_IMU": 250, "HIGHRES_IMU": 50, "ATTITUDE": 50, "ATTITUDE_QUATERNION": 10}
    desk = Desk(default_rates_hz=rates, obeys_requests=False)
    desk.run(3)
    assert all(np.allclose(sample.gyro, GYRO, atol=1e-6) for sample in only(ImuSample, desk.samples))
    assert len(only(AttitudeSample, desk.run(1))) == 10


def test_a_trickle_of_the_better_message_gives_way_to_a_usable_one():
    desk = Desk(default_rates_hz={"HIGHRES_IMU": 2, "RAW_IMU": 250}, obeys_requests=False)
    desk.run(1.5)
    assert len(only(ImuSample, desk.run(1))) == 250


def test_a_second_imu_is_ignored(desk):
    assert inject(desk, highres_imu(desk.pixhawk.boot_ns // 1000 + 100, instance=1)) == []


@pytest.mark.parametrize("bad", [math.nan, math.inf, 1e30])
def test_unusable_values_are_dropped(desk, bad):
    boot_us = desk.pixhawk.boot_ns // 1000
    imu = highres_imu(boot_us + 100, accel=(0, bad, 0))
    attitude = mavlink.MAVLink_attitude_quaternion_message(boot_us // 1000, bad, 0, 0, 0, 0, 0, 0)
    baro = mavlink.MAVLink_scaled_pressure_message(boot_us // 1000, bad, 0, 0)
    assert inject(desk, imu, attitude, baro) == []


@pytest.mark.parametrize("pressure", [987.5, 98750.0])
def test_pressure_in_the_imu_message_is_read_by_its_magnitude(desk, pressure):
    samples = inject(desk, highres_imu(desk.pixhawk.boot_ns // 1000 + 100, pressure=pressure, fields=0x1A3F))
    assert [baro.pressure_pa for baro in only(BaroSample, samples)] == [98750]


def test_gps_stamps_may_be_boot_time_unix_time_or_zero(desk):
    boot_ns = desk.pixhawk.boot_ns
    fixes = inject(desk, gps((boot_ns - 30 * MS) // 1000), gps(1_800_000_000 * 10**6), gps(0), gps(0))
    assert [fix.time_ns for fix in fixes] == [boot_ns - 30 * MS, boot_ns, boot_ns, boot_ns]


def test_a_repeated_fix_counts_once(desk):
    assert len(inject(desk, gps(20 * 10**6), gps(20 * 10**6))) == 1


def test_unknown_gps_values_are_nan(desk):
    (fix,) = inject(desk, gps(0, fix_type=0, lat=0, vel=65535, h_acc=0, satellites=255))
    assert np.isnan([fix.latitude_deg, fix.horizontal_accuracy_m, *fix.velocity_ned]).all()
    assert (fix.fix_type, fix.satellites) == (0, 0)


def test_an_outlying_attitude_stamp_is_dropped(desk):
    stamp_ms = (desk.pixhawk.boot_ns + 60 * S) // MS
    assert inject(desk, mavlink.MAVLink_attitude_quaternion_message(stamp_ms, 1, 0, 0, 0, 0, 0, 0)) == []
