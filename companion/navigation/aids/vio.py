"""Feeds the filter from the vision tier, and hands it the navigation state to restart from."""

import numpy as np

from companion.inertial.state import INERTIAL, InertialState
from companion.navigation.aids.odometry import OdometryAid, Segment, Surroundings, Traits
from companion.navigation.aids.odometry_models import VioPose
from companion.navigation.drift import VioDrift
from companion.navigation.monitor import Fault
from companion.navigation.starts import deviations
from drivers.samples import NS_PER_S, OdometryLost, OdometryPose, OdometryResult, OdometrySeed

_SEED_EVERY_NS = NS_PER_S // 5
_SEED_AGE_NS = NS_PER_S // 4  # frames come late, and a state can be carried forward only


class VioAid(OdometryAid):
    # Near the ground its scale is the stereo baseline's, and higher up the IMU's: so it changes fastest at a pad.
    traits = Traits(
        is_metric=True,
        plausible_ratio=1.25,
        axis_deviation=0.01,
        jitter_m=0.003,
        drift_per_root_m=0.006,
        scale_walk=0.006,
    )

    def __init__(self, around: Surroundings) -> None:
        super().__init__(around)
        self._epoch = self._faulty_epoch = -1
        self._drift = VioDrift()
        self._seeded_ns = 0

    def add(self, result: OdometryResult) -> None:
        if isinstance(result, OdometryLost):
            self.status.idle(result.time_ns, result.reason)
        elif not _is_finite(result):
            self.status.idle(result.time_ns, "numerical fault")
        elif result.epoch > self._faulty_epoch and (segment := self._segment_for(result)):
            self.trail.add(result.time_ns, result.position, result.odom_from_imu)
            verdict = self._fuse(segment, VioPose(result, segment.number, self._drift.until(result)))
            if isinstance(verdict, Fault):
                self._faulty_epoch, self._seeded_ns = result.epoch, 0
            elif verdict:
                self._drift.charge(result)

    def take_seed(self) -> OdometrySeed | None:
        """Repeated while the odometry gives nothing, so a lost one does no harm."""
        now_ns = self._around.imu.newest_ns
        is_needed = self._segment is None or self.status.age_s(now_ns) > _SEED_EVERY_NS / NS_PER_S
        if not is_needed or now_ns - self._seeded_ns < _SEED_EVERY_NS:
            return None
        self._seeded_ns = now_ns
        running = self._journal.filter_at(now_ns - _SEED_AGE_NS)
        if running is None:
            zero = np.zeros(3)
            unknown = OdometrySeed(now_ns, self._faulty_epoch, np.eye(3), zero, zero, zero, np.full((15, 15), np.inf))
            return unknown if self._faulty_epoch == self._epoch >= 0 else None
        state = running.state
        covariance = state.restated(running.covariance[INERTIAL, INERTIAL], as_plain=True)
        motion = state.world_from_imu, state.velocity, state.gyro_bias, state.accel_bias
        return OdometrySeed(state.time_ns, self._faulty_epoch, *motion, covariance)

    def _segment_for(self, pose: OdometryPose) -> Segment | None:
        if (segment := self._live_segment()) and pose.epoch == self._epoch:
            return segment
        if self._journal.latest is None:
            biases = pose.gyro_bias, pose.accel_bias
            state = InertialState(pose.time_ns, pose.odom_from_imu, pose.velocity, pose.position, *biases)
            # The pose replaces these doubts at once. They are what is left if it is taken back.
            if obstacle := self._around.starter.start(state, deviations(0.1, 5.0, 0.02, 0.2)):
                self.status.idle(pose.time_ns, obstacle)
                return None
        self._epoch, self._drift = pose.epoch, VioDrift()
        self.trail.cut()
        return self._begin_segment(pose.time_ns)


def _is_finite(pose: OdometryPose) -> bool:
    parts = (pose.position, pose.odom_from_imu, pose.velocity, pose.covariance, pose.gyro_bias, pose.accel_bias)
    return all(np.isfinite(part).all() for part in parts)
