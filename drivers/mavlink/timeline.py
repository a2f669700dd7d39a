"""The tiers' clock: the autopilot's boot clock, carried on across its reboots. The IMU's stamps drive it."""

from collections import deque
from statistics import median_low

from drivers.samples import NS_PER_S

NS_PER_MS = 1_000_000
_WRAP_NS = 2**32 * NS_PER_MS  # of the 32-bit millisecond stamps: 49.7 days
_LARGEST_STAMP_NS = 2**62  # leaves room in an int64
_JITTER_NS = 20 * NS_PER_MS
_STAMPS_TO_CONFIRM = 3
_LONGEST_STEP_NS = 3 * NS_PER_S // 2  # between stamps that confirm each other
_REBOOT_STEP_BACK_NS = NS_PER_S
_REBOOT_SILENCE_NS = NS_PER_S // 2
_OLDEST_NS, _NEWEST_NS = NS_PER_S, NS_PER_S // 4  # how far other sensors' stamps may be from the IMU's


class Timeline:
    def __init__(self) -> None:
        self.boots = 0
        self.boot_offset_ns = 0  # timeline = boot clock + this
        self._boot_ns = 0  # the last stamp believed
        self._arrival_ns = 0
        self._steps_ns: deque[int] = deque([0], maxlen=5)
        self._suspects: list[tuple[int, int]] = []  # stamp and arrival
        self._awaiting_boot = True

    @property
    def latest_ns(self) -> int:
        return self._boot_ns + self.boot_offset_ns

    def silence_ns(self, now_ns: int) -> int:
        return now_ns - self._arrival_ns

    def expect_new_boot(self) -> None:
        self._awaiting_boot, self._suspects = True, []

    def unwrap(self, stamp_ns: int) -> int:
        """Of the times that a 32-bit millisecond counter cannot tell apart, the one nearest to the present."""
        turns = (self._boot_ns - stamp_ns + _WRAP_NS // 2) // _WRAP_NS
        nearest_ns = stamp_ns + turns * _WRAP_NS
        return nearest_ns if self.boots and nearest_ns >= 0 else stamp_ns

    def advance(self, boot_ns: int, arrival_ns: int) -> int | None:
        """An IMU stamp's place on the timeline. None for a repeat, or a jump that later stamps have yet to confirm."""
        if not 0 < boot_ns < _LARGEST_STAMP_NS:
            return None
        step_ns = boot_ns - self._boot_ns
        explained_ns = arrival_ns - self._arrival_ns + max(_JITTER_NS, 3 * median_low(self._steps_ns))
        if self._awaiting_boot or not 0 < step_ns <= explained_ns:
            if not self._confirmed(boot_ns, arrival_ns):
                return None
            if self._awaiting_boot or self._has_rebooted(step_ns):
                self._start_boot(boot_ns, arrival_ns)
            elif step_ns <= 0:
                return None
            step_ns = boot_ns - self._suspects[-2][0]
        self._steps_ns.append(step_ns)
        self._boot_ns, self._arrival_ns, self._suspects = boot_ns, arrival_ns, []
        return self.latest_ns

    def place(self, boot_ns: int, arrival_ns: int) -> int | None:
        """Another sensor's stamp on the timeline. None if it is not near the present."""
        present_ns = self.at_arrival(arrival_ns)
        time_ns = self.unwrap(boot_ns) + self.boot_offset_ns
        if present_ns is None or not present_ns - _OLDEST_NS <= time_ns <= present_ns + _NEWEST_NS:
            return None
        return time_ns

    def at_arrival(self, arrival_ns: int) -> int | None:
        """The time of a message with no usable stamp. None until the IMU has set the clock."""
        return None if self._awaiting_boot else self.latest_ns + arrival_ns - self._arrival_ns

    def _confirmed(self, boot_ns: int, arrival_ns: int) -> bool:
        if self._suspects:
            step_ns = boot_ns - self._suspects[-1][0]
            if step_ns == 0:
                return False
            if not 0 < step_ns <= _LONGEST_STEP_NS:
                self._suspects = []
        self._suspects.append((boot_ns, arrival_ns))
        del self._suspects[1 : -_STAMPS_TO_CONFIRM + 1]  # the first one dates the silence
        return len(self._suspects) >= _STAMPS_TO_CONFIRM

    def _has_rebooted(self, step_ns: int) -> bool:
        # A short step back with no silence before it is repeated or reordered data: it catches up by itself.
        first_boot_ns, first_arrival_ns = self._suspects[0]
        went_silent = first_arrival_ns - self._arrival_ns > _REBOOT_SILENCE_NS
        return step_ns < -_REBOOT_STEP_BACK_NS or (went_silent and first_boot_ns < self._boot_ns)

    def _start_boot(self, boot_ns: int, arrival_ns: int) -> None:
        if self.boots:
            self.boot_offset_ns = self.latest_ns + max(arrival_ns - self._arrival_ns, NS_PER_MS) - boot_ns
        self.boots += 1
        self._awaiting_boot = False
