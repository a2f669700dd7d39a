"""A GPS or a compass that is wrong while vision is sound: the pose must stay true, and the cause must be named."""

import heapq
from typing import Any

import numpy as np

from companion.config.schema import Config
from companion.estimator import Estimator, Wiring
from companion.report.measures import coverage
from companion.sim.faults import GpsDrag
from companion.sim.flight import Flight
from companion.sim.scenario import AttitudeSettings, CameraSettings, Scenario, load_scenario
from companion.sim.scene.pads import configured_markers
from companion.sim.sensors.tracks import SimulatedTracker
from companion.sim.sensors.views import marker_views
from drivers.samples import FindingCode
from tools.bench.benchmark import COVERAGE, RESTARTS, Benchmark, Group, Measure, Values, seeded
from tools.bench.runs import Run, flight_with, fly, run_estimator

# The seeds take these in turn: a circuit at 4 m/s, a slow one with tight turns, and a hover.
_SCENARIOS = "circuit", "demo", "hover"
_DURATION_S = 30.0
_DRAG_STARTS_S = 10.0, 14.0, 7.0


def _flight(seed: int, stereo: bool, **changes: Any) -> Flight:
    changes = {"duration_s": _DURATION_S, "camera": CameraSettings(stereo=stereo), **changes}
    return flight_with("vio", load_scenario(_SCENARIOS[seed % 3]).model_copy(update=changes), seed)


def _values(flight: Flight, run: Run, code: FindingCode | None, since_s: float = 0.0) -> dict[str, float]:
    """The error has no fit. It is counted from `since_s`, which leaves out the GPS's own error of the origin."""
    errors, codes = run.errors(flight), {event.code for event in run.estimator.events if event.code}
    deviations = np.sqrt([pose.covariance[6:, 6:].trace() for pose in run.poses])
    later = errors[run.times_s >= since_s]
    return {
        "moved_m": float(np.linalg.norm(later - later[0], axis=1).max()),
        "beyond_percent": 100 * float(np.mean(np.linalg.norm(errors, axis=1) > 3 * deviations)),
        "named_percent": 100.0 * (codes == ({code} if code else set())),
        "restarts": len(run.estimator.restarts_ns),
        "coverage_percent": 100 * coverage(run.trajectory.times_ns, flight.start_ns, flight.end_ns),
    }


def clean(stereo: bool, seed: int) -> Values:
    flight = _flight(seed, stereo)
    return _values(flight, fly("vio", flight), None)


def dragged(speed_m_s: float, stereo: bool, seed: int) -> Values:
    drag = GpsDrag(start_s=_DRAG_STARTS_S[seed % 3], north_m_s=speed_m_s)
    flight = _flight(seed, stereo, faults=(drag,))
    return _values(flight, fly("vio", flight), "gps_drift", drag.start_s)


def over_deck(speed_m_s: float, stereo: bool, seed: int) -> Values:
    """The truth is over the deck."""
    flight = _flight(seed, stereo, faults=(GpsDrag(start_s=0, ramp_s=0, north_m_s=speed_m_s),))
    return _values(flight, fly("vio", flight), "moving_scene")


def wrong_compass(error_deg: float, seed: int) -> Values:
    """Never in a hover, where nothing can show it."""
    flight = _flight(seed + seed // 2, True, attitude=AttitudeSettings(compass_error_deg=error_deg))
    return _values(flight, fly("vio", flight), "compass")


def pad_against_compass(error_deg: float, seed: int) -> Values:
    """With no GPS, from a pad whose place and heading are in the config."""
    route = {"waypoints": [{"up_m": 2, "yaw_deg": 0}, {"forward_m": 4, "up_m": 2, "yaw_deg": 0}], "land": False}
    settings = {"duration_s": 14, "route": route, "camera": {"facing": "down"}, "gps": {"rate_hz": 0}, "pads": [{}]}
    flight = flight_with(
        "vio", Scenario.model_validate(settings | {"attitude": {"compass_error_deg": error_deg}}), seed
    )
    first, *others = configured_markers(flight.scenario)
    ((_, pad),) = flight.pads.poses(0)
    place = pad.position + pad.rotation[:, :2] @ first.offset_m
    survey = {
        "position_m": tuple(place.tolist()),
        "rotation_deg": (0.0, 0.0, flight.scenario.heading_deg),
    }
    config, tracker = Config(markers=(first.model_copy(update=survey), *others)), SimulatedTracker(flight)
    wiring = Wiring(flight.calibration, tracker=tracker)
    samples = heapq.merge(flight.autopilot_samples(), tracker.frames(), marker_views(flight), key=lambda s: s.time_ns)
    return _values(flight, run_estimator(Estimator(config, wiring), samples, flight.start_ns), "compass")


def _measures(most_moved_m: float | None) -> tuple[Measure, ...]:
    return (
        Measure("Error grew", "moved_m", "m", "worst", most=most_moved_m, floor=0.2, floor_share=0.2),
        Measure("Beyond three deviations", "beyond_percent", "%", most=2, floor=0.5),
        Measure("Right code", "named_percent", "%", better="higher", least=90, floor_share=0),
        RESTARTS,
        COVERAGE,
    )


def _cameras(stereo: bool) -> str:
    return "stereo" if stereo else "one camera"


BENCHMARK = Benchmark(
    "integrity-gps",
    "A wrong GPS or compass beside sound vision, on simulated tracks",
    [
        *(Group(f"Clean, {_cameras(s)}", "simulated", seeded(clean, 3, s), _measures(None)) for s in (True, False)),
        *(
            Group(
                f"GPS dragged at {speed:g} m/s, {_cameras(stereo)}",
                "simulated",
                seeded(dragged, 3, speed, stereo),
                _measures(3),
                quick=int((speed, stereo) in ((0.5, True), (3, False))),
            )
            for stereo in (True, False)
            for speed in (0.5, 1.0, 3.0)
        ),
        *(
            Group(
                f"Deck at {speed:g} m/s, {_cameras(stereo)}",
                "simulated",
                seeded(over_deck, 3, speed, stereo),
                _measures(None),
                quick=int((speed, stereo) == (2, True)),
            )
            for speed, stereo in ((0.7, True), (2.0, True), (4.0, False))
        ),
        *(
            Group(f"Compass {error:g}° off", "simulated", seeded(wrong_compass, 3, error), _measures(None))
            for error in (20.0, 40.0, 80.0)
        ),
        *(
            Group(f"Pad, compass {error:g}° off", "simulated", seeded(pad_against_compass, 3, error), _measures(0.3), 1)
            for error in (20.0, -40.0)
        ),
    ],
)
