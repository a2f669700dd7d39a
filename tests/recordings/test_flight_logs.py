import math
import sys
from itertools import islice

import numpy as np
import pymap3d
import pytest
from pymavlink.DFReader import DFReader_binary
from scipy.spatial.transform import Rotation

from drivers.errors import InputError
from drivers.recordings.opening import open_recording
from drivers.samples import (
    AttitudeSample,
    BaroSample,
    ExternalPose,
    GpsSample,
    ImuSample,
    LandedSample,
    LandedState,
    OriginSample,
)
from tests.mavlink.desk import ACCEL, GYRO, MS, S, only, steady_samples
from tests.recordings.logs import dataflash, tlog, ulog

TIMES_US = range(10_000_000, 12_000_001, 10_000)
MIDDLE_US = 11_000_000
LATITUDE, LONGITUDE = -33.5, 151.25
PLACE_E7 = -335_000_000, 1_512_500_000
ARDUCOPTER, PX4, SITL = "ardupilot_quad_log171.bin", "px4_quad_fast_hard_ending.ulg", "px4_sitl_onboard.tlog"


def px4_topics(old=False):
    quality = ["f vel_n_m_s", "f vel_e_m_s", "f vel_d_m_s", "B vel_ned_valid", "f eph", "f epv", "f hdop"]
    quality += ["B fix_type", "B satellites_used"]
    place = ["i lat", "i lon", "i alt"] if old else ["d latitude_deg", "d longitude_deg", "d altitude_msl_m"]
    where = (*PLACE_E7, 120_500) if old else (LATITUDE, LONGITUDE, 120.5)
    fixes = [
        (MIDDLE_US, *where, 3, -4, 1, 1, 0.8, 1.6, 9, 3, 12),
        (MIDDLE_US + 200_000, *where, 0, 0, 0, 0, 0, 0, 1.5, 3, 12),
        (MIDDLE_US + 400_000, *where, 0, 0, 0, 1, 5, 5, 99, 0, 0),
    ]
    estimate = ["f x", "f y", "f z", "B xy_valid", "B z_valid", "B xy_global", "B z_global"]
    estimate += ["d ref_lat", "d ref_lon", "f ref_alt"]
    positions = [
        (time_us, 1000, 1000, -5, 1, 1, *[time_us >= 10_500_000] * 2, LATITUDE, LONGITUDE, 100 + (time_us > MIDDLE_US))
        for time_us in TIMES_US[::10]
    ]
    baro = {
        "sensor_baro": (["f pressure", "f temperature"], [(MIDDLE_US, 987.65, 21.5)]),
        "vehicle_air_data": (["f baro_pressure_pa", "f baro_temp_celcius"], [(MIDDLE_US, 98765, 21.5)]),
    }
    return {
        "sensor_combined": (["f gyro_rad[3]", "f accelerometer_m_s2[3]"], [(t, *GYRO, *ACCEL) for t in TIMES_US]),
        "vehicle_attitude": (["f q[4]"], [(MIDDLE_US, math.sqrt(0.5), 0, 0, math.sqrt(0.5))]),
        "sensor_gps" if old else "vehicle_gps_position": (place + quality, fixes),
        "vehicle_land_detected": (["B landed"], [(5_000_000, 1), (MIDDLE_US, 0)]),
        "vehicle_local_position": (estimate, positions),
        **dict([list(baro.items())[not old]]),
    }


