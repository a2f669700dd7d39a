"""What the map costs: CPU in a replay, memory over a long flight, and the time of a query as it grows."""

import time
from collections.abc import Iterable
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from companion.config.schema import Config, MapConfig
from companion.estimator import Estimator, Input, Wiring
from companion.mapping.tier import MapTier
from companion.sim.flight import Flight
from companion.sim.sensors.snapshots import simulated_snapshots
from drivers.samples import Calibration, Frame
from tools.bench.accuracy import first_seconds
from tools.bench.benchmark import Benchmark, Group, Measure, Values, count
from tools.bench.data import MONO_CLIP, STEREO_CLIP, VICON_FLIGHTS, needs, real, rendered
from tools.bench.map_flights import NO_GPS, SMALL_IMAGES, hexagon, revisit, whole_flight

_LOW_OVER_TERRAIN = {"scene": {"kind": "terrain"}, "camera": {**SMALL_IMAGES, "facing": "down"}}
_HEIGHT_M, _SPEED_M_S = 4.0, 3.0  # at which every snapshot becomes a keyframe


def _added(calibration: Calibration, samples: Iterable[Input]) -> Values:
    """With the map and without take turns on the same images, so that both meet the same load."""
    order = [(each, Estimator(Config(map=MapConfig(enabled=each)), Wiring(calibration))) for each in (True, False)]
    spent_s = {True: 0.0, False: 0.0}
    for sample in samples:
        if isinstance(sample, Frame):
            order.reverse()
        for is_enabled, estimator in order:
            before_s = time.process_time()
            estimator.step(sample)
            spent_s[is_enabled] += time.process_time() - before_s
    return {"added_percent": 100 * (spent_s[True] / spent_s[False] - 1)}


def _on_real(name: str) -> Values:
    return _added(real(name).calibration, real(name).samples())


def _on_rendered(name: str) -> Values:
    route = {"waypoints": hexagon(60, (4, 5), laps=2), "speed_m_s": 4}
    flight = whole_flight(0, route=route, camera={"facing": "down"}, **NO_GPS) if name == "laps" else rendered(name)
    return _added(flight.calibration, first_seconds(flight, 45))


def _straight(duration_s: float) -> Flight:
    waypoints = [{"up_m": _HEIGHT_M}, {"forward_m": _SPEED_M_S * duration_s, "up_m": _HEIGHT_M}]
    route = {"waypoints": waypoints, "speed_m_s": _SPEED_M_S, "start_in_air": True, "land": False}
    return whole_flight(0, duration_s=duration_s, route=route, **_LOW_OVER_TERRAIN)


def _resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6


def _long_flight(duration_s: float) -> Values:
    """The same views of a second flight are looked up in the map of the first tenth, and in the whole one."""
    flight = _straight(duration_s)
    snapshots = simulated_snapshots(flight)
    first, before_mb, tier = next(snapshots), _resident_mb(), MapTier()
    tier.add(*first)
    for each in islice(snapshots, round(duration_s / 5)):
        tier.add(*each)
    small = tier.saved()
    for each in snapshots:
        tier.add(*each)
    large, added_mb = tier.saved(), _resident_mb() - before_mb
    route = flight.scenario.route.model_dump()
    later = revisit(flight, 1, 0.0, 0.5, duration_s=duration_s / 30, route=route, **_LOW_OVER_TERRAIN)
    tiers, spent_s = [MapTier(small), MapTier(large)], np.zeros(2)
    for each in simulated_snapshots(later):
        for row, one in enumerate(tiers):
            before_s = time.process_time()
            one.add(*each)
            spent_s[row] += time.process_time() - before_s
    is_found = all(each.extends_given for each in tiers)
    return {
        "keyframes": len(large.keyframes),
        "added_mb": added_mb,
        "ratio": spent_s[1] / spent_s[0] if is_found else np.inf,
    }


def _growth(kind: str) -> Values:
    """Over the last four fifths of five minutes: after two laps of ten, or a minute's hover."""
    lap = [{"up_m": _HEIGHT_M, "hold_s": 400}] if kind == "hover" else hexagon(90, (_HEIGHT_M,), laps=11)
    flight = whole_flight(0, duration_s=300, route={"waypoints": lap, "speed_m_s": _SPEED_M_S}, **_LOW_OVER_TERRAIN)
    tier, sizes = MapTier(), []
    for each in simulated_snapshots(flight):
        tier.add(*each)
        sizes.append((len(tier.atlas.keyframes), len(tier.atlas.graph.edges)))
    keyframes, edges = np.subtract(sizes[-1], sizes[len(sizes) // 4]).tolist()
    return {"keyframes": keyframes, "edges": edges}


_ADDED = Measure("CPU added", "added_percent", "%", most=33.3, floor=4)
BENCHMARKS = (
    Benchmark(
        "map-cost",
        "CPU time that the map adds to a replay",
        [
            Group("MH01, stereo", "real", [partial(_on_real, STEREO_CLIP)], [_ADDED]),
            Group("MH05, one camera", "real", [partial(_on_real, MONO_CLIP)], [_ADDED]),
            Group("V1_02, first 45 s", "rendered", [partial(_on_rendered, VICON_FLIGHTS[1])], [_ADDED]),
            Group("Two low and fast laps", "rendered", [partial(_on_rendered, "laps")], [_ADDED]),
        ],
        needs(STEREO_CLIP, MONO_CLIP, "euroc_no_images"),
    ),
    Benchmark(
        "map-size",
        "The map's memory over 30 minutes of new ground, and the time of a query in it",
        [
            Group(
                "A keyframe from every snapshot",
                "rendered",
                [partial(_long_flight, 1800.0)],
                (
                    Measure("Keyframes", "keyframes", better="neither"),
                    Measure("Memory added", "added_mb", "MB", most=200),
                    Measure("Query, over one in a tenth of the map", "ratio", most=2, floor_share=0.2),
                ),
            )
        ],
        runs_alone=True,
    ),
    Benchmark(
        "map-growth",
        "The map's growth over ground that it holds",
        [
            Group(
                title,
                "rendered",
                [partial(_growth, kind)],
                (count("Keyframes added", "keyframes", 0), count("Edges added", "edges")),
            )
            for title, kind in (("Hovering", "hover"), ("Repeating a lap", "laps"))
        ],
    ),
)
