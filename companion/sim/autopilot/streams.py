"""When each of the simulated autopilot's streams is due, within the link's byte budget."""

import math
from collections.abc import Mapping

from companion.sim.autopilot.messages import message_class
from drivers.samples import NS_PER_S

_FRAME_OVERHEAD_BYTES = 12
_SLOWEST_SHARE = 0.05


class StreamSchedule:
    def __init__(self, default_rates_hz: Mapping[str, float], budget_bytes_per_s: float) -> None:
        self.rates_hz = dict(default_rates_hz)
        self._default_rates_hz, self._budget = default_rates_hz, budget_bytes_per_s
        self._due_ns: dict[str, int] = {}
        self._share = self._affordable_share()

    def set_interval(self, message_id: int, interval_us: float) -> bool:
        """Whether there is such a stream."""
        name = next((name for name in self.rates_hz if message_class(name).id == message_id), None)
        if name is None:
            return False
        self.rates_hz[name] = max(1e6 / interval_us, 0.0) if interval_us else self._default_rates_hz[name]
        self._due_ns.pop(name, None)
        self._share = self._affordable_share()
        return True

    def take(self, name: str, time_ns: int) -> bool:
        """Whether the stream sends at this chance."""
        rate_hz = self.rates_hz.get(name, 0.0) * self._share
        if not rate_hz:
            return False
        interval_ns = round(NS_PER_S / rate_hz)
        due_ns = self._due_ns.get(name, time_ns)
        if time_ns < due_ns - interval_ns // 4:
            return False
        self._due_ns[name] = max(due_ns + interval_ns, time_ns + interval_ns // 2)
        return True

    def _affordable_share(self) -> float:
        """Over budget, PX4 slows all of its streams by one factor."""
        demand = sum(
            rate_hz * (message_class(name).unpacker.size + _FRAME_OVERHEAD_BYTES)
            for name, rate_hz in self.rates_hz.items()
            if math.isfinite(rate_hz)
        )
        return max(_SLOWEST_SHARE, self._budget / max(demand, self._budget))
