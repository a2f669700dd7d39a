"""Feeds the filter from an outside odometry, after a bootstrap for each frame that it takes."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from companion.config.schema import OdometryConfig
from companion.geometry.rotations import matrix_from_euler
from companion.navigation.aids.odometry import OdometryAid, Segment, Surroundings, Traits
from companion.navigation.aids.odometry_models import ExternalStart, ExternalUpdate
from companion.navigation.alignment.bootstrap import Bootstrap, Hints
from companion.navigation.alignment.linear import ACCEL_BIAS_DEVIATION
from companion.navigation.alignment.rotation import Belief
from companion.navigation.drift import external_drift
from companion.navigation.journal import Outcome
from companion.navigation.monitor import Fault
from companion.navigation.starts import deviations
from companion.navigation.status import Phase
from drivers.samples import NS_PER_S, Array, ExternalPose

_SHORTEST_INTERVAL_NS = 45_000_000
_GPS_IS_ARRIVING_NS = 2 * NS_PER_S
_MOUNT_DEVIATION, _LEVER_DEVIATION = math.radians(3), 0.03
_STATED_SCALE_DEVIATION, _EARLIER_SCALE_DEVIATION = 0.03, 0.25
# The IMU shows a scale only roughly, and must not soon wear away one that a marker has measured.
_MEASURED_SCALE_UNREST = 0.25
# Of attitude and position.
_FIRST_JITTER, _LEAST_JITTER, _MOST_JITTER = np.array([0.005, 0.02]), np.array([0.001, 0.003]), np.array([0.03, 0.2])
_JITTER_GAIN, _WANTED_SURPRISE, _SURPRISE_LIMIT = 0.03, 0.7, 4.0


class ExternalAid(OdometryAid):
    traits = Traits(is_metric=False, plausible_ratio=1.6, axis_deviation=0.2, jitter_m=0.008, drift_per_root_m=0.02)

    def __init__(self, around: Surroundings, imu_from_sensor: Array | None) -> None:
        super().__init__(around)
        self.restarts_ns: deque[int] = deque(maxlen=100)  # since the owner last cleared them
        self._hints = _stated(around.config.odometry, imu_from_sensor)
        self._bootstrap = Bootstrap(around.imu, self._hints)
        self._last: ExternalPose | None = None
        self._last_fused: ExternalPose | None = None
        self._jitter = _FIRST_JITTER

    def add(self, pose: ExternalPose) -> None:
        if not (np.isfinite(pose.position).all() and abs(np.linalg.det(pose.odom_from_sensor) - 1) < 0.01):
            self.status.idle(pose.time_ns, "numerical fault")
            return
        if self._last and pose.time_ns - self._last.time_ns < _SHORTEST_INTERVAL_NS:
            return
        if self._last and pose.epoch != self._last.epoch:
            self._start_over(pose.time_ns if self._segment else None)
        elif self._segment and not self._live_segment():
            self._start_over(None)
        self._last = pose
        self.trail.add(pose.time_ns, pose.position, pose.odom_from_sensor)
        if self._segment:
            self._update(self._segment, pose)
        elif self._bootstrap.wants(pose):
            self._align(pose)

    def _update(self, segment: Segment, pose: ExternalPose) -> None:
        assert self._last_fused and self.scale
        running = self._journal.latest
        unrest = _MEASURED_SCALE_UNREST if running and running.scale_is_measured else 1.0
        drift = external_drift(self._last_fused, pose, self.scale, unrest * segment.graph.scale_unrest)
        gyro = self._around.imu.gyro_at(pose.time_ns)
        verdict = self._fuse(segment, ExternalUpdate(pose, segment.number, drift, self._jitter, gyro))
        if isinstance(verdict, Fault):
            self._start_over(verdict.time_ns)
        elif verdict:
            self._last_fused = pose
            self._learn_jitter(verdict.outcome)

    def _learn_jitter(self, outcome: Outcome) -> None:
        assert outcome.residual is not None and outcome.variances is not None
        surprises = np.minimum((outcome.residual**2 / outcome.variances).reshape(2, 3).mean(1), _SURPRISE_LIMIT)
        jitter = self._jitter * np.exp(_JITTER_GAIN * (surprises - _WANTED_SURPRISE))
        self._jitter = np.clip(jitter, _LEAST_JITTER, _MOST_JITTER)

    def _start_over(self, restart_ns: int | None) -> None:
        """The sensor stays where it was, and the scale may."""
        self.trail.cut()
        if restart_ns is not None:
            self.restarts_ns.append(restart_ns)
            self._hints = replace(self._hints, has_failed=True)
        running = self._around.starter.last_good
        if running and running.attachment:
            mounting, lever = (
                Belief(running.mount.rotation, _MOUNT_DEVIATION),
                Belief(running.mount.position, _LEVER_DEVIATION),
            )
            self._hints = replace(self._hints, mounting=mounting, lever=lever)
        if self.scale and self._around.config.odometry.scale is None:
            self._hints = replace(self._hints, scale=self.scale, scale_deviation=_EARLIER_SCALE_DEVIATION)
        self._segment, self._bootstrap = None, Bootstrap(self._around.imu, self._hints)

    def _align(self, pose: ExternalPose) -> None:
        fixes = list(self._around.gps.recent)
        found = self._bootstrap.add(pose, self._journal.filter_at(pose.time_ns), fixes)
        obstacle = None if found else self._bootstrap.waiting_for
        if found and self._journal.latest is None:
            speed = 0.1 + found.scale_deviation * float(np.linalg.norm(found.state.velocity))
            has_gps = bool(fixes) and pose.time_ns - fixes[-1].time_ns < _GPS_IS_ARRIVING_NS
            doubts = deviations(0.03, speed, 0.005, ACCEL_BIAS_DEVIATION)
            obstacle = self._around.starter.start(found.state, doubts, found.yaw_deviation, needs_north=has_gps)
        if found is None or obstacle:
            self.status.idle(pose.time_ns, obstacle or "")
            return
        number = self._begin_segment(pose.time_ns).number
        start = ExternalStart(pose, number, found.scale, found.scale_deviation, found.mount, found.mount_deviations)
        if self._journal.insert(start):
            self.scale, self._last_fused = found.scale, pose
            self.status.enter(Phase.FUSING, pose.time_ns)
        else:
            self._segment = None


def _stated(config: OdometryConfig, imu_from_sensor: Array | None) -> Hints:
    rotation, position = (None, None) if imu_from_sensor is None else (imu_from_sensor[:3, :3], imu_from_sensor[:3, 3])
    if config.sensor_rotation_deg:
        rotation = matrix_from_euler(*np.radians(config.sensor_rotation_deg))
    if config.sensor_position_m:
        position = np.array(config.sensor_position_m)
    return Hints(
        None if rotation is None else Belief(rotation, _MOUNT_DEVIATION),
        None if position is None else Belief(position, _LEVER_DEVIATION),
        config.scale,
        _STATED_SCALE_DEVIATION,
    )
