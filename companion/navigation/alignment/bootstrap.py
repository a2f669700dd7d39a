"""Finds an external odometry's mounting, scale and heading from its last seconds, and waits until those show them."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from companion.config.schema import OdometryConfig
from companion.failures import reason_for
from companion.geometry.poses import Poses
from companion.geometry.rotations import about_z, apply, level_from_down, log_so3, matrix_from_euler, yaw_between
from companion.inertial.preintegration import Interval
from companion.inertial.state import GYRO_BIAS, VELOCITY, InertialState
from companion.navigation import tuning
from companion.navigation.aids.base import FirstState
from companion.navigation.aids.gps import Fix
from companion.navigation.aids.odometry import Alignment
from companion.navigation.alignment.linear import LinearAlignment, LinearFit
from companion.navigation.alignment.rotation import Prior, RotationFit, align_rotation
from companion.navigation.alignment.spline import GpsTrack, Refinement, Similarity
from companion.navigation.ekf import Ekf
from companion.navigation.history import History
from drivers.samples import NS_PER_S, STANDARD_GRAVITY, Array, ExternalPose


@dataclass(frozen=True, slots=True, eq=False)
class _Priors:
    """What the config or an earlier segment says. The data overrule it."""

    mounting: Array | None
    lever: Array | None
    scale: float | None
    scale_deviation: float = tuning.KNOWN_SCALE_DEVIATION


@dataclass(frozen=True, slots=True, eq=False)
class _Keyframe:
    pose: ExternalPose
    interval: Interval  # from the one before
    navigation: Ekf | None


class Bootstrap:
    def __init__(self, config: OdometryConfig, imu_from_sensor: Array | None, history: History) -> None:
        mounting, lever = (None, None) if imu_from_sensor is None else (imu_from_sensor[:3, :3], imu_from_sensor[:3, 3])
        self._priors = _Priors(
            matrix_from_euler(*np.radians(config.sensor_rotation_deg)) if config.sensor_rotation_deg else mounting,
            np.array(config.sensor_position_m) if config.sensor_position_m else lever,
            config.scale,
        )
        self._config, self._history = config, history
        self._keyframes: deque[_Keyframe] = deque(maxlen=round(tuning.BOOTSTRAP_WINDOWS_S[-1] / tuning.STEP_S))
        self._frame: object = None
        self._attempts, self._waiting_for = 0, ""

    def add(self, pose: ExternalPose, frame: object, fixes: Sequence[Fix], has_failed: bool) -> Alignment | str:
        """The alignment, or what is still missing, which is empty if the last one was found but not used.

        `frame` is another object whenever the odometry's frame may be.
        """
        if frame is not self._frame:
            self._begin(frame)
        imu, now_ns = self._history.imu, pose.time_ns
        since_ns = self._keyframes[-1].pose.time_ns if self._keyframes else 0
        if now_ns - since_ns < tuning.STEP_S * NS_PER_S:
            return self._waiting_for
        if now_ns - since_ns > NS_PER_S or imu.longest_gap_s(since_ns, now_ns) > tuning.MAX_PREINTEGRATED_GAP_S:
            self._keyframes.clear()
            since_ns = now_ns - 1000
        interval = Interval.of(imu.span(since_ns, now_ns))
        self._keyframes.append(_Keyframe(pose, interval, self._history.predicted(now_ns)))
        # The whole window shows most, but its latest part is rid of a fault sooner. They alternate, to spare the CPU.
        self._attempts += 1
        shortest_s, short_s, _ = tuning.BOOTSTRAP_WINDOWS_S
        oldest_ns = now_ns - short_s * NS_PER_S if self._attempts % 2 else 0
        window = [each for each in self._keyframes if each.pose.time_ns >= oldest_ns]
        if now_ns - window[0].pose.time_ns < shortest_s * NS_PER_S:
            return self._waiting_for
        # After a fault, a pose that repeats exactly is frozen, and not just at rest.
        is_frozen = has_failed and not np.diff([each.pose.position for each in window], axis=0).any(axis=1).all()
        track = GpsTrack.at([each.pose.time_ns for each in window], fixes, self._history.last_known)
        try:
            result = _Attempt(window, track, replace(self._priors, scale=None) if is_frozen else self._priors).run()
        except Exception as error:  # the filter goes on without the odometry
            result = reason_for(error)
        self._waiting_for = result if isinstance(result, str) else ""
        return result

    def _begin(self, frame: object) -> None:
        """The sensor stays where it was, and the scale may."""
        self._keyframes.clear()
        self._frame, self._attempts, self._waiting_for = frame, 0, "too few odometry poses so far"
        if (ekf := self._history.last_known) and ekf.attachment:
            self._priors = replace(self._priors, mounting=ekf.mount.rotation, lever=ekf.mount.position)
            if self._config.scale is None:
                self._priors = replace(self._priors, scale=ekf.scale, scale_deviation=tuning.UNCHECKED_SCALE_ERROR)


class _Attempt:
    def __init__(self, window: Sequence[_Keyframe], track: GpsTrack | None, priors: _Priors) -> None:
        self._window, self._track, self._priors = window, track, priors
        self._positions = np.array([each.pose.position for each in window])
        self._rotations = np.array([each.pose.odom_from_sensor for each in window])
        self._intervals = [each.interval for each in window[1:]]
        self._navigation = window[-1].navigation

    def run(self) -> Alignment | str:
        result: Alignment | str = "odometry has not turned enough"
        for rotation, is_guess in self._mountings():
            if rotation.misfit > tuning.ATTITUDE_SETTLED_RAD:
                result = "odometry contradicts the gyro"
            elif isinstance(result := self._align(rotation, is_guess), Alignment):
                break
        return result

    def _mountings(self) -> Iterator[tuple[RotationFit, bool]]:
        """Each with whether it is a guess."""
        bias, known = Prior(np.zeros(3), tuning.UNKNOWN_GYRO_BIAS_RAD_S), self._priors.mounting
        if self._navigation:
            deviation = math.sqrt(self._navigation.covariance.diagonal()[GYRO_BIAS].max())
            bias = Prior(self._navigation.state.gyro_bias, 2 * deviation + 0.002)
        free = align_rotation(self._rotations, self._intervals, bias, None)
        is_shown = free.deviation < tuning.HEADING_KNOWN_TO_RAD
        if known is not None and not (is_shown and _angle(free.imu_from_sensor, known) > tuning.MOUNT_MISMATCH_RAD):
            yield align_rotation(self._rotations, self._intervals, bias, Prior(known, tuning.STATED_MOUNT[0])), False
        elif is_shown:
            yield free, False
        elif self._navigation and sum(each.duration_s for each in self._intervals) > tuning.BOOTSTRAP_WINDOWS_S[1] + 1:
            # An aircraft that does not turn hides the mounting. The body's own axes and a forward camera's are tried.
            for mount in np.eye(3), np.eye(3)[[2, 0, 1]]:
                guess = align_rotation(self._rotations, self._intervals, bias, Prior(mount, tuning.ROUGH_HEADING_RAD))
                if guess.misfit < 1.2 * free.misfit:
                    yield guess, True

    def _align(self, rotation: RotationFit, is_guess: bool) -> Alignment | str:
        known = self._priors.lever
        lever = Prior(np.zeros(3), tuning.UNKNOWN_LEVER_M) if known is None else Prior(known, tuning.STATED_MOUNT[1])
        linear = LinearAlignment(self._positions, self._intervals, rotation, lever)
        self._add_navigation(linear)
        fit = linear.solve()
        similarity = self._refine(rotation, fit)
        scale, deviation = self._scale(linear, fit, similarity)
        if scale is None and fit.misfit > tuning.MAX_MISFIT:
            return "odometry contradicts the IMU"
        if scale is None:
            return (
                "odometry has not moved enough"
                if self._priors.scale is None
                else "odometry does not fit its known scale"
            )
        fit = linear.solve(scale)
        gravity_error = abs(np.linalg.norm(fit.gravity) - STANDARD_GRAVITY)
        if fit.misfit > tuning.MAX_MISFIT or gravity_error > tuning.SIGNIFICANT * tuning.GRAVITY_ERROR_M_S2:
            return "odometry contradicts the IMU"
        if similarity and similarity.yaw_deviation > tuning.ROUGH_HEADING_RAD:
            similarity = None
        if is_guess and not (similarity and self._agrees_with_navigation(similarity, rotation)):
            return "odometry has not turned enough"
        level = level_from_down(fit.gravity)
        if similarity:
            level = about_z(yaw_between(similarity.ned_from_odom, level)) @ level
        attitude, time_ns = level @ rotation.attitudes[-1], self._window[-1].pose.time_ns
        state = InertialState(time_ns, attitude, level @ fit.velocity, np.zeros(3), rotation.gyro_bias, fit.accel_bias)
        speed, yaw = 0.1 + deviation * math.hypot(*fit.velocity), similarity.yaw_deviation if similarity else None
        first = FirstState(state, tuning.ATTITUDE_DEVIATION_RAD, speed, yaw)
        of_mount = np.repeat([tuning.CORRELATED_FIT_FACTOR * rotation.deviation, lever.deviation], 3)
        return Alignment(tuning.EXTERNAL, first, scale, deviation, Poses(rotation.imu_from_sensor, fit.lever), of_mount)

    def _add_navigation(self, linear: LinearAlignment) -> None:
        known = [(index, each.navigation) for index, each in enumerate(self._window) if each.navigation]
        if known:
            linear.add_attitude(known[-1][0], known[-1][1].state.world_from_imu)
        # Few, as the filter's errors last for seconds.
        for index, ekf in known[:: max(len(known) // 2, 4)]:
            deviation = math.sqrt(2 * ekf.plain_variances(VELOCITY).max() + 2 * tuning.GPS_SPEED_M_S.least**2)
            linear.add_velocity(index, Prior(ekf.state.world_from_imu.T @ ekf.state.velocity, deviation))

    def _refine(self, rotation: RotationFit, fit: LinearFit) -> Similarity | None:
        """None also for a GPS that does not fit, as the IMU may still do."""
        if self._track is None:
            return None
        covered = self._track.covered
        antennas = apply(rotation.attitudes[covered], self._track.antenna - fit.lever)
        similarity = Refinement(self._positions[covered], antennas, self._track, level_from_down(fit.gravity)).solve()
        return similarity if similarity and similarity.misfit < tuning.MAX_MISFIT else None

    def _scale(
        self, linear: LinearAlignment, fit: LinearFit, similarity: Similarity | None
    ) -> tuple[float | None, float]:
        routes: list[LinearFit | Similarity] = [fit, similarity] if similarity else [fit]
        # The filter's velocity holds the same fixes as the spline, so only the better route counts.
        best = min(routes, key=lambda route: route.scale_deviation)
        if best.scale_deviation < tuning.BOOTSTRAP_SCALE_KNOWN_TO:
            return best.scale, tuning.CORRELATED_FIT_FACTOR * best.scale_deviation + 0.01
        if (known := self._priors.scale) is None:
            return None, 0.0
        least = min(fit.chi_square, linear.solve(0.0).chi_square)
        is_refuted = linear.solve(known).chi_square > least + tuning.GATE_1D
        if fit.scale_deviation < 1:
            is_refuted |= abs(math.log(fit.scale / known)) > tuning.SIGNIFICANT * fit.scale_deviation
        return (None, 0.0) if is_refuted else (known, self._priors.scale_deviation)

    def _agrees_with_navigation(self, similarity: Similarity, rotation: RotationFit) -> bool:
        assert self._navigation
        attitude = similarity.ned_from_odom @ rotation.attitudes[-1]
        return _angle(attitude, self._navigation.state.world_from_imu) < tuning.MOUNT_MISMATCH_RAD


def _angle(a: Array, b: Array) -> float:
    return float(np.linalg.norm(log_so3(a @ b.T)))
