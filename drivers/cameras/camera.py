"""What the daemon asks of a camera."""

from typing import NamedTuple, Protocol

from drivers.samples import Event, Frame


class ImuClock(NamedTuple):
    """The present on the IMU's clock, and how to bring other clocks' stamps onto it."""

    now_ns: int  # of the newest IMU sample
    boot_offset_ns: int
    host_offset_ns: int

    def from_boot(self, boot_ns: int) -> int:
        """For a stamp on the autopilot's boot clock."""
        return boot_ns + self.boot_offset_ns

    def from_host(self, monotonic_ns: int) -> int:
        """For a stamp on the clock of `time.monotonic_ns`."""
        return monotonic_ns - self.host_offset_ns


class Camera(Protocol):
    def read(self, clock: ImuClock) -> Frame | None:
        """The next frame, on the IMU's clock, or None if none is ready. A slow caller loses the old frames."""

    def take_events(self) -> list[Event]: ...

    def close(self) -> None: ...
