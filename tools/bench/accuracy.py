"""ATE and coverage on the real clips and on images rendered along real flights, and the drift at rest."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from heapq import merge
from itertools import takewhile

import numpy as np

from companion.config.schema import Config
from companion.estimator import Estimator, Wiring
from companion.report.measures import ate, trajectory_of
from companion.sim.faults import Blur
from companion.sim.flight import BaseFlight, Flight
from companion.sim.recorded import RecordedFlight
from companion.sim.scenario import CameraSettings, Scenario, Scenery, load_scenario
from drivers.samples import (
    NS_PER_S,
    AutopilotSample,
    Calibration,
    Frame,
    ImuSample,
    OdometryPose,
    Trajectory,
    VisionResult,
)
from tools.bench.benchmark import (
    ATE,
    COVERAGE,
    RESTARTS,
    Benchmark,
    Data,
    Group,
    Job,
    Measure,
    Values,
    seeded,
)
from tools.bench.data import (
    MONO_CLIP,
    STEREO_CLIP,
    VICON_FLIGHTS,
    WITHOUT_MAP,
    needs,
    real,
    rendered,
    score,
    shared_folder,
)

_STARTS = 6
_STARTS_APART_S = {STEREO_CLIP: 1.0, MONO_CLIP: 2.5}
_DIVERGED_M = 0.5
_REST_S, BLURRED_S = 120.0, 40.0
PERTURBATIONS = "none", "resampled IMU", "scaled IMU", "later frames"
# The flight, the photograph on the walls and its width there, and OpenVINS's ATE on the same images.
BLURRED_ROOMS = {
    "V1_02, drawn texture": (VICON_FLIGHTS[1], None, None, 0.0355),
    "V2_02, village": (VICON_FLIGHTS[2], "village_buildings", None, 0.0411),
    "V1_02, bare fields": (VICON_FLIGHTS[1], "farm_bare_nir", None, 0.0591),
    "V2_02, dirt tracks": (VICON_FLIGHTS[2], "dirt_tracks", None, 0.0490),
    "V1_02, sparse texture": (VICON_FLIGHTS[1], "village_buildings", 80.0, 0.1312),
}
_SHARE_OF_OPENVINS = 0.6


def samples_of(flight: BaseFlight) -> Iterator[AutopilotSample | Frame]:
    streams: list[Iterator[AutopilotSample | Frame]] = [flight.autopilot_samples(), flight.frames()]
    return merge(*streams, key=lambda sample: sample.time_ns)


def first_seconds(flight: BaseFlight, duration_s: float) -> Iterator[AutopilotSample | Frame]:
    return takewhile(lambda each: each.time_ns - flight.start_ns < duration_s * NS_PER_S, samples_of(flight))


def _from_start(name: str, start: int) -> Iterator[AutopilotSample | Frame]:
    first_ns = None
    for sample in real(name).samples():
        first_ns = first_ns or sample.time_ns
        if sample.time_ns - first_ns >= start * _STARTS_APART_S[name] * NS_PER_S:
            yield sample


def _real(name: str, cameras: tuple[int, ...], start: int) -> Values:
    clip = real(name)
    samples = (
        replace(each, images=tuple(each.images[index] for index in cameras)) if isinstance(each, Frame) else each
        for each in _from_start(name, start)
    )
    rig = replace(clip.calibration, cameras=tuple(clip.calibration.cameras[each] for each in cameras))
    return _accuracy(rig, samples, clip.truth())


def perturbed(samples: Iterable[AutopilotSample | Frame], how: str) -> Iterator[AutopilotSample | Frame]:
    """Changes that are far too small to matter to a sound estimator."""
    last: ImuSample | None = None
    for sample in samples:
        if isinstance(sample, Frame):
            yield replace(sample, time_ns=sample.time_ns + 500_000) if how == "later frames" else sample
        elif isinstance(sample, ImuSample) and how == "scaled IMU":
            yield replace(sample, gyro=sample.gyro * 1.001, accel=sample.accel * 1.001)
        elif isinstance(sample, ImuSample) and how == "resampled IMU":
            if last:
                between_ns = (last.time_ns + sample.time_ns) // 2
                yield ImuSample(between_ns, (last.gyro + sample.gyro) / 2, (last.accel + sample.accel) / 2)
            last = sample
        else:
            yield sample


def _perturbed(name: str, how: str, start: int) -> Values:
    clip = real(name)
    values = _accuracy(clip.calibration, perturbed(_from_start(name, start), how), clip.truth(), WITHOUT_MAP)
    return {**values, "whole_percent": math.nan if start else values["coverage_percent"]}


def blurred_room(name: str, photograph: str | None, width_m: float | None, seed: int = 1) -> RecordedFlight:
    texture = shared_folder("terrain") / f"{photograph}.jpg" if photograph else None
    blur = Blur(start_s=0, exposure_s=0.015, defocus_px=0.7)
    return rendered(name, Scenario(scene=Scenery(texture=texture, texture_width_m=width_m), faults=(blur,)), seed)


def _in_blurred_room(name: str, photograph: str | None, width_m: float | None) -> Values:
    flight = blurred_room(name, photograph, width_m)
    return _accuracy(flight.calibration, first_seconds(flight, BLURRED_S), flight.truth(), WITHOUT_MAP)


def _rendered(name: str, duration_s: float = math.inf) -> Values:
    flight = rendered(name)
    return _accuracy(flight.calibration, first_seconds(flight, duration_s), flight.truth())


def _accuracy(
    calibration: Calibration,
    samples: Iterator[AutopilotSample | Frame],
    truth: Trajectory | None,
    config: Config | None = None,
) -> Values:
    assert truth
    results: list[VisionResult] = []
    result = score(Estimator(config or Config(), Wiring(calibration, on_result=results.append)), samples, truth)
    odometry_m = ate(trajectory_of([each for each in results if isinstance(each, OdometryPose)]), truth)
    return {
        "ate_m": result.ate_m,
        "coverage_percent": 100 * result.coverage,
        "over_odometry": result.ate_m / odometry_m if odometry_m else math.inf,
        "restarts": result.restarts,
    }


def _at_rest(stereo: bool, duration_s: float) -> Values:
    changes = {"duration_s": duration_s, "camera": CameraSettings(stereo=stereo)}
    flight = Flight(load_scenario("rest").model_copy(update=changes), seed=1)
    result = score(Estimator(Config(), Wiring(flight.calibration)), samples_of(flight), None)
    positions = np.array([pose.position for pose in result.poses])
    drift_m = float(np.linalg.norm(positions - positions[0], axis=1).max())
    return {"drift_mm": 1000 * drift_m, "coverage_percent": 100 * result.coverage}


_OVER_ODOMETRY = Measure("ATE over the odometry's", "over_odometry", statistic="worst", most=1.1, floor_share=0.05)


def _single(title: str, data: Data, job: Job, ate_m: float, coverage: float, share: float, quick: int = 1) -> Group:
    """One run has no spread of its own, so `share` states it: it is about that of `starts`."""
    measures = replace(ATE, most=ate_m, floor_share=share), replace(COVERAGE, least=coverage), _OVER_ODOMETRY, RESTARTS
    return Group(title, data, [job], measures, quick)


def _from_each_start(title: str, name: str, cameras: tuple[int, ...], quick: int = 0) -> Group:
    measures = (
        Measure("Median ATE", "ate_m", "m", "median"),
        Measure("Worst ATE", "ate_m", "m", "worst", most=_DIVERGED_M, floor_share=0.2),
        replace(COVERAGE, title="Median coverage", statistic="median"),
        replace(COVERAGE, title="Worst coverage", statistic="worst"),
        RESTARTS,
    )
    return Group(title, "real", seeded(_real, _STARTS, name, cameras), measures, quick)


def _with_each_perturbation(title: str, name: str, median_m: float, worst_m: float | None) -> Group:
    """Coverage counts from the clip's own start. That of the shorter runs is in `starts`."""
    measures = (
        Measure("Median ATE", "ate_m", "m", "median", most=median_m),
        Measure("Worst ATE", "ate_m", "m", "worst", most=worst_m, floor_share=0.2),
        Measure("Coverage of the whole clip", "whole_percent", "%", "worst", "higher", 95, floor=1, floor_share=0),
        RESTARTS,
    )
    return Group(
        title, "real", [job for how in PERTURBATIONS for job in seeded(_perturbed, _STARTS, name, how)], measures
    )


