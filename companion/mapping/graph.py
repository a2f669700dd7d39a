"""The map's pose graph. Gravity gives the tilt, so a pose is a yaw and a position.

The first two nodes are frames: the flight's own, and the given map's. The keyframes follow. An edge is a step of the
odometry, a pose that the GPS or a pad has anchored in a frame, or a part of a closure, which alone may prove wrong.
"""

import math
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import spsolve

from companion.geometry.poses import Poses
from companion.geometry.rotations import about_z, yaw_between
from companion.mapping import tuning
from drivers.samples import Array

OWN_FRAME, GIVEN_FRAME, FIRST_KEYFRAME = 0, 1, 2
_EDGE = np.dtype([("ends", np.intp, 2), ("step", float, 4), ("variances", float, 2), ("closure", np.intp)])
Edges = NDArray[np.void]


def level_pose(values: Array) -> Poses:
    """From yaw and position."""
    return Poses(about_z(float(values[0])), values[1:].copy())


def values_of(pose: Poses) -> Array:
    return np.append(yaw_between(pose.rotation, np.eye(3)), pose.position)


def edge(first: int, last: int, first_from_last: Poses, variances: Array, closure: int = 0) -> Edges:
    """`variances` are of yaw, and of position on one axis."""
    return np.array([((first, last), values_of(first_from_last), variances + tuning.LEAST_VARIANCES, closure)], _EDGE)


@dataclass(frozen=True, slots=True, eq=False)
class Way:
    """The surest chain of edges from one node to another."""

    variances: Array  # of the last node's yaw and position, as seen from the first
    by_scale: float  # more variance of that position, from the scale that all the odometry's steps share
    length_m: float
    closures: frozenset[int]


@dataclass(frozen=True, slots=True)
class Gate:
    """How an edge fits the rest of the graph."""

    offset_m: float
    radius_m: float  # infinite if nothing else links its ends
    admits: bool
    closures: frozenset[int] = frozenset()  # that the verdict rests on


