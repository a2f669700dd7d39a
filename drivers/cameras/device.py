"""What a piece of hardware gives to `LiveCamera`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from drivers.samples import Array, CameraCalibration, Image

GRAB_WAIT_S = 0.1


@dataclass(frozen=True, slots=True)
class Stamp:
    ns: int  # on the host's monotonic clock, unless `is_on_boot_clock`
    device_ns: int | None = None  # the same moment on the device's own clock, whose intervals are truer
    is_on_boot_clock: bool = False  # the autopilot's


@dataclass(frozen=True, slots=True, eq=False)
class Capture:
    stamp: Stamp
    images: tuple[Image, ...]
    exposure_s: float | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Motion:
    """On the first camera's axes."""

    stamp: Stamp
    gyro: Array
    accel: Array


class Device(ABC):
    """Making one opens it. OSError says that it is missing or has failed, and InputError that it is set up wrongly."""

    own_cameras: tuple[CameraCalibration, ...] = ()
    gives_motion = False
    advice: str | None = None  # for the pilot, once

    @abstractmethod
    def grab(self) -> list[Capture | Motion]:
        """What has come. It should wait for no more than GRAB_WAIT_S, but a library may not return at all."""

    @abstractmethod
    def close(self) -> None: ...
