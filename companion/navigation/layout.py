"""Where each error lies in the navigation filter's covariance. The first 15 are the inertial ones."""

import numpy as np

SCALE = 15  # the logarithm of metres per odometry unit
MOUNT = slice(16, 22)  # the odometry's sensor on the IMU: turn, then shift
MOUNT_TURN, MOUNT_SHIFT = slice(16, 19), slice(19, 22)
FRAME = slice(22, 28)  # the odometry's frame in NED: turn, then shift, in the inertial states' invariant form
FRAME_TURN, FRAME_SHIFT = slice(22, 25), slice(25, 28)
GPS_BIAS = slice(28, 31)
EARTH = slice(31, 34)  # where tracking started, from the first fix
GPS_LATENCY = 34
BARO_BIAS = 35
COMPASS_BIAS = 36
ODOMETRY_DELAY = 37
STRETCH = slice(38, 41)  # added to SCALE on each of the odometry's axes; zero until a marker has measured it
SIZE = 41

# Added with the first pad that is mapped.
CAMERA = slice(41, 46)
CAMERA_TURN, CAMERA_DELAY, MARKER_EDGE = slice(41, 44), 44, 45  # the last in pixels: ink and glare shift an edge
PER_PAD = 4  # yaw, then shift, in the invariant form

YAW, FRAME_YAW = 2, 24
SCALES = np.r_[SCALE, STRETCH]
AXES_FROM_SCALES = np.column_stack([np.ones(3), np.eye(3)])
