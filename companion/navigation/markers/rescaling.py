"""Puts the scales that a marker has shown into the filter."""

import math
from dataclasses import dataclass, replace

import numpy as np

from companion.geometry.poses import Poses
from companion.inertial.state import POSITION, VELOCITY
from companion.navigation.filter import NavigationFilter
from companion.navigation.journal import Outcome
from companion.navigation.layout import AXES_FROM_SCALES, FRAME_SHIFT, SCALES
from drivers.samples import Array

# Over a longer way the odometry's scale may have been another, and the jump would be large.
_REDRAWN_WITHIN_M = 10.0
_SCALES_FROM_AXES = np.vstack([np.full(3, 1 / 3), np.eye(3) - 1 / 3])


@dataclass(frozen=True, slots=True, eq=False)
class Rescaling:
    """Replaces the scales, as they may be too far off for a linear update. A take-off so far is drawn again."""

    time_ns: int
    segment: int
    scales: Array
    covariance: Array  # of their logarithms

    def apply(self, running: NavigationFilter) -> Outcome:
        if running.attachment is None or running.attachment.segment != self.segment:
            return Outcome(False)
        pivot, since_ns = self._pivot(running)
        growth, axes = self.scales / running.scales - 1, running.frame.rotation
        effect = np.zeros((running.size, 3))
        effect[SCALES] = _SCALES_FROM_AXES

        def grown(states: slice, vector: Array) -> Array:
            along = vector @ axes
            effect[states] = axes * along * (1 + growth)
            change: Array = axes @ (along * growth)
            return change

        state, frame = running.state, running.frame
        running.state = replace(
            state,
            velocity=state.velocity + grown(VELOCITY, state.velocity),
            position=state.position + grown(POSITION, state.position - pivot),
        )
        running.frame = Poses(axes, frame.position + grown(FRAME_SHIFT, frame.position - pivot))
        for each in running.landmarks:
            if each.mapped_ns >= since_ns:
                shift = grown(each.shift_states, each.pose.position + each.pose.rotation @ each.seen_from - pivot)
                running.put(replace(each, pose=Poses(each.pose.rotation, each.pose.position + shift)))
        running.values[SCALES] = _SCALES_FROM_AXES @ np.log(self.scales)

        moved = np.eye(running.size)
        moved[:, SCALES] -= effect @ AXES_FROM_SCALES
        moved[SCALES] = 0
        running.covariance = moved @ running.covariance @ moved.T + effect @ self.covariance @ effect.T
        running.measured_segment = self.segment
        return Outcome(True)

    def _pivot(self, running: NavigationFilter) -> tuple[Array, int]:
        """The place that stays, and since when the track has been drawn from there."""
        assert running.attachment
        start_ns, start = running.attachment.start_ns, running.sensor_position(running.attachment.start)
        is_mended = any(each.fused_ns > max(start_ns, each.mapped_ns) for each in running.landmarks)
        if is_mended or math.dist(start, running.state.position) > _REDRAWN_WITHIN_M:
            return running.state.position, self.time_ns
        return start, start_ns
