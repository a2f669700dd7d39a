"""The flights of the map's benchmarks, and one way to fly them."""

import math
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import cv2
import numpy as np

from companion.config.schema import Config
from companion.estimator import Estimator, Input, Wiring
from companion.mapping.atlas import SavedMap
from companion.mapping.file import read_map, write_map
from companion.mapping.tier import MapTier
from companion.sim.flight import Flight
from companion.sim.scenario import Scenario
from drivers.map_records import MapFix, Placement, Snapshot
from drivers.samples import NS_PER_S, Calibration
from tools.bench.accuracy import samples_of
from tools.bench.runs import Run, run_estimator

Facing = Literal["forward", "down"]
NO_GPS = {"gps": {"rate_hz": 0}}
# A first flight's frame is the truth's only if its compass is right.
TRUE_COMPASS = {"attitude": {"compass_error_deg": 0, "wander_deg": 0}}
SMALL_IMAGES = {"width": 320, "height": 200, "rate_hz": 10}  # their snapshots are as large as the usual ones


class WatchedTier(MapTier):
    def __init__(self, given: SavedMap | None = None) -> None:
        super().__init__(given)
        self.fixes: list[MapFix] = []

    def add(self, snapshot: Snapshot, placement: Placement) -> MapFix | None:
        fix = super().add(snapshot, placement)
        self.fixes += [fix] if fix else []
        return fix


@dataclass(frozen=True, slots=True, eq=False)
class MapRun:
    run: Run
    tier: WatchedTier

    @property
    def localised_s(self) -> float:
        found_ns = self.run.estimator.navigator.map.localised_ns
        return math.inf if found_ns is None else (found_ns - self.run.start_ns) / NS_PER_S

    def saved(self) -> SavedMap:
        """By way of its file."""
        with tempfile.TemporaryDirectory() as folder:
            write_map(path := Path(folder) / "flight.map", self.tier.saved())
            return read_map(path)


def run_with_map(
    calibration: Calibration, samples: Iterable[Input], start_ns: int, given: SavedMap | None = None
) -> MapRun:
    tier = WatchedTier(given)
    return MapRun(
        run_estimator(Estimator(Config(), Wiring(calibration, mapper=lambda _: tier)), samples, start_ns), tier
    )


def fly_with_map(flight: Flight, given: SavedMap | None = None) -> MapRun:
    return run_with_map(flight.calibration, samples_of(flight), flight.start_ns, given)


def whole_flight(seed: int, earlier: Flight | None = None, /, **keys: Any) -> Flight:
    """It lasts until 3 s after its route ends."""
    scenario = Scenario.model_validate(keys)
    duration_s = keys.get("duration_s") or Flight(scenario, seed, earlier=earlier).aircraft.end_s + 3
    return Flight(scenario.model_copy(update={"duration_s": duration_s}), seed, earlier=earlier)


def revisit(earlier: Flight, seed: int, forward_m: float, right_m: float, **keys: Any) -> Flight:
    place = {"scenario": "", "seed": earlier.seed, "forward_m": forward_m, "right_m": right_m}
    return whole_flight(seed, earlier, revisit=place, **keys)


def hexagon(length_m: float, heights_m: tuple[float, ...], laps: int = 1) -> list[dict[str, float]]:
    """Waypoints that climb at the start, and come back to it after each lap."""
    radius_m, turns = length_m / 6, np.arange(1, 7) * math.tau / 6
    corners = [
        {"forward_m": radius_m * math.sin(turn), "right_m": radius_m * (1 - math.cos(turn)), "up_m": up_m}
        for turn, up_m in zip(turns.tolist(), np.resize(np.roll(heights_m, -1), 6).tolist(), strict=True)
    ]
    return [{"up_m": heights_m[0], "yaw_deg": 0}, *corners * laps]


def write_pattern(path: Path, kind: str, seed: int) -> Path:
    """A small picture that the simulator repeats over every surface: a tile, a bay of a rack, or rows of a crop."""
    random, side = np.random.default_rng(seed), 256
    picture = np.full((side, side), 120, np.uint8)
    for x, y, size, grey in random.integers([0, 0, 3, 20], [side, side, 22, 235], (150, 4)).tolist():
        if kind == "rows":
            cv2.circle(picture, (x // 64 * 64 + 24 + x % 16, y), size // 2, grey, -1)
        else:
            cv2.rectangle(picture, (x - size, y - size), (x + size // 2, y + size), grey, -1)
    if kind != "rows":
        cv2.rectangle(picture, (0, 0), (side - 1, side - 1), 30, 8)
    cv2.imwrite(str(path), cv2.GaussianBlur(picture, (0, 0), 0.8))
    return path
