"""The missions of `tools.sitl`, flown by the builds that PX4_SITL and ARDUPILOT_SITL name."""

import os
from functools import partial
from itertools import count as numbers
from pathlib import Path

from drivers.errors import InputError
from tools.bench.benchmark import Benchmark, Group, Measure, Values, count, seeded
from tools.bench.runner import ROOT
from tools.sitl import missions
from tools.sitl.rig import find_build

_WIDTH, _RATE_HZ, _SEEDS = 320, 15, 3
_TUNED_HZ = 80.0, 10.0


def _reason_to_skip(variable: str) -> str | None:
    if not os.environ.get(variable):
        return f"{variable} is not set. Set it to the folder of a SITL build."
    try:
        find_build(Path(os.environ[variable]))
    except InputError as error:
        return str(error)
    return None


def _measure(name: str, build: str, filters_hz: tuple[float, float] | None, has_compass: bool, seed: int) -> Values:
    """The flight's folder is kept, as its logs explain a failure."""
    out = next(path for number in numbers(1) if not (path := ROOT / "out" / "sitl" / f"{name}-{number}").exists())
    world = missions.world(_WIDTH, _RATE_HZ, seed)
    outcome = missions.fly(name, find_build(Path(build)), world, out, filters_hz, has_compass)
    assert outcome.fusion  # only a Pixhawk leaves no log
    return {
        "hold_m": outcome.hold_m,
        "landing_m": outcome.landing_m,
        "flag_percent": 100 * outcome.fusing_share,
        "fused_percent": 100 * outcome.fusion.fused_share,
        "step_m": outcome.step_m,
        "failsafes": outcome.fusion.failsafes,
        "warned": bool(outcome.warnings),
        "poses_on_radio": outcome.poses_on_radio,
    }


def _share(title: str, key: str, least: float | None = None) -> Measure:
    return Measure(title, key, "%", "worst", better="higher", least=least, floor=3, floor_share=0)


def _group(
    variable: str, name: str, seeds: int, filters_hz: tuple[float, float] | None = None, has_compass: bool = True
) -> Group:
    hold_m = None if name == "gps-loss" else missions.HOLD_TARGET_M  # on GPS it wanders with the GPS
    step_m = missions.STEP_TARGET_M if name == "gps-loss" else None
    measures = (
        Measure("Hold", "hold_m", "m", "worst", most=hold_m, floor=0.05),
        Measure("Landing", "landing_m", "m", "worst", most=missions.LANDING_TARGET_M, floor=0.08),
        Measure("Largest step", "step_m", "m", "worst", most=step_m, floor=0.1),
        _share("Time on our poses", "flag_percent", 100 * missions.FUSING_TARGET),
        _share("Poses fused", "fused_percent"),
        count("Failsafes", "failsafes", most=0),
        Measure("Flights with a warning", "warned", statistic="total", better="neither"),
        count("Poses on the radio", "poses_on_radio", most=0),
    )
    title = name + ", tuned filters" * bool(filters_hz) + ", no compass" * (not has_compass)
    jobs = seeded(_measure, seeds, name, os.environ.get(variable, ""), filters_hz, has_compass)
    return Group(title, "rendered", jobs, measures)


def _benchmark(name: str, title: str, variable: str, has_filters: bool) -> Benchmark:
    groups = [
        _group(variable, mission, _SEEDS, filters_hz)
        for filters_hz in (None, _TUNED_HZ)[: 1 + has_filters]
        for mission in ("square", "gps-loss")
    ]
    groups += [_group(variable, "blackout", 1), _group(variable, "square", 1, has_compass=False)]
    return Benchmark(name, title, groups, partial(_reason_to_skip, variable), runs_alone=True)


PX4 = _benchmark("sitl", "PX4 in the loop", "PX4_SITL", has_filters=False)
ARDUPILOT = _benchmark("sitl-ardupilot", "ArduPilot in the loop", "ARDUPILOT_SITL", has_filters=True)
