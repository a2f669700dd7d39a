"""An external odometry: the true motion of a sensor, in a frame and scale of its own, with drift and faults."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from companion.geometry.poses import Poses
from companion.geometry.rotations import exp_so3, matrix_from_euler
from companion.sim.faults import (
    OdometryBlackout,
    OdometryFreeze,
    OdometryJump,
    OdometryRestart,
    OdometryRunaway,
    active,
)
from companion.sim.randomness import stream
from companion.sim.scenario import OdometrySettings, Scenario
from companion.sim.sensors.autopilot import Period
from drivers.samples import Array, ExternalPose

# Random walks per square root of a metre flown, at `drift` 1: radians, metres, and a share of the scale.
_WALKS = np.repeat([7e-4, 0.012, 0.001], [3, 3, 1])


def imu_from_sensor(settings: OdometrySettings) -> Array:
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = matrix_from_euler(*np.radians(settings.rotation_deg)), settings.position_m
    return matrix


def external_poses(
    true_poses: Callable[[Array], Poses], scenario: Scenario, period: Period, seed: int
) -> Iterator[tuple[ExternalPose, Array]]:
    """Yields each pose with the true metres per unit on its axes."""
    settings, faults = scenario.odometry, scenario.faults
    random, mount = stream(seed, "odometry"), Poses.from_matrices(imu_from_sensor(settings))
    bearing = stream(seed, "odometry fault").uniform(0, math.tau)
    fault_direction = np.array([math.cos(bearing), math.sin(bearing), 0.0])
    last: Poses | None = None
    odom_from_ned: Array = np.eye(3)
    position, units_per_m = np.zeros(3), 1 / settings.scale
    sent: ExternalPose | None = None
    restarts, error = 0, np.zeros(3)
    for stamps, times_s in period.ticks(settings.rate_hz):
        sensors = true_poses(np.maximum(times_s - settings.delay_s, 0)) @ mount
        for index, (stamp, time_s) in enumerate(zip(stamps.tolist(), times_s.tolist(), strict=True)):
            sensor, noise = sensors[index], random.standard_normal(13)
            begun = [each for each in faults if isinstance(each, OdometryRestart) and each.start_s <= time_s]
            if last is None or len(begun) > restarts:
                last, odom_from_ned, position, restarts = sensor, sensor.rotation.T, np.zeros(3), len(begun)
                units_per_m /= max(begun, key=lambda each: each.start_s).scale_factor if begun else 1
            step, last = sensor.position - last.position, sensor
            walk = settings.drift * _WALKS * math.sqrt(np.linalg.norm(step)) * noise[:7]
            odom_from_ned, units_per_m = odom_from_ned @ exp_so3(walk[:3]), units_per_m * math.exp(walk[6])
            grown = 1 + settings.scale_change * time_s / period.seconds(period.end_ns)
            units = units_per_m / grown / np.array(settings.axis_scales)
            earlier, error = error, fault_error_m(scenario, time_s) * fault_direction
            position = position + units * (odom_from_ned @ (step + walk[3:6] + error - earlier))
            attitude = (
                odom_from_ned @ sensor.rotation @ exp_so3(math.radians(settings.attitude_noise_deg) * noise[7:10])
            )
            if sent and active(faults, OdometryFreeze, time_s):
                sent = replace(sent, time_ns=stamp)
            else:
                sent = ExternalPose(stamp, 0, position + units * settings.position_noise_m * noise[10:], attitude)
            if not active(faults, OdometryBlackout, time_s):
                yield sent, 1 / units


def fault_error_m(scenario: Scenario, time_s: float) -> float:
    """A runaway keeps the distance that it has gained. So does a jump, unless it has a duration."""
    error_m = sum(jump.distance_m for jump in active(scenario.faults, OdometryJump, time_s))
    for fault in scenario.faults:
        if isinstance(fault, OdometryRunaway):
            lasted_s = min(max(time_s - fault.start_s, 0), fault.duration_s or math.inf)
            error_m += fault.acceleration_m_s2 * lasted_s**2 / 2
    return float(error_m)
