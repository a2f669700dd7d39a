"""Builds the pose graph of some keyframes."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from companion.geometry.rotations import log_so3
from companion.navigation.aids.attitude import DEVIATION, Attitude
from companion.navigation.aids.baro import Height, walk_variance
from companion.navigation.aids.gps_model import Fix
from companion.navigation.aids.gps_noise import CORRELATION_S
from companion.navigation.alignment import factors
from companion.navigation.alignment.factors import Indices, Unknowns, columns_of
from companion.navigation.alignment.keyframes import Keyframe, Keyframes, PadReading, Reading
from companion.navigation.alignment.solver import Solver
from companion.navigation.filter import NavigationFilter
from companion.navigation.layout import COMPASS_BIAS, EARTH, GPS_LATENCY
from drivers.samples import NS_PER_S, Array

_LOOSE = 100.0
_MOST_CARRIED_BACK = 0.95
_FILTER_ATTITUDE_DEVIATIONS = np.array([0.02, 0.02, 3.0])
_FILTER_SPEED_ERRORS_LAST_S, _FILTER_SCALE_ERRORS_LAST_S = 2.0, 30.0
_YAW_BIAS_DEVIATION, _LATENCY_DEVIATION_S = 0.1, 0.05
_FROZEN_M, _FROZEN_RAD = 1e-4, 0.05


class PoseGraph(Solver):
    def __init__(self, keyframes: Keyframes, running: NavigationFilter, scale_unrest: float = 1.0) -> None:
        """`running` is the latest filter. `scale_unrest` multiplies the variance of the scale's walk."""
        self._frames = frames = keyframes.frames
        self._times_s = np.array([each.time_ns - frames[0].time_ns for each in frames]) / NS_PER_S
        self._all, self._earth = np.arange(len(frames)), running.values[EARTH]
        shared = running.values[[COMPASS_BIAS, GPS_LATENCY]]
        filtered = np.zeros((len(frames), factors.PER_KEYFRAME))
        attitudes = np.array([each.attitude for each in frames])
        filtered[:, factors.ATTITUDE] = log_so3(attitudes)
        filtered[:, factors.POSITION] = [each.position for each in frames]
        filtered[:, factors.SCALE] = [[each.log_scale] for each in frames]
        first = [row if each.solution is None else each.solution for each, row in zip(frames, filtered, strict=True)]
        super().__init__(Unknowns(np.append(first, shared)), [])
        plain = columns_of(self._all, slice(factors.POSITION.start, factors.PER_KEYFRAME)).ravel()
        ends = len(self.unknowns.vector) + np.array([factors.YAW_BIAS, factors.GPS_LATENCY])
        self.factors += [
            # The filter's tilt stands for the accelerometer. The loose rest only keeps the graph solvable.
            factors.Attitudes(self._all, attitudes, _FILTER_ATTITUDE_DEVIATIONS, has_yaw_bias=False),
            factors.Priors(plain, filtered.ravel()[plain], np.full(len(plain), _LOOSE)),
            factors.Priors(ends, shared, np.array([_YAW_BIAS_DEVIATION, _LATENCY_DEVIATION_S])),
        ]
        self._add_steps(scale_unrest)
        self._add_fixes([each for each in keyframes.readings if isinstance(each.measurement, Fix)])
        self._add_heights([each for each in keyframes.readings if isinstance(each.measurement, Height)])
        self._add_attitudes([each for each in keyframes.readings if isinstance(each.measurement, Attitude)])

    def freeze_first(self) -> None:
        """The oldest keyframe stands for all before it. Its attitude keeps some play, or no heading could be mended."""
        first = self._all[:1]
        columns = columns_of(first, factors.POSITION)[0]
        self.factors.append(factors.Priors(columns, self.unknowns.vector[columns], np.full(3, _FROZEN_M)))
        self.factors.append(factors.Attitudes(first, self.unknowns.attitudes(first), np.array(_FROZEN_RAD), False))

    def lean_on_filter_scale(self) -> None:
        """The graph has no accelerometer, so where there is no GPS only the filter knows the scale."""
        shared_by = _FILTER_SCALE_ERRORS_LAST_S / np.median(np.diff(self._times_s))
        values, variances = np.array([(each.log_scale, each.scale_variance or 1.0) for each in self._frames]).T
        columns = columns_of(self._all, factors.SCALE)[:, 0]
        self.factors.append(factors.Priors(columns, values, np.sqrt(variances * shared_by)))

    def tie_to_pads(self, readings: Sequence[PadReading], running: NavigationFilter) -> None:
        """Each pad is taken to be where the filter last had it."""
        last = {(each.first_state, each.mapped_ns): each.pose for each in running.landmarks}
        pairs = [(each, last.get((each.landmark.first_state, each.landmark.mapped_ns))) for each in readings]
        if known := [(each, pad) for each, pad in pairs if pad]:
            rows, shifts, _ = self._from_nearest([each for each, _ in known])
            places = running.centre + np.array([pad.position + pad.rotation @ each.from_pad for each, pad in known])
            deviations = np.repeat([each.deviation for each, _ in known], 3)
            columns = columns_of(rows, factors.POSITION).ravel()
            self.factors.append(factors.Priors(columns, (places - shifts).ravel(), deviations))

    def _add_steps(self, scale_unrest: float) -> None:
        turns, shifts, is_scaled, levers, variances = map(
            np.array, zip(*map(_step, pairwise(self._frames), pairwise(_smoothed_slips(self._frames))), strict=True)
        )
        deviations = np.sqrt(variances)
        self.factors.append(factors.Steps(turns, shifts, is_scaled, levers, np.repeat(deviations[:, :2], 3, axis=1)))
        walks = np.where(deviations[:, 2:] < _LOOSE, deviations[:, 2:] * np.sqrt(scale_unrest), _LOOSE)
        self.factors.append(factors.Walks(factors.SCALE, np.ones_like(walks), walks))

    def _add_fixes(self, readings: Sequence[Reading]) -> None:
        fixes = [each.measurement for each in readings if isinstance(each.measurement, Fix)]
        if not fixes:
            return
        rows, shifts, turns = self._from_nearest(readings)
        positions = np.array([fix.position for fix in fixes]) - self._earth - shifts
        antennas = (turns @ np.array([fix.antenna for fix in fixes])[..., None])[..., 0]
        velocities, latencies_s = (
            np.array([each.velocity for each in readings]),
            np.array([[fix.latency_s] for fix in fixes]),
        )
        white = np.array([fix.errors.white for fix in fixes])
        self.factors.append(factors.Fixes(rows, positions, antennas, velocities, latencies_s, white))
        self._add_speeds(readings, np.array([fix.errors.speed * np.sqrt(fix.errors.speed_samples) for fix in fixes]))
        wander = np.array([fix.errors.wander for fix in fixes])[np.minimum(rows.searchsorted(self._all), len(rows) - 1)]
        kept = np.exp(-np.diff(self._times_s) / CORRELATION_S)[:, None]
        self.factors.append(factors.Walks(factors.GPS_BIAS, kept, wander[1:] * np.sqrt(1 - kept**2)))
        self.factors.append(factors.Priors(columns_of(self._all[:1], factors.GPS_BIAS)[0], np.zeros(3), wander[0]))

    def _add_speeds(self, readings: Sequence[Reading], deviations: Array) -> None:
        rows = (
            self._times_s.searchsorted([(each.time_ns - self._frames[0].time_ns) / NS_PER_S for each in readings]) - 1
        )
        rows = np.clip(rows, 0, len(self._frames) - 2)
        slips = np.array([each.gps_velocity - each.reckoning.velocity for each in readings])
        durations_s = np.diff(self._times_s)[rows, None]
        shifts = np.diff([each.reckoning.position for each in self._frames], axis=0)[rows] + slips * durations_s
        is_broken = np.diff([each.breaks for each in self._frames])[rows, None] != 0
        is_unknown = np.isnan(shifts) | is_broken
        deviations = np.where(is_unknown, _LOOSE**2, deviations * durations_s)
        self.factors.append(factors.Speeds(rows, np.nan_to_num(shifts), deviations))

    def _add_heights(self, readings: Sequence[Reading]) -> None:
        heights = [each.measurement for each in readings if isinstance(each.measurement, Height)]
        if not heights:
            return
        rows, shifts, _ = self._from_nearest(readings)
        # From the first, as only changes count and the bias is to start near zero.
        level = heights[0].down_m - self._frames[rows[0]].position[2]
        downs = np.array([[height.down_m - level] for height in heights]) - shifts[:, 2:]
        self.factors.append(factors.Heights(rows, downs, np.array([[each.deviation] for each in readings])))
        nearest = np.minimum(rows.searchsorted(self._all[1:]), len(rows) - 1)
        steps = zip(nearest, np.diff(self._times_s), strict=True)
        walks = np.sqrt([[walk_variance(readings[index].deviation, step_s)] for index, step_s in steps])
        walks[[max(row - 1, 0) for row, height in zip(rows, heights, strict=True) if height.rezero]] = _LOOSE
        self.factors.append(factors.Walks(factors.BARO_BIAS, np.ones_like(walks), walks))

    def _add_attitudes(self, readings: Sequence[Reading]) -> None:
        if readings:
            rows, _, turns = self._from_nearest(readings)
            measured = [each.measurement.ned_from_imu for each in readings if isinstance(each.measurement, Attitude)]
            self.factors.append(factors.Attitudes(rows, measured @ turns.swapaxes(1, 2), np.array(2 * DEVIATION), True))

    def _from_nearest(self, readings: Sequence[Reading | PadReading]) -> tuple[Indices, Array, Array]:
        """For each reading: the nearest keyframe, and the IMU's shift and turn from that."""
        times_s = np.array([each.time_ns - self._frames[0].time_ns for each in readings]) / NS_PER_S
        rows = ((self._times_s[1:] + self._times_s[:-1]) / 2).searchsorted(times_s)
        pairs = [(self._frames[row], reading) for row, reading in zip(rows, readings, strict=True)]
        shifts = np.array([reading.reckoning.position - frame.reckoning.position for frame, reading in pairs])
        turns = np.array([frame.reckoning.attitude.T @ reading.reckoning.attitude for frame, reading in pairs])
        slips = np.array([frame.velocity - frame.reckoning.velocity for frame, _ in pairs])
        return rows, shifts + slips * (times_s - self._times_s[rows])[:, None], turns


