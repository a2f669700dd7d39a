"""The pose graph of the latest keyframes, as a check of the filter's scale and heading.

The filter never revises a state, and holds that the scale changes slowly. The graph assumes less. It is made of fixes
that the filter has already fused, so its result is never fused. It only says where the process noise was too low.
"""

import math
from dataclasses import dataclass

from companion.failures import reason_for
from companion.geometry.rotations import exp_so3, yaw_between
from companion.navigation import tuning
from companion.navigation.aids.scale import admit_scale_change
from companion.navigation.alignment import solver
from companion.navigation.alignment.graph import Keyframes, PoseGraph
from companion.navigation.ekf import YAW, Ekf
from companion.navigation.history import History, Measurement, Outcome
from drivers.samples import NS_PER_S


@dataclass(frozen=True, eq=False)
class SuddenDrift(Measurement):
    """Process noise, put into the past. The filter then runs again, and learns the error from each fix once."""

    scale_error: float
    yaw_error: float

    def apply(self, ekf: Ekf) -> Outcome:
        ekf.add_drift(self.yaw_error**2, 0.0)
        if self.scale_error:
            admit_scale_change(ekf, self.scale_error)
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
                drift = self._disagreement(ekf, len(keyframes.frames) - compared // 2 - 1)
            except Exception as error:  # the filter can do without this check
                reason_for(error)
                return
            if drift.scale_error or drift.yaw_error:
                self._history.insert(drift)
                self._corrected_ns = now_ns

    def _disagreement(self, ekf: Ekf, row: int) -> SuddenDrift:
        """At a keyframe that has fixes on both sides. An error that is not significant is zero."""
        graph = PoseGraph(self._keyframes, ekf, tuning.SIGNIFICANT)
        graph.freeze_first()
        graph.step()
        filtered, solved = self._keyframes.frames[row], graph.unknowns.frames[row]
        errors = {
            solver.SCALE.start: solved[solver.SCALE.start] - filtered.log_scale,
            YAW: yaw_between(exp_so3(solved[solver.ATTITUDE]), filtered.attitude),
        }
        limits = {unknown: tuning.SIGNIFICANT * math.sqrt(graph.variance(row, unknown)) for unknown in errors}
        return SuddenDrift(filtered.time_ns, *(error * (abs(error) > limits[key]) for key, error in errors.items()))
