"""The three missions of `tools.sitl`, flown by the build of PX4 that PX4_SITL names."""

import os
from functools import partial
from itertools import count as numbers
from pathlib import Path

from drivers.errors import InputError
from tools.bench.benchmark import Benchmark, Group, Measure, Values, count
from tools.bench.runner import ROOT
from tools.sitl import missions
from tools.sitl.px4 import find_build

_BUILD = os.environ.get("PX4_SITL", "")
_WIDTH, _RATE_HZ, _SEED = 320, 15, 0


def _reason_to_skip() -> str | None:
    if not _BUILD:
        return "PX4_SITL is not set. Set it to the folder of a PX4 SITL build."
    try:
        find_build(Path(_BUILD))
    except InputError as error:
        return str(error)
    return None


def _measure(name: str, build: str) -> Values:
    """The flight's folder is kept, as its logs explain a failure."""
    out = next(path for number in numbers(1) if not (path := ROOT / "out" / "sitl" / f"{name}-{number}").exists())
    outcome = missions.fly(name, find_build(Path(build)), missions.world(_WIDTH, _RATE_HZ, _SEED), out)
    assert outcome.fusion  # only a Pixhawk leaves no log
    return {
        "hold_m": outcome.hold_m,
        "landing_m": outcome.landing_m,
        "flag_percent": 100 * outcome.fusion.flag_share,
        "fused_percent": 100 * outcome.fusion.fused_share,
        "drift_m": outcome.drift_m,
        "step_m": outcome.step_m,
        "resets": outcome.fusion.resets,
    }


def _share(title: str, key: str, least: float | None = None) -> Measure:
    return Measure(title, key, "%", better="higher", least=least, floor=3, floor_share=0)


_MEASURES = (
    Measure("Farthest from the point held", "hold_m", "m", most=missions.HOLD_TARGET_M, floor=0.05),
    Measure("Landing, from the pad's centre", "landing_m", "m", most=missions.LANDING_TARGET_M, floor=0.08),
    _share("Time with PX4's `cs_ev_pos` set", "flag_percent", 100 * missions.FUSING_TARGET),
    _share("Poses that PX4 fused", "fused_percent"),
    Measure("Largest change of PX4's position error", "drift_m", "m", floor=0.1),
    Measure("Largest step of that error", "step_m", "m", floor=0.1),
    count("PX4's resets of position", "resets"),
)
BENCHMARK = Benchmark(
    "sitl",
    "PX4 in the loop",
    [Group(name, "rendered", [partial(_measure, name, _BUILD)], _MEASURES) for name in missions.PARAMETERS],
    _reason_to_skip,
    runs_alone=True,
)
