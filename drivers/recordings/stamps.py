"""The one repair of time, for every reader: which of a sensor's stamps are on its clock, and how often they come.

The stamps are cut into stretches wherever they leap. Stretches that are on another clock than the majority are then
dropped whole. Only the stretches are kept in memory, and a sound sensor has one for each dropout.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from drivers.samples import NS_PER_S

BLOCK = 256  # stamps that are looked at together
_LEAP_STEPS = 2.5  # a single lost sample is no leap
_STEPS_AVERAGED = 64  # more than any driver delivers in one burst
_FAR_NS = 60 * NS_PER_S
_FAR_BY_LENGTH, _ALWAYS_FAR_NS = 100, 86_400 * NS_PER_S  # nobody pauses for so long after so little
_LONGEST_DELAY_NS = 5 * NS_PER_S  # on the way to a recorder
_SLIGHT_NS = NS_PER_S // 2  # a clock that is set back by less was only adjusted
_SHUFFLED_SHARE = 1 / 16  # of steps that go back
_LEAPS_SEARCHED, _REPEATS_SOUGHT = 64, 4


class Span(NamedTuple):
    rows: int
    start_ns: int
    end_ns: int
    period_ns: float = math.nan
    gaps: int = 0
    longest_gap_ns: int = 0

    def __str__(self) -> str:
        return f"{self.start_ns / NS_PER_S:.3f} to {self.end_ns / NS_PER_S:.3f} s"

    def meets(self, start_ns: float, end_ns: float) -> bool:
        return start_ns <= self.end_ns and end_ns >= self.start_ns


class Stray(NamedTuple):
    """Neighbouring stamps that are on another clock."""

    first: int  # counted from 0, in the order given
    size: int
    seen: str


@dataclass(slots=True, eq=False)
class _Stretch:
    first: int
    size: int
    weight: int  # its distinct stamps: a clock that stands still has no say
    start_ns: int
    end_ns: int
    step_ns: float  # the longest that is usual here
    waited_ns: float  # by the recorder's clock, from its first message to its last
    lag_ns: float  # of its least delayed message, from the recorder's clock

    @property
    def length_ns(self) -> float:
        return self.end_ns - self.start_ns + self.step_ns


def period_ns(times_ns: ArrayLike) -> float:
    """The usual time from one stamp to the next. Dropouts do not change it, and nor does arriving in bursts."""
    times = np.sort(np.asarray(times_ns, np.int64))
    if len(times) < 2:
        return math.nan
    steps, reach = np.diff(times.astype(np.uint64)).astype(float), max(min(_STEPS_AVERAGED, len(times) // 4), 1)
    usual, averaged = float(np.median(steps)), float(np.median(np.convolve(steps, np.ones(reach), "valid"))) / reach
    return usual if len(times) < _STEPS_AVERAGED // 4 or abs(usual - averaged) < averaged / 20 else averaged


class Timeline:
    """Takes one sensor's stamps in the order in which they were stored."""

    def __init__(self) -> None:
        self._stretches: list[_Stretch] = []
        self._periods_ns: list[float] = []
        self._count = self._steps_back = self._last_ns = 0
        self._last_arrival_ns = math.nan

    @classmethod
    def of(cls, times_ns: Iterable[int]) -> "Timeline":
        timeline, stamps = cls(), iter(times_ns)
        while block := list(islice(stamps, BLOCK)):
            timeline.extend(block)
        return timeline

    def extend(self, times_ns: Sequence[int], arrivals_ns: Sequence[float] = ()) -> None:
        """Give `BLOCK` stamps at a time. `arrivals_ns` are a recorder's own times for them, if there are any."""
        arrivals = np.array(arrivals_ns, float) if arrivals_ns else np.full(len(times_ns), np.nan)
        steps = np.array([late - early for early, late in pairwise([self._last_ns, *times_ns])], float)
        if self._count and len(times_ns) < BLOCK // 4:
            step_ns = self._stretches[-1].step_ns
        else:
            self._periods_ns.append(period := period_ns(times_ns))
            is_even = len(steps) < _STEPS_AVERAGED or np.median(np.abs(steps - period)) < period / 4
            step_ns = period if is_even else max(period, float(np.percentile(steps[1:], 97, method="lower")))
        is_leap = (steps > _LEAP_STEPS * step_ns) | (steps < -step_ns / 2)
        is_leap[0] |= not self._count
        self._steps_back += int((steps[0 if self._count else 1 :] < -step_ns / 2).sum())
        lags = np.array(times_ns, float) - arrivals
        for begin, end in pairwise(sorted({0, *np.flatnonzero(is_leap).tolist(), len(times_ns)})):
            if is_leap[begin]:
                start_ns, self._last_arrival_ns = times_ns[begin], arrivals[begin]
                self._stretches.append(_Stretch(self._count + begin, 0, 0, start_ns, start_ns, step_ns, 0, lags[begin]))
            stretch = self._stretches[-1]
            stretch.size += end - begin
            stretch.weight += int(np.count_nonzero(steps[begin:end]))
            stretch.end_ns = max(stretch.end_ns, *times_ns[begin:end])
            stretch.waited_ns += arrivals[end - 1] - self._last_arrival_ns
            stretch.lag_ns, self._last_arrival_ns = max(stretch.lag_ns, lags[begin:end].max()), arrivals[end - 1]
        self._count, self._last_ns = self._count + len(times_ns), times_ns[-1]

    @property
    def period_ns(self) -> float:
        return float(np.median(self._periods_ns)) if self._periods_ns else math.nan

    def span(self) -> Span:
        """For stamps that rise."""
        if not self._stretches:
            return Span(0, 0, 0)
        gaps_ns = [late.start_ns - early.end_ns for early, late in pairwise(self._stretches)]
        start_ns, end_ns = self._stretches[0].start_ns, self._stretches[-1].end_ns
        return Span(self._count, start_ns, end_ns, self.period_ns, len(gaps_ns), max(gaps_ns, default=0))

    def strays(
        self, reach: int = 0, within: Span | None = None, is_repeat: Callable[[int], bool] = lambda _: False
    ) -> list[Stray]:
        """What is to be dropped, in order.

        The caller sorts rows that are within `reach` rows of their place. `within` is the span of the recording, if
        that is known from another sensor. `is_repeat` says whether a row is a copy of an earlier one.
        """
        if len(self._stretches) < 2:
            return []
        judge = _Judge(self._stretches, self.period_ns, reach, within)
        judge.by_recorder()
        judge.by_distance()
        if not reach or self._steps_back <= _SHUFFLED_SHARE * self._count:
            judge.by_return()
            judge.by_overlap(is_repeat)
        return sorted(judge.strays)