def _blurred(title: str, name: str, photograph: str | None, width_m: float | None, openvins_m: float) -> Group:
    measures = replace(ATE, most=round(_SHARE_OF_OPENVINS * openvins_m, 4), floor_share=0.25), COVERAGE, RESTARTS
    return Group(title, "rendered", [partial(_in_blurred_room, name, photograph, width_m)], measures)


_AT_REST = Measure("Farthest from the start", "drift_mm", "mm", most=20, floor=2), COVERAGE.within(least=99)
BENCHMARKS = (
    Benchmark(
        "real",
        "Real images and IMU",
        [
            _single("MH01, stereo", "real", partial(_real, STEREO_CLIP, (0, 1), 0), 0.007, 97, share=0.15),
            _single("MH05, one camera", "real", partial(_real, MONO_CLIP, (0,), 0), 0.108, 93, share=0.5),
        ],
        needs(STEREO_CLIP, MONO_CLIP),
    ),
    Benchmark(
        "starts",
        "Real images and IMU, from several start frames",
        [
            _from_each_start("MH01, stereo", STEREO_CLIP, (0, 1), quick=3),
            _from_each_start("MH01, cam0 alone", STEREO_CLIP, (0,)),
            _from_each_start("MH01, cam1 alone", STEREO_CLIP, (1,)),
            _from_each_start("MH05, one camera", MONO_CLIP, (0,), quick=5),
        ],
        needs(STEREO_CLIP, MONO_CLIP),
    ),
    Benchmark(
        "perturbed",
        "Real images and IMU, from several start frames and with small perturbations, without the map",
        [
            _with_each_perturbation("MH01, stereo", STEREO_CLIP, 0.006, None),
            _with_each_perturbation("MH05, one camera", MONO_CLIP, 0.08, 0.14),
        ],
        needs(STEREO_CLIP, MONO_CLIP),
    ),
    Benchmark(
        "blurred",
        "Blurred stereo images rendered along fast flights, with their real IMU, without the map",
        [_blurred(title, *room) for title, room in BLURRED_ROOMS.items()],
        needs(STEREO_CLIP, "euroc_no_images", "terrain"),
        is_long=True,
    ),
    Benchmark(
        "rendered",
        "Stereo images rendered along real flights, with their real IMU",
        [
            *(_single(name[:5], "rendered", partial(_rendered, name), 0.033, 95, 0.25, 0) for name in VICON_FLIGHTS),
            _single("V1_02, first 30 s", "rendered", partial(_rendered, VICON_FLIGHTS[1], 30), 0.033, 95, 0.25),
        ],
        needs(STEREO_CLIP, "euroc_no_images"),
        is_long=True,
    ),
    Benchmark(
        "rest",
        "At rest on the ground",
        [
            Group(f"{title}, {_REST_S:g} s", "rendered", [partial(_at_rest, stereo, _REST_S)], _AT_REST)
            for title, stereo in (("Stereo", True), ("One camera", False))
        ],
        is_long=True,
    ),
)
