"""The typed records that cross every boundary.

World NED, body FRD, SI units. Times are integer nanoseconds on the IMU's clock. A matrix named `a_from_b`
takes coordinates in frame b to frame a.
"""

from dataclasses import dataclass
from enum import Enum
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Image = NDArray[np.uint8]
LensModel = Literal["radtan", "equidistant", "omni"]
# The causes that the estimator can name. They appear in summary.json, so a code keeps its meaning for good.
FindingCode = Literal[
    "lens",
    "stereo_extrinsics",
    "stereo_sync",
    "camera_rotation",
    "time_offset",
    "stamp_jitter",
    "rolling_shutter",
    "imu_lag",
    "vibration",
    "imu_clipping",
    "imu_rate",
    "imu_gaps",
    "frame_drops",
    "camera_frozen",
    "poor_view",
    "obstruction",
    "moving_scene",
    "gps_drift",
    "compass",
]

NS_PER_S = 1_000_000_000
STANDARD_GRAVITY = 9.80665
FARTHEST_RANGE_M = 2000.0  # beyond any drone's rangefinder


@dataclass(frozen=True, slots=True, eq=False)
class ImuSample:
    time_ns: int
    gyro: Array  # rad/s
    accel: Array  # specific force in m/s^2: points up at rest


@dataclass(frozen=True, slots=True, eq=False)
class Frame:
    """Grey images taken together, in the calibration's camera order. A stereo frame may lack its second image."""

    time_ns: int
    images: tuple[Image, ...]
    most_features: int | None = None  # set under overload


@dataclass(frozen=True, slots=True, eq=False)
class CameraImuSample:
    """From an IMU inside the camera, on the first camera's axes."""

    time_ns: int
    gyro: Array
    accel: Array


@dataclass(frozen=True, slots=True, eq=False)
class GpsSample:
    """A fix, stamped when the autopilot got it: the receiver's latency is not taken off. NaN means unknown."""

    time_ns: int
    latitude_deg: float
    longitude_deg: float
    altitude_m: float  # above mean sea level
    velocity_ned: Array
    horizontal_accuracy_m: float
    vertical_accuracy_m: float
    fix_type: int  # as in MAVLink: 3 and up is a 3D fix
    satellites: int  # 0 if unknown


@dataclass(frozen=True, slots=True)
class BaroSample:
    time_ns: int
    pressure_pa: float
    temperature_c: float


@dataclass(frozen=True, slots=True, eq=False)
class RangeSample:
    """A rangefinder's reading along its beam, which is the sensor's z axis. NaN means that it had no valid return."""

    time_ns: int
    distance_m: float
    imu_from_sensor: Array | None = None  # 4x4; without it, the beam is the IMU's z axis


@dataclass(frozen=True, slots=True, eq=False)
class AttitudeSample:
    """The autopilot's own attitude estimate, with its compass error."""

    time_ns: int
    ned_from_imu: Array  # 3x3


class LandedState(Enum):
    UNKNOWN = 0
    ON_GROUND = 1
    IN_AIR = 2
    TAKING_OFF = 3
    LANDING = 4


@dataclass(frozen=True, slots=True)
class LandedSample:
    time_ns: int
    state: LandedState


@dataclass(frozen=True, slots=True)
class OriginSample:
    """Where the autopilot's local frame has its origin."""

    time_ns: int
    latitude_deg: float
    longitude_deg: float
    altitude_m: float  # above mean sea level


@dataclass(frozen=True, slots=True, eq=False)
class ExternalPose:
    """A pose from an outside odometry, in any frame and scale. A new `epoch` says that those have changed."""

    time_ns: int
    epoch: int
    position: Array
    odom_from_sensor: Array  # 3x3


@dataclass(frozen=True, slots=True, eq=False)
class OdometryPose:
    """The IMU's pose in the odometry's own frame, whose z axis points down. The frame changes with `epoch`."""

    time_ns: int
    epoch: int
    position: Array
    odom_from_imu: Array  # 3x3
    velocity: Array
    covariance: Array  # 9x9 of attitude, velocity and position errors, all on the odometry frame's axes
    gyro_bias: Array
    accel_bias: Array
    features: int
    rests_on_stereo: bool = True  # or on a rangefinder. False while its scale is the IMU's, as over a far scene.


@dataclass(frozen=True, slots=True, eq=False)
class VisualPose:
    """The first camera's pose by vision alone, in a frame that is about level and a unit that is about a metre."""

    time_ns: int
    epoch: int
    position: Array
    odom_from_camera: Array  # 3x3
    velocity: Array  # smoothed, and so a little late
    imu_from_camera: Array  # 4x4
    deviations: Array  # of attitude and position, against its map
    scale_deviation: float  # at the epoch's start, as a share
    depth_m: float  # the scene's median
    features: int


@dataclass(frozen=True, slots=True)
class OdometryLost:
    """A frame that gave no pose. A new `epoch` means that the odometry has restarted."""

    time_ns: int
    epoch: int
    reason: str


@dataclass(frozen=True, slots=True, eq=False)
class OdometrySeed:
    """The navigation state, for an odometry to start from. It also ends any epoch up to `faulty_epoch`."""

    time_ns: int
    faulty_epoch: int
    ned_from_imu: Array  # 3x3
    velocity: Array
    gyro_bias: Array
    accel_bias: Array
    covariance: Array  # 15x15 of plain attitude, velocity, position and bias errors


