import numpy as np
import pytest

from companion.config.schema import ImuConfig
from companion.inertial.buffer import ImuBuffer
from drivers.samples import ImuNoise, ImuSample

STEP_NS = 5_000_000
LEVEL = np.array([0, 0, -9.81])
NOMINAL = ImuNoise().accelerometer_noise_density


def filled(accels, skip=()):
    buffer = ImuBuffer(ImuNoise(), ImuConfig())
    for index, accel in enumerate(accels):
        if index not in skip:
            buffer.add(ImuSample(index * STEP_NS, np.zeros(3), accel))
    return buffer


def accel_density(buffer, first, last):
    span = buffer.span(first * STEP_NS, last * STEP_NS)
    return np.sqrt(span.steps_s @ span.densities[:, 3:] / span.steps_s.sum())


def test_a_quiet_imu_keeps_its_calibrated_noise():
    np.testing.assert_allclose(accel_density(filled([LEVEL] * 200), 100, 199), NOMINAL)


def test_broadband_vibration_raises_the_noise_and_a_rotor_tone_far_less():
    broadband = filled(LEVEL + np.random.default_rng(0).normal(0, 2, (600, 3)))
    tone = filled(LEVEL + 2 * np.sqrt(2) * np.sin(np.arange(600) * 2.3)[:, None] * np.ones(3))
    np.testing.assert_allclose(accel_density(broadband, 100, 599), 2 / np.sqrt(200), rtol=0.2)
    assert accel_density(tone, 100, 599)[0] < 0.25 * 2 / np.sqrt(200)
    assert tone.quality.vibration == pytest.approx(2 * np.sqrt(3), rel=0.2)


def test_a_gap_raises_the_noise_and_is_measured():
    buffer = filled([LEVEL] * 200, skip=range(101, 140))
    assert accel_density(buffer, 100, 140)[0] > 50 * NOMINAL
    assert buffer.longest_gap_s(110 * STEP_NS, 111 * STEP_NS) == pytest.approx(0.2)
    assert buffer.longest_gap_s(150 * STEP_NS, 190 * STEP_NS) == pytest.approx(0.005)
    assert buffer.longest_gap_s(150 * STEP_NS, 399 * STEP_NS) == pytest.approx(1.0)


@pytest.mark.parametrize("rail_g", [16, 4])
def test_clipping_raises_the_noise_of_its_axis_even_if_the_range_was_not_configured(rail_g):
    buffer = filled([LEVEL] * 100 + [np.array([0, 0, -9.80665 * rail_g])] * 4)
    density = accel_density(buffer, 100, 103)
    assert density[2] > 100 * NOMINAL
    assert density[0] == pytest.approx(NOMINAL)
    assert buffer.quality.clipped_samples >= 3


@pytest.mark.parametrize(("index", "accel"), [(9, LEVEL), (3, LEVEL), (10, LEVEL * np.nan), (10, LEVEL * 1e9)])
def test_corrupt_and_out_of_order_samples_are_refused(index, accel):
    buffer = filled([LEVEL] * 10)
    assert not buffer.add(ImuSample(index * STEP_NS, np.zeros(3), accel))
    assert len(buffer) == 10


def test_old_samples_make_room():
    buffer = filled(LEVEL + np.arange(16_100)[:, None] * 1e-4)
    assert len(buffer) < 9000
    np.testing.assert_allclose(buffer.span(9_990 * STEP_NS, 10_010 * STEP_NS).mean()[3:], LEVEL + 1)
