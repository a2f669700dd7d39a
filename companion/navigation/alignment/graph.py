"""The pose graph of Dai et al. (2020): keyframes picked from the filter's history, and the factors between them.

Each keyframe has a pose, a scale, a GPS bias and a baro bias. The odometry gives the steps, or else the IMU.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from companion.geometry.rotations import exp_so3, log_so3
from companion.inertial.state import VELOCITY
from companion.navigation import ekf as states
from companion.navigation import tuning
from companion.navigation.aids.baro import BaroState, Height
from companion.navigation.aids.gps import Fix, GpsState
from companion.navigation.aids.heading import Attitude
from companion.navigation.aids.map import MapPose
from companion.navigation.aids.odometry import OdometryState, SegmentPose, SensorPose
from companion.navigation.aids.pad import PadView
from companion.navigation.alignment import solver
from companion.navigation.alignment.solver import Attitudes, Indices, Solver, Steps, Sums, Unknowns, columns_of
from companion.navigation.ekf import DeadReckoning, Ekf
from companion.navigation.history import Entry
from drivers.samples import NS_PER_S, Array


class KeyPose:
    """An odometry pose, restated for the IMU at the keyframe's time."""

    def __init__(self, pose: SegmentPose, ekf: Ekf) -> None:
        self.segment, self.position = pose.segment, pose.position  # the sensor's, in the odometry's units
        self.odom_from_imu, self.lever = pose.odom_from_sensor @ ekf.mount.rotation.T, ekf.mount.position
        if isinstance(pose, SensorPose):
            delay_s, state = ekf.values[states.ODOMETRY_DELAY], ekf.state
            self.odom_from_imu = self.odom_from_imu @ exp_so3(delay_s * (pose.gyro - state.gyro_bias))
            self.lever = self.lever - delay_s * state.world_from_imu.T @ state.velocity
        self.axis_scales = ekf.scales / ekf.scale
        self.drift, self.jitter = ekf.recall(OdometryState).drift, ekf.recall(OdometryState).jitter


class Keyframe:
    """The little that the graph needs of a filter, as a whole flight of them is kept for the smoother."""

    def __init__(self, ekf: Ekf, odometry: KeyPose | None) -> None:
        self.time_ns, self.odometry = ekf.state.time_ns, odometry
        self.resets, self.reckoned = ekf.resets, ekf.dead_reckoning
        self.attitude, self.position, self.velocity = ekf.state.world_from_imu, ekf.position, ekf.state.velocity
        self.speed_variance = ekf.plain_variances(VELOCITY).max()
        self.log_scale, self.baro_walked = ekf.values[states.SCALE], ekf.recall(BaroState).walked
        # While there is GPS, the graph finds the scale from the same fixes, so the filter's must not count.
        self.scale_variance = np.inf if ekf.has_gps else ekf.covariance[states.SCALE, states.SCALE] or np.inf


@dataclass(frozen=True, slots=True, eq=False)
class Reading:
    time_ns: int
    reckoned: DeadReckoning
    values: tuple[Array | float, ...]  # what the sensor says of the IMU, and how well