def ardupilot_records():
    imu = [(t, number, *(GYRO + number), *ACCEL) for t in TIMES_US for number in (1, 0)]
    course = math.degrees(math.atan2(-4, 3)) % 360
    fixes = [(MIDDLE_US, 0, 1, 2, 9999, 0, 0, 0, 0, 0, 0, 0)]
    fixes += [(MIDDLE_US + step, 1, 3, 12, 150, *PLACE_E7, 12050, 5, course, 1, 1) for step in (0, 200_000)]
    fixes += [(MIDDLE_US + 400_000, 1, 1, 0, 9999, *PLACE_E7, 12050, 0, 0, 0, 1)]
    accuracies = [(MIDDLE_US, 0, 9000, 9000, 0), (MIDDLE_US, 1, 80, 160, 1), (MIDDLE_US + 200_000, 1, 0, 0, 0)]
    return {
        "PARM": ("QNf", "TimeUS,Name,Value", [(1, b"AHRS_TRIM_X", 0.02)]),
        "GPS": ("QBBBcLLefffB", "TimeUS,I,Status,NSats,HDop,Lat,Lng,Alt,Spd,GCrs,VZ,U", fixes),
        "GPA": ("QBCCB", "TimeUS,I,HAcc,VAcc,VV", accuracies),
        "BARO": ("QBfc", "TimeUS,I,Press,Temp", [(MIDDLE_US, 0, 98765, 2150), (MIDDLE_US, 1, 90000, 0)]),
        "ATT": ("Qfff", "TimeUS,Roll,Pitch,Yaw", [(MIDDLE_US, -math.degrees(0.02), 0, 90)]),
        "EV": ("QB", "TimeUS,Id", [(10_200_000, 10), (MIDDLE_US, 28)]),
        "ORGN": (
            "QBLLe",
            "TimeUS,Type,Lat,Lng,Alt",
            [(10_500_000, 0, *PLACE_E7, 10000), (10_600_000, 1, 1, 1, 1), (11_100_000, 0, *PLACE_E7, 10100)],
        ),
        "XKF1": ("QBfff", "TimeUS,C,PN,PE,PD", [(MIDDLE_US, 0, 1000, 1000, -5), (MIDDLE_US + 1, 1, 7, 7, 7)]),
        "IMU": ("QBffffff", "TimeUS,I,GyrX,GyrY,GyrZ,AccX,AccY,AccZ", imu),
    }


LOGS = {
    "new.ulg": lambda: ulog(px4_topics()),
    "old.ulg": lambda: ulog(px4_topics(old=True)),
    "copter.bin": lambda: dataflash(ardupilot_records()),
    "link.tlog": lambda: tlog(islice(steady_samples(), 400)),
}


@pytest.fixture
def opened(tmp_path):
    def opened(name, data):
        (tmp_path / name).write_bytes(data)
        return open_recording(tmp_path / name)

    return opened


@pytest.mark.parametrize("name", ["new.ulg", "old.ulg", "copter.bin"])
def test_each_firmware_gives_the_same_samples(opened, name, caplog):
    recording = opened(name, LOGS[name]())
    samples = list(recording.samples())
    assert (recording.start_ns, recording.end_ns, recording.imu_rate_hz) == (10 * S, 12 * S, 100)
    assert np.diff([sample.time_ns for sample in samples]).min() >= 0
    imu = only(ImuSample, samples)
    np.testing.assert_allclose([[*each.gyro, *each.accel] for each in imu], [[*GYRO, *ACCEL]] * 201, rtol=1e-6)
    (baro,), (attitude,) = only(BaroSample, samples), only(AttitudeSample, samples)
    assert (baro.pressure_pa, baro.temperature_c) == pytest.approx((98765, 21.5))
    np.testing.assert_allclose(attitude.ned_from_imu, [[0, -1, 0], [1, 0, 0], [0, 0, 1]], atol=1e-6)
    good, vague, lost = only(GpsSample, samples)
    assert (good.time_ns, good.fix_type, good.satellites) == (11 * S, 3, 12)
    assert (good.latitude_deg, good.longitude_deg, good.altitude_m) == pytest.approx((-33.5, 151.25, 120.5), abs=1e-9)
    assert (*good.velocity_ned, good.horizontal_accuracy_m, good.vertical_accuracy_m) == pytest.approx(
        (3, -4, 1, 0.8, 1.6), abs=1e-5
    )
    assert vague.horizontal_accuracy_m == pytest.approx(3)
    assert np.isnan([vague.vertical_accuracy_m, vague.velocity_ned[2], lost.latitude_deg]).all() and lost.fix_type < 2
    landed = only(LandedSample, samples)
    assert landed[0] == LandedSample(10 * S, LandedState.ON_GROUND)
    assert all((each.state is LandedState.IN_AIR) == (each.time_ns >= 11 * S) for each in landed)
    assert landed[-1].state is LandedState.IN_AIR
    origins = [(each.time_ns, each.latitude_deg, each.altitude_m) for each in only(OriginSample, samples)]
    np.testing.assert_allclose(origins, [(10_500 * MS, LATITUDE, 100), (11_100 * MS, LATITUDE, 101)])
    assert recording.has_gps_fix and recording.truth() is None and not caplog.text


