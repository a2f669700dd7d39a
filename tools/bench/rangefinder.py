"""One camera and a rangefinder, with no baro or GPS, switched on in the air."""

import math
from heapq import merge
from operator import attrgetter

import numpy as np

from companion.config.schema import Config
from companion.estimator import Estimator, Wiring
from companion.sim.flight import Flight
from companion.sim.scenario import Platform, Route, Scenario, Scenery, Waypoint, load_scenario
from companion.sim.sensors.tracks import SimulatedTracker
from drivers.samples import Array
from tools.bench.benchmark import RESTARTS, Benchmark, Data, Group, Measure, Values, seeded
from tools.bench.runs import Run, flight_with, run_estimator

_RENDERED_SIZE = {"width": 424, "height": 264}


def hover() -> Scenario:
    """It crosses the step from about 9 to 13 s."""
    return load_scenario("step").model_copy(update={"duration_s": 15.0})


def cruise() -> Scenario:
    """At 80 m and 10 m/s. The step is below it at 10 s."""
    route = Route(
        start_in_air=True, land=False, speed_m_s=10, waypoints=(Waypoint(up_m=80), Waypoint(forward_m=400, up_m=80))
    )
    step = Platform(forward_m=600, length_m=1000, width_m=1000, height_m=1)
    return hover().model_copy(update={"route": route, "scene": Scenery(kind="terrain", platforms=(step,))})


def hills() -> Scenario:
    return cruise().model_copy(update={"scene": Scenery(kind="terrain", relief_m=4)})


_SCENARIOS = {"hover": hover, "cruise": cruise, "hills": hills}
_STEP_S = 8.0, 13.0  # from before the beam reaches the step until after it has crossed


def fly_ranged(flight: Flight, config: Config | None = None, rendered: bool = False) -> Run:
    tracker = None if rendered else SimulatedTracker(flight)
    frames = tracker.frames() if tracker else flight.frames()
    estimator = Estimator(config or Config(), Wiring(flight.calibration, tracker=tracker))
    samples = merge(flight.autopilot_samples(), frames, key=attrgetter("time_ns"))
    return run_estimator(estimator, samples, flight.start_ns)


def scale_error(run: Run, flight: Flight) -> float:
    """As a share: of the best similarity over all poses."""
    ours, true = (each - each.mean(0) for each in (run.trajectory.positions, flight.poses(run.times_s).position))
    return abs(float(np.linalg.svd(ours.T @ true, compute_uv=False).sum() / (true**2).sum()) - 1)


def _height_drift_m(run: Run, flight: Flight) -> Array:
    """Over the seconds in which the step is crossed."""
    errors: Array = np.interp(np.linspace(*_STEP_S), run.times_s, run.errors(flight)[:, 2])
    return errors - float(errors[0])


def _measure(name: str, rendered: bool, seed: int) -> Values:
    """What the step does is the difference from the same flight without it, as the height also drifts by itself."""
    scenario = _SCENARIOS[name]()
    if rendered:
        scenario = scenario.model_copy(update={"camera": scenario.camera.model_copy(update=_RENDERED_SIZE)})
    run = fly_ranged(flight := flight_with(None, scenario, seed), rendered=rendered)
    values = dict.fromkeys(("first_s", "scale_percent", "drift_m", "step_m"), math.inf)
    if run.poses:
        drift_m = _height_drift_m(run, flight)
        values |= {
            "first_s": run.times_s[0],
            "scale_percent": 100 * scale_error(run, flight),
            "drift_m": np.abs(drift_m).max(),
        }
        if scenario.scene.platforms:
            level = scenario.scene.model_copy(update={"platforms": ()})
            flight = flight_with(None, scenario.model_copy(update={"scene": level, "duration_s": _STEP_S[1]}), seed)
            values["step_m"] = np.abs(drift_m - _height_drift_m(fly_ranged(flight, rendered=rendered), flight)).max()
    return values | {"restarts": len(run.estimator.restarts_ns)}


def _group(title: str, name: str, data: Data, seeds: int, quick: int = 0) -> Group:
    measures = [
        Measure("Latest first pose", "first_s", "s", "worst", most=3, floor=0.3),
        Measure("Mean scale error", "scale_percent", "%", most=1, floor=0.2),
        Measure("Worst scale error", "scale_percent", "%", "worst", most=1, floor=0.3),
        *([Measure("Height moved at a 1 m step", "step_m", "m", "worst", most=0.1, floor=0.02)] * (name != "hills")),
        Measure("Height drift in those 5 s", "drift_m", "m", "worst", floor=0.05, floor_share=0.3),
        RESTARTS,
    ]
    return Group(title, data, seeded(_measure, seeds, name, data == "rendered"), measures, quick)


BENCHMARKS = (
    Benchmark(
        "rangefinder",
        "One camera and a rangefinder, switched on in the air with no baro or GPS",
        [
            _group("Hover at 3 m, simulated tracks", "hover", "simulated", 4, quick=1),
            _group("Hover at 3 m", "hover", "rendered", 2),
            _group("Level flight at 80 m, simulated tracks", "cruise", "simulated", 5, quick=1),
            _group("Level flight at 80 m", "cruise", "rendered", 2),
            _group("Over hills at 80 m", "hills", "rendered", 2),
        ],
    ),
)
