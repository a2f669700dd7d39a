"""The pose graph of the latest keyframes, as a check of the filter's scale.

The filter never revises a state, and holds that the scale changes slowly. The graph assumes less. It is made of fixes
that the filter has already fused, so its result is never fused. It only says where the process noise was too low.

The heading is not checked. A sideways creep of the odometry looks the same to the graph, and a freer yaw would hide
that from the monitor.
"""

import math
from dataclasses import dataclass

from companion.failures import reason_for
from companion.navigation import tuning
from companion.navigation.aids.scale import admit_scale_change
from companion.navigation.alignment import solver
from companion.navigation.alignment.graph import Keyframes, PoseGraph
from companion.navigation.ekf import Ekf
from companion.navigation.history import History, Measurement, Outcome
from drivers.samples import NS_PER_S


@dataclass(frozen=True, eq=False)
class ScaleChange(Measurement):
    """Process noise, put into the past. The filter then runs again, and learns the error from each fix once."""

    error: float

    def apply(self, ekf: Ekf) -> Outcome:
        admit_scale_change(ekf, self.error)
        return Outcome()


class GraphWindow:
    """For one segment of the odometry."""

    def __init__(self, history: History, start_ns: int) -> None:
        self._history, self._keyframes = history, Keyframes(tuning.LEG_S)
        self._read_ns = self._solved_ns = self._corrected_ns = start_ns

    def update(self, now_ns: int) -> None:
        ekf, keyframes, (kept, compared) = self._history.latest, self._keyframes, tuning.GRAPH_KEYFRAMES
        if ekf is None or now_ns - self._solved_ns < tuning.GRAPH_EVERY_S * NS_PER_S:
            return
        settled_ns = now_ns - round(tuning.MAX_LATENESS_S * NS_PER_S / 2)
        for entry in self._history.since(self._read_ns):
            if entry.time_ns <= settled_ns:
                keyframes.add(entry)
        self._read_ns, self._solved_ns = settled_ns, now_ns
        keyframes.keep_last(sum(each.resets == ekf.resets for each in keyframes.frames[-kept:]) or 1)
        latest, fixes = keyframes.frames[-compared:], keyframes.readings["fix"]
        if len(latest) < compared or latest[0].time_ns < self._corrected_ns or not fixes:
            return
        has_moved = math.dist(latest[0].position, latest[-1].position) > tuning.STANDING_M_S * compared / 2
        if has_moved and fixes[-1].time_ns > latest[1].time_ns and all(each.odometry for each in latest):
            try:
                change = self._disagreement(ekf, len(keyframes.frames) - compared // 2 - 1)
            except Exception as error:  # the filter can do without this check
                reason_for(error)
                return
            if change:
                self._history.insert(change)
                self._corrected_ns = now_ns

    def _disagreement(self, ekf: Ekf, row: int) -> ScaleChange | None:
        """At a keyframe that has fixes on both sides. None unless it is significant."""
        graph = PoseGraph(self._keyframes, ekf, tuning.SIGNIFICANT)
        graph.freeze_first()
        graph.step()
        filtered, unknown = self._keyframes.frames[row], solver.SCALE.start
        error = graph.unknowns.frames[row, unknown] - filtered.log_scale
        is_significant = error**2 > tuning.SIGNIFICANT**2 * graph.variance(row, unknown)
        return ScaleChange(filtered.time_ns, error) if is_significant else None
