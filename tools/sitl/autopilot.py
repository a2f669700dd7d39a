"""What the rig needs of an autopilot, and what it learns from the autopilot's own log."""

import os
import signal
import subprocess
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from drivers.samples import Array
from tools.sitl.pilot import Pilot
from tools.sitl.quadrotor import Quadrotor

STEP_US = 4000


@dataclass(frozen=True, slots=True)
class Ports:
    """The pseudo-terminals that a SITL autopilot opens."""

    pilot: str
    radio: str  # the ground station's
    daemon: str
    warnings: str


@dataclass(frozen=True, slots=True)
class Airframe:
    """What its owner has set before `companion check` first sees it."""

    has_gps: bool
    has_compass: bool = True
    filters_hz: tuple[float, float] | None = None  # ArduPilot's, of the gyro and the accelerometer


@dataclass(frozen=True, slots=True)
class Fusion:
    version: str
    flag_share: float  # of the time in which it held a position from our poses
    fused_share: float  # of the poses in that time, that passed its gate
    resets: int  # of its level position
    gps_share: float  # of the time in which it held a position from the GPS
    failsafes: int


class Autopilot(Protocol):
    @property
    def pilot(self) -> Pilot: ...

    def step(self, quadrotor: Quadrotor, time_us: int, has_gps: bool, carry: Callable[[], None]) -> None:
        """Flies up to that time. `carry` serves the cables, and is to be called during any long wait."""

    def fusion(self, from_us: int, to_us: int) -> Fusion | None: ...

    def close(self) -> None: ...


def kill(process: "subprocess.Popen[bytes]") -> None:
    """In lockstep an autopilot cannot shut down once the simulator has stopped."""
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def held(stamps_us: Array, values: Array, from_us: int, to_us: int) -> Array:
    """A logged value at every 10 ms."""
    indices = stamps_us.searchsorted(np.arange(from_us, to_us, 10_000), "right") - 1
    return np.asarray(values[np.maximum(indices, 0)], float)
