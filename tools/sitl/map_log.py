"""What the daemon's own flight logs say of a loop closure and a relocalisation, and how true the poses then were."""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from companion.geometry.rotations import nearest_rotation
from drivers.flightlog import topics
from drivers.flightlog.file import Record
from drivers.flightlog.reading import LogReader
from drivers.map_records import MapFix
from drivers.samples import NS_PER_S, Array

_FIX, _POSE = topics.topic_of(MapFix), topics.topic_of(topics.LoggedPose)
_SETTLED_S = 1.0, 3.0  # after a fix: the output lets a small correction in slowly


@dataclass(slots=True)
class MapLog:
    fixes: list[MapFix] = field(default_factory=list)  # those that the next health record says were fused
    sent: list[list[float]] = field(default_factory=list)  # each pose's time in seconds, and its position

    def add(self, records: Iterable[Record]) -> None:
        """Of one daemon, in the order of its log."""
        waiting: list[MapFix] = []
        for record in records:
            plain = json.loads(record.data)
            if record.topic == _FIX:
                waiting.append(topics.LAYOUTS[_FIX].built(plain))
            elif record.topic == topics.HEALTH:
                self.fixes += waiting if plain["sources"].get("map", {}).get("phase") == "fusing" else []
                waiting = []
            elif plain["is_sent"]:
                self.sent.append([plain["time_ns"] / NS_PER_S, *plain["position"]])


@dataclass(frozen=True, slots=True)
class MapOutcome:
    """Infinity stands for what never happened. Errors are in the frame that the poses had until the closure."""

    loop_s: float  # on the autopilot's clock
    loop_error_m: float
    found_after_s: float  # from the end of the outage
    lost_error_m: float  # the worst from the outage's start until it was found
    found_error_m: float


def read_logs(paths: Iterable[Path]) -> MapLog:
    log = MapLog()
    for path in paths:
        log.add(LogReader(path).messages({_FIX, _POSE, topics.HEALTH}))
    return log


def map_outcome(log: MapLog, truth: Array, outage_s: Sequence[float]) -> MapOutcome:
    """Each row of `truth` is a time in seconds and a position. In the outage there was no camera, or no daemon."""
    from_ns, to_ns = (each * NS_PER_S for each in outage_s)
    loops = (each for each in log.fixes if each.is_first and each.time_ns < from_ns)
    # A keyframe from after the outage would say nothing of the frame before it.
    finds = (each for each in log.fixes if each.time_ns > to_ns and each.keyframe_ns < from_ns)
    loop_s, found_s = (min((each.time_ns / NS_PER_S for each in some), default=math.inf) for some in (loops, finds))
    sent = np.array(log.sent).reshape(-1, 4)
    times_s = sent[:, 0]
    true = np.column_stack([np.interp(times_s, truth[:, 0], each) for each in truth.T[1:]])
    errors_m = _errors_m(sent[:, 1:], true, times_s < min(loop_s, outage_s[0]))

    def worst_m(from_s: float, to_s: float) -> float:
        within = errors_m[(times_s >= from_s) & (times_s < to_s)]
        return float(within.max()) if len(within) else math.inf

    loop_m, found_m = (worst_m(each + _SETTLED_S[0], each + _SETTLED_S[1]) for each in (loop_s, found_s))
    return MapOutcome(loop_s, loop_m, found_s - outage_s[1], worst_m(outage_s[0], found_s), found_m)


def _errors_m(sent: Array, true: Array, is_fitted: np.ndarray) -> Array:
    """The compass's error turns the poses' frame. The fit that takes it out sees no pose that is judged."""
    if not is_fitted.any():
        return np.full(len(sent), math.inf)
    sent, true = sent - sent[is_fitted].mean(0), true - true[is_fitted].mean(0)
    errors: Array = np.linalg.norm(sent - true @ nearest_rotation(sent[is_fitted].T @ true[is_fitted]).T, axis=1)
    return errors