@pytest.mark.parametrize(("name", "radius_m"), [("new.ulg", 6_371_000), ("copter.bin", 6_378_100)])
def test_the_reference_is_in_true_metres(opened, name, radius_m):
    arc_deg = math.degrees(1000 / radius_m)
    north = pymap3d.geodetic2ned(LATITUDE + arc_deg, LONGITUDE, 0, LATITUDE, LONGITUDE, 0)[0]
    east = pymap3d.geodetic2ned(LATITUDE, LONGITUDE + arc_deg / math.cos(math.radians(LATITUDE)), 0, -33.5, 151.25, 0)
    np.testing.assert_allclose(opened(name, LOGS[name]()).reference().positions[-1], [north, east[1], -5], atol=0.01)


def test_arming_alone_gives_no_landed_state_and_a_plane_has_its_own(opened):
    records = ardupilot_records() | {"EV": ("QB", "TimeUS,Id", [(10_200_000, 10)])}
    assert not only(LandedSample, opened("rover.bin", dataflash(records)).samples())
    records["STAT"] = "QB", "TimeUS,isFlying", [(MIDDLE_US, 1)]
    landed = only(LandedSample, opened("plane.bin", dataflash(records)).samples())
    assert landed == [LandedSample(11 * S, LandedState.IN_AIR)]


