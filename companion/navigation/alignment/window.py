"""The pose graph of the latest keyframes, as a second opinion on the odometry's scale and heading.

The filter never revises a state, and holds that the scale changes slowly. The graph assumes less.
"""

import math

import numpy as np

from companion.geometry.rotations import apply, nearest_rotation, transposed, yaw_between
from companion.navigation.aids.gps_model import Fix
from companion.navigation.aids.odometry_models import Realignment
from companion.navigation.alignment import factors
from companion.navigation.alignment.graph import PoseGraph
from companion.navigation.alignment.keyframes import Keyframes
from companion.navigation.journal import MAX_LATENESS_NS, Journal
from companion.navigation.layout import FRAME_YAW, SCALE
from drivers.samples import NS_PER_S, Array

_KEYFRAMES, _FITTED = 20, 6
_SOLVE_EVERY_NS = 2 * NS_PER_S
_GRAPH_SCALE_UNREST = 9.0
_DISAGREE_BEYOND = 3.0  # deviations
_SHORTEST_WAY_M = 1.0
_MAX_UNREST, _UNREST_FADES_S = 16.0, 60.0


class GraphWindow:
    """For one segment of the odometry."""

    def __init__(self, journal: Journal, segment: int, start_ns: int) -> None:
        self.scale_unrest = 1.0  # by which to multiply the variance of the filter's scale walk
        self._journal, self._segment = journal, segment
        self._keyframes = Keyframes(NS_PER_S)
        self._read_ns = self._solved_ns = self._trusted_from_ns = start_ns

    def update(self, now_ns: int) -> None:
        if now_ns - self._solved_ns < _SOLVE_EVERY_NS:
            return
        self.scale_unrest **= math.exp((self._solved_ns - now_ns) / NS_PER_S / _UNREST_FADES_S)
        self._solved_ns, settled_ns = now_ns, now_ns - MAX_LATENESS_NS // 2
        for entry in self._journal.since(self._read_ns):
            if entry.time_ns <= settled_ns:
                self._keyframes.add(entry)
        self._read_ns, running = settled_ns, self._journal.latest
        if running is None or not self._keyframes.frames:
            return
        self._keyframes.keep_last(
            sum(each.breaks == running.breaks for each in self._keyframes.frames[-_KEYFRAMES:]) or 1
        )
        if self._can_tell():
            graph = PoseGraph(self._keyframes, running, _GRAPH_SCALE_UNREST)
            graph.freeze_first()
            graph.step()
            for frame, solution in zip(self._keyframes.frames, graph.unknowns.frames, strict=True):
                frame.solution = solution
            self._compare(graph, running.state.time_ns)

    def _can_tell(self) -> bool:
        latest = self._keyframes.frames[-_FITTED:]
        if (
            len(latest) < _FITTED
            or latest[0].time_ns < self._trusted_from_ns
            or not all(each.sighting for each in latest)
        ):
            return False
        has_gps = any(
            isinstance(each.measurement, Fix) and each.time_ns > latest[1].time_ns for each in self._keyframes.readings
        )
        return has_gps and math.dist(latest[0].position, latest[-1].position) > _SHORTEST_WAY_M

    def _compare(self, graph: PoseGraph, now_ns: int) -> None:
        frames = self._keyframes.frames[-_FITTED:]
        rows = np.arange(len(self._keyframes.frames))[-_FITTED:]
        sightings = [each.sighting for each in frames if each.sighting]
        odom_from_imu, attitudes = np.array([each.odom_from_imu for each in sightings]), graph.unknowns.attitudes(rows)
        sensors = graph.unknowns.frames[rows, factors.POSITION] + apply(
            attitudes, np.array([each.lever for each in sightings])
        )
        points = np.array([each.position for each in sightings]) * sightings[-1].stretch
        rotation, scale = fit_similarity(odom_from_imu, points, attitudes, sensors)
        if scale <= 0:
            return
        filtered = nearest_rotation((np.array([each.attitude for each in frames]) @ transposed(odom_from_imu)).sum(0))
        errors = (
            (SCALE, math.log(scale) - np.mean([each.log_scale for each in frames]), factors.SCALE.start),
            (FRAME_YAW, yaw_between(rotation, filtered), 2),
        )
        for state, error, unknown in errors:
            variance = graph.variance(rows[_FITTED // 2], unknown)
            if error**2 > _DISAGREE_BEYOND**2 * variance:
                self._journal.insert(Realignment(now_ns, self._segment, state, float(error), variance))
                self._trusted_from_ns = now_ns
                if state == SCALE:
                    self.scale_unrest = min(4 * self.scale_unrest, _MAX_UNREST)


def fit_similarity(odom_from_imu: Array, points: Array, ned_from_imu: Array, ned_points: Array) -> tuple[Array, float]:
    """Rotation and scale from several poses. The attitudes give the rotation, which a straight track leaves open."""
    rotation = nearest_rotation((ned_from_imu @ transposed(odom_from_imu)).sum(0))
    ours, theirs = (points - points.mean(0)) @ rotation.T, ned_points - ned_points.mean(0)
    return rotation, float((ours * theirs).sum() / max((ours**2).sum(), 1e-300))
