"""Late measurements and those rolled back must leave the filter as if time had run straight."""

import numpy as np

from companion.config.schema import ImuConfig
from companion.inertial.buffer import ImuBuffer
from companion.inertial.state import InertialState
from companion.navigation.aids.baro import Height
from companion.navigation.ekf import Ekf
from companion.navigation.history import History
from drivers.samples import ImuNoise
from tests.vision.world import START_NS, Motion

HEIGHTS = [Height(START_NS + step * 250_000_000, "baro", 0.1 * (-1) ** step) for step in range(1, 7)]


def history_of(measurements, samples=None, on_final=lambda _: None):
    imu, zero = ImuBuffer(ImuNoise(), ImuConfig()), np.zeros(3)
    for sample in samples or Motion(sway=0).imu(2):
        imu.add(sample)
    history = History(imu, on_final)
    history.start(Ekf(InertialState(START_NS, np.eye(3), zero, zero, zero, zero), 0.1 * np.eye(15)))
    for measurement in measurements:
        history.insert(measurement)
    return history


def assert_same(a, b):
    np.testing.assert_array_equal(a.latest.position, b.latest.position)
    np.testing.assert_array_equal(a.latest.covariance, b.latest.covariance)


def test_order_of_arrival_does_not_matter():
    assert_same(history_of(HEIGHTS[::-1]), history_of(HEIGHTS))


def test_what_is_rolled_back_leaves_no_trace():
    bad = Height(START_NS + 900_000_000, "baro", 0.9)
    history = history_of([*HEIGHTS, bad])
    assert abs(history.latest.position[2] - history_of(HEIGHTS).latest.position[2]) > 0.01
    history.roll_back(START_NS, lambda each: each is bad)
    assert_same(history, history_of(HEIGHTS))


def test_a_measurement_from_before_the_start_is_refused():
    assert history_of([]).insert(Height(START_NS - 1, "baro", 0.0)) is None


def test_a_gap_in_the_imu_stops_the_filter():
    samples = Motion().imu(2)
    assert history_of(HEIGHTS, samples[:100] + samples[250:]).latest is None


def test_old_entries_are_handed_on_once_and_in_order():
    final = []
    history = history_of(HEIGHTS, Motion(sway=0).imu(8), final.append)
    history.keep_up()
    assert [entry.measurement for entry in final[1:]] == HEIGHTS[:3]
    history.stop()
    assert [entry.measurement for entry in final[1:-1]] == HEIGHTS
