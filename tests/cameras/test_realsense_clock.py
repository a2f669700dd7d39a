"""A RealSense's stamps, while the host's date steps."""

import pytest

from drivers.cameras.realsense_clock import RealSenseClock

MS, S = 10**6, 10**9


@pytest.mark.parametrize("step_ms", [40, -300, 86_400_000])
def test_a_step_of_the_date_moves_no_stamp(step_ms):
    """The SDK's global time catches up with the date over 15 s. The device's counter gains 30 ppm."""
    now_ns, date_ns = 500 * S, 1_700_000_000 * S
    clock, errors_ms = RealSenseClock(lambda: (now_ns, date_ns)), []
    for second in range(60):
        now_ns, undisturbed_ns = (500 + second) * S, (1_700_000_000 + second) * S
        date_ns = undisturbed_ns + step_ms * MS * (second >= 5)
        counter_us = round(2**32 + (second - 10) * 1_000_030) % 2**32
        clock.observe(counter_us, undisturbed_ns / MS - 20 + step_ms * min(max((second - 5) / 15, 0), 1))
        errors_ms.append(abs(clock.stamp(counter_us).ns - (now_ns - 20 * MS)) / MS)
    assert max(errors_ms) < 1 and errors_ms[-1] < 0.01


def test_a_global_time_that_is_not_recent_is_not_believed():
    clock = RealSenseClock(lambda: (500 * S, 9000 * S))
    for global_ms in 8_000_000, 9_000_100:
        clock.observe(1, global_ms)
    assert clock.stamp(1) is None
