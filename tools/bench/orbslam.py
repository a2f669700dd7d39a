"""Real ORB-SLAM2 tracks of unknown frame, mounting and scale, with their real IMU and a GPS made from the truth."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from heapq import merge

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from companion.config.schema import Config
from companion.estimator import Estimator, Wiring
from companion.geometry.earth import Place
from companion.report.measures import ate, coverage
from drivers.recordings.text.tum import external_poses, read_tum
from drivers.samples import NS_PER_S, AutopilotSample, Calibration, GpsSample, Trajectory
from tools.bench.benchmark import (
    ATE,
    COVERAGE,
    Benchmark,
    Group,
    Measure,
    Values,
    count,
)
from tools.bench.data import SHARED, STEREO_CLIP, VICON_FLIGHTS, needs, real
from tools.bench.runs import Run, run_estimator

_ORIGIN = Place(47.0, 8.0, 400.0)
_NED_FROM_VICON = np.array([1.0, -1.0, -1.0])


@dataclass(frozen=True, slots=True)
class Case:
    flight: str
    factor: float = 1.0
    gps_hz: float = 5.0
    noise_m: float = 0.2
    seed: int = 1


def tracks_of(case: Case) -> list[Trajectory]:
    paths = sorted((SHARED / "data" / "euroc_no_images" / case.flight).glob("orbslam2_mono_kf*.tum"))
    return [replace(track, positions=case.factor * track.positions) for track in map(read_tum, paths)]


def fixes_from(truth: Trajectory, case: Case) -> Iterator[GpsSample]:
    """With no velocity and no latency. The stated accuracy is the noise."""
    if not case.gps_hz:
        return
    random, unknown = np.random.default_rng(case.seed), np.full(3, np.nan)
    for time_ns in range(int(truth.times_ns[0]), int(truth.times_ns[-1]), round(NS_PER_S / case.gps_hz)):
        row = int(truth.times_ns.searchsorted(time_ns - 1_000_000))
        place = _ORIGIN.moved(_NED_FROM_VICON * truth.positions[row] + random.normal(0, case.noise_m, 3))
        where = place.latitude_deg, place.longitude_deg, place.altitude_m
        yield GpsSample(int(truth.times_ns[row]), *where, unknown, case.noise_m, case.noise_m, 3, 12)


def true_scale(track: Trajectory, truth: Trajectory) -> float:
    """Of the similarity that best takes the track to the camera's true path."""
    inside = (track.times_ns >= truth.times_ns[0]) & (track.times_ns <= truth.times_ns[-1])
    times, knots = ((each - truth.times_ns[0]) / NS_PER_S for each in (track.times_ns[inside], truth.times_ns))
    lever = real(STEREO_CLIP).calibration.cameras[0].imu_from_camera[:3, 3]
    true = Slerp(knots, Rotation.from_quat(truth.quaternions, scalar_first=True))(times).apply(lever)
    true += np.column_stack([np.interp(times, knots, axis) for axis in truth.positions.T])
    ours, true = track.positions[inside] - track.positions[inside].mean(0), true - true.mean(0)
    return float((Rotation.align_vectors(true, ours)[0].apply(ours) * true).sum() / (ours**2).sum())


def replay_case(case: Case) -> tuple[Run, Trajectory]:
    recording = real(f"euroc_no_images/{case.flight}")
    truth = recording.truth()
    assert truth
    streams: list[Iterator[AutopilotSample]] = [recording.imu(), fixes_from(truth, case)]
    samples = merge(*streams, *map(external_poses, tracks_of(case)), key=lambda sample: sample.time_ns)
    estimator = Estimator(Config(), Wiring(Calibration((), recording.imu_noise), smooth=True))
    return run_estimator(estimator, samples, recording.start_ns), truth


def _measure(case: Case) -> Values:
    run, truth = replay_case(case)
    tracks, times_ns = tracks_of(case), run.trajectory.times_ns
    error_m, smoothed_m = (ate(each, truth) or np.inf for each in (run.trajectory, run.estimator.navigator.smoothed()))
    ends = times_ns.searchsorted([track.times_ns[-1] for track in tracks], "right") - 1
    shares = [(run.scales[end] or 0) / true_scale(track, truth) - 1 for end, track in zip(ends, tracks, strict=True)]
    breaks_s = [(each - tracks[-1].times_ns[0]) / NS_PER_S for each in run.estimator.restarts_ns]
    covered = coverage(times_ns, int(tracks[0].times_ns[0]), int(tracks[-1].times_ns[-1]))
    return {
        "ate_m": error_m,
        "smoothed_m": smoothed_m,
        "coverage_percent": 100 * covered,
        "scale_percent": 100 * max(map(abs, shares)),
        # Two joined tracks have one break, at which the odometry must restart.
        "wrong_restarts": abs(len(breaks_s) - (len(tracks) - 1)),
        "break_s": breaks_s[0] if breaks_s else math.inf,
    }


_SMOOTHED = Measure("Smoothed ATE", "smoothed_m", "m")
_SCALE = Measure("Worst scale error", "scale_percent", "%", "worst", most=3, floor=0.5)
_WRONG_RESTARTS = count("False or missed restarts", "wrong_restarts", most=0)
_BREAK = Measure("Break found after", "break_s", "s", "worst", least=0, most=2, floor=0.25)
_WHOLE = ATE.within(most=0.1), _SMOOTHED, COVERAGE, _SCALE, _WRONG_RESTARTS
_JOINED = ATE, *_WHOLE[1:], _BREAK
_EXACT = ATE, _SMOOTHED.within(most=0.02), *_WHOLE[2:]
_NO_GPS = ATE, _SMOOTHED, COVERAGE, _SCALE.within(), _WRONG_RESTARTS.within()


def _group(title: str, cases: Sequence[Case], measures: Sequence[Measure], quick: int = 0) -> Group:
    return Group(title, "real", [partial(_measure, case) for case in cases], measures, quick)


def _with_seeds(flight: str) -> list[Case]:
    return [Case(flight, seed=seed) for seed in (1, 2, 3)]


_V1_01, _V1_02, _V2_02 = VICON_FLIGHTS
BENCHMARK = Benchmark(
    "orbslam",
    "Real ORB-SLAM2 tracks and IMU, with a GPS made from the truth",
    [
        _group("V1_01", _with_seeds(_V1_01), _WHOLE, quick=2),
        _group("V1_01, times 0.01 and 100", [Case(_V1_01, factor) for factor in (0.01, 100)], _WHOLE),
        _group("V1_02, two parts joined", _with_seeds(_V1_02), _JOINED, quick=2),
        _group("V2_02, two parts joined", _with_seeds(_V2_02), _JOINED),
        _group("V1_01, exact positions at 1 Hz", [Case(_V1_01, gps_hz=1, noise_m=0)], _EXACT, quick=1),
        _group("V1_01, no GPS", [Case(_V1_01, gps_hz=0)], _NO_GPS),
        _group("V1_02, no GPS", [Case(_V1_02, gps_hz=0)], _NO_GPS),
        _group("V2_02, no GPS", [Case(_V2_02, gps_hz=0)], _NO_GPS, quick=1),
    ],
    needs(STEREO_CLIP, "euroc_no_images"),
)
