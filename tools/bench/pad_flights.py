"""The out-and-back flights of the marker benchmarks."""

from typing import Any

import numpy as np

from companion.config.schema import Config, MarkerConfig
from companion.estimator import Estimator, Wiring
from companion.sim.flight import Flight
from companion.sim.scenario import PadSettings, Scenario, Waypoint, load_scenario
from companion.sim.scene.pads import configured_markers
from tools.bench.runs import flight_with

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


def estimator_over_pad(
    flight: Flight, has_markers: bool, scale: float | None = None, has_map: bool = True
) -> Estimator:
    is_external = bool(flight.scenario.odometry.rate_hz)
    odometry = {"source": "external" if is_external else "auto", "scale": scale}
    markers = configured_markers(flight.scenario) if has_markers else ()
    config = Config.model_validate({"odometry": odometry, "markers": markers, "map": {"enabled": has_map}})
    return Estimator(config, Wiring(flight.calibration, flight.imu_from_sensor if is_external else None))


def _flight(scenario: Scenario, seed: int, **changes: Any) -> Flight:
    """The pad lies at any angle."""
    yaw = float(np.random.default_rng([seed, 2]).uniform(0, 360))
    pads = tuple(pad.model_copy(update={"rotation_deg": (0, 0, yaw)}) for pad in changes.pop("pads", scenario.pads))
    scenario = scenario.model_copy(update={**changes, "pads": pads})
    duration_s = Flight(scenario, seed).aircraft.end_s + _REST_AFTER_S
    return flight_with(None, scenario.model_copy(update={"duration_s": duration_s}), seed)