def _smoothed_slips(frames: Sequence[Keyframe]) -> Array:
    """The velocity less that of the IMU's own track. What the filter learnt after a gap is carried back over it."""
    slips = np.array([each.velocity - each.reckoning.velocity for each in frames])
    for index in reversed(range(len(frames) - 1)):
        first, last = frames[index : index + 2]
        if first.breaks == last.breaks:
            share = min(np.sqrt(first.speed_variance / (last.speed_variance + 1e-12)), _MOST_CARRIED_BACK)
            slips[index] += share * (slips[index + 1] - slips[index])
    return slips


def _step(pair: tuple[Keyframe, Keyframe], slips: tuple[Array, Array]) -> tuple[Array, Array, float, Array, Array]:
    """Turn, shift, whether that is scaled, the levers, and the variances of turn, shift and scale."""
    first, last = pair
    before, after = first.sighting, last.sighting
    if before and after and before.segment == after.segment:
        back = before.odom_from_imu.T
        variances = after.drift - before.drift + np.append(before.jitter**2 + after.jitter**2, 1e-8)
        levers, shift = np.array([before.lever, after.lever]), after.stretch * (after.position - before.position)
        return back @ after.odom_from_imu, back @ shift, 1.0, levers, variances
    duration_s = (last.time_ns - first.time_ns) / NS_PER_S
    shift = last.reckoning.position - first.reckoning.position + (slips[0] + slips[1]) * duration_s / 2
    of_turn = last.reckoning.attitude_variance - first.reckoning.attitude_variance + 0.002**2 * duration_s
    variances = np.array([of_turn, last.speed_variance * duration_s * _FILTER_SPEED_ERRORS_LAST_S + 1e-6, _LOOSE**2])
    if first.breaks != last.breaks:
        variances[:2] = 1.0, _LOOSE
    return (
        first.reckoning.attitude.T @ last.reckoning.attitude,
        first.attitude.T @ shift,
        0.0,
        np.zeros((2, 3)),
        variances,
    )
