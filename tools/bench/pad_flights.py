"""The out-and-back flights of the marker benchmarks, each flown with markers and without on the same images."""

import heapq
import time
from collections.abc import Iterable, Sequence
from operator import attrgetter
from typing import Any

import numpy as np

from companion.config.schema import Config, MarkerConfig
from companion.replay import Pipeline
from companion.sim.flight import Flight
from companion.sim.scenario import PadSettings, Scenario, Waypoint, load_scenario
from companion.sim.scene.pads import configured_markers
from drivers.samples import AutopilotSample, Frame, MarkerView
from tools.bench.runs import Run, flight_with

_LONE_MARKER = PadSettings(markers=(MarkerConfig(dictionary="4X4_50", id=7, size_m=0.5),))
_REST_AFTER_S = 1.0


def with_wrong_axes(seed: int, straight: bool = False, one_way: bool = False) -> Flight:
    """A metric external odometry whose axes are each 10 to 30 % off. One camera watches the pad."""
    random = np.random.default_rng([seed, 1])
    errors = random.uniform(0.1, 0.3, 3) * random.choice([-1, 1], 1 if one_way else 3)
    scenario = load_scenario("pad")
    route = scenario.route
    if straight:
        climb = Waypoint(up_m=8, yaw_deg=0)
        route = route.model_copy(update={"waypoints": (climb, *route.waypoints[5:]), "climb_m_s": 3.0})
    odometry = {"rate_hz": 20.0, "scale": 1.0, "axis_scales": tuple((1 + errors).tolist())}
    camera = scenario.camera.model_copy(update={"stereo": False, "rate_hz": 10.0})
    return _flight(scenario, seed, route=route, odometry=scenario.odometry.model_copy(update=odometry), camera=camera)


def with_wrong_baseline(seed: int, lone_marker: bool = False) -> Flight:
    """The true baseline is 5 % longer or shorter than the calibration's."""
    scenario = load_scenario("pad")
    errors = scenario.rig_errors.model_copy(update={"baseline_scale": 1.05 if seed % 2 else 0.95})
    return _flight(scenario, seed, rig_errors=errors, pads=(_LONE_MARKER,) if lone_marker else scenario.pads)


def fly_with_and_without(flight: Flight, scale: float | None = None) -> tuple[list[Run], list[float]]:
    """With markers, then without; and the CPU seconds of each, less the rendering."""
    is_external = bool(flight.scenario.odometry.rate_hz)
    odometry = {"source": "external" if is_external else "auto", "scale": scale}
    pipelines = [
        Pipeline(
            flight.calibration,
            Config.model_validate({"odometry": odometry, "markers": markers}),
            imu_from_sensor=flight.imu_from_sensor if is_external else None,
        )
        for markers in (configured_markers(flight.scenario), ())
    ]
    streams: list[Iterable[AutopilotSample | Frame]] = [flight.autopilot_samples(), flight.frames()]
    return feed_all(pipelines, heapq.merge(*streams, key=attrgetter("time_ns")), flight.start_ns)


def feed_all(
    pipelines: Sequence[Pipeline], samples: Iterable[AutopilotSample | Frame | MarkerView], start_ns: int
) -> tuple[list[Run], list[float]]:
    runs, costs_s = [Run(each, start_ns, [], [], []) for each in pipelines], [0.0] * len(pipelines)
    order = list(enumerate(runs))
    for sample in samples:
        if isinstance(sample, Frame):
            order.reverse()  # whichever goes second finds the processor's caches warm
        for index, run in order:
            before_s = time.process_time()
            run.feed(sample)
            costs_s[index] += time.process_time() - before_s
    return runs, costs_s


def _flight(scenario: Scenario, seed: int, **changes: Any) -> Flight:
    """The pad lies at any angle."""
    yaw = float(np.random.default_rng([seed, 2]).uniform(0, 360))
    pads = tuple(pad.model_copy(update={"rotation_deg": (0, 0, yaw)}) for pad in changes.pop("pads", scenario.pads))
    scenario = scenario.model_copy(update={**changes, "pads": pads})
    duration_s = Flight(scenario, seed).aircraft.end_s + _REST_AFTER_S
    return flight_with(None, scenario.model_copy(update={"duration_s": duration_s}), seed)
