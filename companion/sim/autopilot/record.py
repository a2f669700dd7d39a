"""What a simulated Pixhawk made of the messages it was sent, on the flight's clock."""

import math
from dataclasses import replace
from typing import Literal

import numpy as np
import pymap3d
from pymavlink.dialects.v20 import common as mavlink

from companion.geometry.rotations import matrix_from_euler, matrix_from_quaternion
from companion.sim.autopilot.messages import Message
from companion.sim.autopilot.pixhawk import Pixhawk
from drivers.samples import Event, NavigationPose

POSE_MESSAGES = "VISION_POSITION_ESTIMATE", "ODOMETRY"
_SPHERE_RADIUS_M = {"px4": 6_371_000, "ardupilot": 6_378_100}
_SEVERITIES: dict[int, Literal["warning", "error"]] = {
    mavlink.MAV_SEVERITY_WARNING: "warning",
    mavlink.MAV_SEVERITY_ERROR: "error",
}


def pose_stamp_ns(message: Message) -> int:
    return 1000 * int(message.time_usec if message.get_type() == "ODOMETRY" else message.usec)


def decode_pose(message: Message, time_ns: int) -> NavigationPose:
    """Position, attitude and reset counter; the rest is left unknown."""
    if message.get_type() == "ODOMETRY":
        attitude = matrix_from_quaternion(np.array(message.q))
    else:
        attitude = matrix_from_euler(message.roll, message.pitch, message.yaw)
    position, unknown = np.array([message.x, message.y, message.z]), np.full(3, np.nan)
    return NavigationPose(
        time_ns, position, attitude, unknown, unknown, np.full((9, 9), np.nan), message.reset_counter, True
    )


def received_poses(pixhawk: Pixhawk) -> list[NavigationPose]:
    """In true metres about the Pixhawk's origin, if it has one."""
    return [_off_the_sphere(pose, pixhawk) for pose in _dated_poses(pixhawk)]


def _off_the_sphere(pose: NavigationPose, pixhawk: Pixhawk) -> NavigationPose:
    if pixhawk.origin is None:
        return pose
    latitude, longitude, altitude = pixhawk.origin
    north_deg, east_deg = np.degrees(pose.position[:2] / _SPHERE_RADIUS_M[pixhawk.firmware])
    place = latitude + north_deg, longitude + east_deg / math.cos(math.radians(latitude)), altitude
    north, east, _ = pymap3d.geodetic2ned(*place, *pixhawk.origin)
    return replace(pose, position=np.array([north, east, pose.position[2]]))


def _dated_poses(pixhawk: Pixhawk) -> list[NavigationPose]:
    """As PX4 does it: by the stamps once TIMESYNC has been answered, else by arrival."""
    poses = pixhawk.messages(*POSE_MESSAGES)
    if not pixhawk.round_trips:
        return [decode_pose(each.message, pixhawk.flight_time(each.host_ns)) for each in poses]
    offset_ns = min(pixhawk.round_trips, key=lambda trip: trip.duration_ns).companion_minus_flight_ns
    return [decode_pose(each.message, pose_stamp_ns(each.message) - offset_ns) for each in poses]


def received_events(pixhawk: Pixhawk) -> list[Event]:
    """With the chunks of a long text joined again."""
    events: list[Event] = []
    for each in pixhawk.messages("STATUSTEXT"):
        status = each.message
        text = events.pop().text + status.text if status.chunk_seq and events else status.text
        events.append(Event(pixhawk.flight_time(each.host_ns), _SEVERITIES.get(status.severity, "info"), text))
    return events
