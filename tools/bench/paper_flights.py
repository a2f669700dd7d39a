"""The experiments of the five papers, as near as our data and simulator allow. Each runs its method on and off.

A part that has no config key is switched off by a patch, so that the product needs no flag that nobody should set.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from heapq import merge
from operator import attrgetter
from typing import Any, Literal
from unittest import mock

import numpy as np

from companion.config.schema import Config
from companion.estimator import Estimator, Input, Wiring
from companion.navigation import tuning
from companion.navigation.aids.odometry import Alignment
from companion.navigation.alignment.bootstrap import Bootstrap
from companion.navigation.alignment.spline import GpsTrack
from companion.navigation.alignment.window import GraphWindow
from companion.navigation.monitor import Monitor
from companion.report.measures import ate, coverage, trajectory_of
from companion.sim.faults import Blur, GpsMultipath, GpsOutage, OdometryRunaway, active
from companion.sim.flight import Flight
from companion.sim.recorded import RecordedFlight
from companion.sim.scenario import (
    AttitudeSettings,
    CameraSettings,
    GpsSettings,
    ImuSettings,
    Light,
    OdometrySettings,
    Scenario,
    load_scenario,
)
from companion.sim.sensors.tracks import SimulatedTracker
from companion.vision.tracks import Tracks
from drivers.recordings.text.tum import external_poses
from drivers.samples import (
    NS_PER_S,
    Array,
    AutopilotSample,
    Calibration,
    Frame,
    GpsSample,
    NavigationPose,
    OriginSample,
    Trajectory,
    VisionResult,
    VisualPose,
)
from tools.bench.accuracy import first_seconds, samples_of
from tools.bench.benchmark import Values
from tools.bench.data import STEREO_CLIP, real
from tools.bench.orbslam import Case, fixes_from, tracks_of
from tools.bench.pad_flights import estimator_over_pad, with_wrong_axes
from tools.bench.runs import flight_with, loop, run_estimator
from tools.montecarlo import fly_seed

Part = Literal["GPS status", "pose graph", "monitor", "spline", "scale and drift"]
_TIME = attrgetter("time_ns")


@contextmanager
def switched_off(*parts: Part) -> Iterator[None]:
    add = Bootstrap.add

    def held(*arguments: Any, **keywords: Any) -> Alignment | str:
        found = add(*arguments, **keywords)
        if isinstance(found, str):
            return found
        return replace(found, scale_deviation=0.0, model=found.model._replace(drift=(0.0, 0.0, 0.0)))

    patches: dict[Part, list[tuple[object, str, object]]] = {
        "GPS status": [(tuning, "GPS_GOOD_AND_BAD_M", (math.inf, math.inf))],
        "pose graph": [(GraphWindow, "update", _nothing)],
        "monitor": [(Monitor, "judge", _nothing)],
        "spline": [(GpsTrack, "at", _nothing)],
        # The graph goes too, as it would give the scale its process noise back.
        "scale and drift": [
            (Bootstrap, "add", held),
            (tuning, "EXTERNAL_DRIFT_PER_ROOT_RAD", (0.0, 0.0, 0.0)),
            (GraphWindow, "update", _nothing),
        ],
    }
    with ExitStack() as stack:
        for part in parts:
            for patch in patches[part]:
                stack.enter_context(mock.patch.object(*patch))
        yield


def _nothing(*_: object) -> None:
    return None


def _off_and_on(parts: Iterable[Part], measure: Callable[[], float]) -> Values:
    with switched_off(*parts):
        off = measure()
    return compared(off, measure())


def compared(off: float, on: float, figure: str = "") -> dict[str, float]:
    """A case counts as better or worse only by more than a hundredth, as less is rounding."""
    values = {"off": off, "on": on, "better": on < 0.99 * off, "worse": off < 0.99 * on}
    return {figure + key: float(value) for key, value in values.items()}


def _config(**odometry: object) -> Config:
    """No paper has a map. The lowest rate of poses changes no estimate, and saves time."""
    return Config.model_validate({"odometry": odometry, "map": {"enabled": False}, "output": {"rate_hz": 10}})


def _without_latency(config: Config) -> Config:
    """For fixes that are stamped when they were true."""
    return config.model_copy(update={"gps": config.gps.model_copy(update={"latency_s": 0.0})})


def _side_by_side(estimators: list[Estimator], samples: Iterable[Input]) -> list[list[NavigationPose]]:
    """The samples are made once, as that costs more than the estimators do."""
    poses: list[list[NavigationPose]] = [[] for _ in estimators]
    for sample in samples:
        for estimator, kept in zip(estimators, poses, strict=True):
            if pose := estimator.step(sample):
                kept.append(pose)
    return poses


def _ate_m(poses: list[NavigationPose], truth: Trajectory) -> float:
    return ate(trajectory_of(poses), truth) or math.inf


# Lee and Johnson (2020). The start of V2_02 moves and turns about as fast as their V1_03, of which we have nothing.
_BLURRED_S = 15.0
_DARK_AND_BLURRED = Scenario(
    faults=(Blur(start_s=0, exposure_s=0.02, defocus_px=1.0),), light=Light(gain=0.4), camera=CameraSettings(noise=3)
)


def blurred_room(seed: int) -> Values:
    flight = RecordedFlight(
        real("euroc_no_images/V2_02_medium"), seed, real(STEREO_CLIP).calibration, _DARK_AND_BLURRED
    )
    estimators = [Estimator(_config(outliers=each), Wiring(flight.calibration)) for each in ("reject", "adaptive")]
    off, on = (_ate_m(each, flight.truth()) for each in _side_by_side(estimators, first_seconds(flight, _BLURRED_S)))
    return compared(off, on)


# Dai et al. (2020), trajectory II. Their receiver is good to 3 m, and they use its positions alone.
_VINS = OdometrySettings(scale=1, drift=3.5)  # drifts about as far as VINS-Mono does there
_THEIR_SENSORS: dict[str, object] = {
    "odometry": _VINS,
    "gps": GpsSettings(horizontal_error_m=3 / math.sqrt(2), vertical_error_m=3, has_velocity=False, latency_s=0),
    "imu": ImuSettings(rate_hz=100),
    "attitude": AttitudeSettings(rate_hz=10),
}
_THEIR_FLIGHT_S = 268.0


def past_buildings(seed: int) -> Values:
    """Through a building, where the GPS is 10 m off or absent, and later along its wall, at their times."""
    scenario = loop(300)
    pace = scenario.duration_s / _THEIR_FLIGHT_S
    faults = (
        GpsMultipath(start_s=98 * pace, duration_s=36 * pace, error_m=10),
        GpsOutage(start_s=112 * pace, duration_s=8 * pace),
        GpsMultipath(start_s=164 * pace, duration_s=18 * pace, error_m=5),
    )
    return _fused_with_gps(scenario, ("GPS status", "pose graph", "monitor"), seed, faults=faults)


def failing_odometry(seed: int) -> Values:
    return _fused_with_gps(loop(150), ("monitor",), seed, faults=(OdometryRunaway(start_s=30, duration_s=10),))


def drifting_scale(seed: int) -> Values:
    """With a better receiver than theirs, as the graph never acts on theirs."""
    odometry = _VINS.model_copy(update={"scale_change": -0.6})
    return _fused_with_gps(loop(150), ("pose graph",), seed, odometry=odometry, gps=GpsSettings(latency_s=0))


def _fused_with_gps(route: Scenario, parts: tuple[Part, ...], seed: int, **changes: object) -> Values:
    flight = flight_with("external", route.model_copy(update=_THEIR_SENSORS | changes), seed)
    samples, truth = [with_honest_accuracy(each, flight) for each in flight.autopilot_samples()], flight.truth()

    def measure() -> float:
        wiring = Wiring(replace(flight.calibration, cameras=()), flight.imu_from_sensor)
        estimator = Estimator(_without_latency(_config(scale=1.0)), wiring)
        return _ate_m(run_estimator(estimator, samples, flight.start_ns).poses, truth)

    return _off_and_on(parts, measure)


def with_honest_accuracy(sample: AutopilotSample, flight: Flight) -> AutopilotSample:
    """A receiver that has lost satellites to a building says so, which the simulator's multipath does not."""
    if not isinstance(sample, GpsSample):
        return sample
    time_s = (sample.time_ns - flight.start_ns) / NS_PER_S
    error_m = sum(each.error_m for each in active(flight.scenario.faults, GpsMultipath, time_s))
    level_m, height_m = math.hypot(sample.horizontal_accuracy_m, error_m, error_m), sample.vertical_accuracy_m
    return replace(sample, horizontal_accuracy_m=level_m, vertical_accuracy_m=math.hypot(height_m, error_m))


