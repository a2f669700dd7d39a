"""Watches the odometry that is being fused, and says when it has failed.

Each consistency check is a chi-square test of what the odometry did over a window against what another sensor saw.
All tracks are taken relative to the IMU's dead reckoning, and a sensor that the IMU contradicts gives no evidence.
That is how a jump of the GPS or the baro is kept from being blamed on the odometry. A GPS that leaves gently does fail
the test, so `trust.py` asks the IMU which of the two has left.
"""

import math
from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from companion.config.schema import MonitorConfig
from companion.geometry.quick import identity
from companion.geometry.rotations import log_so3, skew
from companion.inertial.state import GRAVITY, GYRO_BIAS, MOTION, VELOCITY
from companion.navigation import tuning
from companion.navigation.aids.baro import Height
from companion.navigation.aids.gps import Fix, GpsState
from companion.navigation.aids.heading import HeadingState
from companion.navigation.aids.odometry import OdometryState, SegmentPose, VioPose
from companion.navigation.ekf import FRAME_ROTATION, MOUNT_ROTATION, SCALES, VIO_VELOCITY_ERROR, YAW, Ekf, chi_square
from companion.navigation.history import Entry, History
from companion.navigation.reckoning import misfits, reckoned_velocities
from companion.navigation.status import Phase
from drivers.samples import NS_PER_S, Array

_HOVER_TILT_EFFECT = tuning.HOVER_TILT_RAD * skew(GRAVITY)


@dataclass(frozen=True, slots=True)
class Fault:
    time_ns: int
    onset_ns: int  # the odometry is taken to have been sound until here
    test: str
    statistic: float


@dataclass(frozen=True, slots=True, eq=False)
class Disagreement:
    """Between the GPS and the odometry, over one window."""

    statistic: float
    velocity: Array  # the GPS's, less the odometry's


class Monitor:
    """For one segment of the odometry."""

    def __init__(self, config: MonitorConfig, history: History, start_ns: int) -> None:
        self.shares: dict[str, float] = {}  # each check's statistic over its limit, when they were last made
        self._config, self._history = config, history
        self.with_gps: Disagreement | None = None  # at the last check
        self.start_ns = self.checked_ns = start_ns
        self.quiet_ns = start_ns  # when the GPS last agreed as closely as a sound one does
        self._votes: dict[str, deque[tuple[int, bool]]] = defaultdict(lambda: deque(maxlen=tuning.VOTES[1]))
        self._rejected_ns: list[int] = []

    def judge(self, entry: Entry) -> Fault | None:
        """Takes each pose's entry."""
        now_ns = entry.time_ns
        rejected_ns = self._rejected_ns = [] if entry.outcome.fused else [*self._rejected_ns, now_ns]
        if len(rejected_ns) >= tuning.IN_A_ROW and now_ns - rejected_ns[0] >= tuning.JUMP_LASTS_S * NS_PER_S:
            # Rejected poses put nothing into the filter, but what led up to them may have.
            return Fault(now_ns, rejected_ns[0] - NS_PER_S, "jump", entry.outcome.statistic)
        if rejected_ns or now_ns - self.checked_ns < tuning.STEP_S * NS_PER_S:
            return None
        self.checked_ns, window = now_ns, self.window(entry, tuning.MONITOR_WINDOW_S)
        self.with_gps = self._against_gps(entry, window)
        by_gps = self.with_gps.statistic if self.with_gps and not entry.after.recall(GpsState).dispute else None
        checks = {
            "frozen": (window.frozen(), tuning.GATE),
            "GPS": (by_gps, tuning.GATE),
            "baro": (window.against_baro(), tuning.GATE_1D),
            "IMU": (window.against_imu(), tuning.GATE),
            "accelerometer": (window.against_accelerometer(self.start_ns), tuning.GATE),
            "gyro": (window.against_gyro(), tuning.GATE),
        }
        self.shares = {name: statistic / limit for name, (statistic, limit) in checks.items() if statistic is not None}
        for name, (statistic, _) in checks.items():
            if fault := self._vote(name, now_ns, statistic, self.shares.get(name, 0.0) > 1):
                return fault
        is_too_good = self._config.lower_tail and by_gps is not None and by_gps < tuning.LOWER_TAIL
        return self._vote("lower tail", now_ns, by_gps, is_too_good)

    def window(self, newest: Entry, length_s: float) -> "Window":
        return Window(self._evidence(newest, length_s))

    def _evidence(self, newest: Entry, length_s: float) -> list[Entry]:
        """A rejected fix or height is evidence too, and so is a fix that waits for a heading."""
        since_ns = max(newest.time_ns - round(length_s * NS_PER_S), self.start_ns - 1)
        entries: list[Entry] = []
        for each in self._history.since(since_ns):
            if isinstance(each.measurement, SegmentPose):
                is_evidence = each.outcome.phase is Phase.FUSING
            else:
                is_height = isinstance(each.measurement, Height) and each.outcome.phase is not Phase.STOPPED
                is_evidence = bool(entries) and (is_height or isinstance(each.measurement, Fix))
            if is_evidence and each.after.resets == newest.after.resets and each.time_ns <= newest.time_ns:
                entries.append(each)
        return entries

    def _against_gps(self, newest: Entry, window: "Window") -> Disagreement | None:
        """The filter takes a slow departure for noise, yaw and scale, so these are taken from before it began."""
        apart = window.against_gps()
        if apart is None:
            return None
        if apart.statistic < tuning.QUIET:
            self.quiet_ns = newest.time_ns
        elif not newest.after.recall(GpsState).dispute:
            since_s = (newest.time_ns - self.quiet_ns) / NS_PER_S + tuning.MONITOR_WINDOW_S
            earlier = Window(window.entries, self._evidence(newest, since_s)[0].after).against_gps()
            return earlier if earlier and earlier.statistic > apart.statistic else apart
        return apart

    def _vote(self, test: str, time_ns: int, statistic: float | None, has_failed: bool) -> Fault | None:
        self._votes[test].append((time_ns, has_failed))
        failures_ns = [each_ns for each_ns, failed in self._votes[test] if failed]
        is_glaring = self.shares.get(test, 0.0) > tuning.SIGNIFICANT
        if statistic is None or not has_failed or len(failures_ns) < (2 if is_glaring else tuning.VOTES[0]):
            return None
        return Fault(time_ns, failures_ns[0] - tuning.MONITOR_WINDOW_S * NS_PER_S, test, statistic)


