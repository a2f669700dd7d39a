"""Long clean flights: false restarts, and whether time per step and memory stay flat."""

import time
from itertools import groupby
from pathlib import Path

import numpy as np

from drivers.samples import NS_PER_S
from tools.bench.runs import Source, flight_with, loop, pipeline_for
from tools.bench.table import Row

_MINUTES: dict[Source, int] = {"external": 100, "vio": 60}
_COMPARED_MINUTES = 10
_FLAT_WITHIN, _MEMORY_GROWTH_MB = 1.2, 2.0


def _resident_mb() -> float:
    return int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]) / 1024


def _chore_s() -> float:
    """A fixed piece of like work, to tell a slower program from a busier machine."""
    matrix, start = np.eye(38), time.process_time()
    for _ in range(3000):
        matrix = np.clip(matrix @ matrix + 0.0, 0, 1)
    return time.process_time() - start


def run(source: Source) -> list[Row]:
    minutes = _MINUTES[source]
    scenario = loop(600, speed_m_s=4, laps=minutes // 2).model_copy(update={"duration_s": 60.0 * minutes})
    flight = flight_with(source, scenario, seed=1)
    pipeline, samples = pipeline_for(source, flight)
    marks: list[tuple[float, float, float]] = []
    for minute, group in groupby(samples, key=lambda sample: (sample.time_ns - flight.start_ns) // (60 * NS_PER_S)):
        made = list(group)  # first, as the simulator's time is not counted
        start = time.process_time()
        for sample in made:
            pipeline.feed(sample)
        if minute < minutes:
            marks.append((time.process_time() - start, _chore_s(), _resident_mb()))
    spent, chores, memory_mb = np.array(marks).T
    early, late = (
        float(np.median((spent / chores)[part])) for part in (slice(_COMPARED_MINUTES), slice(-_COMPARED_MINUTES, None))
    )
    per_second_ms = 1000 / 60 * float(np.median(spent))
    early_mb, late_mb = memory_mb[_COMPARED_MINUTES - 1], memory_mb[-1]
    restarts = len(pipeline.restarts_ns)
    return [
        Row(f"{source}, {minutes} minutes: restarts", str(restarts), "0", not restarts),
        Row(
            f"{source}: time in the last ten minutes over the first",
            f"{late / early:.2f} ({per_second_ms:.0f} ms for each second flown)",
            f"flat: <= {_FLAT_WITHIN}",
            late / early <= _FLAT_WITHIN,
        ),
        Row(
            f"{source}: memory after 10 and {minutes} minutes",
            f"{early_mb:.1f} MB, {late_mb:.1f} MB",
            f"flat: within {_MEMORY_GROWTH_MB:.0f} MB",
            bool(late_mb - early_mb <= _MEMORY_GROWTH_MB),
        ),
    ]
