"""For each type of message that is read: what it measures, and its values as the columns of an ASL folder."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from drivers.mavlink.sensors import FACING_DOWN
from drivers.recordings import uorb
from drivers.recordings.asl_format import ATTITUDE, BARO, GPS, IMU, LANDED, RANGE
from drivers.samples import NS_PER_S, LandedState

IMAGE, POSE, POINT, VELOCITY = "image", "pose", "point", "velocity"  # what is measured, beside an ASL folder's sensors
ROS_IMU, FIX, CAMERA_INFO = (f"sensor_msgs/msg/{name}" for name in ("Imu", "NavSatFix", "CameraInfo"))
TRANSFORM = "geometry_msgs/msg/Transform"
_FIX_TYPES = {0: 3, 1: 4, 2: 4}  # by NavSatStatus: plain, and augmented from satellites or the ground
_UNKNOWN_16_BITS, _UNKNOWN_8_BITS = 65535, 255
_ROOT_HALF = math.sqrt(0.5)


def _header_ns(message: Any) -> int:
    """The time of measurement. The bag's own time is when the message reached the recorder."""
    return int(message.header.stamp.sec * NS_PER_S + message.header.stamp.nanosec)


def _published_ns(message: Any) -> int:
    return 1000 * int(message.timestamp)


def _sampled_ns(message: Any) -> int:
    return 1000 * int(getattr(message, "timestamp_sample", 0) or message.timestamp)


class Kind(NamedTuple):
    measures: str
    numbers: Callable[[Any], Sequence[Any] | None]  # None for a message that is not of this sensor
    stamp_ns: Callable[[Any], int] = _header_ns


def _imu(message: Any) -> list[float]:
    """The rates, the accelerations, and NED from the IMU. A first covariance of -1 marks what is not measured."""
    gyro, accel = (
        _xyz(getattr(message, name)) if getattr(message, f"{name}_covariance")[0] != -1 else [0.0] * 3
        for name in ("angular_velocity", "linear_acceleration")
    )
    w, x, y, z = _wxyz(message.orientation) if message.orientation_covariance[0] != -1 else [0.0] * 4
    # ROS's world is east, north, up: half a turn about the axis between east and north.
    return [*gyro, *accel, *(_ROOT_HALF * each for each in (-x - y, w + z, w - z, y - x))]


def _fix(message: Any) -> list[float]:
    east, north, up = message.position_covariance[::4].tolist() if message.position_covariance_type else [0] * 3
    accuracies = [math.sqrt(each) if each > 0 else math.nan for each in (max(east, north), up)]
    place = message.latitude, message.longitude, message.altitude
    return [*place, *[math.nan] * 3, *accuracies, _FIX_TYPES.get(message.status.status, 0), 0]


def _raw_fix(message: Any) -> list[float]:
    """MAVLink's GPS_RAW_INT, as MAVROS passes it on."""
    speed = message.vel / 100 if _UNKNOWN_16_BITS not in (message.vel, message.cog) else math.nan
    course = math.radians(message.cog / 100)
    by_dilution = message.eph / 100 * uorb.METRES_PER_HDOP if 0 < message.eph < _UNKNOWN_16_BITS else math.nan
    return [
        *(message.lat * 1e-7, message.lon * 1e-7, message.alt / 1000),
        *(speed * math.cos(course), speed * math.sin(course), math.nan),
        *(message.h_acc / 1000 or by_dilution, message.v_acc / 1000 or math.nan),
        *(message.fix_type, message.satellites_visible % _UNKNOWN_8_BITS),
    ]


def _velocity(message: Any) -> list[float]:
    """In NED. A driver that knows only the speed and the course leaves the vertical part at zero."""
    east, north, up = _xyz(getattr(message.twist, "twist", message.twist).linear)
    return [north, east, -up or math.nan]


def _range(message: Any) -> list[float]:
    """A reading at a limit or beyond it is no return, and a limit of zero was never set."""
    return [message.range if message.min_range < message.range < (message.max_range or math.inf) else math.nan]


def pose_of(message: Any) -> list[float]:
    """The position, and then w, x, y, z."""
    if hasattr(message, "pose"):
        pose = getattr(message.pose, "pose", message.pose)
        return [*_xyz(pose.position), *_wxyz(pose.orientation)]
    transform = getattr(message, "transform", message)
    return [*_xyz(transform.translation), *_wxyz(transform.rotation)]


def _xyz(vector: Any) -> list[float]:
    return [vector.x, vector.y, vector.z]


def _wxyz(quaternion: Any) -> list[float]:
    return [quaternion.w, *_xyz(quaternion)]


KINDS = {
    **{f"sensor_msgs/msg/{name}": Kind(IMAGE, lambda _: ()) for name in ("Image", "CompressedImage")},
    ROS_IMU: Kind(IMU, _imu),
    FIX: Kind(GPS, _fix),
    "sensor_msgs/msg/FluidPressure": Kind(BARO, lambda each: (each.fluid_pressure, math.nan)),
    "sensor_msgs/msg/Range": Kind(RANGE, _range),
    "nav_msgs/msg/Odometry": Kind(POSE, pose_of),
    **{f"geometry_msgs/msg/{name}Stamped": Kind(POSE, pose_of) for name in ("Pose", "PoseWithCovariance", "Transform")},
    **{f"geometry_msgs/msg/{name}Stamped": Kind(VELOCITY, _velocity) for name in ("Twist", "TwistWithCovariance")},
    "geometry_msgs/msg/PointStamped": Kind(POINT, lambda each: (*_xyz(each.point), 1, 0, 0, 0)),
    "mavros_msgs/msg/GPSRAW": Kind(GPS, _raw_fix),
    "mavros_msgs/msg/ExtendedState": Kind(LANDED, lambda each: [LandedState(each.landed_state).value]),
    "px4_msgs/msg/SensorCombined": Kind(
        IMU, lambda each: (*each.gyro_rad, *each.accelerometer_m_s2, 0, 0, 0, 0), _published_ns
    ),
    "px4_msgs/msg/VehicleAttitude": Kind(ATTITUDE, lambda each: list(each.q), _sampled_ns),
    **{
        f"px4_msgs/msg/{name}": Kind(GPS, lambda each: uorb.gps(vars(each)), _published_ns)
        for name in ("SensorGps", "VehicleGpsPosition")
    },
    **{
        f"px4_msgs/msg/{name}": Kind(BARO, lambda each: uorb.baro(vars(each)), _sampled_ns)
        for name in ("VehicleAirData", "SensorBaro")
    },
    "px4_msgs/msg/DistanceSensor": Kind(
        RANGE, lambda each: [uorb.distance(vars(each))] if each.orientation == FACING_DOWN else None, _published_ns
    ),
    "px4_msgs/msg/VehicleLandDetected": Kind(LANDED, lambda each: [uorb.landed(vars(each))], _published_ns),
    "px4_msgs/msg/VehicleOdometry": Kind(POSE, lambda each: (*each.position, *each.q), _sampled_ns),
}
# The numbers in a row. An image's say where it is stored.
WIDTHS = {IMAGE: 3, IMU: 10, GPS: 10, BARO: 2, RANGE: 1, POSE: 7, POINT: 7, VELOCITY: 3, LANDED: 1, ATTITUDE: 4}
