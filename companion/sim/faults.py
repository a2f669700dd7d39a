"""The faults that a scenario can schedule. Times are seconds from the start of the flight."""

from collections.abc import Iterable
from typing import Annotated, Literal, TypeVar

from pydantic import ConfigDict, Field

from companion.config.schema import Section


class Part(Section):
    # `model_copy` checks nothing, so a flight validates its scenario again, down to the last part.
    model_config = ConfigDict(revalidate_instances="always")


class Scheduled(Part):
    start_s: float = Field(ge=0)
    duration_s: float | None = Field(default=None, gt=0)  # to the end, if unset

    def covers(self, time_s: float) -> bool:
        return self.start_s <= time_s and (self.duration_s is None or time_s < self.start_s + self.duration_s)


class CameraBlackout(Scheduled):
    kind: Literal["camera_blackout"] = "camera_blackout"


class Blur(Scheduled):
    kind: Literal["blur"] = "blur"
    exposure_s: float = Field(default=0.02, ge=0, le=0.2)
    defocus_px: float = Field(default=2.0, ge=0, le=50)


class ExposureStep(Scheduled):
    kind: Literal["exposure_step"] = "exposure_step"
    gain: float = Field(default=2.0, gt=0, le=100)


class DroppedFrames(Scheduled):
    kind: Literal["dropped_frames"] = "dropped_frames"
    share: float = Field(default=1.0, gt=0, le=1)


class FrozenFrames(Scheduled):
    kind: Literal["frozen_frames"] = "frozen_frames"


class ImuGap(Scheduled):
    kind: Literal["imu_gap"] = "imu_gap"


class ImuClipping(Scheduled):
    kind: Literal["imu_clipping"] = "imu_clipping"
    accel_limit_m_s2: float = Field(default=9.0, gt=0)
    gyro_limit_deg_s: float = Field(default=2000.0, gt=0)


class Vibration(Scheduled):
    kind: Literal["vibration"] = "vibration"
    accel_m_s2: float = Field(default=5.0, ge=0, le=1000)
    gyro_deg_s: float = Field(default=5.0, ge=0, le=2000)


class GpsOutage(Scheduled):
    kind: Literal["gps_outage"] = "gps_outage"


class GpsJump(Scheduled):
    kind: Literal["gps_jump"] = "gps_jump"
    north_m: float = Field(default=10.0, ge=-1e5, le=1e5)
    east_m: float = Field(default=0.0, ge=-1e5, le=1e5)
    up_m: float = Field(default=0.0, ge=-1e4, le=1e4)


class GpsMultipath(Scheduled):
    kind: Literal["gps_multipath"] = "gps_multipath"
    error_m: float = Field(default=5.0, gt=0, le=1000)


class GpsDrag(Scheduled):
    """The fixes are drawn away with velocities to match. With no ramp, this is also how a moving deck looks."""

    kind: Literal["gps_drag"] = "gps_drag"
    north_m_s: float = Field(default=1.0, ge=-100, le=100)
    east_m_s: float = Field(default=0.0, ge=-100, le=100)
    ramp_s: float = Field(default=5.0, ge=0, le=1e4)


class BaroStep(Scheduled):
    kind: Literal["baro_step"] = "baro_step"
    up_m: float = Field(default=3.0, ge=-1000, le=1000)


class RangeBlocked(Scheduled):
    """Something that flies along is in the beam, such as a slung load. At a distance of 0 there is no return."""

    kind: Literal["range_blocked"] = "range_blocked"
    distance_m: float = Field(default=1.0, ge=0, le=1000)


class OdometryBlackout(Scheduled):
    kind: Literal["odometry_blackout"] = "odometry_blackout"


class OdometryFreeze(Scheduled):
    kind: Literal["odometry_freeze"] = "odometry_freeze"


class OdometryRunaway(Scheduled):
    kind: Literal["odometry_runaway"] = "odometry_runaway"
    acceleration_m_s2: float = Field(default=0.5, gt=0, le=100)


class OdometryJump(Scheduled):
    kind: Literal["odometry_jump"] = "odometry_jump"
    distance_m: float = Field(default=3.0, gt=0, le=1e5)


class OdometryRestart(Scheduled):
    kind: Literal["odometry_restart"] = "odometry_restart"
    scale_factor: float = Field(default=2.0, ge=1e-3, le=1e3)


class MarkerMoved(Scheduled):
    kind: Literal["marker_moved"] = "marker_moved"
    forward_m: float = Field(default=2.0, ge=-1e4, le=1e4)
    right_m: float = Field(default=0.0, ge=-1e4, le=1e4)


class MarkerHidden(Scheduled):
    kind: Literal["marker_hidden"] = "marker_hidden"


Fault = Annotated[
    CameraBlackout
    | Blur
    | ExposureStep
    | DroppedFrames
    | FrozenFrames
    | ImuGap
    | ImuClipping
    | Vibration
    | GpsOutage
    | GpsJump
    | GpsMultipath
    | GpsDrag
    | BaroStep
    | RangeBlocked
    | OdometryBlackout
    | OdometryFreeze
    | OdometryRunaway
    | OdometryJump
    | OdometryRestart
    | MarkerMoved
    | MarkerHidden,
    Field(discriminator="kind"),
]
_Kind = TypeVar("_Kind", bound=Scheduled)


def active(faults: Iterable[Scheduled], kind: type[_Kind], time_s: float) -> list[_Kind]:
    return [fault for fault in faults if isinstance(fault, kind) and fault.covers(time_s)]