class _Judge:
    """Each test drops stretches from `kept`, and leaves the rest to the next."""

    def __init__(self, stretches: list[_Stretch], period: float, reach: int, within: Span | None) -> None:
        self.strays: list[Stray] = []
        self._kept, self._period_ns, self._reach, self._within = stretches, period, reach, within

    def by_recorder(self) -> None:
        """A leap that the recorder's own clock did not make. Its times count only if they otherwise keep pace."""
        stamped_ns = sum(each.end_ns - each.start_ns for each in self._kept)
        drift_ns = abs(sum(each.waited_ns for each in self._kept if each.weight > 1) - stamped_ns)
        if not drift_ns < min(_LONGEST_DELAY_NS / 2, stamped_ns / 10):
            return
        by_lag = sorted(self._kept, key=lambda each: each.lag_ns)
        clocks = _split(by_lag, lambda one, other: other.lag_ns - one.lag_ns > _LONGEST_DELAY_NS)
        main = max(clocks, key=self._standing)
        lag_ns = max(main, key=lambda each: each.weight).lag_ns
        self._drop({each: _offset(each.lag_ns - lag_ns) for clock in clocks if clock is not main for each in clock})

    def by_distance(self) -> None:
        """Stamps that are too far from the rest for a pause."""
        by_time, far = sorted(self._kept, key=lambda each: each.start_ns), dict[_Stretch, str]()
        ends_ns = dict(zip(by_time, np.maximum.accumulate([float(each.end_ns) for each in by_time]), strict=True))
        apart_ns = max(_FAR_NS, _FAR_BY_LENGTH * self._period_ns)
        groups = _split(by_time, lambda one, other: other.start_ns - ends_ns[one] > apart_ns)
        main = max(range(len(groups)), key=lambda index: self._standing(groups[index]))
        for side in groups[main + 1 :], groups[:main][::-1]:
            near = groups[main]
            for group in side:
                ahead_ns, behind_ns = group[0].start_ns - ends_ns[near[-1]], near[0].start_ns - ends_ns[group[-1]]
                pause_ns = min(_ALWAYS_FAR_NS, _FAR_BY_LENGTH * sum(each.length_ns for each in group))
                if self._standing(group)[0] or max(ahead_ns, behind_ns) < pause_ns:
                    near = group
                else:
                    far |= dict.fromkeys(group, _offset(ahead_ns if ahead_ns > 0 else -behind_ns))
        self._drop(far)

    def by_return(self) -> None:
        """Stamps that leap, and later leap back by as much."""
        kept, found = self._kept, dict[_Stretch, str]()
        leaps_ns = [self._leap_ns(early, late) for early, late in pairwise(kept)]
        total, spent = _weight(kept), set[int]()
        for back in (index for index, pair in enumerate(pairwise(kept)) if pair[1].start_ns < pair[0].end_ns):
            nearby = (back + side * far for far in range(1, _LEAPS_SEARCHED) for side in (-1, 1))
            for forth in (each for each in nearby if 0 <= each < len(leaps_ns) and each not in spent):
                out, home = sorted((back, forth))
                if leaps_ns[forth] > 0 and (is_stray := self._is_excursion(kept[out : home + 2])) is not None:
                    spent |= {back, forth}
                    if is_stray and 2 * _weight(away := kept[out + 1 : home + 1]) <= total:
                        found |= dict.fromkeys(away, _offset(leaps_ns[out]))
                    elif is_stray:
                        found |= dict.fromkeys(kept[: out + 1] + kept[home + 1 :], _offset(-leaps_ns[out]))
                    break
        self._drop(found if len(found) < len(kept) else {})

    def _is_excursion(self, around: Sequence[_Stretch]) -> bool | None:
        """Of the stretches between the first and the last. False if they are only misplaced, None if neither."""
        before, first, last, after = around[0], around[1], around[-2], around[-1]
        out_ns, home_ns = self._leap_ns(before, first), self._leap_ns(last, after)
        size_ns, length_ns = min(abs(out_ns), abs(home_ns)), last.end_ns - first.start_ns + self._period_ns
        # Wrong stamps leave a hole where they belong. Rows in the wrong place leave none.
        hole_ns = after.start_ns - before.end_ns - self._period_ns
        if hole_ns <= -self._period_ns or length_ns <= 0:
            return None
        if hole_ns < length_ns / 2:
            return size_ns > self._reach * self._period_ns if hole_ns < _LEAP_STEPS * before.step_ns else None
        cancels = abs(out_ns + home_ns) <= max(before.step_ns, size_ns / 10)
        # A short dropout, and a slight adjustment of the clock much later, may cancel by chance.
        is_clear = size_ns > _SLIGHT_NS or (
            length_ns < 10 * size_ns and (size_ns > 3 * before.step_ns or not self._reach)
        )
        return True if cancels and is_clear else None

    def by_overlap(self, is_repeat: Callable[[int], bool]) -> None:
        """Stamps that leap back for good. The longer side stays."""
        epochs = _split(self._kept, lambda one, other: other.start_ns < one.end_ns)
        clocks, looks = [epochs[0]], 0
        for earlier, later in pairwise([list(each) for each in epochs]):
            is_reset = self._is_reset(earlier, later)
            looks += is_reset
            if is_reset and not (looks <= _REPEATS_SOUGHT and is_repeat(later[0].first)):
                clocks.append(later)
            else:
                clocks[-1] += later
        main, found = max(range(len(clocks)), key=lambda index: self._standing(clocks[index])), dict[_Stretch, str]()
        for index, clock in enumerate(clocks):
            if index != main:
                pair = (clock[-1], clocks[main][0]) if index < main else (clocks[main][-1], clock[0])
                found |= dict.fromkeys(clock, _offset(self._leap_ns(*pair) * (-1 if index < main else 1)))
        self._drop(found)

    def _is_reset(self, earlier: Sequence[_Stretch], later: Sequence[_Stretch]) -> bool:
        """Whether two runs of stretches claim the same time, or are too far apart to be sorted."""
        if (back_ns := earlier[-1].end_ns - later[0].start_ns) > max(_SLIGHT_NS, self._reach * self._period_ns):
            return True
        edges_ns = [edge for each in later for edge in (each.start_ns, each.end_ns)]
        covered_ns = np.cumsum([edge for each in later for edge in (0, each.end_ns - each.start_ns)], dtype=float)
        ours_ns = np.array([(each.start_ns, each.end_ns) for each in earlier], float)
        shared_ns = np.diff(np.interp(ours_ns, np.array(edges_ns, float), covered_ns)).sum()
        shorter_ns = min(sum(each.length_ns for each in side) for side in (earlier, later))
        return bool(shared_ns > _SLIGHT_NS or (back_ns > _SLIGHT_NS and shared_ns > shorter_ns / 2))

    def _leap_ns(self, early: _Stretch, late: _Stretch) -> float:
        """Beyond the time that the rows between them account for."""
        return late.start_ns - early.end_ns - self._period_ns * (late.first - early.first - early.size + 1)

    def _standing(self, group: Sequence[_Stretch]) -> tuple[bool, int]:
        """A clock that the rest of the recording shares comes before the majority."""
        is_shared = any(self._within.meets(each.start_ns, each.end_ns) for each in group) if self._within else False
        return is_shared, _weight(group)

    def _drop(self, seen: dict[_Stretch, str]) -> None:
        self.strays += [Stray(each.first, each.size, text) for each, text in seen.items()]
        self._kept = [each for each in self._kept if each not in seen]


