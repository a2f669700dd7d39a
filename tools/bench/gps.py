"""Simulated flights with a GPS that misbehaves, and the honesty of the covariance."""

from dataclasses import replace

import numpy as np

from companion.report.measures import ate, coverage
from companion.sim.faults import GpsJump, GpsMultipath, GpsOutage
from companion.sim.scenario import CameraSettings, GpsSettings, OdometrySettings, Scenario
from tools.bench.benchmark import (
    ATE,
    COVERAGE,
    RESETS,
    RESTARTS,
    Benchmark,
    Group,
    Measure,
    Values,
    count,
    seeded,
)
from tools.bench.runs import SOURCES, Source, flight_with, fly, gps_track, loop

_OUTAGE_S = 35.0
_NO_VELOCITY = GpsSettings(has_velocity=False)


def troubled(length_m: float) -> Scenario:
    """Multipath for a sixth of the flight, and later the outage."""
    scenario = loop(length_m, speed_m_s=2.0 if length_m < 200 else 3.0)
    end_s = scenario.duration_s
    faults = (
        GpsMultipath(start_s=0.2 * end_s, duration_s=end_s / 6),
        GpsOutage(start_s=0.45 * end_s, duration_s=_OUTAGE_S),
    )
    return scenario.model_copy(update={"faults": faults})


_FLIGHTS = {
    "150 m": troubled(150),
    "300 m": troubled(300),
    "600 m": troubled(600),
    "300 m, no GPS velocity": troubled(300).model_copy(update={"gps": _NO_VELOCITY}),
    "300 m, GPS states a tenth of its error": loop(300).model_copy(
        update={"gps": GpsSettings(horizontal_error_m=4, vertical_error_m=6, stated_share=0.1)}
    ),
}


def _troubled_flight(name: str, source: Source, seed: int) -> Values:
    flight = flight_with(source, _FLIGHTS[name], seed)
    run, truth = fly(source, flight, smooth=True), flight.truth()
    ours_m, smoothed_m, gps_m = (
        ate(each, truth) or np.inf for each in (run.trajectory, run.estimator.navigator.smoothed(), gps_track(flight))
    )
    return {
        "ate_m": ours_m,
        "smoothed_m": smoothed_m,
        "gps_m": gps_m,
        "over_gps": ours_m / gps_m,
        "step_m": run.largest_step_m(flight),
        "gap_s": np.diff(run.times_s).max(),
        "resets": len({pose.reset_counter for pose in run.poses}) - 1,
        "restarts": len(run.faults),
    }


def _drifting_scale(change: float, seed: int) -> Values:
    scenario = loop(300).model_copy(update={"odometry": OdometrySettings(scale_change=change, drift=0)})
    flight = flight_with("external", scenario, seed)
    run = fly("external", flight)
    true = flight.scenario.odometry.scale * (1 + change * run.times_s / scenario.duration_s)
    errors = np.nan_to_num(np.abs(np.array(run.scales, dtype=float) / true - 1), nan=1.0)[run.times_s > 20]
    return {
        "rms_percent": 100 * np.sqrt(np.mean(errors**2)),
        "worst_percent": 100 * errors.max(),
        "ate_m": ate(run.trajectory, flight.truth()) or np.inf,
        "restarts": len(run.faults),
    }


def _gps_jump(source: Source, has_velocity: bool, seed: int) -> Values:
    jump = GpsJump(start_s=20, duration_s=12, north_m=(5, 30, 10, 200)[seed % 4])
    changes = {"duration_s": 40, "faults": (jump,), "gps": GpsSettings(has_velocity=has_velocity)}
    flight = flight_with(source, loop(300).model_copy(update=changes), seed)
    run = fly(source, flight)
    errors = run.errors(flight)[run.times_s > jump.start_s]
    return {
        "not_rejected": not any(event.text.startswith("GPS rejected") for event in run.estimator.events),
        "restarts": len(run.faults),
        "moved_m": np.linalg.norm(errors - errors[0], axis=1).max(),
    }


_CLEAN = loop(120)
_OUTAGE = _CLEAN.model_copy(update={"faults": (GpsOutage(start_s=20, duration_s=20),)})
_NO_GPS = _CLEAN.model_copy(update={"duration_s": 25, "gps": GpsSettings(rate_hz=0)})
_ONE_CAMERA = {"camera": CameraSettings(stereo=False)}
_NEES_FLIGHTS: dict[str, tuple[Source | None, Scenario]] = {
    "External, 20 s GPS outage": ("external", _OUTAGE),
    "Stereo vio, 20 s GPS outage": ("vio", _OUTAGE),
    "One-camera vio, 20 s GPS outage": ("vio", _OUTAGE.model_copy(update=_ONE_CAMERA)),
    "GPS alone": (None, _CLEAN),
    "Stereo vio, no GPS": ("vio", _NO_GPS),
    "One-camera vio, no GPS": ("vio", _NO_GPS.model_copy(update=_ONE_CAMERA)),
}


