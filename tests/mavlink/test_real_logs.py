"""Telemetry logs of real firmware, byte for byte through the driver."""

import numpy as np
import pymap3d
import pytest
from scipy.spatial.transform import Rotation, Slerp

from drivers.mavlink.autopilot import Autopilot
from drivers.samples import AttitudeSample, BaroSample, GpsSample, ImuSample, LandedSample, LandedState
from tests.mavlink.desk import MemoryPort, only


def play(path):
    port, log, start = MemoryPort(), path.read_bytes(), 0
    autopilot, samples = Autopilot("/dev/log", 57600, 250, lambda: port), []
    while start + 10 < len(log):  # a time in microseconds, then a frame
        overhead = 8 if log[start + 8] == 0xFE else 12 + 13 * (log[start + 10] & 1)
        end = start + 8 + log[start + 9] + overhead
        port.incoming, port.written = log[start + 8 : end], b""
        samples += autopilot.poll(1000 * int.from_bytes(log[start : start + 8], "big"))
        start = end
    return samples, [event.text for event in autopilot.take_events()]


def seconds(samples):
    return np.array([sample.time_ns for sample in samples]) / 1e9


@pytest.fixture(scope="module")
def px4(shared_data):
    return play(shared_data / "flight_logs" / "px4_sitl_onboard.tlog")


class Truth:
    def __init__(self, path):
        rows = np.loadtxt(path, delimiter=",", skiprows=1)
        self.times, self.position, self.velocity = rows[:, 0] / 1e6, rows[:, 1:4], rows[:, 4:7]
        self.attitude = Slerp(self.times, Rotation.from_quat(rows[:, [8, 9, 10, 7]]))

    def covering(self, kind, samples):
        return [each for each in only(kind, samples) if self.times[0] < each.time_ns / 1e9 < self.times[-1]]

    def at(self, samples, values):
        return np.column_stack([np.interp(seconds(samples), self.times, column) for column in values.T])


@pytest.fixture(scope="module")
def truth(shared_data):
    return Truth(shared_data / "flight_logs" / "px4_sitl_onboard_truth.csv")


def test_px4_imu_integrates_to_the_true_motion(px4, truth):
    imu = truth.covering(ImuSample, px4[0])
    assert len(imu) > 13_500
    for start in range(0, len(imu) - 251, 250):
        second = imu[start : start + 251]
        steps, attitudes = np.diff(seconds(second))[:, None], truth.attitude(seconds(second))
        turned = attitudes[0]
        for turn in Rotation.from_rotvec([sample.gyro for sample in second[1:]] * steps):
            turned = turned * turn
        assert (turned.inv() * attitudes[-1]).magnitude() < 0.02
        acceleration = attitudes.apply([sample.accel for sample in second]) + np.array([0, 0, 9.80665])
        velocity = truth.at(second, truth.velocity)
        np.testing.assert_allclose((acceleration[1:] * steps).sum(0), velocity[-1] - velocity[0], atol=0.2)


def test_px4_attitude_matches_the_truth(px4, truth):
    attitudes = truth.covering(AttitudeSample, px4[0])
    decoded = Rotation.from_matrix([each.ned_from_imu for each in attitudes])
    assert np.degrees((decoded.inv() * truth.attitude(seconds(attitudes))).magnitude()).max() < 3


def test_px4_gps_matches_the_truth(px4, truth):
    fixes = truth.covering(GpsSample, px4[0])
    geodetic = np.array([(fix.latitude_deg, fix.longitude_deg, fix.altitude_m) for fix in fixes])
    ned = np.column_stack(pymap3d.geodetic2ned(*geodetic.T, *geodetic[:20].mean(0)))
    assert np.abs(ned - truth.at(fixes, truth.position)).max() < 1.0
    velocity_error = [fix.velocity_ned for fix in fixes] - truth.at(fixes, truth.velocity)
    assert np.abs(velocity_error[:, :2]).max() < 0.4
    assert 0.1 < fixes[0].horizontal_accuracy_m < 5


def test_px4_pressure_follows_the_true_height(px4, truth):
    baro = truth.covering(BaroSample, px4[0])
    height = 44330 * (1 - (np.array([each.pressure_pa for each in baro]) / 101325) ** 0.1903)
    assert height[0] == pytest.approx(only(GpsSample, px4[0])[0].altitude_m, abs=2)
    assert np.std(height + truth.at(baro, truth.position)[:, 2]) < 0.2 < np.std(height)
    assert 0 < baro[0].temperature_c < 40


def test_px4_lands_and_nothing_is_wrong_with_the_link(px4):
    states = [each.state for each in only(LandedSample, px4[0])]
    assert states[0] is states[-1] is LandedState.ON_GROUND
    assert LandedState.IN_AIR in states
    assert px4[1] == ["Connected to PX4, system 1"]


def test_ardupilot_telemetry_is_read_and_called_too_slow(shared_data):
    samples, said = play(shared_data / "flight_logs" / "ardupilot_plane_cuav2018.tlog")
    imu, attitudes, fixes, baro = (only(kind, samples) for kind in (ImuSample, AttitudeSample, GpsSample, BaroSample))
    assert min(len(imu), len(fixes), len(baro)) > 650
    assert np.median([np.linalg.norm(each.accel) for each in imu]) == pytest.approx(9.8, abs=0.6)
    # The turn rate about the vertical, from the gyro and from the attitude.
    rotations = Rotation.from_matrix([each.ned_from_imu for each in attitudes])
    turn_rate = (rotations[:-1].inv() * rotations[1:]).as_rotvec()[:, 2] / np.diff(seconds(attitudes))
    gyro = np.interp(seconds(attitudes)[1:] - 0.15, seconds(imu), [each.gyro[2] for each in imu])
    assert np.polyfit(gyro, turn_rate, 1)[0] == pytest.approx(1, abs=0.15)
    climb = np.interp(seconds(baro), seconds(fixes), [fix.altitude_m for fix in fixes])
    assert np.polyfit(climb, [each.pressure_pa for each in baro], 1)[0] == pytest.approx(-11.3, abs=1)
    assert sum("too slow" in text and "SERIAL2_BAUD" in text for text in said) == 1
    assert not any("restarted" in text for text in said)
