"""What a log holds. A change to a name or a layout here needs a new FORMAT_VERSION, and a reader for the old."""

import base64
from dataclasses import dataclass
from typing import Any

import numpy as np

from drivers import samples
from drivers.flightlog.file import Record, Topic
from drivers.flightlog.layouts import Added, Layout, MaskLayout, as_json
from drivers.map_records import MapFix
from drivers.samples import NS_PER_S, Array

FORMAT_VERSION = 3
METADATA = "companion"
HEALTH, SENT_POSE, IMAGES = "/health", "/pose", ("/camera/0/image", "/camera/1/image")
REFINED = "/vision/refined"


@dataclass(frozen=True, slots=True)
class FrameNote:
    """A frame as the vision tier got it. Its images follow, if they are logged."""

    time_ns: int
    number: int  # from 0 at each start of vision
    images: int
    most_features: int  # 0 unless under overload


@dataclass(frozen=True, slots=True, eq=False)
class LoggedPose:
    """What the navigation tier gave."""

    time_ns: int
    position: Array
    quaternion: Array  # w, x, y, z
    velocity: Array
    deviations: Array  # of attitude, velocity and position
    reset_counter: int
    is_sent: bool


@dataclass(frozen=True, slots=True, eq=False)
class LoggedRefinement:
    time_ns: int
    refined: samples.RefinedCalibration
    baseline_scale: float  # the config's, which its cameras include


def _timed(kind: type, **fields: Any) -> Layout:
    return Layout(kind, {"time_ns": int, **fields})


_VECTOR, _ROTATION, _TRANSFORM = (3,), (3, 3), (4, 4)
_PLACE = {"latitude_deg": float, "longitude_deg": float, "altitude_m": float}
_NOISE = Layout(
    samples.ImuNoise,
    {
        f"{sensor}_{term}": float
        for sensor in ("gyroscope", "accelerometer")
        for term in ("noise_density", "random_walk")
    },
)
_LENS = {"width": int, "height": int, "intrinsics": tuple, "distortion_model": str, "distortion": tuple}
_BARE_CAMERA = Layout(samples.CameraCalibration, {**_LENS, "imu_from_camera": _TRANSFORM, "time_offset_s": float})
_CAMERA = Layout(samples.CameraCalibration, {**_BARE_CAMERA.fields, "mask": Added(MaskLayout())})
_CORNERS = Layout(samples.MarkerCorners, {"marker": int, "points": (4, 2), "slopes": (4, 2, 2)})
CALIBRATION = Layout(samples.Calibration, {"cameras": [_CAMERA], "imu_noise": _NOISE})

# What the navigation tier is given. A message's sequence number counts these.
INPUTS = {
    "/imu": _timed(samples.ImuSample, gyro=_VECTOR, accel=_VECTOR),
    "/gps": _timed(
        samples.GpsSample,
        **_PLACE,
        velocity_ned=_VECTOR,
        horizontal_accuracy_m=float,
        vertical_accuracy_m=float,
        fix_type=int,
        satellites=int,
    ),
    "/baro": _timed(samples.BaroSample, pressure_pa=float, temperature_c=float),
    "/range": _timed(samples.RangeSample, distance_m=float, imu_from_sensor=Added(_TRANSFORM)),
    "/attitude": _timed(samples.AttitudeSample, ned_from_imu=_ROTATION),
    "/landed": _timed(samples.LandedSample, state=samples.LandedState),
    "/origin": _timed(samples.OriginSample, **_PLACE),
    "/odometry/external": _timed(samples.ExternalPose, epoch=int, position=_VECTOR, odom_from_sensor=_ROTATION),
    "/odometry/vio": _timed(
        samples.OdometryPose,
        epoch=int,
        position=_VECTOR,
        odom_from_imu=_ROTATION,
        velocity=_VECTOR,
        covariance=(9, 9),
        gyro_bias=_VECTOR,
        accel_bias=_VECTOR,
        features=int,
        rests_on_stereo=bool,
    ),
    "/odometry/vo": _timed(
        samples.VisualPose,
        epoch=int,
        position=_VECTOR,
        odom_from_camera=_ROTATION,
        velocity=_VECTOR,
        imu_from_camera=_TRANSFORM,
        deviations=(2,),
        scale_deviation=float,
        depth_m=float,
        features=int,
    ),
    "/odometry/lost": _timed(samples.OdometryLost, epoch=int, reason=str),
    "/markers": _timed(samples.MarkerView, imu_from_camera=_TRANSFORM, seen=[_CORNERS]),
    "/map/fix": _timed(
        MapFix,
        position=_VECTOR,
        map_from_imu=_ROTATION,
        covariance=(4, 4),
        map_variances=_VECTOR,
        is_first=bool,
        is_in_given_map=bool,
        keyframe_ns=int,
        from_keyframe=_VECTOR,
        origin=_VECTOR,
        north_aligned=bool,
    ),
}
# What only the vision tier is given. A message's sequence number is that of the last input before it.
OF_VISION = {
    "/vision/start": _timed(samples.VisionStart, first_epoch=int, calibration=CALIBRATION),
    "/camera/frame": _timed(FrameNote, number=int, images=int, most_features=int),
    "/camera/imu": _timed(samples.CameraImuSample, gyro=_VECTOR, accel=_VECTOR),
}
OUTPUTS = {
    "/navigation": _timed(
        LoggedPose,
        position=_VECTOR,
        quaternion=(4,),
        velocity=_VECTOR,
        deviations=(9,),
        reset_counter=int,
        is_sent=bool,
    ),
    "/events": _timed(samples.Event, severity=str, text=str, code=Added(str)),
}
_REFINED = Layout(
    samples.RefinedCalibration,
    {"cameras": [_BARE_CAMERA], "readout_s": float, "accel_lag_s": float, "tracked_s": float},
)
LAYOUTS = INPUTS | OF_VISION | OUTPUTS | {REFINED: _timed(LoggedRefinement, refined=_REFINED, baseline_scale=float)}
_TOPIC_OF = {layout.kind: topic for topic, layout in LAYOUTS.items()}


