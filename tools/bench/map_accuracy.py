"""What the map does for the error: over laps, after a blackout, on a second flight, and along a long route."""

import math

import numpy as np

from companion.geometry.earth import Place
from companion.sim.flight import Flight
from drivers.samples import NS_PER_S
from tools.bench.benchmark import Benchmark, Group, Measure, Values, count, seeded
from tools.bench.map_flights import NO_GPS, TRUE_COMPASS, Facing, fly_with_map, hexagon, revisit, whole_flight

_OTHER_LIGHT = {"light": {"gain": 0.6, "shade": 0.3, "shade_m": 6}, "attitude": {"compass_error_deg": 20}}
_SETTLES_S = 0.2  # from a fix's image to the first pose that holds it
_SEEN_SHARE = 0.5  # of the height, or of the scene's depth: a first flight that passed nearer saw the same ground
_SEEN_DEG = 30.0


def _laps(facing: Facing, blind_s: float, seed: int) -> Values:
    route = {"waypoints": hexagon(500 / 3, (4, 6, 8), laps=3), "speed_m_s": 4}
    faults = [{"kind": "camera_blackout", "start_s": 60 + 7 * seed, "duration_s": blind_s}] * bool(blind_s)
    flight = whole_flight(seed, route=route, camera={"facing": facing}, faults=faults, **NO_GPS)
    flown = fly_with_map(flight)
    errors = flown.run.errors(flight)
    covariances = np.array([pose.covariance[6:, 6:] for pose in flown.run.poses])
    squares = np.vecdot(errors, np.linalg.solve(covariances, errors[..., None])[..., 0])
    return {"end_m": float(np.linalg.norm(errors[-1])), "beyond_percent": 100 * float(np.mean(squares > 14.2))}


def _first_sight_s(first: Flight, second: Flight, facing: Facing) -> float:
    """When the second flight first has a view that the first had too, by the truth."""
    before, now = (each.poses(np.arange(0, each.scenario.duration_s, 0.1)) for each in (first, second))
    apart = np.linalg.norm(now.position[:, None] - before.position, axis=2)
    if facing == "down":
        heights_m = first.aircraft.ground_down_m - now.position[:, 2:]
        is_seen = apart < _SEEN_SHARE * heights_m
    else:
        is_seen = (apart < 1.0) & (
            now.rotation[:, :, 0] @ before.rotation[:, :, 0].T > math.cos(math.radians(_SEEN_DEG))
        )
    return 0.1 * float(is_seen.any(1).argmax()) if is_seen.any() else math.inf


def _second_flight(facing: Facing, seed: int) -> Values:
    """Indoors it looks ahead. Outdoors it looks down, and comes from unmapped ground, higher and the other way."""
    is_indoors, camera = facing == "forward", {"facing": facing}
    lap = hexagon(13, (1.2, 1.8, 1.4)) if is_indoors else hexagon(48, (4, 5))
    route = {"waypoints": lap, "speed_m_s": 1 if is_indoors else 2.5}
    scene = {"kind": "room"} if is_indoors else {"boxes": False}
    first = whole_flight(seed, route=route, scene=scene, camera=camera, **NO_GPS, **TRUE_COMPASS)
    forward_m, right_m = (0.5, 2.5) if is_indoors else (-14.0, -4.0)
    onward = [
        {"forward_m": each["forward_m"] - forward_m, "right_m": each["right_m"] - right_m, "up_m": up_m}
        for each, up_m in zip(lap[2:] if is_indoors else lap[5:0:-1], [1.5 if is_indoors else 7] * 5, strict=True)
    ]
    route = {**route, "waypoints": [{"up_m": onward[0]["up_m"], "yaw_deg": 0}, *onward], "land": False}
    second = revisit(first, seed + 100, forward_m, right_m, route=route, camera=camera, **NO_GPS, **_OTHER_LIGHT)
    flown = fly_with_map(second, fly_with_map(first).saved())
    errors = flown.run.errors(second)[flown.run.times_s > flown.localised_s + _SETTLES_S]
    return {
        "found_s": max(flown.localised_s - _first_sight_s(first, second, facing), 0),
        "error_m": float(np.linalg.norm(errors, axis=1).max()) if len(errors) else math.inf,
        "resets": flown.run.poses[-1].reset_counter - flown.run.poses[0].reset_counter,
    }