# Soliman et al. (2023).
def vicon_room(name: str, phase_s: float) -> Values:
    replay, truth = _vicon_replay(name, phase_s)
    return _off_and_on(("scale and drift",), lambda: _ate_m(replay(), truth))


def vicon_start(name: str) -> Values:
    """The share of the track's time that has no pose."""
    replay, truth = _vicon_replay(name, 0.0)
    span_ns = truth.times_ns[[0, -1]].tolist()
    return _off_and_on(("spline",), lambda: 100 * (1 - coverage([each.time_ns for each in replay()], *span_ns)))


def _vicon_replay(name: str, phase_s: float) -> tuple[Callable[[], list[NavigationPose]], Trajectory]:
    """The flight's longest unbroken track, with the true position once a second from `phase_s` on as its GPS."""
    recording, case = real(f"euroc_no_images/{name}"), Case(name, gps_hz=1, noise_m=0)
    whole, track = recording.truth(), max(tracks_of(case), key=lambda each: len(each.times_ns))
    assert whole
    first_ns, last_ns = track.times_ns[[0, -1]].tolist()
    rows = (whole.times_ns >= first_ns + round(phase_s * NS_PER_S)) & (whole.times_ns <= last_ns)
    truth = Trajectory(whole.times_ns[rows], whole.positions[rows], whole.quaternions[rows])
    streams: list[Iterator[AutopilotSample]] = [recording.imu(), fixes_from(truth, case), external_poses(track)]
    samples = [each for each in merge(*streams, key=_TIME) if first_ns <= each.time_ns <= last_ns]
    config, wiring = _without_latency(_config()), Wiring(Calibration((), recording.imu_noise))
    return lambda: run_estimator(Estimator(config, wiring), samples, first_ns).poses, truth


