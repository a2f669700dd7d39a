"""`python -m tools.montecarlo SCENARIO` flies many seeds in parallel, and prints how far off each way ends."""

import argparse
import heapq
import math
import sys
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from pathlib import Path
from unittest import mock

import cv2
import numpy as np

from companion.config.loading import load_config
from companion.config.schema import Config
from companion.estimator import Estimator, Wiring
from companion.sim.faults import GpsOutage
from companion.sim.flight import Flight
from companion.sim.scenario import Scenario, load_scenario
from companion.sim.sensors.tracks import SimulatedTracker
from drivers.errors import InputError
from drivers.samples import NS_PER_S, Array, AutopilotSample, Frame, NavigationPose, OriginSample
from tools.bench.runs import flight_with
from tools.bench.table import Row, show

_ENDS_WITHIN_S, _POSE_RATE_HZ = 1.0, 2.5
_Noted = tuple[int, Array, int]  # time, position and reset counter


@dataclass(frozen=True, slots=True)
class Outcome:
    """At the flight's end, with no fit. The errors are infinite if the poses had stopped."""

    level_share: float  # of the level distance flown since the GPS was lost
    height_m: float
    worst_height_m: float
    restarts: int
    resets: int


def fly_seeds(
    scenario: Scenario, seeds: Sequence[int], configs: Sequence[Config | None], tracks: bool
) -> list[list[Outcome]]:
    """By config, then by seed. A config of None flies without vision. `tracks` are simulated, in place of images."""
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(partial(fly_seed, scenario, configs, tracks), seeds))
    return [list(each) for each in zip(*results, strict=True)]


def described(outcomes: Sequence[Outcome]) -> str:
    shares, heights = np.array([(100 * each.level_share, each.height_m) for each in outcomes]).T
    with np.errstate(invalid="ignore"):
        level = f"mean {shares.mean():.3g} %, deviation {shares.std():.2g}, maximum {shares.max():.3g}"
    counts = f"{sum(each.restarts for each in outcomes)} restarts, {sum(each.resets for each in outcomes)} resets"
    worst_m = max(each.worst_height_m for each in outcomes)
    return f"{level}; height {heights.mean():.1f} m, at worst {worst_m:.1f}; {counts}"


def fly_seed(scenario: Scenario, configs: Sequence[Config | None], tracks: bool, seed: int) -> list[Outcome]:
    """All with vision share one pass, so that the images are drawn once."""
    cv2.setNumThreads(1)
    flight = flight_with(None, scenario, seed)
    estimators = [
        Estimator(
            _sparing(each),
            Wiring(flight.calibration, tracker=SimulatedTracker(flight, each.odometry.features) if tracks else None),
        )
        for each in configs
        if each
    ]
    errors: list[list[_Noted]] = [[] for _ in estimators]
    for sample in (
        _samples(flight, SimulatedTracker(flight).frames() if tracks else flight.frames()) if estimators else ()
    ):
        for estimator, kept in zip(estimators, errors, strict=True):
            if pose := estimator.step(sample):
                kept.append(_noted(pose))
    outcomes = iter(
        [_outcome(flight, kept, len(each.restarts_ns)) for each, kept in zip(estimators, errors, strict=True)]
    )
    return [next(outcomes) if each else _without_vision(flight) for each in configs]


def _sparing(config: Config) -> Config:
    """Fewer poses than an autopilot needs. They are enough to find where a flight ends, and change no estimate."""
    return config.model_copy(update={"output": config.output.model_copy(update={"rate_hz": _POSE_RATE_HZ})})


def _without_vision(flight: Flight) -> Outcome:
    """The filter on IMU, baro and attitude. It would send nothing, and stop after 10 s: here it is made to go on."""
    estimator = Estimator(_sparing(Config()), Wiring(replace(flight.calibration, cameras=())))
    history = estimator.navigator.history
    kept: list[_Noted] = []
    with mock.patch("companion.navigation.tuning.MAX_DEAD_RECKONING_S", math.inf):
        for sample in _samples(flight, ()):
            estimator.step(sample)
            if (ekf := history.latest) and not (kept and ekf.state.time_ns - kept[-1][0] < NS_PER_S // 2):
                kept.append((ekf.state.time_ns, ekf.position, 0))
    return _outcome(flight, kept, 0)


def _samples(flight: Flight, frames: Iterable[Frame]) -> Iterable[AutopilotSample | Frame]:
    streams: list[Iterable[AutopilotSample | Frame]] = [[OriginSample(flight.start_ns, *flight.origin)]]
    return heapq.merge(*streams, flight.autopilot_samples(), frames, key=attrgetter("time_ns"))


def _noted(pose: NavigationPose) -> _Noted:
    return pose.time_ns, pose.position, pose.reset_counter


def _outcome(flight: Flight, kept: Sequence[_Noted], restarts: int) -> Outcome:
    if not kept or flight.end_ns - kept[-1][0] > _ENDS_WITHIN_S * NS_PER_S:
        return Outcome(math.inf, math.inf, math.inf, restarts, 0)
    times_s = np.array([(time_ns - flight.start_ns) / NS_PER_S for time_ns, _, _ in kept])
    true = flight.poses(times_s).position
    errors = np.array([position for _, position, _ in kept]) - true
    lost_s = min((each.start_s for each in flight.scenario.faults if isinstance(each, GpsOutage)), default=0.0)
    flown_m = float(np.linalg.norm(np.diff(true[times_s >= lost_s, :2], axis=0), axis=1).sum())
    heights = np.abs(errors[:, 2])
    resets = int(np.count_nonzero(np.diff([counter for _, _, counter in kept])))
    return Outcome(math.hypot(*errors[-1, :2]) / max(flown_m, 1e-9), heights[-1], heights.max(), restarts, resets)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tools.montecarlo", description=__doc__)
    parser.add_argument("scenario", help="a built-in name or a YAML file")
    parser.add_argument("--seeds", type=int, default=10, metavar="N")
    parser.add_argument("--tracks", action="store_true", help="simulated feature tracks, in place of images")
    parser.add_argument("--texture", type=Path, metavar="PHOTO")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="a config key")
    parser.add_argument("--compare", action="store_true", help="also with priors off, and with no vision")
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error("--seeds must be 1 or more")
    try:
        scenario = load_scenario(options.scenario)
        configs: dict[str, Config | None] = {"As configured": load_config([], options.set)}
        if options.compare:
            configs |= {"Priors off": load_config([], [*options.set, "odometry.priors=off"]), "No vision": None}
        scenario = scenario.with_texture(options.texture) if options.texture else scenario
        results = fly_seeds(scenario, range(options.seeds), list(configs.values()), options.tracks)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    title = f"{options.scenario}: {options.seeds} seeds, {'simulated tracks' if options.tracks else 'rendered'}"
    show(title, [Row(name, described(outcomes)) for name, outcomes in zip(configs, results, strict=True)])
    return 0


if __name__ == "__main__":
    sys.exit(main())
