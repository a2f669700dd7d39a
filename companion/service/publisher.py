"""Sends each pose to the autopilot: the last checks, then the messages and frames that PX4 and ArduPilot accept."""

import math
from dataclasses import replace

import numpy as np

from companion.config.schema import OutputConfig
from companion.geometry.rotations import about_z, euler_from_matrix, exp_so3, quaternion_from_matrix, skew, yaw_between
from drivers.mavlink.autopilot import Autopilot
from drivers.mavlink.notices import Notices
from drivers.mavlink.protocol import Message, mavlink
from drivers.mavlink.sensors import OwnEstimate
from drivers.mavlink.vehicle import Firmware, local_scale
from drivers.samples import NS_PER_S, Array, Event, NavigationPose

MAX_AGE_NS = NS_PER_S // 10  # PX4 1.14 discards a pose much older than this
_MAX_LEAD_NS = NS_PER_S // 50  # an error in the clock offset can put a state this far in the future
IMU_STOPPED_NS = NS_PER_S // 2
_TARGET_EVERY_US = 50_000
_REPEAT_WARNING_NS = 10 * NS_PER_S

_ATTITUDE, _VELOCITY, _POSITION = slice(0, 3), slice(3, 6), slice(6, 9)
_UPPER_TRIANGLE = np.triu_indices(6)
_LEAST_COS_PITCH = 1e-3  # nose up, roll and yaw are undefined: their variances become large, not infinite
_RATE_VARIANCE = 1e-4  # (rad/s)^2. Nominal: the field must be filled, but neither autopilot reads it.
_FLOAT32 = np.finfo(np.float32)
_ROTATION_TOLERANCE = 1e-3


class Publisher:
    def __init__(self, autopilot: Autopilot, config: OutputConfig) -> None:
        self._autopilot, self._config = autopilot, config
        self._notices = Notices(lambda: autopilot.clock.timeline.latest_ns)
        self.oldest_ns = 0  # the greatest age of a sent pose, since this was last cleared
        self._last_stamp_us = self._target_stamp_us = 0
        self._quiet_until_ns: dict[str, int] = {}
        self._said_no_heading = False
        self._sent_since_imu_stopped = False

    def publish(self, pose: NavigationPose, now_ns: int) -> bool:
        """Returns whether the pose passed the checks and was sent."""
        vehicle, state_ns = self._autopilot.vehicle, self._autopilot.clock.to_host(pose.time_ns)
        if vehicle is None or state_ns is None or not self._autopilot.in_contact:
            return False
        if pose.origin_latitude_deg is not None:
            pose = replace(pose, position=pose.position * local_scale(vehicle.firmware, pose.origin_latitude_deg))
        if fault := fault_in(pose) or _fault_in_age(now_ns - state_ns):
            self._warn(fault, now_ns)
            return False
        stamp_us = min(state_ns, now_ns) // 1000
        if stamp_us <= self._last_stamp_us:
            return False
        self._last_stamp_us, self._sent_since_imu_stopped = stamp_us, True
        self.oldest_ns = max(self.oldest_ns, now_ns - state_ns)
        if self._config.message == "odometry":
            message = odometry(pose, stamp_us, vehicle.firmware)
        else:
            message = vision_position_estimate(pose, stamp_us)
        target = None
        if pose.target and stamp_us - self._target_stamp_us >= _TARGET_EVERY_US:
            self._target_stamp_us = stamp_us
            if settings := self._autopilot.settings:  # ArduPilot's body axes are the airframe's
                pose = replace(
                    pose, target=replace(pose.target, position=settings.frame_from_imu @ pose.target.position)
                )
            target = landing_target(pose, stamp_us, vehicle.firmware, self._autopilot.own_estimate)
        self._autopilot.outbox.send_pose(message, state_ns + MAX_AGE_NS, target)
        if not pose.north_aligned and not self._said_no_heading:
            self._notices.warning("No heading: poses are not aligned to north")
        self._said_no_heading = not pose.north_aligned
        return True

    def watch_imu(self, now_ns: int) -> None:
        """The navigation tier has no clock but the IMU's, so it cannot itself say that the IMU has stopped."""
        if self._sent_since_imu_stopped and self._autopilot.clock.timeline.silence_ns(now_ns) > IMU_STOPPED_NS:
            self._sent_since_imu_stopped = False
            self._notices.error("IMU has stopped: no poses")

    def take_events(self) -> list[Event]:
        return self._notices.take()

    def _warn(self, fault: str, now_ns: int) -> None:
        if now_ns >= self._quiet_until_ns.get(fault, 0):
            self._quiet_until_ns[fault] = now_ns + _REPEAT_WARNING_NS
            self._notices.warning(f"Pose withheld: {fault}")


def _fault_in_age(age_ns: int) -> str | None:
    if age_ns > MAX_AGE_NS:
        return "too old"
    return "dated in the future" if age_ns < -_MAX_LEAD_NS else None


def fault_in(pose: NavigationPose) -> str | None:
    """Why the pose must not be sent, if so."""
    parts = pose.position, pose.ned_from_imu, pose.velocity, pose.angular_velocity, pose.covariance
    if not _fits_float32(np.concatenate([part.ravel() for part in parts])):
        return "not finite"
    rotation = pose.ned_from_imu
    if np.abs(rotation @ rotation.T - np.eye(3)).max() > _ROTATION_TOLERANCE or np.linalg.det(rotation) < 0:
        return "attitude is no rotation"
    # PX4 reads a zero or NaN variance as the most trusted of all.
    for covariance in pose.covariance, pose_covariance(pose), twist_covariance(pose):
        if not _fits_float32(covariance) or covariance.diagonal().min() < _FLOAT32.tiny:
            return "bad variance"
    return None if _fits_float32(pose.velocity @ rotation) else "not finite"


