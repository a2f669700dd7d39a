"""Faults of the odometry in simulated flight: how soon each is found, and how soon fusing resumes."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import partial

import numpy as np

from companion.sim.faults import (
    CameraBlackout,
    Fault,
    OdometryBlackout,
    OdometryFreeze,
    OdometryJump,
    OdometryRestart,
    OdometryRunaway,
)
from companion.sim.flight import Flight
from companion.sim.scenario import CameraSettings, GpsSettings, Route, Scenario, Waypoint
from companion.sim.sensors.odometry import fault_error_m
from drivers.samples import NS_PER_S
from tools.bench.benchmark import (
    Benchmark,
    Group,
    Measure,
    Values,
    count,
)
from tools.bench.runs import Source, flight_with, fly

KINDS = "runaway", "jump", "frozen", "blackout"
_START_S, _LASTS_S, _AFTER_S = 15.0, 4.0, 8.0
# The hover comes after a short flight, as no scale could be found without one.
ROUTES = {
    "hover": Route(rest_s=1, land=False, waypoints=(Waypoint(up_m=3), Waypoint(forward_m=8, right_m=3, up_m=4))),
    "straight": Route(
        start_in_air=True,
        land=False,
        speed_m_s=4,
        waypoints=tuple(Waypoint(forward_m=50 * leg, up_m=6) for leg in range(6)),
    ),
}


@dataclass(frozen=True, slots=True)
class Case:
    source: Source
    kind: str
    motion: str
    seed: int
    gps: GpsSettings = field(default_factory=GpsSettings)
    stereo: bool = True

    def flight(self) -> Flight:
        start_s = _START_S + 0.05 * self.seed
        blackout = OdometryBlackout if self.source == "external" else CameraBlackout
        faults: dict[str, Fault] = {
            "runaway": OdometryRunaway(
                start_s=start_s, duration_s=_LASTS_S, acceleration_m_s2=(0.3, 0.6, 2)[self.seed % 3]
            ),
            "jump": OdometryJump(start_s=start_s, distance_m=(1.2, 3, 30)[self.seed % 3]),
            "frozen": OdometryFreeze(start_s=start_s, duration_s=_LASTS_S),
            "blackout": blackout(start_s=start_s, duration_s=_LASTS_S),
            "new scale": OdometryRestart(start_s=start_s, scale_factor=(0.1, 0.6, 1.5, 20)[self.seed % 4]),
        }
        scenario = Scenario(
            duration_s=start_s + _LASTS_S + _AFTER_S,
            route=ROUTES[self.motion],
            faults=(faults[self.kind],),
            gps=self.gps,
            camera=CameraSettings(stereo=self.stereo),
        )
        return flight_with(self.source, scenario, self.seed)


@dataclass(frozen=True, slots=True)
class Result:
    detected_s: float  # after the odometry's error passed 1 m; after the fault began if it never does
    resumed_s: float  # after the data were good again
    gap_s: float
    moved_m: float  # how much the fault changed the output's error


def judge(case: Case) -> Result:
    flight = case.flight()
    fault, run = flight.scenario.faults[0], fly(case.source, flight)
    times_s = run.times_s
    fused_s = times_s - np.array([pose.vision_age_s for pose in run.poses])
    found_s = [(each.time_ns - flight.start_ns) / NS_PER_S for each in run.faults]
    if case.kind == "blackout":
        losses = [each for each in run.estimator.events if each.text.startswith("Vision tracking lost")]
        found_s = [(each.time_ns - flight.start_ns) / NS_PER_S for each in losses]
    after = times_s > fault.start_s - 0.1
    errors = run.errors(flight)[after]
    moved_m = float(np.linalg.norm(errors - errors[:1], axis=1).max(initial=0))
    if not found_s or found_s[0] < fault.start_s:
        return Result(math.inf, math.inf, math.inf, moved_m)
    # A restart ends a fault of `vio`. Any later fault means that fusing resumed too soon.
    good_s = found_s[0] if case.source == "vio" and case.kind != "blackout" else fault.start_s + (fault.duration_s or 0)
    resumed_s = fused_s[fused_s > max(good_s, found_s[-1])].min(initial=math.inf) - good_s
    return Result(found_s[0] - _wrong_from_s(case, flight), resumed_s, float(np.diff(times_s[after]).max()), moved_m)


def _wrong_from_s(case: Case, flight: Flight) -> float:
    start_s = flight.scenario.faults[0].start_s
    times_s = start_s + np.arange(0, _LASTS_S, 0.01)
    errors_m = np.array([fault_error_m(flight.scenario, time_s) for time_s in times_s])
    if case.kind in ("frozen", "blackout"):
        track = flight.poses(times_s).position
        errors_m = np.linalg.norm(track - track[0], axis=1)
    return float(times_s[(errors_m > 1).argmax()])


def _measure(case: Case) -> Values:
    """A fault that is missed, or a false alarm before it, is counted, and has no times. Its error still counts."""
    result = judge(case)
    is_missed = not math.isfinite(result.detected_s)
    values = {key: math.nan if is_missed else value for key, value in asdict(result).items()}
    return values | {"missed": is_missed, "moved_m": result.moved_m}


_MEASURES = (
    count("Not found", "missed", most=0),
    Measure("Found after", "detected_s", "s", "worst", most=2, floor=0.25),
    Measure("Fusing after", "resumed_s", "s", "worst", most=5, floor=0.5),
    Measure("Gap", "gap_s", "s", "worst", most=0.1, floor=0.05),
    Measure("Error grew", "moved_m", "m", "worst", floor=0.1, floor_share=0.2),
)
_GPS = {
    "": GpsSettings(),
    ", no GPS velocity": GpsSettings(has_velocity=False),
    ", no GPS": GpsSettings(rate_hz=0),
}


def _group(
    source: Source, kind: str, motions: Sequence[str], seeds: int, quick: int, gps: str = "", stereo: bool = True
) -> Group:
    """The seeds take the motions in turn. With no GPS there are no targets, as only the IMU can show a fault."""
    cases = [Case(source, kind, motions[seed % len(motions)], seed, _GPS[gps], stereo) for seed in range(seeds)]
    measures = _MEASURES if _GPS[gps].rate_hz else [each.within() for each in _MEASURES]
    title = kind.capitalize() + gps + ("" if stereo else ", one camera")
    return Group(title, "simulated", [partial(_measure, case) for case in cases], measures, quick)


BENCHMARKS = (
    Benchmark(
        "faults",
        "Faults of an external odometry: the worst case",
        [
            *(_group("external", kind, list(ROUTES), 12, quick=6 if kind == "runaway" else 3) for kind in KINDS),
            _group("external", "new scale", ["straight"], 8, quick=2),
            *(_group("external", kind, ["hover"], 3, 2 * (kind == "runaway"), ", no GPS velocity") for kind in KINDS),
            *(_group("external", kind, ["hover"], 6, 3 if kind == "runaway" else 1, ", no GPS") for kind in KINDS),
        ],
    ),
    Benchmark(
        "vio-faults",
        "Faults of vio, on simulated tracks: the worst case",
        [
            *(_group("vio", kind, list(ROUTES), 6, quick=3 if kind == "runaway" else 2) for kind in KINDS),
            _group("vio", "blackout", ["straight"], 4, quick=2, stereo=False),
            *(_group("vio", kind, ["straight"], 6, 6 if kind == "runaway" else 1, ", no GPS") for kind in KINDS),
        ],
    ),
)
