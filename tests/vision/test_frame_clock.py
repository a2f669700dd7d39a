import numpy as np
import pytest

from companion.vision.frame_clock import FrameClock

START_NS = 7 * 10**9


def steadied(true_s, jitter_s, seed=0):
    """The errors of the steady stamps, and the clock."""
    errors_s = np.random.default_rng(seed).normal(0, jitter_s, len(true_s)).clip(-0.024, 0.024)
    clock = FrameClock()
    stamps = [clock.steadied(START_NS + round(1e9 * each)) for each in true_s + errors_s]
    return np.array([each.steady_ns - START_NS for each in stamps]) / 1e9 - true_s, clock


def kept(share, seed):
    return 0.05 * np.flatnonzero(np.random.default_rng(seed + 10).random(500) >= share)


@pytest.mark.parametrize("lost", [0, 0.5, 0.75])
def test_exact_stamps_pass_as_they_are(lost):
    errors_s, clock = steadied(kept(lost, 0), 0.0)
    assert np.abs(errors_s[12:]).max() < 1e-8
    assert clock.lost_share == pytest.approx(lost, abs=0.08)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("jitter_s", "lost"), [(0.005, 0), (0.015, 0), (0.03, 0), (0.005, 0.25), (0.008, 0.02)])
def test_the_steady_clock_is_recovered(jitter_s, lost, seed):
    errors_s, clock = steadied(kept(lost, seed), jitter_s, seed)
    assert np.percentile(np.abs(errors_s[100:]), 99) < 0.5 * min(jitter_s, 0.02)
    assert clock.jitter_s == pytest.approx(min(jitter_s, 0.017), rel=0.25)


@pytest.mark.parametrize("period_s", [0.1, 0.0667, 0.0333])
def test_a_change_of_the_frame_rate_is_followed(period_s):
    true_s = np.append(0.05 * np.arange(300), 15 + period_s * np.arange(300))
    errors_s, clock = steadied(true_s, 0.002)
    assert np.abs(errors_s[300:]).max() < 0.02
    assert np.percentile(np.abs(errors_s[360:]), 99) < 0.003
    assert clock.jitter_s < 0.003


def test_a_step_of_the_clock_is_followed():
    errors_s, _ = steadied(0.05 * np.arange(400) + 0.02 * (np.arange(400) >= 200), 0.0)
    assert np.abs(errors_s[205:]).max() < 1e-3


@pytest.mark.parametrize("late_s", [[0.03], [0.1, 0.051, 0.002]], ids=["one late", "a burst"])
def test_a_hiccup_spoils_no_stamp_after_it(late_s):
    true_s = 0.05 * np.arange(200)
    true_s[100 : 100 + len(late_s)] += late_s
    assert np.abs(steadied(true_s, 0.0)[0]).max() < 0.002


def test_the_steady_stamps_rise_through_a_tripling_of_the_rate():
    true_s = np.append(0.1 * np.arange(100), 10 + np.arange(100) / 30)
    assert (np.diff(true_s + steadied(true_s, 0.004)[0]) > 0).all()


def test_a_halved_rate_is_no_loss():
    assert steadied(np.append(0.05 * np.arange(100), 5 + 0.1 * np.arange(60)), 0.0)[1].lost_share == 0