class Window:
    """Each check returns its chi-square, or None where it has no evidence."""

    def __init__(self, entries: Sequence[Entry], earlier: Ekf | None = None) -> None:
        """The first entry is a pose. Its similarity is kept throughout, as later ones may have bent to a fault.

        For the GPS's check alone, that of an `earlier` filter may be used.
        """
        self.entries, self._start = entries, earlier or entries[0].after
        self._poses = [each for each in entries if isinstance(each.measurement, SegmentPose)]
        self._others = [each for each in entries if not isinstance(each.measurement, SegmentPose)]
        self._measured = poses = cast(list[SegmentPose], [each.measurement for each in self._poses])
        start, self._end, self._times_s = self._start, self._poses[-1].after, self._seconds(self._poses)
        self._is_vio, self._scaled = isinstance(poses[0], VioPose), start.frame.rotation * start.scales
        # The jitter of `vio` is not learnt.
        self._jitter_m = max(
            each.after.recall(OdometryState).jitter[1] for each in self._poses[: 1 if self._is_vio else None]
        )

    # Most checks need only the window's ends, so the whole tracks are made on demand.

    def _attitude(self, index: int) -> Array:
        attitude: Array = self._start.frame.rotation.dot(self._measured[index].odom_from_sensor).dot(
            self._start.mount.rotation.T
        )
        return attitude

    @cached_property
    def _attitudes(self) -> Array:
        rotations = np.array([each.odom_from_sensor for each in self._measured])
        return self._start.frame.rotation @ rotations @ self._start.mount.rotation.T

    @cached_property
    def _track(self) -> Array:
        positions: Array = np.array([each.position for each in self._measured]).dot(self._scaled.T)
        return positions if self._is_vio else positions - self._attitudes @ self._start.mount.position

    @cached_property
    def _flown(self) -> Array:
        """`vio` corrects its position by much more than it is wrong about its velocity, so that meets the GPS's."""
        if not self._is_vio:
            return self._track
        velocities = np.array([each.pose.velocity for each in self._measured if isinstance(each, VioPose)])
        return _integral(self._times_s, velocities.dot(self._scaled.T))

    def _velocity_change(self) -> Array:
        first, last = self._measured[0], self._measured[-1]
        assert isinstance(first, VioPose) and isinstance(last, VioPose)
        change: Array = self._scaled.dot(last.pose.velocity - first.pose.velocity)
        return change

    def _twist(self, index: int) -> Array:
        """How far the attitude has rotated away from the gyro's since the first pose, on NED axes."""
        first, then = (self._attitude(at).dot(self._poses[at].after.dead_reckoning.attitude.T) for at in (0, index))
        return log_so3(then.dot(first.T))

    def against_imu(self) -> float:
        start, end, duration_s = self._start, self._end.dead_reckoning, float(self._times_s[-1])
        expected = (start.state.velocity - start.dead_reckoning.velocity) * duration_s
        expected += end.position - self._poses[0].after.dead_reckoning.position
        noise = (end.velocity_variance - start.dead_reckoning.velocity_variance) / 3
        noise += (tuning.UNSEEN_ACCELERATION_M_S2 * duration_s / 2) ** 2
        moved = self._track[-1] - self._track[0]
        own = self._own_covariance(moved, duration_s, against_imu=True)
        return chi_square(moved - expected, own + noise * duration_s**2 * identity(3))

    def against_accelerometer(self, start_ns: int) -> float | None:
        """The velocity of `vio` shows a runaway well before its position does."""
        first, last = self._poses[0].measurement, self._poses[-1].measurement
        if not (isinstance(first, VioPose) and isinstance(last, VioPose)) or first is last:
            return None
        start, times_s, change = self._start, self._times_s, self._velocity_change()
        rotation, duration_s = start.frame.rotation, float(times_s[-1])
        reckoned = reckoned_velocities([each.after for each in self.entries if each.time_ns <= last.time_ns])[-1]
        stated = first.pose.covariance[VELOCITY, VELOCITY] + last.pose.covariance[VELOCITY, VELOCITY]
        by_scale = start.scale_jacobian(change)
        noise = self._end.dead_reckoning.velocity_variance - start.dead_reckoning.velocity_variance
        young_m_s2, settles_s = tuning.YOUNG_ACCELERATION_M_S2_OVER_S
        youth = math.exp((start_ns - first.time_ns) / NS_PER_S / settles_s)
        unseen = tuning.UNSEEN_ACCELERATION_M_S2 + young_m_s2 * youth
        noise += (unseen * duration_s) ** 2 + tuning.LEG_SPEED_ERROR_M_S**2
        noise += (tuning.YOUNG_JERK_M_S3 * youth * duration_s**2 / 2) ** 2
        covariance = rotation.dot(stated).dot(rotation.T) + noise * identity(3)
        # A tilt and a bias that cancel at the window's start no longer do once the aircraft has turned.
        rotations = np.array([each.odom_from_sensor for each in self._measured]).reshape(-1, 9)
        summed = ((times_s[1:] - times_s[:-1]) / 2).dot(rotations[1:] + rotations[:-1]).reshape(3, 3)
        turned = rotation.dot(summed).dot(rotation.dot(first.odom_from_sensor).T) - duration_s * identity(3)
        by_tilt = turned.dot(_HOVER_TILT_EFFECT)
        covariance += by_tilt.dot(by_tilt.T) + by_scale.dot(start.covariance[SCALES, SCALES]).dot(by_scale.T)
        return chi_square(change - reckoned, covariance)

    def vio_corrections(self) -> Array:
        """The change of its velocity that the IMU does not explain, even with its own attitudes and biases."""
        reckoned = self._end.dead_reckoning.velocity - self._start.dead_reckoning.velocity
        corrections: Array = self._velocity_change() - reckoned
        return corrections

    def misfits_to_imu(self, direction: Array) -> Array:
        """The odometry's and the GPS's chi-square against the IMU, along this unit vector."""
        pairs = [(each, each.measurement) for each in self._others if isinstance(each.measurement, Fix)]
        all_s, times_s = self._seconds(self.entries), self._seconds([entry for entry, _ in pairs])
        speeds = np.nan_to_num([fix.velocity - fix.lever(entry.after)[1] for entry, fix in pairs]) @ direction
        reckoned = reckoned_velocities([each.after for each in self.entries]) @ direction
        edges_s = np.linspace(times_s[0], times_s[-1], max(round((times_s[-1] - times_s[0]) / tuning.LEG_S), 1) + 1)
        odometry, gps, imu = (
            np.diff(np.interp(edges_s, at_s, distances)) / np.diff(edges_s)
            for at_s, distances in (
                (self._times_s, self._flown @ direction),
                (times_s, _integral(times_s, speeds)),
                (all_s, _integral(all_s, reckoned)),
            )
        )
        noise = self._end.dead_reckoning.velocity_variance - self._start.dead_reckoning.velocity_variance
        unsure = max(_speed_variance(each, direction) for each in self._poses)
        offsets = np.array([odometry - imu, gps - imu])
        return misfits((edges_s[1:] + edges_s[:-1]) / 2, offsets, noise / all_s[-1], unsure)

    def against_gyro(self) -> float:
        start, (slack, share) = self._start, tuning.ODOMETRY_SLACK_RAD
        rotated, twist = (
            log_so3(start.dead_reckoning.attitude.T.dot(self._end.dead_reckoning.attitude)),
            self._twist(-1),
        )
        own = slack**2 + (share**2 + max(start.covariance.diagonal()[MOUNT_ROTATION].tolist())) * rotated.dot(rotated)
        return float(twist.dot(twist) / (own + self._gyro_variance(0, with_bias=True)))

    def against_gps(self) -> Disagreement | None:
        """Multipath can be as smooth as a runaway, so a receiver that gives no velocity gives no evidence."""
        pairs = [(each, each.measurement) for each in self._others if isinstance(each.measurement, Fix)]
        if len(pairs) < 2:
            return None
        times_s = self._seconds([entry for entry, _ in pairs])
        if (duration_s := times_s[-1] - times_s[0]) < tuning.LEG_S - tuning.STEP_S:
            return None
        levers = np.array([fix.lever(entry.after) for entry, fix in pairs])
        reckoned = _reckoned([entry for entry, _ in pairs])
        offsets = np.array([fix.position for _, fix in pairs]) - levers[:, 0] - reckoned
        speeds = np.array([fix.velocity - entry.after.dead_reckoning.velocity for entry, fix in pairs]) - levers[:, 1]
        errors = pairs[0][1].errors(self._start)  # as they were known before a fault could inflate them
        if not _is_straight(times_s, speeds[:, :2], errors.speed[:2] ** 2):
            return None
        carried = reckoned[-1] - reckoned[0]
        ours = _change(times_s, self._times_s, self._flown - _reckoned(self._poses)) + carried
        by_position, by_speed = offsets[-1] - offsets[0] + carried, np.trapezoid(speeds, times_s, axis=0) + carried
        velocity = np.nan_to_num(by_speed - ours) / duration_s
        # A disputed GPS must also agree in direction, as some courses would hide a steady difference.
        is_disputed = self._end.north_aligned and self._end.recall(GpsState).dispute
        if not (self._start.recall(HeadingState).is_confirmed or is_disputed):
            by_position, by_speed = _rotated_onto(ours, by_position), _rotated_onto(ours, by_speed)
        own = self._own_covariance(_change(times_s, self._times_s, self._track), duration_s)
        # Velocities are surer than positions, and multipath hardly touches them; unless the positions side with us.
        if np.nansum((by_position - ours) ** 2 - (by_position - by_speed) ** 2 / 4) > 0:
            apart, noise = by_speed - ours, (tuning.GPS_LASTING_SPEED_SHARE * errors.seen_speed * duration_s) ** 2
        else:
            apart, noise = by_position - ours, errors.increment_variances(duration_s)
        return Disagreement(chi_square(np.nan_to_num(apart), np.diag(noise) + own), velocity)

    def against_baro(self) -> float | None:
        pairs = [(each, each.measurement) for each in self._others if isinstance(each.measurement, Height)]
        if len(pairs) < 4:
            return None
        times_s = self._seconds([entry for entry, _ in pairs])
        offsets = np.array([[height.down_m - entry.after.dead_reckoning.position[2]] for entry, height in pairs])
        variance = max(height.deviation(entry.after) for entry, height in pairs) ** 2
        if not _is_straight(times_s, offsets, np.array([variance / 4])):
            return None
        moved = _change(times_s, self._times_s, self._track)
        ours = moved - _change(times_s, self._times_s, _reckoned(self._poses))
        difference = offsets[-1, 0] - offsets[0, 0] - ours[2]
        own = self._own_covariance(moved, times_s[-1] - times_s[0])[2, 2]
        return float(difference**2 / (2 * variance + tuning.BARO_SLACK_M**2 + own))

    def frozen(self) -> float | None:
        """The very same pose again and again, while the gyro turns."""
        poses = self._measured
        if len(poses) < 2 or poses[-1].position.tolist() != poses[-2].position.tolist():
            return None
        first = int((self._track == self._track[-1]).all(1).argmax())
        is_long = self._times_s[-1] - self._times_s[first] >= 1.5 * tuning.STEP_S
        if not is_long or not np.array_equal(poses[first].odom_from_sensor, poses[-1].odom_from_sensor):
            return None
        variance = (tuning.JITTER.least[0] / 2) ** 2 + self._gyro_variance(first, with_bias=not self._is_vio)
        twists = np.array([self._twist(index) for index in range(first, len(poses))])
        return float(((twists - twists[0]) ** 2).sum(1).max() / variance)

    def _seconds(self, entries: Sequence[Entry]) -> Array:
        first_ns = self.entries[0].time_ns
        return np.array([(entry.time_ns - first_ns) / NS_PER_S for entry in entries])

    def _gyro_variance(self, first: int, with_bias: bool) -> float:
        start, duration_s = self._poses[first].after, self._times_s[-1] - self._times_s[first]
        bias = max(start.covariance.diagonal()[GYRO_BIAS].tolist()) * duration_s**2 * with_bias
        return float(bias + self._end.dead_reckoning.attitude_variance - start.dead_reckoning.attitude_variance)

    def _own_covariance(self, moved: Array, duration_s: float, against_imu: bool = False) -> Array:
        """Of this step of the odometry."""
        start, (slack_m, share), first = self._start, tuning.ODOMETRY_SLACK_M, self._measured[0]
        jacobian, across = np.zeros((3, start.size)), skew(moved)
        jacobian[:, SCALES] = start.scale_jacobian(moved)
        attitude = np.minimum(start.covariance.diagonal()[FRAME_ROTATION], tuning.ROUGH_TILT_RAD**2)
        if against_imu:  # the dead reckoning begins with the filter's velocity, and shares its scale and heading
            attitude[YAW] = 0
            jacobian[:, MOTION] = -duration_s * start.state.plain_from_invariant()[VELOCITY]
        elif isinstance(first, VioPose):
            jacobian[:, VIO_VELOCITY_ERROR] = first.velocity_jacobian(start) * duration_s
        slack = max(slack_m**2, 2 * self._jitter_m**2) + share**2 * moved.dot(moved)
        covariance: Array = jacobian.dot(start.covariance).dot(jacobian.T) - (across * attitude).dot(across)
        return covariance + float(slack) * identity(3)


