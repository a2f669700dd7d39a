"""Where each error lies in the navigation filter's covariance. The first 15 are the inertial ones."""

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
SIZE = 38

YAW, FRAME_YAW = 2, 24
