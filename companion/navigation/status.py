"""The life cycle that every aiding source shares."""

import math
from dataclasses import dataclass
from enum import Enum

from drivers.samples import NS_PER_S


class Phase(Enum):
    WAITING = "waiting"
    FUSING = "fusing"
    REJECTED = "rejected"
    STOPPED = "stopped"


@dataclass(slots=True)
class SourceStatus:
    phase: Phase = Phase.WAITING
    since_ns: int = 0
    fused_ns: int | None = None
    reason: str = ""  # why it is not fusing
    statistic: float = 0.0  # of its last innovation

    def enter(self, phase: Phase, time_ns: int, reason: str = "") -> None:
        if phase is not self.phase:
            self.phase, self.since_ns = phase, time_ns
        self.reason = reason
        if phase is Phase.FUSING:
            self.fused_ns = time_ns

    def idle(self, time_ns: int, reason: str) -> None:
        self.enter(Phase.WAITING if self.fused_ns is None else Phase.STOPPED, time_ns, reason)

    def age_s(self, time_ns: int) -> float:
        """Since it was last fused."""
        return math.inf if self.fused_ns is None else (time_ns - self.fused_ns) / NS_PER_S

    def rejected_for_s(self, time_ns: int) -> float:
        return (time_ns - self.since_ns) / NS_PER_S if self.phase is Phase.REJECTED else 0.0
