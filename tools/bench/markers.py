"""Scale correction and the landing fix, on rendered out-and-back flights with no GPS."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from companion.report.measures import ate, coverage
from companion.sim.flight import Flight
from drivers.samples import NS_PER_S, Array
from tools.bench.pad_flights import fly_with_and_without, with_wrong_axes, with_wrong_baseline
from tools.bench.runs import Run, in_parallel
from tools.bench.table import Row

_SEEDS = range(20)
_AXES = "across the track", "down", "along the track"
_AWAY_M = 15.0  # the pad is out of view by then
_SCALE_WITHIN, _ATE_RATIO = 0.02, 0.5
_MEDIAN_LANDING_M, _WORST_LANDING_M, _ADDED_COST = 0.03, 0.10, 0.10


@dataclass(frozen=True, slots=True, eq=False)
class _Result:
    ate_m: float
    landing_m: float
    coverage: float
    resets: int
    cost_s: float
    # Of an external odometry, as shares: by axis, on leaving the pad and at the end.
    scale_errors: Array


def run_scale() -> list[Row]:
    on, off = _both(partial(_fly_wrong_axes, straight=False))
    rows = []
    for when, name in enumerate(("on leaving the pad", "after the landing")):
        errors, without = (np.array([each.scale_errors[when] for each in results]) for results in (on, off))
        measured = f"{_spread(errors)}; {(errors > _SCALE_WITHIN).sum()} over. Markers off: {_spread(without)}"
        rows.append(Row(f"Axis scales {name}", measured, f"<= {_SCALE_WITHIN:.0%}", errors.max() <= _SCALE_WITHIN))
    ratios = np.array([a.ate_m / b.ate_m for a, b in zip(on, off, strict=True)])
    measured = f"median {np.median(ratios):.2f}, worst {ratios.max():.2f}"
    return [*rows, Row("ATE, on over off", measured, f"<= {_ATE_RATIO}", ratios.max() <= _ATE_RATIO), *_usual(on, off)]


def run_climb(one_way: bool) -> list[Row]:
    """The config says that the odometry is metric, so that there is a raw scale to be worse than."""
    on, off = _both(partial(_fly_wrong_axes, straight=True, one_way=one_way))
    errors, without = (np.array([each.scale_errors[0] for each in results]) for results in (on, off))
    truth = [with_wrong_axes(seed, True, one_way).scenario.odometry.axis_scales for seed in _SEEDS]
    rows = []
    for name, ours, theirs, raw in zip(_AXES, errors.T, without.T, np.abs(1 / np.array(truth).T - 1), strict=True):
        worse = int((ours > raw).sum())
        measured = f"{_spread(ours)}; {worse} worse than raw. Raw: {_spread(raw)}. Markers off: {_spread(theirs)}"
        rows.append(Row(f"Scale {name}", measured, "none worse", not worse))
    return [*rows, *_usual(on, off)]


def run_landing(lone_marker: bool, seeds: int) -> list[Row]:
    on, off = _both(partial(_fly_wrong_baseline, lone_marker=lone_marker), range(seeds))
    errors = [each.landing_m for each in on]
    is_met = bool(np.median(errors) <= _MEDIAN_LANDING_M and max(errors) <= _WORST_LANDING_M)
    rows = _usual(on, off)
    rows[0] = Row(rows[0].name, rows[0].measured, f"<= {_MEDIAN_LANDING_M}, {_WORST_LANDING_M} m", is_met)
    added = sum(each.cost_s for each in on) / sum(each.cost_s for each in off) - 1
    return [*rows, Row("Cost added by markers", f"{added:.1%}", f"<= {_ADDED_COST:.0%}", added <= _ADDED_COST)]


def _both(job: partial[list[_Result]], seeds: range = _SEEDS) -> tuple[list[_Result], list[_Result]]:
    results = in_parallel(job, seeds)
    return [on for on, _ in results], [off for _, off in results]


def _usual(on: Sequence[_Result], off: Sequence[_Result]) -> list[Row]:
    def both(field: str, worst: str = "max") -> str:
        values = [np.array([getattr(each, field) for each in results]) for results in (on, off)]
        return ". Markers off: ".join(
            f"median {np.median(each):.3f}, worst {getattr(each, worst)():.3f}" for each in values
        )

    resets = [sum(each.resets for each in results) for results in (on, off)]
    return [
        Row("Landing error, m", both("landing_m")),
        Row("ATE, m", both("ate_m")),
        Row("Coverage", both("coverage", "min")),
        Row("Resets", f"{resets[0]}. Markers off: {resets[1]}"),
    ]


def _spread(errors: Array) -> str:
    return f"median {np.median(errors):.1%}, worst {errors.max():.1%}"


def _fly_wrong_axes(seed: int, straight: bool, one_way: bool = False) -> list[_Result]:
    return _fly(with_wrong_axes(seed, straight, one_way), 1.0 if straight else None)


def _fly_wrong_baseline(seed: int, lone_marker: bool) -> list[_Result]:
    return _fly(with_wrong_baseline(seed, lone_marker))


def _fly(flight: Flight, scale: float | None = None) -> list[_Result]:
    return [_measured(flight, *pair) for pair in zip(*fly_with_and_without(flight, scale), strict=True)]


def _measured(flight: Flight, run: Run, cost_s: float) -> _Result:
    """The landing error is the last pose's, less the first's: the origin is where tracking started."""
    errors, track = run.errors(flight), run.trajectory
    has_landed = run.times_s[-1] > flight.aircraft.end_s - 0.5
    return _Result(
        ate(track, flight.truth()) or math.inf,
        math.dist(errors[-1], errors[0]) if has_landed else math.inf,
        coverage(track.times_ns, flight.start_ns, flight.end_ns),
        run.poses[-1].reset_counter,
        cost_s,
        _scale_errors(flight, run),
    )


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
