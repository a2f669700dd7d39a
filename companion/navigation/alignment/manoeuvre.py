"""Attitude from a manoeuvre, for an aircraft with only an IMU and a GPS: the two must see one change of velocity."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from companion.geometry.rotations import nearest_rotation
from companion.inertial.buffer import ImuBuffer
from companion.inertial.state import GRAVITY, InertialState
from companion.navigation.aids.gps_model import Fix
from companion.navigation.alignment.preintegration import Interval, chained_motion, chained_rotations
from drivers.samples import NS_PER_S

# Any longer, and the unknown gyro bias would tilt the IMU's part too far.
_WINDOW_NS, _LEG_NS = 9 * NS_PER_S // 2, 9 * NS_PER_S // 10
_FEWEST_LEGS = 3
_LEAST_MISFIT_M_S = 0.25
_YAW_KNOWN_TO = math.radians(10)
_MAX_IMU_GAP_S = 0.2


def align_by_manoeuvre(imu: ImuBuffer, fixes: Sequence[Fix]) -> tuple[InertialState, float] | None:
    """The state in NED at the last fix, and its yaw's deviation."""
    ends = [fixes[-1]]
    for fix in reversed(fixes):
        if ends[0].time_ns - fix.time_ns >= _LEG_NS and ends[-1].time_ns - fix.time_ns <= _WINDOW_NS:
            ends.insert(0, fix)
    velocities = np.array([fix.velocity for fix in ends])
    if len(ends) <= _FEWEST_LEGS or not np.isfinite(velocities[:, :2]).all():
        return None
    if imu.longest_gap_s(ends[0].time_ns, ends[-1].time_ns) > _MAX_IMU_GAP_S:
        return None
    velocities, zero = np.nan_to_num(velocities), np.zeros(3)
    durations_s = np.diff([fix.time_ns for fix in ends])[:, None] / NS_PER_S
    theirs = np.diff(velocities, axis=0) - GRAVITY * durations_s
    # A steady acceleration could as well be a tilt, so only its changes show the heading.
    swerve = float(np.linalg.norm((theirs - theirs.sum(0) * durations_s / durations_s.sum())[:, :2]))
    if _YAW_KNOWN_TO * swerve < _LEAST_MISFIT_M_S:
        return None
    intervals = [Interval.of(imu.span(first.time_ns, last.time_ns)) for first, last in pairwise(ends)]
    turns = chained_rotations(intervals, zero)[0]
    ours = np.diff(chained_motion(intervals, turns, zero)[0][..., 0], axis=0)
    first_attitude = nearest_rotation(theirs.T @ ours)
    misfit = math.sqrt(np.mean((theirs - ours @ first_attitude.T)[:, :2] ** 2))
    deviation = max(2 * misfit, _LEAST_MISFIT_M_S) / swerve
    state = InertialState(ends[-1].time_ns, first_attitude @ turns[-1], velocities[-1], zero, zero, zero)
    return (state, deviation) if deviation < _YAW_KNOWN_TO else None
