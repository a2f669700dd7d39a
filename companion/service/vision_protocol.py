"""What passes between the two processes, besides odometry results, events and an InputError."""

from dataclasses import dataclass

from companion.config.schema import Config
from drivers.cameras.camera import ImuClock
from drivers.samples import Calibration, ImuSample


@dataclass(frozen=True, slots=True)
class VisionSetup:
    """The first thing that the vision process is sent."""

    config: Config
    calibration: Calibration
    camera_source: str
    first_epoch: int = 0


@dataclass(frozen=True, slots=True)
class ImuBatch:
    samples: list[ImuSample]
    clock: ImuClock


@dataclass(frozen=True, slots=True)
class Alive:
    """The vision process's loop is turning."""
