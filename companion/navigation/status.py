"""The status record that every aid has."""

import math
from dataclasses import dataclass
from enum import Enum

from companion.navigation import tuning
from drivers.samples import NS_PER_S


class Phase(Enum):
    WAITING = "waiting"
    FUSING = "fusing"
    REJECTED = "rejected"
    STOPPED = "stopped"


@dataclass(frozen=True, slots=True)
class SourceStatus:
    phase: Phase = Phase.WAITING
    since_ns: int = 0
    fused_ns: int | None = None
    reason: str = ""  # why it is not fusing
    statistic: float = 0.0  # the chi-square of its last innovation
    updated_ns: int = 0

    def entering(self, phase: Phase, time_ns: int, reason: str = "", statistic: float = 0.0) -> "SourceStatus":
        """A source that has never been fused is not stopped, but still waiting."""
        fused_ns = time_ns if phase is Phase.FUSING else self.fused_ns
        phase = Phase.WAITING if phase is Phase.STOPPED and fused_ns is None else phase
        since_ns = self.since_ns if self._is_still(phase, time_ns) else time_ns
        return SourceStatus(phase, since_ns, fused_ns, reason, statistic, time_ns)

    def age_s(self, time_ns: int) -> float:
        """Since it was last fused."""
        return math.inf if self.fused_ns is None else (time_ns - self.fused_ns) / NS_PER_S

    def rejected_for_s(self, time_ns: int) -> float:
        return (time_ns - self.since_ns) / NS_PER_S if self._is_still(Phase.REJECTED, time_ns) else 0.0

    def _is_still(self, phase: Phase, time_ns: int) -> bool:
        """A silence ends a phase, or two outliers on either side of an outage would add up to a timeout."""
        return phase is self.phase and time_ns - self.updated_ns < tuning.SILENT_AFTER_S * NS_PER_S