def _reckoned(entries: Sequence[Entry]) -> Array:
    return np.array([entry.after.dead_reckoning.position for entry in entries])


def _speed_variance(entry: Entry, direction: Array) -> float:
    pose = entry.measurement
    return float(((direction @ pose.velocity_jacobian(entry.after)) ** 2).sum()) if isinstance(pose, VioPose) else 0.0


def _integral(times_s: Array, values: Array) -> Array:
    steps = (np.diff(times_s) * (values[1:] + values[:-1]).T / 2).T
    return np.concatenate([np.zeros_like(values[:1]), steps.cumsum(0)])


def _change(span_s: Array, times_s: Array, values: Array) -> Array:
    """From the first of `span_s` to the last."""
    places = np.interp(span_s[[0, -1]], times_s, np.arange(len(times_s))).tolist()
    first, last = (values[int(at)] + at % 1 * (values[math.ceil(at)] - values[int(at)]) for at in places)
    change: Array = last - first
    return change


def _rotated_onto(ours: Array, theirs: Array) -> Array:
    bearing, length = math.atan2(ours[1], ours[0]), math.hypot(theirs[0], theirs[1])
    return np.array([length * math.cos(bearing), length * math.sin(bearing), theirs[2]])


def _is_straight(times_s: Array, offsets: Array, variances: Array) -> bool:
    """Whether a sensor's track has the shape of the IMU's, within two deviations RMS."""
    times_s, offsets = times_s - times_s.sum() / len(times_s), offsets - offsets.sum(0) / len(times_s)
    misfit = offsets - times_s[:, None] * (times_s @ offsets / max(times_s @ times_s, 1e-12))
    return bool(len(times_s) > 2 and ((misfit**2).mean(0) < 4 * variances).all())
