"""A navigation pose as the message, and in the frames, that the autopilot accepts."""

import math

import numpy as np

from companion.geometry.rotations import euler_from_matrix, quaternion_from_matrix, skew
from drivers.mavlink.protocol import Message, mavlink
from drivers.mavlink.vehicle import Firmware
from drivers.samples import Array, NavigationPose

_ATTITUDE, _VELOCITY, _POSITION = slice(0, 3), slice(3, 6), slice(6, 9)
_UPPER_TRIANGLE = np.triu_indices(6)
_LEAST_COS_PITCH = 1e-3  # nose up, roll and yaw are undefined: their variances become large, not infinite
_RATE_VARIANCE = 1e-4  # (rad/s)^2. Nominal: the field must be filled, but neither autopilot reads it.
_FLOAT32 = np.finfo(np.float32)
_ROTATION_TOLERANCE = 1e-3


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
    """Of x, y, z, roll, pitch and yaw by the nine errors, of which the first three turn the body about NED axes."""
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
    """Of velocity and angular velocity, on the body's axes."""
    jacobian = body_velocity_jacobian(pose)
    covariance = _RATE_VARIANCE * np.eye(6)
    covariance[:3, :3] = jacobian @ pose.covariance @ jacobian.T
    return covariance


def _fits_float32(values: Array) -> bool:
    return bool(np.abs(values).max() < _FLOAT32.max)  # false for NaN too