def topic_of(kind: type) -> str:
    return _TOPIC_OF[kind]


def all_topics(health: dict[str, Any]) -> list[Topic]:
    """`health` is an example of that record, which may gain keys within a version."""
    time = _object(sec="integer", nsec="integer")
    position, orientation = (_object(**dict.fromkeys(axes, "number")) for axes in ("xyz", "xyzw"))
    pose = _object(timestamp=time, frame_id="string", pose=_object(position=position, orientation=orientation))
    data = {"type": "string", "contentEncoding": "base64"}
    image = _object(timestamp=time, frame_id="string", data=data, format="string")
    return [
        *(Topic(name, f"companion{name.replace('/', '.')}", as_json(each.schema())) for name, each in LAYOUTS.items()),
        Topic(HEALTH, "companion.health", as_json(_schema_like(health))),
        Topic(SENT_POSE, "foxglove.PoseInFrame", as_json(pose)),
        *(Topic(name, "foxglove.CompressedImage", as_json(image)) for name in IMAGES),
    ]


def record_of(item: Any, sequence: int, host_ns: int) -> Record:
    topic = _TOPIC_OF[type(item)]
    return Record(topic, sequence, host_ns, item.time_ns, as_json(LAYOUTS[topic].plain(item)))


def sent_pose_record(pose: LoggedPose, sequence: int, host_ns: int) -> Record:
    position = dict(zip("xyz", pose.position.tolist(), strict=True))
    orientation = dict(zip("wxyz", pose.quaternion.tolist(), strict=True))
    plain = {**_stamped(pose.time_ns, "local_ned"), "pose": {"position": position, "orientation": orientation}}
    return Record(SENT_POSE, sequence, host_ns, pose.time_ns, as_json(plain))


def image_record(camera: int, time_ns: int, kind: str, encoded: np.ndarray, sequence: int, host_ns: int) -> Record:
    # Joined by hand, since a JSON encoder would look at every character of the image.
    head = as_json({**_stamped(time_ns, f"camera_{camera}"), "format": kind})[:-1]
    return Record(
        IMAGES[camera], sequence, host_ns, time_ns, b'%b,"data":"%b"}' % (head, base64.b64encode(encoded.data))
    )


def _stamped(time_ns: int, frame: str) -> dict[str, Any]:
    seconds, rest_ns = divmod(max(time_ns, 0), NS_PER_S)
    return {"timestamp": {"sec": seconds, "nsec": rest_ns}, "frame_id": frame}


def _object(**fields: str | dict[str, Any]) -> dict[str, Any]:
    properties = {name: {"type": field} if isinstance(field, str) else field for name, field in fields.items()}
    return {"type": "object", "properties": properties}


def _schema_like(value: object) -> dict[str, Any]:
    if isinstance(value, dict):
        return _object(**{name: _schema_like(each) for name, each in value.items()})
    if isinstance(value, list):
        return {"type": "array", "items": {"type": "number"}}
    return {"type": "string" if isinstance(value, str) else "boolean" if isinstance(value, bool) else "number"}
