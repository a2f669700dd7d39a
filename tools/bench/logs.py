"""Real autopilot logs, navigated by their IMU, GPS, baro and attitude, against the autopilot's own estimate."""

import math

import numpy as np

from companion.config.schema import Config
from companion.replay import Pipeline
from companion.report.measures import coverage
from drivers.recordings.opening import open_recording
from drivers.samples import NS_PER_S, Calibration
from tools.bench.data import SHARED
from tools.bench.runs import run_pipeline
from tools.bench.table import Row

# With the seconds from the log's start at which the comparison ends.
LOGS = {"px4_quad_fast_hard_ending.ulg": 69.0, "ardupilot_quad_log171.bin": math.inf, "px4_sitl_onboard.tlog": math.inf}
_LIMIT_M = 1.5


def compare_log(name: str) -> tuple[float, float, float]:
    """RMS and largest distance, with no fit, and the coverage of the time that the autopilot had a position."""
    log = open_recording(SHARED / "data" / "flight_logs" / name)
    reference = log.reference()
    assert reference
    run = run_pipeline(Pipeline(Calibration((), log.imu_noise), Config()), log.samples(), log.start_ns)
    theirs_s = (reference.times_ns - log.start_ns) / NS_PER_S
    end_s = min(LOGS[name], theirs_s[-1])
    kept = (run.times_s >= theirs_s[0]) & (run.times_s <= end_s)
    theirs = np.column_stack([np.interp(run.times_s[kept], theirs_s, axis) for axis in reference.positions.T])
    distances_m = np.linalg.norm(run.trajectory.positions[kept] - theirs, axis=1)
    covered = coverage(run.trajectory.times_ns, int(reference.times_ns[0]), log.start_ns + round(end_s * NS_PER_S))
    return float(np.sqrt(np.mean(distances_m**2))), float(distances_m.max()), covered


def run() -> list[Row]:
    rows = []
    for name in LOGS:
        rms_m, worst_m, covered = compare_log(name)
        measured = f"{rms_m:.2f} m RMS, {worst_m:.2f} m at most, {covered:.1%}"
        rows.append(Row(name, measured, f"<= {_LIMIT_M} m RMS", rms_m <= _LIMIT_M))
    return rows
