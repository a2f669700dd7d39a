"""What the vision tier asks of an odometry, and the stand-in for one that runs elsewhere."""

from typing import Protocol

import numpy as np

from drivers.samples import (
    Array,
    AttitudeSample,
    BaroSample,
    CameraCalibration,
    Frame,
    OdometryLost,
    OdometryResult,
    OdometrySeed,
)


class Odometry(Protocol):
    @property
    def time_offset_s(self) -> float: ...

    @property
    def gyro_bias(self) -> Array: ...

    @property
    def imu_from_camera(self) -> Array:
        """4x4, of the first camera, as now believed."""

    @property
    def depth_m(self) -> float:
        """The scene's median. NaN if unknown."""

    def on_frame(self, frame: Frame) -> OdometryResult | None: ...

    def on_bad_frame(self, time_ns: int, reason: str) -> list[OdometryLost]: ...

    def on_outside(self, sample: AttitudeSample | BaroSample | OdometrySeed) -> None: ...


class NoOdometry:
    """With an external odometry, the camera is there for the markers alone, and its calibration stands."""

    def __init__(self, camera: CameraCalibration) -> None:
        self.time_offset_s, self.imu_from_camera = camera.time_offset_s, camera.imu_from_camera
        self.gyro_bias: Array = np.zeros(3)
        self.depth_m = np.nan

    def on_frame(self, frame: Frame) -> None:
        return None

    def on_bad_frame(self, time_ns: int, reason: str) -> list[OdometryLost]:
        return []

    def on_outside(self, sample: AttitudeSample | BaroSample | OdometrySeed) -> None:
        """There is nothing to start or to hold."""
