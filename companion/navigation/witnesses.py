"""Chi-square tests of what the odometry did over a window, against what another sensor saw in it.

Every track is first taken relative to the IMU's own (see `reckoning`). A sensor that the IMU contradicts gives no
evidence: that is how a jump of the GPS, the baro or the compass is kept from being blamed on the odometry.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from companion.geometry.quick import identity
from companion.geometry.rotations import log_so3, skew
from companion.inertial.state import GYRO_BIAS, VELOCITY
from companion.navigation.aids.attitude import Attitude
from companion.navigation.aids.baro import Height
from companion.navigation.aids.gps_model import Fix
from companion.navigation.aids.odometry_models import PoseMeasurement, VioPose
from companion.navigation.journal import Entry
from companion.navigation.layout import FRAME_TURN, MOUNT_TURN
from drivers.samples import NS_PER_S, Array, OdometryPose

# The 99.9 % points of chi-square with three degrees of freedom and with one, and the 5 % point with three.
LIMIT_3, LIMIT_1, LOWER_LIMIT_3 = 16.27, 10.83, 0.352
_SHORTEST_S = 0.8
# What a sound odometry may be off by in a window, whatever its covariance says.
_SLACK_M, _SLACK_SHARE = 0.08, 0.012
_SLACK_RAD, _SLACK_TURN_SHARE = 0.025, 0.03
_UNSEEN_ACCELERATION = 0.05  # from tilt and bias
_LASTING_SPEED_SHARE = 0.7  # of a receiver's speed error, that does not average out in a window
_BARO_INCREMENT_M = 0.4
_STRAIGHT_WITHIN = 2.0  # deviations, RMS
_FROZEN_FOR_S, _FROZEN_SLACK_RAD = 0.3, 0.0005


@dataclass(frozen=True, slots=True)
class Evidence:
    statistic: float
    limit: float


class Window:
    def __init__(self, entries: Sequence[Entry]) -> None:
        """The first entry is a pose. Its similarity is kept throughout, as later ones may have bent to a fault."""
        self._entries, self._start = entries, entries[0].after
        pairs = [(each, each.measurement) for each in entries if isinstance(each.measurement, PoseMeasurement)]
        self._poses = [entry for entry, _ in pairs]
        first = pairs[0][1].pose
        self._is_external = not isinstance(first, OdometryPose)
        stated = first.covariance[VELOCITY, VELOCITY] if isinstance(first, OdometryPose) else np.zeros((3, 3))
        self._stated_speed_covariance = self._start.frame.rotation @ stated @ self._start.frame.rotation.T
        self._times_s = self._seconds(self._poses)
        self._jitter_m = max(0.0 if isinstance(each, VioPose) else each.jitter[1] for _, each in pairs)
        start, mount = self._start, self._start.mount
        rotations = np.array(
            [each.pose.odom_from_imu if isinstance(each, VioPose) else each.pose.odom_from_sensor for _, each in pairs]
        )
        self._attitudes = attitudes = start.frame.rotation @ rotations @ mount.rotation.T
        positions = np.array([each.pose.position for _, each in pairs]) @ (start.frame.rotation * start.scales).T
        self._track = positions - attitudes @ mount.position
        self._offsets = self._track - _reckoned(self._poses)
        self._twists = _twists(attitudes, self._poses)

    def against_imu(self) -> Evidence:
        start, end, duration_s = self._start, self._poses[-1].after, self._times_s[-1]
        expected = (start.state.velocity - start.reckoning.velocity) * duration_s
        speed_variances = start.state.plain_covariance(start.covariance).diagonal()[VELOCITY]
        noise = (end.reckoning.velocity_variance - start.reckoning.velocity_variance) / 3
        variances = (speed_variances + noise + (_UNSEEN_ACCELERATION * duration_s / 2) ** 2) * duration_s**2
        own = self._own_covariance(0.0, duration_s, with_heading=False)
        own -= self._stated_speed_covariance * duration_s**2  # the filter's speed holds it already
        return _evidence(self._offsets[-1] - self._offsets[0] - expected, np.diag(variances) + own)

    def against_gyro(self) -> Evidence | None:
        start, end = self._start, self._poses[-1].after
        bias = start.covariance.diagonal()[GYRO_BIAS].max() * self._times_s[-1] ** 2
        noise = end.reckoning.attitude_variance - start.reckoning.attitude_variance
        return _evidence(self._twists[-1], identity(3) * (bias + noise + self._own_turn_variance()))

    def against_gps(self, heading_is_sure: bool, imu_has_doubts: bool) -> Evidence | None:
        """Multipath can be smooth, so positions without speeds count only if the IMU has its doubts too."""
        pairs = [(each, each.measurement) for each in self._covered() if isinstance(each.measurement, Fix)]
        times_s = self._seconds([entry for entry, _ in pairs])
        if len(pairs) < 2 or (duration_s := times_s[-1] - times_s[0]) < _SHORTEST_S:
            return None
        levers = np.array([fix.lever(entry.after) for entry, fix in pairs])
        reckoned = _reckoned([entry for entry, _ in pairs])
        offsets = np.array([fix.position for _, fix in pairs]) - levers[:, 0] - reckoned
        speeds = np.array([fix.velocity - entry.after.reckoning.velocity for entry, fix in pairs]) - levers[:, 1]
        errors, carried = pairs[0][1].errors, reckoned[-1] - reckoned[0]  # as known before a fault could inflate them
        ours = self._offset_between(times_s[0], times_s[-1]) + carried
        by_position, by_speed = offsets[-1] - offsets[0] + carried, np.trapezoid(speeds, times_s, axis=0) + carried
        if not heading_is_sure:
            by_position, by_speed = _turned_onto(ours, by_position), _turned_onto(ours, by_speed)
        variances = errors.increment_variances(duration_s)
        own = self._own_covariance(times_s[0], times_s[-1], with_heading=True)
        known = np.isfinite(by_speed)
        if known[0] and not _is_straight(times_s, speeds[:, :2], errors.speed[:2] ** 2):
            return None
        # Speeds are surer than positions, and multipath hardly touches them; unless the positions side with us.
        if known[0] and np.nansum((by_position - ours) ** 2 - (by_position - by_speed) ** 2 / 4) > 0:
            of_speed = np.diag((_LASTING_SPEED_SHARE * errors.speed * duration_s) ** 2)
            return _evidence(np.where(known, by_speed - ours, 0), of_speed + own)
        if known[0] or (imu_has_doubts and _is_straight(times_s, offsets, variances / 2)):
            return _evidence(by_position - ours, np.diag(variances) + own)
        return None

    def against_baro(self) -> Evidence | None:
        pairs = [(each, each.measurement) for each in self._covered() if isinstance(each.measurement, Height)]
        times_s = self._seconds([entry for entry, _ in pairs])
        if len(pairs) < 4:
            return None
        offsets = np.array([[height.down_m - entry.after.reckoning.position[2]] for entry, height in pairs])
        variance = max(height.deviation(entry.after) for entry, height in pairs) ** 2
        if not _is_straight(times_s, offsets, np.array([variance / 4])):
            return None
        difference = offsets[-1, 0] - offsets[0, 0] - self._offset_between(times_s[0], times_s[-1])[2]
        variance = 2 * variance + _BARO_INCREMENT_M**2 + self._own_covariance(times_s[0], times_s[-1], False)[2, 2]
        return Evidence(float(difference**2 / variance), LIMIT_1)

    def against_attitude(self) -> Evidence | None:
        pairs = [(each, each.measurement) for each in self._covered() if isinstance(each.measurement, Attitude)]
        if len(pairs) < 2:
            return None
        ends = [pairs[0][0], pairs[-1][0]]
        theirs = _twists(np.array([pairs[0][1].ned_from_imu, pairs[-1][1].ned_from_imu]), ends)[-1]
        if np.linalg.norm(theirs) > 2 * _SLACK_RAD:
            return None
        first_s, last_s = self._seconds(ends)
        return _evidence(
            _change(first_s, last_s, self._times_s, self._twists) - theirs, identity(3) * self._own_turn_variance()
        )

    def frozen(self) -> Evidence | None:
        """The very same pose again and again, while the gyro turns."""
        first = int((self._track == self._track[-1]).all(1).argmax())
        duration_s, start, end = (
            self._times_s[-1] - self._times_s[first],
            self._poses[first].after,
            self._poses[-1].after,
        )
        if duration_s < _FROZEN_FOR_S or not np.array_equal(self._attitudes[first], self._attitudes[-1]):
            return None
        bias = start.covariance.diagonal()[GYRO_BIAS].max() * duration_s**2 if self._is_external else 0.0
        variance = _FROZEN_SLACK_RAD**2 + bias + end.reckoning.attitude_variance - start.reckoning.attitude_variance
        return Evidence(float(((self._twists[first:] - self._twists[first]) ** 2).sum(1).max() / variance), LIMIT_3)

    def _covered(self) -> list[Entry]:
        last_ns = self._poses[-1].time_ns
        return [entry for entry in self._entries if entry.time_ns <= last_ns]

    def _seconds(self, entries: Sequence[Entry]) -> Array:
        first_ns = self._entries[0].time_ns
        return np.array([(entry.time_ns - first_ns) / NS_PER_S for entry in entries])

    def _offset_between(self, first_s: float, last_s: float) -> Array:
        return _change(first_s, last_s, self._times_s, self._offsets)

    def _own_covariance(self, first_s: float, last_s: float, with_heading: bool) -> Array:
        """Of the odometry's step between these times. The IMU's track shares its heading, and the GPS's does not."""
        start = self._start
        moved = _change(first_s, last_s, self._times_s, self._track)
        doubts = start.covariance.diagonal()
        across = skew(moved)
        turned = (across * np.minimum(doubts[FRAME_TURN], [0.01, 0.01, 0.01 * with_heading])) @ across.T
        slack = max(_SLACK_M**2, 2 * self._jitter_m**2) + _SLACK_SHARE**2 * (moved @ moved)
        grown = start.by_scales(moved)[:, 1:]
        covariance: Array = slack * identity(3) + grown @ start.scale_covariance() @ grown.T + turned
        covariance += self._stated_speed_covariance * (last_s - first_s) ** 2
        return covariance

    def _own_turn_variance(self) -> float:
        turned = log_so3(self._start.reckoning.attitude.T @ self._poses[-1].after.reckoning.attitude)
        share = _SLACK_TURN_SHARE**2 + self._start.covariance.diagonal()[MOUNT_TURN].max()
        return float(_SLACK_RAD**2 + share * (turned @ turned))


