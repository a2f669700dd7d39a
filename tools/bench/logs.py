"""Real autopilot logs, navigated by their IMU, GPS, baro and attitude, against the autopilot's own estimate."""

import math
from functools import partial

import numpy as np

from companion.config.schema import Config
from companion.estimator import Estimator, Wiring
from companion.report.measures import coverage
from drivers.recordings.opening import open_recording
from drivers.samples import NS_PER_S, Calibration
from tools.bench.benchmark import (
    COVERAGE,
    Benchmark,
    Group,
    Measure,
    Values,
)
from tools.bench.data import SHARED, needs
from tools.bench.runs import run_estimator

# With the seconds from the log's start at which the comparison ends.
LOGS = {"px4_quad_fast_hard_ending.ulg": 69.0, "ardupilot_quad_log171.bin": math.inf, "px4_sitl_onboard.tlog": math.inf}
_TITLES = "PX4 quad, until its impact", "ArduCopter, whole", "PX4 SITL, telemetry"


def compare_log(name: str) -> tuple[float, float, float]:
    """RMS and largest distance, with no fit, and the coverage of the time that the autopilot had a position."""
    log = open_recording(SHARED / "data" / "flight_logs" / name)
    reference = log.reference()
    assert reference
    run = run_estimator(Estimator(Config(), Wiring(Calibration((), log.imu_noise))), log.samples(), log.start_ns)
    theirs_s = (reference.times_ns - log.start_ns) / NS_PER_S
    end_s = min(LOGS[name], theirs_s[-1])
    kept = (run.times_s >= theirs_s[0]) & (run.times_s <= end_s)
    theirs = np.column_stack([np.interp(run.times_s[kept], theirs_s, axis) for axis in reference.positions.T])
    distances_m = np.linalg.norm(run.trajectory.positions[kept] - theirs, axis=1)
    covered = coverage(run.trajectory.times_ns, int(reference.times_ns[0]), log.start_ns + round(end_s * NS_PER_S))
    return float(np.sqrt(np.mean(distances_m**2))), float(distances_m.max()), covered


def _measure(name: str) -> Values:
    rms_m, worst_m, covered = compare_log(name)
    return {"rms_m": rms_m, "worst_m": worst_m, "coverage_percent": 100 * covered}


_MEASURES = (
    Measure("RMS distance", "rms_m", "m", most=1.5, floor=0.02),
    Measure("Worst distance", "worst_m", "m", floor=0.05, floor_share=0.2),
    COVERAGE,
)
BENCHMARK = Benchmark(
    "logs",
    "Autopilot logs with no vision, against the autopilot's own estimate",
    [
        Group(title, "simulated" if "sitl" in name else "real", [partial(_measure, name)], _MEASURES, quick=1)
        for title, name in zip(_TITLES, LOGS, strict=True)
    ],
    needs("flight_logs"),
)