def vision_position_estimate(pose: NavigationPose, stamp_us: int) -> Message:
    return mavlink.MAVLink_vision_position_estimate_message(
        stamp_us,
        *pose.position.tolist(),
        *euler_from_matrix(pose.ned_from_imu),
        covariance=pose_covariance(pose)[_UPPER_TRIANGLE].tolist(),
        reset_counter=pose.reset_counter % 256,
    )


def odometry(pose: NavigationPose, stamp_us: int, firmware: Firmware) -> Message:
    # ArduPilot drops every frame but LOCAL_FRD, and takes that as NED. To PX4 it means an arbitrary heading.
    as_ned = pose.north_aligned and firmware is not Firmware.ARDUPILOT
    return mavlink.MAVLink_odometry_message(
        stamp_us,
        mavlink.MAV_FRAME_LOCAL_NED if as_ned else mavlink.MAV_FRAME_LOCAL_FRD,
        mavlink.MAV_FRAME_BODY_FRD,
        *pose.position.tolist(),
        quaternion_from_matrix(pose.ned_from_imu).tolist(),
        *(pose.ned_from_imu.T @ pose.velocity).tolist(),
        *pose.angular_velocity.tolist(),
        pose_covariance=pose_covariance(pose)[_UPPER_TRIANGLE].tolist(),
        velocity_covariance=twist_covariance(pose)[_UPPER_TRIANGLE].tolist(),
        reset_counter=pose.reset_counter % 256,
        estimator_type=mavlink.MAV_ESTIMATOR_TYPE_VIO,
    )


def pose_jacobian(pose: NavigationPose) -> Array:
    """The Jacobian of x, y, z, roll, pitch and yaw by the nine errors. The attitude error is about NED axes."""
    _, pitch, yaw = euler_from_matrix(pose.ned_from_imu)
    cos_yaw, sin_yaw = math.cos(yaw), math.sin(yaw)
    roll_row = np.array([cos_yaw, sin_yaw, 0.0]) / max(math.cos(pitch), _LEAST_COS_PITCH)
    jacobian = np.zeros((6, 9))
    jacobian[:3, _POSITION] = np.eye(3)
    jacobian[3:, _ATTITUDE] = roll_row, (-sin_yaw, cos_yaw, 0.0), math.sin(pitch) * roll_row + (0.0, 0.0, 1.0)
    return jacobian


def body_velocity_jacobian(pose: NavigationPose) -> Array:
    jacobian = np.zeros((3, 9))
    jacobian[:, _ATTITUDE] = pose.ned_from_imu.T @ skew(pose.velocity)
    jacobian[:, _VELOCITY] = pose.ned_from_imu.T
    return jacobian


def pose_covariance(pose: NavigationPose) -> Array:
    jacobian = pose_jacobian(pose)
    return jacobian @ pose.covariance @ jacobian.T


def twist_covariance(pose: NavigationPose) -> Array:
    """The covariance of velocity and angular velocity, on the body's axes."""
    jacobian = body_velocity_jacobian(pose)
    covariance = _RATE_VARIANCE * np.eye(6)
    covariance[:3, :3] = jacobian @ pose.covariance @ jacobian.T
    return covariance


def _fits_float32(values: Array) -> bool:
    return bool(np.abs(values).max() < _FLOAT32.max)  # false for NaN too


def landing_target(pose: NavigationPose, stamp_us: int, firmware: Firmware, own: OwnEstimate) -> Message | None:
    """None without a target below the aircraft, or while PX4 has not said where it believes itself to be."""
    target = pose.target
    if target is None or not (0 < (distance_m := math.hypot(*target.position)) < 1e4 and target.position[2] > 0):
        return None
    frame, place = mavlink.MAV_FRAME_BODY_FRD, target.position
    if firmware is not Firmware.ARDUPILOT:
        # PX4 wants a place in its own local frame. On GPS, that frame is off from ours by the GPS's error.
        if (estimate := own.at(pose.time_ns)) is None:
            return None
        position, attitude = estimate
        rotation_since = exp_so3(pose.angular_velocity * (pose.time_ns - attitude.time_ns) / NS_PER_S)
        heading = about_z(yaw_between(attitude.ned_from_imu @ rotation_since, pose.ned_from_imu))
        frame, place = mavlink.MAV_FRAME_LOCAL_NED, position + heading @ pose.ned_from_imu @ target.position
    forward, right, down = target.position.tolist()
    size = 2 * math.atan2(target.size_m / 2, distance_m)
    return mavlink.MAVLink_landing_target_message(
        stamp_us,
        target.marker_id % 256,
        frame,
        # An older ArduPilot reads only the angles, as of a camera that looks down with the nose at its top.
        math.atan2(right, down),
        math.atan2(-forward, down),
        distance_m,
        size,
        size,
        *place.tolist(),
        q=[1.0, 0.0, 0.0, 0.0],
        type=mavlink.LANDING_TARGET_TYPE_VISION_FIDUCIAL,
        position_valid=1,
    )