# Lee et al. (2022), case 1.
def over_a_pad(seed: int) -> Values:
    """The odometry is said to be metric, as theirs is."""
    flight = with_wrong_axes(seed)
    estimators = [estimator_over_pad(flight, has_markers, scale=1.0) for has_markers in (False, True)]
    off, on = (_ate_m(each, flight.truth()) for each in _side_by_side(estimators, samples_of(flight)))
    return compared(off, on)


# Gallo and Barrientos (2023).
_SCALE_FOUND_S = 10.0  # by then `vo` has started from the GPS's speed, and needs the navigation tier no longer
_BEFORE_THE_HOVER_S = 100.0


class _SharedTracker:
    """Gives several estimators the same simulated tracks."""

    def __init__(self, tracker: SimulatedTracker) -> None:
        self._tracker = tracker
        self._last: tuple[int, Tracks] | None = None

    def track(self, frame: Frame, previous_from_current: Array) -> Tracks:
        if self._last is None or self._last[0] != frame.time_ns:
            self._last = frame.time_ns, self._tracker.track(frame, previous_from_current)
        return self._last[1]


class _OwnDrift:
    """The errors of `vo` itself at its last pose. Its frame begins level, at any place and heading."""

    def __init__(self) -> None:
        self._ends: list[VisualPose] = []

    def note(self, result: VisionResult) -> None:
        if isinstance(result, VisualPose):
            self._ends[1:] = [result]

    def tilt_deg_and_height_m(self, flight: Flight) -> tuple[float, float]:
        """Infinite unless one map has lasted to the end."""
        ends = self._ends
        if len(ends) < 2 or ends[0].epoch != ends[1].epoch or flight.end_ns - ends[1].time_ns > NS_PER_S:
            return math.inf, math.inf
        true = flight.poses(np.array([(each.time_ns - flight.start_ns) / NS_PER_S for each in ends]))
        down = ends[1].imu_from_camera[:3, :3] @ ends[1].odom_from_camera[2]
        height_m = ends[1].position[2] - ends[0].position[2] - (true.position[1, 2] - true.position[0, 2])
        return math.degrees(math.dist(down, true.rotation[1, 2])), abs(float(height_m))


