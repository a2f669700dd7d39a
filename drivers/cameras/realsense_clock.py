"""From a RealSense's counter to the host's monotonic clock.

The SDK measures the counter against the host's date, and calls the result global time. The date steps on a board with
no battery clock, which spoils the SDK's fit until its old samples have gone. The last good offset serves meanwhile.
"""

import time
from collections.abc import Callable

from drivers.cameras.live import Stamp
from drivers.samples import NS_PER_S

_WRAP_US = 1 << 32  # every 72 minutes
_STEP_NS = NS_PER_S // 200
_SPOILT_NS = 20 * NS_PER_S  # the SDK fits its last 15 samples, taken a second apart
_AGES_NS = -NS_PER_S // 200, NS_PER_S // 2
_READING_NS = NS_PER_S // 1000


def _read_clocks() -> tuple[int, int]:
    """The monotonic time and the date. A thread that was held up between the two would see a step."""
    while True:
        before_ns, date_ns = time.monotonic_ns(), time.time_ns()  # noqa: TID251 - the SDK's stamps are dates
        if time.monotonic_ns() - before_ns < _READING_NS:
            return before_ns, date_ns


class RealSenseClock:
    def __init__(self, read_clocks: Callable[[], tuple[int, int]] = _read_clocks) -> None:
        self._read_clocks = read_clocks
        now_ns, date_ns = read_clocks()
        self._date_minus_host_ns = date_ns - now_ns
        self._spoilt_until_ns = 0
        self._counter_us: int | None = None
        self._host_minus_device_ns: int | None = None

    def host_ns(self, date_ms: float) -> int | None:
        """The monotonic time of a recent date. None if it is not recent, as just after a step."""
        now_ns, date_ns = self._read_clocks()
        if abs(date_ns - now_ns - self._date_minus_host_ns) > _STEP_NS:
            self._spoilt_until_ns = now_ns + _SPOILT_NS
        self._date_minus_host_ns = date_ns - now_ns
        age_ns = date_ns - round(date_ms * 1e6)
        return now_ns - age_ns if _AGES_NS[0] <= age_ns < _AGES_NS[1] else None

    def observe(self, counter_us: int, global_ms: float) -> None:
        """Takes one moment on both clocks."""
        host_ns = self.host_ns(global_ms)
        if host_ns is not None and host_ns >= self._spoilt_until_ns:
            self._host_minus_device_ns = host_ns - self._device_ns(counter_us)

    def stamp(self, counter_us: int) -> Stamp | None:
        """None until the two clocks have been compared."""
        device_ns, offset_ns = self._device_ns(counter_us), self._host_minus_device_ns
        return None if offset_ns is None else Stamp(device_ns + offset_ns, device_ns)

    def _device_ns(self, counter_us: int) -> int:
        last_us = counter_us % _WRAP_US if self._counter_us is None else self._counter_us
        self._counter_us = last_us + (counter_us - last_us + _WRAP_US // 2) % _WRAP_US - _WRAP_US // 2
        return 1000 * self._counter_us
