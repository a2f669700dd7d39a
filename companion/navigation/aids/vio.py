"""Feeds the filter from `vio`."""

import numpy as np

from companion.inertial.state import InertialState
from companion.navigation.aids.odometry import OdometryAid, Segment, Surroundings, Traits
from companion.navigation.aids.odometry_models import VioPose
from companion.navigation.drift import VioDrift
from companion.navigation.monitor import Fault
from companion.navigation.starts import deviations
from drivers.samples import OdometryPose


class VioAid(OdometryAid):
    # Near the ground its scale is the stereo baseline's, and higher up the IMU's. So it changes fastest at a pad, and
    # each change also moves the pose by its share of the way so far.
    traits = Traits(
        is_metric=True,
        plausible_ratio=1.25,
        axis_deviation=0.01,
        jitter_m=0.003,
        drift_per_root_m=0.006,
        walks=(0.015, 0.04),
    )

    def __init__(self, around: Surroundings) -> None:
        super().__init__(around)
        self._drift = VioDrift()

    def add(self, result: OdometryPose) -> None:
        if not _is_finite(result):
            self.status.idle(result.time_ns, "numerical fault")
        elif result.epoch > self.faulty_epoch and (segment := self._segment_for(result)):
            self.trail.add(result.time_ns, result.position, result.odom_from_imu)
            verdict = self._fuse(segment, VioPose(result, segment.number, self._drift.until(result)))
            if isinstance(verdict, Fault):
                self.faulty_epoch = result.epoch
            elif verdict:
                self._drift.charge(result)

    def _segment_for(self, pose: OdometryPose) -> Segment | None:
        if (segment := self._live_segment()) and pose.epoch == self.epoch:
            return segment
        if self._journal.latest is None:
            biases = pose.gyro_bias, pose.accel_bias
            state = InertialState(pose.time_ns, pose.odom_from_imu, pose.velocity, pose.position, *biases)
            # The pose replaces these doubts at once. They are what is left if it is taken back.
            if obstacle := self._around.starter.start(state, deviations(0.1, 5.0, 0.02, 0.2)):
                self.status.idle(pose.time_ns, obstacle)
                return None
        self.epoch, self._drift = pose.epoch, VioDrift()
        self.trail.cut()
        return self._begin_segment(pose.time_ns)


def _is_finite(pose: OdometryPose) -> bool:
    parts = (pose.position, pose.odom_from_imu, pose.velocity, pose.covariance, pose.gyro_bias, pose.accel_bias)
    return all(np.isfinite(part).all() for part in parts)