def wing(scenario: str, navigates: bool, seed: int) -> Values:
    return with_and_without_priors(flight_with(None, load_scenario(scenario), seed), navigates)


def with_and_without_priors(flight: Flight, navigates: bool) -> Values:
    """Unless it `navigates`, the navigation tier is left out once `vo` has its scale, which saves time."""
    simulated = SimulatedTracker(flight, Config().odometry.features)
    tracker, drifts = _SharedTracker(simulated), [_OwnDrift(), _OwnDrift()]
    estimators = [
        Estimator(_config(source="vo", priors=each), Wiring(flight.calibration, tracker=tracker, on_result=drift.note))
        for each, drift in zip(("off", "fixed_wing"), drifts, strict=True)
    ]
    streams: list[Iterable[Input]] = [[OriginSample(flight.start_ns, *flight.origin)], flight.autopilot_samples()]
    last: list[NavigationPose | None] = [None, None]
    for sample in merge(*streams, simulated.frames(), key=_TIME):
        for index, estimator in enumerate(estimators):
            if navigates or sample.time_ns - flight.start_ns < _SCALE_FOUND_S * NS_PER_S:
                last[index] = estimator.step(sample) or last[index]
            else:
                for result in estimator.vision.feed(sample):
                    drifts[index].note(result)
    (tilt_off, height_off), (tilt_on, height_on) = (each.tilt_deg_and_height_m(flight) for each in drifts)
    off, on = (_level_error_percent(flight, each) for each in last)
    level = compared(off, on, "level ") if navigates else {}
    return {**compared(tilt_off, tilt_on, "tilt "), **compared(height_off, height_on, "height "), **level}


def high_on_vio(seed: int) -> Values:
    """The `high` flight up to its final hover, in which `vio` fails."""
    scenario = load_scenario("high").model_copy(update={"duration_s": _BEFORE_THE_HOVER_S})
    configs = [_config(source="vio", priors=each) for each in ("off", "multirotor")]
    (off,), (on,) = (fly_seed(scenario, [each], True, seed) for each in configs)
    return compared(off.height_m, on.height_m, "height ") | compared(
        100 * off.level_share, 100 * on.level_share, "level "
    )


def _level_error_percent(flight: Flight, last: NavigationPose | None) -> float:
    """Of the distance flown since the GPS was lost."""
    if last is None or flight.end_ns - last.time_ns > NS_PER_S:
        return math.inf
    lost_s = min(each.start_s for each in flight.scenario.faults if isinstance(each, GpsOutage))
    path = flight.poses(np.linspace(lost_s, (last.time_ns - flight.start_ns) / NS_PER_S, 2000)).position[:, :2]
    return 100 * math.dist(last.position[:2], path[-1]) / float(np.linalg.norm(np.diff(path, axis=0), axis=1).sum())
