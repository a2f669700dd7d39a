"""No wrong pose on imperfect hardware: each fault is corrected, or the poses stop, and its cause is named."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from tools.bench.altered import ALTER, RENDERED, run_altered
from tools.bench.benchmark import COVERAGE, Benchmark, Data, Group, Job, Measure, Values, count
from tools.bench.data import MONO_CLIP, STEREO_CLIP, needs

_SEEDS = 3
# Each fault from mild to severe, and the codes that name it. The n-th value runs with the n-th seed.
_FAULTS = {
    "jitter": ("2", "15", "30"),
    "time_offset": ("15", "30", "60"),
    "right_late": ("1", "2", "1"),
    "drop": ("25", "50", "75"),
    "frozen": ("1", "3", "6"),
    "focal": ("2", "-10", "10"),
    "no_distortion": ("", "", ""),
    "stereo_rotation": ("0.3,y", "1,x", "2,xyz"),
    "imu_rotation": ("3", "10", "20"),
    "swap": ("", "", ""),
    "imu_rate": ("100,1", "50,1", "25"),
    "imu_filter": ("80,20", "80,10", "80,5"),
    "imu_gaps": ("0.1", "0.2", "0.4"),
    "vibration": ("1.5,1.5", "3,3", "6,6"),
    "clip": ("4", "2", "1.5"),
    "rolling_shutter": ("10", "20", "40"),
    "blur": ("15", "30", "60"),
    "exposure": ("2", "4", "8"),
    "dark": ("0.3", "0.1", "0.05"),
    "covered": ("1", "3", "6"),
    "legs": ("10", "20", "40"),
    "crossing": ("30", "60", "90"),
}
_OF_TWO_CAMERAS = "right_late", "stereo_rotation", "swap"
_BEFORE = {"clip": "vibration=6,6 "}  # a quiet accelerometer never saturates
_CODES = {
    "jitter": {"stamp_jitter"},
    "time_offset": {"time_offset"},
    "right_late": {"stereo_sync"},
    "drop": {"frame_drops"},
    "frozen": {"camera_frozen"},
    "focal": {"lens"},
    "no_distortion": {"lens"},
    "stereo_rotation": {"stereo_extrinsics"},
    "imu_rotation": {"camera_rotation"},
    "swap": {"swapped"},
    "imu_rate": {"vibration", "imu_rate"},
    "imu_filter": {"imu_lag"},
    "imu_gaps": {"imu_gaps"},
    "vibration": {"vibration"},
    "clip": {"imu_clipping", "vibration"},
    "rolling_shutter": {"rolling_shutter"},
    "blur": {"poor_view"},
    "exposure": {"poor_view"},
    "dark": {"poor_view"},
    "covered": {"poor_view"},
    "legs": {"obstruction"},
    "crossing": {"obstruction", "moving_scene"},
}
# These need no correction if the odometry simply bears them. They then do not matter, and need not be named.
_MAY_BE_HARMLESS = "imu_rate", "vibration", "clip", "blur", "exposure", "dark", "legs", "crossing"
_HARMLESS_COVERAGE, _HARMLESS_SHARE = 0.85, 0.55  # the latter is of the error's limit: MH05 reaches 0.53 of it clean
_PAIRS = (
    "focal=5 rolling_shutter=20",
    "jitter=5 time_offset=30",
    "no_distortion imu_rotation=10",
    "imu_filter=80,10 vibration=3,3",
    "drop=25 jitter=5",
    "imu_rate=100 focal=-5",
    "dark=0.1 imu_gaps=0.2",
    "legs=20 time_offset=30",
)
_RECORDINGS: dict[str, tuple[str, Data, float]] = {  # the title, the data, and the limit for the worst error
    STEREO_CLIP: ("MH01", "real", 0.25),
    MONO_CLIP: ("MH05", "real", 0.7),
    RENDERED: ("Room", "rendered", 0.25),
}
# The faults that must leave the aircraft its poses, each with the limit for its worst error if that is a tighter one.
_CORRECTED = (
    (STEREO_CLIP, "focal=5", 0.05),
    (STEREO_CLIP, "no_distortion", 0.05),
    (STEREO_CLIP, "imu_rotation=10", None),
    (STEREO_CLIP, "right_late=1", None),
    (STEREO_CLIP, "imu_filter=80,10", None),
    (MONO_CLIP, "focal=-5", None),
    (MONO_CLIP, "jitter=5", None),
    (MONO_CLIP, "jitter=15", None),
    (MONO_CLIP, "imu_rate=100", None),
    (MONO_CLIP, "vibration=3,3", None),
)


def _measure(name: str, faults: str, seed: int) -> Values:
    run, kinds = run_altered(name, faults, seed), dict(each.partition("=")[::2] for each in faults.split())
    is_harmless = run.coverage > _HARMLESS_COVERAGE and run.worst_m < _HARMLESS_SHARE * _RECORDINGS[name][2]
    mattering = [each for each in kinds if not (is_harmless and each in _MAY_BE_HARMLESS)]
    readout_s = float(kinds.get("rolling_shutter", math.nan)) / 1000
    return {
        "worst_m": run.worst_m,
        "is_wrong": run.worst_m > _RECORDINGS[name][2],
        "coverage_percent": 100 * run.coverage,
        "named_percent": [100.0 * bool(_CODES[each] & run.codes) for each in mattering] or math.nan,
        "findings": len(run.codes),
        "beyond_percent": [100.0 * each for each in run.beyond] or 0.0,
        "readout_percent": 100 * abs(run.readout_s / readout_s - 1),
    }


_WORST = Measure("Worst error", "worst_m", "m", "worst", floor_share=0.5)
_LEAST_COVERAGE = replace(COVERAGE, title="Least coverage", statistic="worst", floor=5)
_NAMED = Measure("Named", "named_percent", "%", better="higher", least=90)
_BEYOND = Measure("Beyond 3σ", "beyond_percent", "%", most=2, floor=1)


def _sweep(name: str, kind: str) -> list[Job]:
    faults = (f"{_BEFORE.get(kind, '')}{kind}={value}".removesuffix("=") for value in _FAULTS[kind])
    return [partial(_measure, name, each, seed) for seed, each in enumerate(faults)]


def _kinds(name: str) -> list[str]:
    return [each for each in _FAULTS if name != MONO_CLIP or each not in _OF_TWO_CAMERAS]


def _swept(name: str, title: str, jobs: Sequence[Job], has_readout: bool = True) -> Group:
    recording, data, limit_m = _RECORDINGS[name]
    measures = [_WORST.within(most=limit_m), count("Runs beyond it", "is_wrong", most=0), COVERAGE, _NAMED, _BEYOND]
    measures += [Measure("Readout error", "readout_percent", "%", "worst", most=20, floor=3)] * has_readout
    return Group(f"{recording}, {title}", data, jobs, measures)


def _groups() -> list[Group]:
    groups = []
    for name, (recording, data, limit_m) in _RECORDINGS.items():
        clean = [partial(_measure, name, "", seed) for seed in range(_SEEDS)]
        measures = _WORST.within(most=limit_m), COVERAGE, _BEYOND, count("Findings", "findings", most=0)
        groups.append(Group(f"{recording}, clean", data, clean, measures, quick=1))
        groups.append(_swept(name, "each fault", [job for kind in _kinds(name) for job in _sweep(name, kind)]))
        pairs = [partial(_measure, name, each, index % _SEEDS) for index, each in enumerate(_PAIRS)]
        groups.append(_swept(name, "pairs", pairs))
    return groups


def _corrected(name: str, fault: str, tighter_m: float | None) -> Group:
    recording, data, limit_m = _RECORDINGS[name]
    measures = _WORST.within(most=tighter_m or limit_m), _LEAST_COVERAGE.within(least=80), _NAMED, _BEYOND
    jobs = [partial(_measure, name, fault, seed) for seed in range(_SEEDS)]
    return Group(f"{recording}, {fault}", data, jobs, measures, quick=1)


def _reason_to_skip() -> str | None:
    return needs(STEREO_CLIP, MONO_CLIP)() or (None if ALTER.is_file() else f"{ALTER}: not found.")


BENCHMARK = Benchmark(
    "integrity",
    "The faults of cheap hardware",
    [*_groups(), *(_corrected(*each) for each in _CORRECTED)],
    _reason_to_skip,
    is_long=True,
)
