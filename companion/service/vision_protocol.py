"""What passes between the two processes, besides the vision tier's results, events and an InputError."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from companion.config.schema import Config
from drivers.cameras.camera import ImuClock
from drivers.samples import Calibration, ImuSample, VisionHint


@dataclass(frozen=True, slots=True)
class VisionSetup:
    """The first thing that the vision process is sent."""

    config: Config
    calibration: Calibration  # without cameras if the device is to give them
    camera_source: str
    first_epoch: int = 0
    is_contradicted: bool = False  # the camera's rotation, as the process before found it


class Batch(NamedTuple):
    """The vision tier's share of one turn, in order. IMU samples are plain numbers, which pickle much faster."""

    rows: list[tuple[int, list[float], list[float]] | VisionHint]
    clock: ImuClock
    sequence: int  # how many inputs the navigation tier has had

    @classmethod
    def of(cls, items: Iterable[ImuSample | VisionHint], clock: ImuClock, sequence: int = 0) -> Self:
        rows = [
            (each.time_ns, each.gyro.tolist(), each.accel.tolist()) if isinstance(each, ImuSample) else each
            for each in items
        ]
        return cls(rows, clock, sequence)

    def items(self) -> Iterator[ImuSample | VisionHint]:
        for row in self.rows:
            yield ImuSample(row[0], np.array(row[1]), np.array(row[2])) if isinstance(row, tuple) else row


@dataclass(frozen=True, slots=True)
class VisionReport:
    """The vision process's loop is turning, and this is how it fares."""

    obstacle: str = "the vision process is starting"  # why no frames come; empty while they do
    frame_rate_hz: float = 0.0
    skipped_hz: float = 0.0
    busy_share: float = 0.0
    most_features: int = 0
    exposure_s: float | None = None
    unforeseen_offset_s: float | None = None