def _split(stretches: Sequence[_Stretch], is_apart: Callable[[_Stretch, _Stretch], bool]) -> list[list[_Stretch]]:
    groups = [[stretches[0]]]
    for one, other in pairwise(stretches):
        groups += [[]] * bool(is_apart(one, other))
        groups[-1].append(other)
    return groups


def _weight(stretches: Iterable[_Stretch]) -> int:
    return sum(each.weight for each in stretches)


def _offset(offset_ns: float) -> str:
    return f"{duration_text(abs(offset_ns))} {'ahead of' if offset_ns > 0 else 'behind'} the others"


def duration_text(length_ns: float) -> str:
    seconds = length_ns / NS_PER_S
    for unit, size_s in ("years", 31_557_600), ("days", 86_400), ("hours", 3600):
        if seconds >= 2 * size_s:
            return f"{seconds / size_s:.3g} {unit}"
    return f"{seconds:.4g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def rising(times_ns: Sequence[int] | np.ndarray, within: Span | None = None) -> tuple[np.ndarray, list[Stray]]:
    """For stamps whose order cannot be wrong: which of them to keep, and those of the rest that are strays."""
    strays = Timeline.of(map(int, times_ns)).strays(within=within)
    is_kept, times = np.ones(len(times_ns), bool), np.asarray(times_ns, np.int64)
    for each in strays:
        is_kept[each.first : each.first + each.size] = False
    latest_ns = np.maximum.accumulate(times[is_kept])
    is_kept[np.flatnonzero(is_kept)[1:]] = latest_ns[1:] > latest_ns[:-1]
    return is_kept, strays


def evened(times_ns: Iterable[int], period: float) -> Iterator[int]:
    """For an IMU that is stamped on arrival, in bursts. Each burst is spread out, back from its last stamp."""
    burst: list[int] = []
    before_ns = -math.inf
    for time_ns in chain(times_ns, [None]):
        if burst and (time_ns is None or time_ns - burst[-1] > period / 2 or len(burst) == _STEPS_AVERAGED):
            since_ns = burst[-1] - before_ns
            step_ns = since_ns / len(burst) if since_ns < 1.5 * period * len(burst) else period
            yield from (burst[-1] - round(left * step_ns) for left in reversed(range(len(burst))))
            before_ns, burst = burst[-1], []
        if time_ns is not None:
            burst.append(time_ns)
