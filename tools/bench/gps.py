"""Simulated flights with a GPS that misbehaves, and the honesty of the covariance."""

import numpy as np

from companion.report.measures import ate
from companion.sim.faults import Fault, GpsJump, GpsMultipath, GpsOutage
from companion.sim.scenario import GpsSettings, OdometrySettings, Scenario
from tools.bench.runs import SOURCES, Source, flight_with, fly, gps_track, in_parallel, loop
from tools.bench.table import Row

_SEEDS = {"external": 5, "vio": 2}
_RATIO, _STEP_M, _OUTAGE_S = 0.7, 0.15, 35.0
_NEES_SEEDS, _NEES_RANGE = 30, (1.5, 6.0)


def troubled(length_m: float) -> Scenario:
    """Multipath for a sixth of the flight, and later the outage."""
    scenario = loop(length_m, speed_m_s=2.0 if length_m < 200 else 3.0)
    end_s = scenario.duration_s
    faults = (
        GpsMultipath(start_s=0.2 * end_s, duration_s=end_s / 6),
        GpsOutage(start_s=0.45 * end_s, duration_s=_OUTAGE_S),
    )
    return scenario.model_copy(update={"faults": faults})


def _flown(case: tuple[Source, Scenario, int]) -> tuple[float, ...]:
    flight = flight_with(*case)
    run, truth = fly(case[0], flight, smooth=True), flight.truth()
    errors = [
        ate(each, truth) or np.inf for each in (run.trajectory, run.pipeline.navigator.smoothed(), gps_track(flight))
    ]
    resets = len({pose.reset_counter for pose in run.poses}) - 1
    return *errors, run.largest_step_m(flight), np.diff(run.times_s).max(), resets, len(run.faults)


def _flight_row(name: str, source: Source, scenario: Scenario) -> Row:
    results = np.array(in_parallel(_flown, [(source, scenario, seed) for seed in range(_SEEDS[source])]))
    (ours, smoothed, gps), (step_m, gap_s) = results[:, :3].mean(0), results[:, 3:5].max(0)
    ratio, (resets, faults) = (results[:, 0] / results[:, 2]).max(), results[:, 5:].sum(0)
    return Row(
        f"{name}, {source}, {len(results)} seeds",
        f"{ours:.2f} m ({smoothed:.2f} smoothed), GPS {gps:.2f} m, worst ratio {ratio:.2f}; "
        f"step {step_m:.3f} m, gap {gap_s:.2f} s, {resets:.0f} resets, {faults:.0f} restarts",
        f"ratio <= {_RATIO}, step <= {_STEP_M} m",
        bool(ratio <= _RATIO and step_m <= _STEP_M and not faults),
    )


def _scale_errors(case: tuple[float, int]) -> tuple[float, float, float, int]:
    change, seed = case
    scenario = loop(300).model_copy(update={"odometry": OdometrySettings(scale_change=change, drift=0)})
    flight = flight_with("external", scenario, seed)
    run = fly("external", flight)
    true = flight.scenario.odometry.scale * (1 + change * run.times_s / scenario.duration_s)
    errors = np.abs(np.array(run.scales, dtype=float) / true - 1)[run.times_s > 20]
    ratio = (ate(run.trajectory, flight.truth()) or np.inf) / (ate(gps_track(flight), flight.truth()) or np.inf)
    return float(np.sqrt(np.mean(errors**2))), float(errors.max()), ratio, len(run.faults)


def _scale_row(change: float) -> Row:
    rms, worst, ratio, faults = np.array(in_parallel(_scale_errors, [(change, seed) for seed in range(4)])).max(0)
    measured = f"scale off by {rms:.1%} RMS, {worst:.1%} at most; ratio {ratio:.2f}, {faults:.0f} restarts"
    return Row(
        f"Scale drifts {change:+.0%} over 300 m, 4 seeds", measured, "followed: 5% RMS", bool(rms < 0.05 and not faults)
    )


def _jump_result(case: tuple[Source, Scenario, int]) -> tuple[float, int, bool]:
    flight = flight_with(*case)
    run = fly(case[0], flight)
    errors = run.errors(flight)[run.times_s > flight.scenario.faults[0].start_s]
    blamed = any(event.text.startswith("GPS rejected") for event in run.pipeline.events)
    return float(np.linalg.norm(errors - errors[0], axis=1).max()), len(run.faults), blamed


def _jump_row(has_velocity: bool) -> Row:
    cases = []
    for seed in range(20):
        faults: tuple[Fault, ...] = (GpsJump(start_s=20, duration_s=12, north_m=(5, 10, 30, 200)[seed % 4]),)
        changes = {"duration_s": 40, "faults": faults, "gps": GpsSettings(has_velocity=has_velocity)}
        cases.append((SOURCES[seed >= 16], loop(300).model_copy(update=changes), seed))
    moved_m, restarts, blamed = zip(*in_parallel(_jump_result, cases), strict=True)
    return Row(
        f"GPS jumps 5 to 200 m, {'with' if has_velocity else 'no'} velocity, 20 seeds",
        f"blamed on GPS {sum(blamed)} times, {sum(restarts)} restarts, error grew {max(moved_m):.2f} m at most",
        "blamed on GPS",
        all(blamed) and not sum(restarts),
    )


def run_flights() -> list[Row]:
    rows = [_flight_row(f"{length} m", source, troubled(length)) for length in (150, 300, 600) for source in SOURCES]
    no_velocity = troubled(300).model_copy(update={"gps": GpsSettings(has_velocity=False)})
    liar = loop(300).model_copy(update={"gps": GpsSettings(horizontal_error_m=4, vertical_error_m=6, stated_share=0.1)})
    rows += [_flight_row("300 m, no GPS velocity", "external", no_velocity)]
    rows += [_flight_row("300 m, GPS states a tenth of its error", "external", liar)]
    return [*rows, _scale_row(0.4), _scale_row(-0.4), _jump_row(True), _jump_row(False)]


def _nees(case: tuple[Source | None, Scenario, int]) -> float:
    flight = flight_with(*case)
    run = fly(case[0], flight)
    errors, covariances = run.errors(flight), np.array([pose.covariance[6:, 6:] for pose in run.poses])
    return float((errors * np.linalg.solve(covariances, errors[..., None])[..., 0]).sum(1).mean())


def run_nees() -> list[Row]:
    clean = loop(120)
    outage = clean.model_copy(update={"faults": (GpsOutage(start_s=20, duration_s=20),)})
    cases: list[tuple[str, Source | None, Scenario]] = [
        ("external, with a 20 s GPS outage", "external", outage),
        ("vio, with a 20 s GPS outage", "vio", outage),
        ("GPS alone", None, clean),
        ("vio alone", "vio", clean.model_copy(update={"duration_s": 25, "gps": GpsSettings(rate_hz=0)})),
    ]
    rows = []
    for name, source, scenario in cases:
        mean = float(np.mean(in_parallel(_nees, [(source, scenario, seed) for seed in range(_NEES_SEEDS)])))
        low, high = _NEES_RANGE
        # With no GPS the covariance allows for a rig's calibration errors, of which this one has none.
        target = (f"{low} to {high}", low <= mean <= high) if scenario.gps.rate_hz else (f"<= {high}", mean <= high)
        rows.append(Row(f"{name}, {_NEES_SEEDS} seeds", f"{mean:.2f}", *target))
    return rows
