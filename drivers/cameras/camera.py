"""The interface that every camera gives the daemon."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from drivers.samples import Array, CameraCalibration, CameraImuSample, Event, Frame


class ImuClock(NamedTuple):
    """The current time on the IMU's clock, and the offsets that convert other clocks' stamps to it."""

    now_ns: int  # of the newest IMU sample
    boot_offset_ns: int
    host_offset_ns: int

    def from_boot(self, boot_ns: int) -> int:
        """For a stamp on the autopilot's boot clock."""
        return boot_ns + self.boot_offset_ns

    def from_host(self, monotonic_ns: int) -> int:
        """For a stamp on the clock of `time.monotonic_ns`."""
        return monotonic_ns - self.host_offset_ns


@dataclass(frozen=True, slots=True, eq=False)
class CameraSettings:
    rate_hz: float = 20.0
    max_exposure_s: float = 0.005
    size: tuple[int, int] | None = None  # width and height of each image, if a calibration gives them
    count: int = 1  # of cameras in that calibration; with 0, a frame that is wide enough is taken for a pair
    uses_imu: bool = False
    camera_from_imu: Array | None = None  # 3x3, of the camera's own IMU, in place of what the device states

    @property
    def frame_size(self) -> tuple[int, int] | None:
        """Of all the images side by side."""
        return (self.size[0] * self.count, self.size[1]) if self.size else None


def reaches(rate_hz: float, wanted_hz: float) -> bool:
    return rate_hz >= 0.99 * wanted_hz  # 29.97 Hz will do for 30


def rate_rank(rate_hz: float, wanted_hz: float) -> tuple[float, float]:
    """The shortfall and the excess. The least is of the slowest rate that is enough, or else of the fastest."""
    return (0, max(round(rate_hz - wanted_hz), 0)) if reaches(rate_hz, wanted_hz) else (wanted_hz - rate_hz, 0)


class CameraFault(Exception):
    """The camera can be recovered only by restarting the process."""


class Camera(ABC):
    def __init__(self) -> None:
        self.own_cameras: tuple[CameraCalibration, ...] = ()  # the device's calibration, posed on its first camera
        self.exposure_s: float | None = None  # of the last frame, if the device says
        self.skipped = 0  # frames that the caller was too slow for
        self.unavailable_reason: str | None = None  # why no frames come
        self.is_opening = False  # during the first attempt only

    @abstractmethod
    def read(self, clock: ImuClock, newest: bool = False) -> Frame | None:
        """The next frame, on the IMU's clock, or None if none is ready. A slow caller loses the old frames."""

    def read_imu(self, clock: ImuClock) -> list[CameraImuSample]:
        return []

    def watch(self) -> None:  # noqa: B027
        """Call this a few times a second. It raises CameraFault, or InputError if the set-up is wrong."""

    @abstractmethod
    def take_events(self) -> list[Event]: ...

    def close(self) -> None:  # noqa: B027
        """Releases the device, if there is one."""
