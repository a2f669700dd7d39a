"""What a benchmark is made of, and how the values of its cases become figures."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

Variant = Literal["quick", "full"]
Data = Literal["real", "rendered", "simulated"]
Statistic = Literal["mean", "median", "worst", "total", "99th percentile"]
# By the key of each measure. A list holds several samples. NaN means "does not apply", and infinity "failed".
Values = Mapping[str, float | list[float]]
# One case. Its arguments must have a stable `repr`, as that names it in the cache.
Job = partial[Values]

_DIGITS = 4


@dataclass(frozen=True, slots=True)
class Figure:
    value: float | None  # None if a case failed to give one
    unit: str
    better: str  # lower, higher, neither, or "nearer" and a number
    scatter: float
    target: tuple[float | None, float | None]  # the least and the most that meet it
    data: Data
    cases: int

    @property
    def is_missed(self) -> bool:
        least, most = self.target
        if self.value is None:
            return least is not None or most is not None
        return (least is not None and self.value < least) or (most is not None and self.value > most)

    def worse_than(self, other: "Figure") -> float:
        """By how much, in the figure's unit. It is negative for an improvement."""
        if self.better == "neither" or self.value == other.value:
            return 0.0
        if self.value is None or other.value is None:
            return math.inf if self.value is None else -math.inf
        if self.better.startswith("nearer"):
            ideal = float(self.better.split()[1])
            return abs(self.value - ideal) - abs(other.value - ideal)
        return self.value - other.value if self.better == "lower" else other.value - self.value


@dataclass(frozen=True, slots=True)
class Measure:
    """A column of a benchmark's table: one statistic of one of its cases' values."""

    title: str
    key: str
    unit: str = ""
    statistic: Statistic = "mean"
    better: str = "lower"
    least: float | None = None
    most: float | None = None
    # The scatter is at least `floor`, in the unit, and at least `floor_share` of the value.
    floor: float = 0.0
    floor_share: float = 0.1

    def within(self, least: float | None = None, most: float | None = None) -> "Measure":
        """With another target, or with none."""
        return replace(self, least=least, most=most)

    def figure(self, results: Sequence[Values], data: Data) -> Figure:
        samples = np.concatenate([np.atleast_1d(np.asarray(each[self.key], dtype=float)) for each in results])
        samples = samples[~np.isnan(samples)]
        value = self._statistic_of(samples) if len(samples) else math.nan
        kept = _rounded(value) if math.isfinite(value) else None
        scatter = max(self._spread_of(samples[np.isfinite(samples)]), self.floor, self.floor_share * abs(kept or 0))
        return Figure(kept, self.unit, self.better, _rounded(scatter), (self.least, self.most), data, len(results))

    def _statistic_of(self, samples: np.ndarray) -> float:
        match self.statistic:
            case "mean":
                return float(samples.mean())
            case "median":
                return float(np.median(samples))
            case "worst":
                return float(samples.min() if self.better == "higher" else samples.max())
            case "total":
                return float(samples.sum())
            case "99th percentile":
                return float(np.percentile(samples, 99))

    def _spread_of(self, samples: np.ndarray) -> float:
        """Two standard errors for a mean or a median, and one standard deviation for an extreme. A count has none."""
        if len(samples) < 2 or self.statistic == "total":
            return 0.0
        deviation = float(samples.std(ddof=1))
        return 2 * deviation / math.sqrt(len(samples)) if self.statistic in ("mean", "median") else deviation


@dataclass(frozen=True, slots=True)
class Group:
    """A row of a benchmark's table: cases that differ only in their seed or their start."""

    title: str
    data: Data
    jobs: Sequence[Job]
    measures: Sequence[Measure]
    quick: int = 0  # how many of the first jobs the quick variant runs

    def jobs_of(self, variant: Variant) -> Sequence[Job]:
        return self.jobs[: self.quick] if variant == "quick" else self.jobs


@dataclass(frozen=True, slots=True)
class Benchmark:
    name: str
    title: str
    groups: Sequence[Group]
    reason_to_skip: Callable[[], str | None] = lambda: None
    is_long: bool = False  # its cases start first, so that none is left to run by itself at the end
    runs_alone: bool = False  # it measures time or memory, so each case has the machine and a new process
    is_opt_in: bool = False  # it runs only when it is named


def figure_name(group: Group, measure: Measure) -> str:
    return f"{group.title} / {measure.title}"


def seeded(case: Callable[..., Values], seeds: int | Iterable[int], *arguments: object) -> list[Job]:
    """A job for each seed, which is the last argument."""
    return [partial(case, *arguments, seed) for seed in (range(seeds) if isinstance(seeds, int) else seeds)]


def count(title: str, key: str, most: float | None = None) -> Measure:
    """Any rise of it is a regression."""
    return Measure(title, key, statistic="total", most=most, floor_share=0)


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")


ATE = Measure("ATE", "ate_m", "m")
COVERAGE = Measure("Coverage", "coverage_percent", "%", better="higher", floor=1, floor_share=0)
RESTARTS = count("Restarts", "restarts", most=0)
RESETS = count("Resets", "resets")
