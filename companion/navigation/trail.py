"""An odometry's last poses as it gave them, whether or not the filter could use them."""

from collections import deque
from dataclasses import dataclass
from itertools import pairwise

from companion.geometry.rotations import exp_so3, log_so3
from drivers.samples import NS_PER_S, Array

_KEPT = 60
_LONGEST_GAP_NS = 3 * NS_PER_S // 10


@dataclass(frozen=True, slots=True, eq=False)
class Passage:
    """On the odometry's axes, and in its units."""

    position: Array
    odom_from_sensor: Array
    velocity: Array
    turn_rate: Array


class Trail:
    def __init__(self) -> None:
        self.breaks = 0  # how often its frame has changed, or may have
        self._poses: deque[tuple[int, Array, Array]] = deque(maxlen=_KEPT)

    @property
    def newest_ns(self) -> int:
        return self._poses[-1][0] if self._poses else 0

    def add(self, time_ns: int, position: Array, odom_from_sensor: Array) -> None:
        if time_ns > self.newest_ns:
            self._poses.append((time_ns, position, odom_from_sensor))

    def cut(self) -> None:
        self.breaks += 1
        self._poses.clear()

    def at(self, time_ns: int) -> Passage | None:
        for (end_ns, end, turned), (start_ns, start, rotation) in pairwise(reversed(self._poses)):
            if start_ns < time_ns <= end_ns and end_ns - start_ns < _LONGEST_GAP_NS:
                duration_s, elapsed_s = (end_ns - start_ns) / NS_PER_S, (time_ns - start_ns) / NS_PER_S
                velocity, turn_rate = (end - start) / duration_s, log_so3(turned @ rotation.T) / duration_s
                return Passage(
                    start + elapsed_s * velocity, exp_so3(elapsed_s * turn_rate) @ rotation, velocity, turn_rate
                )
        return None
