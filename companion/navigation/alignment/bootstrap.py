"""Finds an external odometry's mounting, scale and heading from its last seconds, and waits until those show them."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from companion.geometry.poses import Poses
from companion.geometry.rotations import about_z, apply, level_from_down, log_so3, yaw_between
from companion.inertial.buffer import ImuBuffer
from companion.inertial.state import GYRO_BIAS, VELOCITY, InertialState
from companion.navigation.aids.gps_model import Fix
from companion.navigation.alignment.linear import LinearAlignment, LinearFit
from companion.navigation.alignment.preintegration import Interval
from companion.navigation.alignment.refinement import Refinement, Similarity
from companion.navigation.alignment.rotation import Belief, RotationFit, align_rotation
from companion.navigation.alignment.spline import GpsTrack
from companion.navigation.filter import NUMERICAL_ERRORS, NavigationFilter
from drivers.samples import NS_PER_S, STANDARD_GRAVITY, Array, ExternalPose

_KEYFRAME_NS, _LONGEST_GAP_NS = 19 * NS_PER_S // 100, NS_PER_S
_KEYFRAMES = 50
_SHORTEST_S, _SHORT_WINDOW_S = 2.0, 3.0
_MAX_IMU_GAP_S = 0.2
_GYRO_BIAS = Belief(np.zeros(3), 0.1)
_UNKNOWN_LEVER = Belief(np.zeros(3), 0.1)
_MOUNT_KNOWN_TO, _MOUNT_CONTRADICTED_BEYOND = math.radians(5), math.radians(20)
_MAX_ROTATION_MISFIT = math.radians(2)
_SCALE_KNOWN_TO = 0.12
_YAW_KNOWN_TO = math.radians(8)
_MAX_MISFIT = 3.0
_MAX_GRAVITY_MISMATCH = 0.8
_MAX_EXTRA_CHI_SQUARE = 12.0
_SPEED_FLOOR = 0.07
# An aircraft that does not turn hides the mounting. Then these are tried: the body itself, and a camera looking ahead.
_USUAL_MOUNTS = np.eye(3), np.array([[0.0, 0, 1], [1, 0, 0], [0, 1, 0]])
_GUESS_AFTER_S, _GUESS_DEVIATION, _GUESS_AGREES_WITHIN = 4.0, math.radians(8), math.radians(20)


@dataclass(frozen=True, slots=True, eq=False)
class Hints:
    """What the config or an earlier segment says. The data overrule it."""

    mounting: Belief | None = None
    lever: Belief | None = None
    scale: float | None = None
    scale_deviation: float = 0.0
    has_failed: bool = False  # so a pose that repeats exactly is frozen, and not just at rest


@dataclass(frozen=True, slots=True, eq=False)
class Alignment:
    state: InertialState  # at the last pose, in a level frame
    yaw_deviation: float | None  # of that frame from NED, if the GPS has shown it
    scale: float
    scale_deviation: float
    mount: Poses
    mount_deviations: Array


@dataclass(frozen=True, slots=True, eq=False)
class _Keyframe:
    pose: ExternalPose
    interval: Interval  # from the one before
    navigation: NavigationFilter | None


class Bootstrap:
    def __init__(self, imu: ImuBuffer, hints: Hints) -> None:
        self.waiting_for = "odometry has not moved enough"
        self._imu, self._hints = imu, hints
        self._keyframes: deque[_Keyframe] = deque(maxlen=_KEYFRAMES)
        self._attempts = 0

    def wants(self, pose: ExternalPose) -> bool:
        return not self._keyframes or pose.time_ns - self._keyframes[-1].pose.time_ns >= _KEYFRAME_NS

    def add(self, pose: ExternalPose, navigation: NavigationFilter | None, fixes: Sequence[Fix]) -> Alignment | None:
        """`navigation` is the filter at the pose's time, if one runs."""
        since_ns = self._keyframes[-1].pose.time_ns if self._keyframes else 0
        if (
            pose.time_ns - since_ns > _LONGEST_GAP_NS
            or self._imu.longest_gap_s(since_ns, pose.time_ns) > _MAX_IMU_GAP_S
        ):
            self._keyframes.clear()
            since_ns = pose.time_ns - 1000
        self._keyframes.append(_Keyframe(pose, Interval.of(self._imu.span(since_ns, pose.time_ns)), navigation))
        # The whole window sees most, but the latest part is rid of a fault sooner. They take turns, to spare the CPU.
        self._attempts += 1
        oldest_ns = pose.time_ns - _SHORT_WINDOW_S * NS_PER_S if self._attempts % 2 else 0
        window = [each for each in self._keyframes if each.pose.time_ns >= oldest_ns]
        if pose.time_ns - window[0].pose.time_ns < _SHORTEST_S * NS_PER_S:
            return None
        attempt = _Attempt(window, GpsTrack.at([each.pose.time_ns for each in window], fixes), self._hints)
        try:
            result = attempt.run()
        except NUMERICAL_ERRORS:
            result = "numerical fault"
        if isinstance(result, str):
            self.waiting_for = result
            return None
        return result


