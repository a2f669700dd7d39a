"""What a replay needs of a recording, whatever its kind."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from drivers.files.documents import Entry
from drivers.recordings.rows import Found
from drivers.samples import Array, AutopilotSample, Calibration, CameraCalibration, Frame, ImuNoise, Trajectory


@runtime_checkable
class Listed(Protocol):
    def contents(self) -> Iterator[Found]:
        """Everything that the recording holds, whether it is read or not."""


class Recording(Protocol):
    path: Path

    @property
    def calibration(self) -> Calibration: ...

    @property
    def imu_noise(self) -> ImuNoise | None: ...

    @property
    def config_file(self) -> Path | None: ...

    @property
    def settings(self) -> Entry | None:
        """Settings that override the defaults, and that every config file overrides."""

    @property
    def camera_names(self) -> tuple[str, ...]: ...

    @property
    def imu_rate_hz(self) -> float | None:
        """None if there is no IMU."""

    @property
    def imu_remedy(self) -> str:
        """How to get a recording of this kind with a fast IMU in it."""

    @property
    def has_gps_fix(self) -> bool: ...

    @property
    def odometry_times_ns(self) -> NDArray[np.int64]:
        """The stamps of the external odometry's poses, if it has any."""

    @property
    def imu_from_sensor(self) -> Array | None:
        """The 4x4 mount of the external odometry's sensor, if the recording states it."""

    @property
    def start_ns(self) -> int: ...

    @property
    def end_ns(self) -> int: ...

    def own_cameras(self) -> dict[str, CameraCalibration]: ...

    def samples(
        self, cameras: Mapping[str, CameraCalibration] | None = None, odometry: bool = True
    ) -> Iterator[AutopilotSample | Frame]:
        """In time order. `cameras` picks the cameras by name, and `odometry` says whether to give external poses."""

    def truth(self) -> Trajectory | None: ...

    def reference(self) -> Trajectory | None:
        """The autopilot's own estimate, in NED metres about its origin. For comparison only: it is not the truth."""
