"""Long clean flights: false restarts, and whether time per step and memory stay flat."""

import time
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np

from drivers.samples import NS_PER_S
from tools.bench.benchmark import (
    RESTARTS,
    Benchmark,
    Group,
    Measure,
    Values,
)
from tools.bench.runs import Source, estimator_for, flight_with, loop

_MINUTES: dict[Source, int] = {"external": 30, "vio": 30}


def _resident_mb() -> float:
    return int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]) / 1024


def _chore_s() -> float:
    """A fixed piece of like work, to tell a slower program from a busier machine."""
    matrix, start = np.eye(38), time.process_time()
    for _ in range(3000):
        matrix = np.clip(matrix @ matrix + 0.0, 0, 1)
    return time.process_time() - start


def _measure(source: Source, minutes: int) -> Values:
    scenario = loop(600, speed_m_s=4, laps=minutes // 2).model_copy(update={"duration_s": 60.0 * minutes})
    flight = flight_with(source, scenario, seed=1)
    estimator, samples = estimator_for(source, flight)
    marks: list[tuple[float, float, float]] = []
    for minute, group in groupby(samples, key=lambda sample: (sample.time_ns - flight.start_ns) // (60 * NS_PER_S)):
        made = list(group)  # first, as the simulator's time is not counted
        start = time.process_time()
        for sample in made:
            estimator.step(sample)
        if minute < minutes:
            marks.append((time.process_time() - start, _chore_s(), _resident_mb()))
    spent, chores, memory_mb = np.array(marks).T
    third = minutes // 3
    early, late = (float(np.median((spent / chores)[part])) for part in (slice(third), slice(-third, None)))
    return {
        "restarts": len(estimator.restarts_ns),
        "slowdown": late / early,
        "growth_mb": memory_mb[-1] - memory_mb[third - 1],
    }


_MEASURES = (
    RESTARTS,
    Measure("CPU, last third over the first", "slowdown", most=1.2, floor=0.2),
    Measure("Memory growth after the first third", "growth_mb", "MB", most=2, floor=2),
)
BENCHMARK = Benchmark(
    "endurance",
    "Long clean flights",
    [
        Group(f"{source}, {minutes} minutes", "simulated", [partial(_measure, source, minutes)], _MEASURES)
        for source, minutes in _MINUTES.items()
    ],
    runs_alone=True,
)