class _Attempt:
    def __init__(self, window: Sequence[_Keyframe], track: GpsTrack | None, hints: Hints) -> None:
        self._window, self._track, self._hints = window, track, hints
        self._positions = np.array([each.pose.position for each in window])
        self._rotations = np.array([each.pose.odom_from_sensor for each in window])
        self._intervals = [each.interval for each in window[1:]]
        self._navigation = window[-1].navigation

    def run(self) -> Alignment | str:
        """The alignment, or what is still missing."""
        result: Alignment | str = "odometry has not turned enough"
        for rotation, is_guess in self._mountings():
            if rotation.misfit > _MAX_ROTATION_MISFIT:
                result = "odometry contradicts the gyro"
            elif isinstance(result := self._align(rotation, is_guess), Alignment):
                break
        return result

    def _mountings(self) -> Iterator[tuple[RotationFit, bool]]:
        bias, hint = _GYRO_BIAS, self._hints.mounting
        if self._navigation:
            deviation = math.sqrt(self._navigation.covariance.diagonal()[GYRO_BIAS].max())
            bias = Belief(self._navigation.state.gyro_bias, 2 * deviation + 0.002)
        free = align_rotation(self._rotations, self._intervals, bias, None)
        is_shown = free.deviation < _MOUNT_KNOWN_TO
        if hint and not (is_shown and _angle(free.imu_from_sensor, hint.value) > _MOUNT_CONTRADICTED_BEYOND):
            yield align_rotation(self._rotations, self._intervals, bias, hint), False
        elif is_shown:
            yield free, False
        elif self._navigation and sum(each.duration_s for each in self._intervals) > _GUESS_AFTER_S:
            for mount in _USUAL_MOUNTS:
                guess = align_rotation(self._rotations, self._intervals, bias, Belief(mount, _GUESS_DEVIATION))
                if guess.misfit < 1.2 * free.misfit:
                    yield guess, True

    def _align(self, rotation: RotationFit, is_guess: bool) -> Alignment | str:
        lever = self._hints.lever or _UNKNOWN_LEVER
        linear = LinearAlignment(self._positions, self._intervals, rotation, lever)
        self._add_navigation(linear)
        fit = linear.solve()
        similarity = self._refine(rotation, fit)
        if similarity and self._track:
            linear.add_gps(self._track, similarity.ned_from_odom)
            fit = linear.solve()
        scale, deviation = self._scale(linear, fit, similarity)
        if scale is None:
            return "odometry has not moved enough"
        fit = linear.solve(scale)
        if fit.misfit > _MAX_MISFIT or abs(np.linalg.norm(fit.gravity) - STANDARD_GRAVITY) > _MAX_GRAVITY_MISMATCH:
            return "odometry contradicts the IMU"
        if similarity and similarity.yaw_deviation > _YAW_KNOWN_TO:
            similarity = None
        if is_guess and not (similarity and self._agrees_with_navigation(similarity, rotation)):
            return "odometry has not turned enough"
        level = level_from_down(fit.gravity)
        if similarity:
            level = about_z(yaw_between(similarity.ned_from_odom, level)) @ level
        attitude, time_ns = level @ rotation.attitudes[-1], self._window[-1].pose.time_ns
        return Alignment(
            InertialState(time_ns, attitude, level @ fit.velocity, np.zeros(3), rotation.gyro_bias, fit.accel_bias),
            similarity.yaw_deviation if similarity else None,
            scale,
            deviation,
            Poses(rotation.imu_from_sensor, fit.lever),
            np.repeat([1.5 * rotation.deviation, lever.deviation], 3),
        )

    def _add_navigation(self, linear: LinearAlignment) -> None:
        known = [(index, each.navigation) for index, each in enumerate(self._window) if each.navigation]
        if known:
            linear.add_attitude(known[-1][0], known[-1][1].state.world_from_imu)
        # Few, as the filter's errors last for seconds.
        for index, running in known[:: max(len(known) // 2, 4)]:
            state = running.state
            variance = state.plain_covariance(running.covariance).diagonal()[VELOCITY].max()
            deviation = math.sqrt(2 * variance + _SPEED_FLOOR**2)
            linear.add_velocity(index, Belief(state.world_from_imu.T @ state.velocity, deviation))

    def _refine(self, rotation: RotationFit, fit: LinearFit) -> Similarity | None:
        """None also for a GPS that does not fit, as the IMU may still do."""
        if self._track is None:
            return None
        covered = self._track.covered
        antennas = apply(rotation.attitudes[covered], self._track.antenna - fit.lever)
        similarity = Refinement(self._positions[covered], antennas, self._track, level_from_down(fit.gravity)).solve()
        return similarity if similarity and similarity.misfit < _MAX_MISFIT else None

    def _scale(
        self, linear: LinearAlignment, fit: LinearFit, similarity: Similarity | None
    ) -> tuple[float | None, float]:
        routes: list[LinearFit | Similarity] = [fit, similarity] if similarity else [fit]
        if shown := [route for route in routes if route.scale_deviation < _SCALE_KNOWN_TO]:
            weights = [route.scale_deviation**-2 for route in shown]
            scale = math.exp(np.average([math.log(route.scale) for route in shown], weights=weights))
            # Both have used the GPS, so together they are no surer than the better.
            return scale, 1.5 * min(route.scale_deviation for route in shown) + 0.01
        hint = self._hints.scale
        if hint is None or (self._hints.has_failed and self._is_frozen()):
            return None, 0.0
        least = min(fit.chi_square, linear.solve(0.0).chi_square)
        is_refuted = linear.solve(hint).chi_square > least + _MAX_EXTRA_CHI_SQUARE
        is_refuted |= fit.scale_deviation < 1 and abs(math.log(fit.scale / hint)) > 3 * fit.scale_deviation
        return (None, 0.0) if is_refuted else (hint, self._hints.scale_deviation)

    def _is_frozen(self) -> bool:
        return not np.diff(self._positions, axis=0).any(axis=1).all()

    def _agrees_with_navigation(self, similarity: Similarity, rotation: RotationFit) -> bool:
        assert self._navigation
        attitude = similarity.ned_from_odom @ rotation.attitudes[-1]
        return _angle(attitude, self._navigation.state.world_from_imu) < _GUESS_AGREES_WITHIN


def _angle(a: Array, b: Array) -> float:
    return float(np.linalg.norm(log_so3(a @ b.T)))
