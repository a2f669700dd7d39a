"""Publishes the running daemon's poses on ROS 2, as nav_msgs/Odometry on /companion/odometry.

python examples/publish_to_ros2.py [CONFIG]
"""

import sys
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

import companion

# ROS has the world as east, north, up and the body as forward, left, up (REP 103). Ours are NED and FRD.
ENU_FROM_NED = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])
FRD_FROM_FLU = np.diag([1.0, -1, -1])


def fill(message: Any, pose: companion.Pose) -> None:
    """Writes the pose into a nav_msgs/Odometry. That has its pose on the world's axes, and its twist on the body's."""
    enu_from_flu = ENU_FROM_NED @ Rotation.from_quat(pose.quaternion_xyzw).as_matrix() @ FRD_FROM_FLU
    position, orientation, linear = (
        message.pose.pose.position,
        message.pose.pose.orientation,
        message.twist.twist.linear,
    )
    message.header.frame_id, message.child_frame_id = "odom", "base_link"
    position.x, position.y, position.z = (ENU_FROM_NED @ pose.position).tolist()
    orientation.x, orientation.y, orientation.z, orientation.w = Rotation.from_matrix(enu_from_flu).as_quat().tolist()
    linear.x, linear.y, linear.z = (enu_from_flu.T @ ENU_FROM_NED @ pose.velocity).tolist()
    # A Pose has no angular velocity and no velocity covariance, so those stay zero: do not fuse the twist.
    # Both sides give the attitude's error about the world's fixed axes, so it is rotated just as the position's is.
    both = np.kron(np.eye(2), ENU_FROM_NED)
    message.pose.covariance = (both @ pose.covariance @ both.T).ravel().tolist()


def main(config_files: list[str]) -> None:
    import rclpy
    from nav_msgs.msg import Odometry

    poses = companion.subscribe(companion.load_config(config_files) if config_files else None)
    rclpy.init()
    try:
        node = rclpy.create_node("companion")
        publisher = node.create_publisher(Odometry, "/companion/odometry", 10)
        for pose in poses:
            fill(message := Odometry(), pose)
            # pose.time_ns is on the autopilot's boot clock, which ROS does not know. The pose is only just made.
            message.header.stamp = node.get_clock().now().to_msg()
            publisher.publish(message)
    finally:
        rclpy.try_shutdown()


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except companion.InputError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        pass