@dataclass(frozen=True, slots=True, eq=False)
class MarkerCorners:
    marker: int  # its place in the config's list
    points: Array  # (4, 2) in normalised image coordinates, clockwise from the print's top left
    slopes: Array  # (4, 2, 2): pixels per normalised unit at each


@dataclass(frozen=True, slots=True, eq=False)
class MarkerView:
    """The markers that one image shows."""

    time_ns: int
    imu_from_camera: Array  # 4x4
    seen: tuple[MarkerCorners, ...]


@dataclass(frozen=True, slots=True)
class MarkerSearch:
    """Tells the vision tier whether a pad may come into view at any moment."""

    time_ns: int
    is_urgent: bool


@dataclass(frozen=True, slots=True, eq=False)
class LandingTarget:
    marker_id: int
    size_m: float
    position: Array  # of the pad's origin, on the IMU's axes


@dataclass(frozen=True, slots=True, eq=False)
class NavigationPose:
    """The IMU's pose in local NED, fit to be sent."""

    time_ns: int
    position: Array
    ned_from_imu: Array  # 3x3
    velocity: Array
    angular_velocity: Array  # on the IMU's axes
    covariance: Array  # 9x9 of attitude, velocity and position errors, all on NED axes
    reset_counter: int  # 0 to 255
    north_aligned: bool  # False while there is no heading, and x is merely where the IMU first pointed
    vision_age_s: float = 0.0  # since odometry or a marker was last fused; infinite if none ever was
    origin_latitude_deg: float | None = None  # set while GPS ties the position to an origin that was given
    target: LandingTarget | None = None
    is_for_autopilot: bool = True  # False once it has had no vision for too long


@dataclass(frozen=True, slots=True, eq=False)
class Pose:
    """The IMU's pose in local NED, as the Python API gives it."""

    time_ns: int
    position: Array  # north, east and down, in metres
    quaternion_xyzw: Array  # Hamilton: it rotates the IMU's axes into NED
    velocity: Array  # on NED axes, in m/s
    covariance: Array  # 6x6 of position (m), then attitude (rad, as a small rotation about the NED axes)
    reset_counter: int  # 0 to 255; it changes whenever the pose jumps


@dataclass(frozen=True, slots=True)
class Event:
    """Something that the pilot should hear of."""

    time_ns: int
    severity: Literal["info", "warning", "error"]
    text: str
    code: FindingCode | None = None  # set if it names a cause; the text then says what was measured


AutopilotSample = (
    ImuSample | GpsSample | BaroSample | RangeSample | AttitudeSample | LandedSample | OriginSample | ExternalPose
)
OdometryResult = OdometryPose | VisualPose | OdometryLost
VisionResult = OdometryResult | MarkerView
VisionHint = OdometrySeed | MarkerSearch | AttitudeSample | BaroSample | RangeSample
SHARED_WITH_VISION = ImuSample, AttitudeSample, BaroSample, RangeSample  # the autopilot's samples that vision uses too


@dataclass(frozen=True, slots=True, eq=False)
class Trajectory:
    times_ns: NDArray[np.int64]  # (N,), rising
    positions: Array  # (N, 3)
    quaternions: Array  # (N, 4) as w, x, y, z: world from body


@dataclass(frozen=True, slots=True)
class ImuNoise:
    """Continuous-time densities, as Kalibr states them. The defaults suit a Pixhawk on a frame.

    Their walks are mostly those of the bias estimates that PX4 takes off its samples.
    """

    gyroscope_noise_density: float = 3e-4
    gyroscope_random_walk: float = 2e-4
    accelerometer_noise_density: float = 4e-3
    accelerometer_random_walk: float = 1.4e-2


@dataclass(frozen=True, slots=True, eq=False)
class CameraCalibration:
    """For every model, fx and fy are pixels per radian on the axis. An omni lens's are Kalibr's over 1 + xi."""

    width: int
    height: int
    intrinsics: tuple[float, float, float, float]  # fx, fy, cx, cy
    distortion_model: LensModel
    distortion: tuple[float, ...]  # OpenCV's 4 to 14 for radtan, and 4 for equidistant; for omni xi, then radtan's 4
    imu_from_camera: Array  # 4x4; the camera's z axis looks out, x to the right of the image
    time_offset_s: float = 0.0  # IMU time = image stamp + this
    mask: Image | None = None  # of the image's size; no feature is taken where it is zero


@dataclass(frozen=True, slots=True, eq=False)
class Calibration:
    cameras: tuple[CameraCalibration, ...]
    imu_noise: ImuNoise | None = None
    unposed: str = ""  # the file, if it does not say where the IMU is: its cameras are then posed on the first


@dataclass(frozen=True, slots=True, eq=False)
class RefinedCalibration:
    """The cameras as `vio` has found them to be, taken from a moment after which it stayed healthy."""

    cameras: tuple[CameraCalibration, ...]
    readout_s: float  # from the image's top row to its bottom one; 0 for a global shutter
    accel_lag_s: float  # by which the accelerometer's readings are older than the gyro's
    tracked_s: float  # for how long the odometry had given poses by then


@dataclass(frozen=True, slots=True)
class TrackingQuality:
    """Of the latest step of the odometry. NaN where a figure does not apply."""

    reprojection_px: float  # the landmarks' median residual
    epipolar_px: float  # the stereo matches' median distance from the epipolar lines of the stated calibration
    stereo_matches: float


@dataclass(frozen=True, slots=True, eq=False)
class VisionStart:
    """A vision tier begins afresh."""

    time_ns: int
    first_epoch: int
    calibration: Calibration
