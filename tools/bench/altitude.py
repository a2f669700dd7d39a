"""High and far without GPS: the final level error, as a share of the distance flown since the GPS was lost."""

from dataclasses import replace

from companion.config.schema import Config
from companion.sim.scenario import load_scenario
from tools.bench.benchmark import (
    RESTARTS,
    Benchmark,
    Data,
    Group,
    Measure,
    Values,
    seeded,
)
from tools.montecarlo import fly_seed


def _measure(scenario: str, odometry: dict[str, str] | None, tracks: bool, seed: int) -> Values:
    """With no settings for the odometry, it flies without vision."""
    config = None if odometry is None else Config.model_validate({"odometry": odometry})
    (outcome,) = fly_seed(load_scenario(scenario), [config], tracks, seed)
    return {
        "level_percent": 100 * outcome.level_share,
        "height_m": outcome.height_m,
        "restarts": outcome.restarts,
        "resets": outcome.resets,
    }


def _group(
    title: str,
    scenario: str,
    odometry: dict[str, str] | None,
    data: Data,
    seeds: int,
    mean_percent: float | None = None,
    worst_percent: float | None = None,
    quick: int = 0,
) -> Group:
    # A final error is one draw of a random walk, so it scatters by about half its usual size.
    measures = (
        Measure("Mean level error", "level_percent", "%", most=mean_percent, floor=0.05, floor_share=0.3),
        Measure("Worst level error", "level_percent", "%", "worst", most=worst_percent, floor=0.08, floor_share=0.5),
        Measure("Mean height error", "height_m", "m", floor=2, floor_share=0.3),
        replace(RESTARTS, most=None, floor=1),
    )
    return Group(title, data, seeded(_measure, seeds, scenario, odometry, data == "simulated"), measures, quick)


_WING = {"priors": "fixed_wing"}
BENCHMARKS = (
    Benchmark(
        "wing-hour",
        "A fixed wing for an hour without GPS",
        [_group("Priors on", "wing-hour", _WING, "simulated", 3, 0.46)],
        is_long=True,
    ),
    Benchmark(
        "wing-rendered",
        "A fixed wing through eight turns without GPS, on images",
        [_group("Priors on", "wing-turns", _WING, "rendered", 2, 0.23)],
        is_long=True,
    ),
    Benchmark(
        "wing-turns",
        "A fixed wing through eight turns without GPS, on simulated tracks",
        [
            _group("Priors on", "wing-turns", _WING, "simulated", 4, 0.23, quick=1),
            _group("No vision", "wing-turns", None, "simulated", 2),
        ],
        is_long=True,
    ),
    Benchmark(
        "high",
        "A multirotor for 600 m at a height of 80 m without GPS",
        [
            _group("Handover to vo", "high", {}, "rendered", 3, 0.5, 1),
            _group("Handover to vo, simulated tracks", "high", {}, "simulated", 3, 0.5, 1, quick=2),
            _group("vio with its altitude prior", "high", {"source": "vio"}, "simulated", 2),
            _group("No vision", "high", None, "simulated", 2),
        ],
        is_long=True,
    ),
)
