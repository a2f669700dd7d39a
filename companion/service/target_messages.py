"""A landing target in the form that each autopilot needs. Neither takes the other's."""

import math

from companion.geometry.rotations import about_z, exp_so3, yaw_between
from drivers.mavlink.protocol import Message, mavlink
from drivers.mavlink.sensors import OwnEstimate
from drivers.mavlink.vehicle import Firmware
from drivers.samples import NS_PER_S, NavigationPose


def landing_target(pose: NavigationPose, stamp_us: int, firmware: Firmware, own: OwnEstimate) -> Message | None:
    """None without a target below the aircraft, or while PX4 has not said where it believes itself to be."""
    target = pose.target
    if target is None or not (0 < (distance_m := math.hypot(*target.position)) < 1e4 and target.position[2] > 0):
        return None
    frame, place = mavlink.MAV_FRAME_BODY_FRD, target.position
    if firmware is not Firmware.ARDUPILOT:
        # PX4 wants a place in its own local frame. On GPS that is not ours, by the very error that a pad is to remove.
        if (estimate := own.at(pose.time_ns)) is None:
            return None
        position, attitude = estimate
        turned = exp_so3(pose.angular_velocity * (pose.time_ns - attitude.time_ns) / NS_PER_S)
        heading = about_z(yaw_between(attitude.ned_from_imu @ turned, pose.ned_from_imu))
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
