"""The navigation tier as the rest of the product sees it: samples in, and poses out while they can be trusted."""

import numpy as np

from companion.config.schema import Config
from companion.inertial.buffer import ImuBuffer
from companion.inertial.state import VELOCITY
from companion.navigation.fusion import MAX_IMU_GAP_S, Fusion
from companion.navigation.heading import Heading
from drivers.samples import (
    NS_PER_S,
    AttitudeSample,
    AutopilotSample,
    Event,
    ImuNoise,
    ImuSample,
    LandedSample,
    LandedState,
    NavigationPose,
    OdometryLost,
    OdometryPose,
    OdometryResult,
)

_TRUSTED_SPEED_DEVIATION = 1.0
_TRUSTED_SPEED_SHARE = 0.15
_EXPLAIN_WAIT_AFTER_S = 5.0
_LANDED_HOLDS_NS = 2 * NS_PER_S


class Navigator:
    def __init__(self, config: Config, imu_noise: ImuNoise, reset_counter: int = 0) -> None:
        self._imu = ImuBuffer(imu_noise, config.imu)
        self._heading = Heading(self._imu)
        self._fusion = Fusion(self._imu, self._heading)
        self._period_ns = round(NS_PER_S / config.output.rate_hz)
        self._max_coast_ns = round(config.output.max_coast_s * NS_PER_S)
        self._reset_counter = reset_counter
        self._jumps_announced: int | None = None
        self._due_ns: int | None = None
        self._sending = False
        self._waiting_since_ns: int | None = None
        self._explained = ""
        self._events: list[Event] = []

    def on_sample(self, sample: AutopilotSample | OdometryResult) -> NavigationPose | None:
        """A pose comes back on an IMU sample, at the publishing rate."""
        match sample:
            case ImuSample():
                if self._imu.add(sample) and self._is_due(sample.time_ns):
                    return self._publish(sample)
            case OdometryPose() | OdometryLost():
                with np.errstate(all="ignore"):
                    self._fusion.on_odometry(sample)
            case AttitudeSample():
                self._heading.add(sample)
            case LandedSample():
                on_ground = sample.state is LandedState.ON_GROUND
                self._fusion.on_ground_until_ns = sample.time_ns + _LANDED_HOLDS_NS if on_ground else 0
        return None

    def take_events(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    def _is_due(self, time_ns: int) -> bool:
        if self._due_ns is not None and time_ns < self._due_ns:
            return False
        # Keeping to a grid gives the right mean rate from any IMU rate; after a gap the grid starts anew.
        on_grid = self._due_ns is not None and time_ns - self._due_ns < self._period_ns
        self._due_ns = (self._due_ns if self._due_ns is not None and on_grid else time_ns) + self._period_ns
        return True

    def _publish(self, sample: ImuSample) -> NavigationPose | None:
        self._fusion.keep_up()
        first = self._jumps_announced is None
        pose = self._trusted_pose(sample)
        if isinstance(pose, str):
            self._stay_silent(sample.time_ns, pose)
            return None
        if not self._sending:
            text = "Vision tracking started" if first else "Vision tracking regained"
            self._events.append(Event(sample.time_ns, "info", text))
        self._sending = True
        return pose

    def _trusted_pose(self, sample: ImuSample) -> NavigationPose | str:
        """The pose at this sample, or why there is none."""
        fusion = self._fusion
        if fusion.filter is None or sample.time_ns - fusion.status.fused_ns > self._max_coast_ns:
            if len(self._imu) > 1 and self._imu.longest_gap_s(sample.time_ns - 1, sample.time_ns) > MAX_IMU_GAP_S:
                return "no IMU"
            return fusion.status.reason or "no frames"
        since_ns = fusion.filter.state.time_ns
        if self._imu.longest_gap_s(since_ns, sample.time_ns) > MAX_IMU_GAP_S:
            return "no IMU"
        state, covariance = fusion.filter.predicted(self._imu.span(since_ns, sample.time_ns))
        # The filter averages the odometry's tilt, but that error is the same from pose to pose.
        covariance[[0, 1], [0, 1]] += fusion.tilt_variance
        if not (
            np.isfinite(covariance).all() and np.isfinite(state.position).all() and covariance.diagonal().min() > 0
        ):
            return "numerical fault"
        allowed = _TRUSTED_SPEED_DEVIATION + _TRUSTED_SPEED_SHARE * np.linalg.norm(state.velocity)
        if np.trace(covariance[VELOCITY, VELOCITY]) > allowed**2:
            return "speed is uncertain"
        return NavigationPose(
            sample.time_ns,
            state.position,
            state.world_from_imu,
            state.velocity,
            sample.gyro - state.gyro_bias,
            covariance,
            self._next_reset_counter(),
            fusion.north_aligned,
        )

    def _next_reset_counter(self) -> int:
        """After a silence the autopilot has gone its own way, so resuming counts as a jump too."""
        if self._jumps_announced is not None and (self._fusion.jumps != self._jumps_announced or not self._sending):
            self._reset_counter += 1
        self._jumps_announced = self._fusion.jumps
        return self._reset_counter % 256

    def _stay_silent(self, time_ns: int, reason: str) -> None:
        if self._sending:
            self._events.append(Event(time_ns, "error", f"Vision tracking lost: {reason}"))
        elif self._jumps_announced is None:
            self._waiting_since_ns = time_ns if self._waiting_since_ns is None else self._waiting_since_ns
            if time_ns - self._waiting_since_ns > _EXPLAIN_WAIT_AFTER_S * NS_PER_S and reason != self._explained:
                self._explained = reason
                self._events.append(Event(time_ns, "warning", f"No vision pose yet: {reason}"))
        self._sending = False