def _nees(name: str, seed: int) -> Values:
    source, scenario = _NEES_FLIGHTS[name]
    flight = flight_with(source, scenario, seed)
    run = fly(source, flight)
    errors, covariances = run.errors(flight), np.array([pose.covariance[6:, 6:] for pose in run.poses])
    return {
        "nees": (errors * np.linalg.solve(covariances, errors[..., None])[..., 0]).sum(1).mean(),
        "rms_m": np.sqrt((errors**2).sum(1).mean()),
        "coverage_percent": 100 * coverage(run.trajectory.times_ns, flight.start_ns, flight.end_ns),
    }


def _flight_group(name: str, source: Source, seeds: int, quick: int = 0) -> Group:
    measures = (
        ATE,
        Measure("Smoothed ATE", "smoothed_m", "m"),
        Measure("GPS alone", "gps_m", "m", better="neither"),
        Measure("Worst ATE over the GPS's", "over_gps", statistic="worst", most=0.7, floor_share=0.2),
        Measure("Largest step", "step_m", "m", "worst", most=0.15, floor=0.02, floor_share=0.2),
        Measure("Longest gap", "gap_s", "s", "worst", floor=0.05),
        RESETS,
        RESTARTS,
    )
    return Group(f"{name}, {source}", "simulated", seeded(_troubled_flight, seeds, name, source), measures, quick)


def _scale_group(change: float) -> Group:
    measures = (
        Measure("RMS scale error", "rms_percent", "%", most=5, floor=0.3),
        Measure("Worst scale error", "worst_percent", "%", "worst", floor=1),
        replace(ATE, floor_share=0.2),
        RESTARTS,
    )
    return Group(f"Scale drifts by {change:+.0%}", "simulated", seeded(_drifting_scale, 3, change), measures, quick=1)


def _jump_group(source: Source, has_velocity: bool) -> Group:
    measures = (
        count("Not rejected", "not_rejected", most=0),
        RESTARTS,
        Measure("Error grew", "moved_m", "m", "worst", floor=0.1, floor_share=0.2),
    )
    seeds, quick = (8, 3) if source == "external" else (4, 1)
    title = f"{source}, {'with' if has_velocity else 'no'} GPS velocity"
    return Group(title, "simulated", seeded(_gps_jump, seeds, source, has_velocity), measures, quick)


def _nees_group(name: str) -> Group:
    source, scenario = _NEES_FLIGHTS[name]
    # With no GPS the covariance allows for a rig's calibration errors, of which this one has none.
    least = 1.5 if scenario.gps.rate_hz else None
    measures = (
        Measure("Mean position NEES", "nees", better="nearer 3", least=least, most=6, floor=0.3),
        Measure("RMS error", "rms_m", "m"),
        COVERAGE,
    )
    # One flight's NEES is mostly one draw of the GPS's slow error, so those with GPS need many seeds.
    seeds = 8 if not scenario.gps.rate_hz else 20 if source == "vio" else 30
    return Group(name, "simulated", seeded(_nees, seeds, name), measures, quick=4 if source == "vio" else 12)


BENCHMARKS = (
    Benchmark(
        "gps",
        "Flights with multipath and a GPS outage",
        [
            _flight_group("150 m", "external", 4, quick=3),
            _flight_group("150 m", "vio", 2, quick=2),
            _flight_group("300 m", "external", 3),
            _flight_group("300 m", "vio", 2),
            _flight_group("600 m", "external", 2),
            _flight_group("600 m", "vio", 1),
            _flight_group("300 m, no GPS velocity", "external", 4, quick=2),
            _flight_group("300 m, GPS states a tenth of its error", "external", 3, quick=1),
        ],
    ),
    Benchmark("scale-drift", "An external odometry whose scale drifts", [_scale_group(0.4), _scale_group(-0.4)]),
    Benchmark(
        "gps-jumps",
        "The GPS jumps by 5 to 200 m",
        [_jump_group(source, has_velocity) for source in SOURCES for has_velocity in (True, False)],
    ),
    Benchmark("nees", "Consistency of the position's covariance", [_nees_group(name) for name in _NEES_FLIGHTS]),
)