class Keyframes:
    def __init__(self, spacing_s: float) -> None:
        self.frames: list[Keyframe] = []
        self.readings: dict[str, list[Reading]] = defaultdict(list)  # by kind
        self._spacing_s = spacing_s

    def add(self, entry: Entry) -> None:
        self._add_readings(entry)
        pose = entry.measurement if isinstance(entry.measurement, SegmentPose) and entry.outcome.fused else None
        # The odometry is given a moment to make the next keyframe, before any other measurement does.
        wait_s = self._spacing_s + tuning.STEP_S * bool(self.frames and self.frames[-1].odometry and not pose)
        if not self.frames or entry.time_ns - self.frames[-1].time_ns >= wait_s * NS_PER_S:
            self.frames.append(Keyframe(entry.after, KeyPose(pose, entry.after) if pose else None))

    def keep_last(self, count: int) -> None:
        del self.frames[:-count]
        for readings in self.readings.values():
            readings[:] = [each for each in readings if each.time_ns >= self.frames[0].time_ns]

    def _add_readings(self, entry: Entry) -> None:
        def note(kind: str, *values: Array | float) -> None:
            self.readings[kind].append(Reading(entry.time_ns, ekf.dead_reckoning, values))

        measurement, ekf = entry.measurement, entry.after
        if isinstance(measurement, Attitude) and (entry.outcome.fused or entry.outcome.reason == "not needed"):
            note("attitude", measurement.ned_from_imu)
        elif isinstance(measurement, MapPose) and (entry.outcome.fused or entry.outcome.reason == "not needed"):
            found = measurement.fix
            deviation = np.sqrt(found.covariance.diagonal()[1:].max() + tuning.MAP_JITTER[1] ** 2)
            if found.keyframe_ns:
                axes = ekf.state.world_from_imu @ found.map_from_imu.T
                note("loop", axes @ found.from_keyframe, deviation, (found.keyframe_ns - entry.time_ns) / NS_PER_S)
            else:
                note("given map", found.position, deviation)
        elif not entry.outcome.fused:
            return
        elif isinstance(measurement, Height):
            note("height", measurement.down_m, measurement.deviation(ekf))
        elif isinstance(measurement, Fix):
            residual, errors, gps = measurement.linearise(ekf)[0], measurement.errors(ekf), ekf.recall(GpsState)
            if gps.tied_ns == entry.time_ns:
                self.readings["fix"].clear()
            # The origin and the latency are put in later, as the filter's last values are its best.
            position = residual[:3] + ekf.position + ekf.values[states.EARTH] + ekf.values[states.GPS_BIAS]
            velocity = ekf.state.velocity
            note("fix", position - velocity * ekf.values[states.GPS_LATENCY], velocity, errors.white, errors.wander)
            if gps.velocity_is_fused:
                offset = velocity + residual[3:] - ekf.dead_reckoning.velocity
                note("velocity", offset, errors.speed * np.sqrt(errors.speed_samples))
        elif isinstance(measurement, PadView) and (landmark := ekf.landmark_of(measurement.number)):
            seen, _, noise = measurement.expect(ekf)
            on_pad = (ekf.state.position - seen.position) @ landmark.pose.rotation
            note(f"pad {landmark.pad}", on_pad, noise[1:, 1:].trace() ** 0.5)


