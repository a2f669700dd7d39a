"""A flight as MAVROS publishes it: on FLU axes in an ENU world, with its fixes' heights above the ellipsoid."""

import numpy as np
from scipy.spatial.transform import Rotation

from drivers.samples import ImuSample
from tests.recordings.moving import IMU, gps_rows, pose_rows
from tools.bench.bags import header, writing_bag, xyz

FLU, ENU = np.diag([1.0, -1, -1]), np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])
GEOID_M = 45
_RAW_GPS = (
    "std_msgs/Header header\nuint8 NO_FIX = 1\nuint8 fix_type\nint32 lat\nint32 lon\nint32 alt\nuint16 eph\n"
    "uint16 vel\nuint16 cog\nuint8 satellites_visible\nuint32 h_acc\nuint32 v_acc"
)


def write_mavros(path, seconds, has_raw_gps=False):
    with writing_bag(path, "bag") as bag:
        bag.define("mavros_msgs/GPSRAW", _RAW_GPS)
        bag.define("mavros_msgs/ExtendedState", "std_msgs/Header header\nuint8 vtol_state\nuint8 landed_state")
        imu = [ImuSample(time_ns, FLU @ row[:3], FLU @ row[3:]) for time_ns, row in IMU[: 100 * seconds]]
        for sample in imu:
            bag.imu(sample, "/mavros/imu/data_raw")
        for sample, (time_ns, row) in zip(imu[::10], pose_rows(), strict=False):
            turn = xyz(
                Rotation.from_matrix(ENU @ Rotation.from_quat(row[3:], scalar_first=True).as_matrix() @ FLU).as_quat()
            )
            bag.imu(sample, "/mavros/imu/data", orientation=turn)
            pose = {"pose": {"position": xyz(ENU @ row[:3]), "orientation": turn}}
            bag.write("/mavros/local_position/pose", "geometry_msgs/PoseStamped", header(time_ns) | pose)
        for time_ns, (latitude, longitude, altitude, north, east, *_) in gps_rows()[: 5 * seconds]:
            stamp = header(time_ns)
            fix = stamp | {"latitude": latitude, "longitude": longitude, "altitude": altitude + GEOID_M}
            fix |= {"position_covariance": np.eye(3), "position_covariance_type": 2}
            for name in "raw/fix", "global":
                bag.write(f"/mavros/global_position/{name}", "sensor_msgs/NavSatFix", fix)
            twist = {"twist": {"linear": xyz([east, north, 0])}}
            bag.write("/mavros/global_position/raw/gps_vel", "geometry_msgs/TwistStamped", stamp | twist)
            bag.write("/mavros/extended_state", "mavros_msgs/ExtendedState", stamp | {"landed_state": 2})
            raw = {"lat": 1e7 * latitude, "lon": 1e7 * longitude, "alt": 1000 * altitude, "fix_type": 3, "h_acc": 1000}
            raw |= {"vel": 100 * np.hypot(north, east), "cog": 100 * (np.degrees(np.arctan2(east, north)) % 360)}
            if has_raw_gps:
                bag.write(
                    "/mavros/gpsstatus/gps1/raw", "mavros_msgs/GPSRAW", stamp | {k: round(v) for k, v in raw.items()}
                )
    return path
