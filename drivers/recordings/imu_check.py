"""Refuses an IMU table in the wrong units, which would otherwise give a confident and wrong track."""

import math
import re
from itertools import islice

import numpy as np
from scipy.spatial.transform import Rotation

from drivers.errors import InputError
from drivers.recordings.rows import Rows
from drivers.samples import NS_PER_S, STANDARD_GRAVITY, Array

_ROWS_CHECKED, _ROWS_TIMED = 60_000, 2_000
_MAX_RATE_HZ = 20_000
_FASTEST_TURN_RAD_S = 35.0  # 2000 deg/s, where most gyros clip
_WINDOW_S = 4.0
_STEP_S = 0.04


def imu_period_s(table: Rows) -> float:
    return float(np.median(np.diff([row.time_ns for row in islice(table, _ROWS_TIMED)]))) / NS_PER_S


def check_imu(table: Rows) -> None:
    if table.span.rows < 2:
        return
    period_s = imu_period_s(table)
    if not 1 / _MAX_RATE_HZ < period_s < 2:
        raise InputError(f"{table.place}: the stamps give a rate of {1 / period_s:.3g} Hz. They must be nanoseconds.")
    values = np.fromiter((each for row in islice(table, _ROWS_CHECKED) for each in row.numbers), float).reshape(-1, 6)
    gyro, accel = values[:, :3], values[:, 3:]
    columns = ("", "") if table.noun != "row" else (" (columns 2 to 4)", " (columns 5 to 7)")
    force = float(np.median(np.linalg.norm(accel, axis=1)))
    if not STANDARD_GRAVITY / 3 < force < STANDARD_GRAVITY * 10:
        cause = "It seems to be in g: multiply it by 9.80665." if 0.8 < force < 1.5 else "Check its units and columns."
        raise InputError(
            f"{table.place}: the acceleration{columns[1]} is about {force:.3g}, "
            f"but must be in m/s^2 with gravity left in. {cause}"
        )
    titled_degrees = any(re.search(r"deg|dps|°", title.lower()) for title in table.titles[1:4])
    if titled_degrees or np.percentile(np.abs(gyro), 98) > _FASTEST_TURN_RAD_S or _only_fits_degrees(values, period_s):
        raise InputError(f"{table.place}: the gyro{columns[0]} seems to be in deg/s. Convert it to rad/s.")


def _only_fits_degrees(values: Array, period_s: float) -> bool:
    """Turned by the right rates, the specific force averages to gravity. At 57 times those, it tumbles and cancels."""
    per_step, steps = max(1, round(_STEP_S / period_s)), round(_WINDOW_S / max(_STEP_S, period_s))
    windows = len(values) // (per_step * steps)
    if not windows:
        return False
    means = values[: windows * steps * per_step].reshape(windows, steps, per_step, 6).mean(axis=2)
    turns, forces = means[..., :3] * period_s * per_step, means[..., 3:]
    tumbles = _mean_force_g(turns, forces) < 0.7
    return bool(np.mean(tumbles & (_mean_force_g(turns * math.radians(1), forces) > 0.9)) > 0.3)


def _mean_force_g(turns: Array, forces: Array) -> Array:
    """For (window, step, 3) arrays: the size of each window's mean force, in the frame that it starts in."""
    attitude = Rotation.identity(len(turns))
    total = np.zeros((len(turns), 3))
    for step in range(turns.shape[1]):
        attitude = attitude * Rotation.from_rotvec(turns[:, step])
        total += attitude.apply(forces[:, step])
    size: Array = np.linalg.norm(total, axis=1) / (turns.shape[1] * STANDARD_GRAVITY)
    return size