def _evidence(difference: Array, covariance: Array) -> Evidence:
    return Evidence(float(difference @ np.linalg.solve(covariance, difference)), LIMIT_3)


def _reckoned(entries: Sequence[Entry]) -> Array:
    return np.array([entry.after.reckoning.position for entry in entries])


def _twists(attitudes: Array, entries: Sequence[Entry]) -> Array:
    """How far these attitudes have turned away from the gyro's since the first, on NED axes."""
    misfits = attitudes @ np.array([entry.after.reckoning.attitude.T for entry in entries])
    return log_so3(misfits @ misfits[0].T)


def _change(first_s: float, last_s: float, times_s: Array, values: Array) -> Array:
    places = np.interp([first_s, last_s], times_s, np.arange(len(times_s))).tolist()
    first, last = (values[int(at)] + at % 1 * (values[math.ceil(at)] - values[int(at)]) for at in places)
    change: Array = last - first
    return change


def _turned_onto(ours: Array, theirs: Array) -> Array:
    bearing, length = math.atan2(ours[1], ours[0]), math.hypot(theirs[0], theirs[1])
    return np.array([length * math.cos(bearing), length * math.sin(bearing), theirs[2]])


def _is_straight(times_s: Array, offsets: Array, variances: Array) -> bool:
    """Whether a sensor's track has the shape of the IMU's."""
    times_s, offsets = times_s - times_s.sum() / len(times_s), offsets - offsets.sum(0) / len(times_s)
    misfit = offsets - times_s[:, None] * (times_s @ offsets / max(times_s @ times_s, 1e-12))
    return bool(len(times_s) > 2 and ((misfit**2).mean(0) < _STRAIGHT_WITHIN**2 * variances).all())
