"""Decides which recognised places are believed. A false one would be a wrong pose.

Matches that agree with each other and with the odometry form a run. A run that is long enough, that the graph's gate
admits, and that no twin of the place could explain as well, becomes a closure. Its matches are the fixes.
"""

import itertools
import math
from collections import Counter
from dataclasses import dataclass, replace

from companion.geometry.earth import Place
from companion.mapping import tuning
from companion.mapping.atlas import Atlas, Link
from companion.mapping.graph import Gate
from companion.mapping.keyframes import View
from drivers.samples import NS_PER_S


@dataclass(slots=True, eq=False)
class _Run:
    last: Link
    likenesses: list[float]
    closure: int = 0


class Closures:
    def __init__(self, atlas: Atlas) -> None:
        self._atlas, self._graph = atlas, atlas.graph
        self._runs: list[_Run] = []
        self._numbers, self._misses = itertools.count(1), Counter[int]()
        self._repeats: tuple[int, float] = 0, math.inf  # when the ground was last seen to repeat, and how closely

    @property
    def guesses(self) -> list[Link]:
        """Where the runs that are still being proved say that we are."""
        return [run.last for run in self._runs if not run.closure]

    def repeats_m(self, time_ns: int) -> float:
        """How near a twin of the present place is known to be."""
        return self._repeats[1] if time_ns - self._repeats[0] < tuning.REPEATS_KEPT_S * NS_PER_S else math.inf

    def judge(self, view: View, head: Link, links: list[Link], young: list[int]) -> Link | None:
        """`head` is where we are believed to be. Returns the link to believe instead, with its closure.

        A link to one of the `young` keyframes is no news to the odometry, but may show that the ground repeats.
        """
        self._runs = [run for run in self._runs if self._is_alive(run, view.time_ns)]
        links = [each for each in links if self._fits_gps(each, view)]
        if view.depth_m > tuning.TINY_SCENE_M:
            self._note_twins(view.time_ns, head, links)
        surest_first = sorted((each for each in links if each.node not in young), key=lambda each: each.variances[1])
        runs = list(dict.fromkeys(self._extended(each, view) for each in surest_first))
        present = next((each for each in runs if each.closure and each.closure == head.closure), None)
        # A new closure goes first, as it has drift to take out.
        run = next((each for each in runs if each is not present and self._closes(each, head, view)), present)
        if run is None:
            return None
        run.closure = run.closure or next(self._numbers)
        self._graph.support[run.closure] += len(run.likenesses) if run.closure not in self._graph.support else 1
        return replace(run.last, closure=run.closure)

    def note_miss(self, closure: int) -> None:
        """By this closure a keyframe was in plain view, and it was not recognised."""
        if closure in self._graph.support:
            self._graph.support[closure] -= 1
            self._misses[closure] += 1

    def forget_since(self, time_ns: int) -> None:
        self._runs = [run for run in self._runs if run.last.time_ns < time_ns]

    def _is_alive(self, run: _Run, now_ns: int) -> bool:
        is_dropped = run.closure and run.closure not in self._graph.support
        return not is_dropped and now_ns - run.last.time_ns < tuning.RUN_LASTS_S * NS_PER_S

    def _gate(self, first: Link, last: Link, without: frozenset[int] = frozenset()) -> Gate:
        return self._graph.gate(first.edge_to(last, self._graph.scale_deviation), without)

    def _fits_gps(self, link: Link, view: View) -> bool:
        origin, place = self._atlas.given.origin, view.placement.place
        if origin is None or place is None or link.node >= self._graph.first_own:
            return True
        apart = origin.offset_of(Place(*place)) - self._atlas.camera_by(link, view).position
        return math.hypot(*apart[:2]) < tuning.GPS_APART_M

    def _note_twins(self, time_ns: int, head: Link, links: list[Link]) -> None:
        """Two places are twins if they look the same, and the graph is sure that they are not one."""
        sure = [each for each in links if each.match and each.match.likeness > tuning.SURE_LIKENESS]
        # A closure may be wrong, so only the odometry may say where the head is.
        pairs = [(head, each, frozenset(self._graph.support)) for each in sure]
        pairs += [(*pair, frozenset()) for pair in itertools.combinations(sure, 2)]
        for first, last, without in pairs:
            if not (gate := self._gate(first, last, without)).admits and gate.offset_m > self._tight_m(last):
                self._repeats = time_ns, min(gate.offset_m, self.repeats_m(time_ns))
                for keyframe in (self._atlas.keyframes[each.node] for each in (first, last)):
                    keyframe.repeats_m = min(keyframe.repeats_m, self._repeats[1])

    def _extended(self, link: Link, view: View) -> _Run:
        likeness = self._likeness(link, view)
        for run in sorted(self._runs, key=lambda each: not each.closure):
            # After a long blackout the gate is so wide that to pass it is no agreement. Between frames that nothing
            # joins, even a small offset is chance.
            gate = self._gate(run.last, link)
            if gate.admits and math.isfinite(gate.radius_m) and gate.offset_m < self._tight_m(link):
                if run.last.time_ns < link.time_ns:
                    run.last, run.likenesses = link, [*run.likenesses[-tuning.LONGEST_RUN :], likeness]
                return run
        self._runs = [*self._runs[-tuning.MOST_RUNS :], _Run(link, [likeness])]
        return self._runs[-1]

    def _likeness(self, link: Link, view: View) -> float:
        """A near view holds little but a pattern that may repeat, so any difference in it counts for more."""
        assert link.match
        if view.placement.sees_pad:
            return link.match.likeness
        depth_m = min(self._atlas.keyframes[link.node].depth_m, view.depth_m, tuning.LARGE_SCENE_M)
        return 1 - (1 - link.match.likeness) * tuning.LARGE_SCENE_M / depth_m if depth_m > tuning.TINY_SCENE_M else 0.0

    def _tight_m(self, link: Link) -> float:
        """Within this, a view has no twin that its own features would not show."""
        return max(tuning.TIGHT_M, tuning.TIGHT_SHARE * self._atlas.keyframes[link.node].depth_m)

    def _closes(self, run: _Run, head: Link, view: View) -> bool:
        if len(run.likenesses) < tuning.IN_A_ROW:
            return False
        if (gate := self._gate(head, run.last)).admits:
            return self._is_sure(run, gate, view)
        if len(run.likenesses) < 2 * tuning.IN_A_ROW:
            return False
        # The run contradicts the graph. If that rests on a closure with less support, it is the closure that goes.
        for closure in sorted(gate.closures, key=self._graph.support.__getitem__):
            wider = self._gate(head, run.last, frozenset([closure]))
            # With no odometry between them, nothing but a failed forecast tells a place from its twin.
            is_refuted = math.isfinite(wider.radius_m) or self._misses[closure] >= tuning.IN_A_ROW
            is_weaker = self._graph.support[closure] < len(run.likenesses)
            if is_weaker and is_refuted and wider.admits and self._is_sure(run, wider, view):
                self._graph.drop(closure)
                self._graph.solve()
                return True
        return False

    def _is_sure(self, run: _Run, gate: Gate, view: View) -> bool:
        radius_m = gate.radius_m
        if self._atlas.given.origin and view.placement.place and run.last.node < self._graph.first_own:
            radius_m = min(radius_m, tuning.GPS_APART_M)
        twin_m = min(self.repeats_m(view.time_ns), self._atlas.keyframes[run.last.node].repeats_m)
        if math.isfinite(twin_m) and radius_m + gate.offset_m >= twin_m:
            return False
        looks_same = sum(run.likenesses[-tuning.IN_A_ROW :]) > tuning.IN_A_ROW * tuning.SURE_LIKENESS
        return looks_same or radius_m < self._tight_m(run.last)
