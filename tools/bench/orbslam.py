"""Real ORB-SLAM2 tracks of unknown frame, mounting and scale, with their real IMU and a GPS made from the truth."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from heapq import merge

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from companion.config.schema import Config
from companion.geometry.earth import Place
from companion.replay import Pipeline
from companion.report.measures import ate, coverage
from drivers.recordings.text.tum import external_poses, read_tum
from drivers.samples import NS_PER_S, AutopilotSample, Calibration, GpsSample, Trajectory
from tools.bench.data import SHARED, STEREO_CLIP, VICON_FLIGHTS, real
from tools.bench.runs import Run, in_parallel, run_pipeline
from tools.bench.table import Row

_ORIGIN = Place(47.0, 8.0, 400.0)
_NED_FROM_VICON = np.array([1.0, -1.0, -1.0])
_ATE_M, _SCALE_SHARE, _SMOOTHED_M = 0.10, 0.03, 0.02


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
    pipeline = Pipeline(Calibration((), recording.imu_noise), Config(), smooth=True)
    return run_pipeline(pipeline, samples, recording.start_ns), truth


def _rows(case: Case) -> list[Row]:
    run, truth = replay_case(case)
    tracks, times_ns = tracks_of(case), run.trajectory.times_ns
    error_m, smoothed_m = (ate(each, truth) or np.inf for each in (run.trajectory, run.pipeline.navigator.smoothed()))
    ends = times_ns.searchsorted([track.times_ns[-1] for track in tracks], "right") - 1
    shares = [(run.scales[end] or 0) / true_scale(track, truth) - 1 for end, track in zip(ends, tracks, strict=True)]
    breaks_s = [(each - tracks[-1].times_ns[0]) / NS_PER_S for each in run.pipeline.restarts_ns]
    covered = coverage(times_ns, int(tracks[0].times_ns[0]), int(tracks[-1].times_ns[-1]))
    measured = f"{error_m:.3f} m ({smoothed_m:.3f} smoothed), {covered:.0%}, scale {_listed(shares, '+.1%')}"
    scales_met = all(abs(share) <= _SCALE_SHARE for share in shares)
    if not case.gps_hz:
        return [Row(f"{case.flight}, no GPS", f"{measured}, {len(breaks_s)} restarts")]
    if not case.noise_m:
        name = f"{case.flight}, exact positions at 1 Hz"
        return [Row(name, measured, f"smoothed <= {_SMOOTHED_M} m (paper: 0.009)", smoothed_m <= _SMOOTHED_M)]
    if len(tracks) == 1:
        met = error_m <= _ATE_M and scales_met and not breaks_s
        return [Row(f"{case.flight} x {case.factor:g}, seed {case.seed}", measured, f"<= {_ATE_M} m, 3%", met)]
    found = len(breaks_s) == 1 and 0 <= breaks_s[0] < 2
    measured += f", break found after {_listed(breaks_s, '.2f')} s"
    return [Row(f"{case.flight} joined, seed {case.seed}", measured, "one break, both scales 3%", found and scales_met)]


def _listed(values: Sequence[float], form: str) -> str:
    return " / ".join(format(value, form) for value in values)


def run() -> list[Row]:
    first, *joined = VICON_FLIGHTS
    cases = [Case(first, factor) for factor in (1, 0.01, 100)] + [Case(first, seed=seed) for seed in (2, 3)]
    cases += [Case(name, seed=seed) for name in joined for seed in (1, 2, 3)]
    cases += [Case(first, gps_hz=1, noise_m=0), *(Case(name, gps_hz=0) for name in VICON_FLIGHTS)]
    return [row for rows in in_parallel(_rows, cases) for row in rows]
