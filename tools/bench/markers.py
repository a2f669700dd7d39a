"""Scale correction and the landing fix, on rendered out-and-back flights with no GPS."""

import math
from collections.abc import Sequence

import numpy as np

from companion.report.measures import ate, coverage
from companion.sim.flight import Flight
from drivers.samples import NS_PER_S, Array
from tools.bench.accuracy import samples_of
from tools.bench.benchmark import (
    COVERAGE,
    RESETS,
    Benchmark,
    Group,
    Measure,
    Values,
    count,
    seeded,
)
from tools.bench.pad_flights import estimator_over_pad, with_wrong_axes, with_wrong_baseline
from tools.bench.runs import Run, run_estimator

_AXES = "across the track", "down", "along the track"
_AWAY_M = 15.0  # the pad is out of view by then


def _weaving(has_markers: bool, seed: int) -> Values:
    flight = with_wrong_axes(seed)
    run = _fly(flight, has_markers)
    leaving, landed = 100 * _scale_errors(flight, run)
    return {**_accuracy(flight, run), "leaving_percent": leaving.tolist(), "landed_percent": landed.tolist()}


def _climbing(one_way: bool, seed: int) -> Values:
    """The config says that the odometry is metric, so that there is a raw scale to be worse than."""
    flight = with_wrong_axes(seed, True, one_way)
    run = _fly(flight, True, scale=1.0)
    errors, raw = _scale_errors(flight, run)[0], np.abs(1 / np.array(flight.scenario.odometry.axis_scales) - 1)
    return {**_accuracy(flight, run), **dict(zip(_AXES, 100 * errors, strict=True)), "worse": (errors > raw).sum()}


def _landing(lone_marker: bool, has_markers: bool, seed: int) -> Values:
    flight = with_wrong_baseline(seed, lone_marker)
    return _accuracy(flight, _fly(flight, has_markers))


def _fly(flight: Flight, has_markers: bool, scale: float | None = None) -> Run:
    return run_estimator(estimator_over_pad(flight, has_markers, scale), samples_of(flight), flight.start_ns)


def _accuracy(flight: Flight, run: Run) -> Values:
    """The landing error is the last pose's, less the first's: the origin is where tracking started."""
    errors, track = run.errors(flight), run.trajectory
    has_landed = run.times_s[-1] > flight.aircraft.end_s - 0.5
    return {
        "ate_m": ate(track, flight.truth()) or math.inf,
        "landing_cm": 100 * math.dist(errors[-1], errors[0]) if has_landed else math.inf,
        "coverage_percent": 100 * coverage(track.times_ns, flight.start_ns, flight.end_ns),
        "resets": run.poses[-1].reset_counter,
    }


def _scale_errors(flight: Flight, run: Run) -> Array:
    truth = list(flight.external_odometry())
    if not truth:
        return np.empty((2, 0))
    times_s = np.array([(pose.time_ns - flight.start_ns) / NS_PER_S for pose, _ in truth])
    away = int((np.linalg.norm(flight.poses(run.times_s).position[:, :2], axis=1) > _AWAY_M).argmax())
    ours = [run.axis_scales[index] or [run.scales[index] or math.inf] * 3 for index in (away, -1)]
    true = [truth[times_s.searchsorted(run.times_s[index], "right") - 1][1] for index in (away, -1)]
    errors: Array = np.abs(np.array(ours) / true - 1)
    return errors


_ATE = Measure("Median ATE", "ate_m", "m", "median", floor_share=0.25)
_LANDING = (
    Measure("Median landing error", "landing_cm", "cm", "median", most=3, floor=1),
    Measure("Worst landing error", "landing_cm", "cm", "worst", most=10, floor=1.5),
    _ATE,
    COVERAGE,
    RESETS,
)
_SCALE = (
    Measure("Worst axis on leaving the pad", "leaving_percent", "%", "worst", most=2, floor=0.5),
    Measure("Worst axis after landing", "landed_percent", "%", "worst", most=2, floor=0.5),
    *_LANDING[1:],
)
_CLIMB = (
    *(Measure(f"Median error {axis}", axis, "%", "median", floor=0.5) for axis in _AXES),
    count("Axes worse than raw", "worse", most=0),
    *_LANDING[1:3],
)


def _without_targets(measures: Sequence[Measure]) -> list[Measure]:
    return [each.within() for each in measures]


BENCHMARKS = (
    Benchmark(
        "marker-landing",
        "Landing after 150 m on vio with a baseline 5 % wrong",
        [
            Group("One marker", "rendered", seeded(_landing, 5, True, True), _LANDING, quick=1),
            Group("Printed pad", "rendered", seeded(_landing, 3, False, True), _LANDING),
            Group("Markers off", "rendered", seeded(_landing, 2, True, False), _without_targets(_LANDING)),
        ],
        is_long=True,
    ),
    Benchmark(
        "marker-scale",
        "An odometry that is wrong on each axis, with a weaving take-off",
        [
            Group("Markers on", "rendered", seeded(_weaving, 6, True), _SCALE, quick=2),
            Group("Markers off", "rendered", seeded(_weaving, 2, False), _without_targets(_SCALE)),
        ],
    ),
    Benchmark(
        "marker-climb",
        "An odometry that is wrong on each axis, with a straight climb",
        [
            Group("All axes wrong one way", "rendered", seeded(_climbing, 3, True), _CLIMB),
            Group("Each axis wrong either way", "rendered", seeded(_climbing, 3, False), _CLIMB),
        ],
    ),
)
