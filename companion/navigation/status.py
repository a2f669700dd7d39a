"""The life cycle that every aiding source shares."""

from dataclasses import dataclass
from enum import Enum


class Phase(Enum):
    WAITING = "waiting"
    FUSING = "fusing"
    REJECTED = "rejected"
    STOPPED = "stopped"


@dataclass(slots=True)
class SourceStatus:
    phase: Phase = Phase.WAITING
    since_ns: int = 0
    fused_ns: int = 0
    reason: str = ""  # why it is not fusing

    def enter(self, phase: Phase, time_ns: int, reason: str = "") -> None:
        if phase is not self.phase:
            self.phase, self.since_ns = phase, time_ns
        self.reason = reason
        if phase is Phase.FUSING:
            self.fused_ns = time_ns