@pytest.mark.parametrize(("component", "count"), [(191, 9), (197, 0)])
def test_a_tlog_holds_the_odometry_of_other_components_but_not_ours(opened, component, count):
    poses = [ExternalPose(20 * S + step * 100 * MS, step // 5, np.ones(3) * step, np.eye(3)) for step in range(1, 10)]
    flight = [*islice(steady_samples(), 400), *poses, OriginSample(20 * S, LATITUDE, LONGITUDE, 100)]
    data = tlog(sorted(flight, key=lambda each: each.time_ns), odometry_component=component, odometry_clock_ns=77 * S)
    recording = opened("link.tlog", data)
    found = [(each.time_ns, each.epoch, each.position[0]) for each in only(ExternalPose, recording.samples())]
    assert found == [(each.time_ns, each.epoch, each.position[0]) for each in poses[:count]]
    assert len(recording.odometry_times_ns) == count and not only(ExternalPose, recording.samples(odometry=False))
    assert only(OriginSample, recording.samples())[0].altitude_m == 100


@pytest.mark.parametrize("name", LOGS)
@pytest.mark.parametrize("saved_as", ["LOG.BIN", "download"])
def test_the_content_tells_the_kind(opened, name, saved_as, caplog):
    assert opened(saved_as, LOGS[name]()).imu_rate_hz >= 100 and not caplog.text


def test_the_suffix_tells_the_kind_if_the_start_is_lost(opened, caplog):
    assert opened("LOG.BIN", b"noise" + LOGS["copter.bin"]()).end_ns == 12 * S
    assert "5 bytes fit no record" in caplog.text


@pytest.mark.parametrize("name", LOGS)
def test_a_log_cut_short_gives_what_it_holds(opened, name, caplog, capfd):
    data = LOGS[name]()
    whole = [each.time_ns for each in only(ImuSample, opened(name, data).samples())]
    part = [each.time_ns for each in only(ImuSample, opened(name, data[: len(data) // 2 + 1]).samples())]
    assert 50 < len(part) < len(whole) and part == whole[: len(part)]
    assert "cut short" in caplog.text and capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", LOGS)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_random_damage_gives_sound_samples_or_a_message(opened, name):
    data, rng, read = np.frombuffer(LOGS[name](), np.uint8), np.random.default_rng(0), 0
    for _ in range(25):
        damaged = data.copy()
        damaged[rng.integers(len(data), size=5)] = rng.integers(256, size=5)
        try:
            samples = list(opened(name, damaged.tobytes()).samples())
        except InputError as error:
            assert name in str(error)
            continue
        read += len(only(ImuSample, samples)) > 150
        assert np.diff([sample.time_ns for sample in samples]).min() >= 0
        assert np.isfinite([each.accel for each in only(ImuSample, samples)]).all()
    assert read > 10


@pytest.mark.parametrize("byte", [0, 2, 3])
def test_a_damaged_time_of_arrival_does_no_harm(opened, byte):
    data = bytearray(LOGS["link.tlog"]())
    whole = [each.time_ns for each in opened("a.tlog", data).samples()]
    data[data.index(data[:4], len(data) // 2) + byte] ^= 0x40
    times_ns = [each.time_ns for each in opened("a.tlog", data).samples()]
    assert set(times_ns) <= set(whole) and len(times_ns) >= len(whole) - 1


def test_one_wild_stamp_costs_one_sample(opened, caplog):
    records = ardupilot_records()
    records["IMU"][2][101] = (10**12, *records["IMU"][2][101][1:])
    recording = opened("a.bin", dataflash(records))
    assert len(only(ImuSample, recording.samples())) == 200 and recording.end_ns == 12 * S
    assert "1 of 201" in caplog.text


@pytest.mark.parametrize("name", ["a.ulg", "a.BIN", "a.tlog", "a.zip"])
@pytest.mark.parametrize("data", [b"", b"<html>Not found</html>", np.random.default_rng(1).bytes(9000)], ids=len)
def test_garbage_is_refused(opened, name, data):
    with pytest.raises(InputError, match=f"{name}: (not|the file is empty)"):
        opened(name, data)


def test_a_log_without_its_imu_names_the_parameter(opened):
    topics, records = px4_topics(), ardupilot_records()
    del topics["sensor_combined"], records["IMU"]
    for name, data, parameter in ("a.ulg", ulog(topics), "SDLOG_PROFILE"), ("a.bin", dataflash(records), "LOG_BITMASK"):
        with pytest.raises(InputError, match=f"no IMU samples.*{parameter}"):
            opened(name, data)


def test_without_pyulog_the_extra_is_named(opened, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyulog", None)
    with pytest.raises(InputError, match=r"companion-nav\[logs\]"):
        opened("a.ulg", LOGS["new.ulg"]())


@pytest.mark.parametrize(("name", "rate_hz", "calm_s"), [(ARDUCOPTER, 50, 70), (PX4, 200, 48), (SITL, 250, 19)])
def test_a_real_logs_sensors_agree_with_each_other(shared_data, name, rate_hz, calm_s, caplog):
    recording = open_recording(shared_data / "flight_logs" / name)
    samples, reference = list(recording.samples()), recording.reference()
    assert recording.imu_rate_hz == pytest.approx(rate_hz, rel=0.01) and not caplog.text

    calm = [sample for sample in samples if abs(sample.time_ns / S - calm_s) < 0.5]
    attitude = Rotation.from_matrix(only(AttitudeSample, calm)[0].ned_from_imu)
    force = attitude.apply(np.mean([each.accel for each in only(ImuSample, calm)], axis=0))
    assert np.abs(force[:2]).max() < 0.15 and force[2] == pytest.approx(-9.8, abs=0.3)
    assert only(LandedSample, samples)[0].state is LandedState.ON_GROUND

    (origin,) = only(OriginSample, samples)
    fixes = [fix for fix in only(GpsSample, samples) if fix.time_ns > reference.times_ns[0]]
    geodetic = np.array([(fix.latitude_deg, fix.longitude_deg, fix.altitude_m) for fix in fixes])
    ned = pymap3d.geodetic2ned(*geodetic.T, origin.latitude_deg, origin.longitude_deg, origin.altitude_m)
    times_ns = [fix.time_ns for fix in fixes]
    for measured, estimated in zip(ned, reference.positions.T, strict=True):
        assert abs(np.median(measured - np.interp(times_ns, reference.times_ns, estimated))) < 0.6
    for axis in 0, 1:
        speed = np.gradient(ned[axis], np.array(times_ns) / S)
        assert np.median(np.abs(speed - [fix.velocity_ned[axis] for fix in fixes])) < 0.6
    baro = only(BaroSample, samples)
    pressure = np.interp(times_ns, [each.time_ns for each in baro], [each.pressure_pa for each in baro])
    assert np.median(pressure) == pytest.approx(101_325 - 11.5 * np.median(geodetic[:, 2]), abs=2000)
    assert np.corrcoef(pressure, ned[2])[0, 1] > 0.5


def test_the_real_ardupilot_log_reads_as_in_pymavlink(shared_data):
    path = shared_data / "flight_logs" / ARDUCOPTER
    with DFReader_binary(str(path)) as reader:
        records = list(iter(lambda: reader.recv_match(type="IMU"), None))
    ours = [
        (each.time_ns // MS, each.gyro[0], each.accel[2]) for each in only(ImuSample, open_recording(path).samples())
    ]
    assert ours == [(record.TimeMS, record.GyrX, record.AccZ) for record in records]