class PoseGraph(Solver):
    def __init__(self, keyframes: Keyframes, ekf: Ekf, scale_walk_factor: float = 1.0) -> None:
        """`ekf` is the latest filter. `scale_walk_factor` multiplies the deviation of the scale's walk."""
        self._frames, self._readings = frames, _ = keyframes.frames, keyframes.readings
        self._times_s = np.array([each.time_ns - frames[0].time_ns for each in frames]) / NS_PER_S
        self._all, attitudes = np.arange(len(frames)), np.array([each.attitude for each in frames])
        filtered = np.zeros((len(frames), solver.PER_KEYFRAME))
        filtered[:, solver.ATTITUDE] = log_so3(attitudes)
        filtered[:, solver.POSITION] = [each.position for each in frames]
        filtered[:, solver.SCALE] = [[each.log_scale] for each in frames]
        plain = columns_of(self._all, slice(solver.POSITION.start, solver.PER_KEYFRAME))
        compass_bias = ekf.values[states.COMPASS_BIAS]
        super().__init__(Unknowns(np.append(filtered, compass_bias)), [])
        self.factors += [
            # The filter's tilt stands for the accelerometer. The loose priors only keep the graph solvable.
            Attitudes(self._all, attitudes, np.array([tuning.ATTITUDE_DEVIATION_RAD / 2] * 2 + [np.pi])),
            Sums([(1.0, plain)], filtered.ravel()[plain], tuning.LOOSE),
            Sums([(1.0, np.array([[filtered.size]]))], compass_bias, tuning.HEADING_KNOWN_TO_RAD),
        ]
        steps = zip(*map(_step, pairwise(frames), pairwise(_velocity_offsets(frames))), strict=True)
        rotations, shifts, is_scaled, levers, variances = map(np.array, steps)
        deviations = np.sqrt(variances)
        self.factors.append(Steps(rotations, shifts, is_scaled, levers, np.repeat(deviations[:, :2], 3, axis=1)))
        self._add_walk(solver.SCALE, 1.0, np.minimum(deviations[:, 2:] * scale_walk_factor, tuning.LOOSE))
        self._add_gps(ekf)
        self._add_baro_and_attitude()

    def freeze_first(self) -> None:
        """The oldest keyframe stands for all before it. Its attitude keeps some play, so that the heading can move."""
        self._add_prior(self._all[:1], solver.POSITION, self._frames[0].position, 1e-4)
        self.factors.append(Attitudes(self._all[:1], self._frames[0].attitude[None], tuning.COMPASS_DEVIATION_RAD))

    def add_scale_and_pads(self, ekf: Ekf) -> None:
        """The graph has no accelerometer, so without GPS it takes the filter's scale. It takes its pads too."""
        shared_by = tuning.SCALE_ERROR_LASTS_S / np.median(np.diff(self._times_s))
        deviations = np.sqrt([[each.scale_variance * shared_by] for each in self._frames])
        self._add_prior(self._all, solver.SCALE, np.array([[each.log_scale] for each in self._frames]), deviations)
        for landmark in ekf.pads:
            if found := self._nearest(f"pad {landmark.pad}"):
                rows, shifts, _, (on_pad, deviations) = found
                places = ekf.centre + landmark.pose.position + on_pad @ landmark.pose.rotation.T
                self._add_prior(rows, solver.POSITION, places - shifts, deviations[:, None])

    def add_map(self, ekf: Ekf) -> None:
        """A fix on a keyframe of this flight links two of its times. One on the given map's is a position."""
        frame = ekf.landmark_of(states.MAP)
        if frame and (found := self._nearest("given map")):
            rows, shifts, _, (positions, deviations) = found
            places = ekf.centre + frame.pose.position + positions @ frame.pose.rotation.T
            self._add_prior(rows, solver.POSITION, places - shifts, deviations[:, None])
        if found := self._nearest("loop"):
            rows, shifts, _, (offsets, deviations, earlier_s) = found
            times_s = np.array([each.time_ns - self._frames[0].time_ns for each in self._readings["loop"]]) / NS_PER_S
            times_s = times_s + earlier_s
            firsts = ((self._times_s[1:] + self._times_s[:-1]) / 2).searchsorted(times_s)
            leads = (times_s - self._times_s[firsts])[:, None] * [self._frames[row].velocity for row in firsts]
            terms = [(-1.0, columns_of(firsts, solver.POSITION)), (1.0, columns_of(rows, solver.POSITION))]
            self.factors.append(Sums(terms, offsets + leads - shifts, deviations[:, None], is_robust=True))
            self.has_loops = True

    def _add_gps(self, ekf: Ekf) -> None:
        if found := self._nearest("fix"):
            rows, shifts, _, (positions, velocities, white, wander) = found
            positions = positions + velocities * ekf.values[states.GPS_LATENCY] - ekf.values[states.EARTH] - shifts
            terms = [(1.0, columns_of(rows, part)) for part in (solver.POSITION, solver.GPS_BIAS)]
            self.factors.append(Sums(terms, positions, white, is_robust=True))
            wander = wander[np.minimum(rows.searchsorted(self._all), len(rows) - 1)]
            kept = np.exp(-np.diff(self._times_s) / tuning.GPS_CORRELATION_S)[:, None]
            self._add_walk(solver.GPS_BIAS, kept, wander[1:] * np.sqrt(1 - kept**2))
            self._add_prior(self._all[:1], solver.GPS_BIAS, 0.0, wander[0])
        if found := self._nearest("velocity"):
            rows, _, _, (offsets, deviations) = found
            rows = np.minimum(rows, len(self._frames) - 2)
            durations_s = np.diff(self._times_s)[rows, None]
            shifts = np.diff([each.reckoned.position for each in self._frames], axis=0)[rows] + offsets * durations_s
            is_unknown = np.isnan(shifts) | (np.diff([each.resets for each in self._frames])[rows, None] != 0)
            terms = [(-1.0, columns_of(rows, solver.POSITION)), (1.0, columns_of(rows + 1, solver.POSITION))]
            deviations = np.where(is_unknown, np.inf, deviations * durations_s)
            self.factors.append(Sums(terms, np.nan_to_num(shifts), deviations, is_robust=True))

    def _add_baro_and_attitude(self) -> None:
        if found := self._nearest("height"):
            rows, shifts, _, (downs, deviations) = found
            # From the first, as only changes count and the bias is to start near zero.
            downs = downs - downs[0] + self._frames[rows[0]].position[2] - shifts[:, 2]
            terms = [(1.0, columns_of(rows, solver.POSITION)[:, 2:]), (1.0, columns_of(rows, solver.BARO_BIAS))]
            self.factors.append(Sums(terms, downs[:, None], deviations[:, None], is_robust=True))
            walked = np.diff([each.baro_walked for each in self._frames]).clip(0) + 1e-4
            self._add_walk(solver.BARO_BIAS, 1.0, np.sqrt(walked)[:, None])
        if found := self._nearest("attitude"):
            rows, _, rotations, (attitudes,) = found
            attitudes = attitudes @ rotations.swapaxes(1, 2)
            self.factors.append(Attitudes(rows, attitudes, 2 * tuning.ATTITUDE_DEVIATION_RAD, has_yaw_bias=True))

    def _add_prior(self, rows: Indices, part: slice, values: Array | float, deviations: Array | float) -> None:
        self.factors.append(Sums([(1.0, columns_of(rows, part))], values, deviations))

    def _add_walk(self, part: slice, kept: Array | float, deviations: Array) -> None:
        columns = columns_of(self._all, part)
        self.factors.append(Sums([(-kept, columns[:-1]), (1.0, columns[1:])], 0.0, deviations))

    def _nearest(self, kind: str) -> tuple[Indices, Array, Array, list[Array]] | None:
        """For the readings of a kind: the nearest keyframes, the IMU's shifts and rotations since, and the values."""
        if not (readings := self._readings[kind]):
            return None
        times_s = np.array([each.time_ns - self._frames[0].time_ns for each in readings]) / NS_PER_S
        rows = ((self._times_s[1:] + self._times_s[:-1]) / 2).searchsorted(times_s)
        pairs = [(self._frames[row], reading.reckoned) for row, reading in zip(rows, readings, strict=True)]
        shifts = np.array([reckoned.position - frame.reckoned.position for frame, reckoned in pairs])
        offsets = np.array([frame.velocity - frame.reckoned.velocity for frame, _ in pairs])
        rotations = np.array([frame.reckoned.attitude.T @ reckoned.attitude for frame, reckoned in pairs])
        values = [np.array(each) for each in zip(*(each.values for each in readings), strict=True)]
        return rows, shifts + offsets * (times_s - self._times_s[rows])[:, None], rotations, values