def _route(seed: int) -> Values:
    corners = (0, 0, 4), (200, 0, 80), (800, 0, 80), (1200, 400, 80), (1200, 1240, 80)
    waypoints = [dict(zip(("forward_m", "right_m", "up_m"), each, strict=True)) for each in corners]
    route = {"waypoints": waypoints, "speed_m_s": 10, "climb_m_s": 2.5, "land": False}
    keys = {"route": route, "camera": {"facing": "down"}, "air": {"random_wind_m_s": 3}}
    first = whole_flight(seed, scene={"kind": "terrain", "relief_m": 4}, **keys)
    second = revisit(first, seed + 100, 0, 0, **keys, **NO_GPS, light={"gain": 0.6})
    saved = fly_with_map(first).saved()
    flown = fly_with_map(second, saved)
    errors = flown.run.errors(second)[flown.run.times_s > flown.localised_s + _SETTLES_S]
    origin = flown.run.estimator.navigator.origin
    if origin is None or not len(errors):
        return dict.fromkeys(("error_m", "on_earth_m", "found_s"), math.inf)
    on_earth = errors + Place(*first.origin).offset_of(Place(*origin))
    return {
        "error_m": float(np.linalg.norm(errors, axis=1).max()),
        "on_earth_m": float(np.linalg.norm(on_earth[:, :2], axis=1).max()),
        "found_s": (flown.tier.fixes[0].time_ns - second.start_ns) / NS_PER_S,
    }


def _of_laps(most_m: float) -> tuple[Measure, ...]:
    return (
        Measure("Worst error at the end", "end_m", "m", "worst", most=most_m, floor=0.02),
        Measure("Beyond 3σ", "beyond_percent", "%", "worst", floor=2),
    )


_FACINGS: tuple[Facing, ...] = "down", "forward"
_OF_SECOND = (
    Measure("Found after", "found_s", "s", "worst", most=3, floor=1),
    Measure("Worst error after that", "error_m", "m", "worst", most=0.15, floor=0.03),
    count("Resets", "resets"),
)
BENCHMARKS = (
    Benchmark(
        "map-laps",
        "Three laps, 500 m in all, with no GPS",
        [
            Group(
                f"Looking {facing}{title}",
                "rendered",
                seeded(_laps, 1 if blind_s else 2, facing, blind_s),
                _of_laps(most_m),
            )
            for title, blind_s, most_m in (("", 0.0, 0.05), (", 20 s blind", 20.0, 0.1))
            for facing in _FACINGS
        ],
        is_long=True,
    ),
    Benchmark(
        "map-second",
        "A second flight from another place, in other light and with a wrong compass",
        [
            Group(title, "rendered", seeded(_second_flight, 3, facing), _OF_SECOND)
            for title, facing in zip(("Outdoors, looking down", "Indoors, looking forward"), _FACINGS, strict=True)
        ],
        is_long=True,
    ),
    Benchmark(
        "map-route",
        "2 km at 80 m, mapped under GPS and flown again without it",
        [
            Group(
                "Over hills",
                "rendered",
                seeded(_route, 1),
                (
                    Measure("Worst error", "error_m", "m", "worst", most=2, floor_share=0.3),
                    Measure("Worst error of latitude and longitude", "on_earth_m", "m", "worst", floor_share=0.3),
                    Measure("Found at", "found_s", "s", "worst", floor=1),
                ),
            )
        ],
        is_long=True,
    ),
)
