"""What passes between the two processes, besides the vision tier's results and hints, events and an InputError."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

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


class ImuBatch(NamedTuple):
    """In plain numbers, which pickle several times faster than arrays."""

    rows: list[tuple[int, list[float], list[float]]]
    clock: ImuClock

    @classmethod
    def of(cls, samples: list[ImuSample], clock: ImuClock) -> Self:
        return cls([(sample.time_ns, sample.gyro.tolist(), sample.accel.tolist()) for sample in samples], clock)

    def samples(self) -> list[ImuSample]:
        return [ImuSample(time_ns, np.array(gyro), np.array(accel)) for time_ns, gyro, accel in self.rows]


@dataclass(frozen=True, slots=True)
class Alive:
    """The vision process's loop is turning."""