def _velocity_offsets(frames: list[Keyframe]) -> Array:
    """The velocity less that of the dead reckoning. What the filter learnt after a gap is carried back over it."""
    offsets = np.array([each.velocity - each.reckoned.velocity for each in frames])
    for index in reversed(range(len(frames) - 1)):
        first, last = frames[index : index + 2]
        if first.resets == last.resets:
            share = min(np.sqrt(first.speed_variance / (last.speed_variance + 1e-12)), 0.95)
            offsets[index] += share * (offsets[index + 1] - offsets[index])
    return offsets


def _step(pair: tuple[Keyframe, Keyframe], offsets: tuple[Array, Array]) -> tuple[Array, Array, float, Array, Array]:
    """Rotation, shift, whether that is scaled, the levers, and the variances of rotation, shift and scale."""
    first, last = pair
    before, after = first.odometry, last.odometry
    if before and after and before.segment == after.segment:
        variances = after.drift - before.drift + np.append(before.jitter**2 + after.jitter**2, 1e-8)
        back, shift = before.odom_from_imu.T, after.axis_scales * (after.position - before.position)
        return back @ after.odom_from_imu, back @ shift, 1.0, np.array([before.lever, after.lever]), variances
    duration_s, start, end = (last.time_ns - first.time_ns) / NS_PER_S, first.reckoned, last.reckoned
    shift = end.position - start.position + (offsets[0] + offsets[1]) * duration_s / 2
    of_rotation = end.attitude_variance - start.attitude_variance + tuning.VIO_BIAS_ERRORS[0] ** 2 * duration_s
    of_shift = last.speed_variance * duration_s * tuning.VELOCITY_ERROR_LASTS_S + 1e-6
    variances = [of_rotation, of_shift, np.inf] if first.resets == last.resets else [1.0, tuning.LOOSE, np.inf]
    return start.attitude.T @ end.attitude, first.attitude.T @ shift, 0.0, np.zeros((2, 3)), np.array(variances)
