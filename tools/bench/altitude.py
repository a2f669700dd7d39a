"""High and far without GPS: the final level error, as a share of the way flown since the GPS was lost."""

import numpy as np

from companion.config.schema import Config
from companion.sim.scenario import load_scenario
from tools.bench.table import Row
from tools.montecarlo import described, fly_seeds


def run_wing(name: str, seeds: int, tracks: bool, mean_limit: float) -> list[Row]:
    ways = {"Priors for a fixed wing": {"priors": "fixed_wing"}, "Priors off": {"priors": "off"}}
    return _rows(name, seeds, tracks, ways, mean_limit, None)


def run_multirotor() -> list[Row]:
    ways = {"auto": {}, "auto, priors off": {"priors": "off"}, "vio, with its altitude prior": {"source": "vio"}}
    return _rows("high", 10, False, ways, 0.005, 0.01)


def _rows(
    name: str, seeds: int, tracks: bool, ways: dict[str, dict[str, str]], mean_limit: float, worst_limit: float | None
) -> list[Row]:
    configs = [Config.model_validate({"odometry": each}) for each in ways.values()]
    results = fly_seeds(load_scenario(name), range(seeds), [*configs, None], tracks)
    rows = [Row(way, described(outcomes)) for way, outcomes in zip([*ways, "No vision"], results, strict=True)]
    shares = np.array([each.level_share for each in results[0]])
    target = f"mean <= {mean_limit:.2%}" + (f", worst <= {worst_limit:.0%}" if worst_limit else "")
    is_met = bool(shares.mean() <= mean_limit and shares.max() <= (worst_limit or np.inf))
    return [Row(rows[0].name, rows[0].measured, target, is_met), *rows[1:]]
