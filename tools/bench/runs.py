"""Runs the navigation tier for the fusion benchmarks, and keeps what they measure."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from heapq import merge
from typing import Literal

import numpy as np

from companion.config.schema import Config
from companion.estimator import Estimator, Input, Wiring
from companion.geometry.earth import Place
from companion.navigation.monitor import Fault
from companion.report.measures import trajectory_of
from companion.sim.faults import OdometryFreeze, active
from companion.sim.flight import Flight
from companion.sim.scenario import OdometrySettings, Route, Scenario, Waypoint
from companion.sim.sensors.odometry import fault_error_m
from companion.sim.sensors.tracks import SimulatedTracker
from drivers.samples import (
    NS_PER_S,
    Array,
    AutopilotSample,
    Frame,
    GpsSample,
    NavigationPose,
    OdometryPose,
    OriginSample,
    Trajectory,
    VisionResult,
)

Source = Literal["external", "vio"]
SOURCES: tuple[Source, ...] = "external", "vio"
_EXTERNAL = OdometrySettings(rate_hz=10, scale=3.7)


@dataclass(frozen=True, slots=True, eq=False)
class Run:
    estimator: Estimator
    start_ns: int
    poses: list[NavigationPose]
    scales: list[float | None]  # at each pose
    axis_scales: list[list[float] | None]

    def feed(self, sample: Input) -> None:
        if pose := self.estimator.step(sample):
            self.poses.append(pose)
            self.scales.append(self.estimator.navigator.scale)
            self.axis_scales.append(self.estimator.navigator.axis_scales)

    @property
    def trajectory(self) -> Trajectory:
        return trajectory_of(self.poses)

    @property
    def times_s(self) -> Array:
        return np.array([(pose.time_ns - self.start_ns) / NS_PER_S for pose in self.poses])

    @property
    def faults(self) -> list[Fault]:
        return list(self.estimator.navigator.faults)

    def errors(self, flight: Flight) -> Array:
        """With no fit."""
        return np.array([pose.position for pose in self.poses]) - flight.poses(self.times_s).position

    def largest_step_m(self, flight: Flight) -> float:
        """From one pose to the next, less the true motion."""
        return float(np.linalg.norm(np.diff(self.errors(flight), axis=0), axis=1).max())


def run_estimator(estimator: Estimator, samples: Iterable[Input], start_ns: int) -> Run:
    run = Run(estimator, start_ns, [], [], [])
    for sample in samples:
        run.feed(sample)
    return run


def flight_with(source: Source | None, scenario: Scenario, seed: int) -> Flight:
    """Each seed has its own heading, and a compass error of 2 degrees RMS."""
    random = np.random.default_rng(seed)
    attitude = scenario.attitude
    if "compass_error_deg" not in attitude.model_fields_set:
        attitude = attitude.model_copy(update={"compass_error_deg": random.normal(0, 2)})
    odometry = scenario.odometry
    if source == "external":
        odometry = _EXTERNAL.model_copy(update=odometry.model_dump(exclude_unset=True))
    changes = {"heading_deg": random.uniform(0, 360), "attitude": attitude, "odometry": odometry}
    return Flight(scenario.model_copy(update=changes), seed)


def estimator_for(
    source: Source | None, flight: Flight, smooth: bool = False
) -> tuple[Estimator, Iterator[AutopilotSample | Frame]]:
    """`vio` runs on simulated tracks. An external odometry's mounting and scale are not told."""
    samples = merge([OriginSample(flight.start_ns, *flight.origin)], flight.autopilot_samples(), key=_time_of)
    if source != "vio":
        return Estimator(Config(), Wiring(replace(flight.calibration, cameras=()), smooth=smooth)), samples
    tracker = SimulatedTracker(flight)
    wiring = Wiring(flight.calibration, smooth=smooth, tracker=tracker, alter_result=_vio_faults(flight))
    return Estimator(Config(), wiring), merge(samples, tracker.frames(), key=_time_of)


def fly(source: Source | None, flight: Flight, smooth: bool = False) -> Run:
    return run_estimator(*estimator_for(source, flight, smooth), flight.start_ns)


def gps_track(flight: Flight) -> Trajectory:
    """Each fix at the time when it was true, which favours the GPS."""
    origin, latency_ns = Place(*flight.origin), round(flight.scenario.gps.latency_s * NS_PER_S)
    fixes = [each for each in flight.autopilot_samples() if isinstance(each, GpsSample)]
    positions = [origin.offset_of(Place(fix.latitude_deg, fix.longitude_deg, fix.altitude_m)) for fix in fixes]
    times_ns = np.array([fix.time_ns - latency_ns for fix in fixes])
    return Trajectory(times_ns, np.array(positions), np.tile([1.0, 0, 0, 0], (len(fixes), 1)))


def loop(length_m: float, speed_m_s: float = 3.0, laps: int = 1) -> Scenario:
    """Take-off, then a hexagon of this length at 4 to 8 m."""
    side_m = length_m / 6
    corners = [(side_m * math.sin(turn), side_m * (1 - math.cos(turn))) for turn in np.arange(6) * math.tau / 6]
    waypoints = [Waypoint(forward_m=x, right_m=y, up_m=4 + 2 * (index % 3)) for index, (x, y) in enumerate(corners)]
    route = Route(waypoints=(*waypoints, waypoints[0])[: 6 + (laps == 1)], speed_m_s=speed_m_s, laps=laps, land=False)
    return Scenario(duration_s=laps * length_m / speed_m_s + 8, route=route)


def _time_of(sample: AutopilotSample | Frame) -> int:
    return sample.time_ns


def _vio_faults(flight: Flight) -> Callable[[VisionResult], VisionResult]:
    """The scenario's odometry faults are laid on `vio`'s output. As with a real one, a restart ends them."""
    scenario = flight.scenario
    sound: list[OdometryPose] = []

    def spoilt(sample: VisionResult) -> VisionResult:
        if isinstance(sample, OdometryPose):
            time_s = (sample.time_ns - flight.start_ns) / NS_PER_S
            error_m, is_frozen = fault_error_m(scenario, time_s), active(scenario.faults, OdometryFreeze, time_s)
            if not (error_m or is_frozen):
                sound[:] = [sample]
            elif sample.epoch == sound[0].epoch and is_frozen:
                sample = replace(sound[0], time_ns=sample.time_ns)
            elif sample.epoch == sound[0].epoch:
                away = np.array([math.cos(flight.seed), math.sin(flight.seed), 0])
                speed = min((fault_error_m(scenario, time_s + 1e-3) - error_m) / 1e-3, 100)
                sample = replace(
                    sample, position=sample.position + error_m * away, velocity=sample.velocity + speed * away
                )
        return sample

    return spoilt
