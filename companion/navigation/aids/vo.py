"""Feeds the filter from `vo`: as an external odometry, but with a known mounting, a rough scale and far less drift."""

import math

import numpy as np

from companion.geometry.poses import Poses
from companion.inertial.state import InertialState
from companion.navigation.aids.odometry import OdometryAid, Segment, Surroundings, Traits
from companion.navigation.aids.odometry_models import ExternalStart, ExternalUpdate
from companion.navigation.drift import visual_drift
from companion.navigation.monitor import Fault
from companion.navigation.starts import deviations
from companion.navigation.status import Phase
from drivers.samples import ExternalPose, VisualPose

_MOUNT_DEVIATIONS = np.repeat([math.radians(1), 0.02], 3)
# Its own deviations take the map for exact, and each keyframe moves that a little.
_JITTER_PER_DEVIATION, _LEAST_JITTER = 2.0, np.array([0.001, 0.003])
# Over a far scene a pose jitters by much more than the IMU drifts between two, so fewer do as well.
_SHORTEST_INTERVALS_NS, _FAR_M = (90_000_000, 190_000_000), 120.0
_UNSEEN_SPEED_SHARE = 0.1
_IMU_SCALE_DEVIATION = 0.02  # an accelerometer's own scale is no better


class VoAid(OdometryAid):
    traits = Traits(is_metric=False, plausible_ratio=1.25, axis_deviation=0.01, jitter_m=0.005, drift_per_root_m=0.006)

    def __init__(self, around: Surroundings) -> None:
        super().__init__(around)
        self._last: VisualPose | None = None  # that was fused

    def add(self, result: VisualPose) -> None:
        if not all(np.isfinite(each).all() for each in (result.position, result.odom_from_camera, result.deviations)):
            self.status.idle(result.time_ns, "numerical fault")
            return
        if result.epoch <= self.faulty_epoch:
            return
        pose, segment = (
            ExternalPose(result.time_ns, result.epoch, result.position, result.odom_from_camera),
            self._live_segment(),
        )
        if segment is None or result.epoch != self.epoch:
            self._attach(result, pose)
            return
        self.trail.add(pose.time_ns, pose.position, pose.odom_from_sensor)
        assert self._last
        if result.time_ns - self._last.time_ns >= _SHORTEST_INTERVALS_NS[result.depth_m > _FAR_M]:
            self._update(segment, self._last, result, pose)

    def _update(self, segment: Segment, last: VisualPose, result: VisualPose, pose: ExternalPose) -> None:
        drift = visual_drift(last, result, segment.graph.scale_unrest)
        jitter = np.maximum(_JITTER_PER_DEVIATION * result.deviations, _LEAST_JITTER)
        gyro = self._around.imu.gyro_at(pose.time_ns)
        verdict = self._fuse(segment, ExternalUpdate(pose, segment.number, drift, jitter, gyro))
        if isinstance(verdict, Fault):
            self.faulty_epoch = result.epoch
        elif verdict:
            self._last = result

    def _attach(self, result: VisualPose, pose: ExternalPose) -> None:
        mount, zero = Poses.from_matrices(result.imu_from_camera), np.zeros(3)
        if self._journal.latest is None:
            state = InertialState(
                pose.time_ns, pose.odom_from_sensor @ mount.rotation.T, result.velocity, zero, zero, zero
            )
            speed = 0.3 + (result.scale_deviation + _UNSEEN_SPEED_SHARE) * math.hypot(*result.velocity)
            if obstacle := self._around.starter.start(state, deviations(0.1, speed, 0.01, 0.2)):
                self.status.idle(pose.time_ns, obstacle)
                return
        self.epoch, self._last = result.epoch, result
        self.trail.cut()
        number = self._begin_segment(pose.time_ns).number
        start = ExternalStart(
            pose, number, 1.0, result.scale_deviation, mount, _MOUNT_DEVIATIONS, False, _IMU_SCALE_DEVIATION
        )
        if self._journal.insert(start):
            self.scale = 1.0
            self.status.enter(Phase.FUSING, pose.time_ns)
        else:
            self._segment = None
