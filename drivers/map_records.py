"""The records that pass between the map tier and the other two. Conventions are those of `samples.py`."""

from dataclasses import dataclass, field

import numpy as np

from drivers.samples import Array, CameraCalibration, Image


@dataclass(frozen=True, slots=True, eq=False)
class Snapshot:
    """Small copies of a frame that the odometry has given a pose for."""

    time_ns: int
    epoch: int
    images: tuple[Image, ...]
    cameras: tuple[CameraCalibration, ...]  # of these images, as refined so far
    odom_from_camera: Array  # 4x4, of the first camera, in the odometry's units
    depth_m: float  # the scene's median, or NaN


@dataclass(frozen=True, slots=True, eq=False)
class Placement:
    """What the navigation tier knows of a snapshot. Each pair of variances is of yaw, and of position on one axis.

    The track is the filter's without the map's corrections, so that no fix comes back as evidence. It and its variances
    are cumulative, so a placement that is lost on the way does no harm.
    """

    segment: int  # of the odometry
    scale: float  # metres per odometry unit
    scale_deviation: float  # a share
    track_from_camera: Array  # 4x4; the track's frame is level
    track_variances: Array
    is_localised: bool  # whether the filter's map frame is that of the given map, or still the flight's own
    map_from_camera: Array  # 4x4, by the filter
    map_variances: Array  # of that pose
    is_anchored: bool  # the GPS or a pad holds it
    place: tuple[float, float, float] | None  # latitude, longitude and altitude, while the GPS is fused
    sees_pad: bool = False  # a configured marker is in view, and there is only one of each
    output_from_map: Array = field(default_factory=lambda: np.eye(4))  # to the frame of the poses that go out
    origin: tuple[float, float, float] | None = None  # of that frame
    north_aligned: bool = False


@dataclass(frozen=True, slots=True, eq=False)
class MapFix:
    """The IMU's pose in the map, from one snapshot."""

    time_ns: int
    position: Array
    map_from_imu: Array  # 3x3
    covariance: Array  # 4x4 of yaw and position, against the keyframe
    map_variances: Array  # of the keyframe's own yaw and position in the map, and more of the latter from the scale
    is_first: bool  # of a closure: it ends a stretch without fixes, so the filter may be far off
    is_in_given_map: bool  # otherwise the frame is the flight's own
    keyframe_ns: int  # when this flight made the keyframe; 0 if an earlier one did
    from_keyframe: Array  # the position, less the IMU's at that time
    origin: Array  # latitude, longitude and altitude of the given map's frame; NaN if it has none
    north_aligned: bool  # whether that frame is


@dataclass(frozen=True, slots=True, eq=False)
class MapState:
    """For the status, the live view and the report. Positions are in the frame of the poses."""

    keyframes: int = 0
    given_keyframes: int = 0
    inliers: int = 0  # of the last snapshot's match; 0 without one
    matched: Array | None = None  # the position of that match's keyframe
    positions: Array | None = None  # (N, 3) of the keyframes, the given ones first; thinned if there are many
    given_positions: int = 0  # how many of those are given
