"""Faults of the odometry in simulated flight: how soon each is found, and how soon fusing resumes."""

import math
from dataclasses import dataclass, field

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
from tools.bench.runs import Source, flight_with, fly, in_parallel
from tools.bench.table import Row

KINDS = "runaway", "jump", "frozen", "blackout"
_START_S, _LASTS_S, _AFTER_S = 15.0, 4.0, 8.0
_DETECT_S, _RESUME_S, _GAP_S = 2.0, 5.0, 0.1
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
        losses = [each for each in run.pipeline.events if each.text.startswith("Vision tracking lost")]
        found_s = [(each.time_ns - flight.start_ns) / NS_PER_S for each in losses]
    if not found_s or found_s[0] < fault.start_s:
        return Result(math.inf, math.inf, math.inf, math.inf)
    # A restart ends a fault of `vio`. Any later fault means that fusing resumed too soon.
    good_s = found_s[0] if case.source == "vio" and case.kind != "blackout" else fault.start_s + (fault.duration_s or 0)
    resumed_s = fused_s[fused_s > max(good_s, found_s[-1])].min(initial=math.inf) - good_s
    after = times_s > fault.start_s - 0.1
    errors = run.errors(flight)[after]
    moved_m = float(np.linalg.norm(errors - errors[0], axis=1).max())
    return Result(found_s[0] - _wrong_from_s(case, flight), resumed_s, float(np.diff(times_s[after]).max()), moved_m)


def _wrong_from_s(case: Case, flight: Flight) -> float:
    start_s = flight.scenario.faults[0].start_s
    times_s = start_s + np.arange(0, _LASTS_S, 0.01)
    errors_m = np.array([fault_error_m(flight.scenario, time_s) for time_s in times_s])
    if case.kind in ("frozen", "blackout"):
        track = flight.poses(times_s).position
        errors_m = np.linalg.norm(track - track[0], axis=1)
    return float(times_s[(errors_m > 1).argmax()])


def _row(name: str, cases: list[Case], has_targets: bool = True) -> Row:
    results = in_parallel(judge, cases)
    found = [each for each in results if math.isfinite(each.detected_s)]
    detected_s, resumed_s, gap_s, moved_m = (
        max((getattr(each, name) for each in found), default=math.inf) for name in Result.__slots__
    )
    measured = (
        f"found {len(found)}/{len(results)} by {detected_s:+.2f} s, fusing after {resumed_s:.2f} s, "
        f"gap {gap_s:.2f} s, error grew {moved_m:.2f} m"
    )
    if not has_targets:
        return Row(name, measured)
    met = len(found) == len(results) and detected_s <= _DETECT_S and resumed_s <= _RESUME_S and gap_s <= _GAP_S
    return Row(name, measured, f"{_DETECT_S:.0f} s, {_RESUME_S:.0f} s, no gap", met)


def _rows_of(source: Source, seeds: int) -> list[Row]:
    return [
        _row(f"{source}: {kind}, {motion}", [Case(source, kind, motion, seed) for seed in range(seeds)])
        for kind in KINDS
        for motion in ROUTES
    ]


def run_external() -> list[Row]:
    rows = _rows_of("external", 20)
    rows.append(
        _row(
            "external: new frame and scale, straight",
            [Case("external", "new scale", "straight", seed) for seed in range(8)],
        )
    )
    for name, gps in (("no GPS velocity", GpsSettings(has_velocity=False)), ("no GPS", GpsSettings(rate_hz=0))):
        for kind in KINDS:
            cases = [Case("external", kind, "hover", seed, gps) for seed in range(6)]
            rows.append(_row(f"external, {name}: {kind}, hover", cases, has_targets=bool(gps.rate_hz)))
    return rows


def run_vio() -> list[Row]:
    rows = _rows_of("vio", 6)
    rows.append(
        _row(
            "vio, one camera: blackout, straight",
            [Case("vio", "blackout", "straight", seed, stereo=False) for seed in range(6)],
        )
    )
    for kind in KINDS:
        cases = [Case("vio", kind, "straight", seed, GpsSettings(rate_hz=0)) for seed in range(6)]
        rows.append(_row(f"vio, no GPS: {kind}, straight", cases, has_targets=False))
    return rows