class Graph:
    def __init__(self, given: Array, given_variances: Array) -> None:
        """`given` are the (N, 4) poses of an earlier flight's keyframes. They never move."""
        self.poses: Array = np.vstack([np.zeros((FIRST_KEYFRAME, 4)), given])
        self.edges: Edges = np.zeros(len(given), _EDGE)
        self.edges["ends"] = np.column_stack([np.full(len(given), GIVEN_FRAME), FIRST_KEYFRAME + np.arange(len(given))])
        self.edges["step"], self.edges["variances"] = given, given_variances
        self.first_own = len(self.poses)
        self.is_joined = False  # whether a closure links the flight's own nodes to the given ones
        self.support: Counter[int] = Counter()  # for each closure, its matches less those that it foretold in vain
        self.scale_deviation = 0.0  # a share: what all steps of the odometry now have in common
        self._scale_deviations = np.zeros(len(self.poses))  # what it was when each node was made
        self._suspects: set[int] = set()  # the closures that an edge has contradicted since the graph was solved
        self._cost = 0.0

    def pose(self, node: int) -> Poses:
        return level_pose(self.poses[node])

    def add_node(self, pose: Poses) -> int:
        self.poses = np.vstack([self.poses, values_of(pose)])
        self._scale_deviations = np.append(self._scale_deviations, self.scale_deviation)
        return len(self.poses) - 1

    def add(self, new: Edges) -> float:
        """Returns its chi-square. A pair of nodes has one edge, so a repeated lap adds none."""
        (first, last), ends = new["ends"][0], self.edges["ends"]
        is_same = (ends == (first, last)).all(1) | (ends == (last, first)).all(1)
        known = self.edges[is_same]
        is_better = (known["closure"] > 0) & (new["variances"][0, 1] < tuning.BETTER_EDGE * known["variances"][:, 1])
        if not is_better.all() or first == last or not (self._is_own(first) or self._is_own(last)):
            return 0.0
        if not self.is_joined and self._is_own(first) != self._is_own(last):
            self._join(new)
        chi_square = float((self._errors(new) ** 2 / _row_variances(new)).sum())
        if chi_square > tuning.DISAGREEING and (way := self.way(first, last)):
            self._suspects |= way.closures | {int(new["closure"][0])}
        self.edges = np.append(self.edges[~is_same], new)
        return chi_square

    def cut_loose(self, nodes: Collection[int]) -> None:
        """Each keeps only the step that led to it, so it says nothing of any other."""
        ends, among = self.edges["ends"], np.isin(self.edges["ends"], list(nodes))
        is_step = (self.edges["closure"] == 0) & (ends[:, 0] >= FIRST_KEYFRAME)
        is_first = ends[:, 1] == self.first_own
        self._keep(~among.any(1) | is_step | (is_first & (self.edges["closure"] == 0)))

    def drop(self, closure: int) -> None:
        self._keep(self.edges["closure"] != closure)
        del self.support[closure]

    def way(self, first: int, last: int, without: Collection[int] = ()) -> Way | None:
        """None if no edges link the two, apart from those of these closures."""
        edges = self.edges[~np.isin(self.edges["closure"], list(without))] if without else self.edges
        shape, (starts, ends) = (len(self.poses),) * 2, edges["ends"].T
        weights = sparse.csr_array((edges["variances"] @ [tuning.USUAL_LEVER_M**2, 1], (starts, ends)), shape)
        nodes, before = [last], dijkstra(weights, False, [first], return_predecessors=True)[1][0]
        while nodes[-1] != first:
            if before[nodes[-1]] < 0:
                return None
            nodes.append(int(before[nodes[-1]]))
        is_on_way = np.zeros(len(self.poses), bool)
        is_on_way[nodes] = True
        used = edges[is_on_way[starts] & is_on_way[ends] & ((before[starts] == ends) | (before[ends] == starts))]
        yaw, position = used["variances"].T
        levers = self.poses[used["ends"][:, 1], 1:3] - self.poses[last, 1:3]
        steps = used["step"][used["ends"][:, 0] >= FIRST_KEYFRAME, 1:]
        length_m = float(np.linalg.norm(steps, axis=1).sum())
        scale_deviation = float(self._scale_deviations[nodes].max())
        by_scale = scale_deviation * min(math.dist(self.poses[first, 1:], self.poses[last, 1:]), length_m)
        variances = np.array([yaw.sum(), position.sum() + yaw @ np.vecdot(levers, levers)])
        return Way(variances, by_scale**2, length_m, frozenset(used["closure"].tolist()) - {0})

    def gate(self, new: Edges, without: Collection[int] = ()) -> Gate:
        first, last = new["ends"][0].tolist()
        (yaw, *shift), variances = self._errors(new)[0].tolist(), new["variances"][0]
        offset_m = math.hypot(*shift)
        if (way := self.way(first, last, without)) is None:
            return Gate(offset_m, math.inf, True)
        turn_rad, radius_m = tuning.SIGNIFICANT * np.sqrt(variances + way.variances + [0, way.by_scale])
        radius_m += tuning.SLACK_M + tuning.SLACK_SHARE * way.length_m
        return Gate(offset_m, radius_m, offset_m < radius_m and abs(yaw) < turn_rad + tuning.SLACK_RAD, way.closures)

    def solve(self) -> list[int]:
        """If the edges have come to disagree, the weakest closures in the dispute are tested. Returns any dropped."""
        before, dropped = self._cost, []
        suspects, self._suspects = sorted(self._suspects & set(self.support)), set()
        self._minimise()
        for closure in sorted(suspects, key=self.support.__getitem__)[: tuning.MOST_TRIES]:
            if self._cost < before + tuning.DISAGREEING:
                break
            kept, own = (self.poses, self.edges, self.is_joined, self._cost), self.edges["closure"] == closure
            tested = self.edges[own]
            self._keep(~own)
            self._minimise()
            if all(self.gate(each[None]).admits for each in tested):
                self.poses, self.edges, self.is_joined, self._cost = kept
            else:
                dropped.append(closure)
                del self.support[closure]
        return dropped

    def _is_own(self, node: int) -> bool:
        return bool(node == OWN_FRAME or node >= self.first_own)

    def _own_nodes(self) -> NDArray[np.intp]:
        return np.append(OWN_FRAME, np.arange(self.first_own, len(self.poses)))

    def _keep(self, rows: NDArray[np.bool_]) -> None:
        self.edges = self.edges[rows]
        is_own = np.isin(self.edges["ends"], self._own_nodes())
        self.is_joined = bool((is_own[:, 0] != is_own[:, 1]).any())

    def _join(self, link: Edges) -> None:
        """Moves all the flight's own nodes to where this edge puts them."""
        first, last = link["ends"][0].tolist()
        motion = self.pose(first) @ level_pose(link["step"][0]) @ self.pose(last).inverse()
        motion, own = motion if self._is_own(last) else motion.inverse(), self._own_nodes()
        self.poses[own, 0] += values_of(motion)[0]
        self.poses[own, 1:] = self.poses[own, 1:] @ motion.rotation.T + motion.position
        self.is_joined = True

    def _errors(self, edges: Edges) -> Array:
        """(N, 4): the graph's step less the edge's, with the position on the graph's axes."""
        first, last = self.poses[edges["ends"].T]
        errors: Array = last - first - _turned(edges["step"], first[:, 0])
        errors[:, 0] = (errors[:, 0] + math.pi) % math.tau - math.pi
        return errors

    def _minimise(self) -> None:
        """Gauss-Newton."""
        free = self._own_nodes()[0 if self.is_joined else 1 :]
        edges = self.edges[np.isin(self.edges["ends"], free).any(1)]
        if not len(edges):
            return
        weights, (first, last) = _row_variances(edges) ** -0.5, edges["ends"].T
        rows, parts = np.arange(weights.size).reshape(-1, 4), np.arange(4)
        places = np.hstack([rows, rows, rows[:, 1:3]]).ravel()
        columns = np.hstack([4 * last[:, None] + parts, 4 * first[:, None] + parts, 4 * first[:, None] + [0, 0]])
        unknowns, self.poses = (4 * free[:, None] + parts).ravel(), self.poses.copy()
        for _ in range(tuning.MOST_ITERATIONS):
            steps = _turned(edges["step"], self.poses[first, 0])
            entries = np.hstack([weights, -weights, weights[:, 1:3] * steps[:, [2, 1]] * [1, -1]])
            jacobian = sparse.csc_array((entries.ravel(), (places, columns.ravel())), (weights.size, self.poses.size))
            jacobian = jacobian[:, unknowns]
            # The damping only holds a part that has come loose.
            normal = (jacobian.T @ jacobian + 1e-9 * sparse.eye_array(len(unknowns))).tocsc()
            step = spsolve(normal, jacobian.T @ (weights * self._errors(edges)).ravel(), "MMD_AT_PLUS_A")
            if not np.isfinite(step).all():
                raise FloatingPointError("the map's graph has no solution")
            self.poses[free] -= step.reshape(-1, 4)
            if np.abs(step).max() < tuning.CONVERGED_M:
                break
        self._cost = float(((weights * self._errors(edges)) ** 2).sum())


def _row_variances(edges: Edges) -> Array:
    variances: Array = edges["variances"][:, [0, 1, 1, 1]]
    return variances


def _turned(steps: Array, yaws: Array) -> Array:
    level = (steps[:, 1] + 1j * steps[:, 2]) * np.exp(1j * yaws)
    return np.column_stack([steps[:, 0], level.real, level.imag, steps[:, 3]])
