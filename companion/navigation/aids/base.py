"""The life cycle that every aid shares: start, fuse, time out, reset and stop.

An `Aid` screens a sensor's samples, and makes observations of them. An `Observation` decides what to do with the
filter, and keeps all that it learns in the filter, so that a rollback is complete. No aid changes another's state.
"""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from companion.inertial.state import InertialState
from companion.navigation import tuning
from companion.navigation.ekf import Ekf
from companion.navigation.history import Entry, History, Measurement, Outcome
from companion.navigation.status import Phase, SourceStatus
from drivers.samples import NS_PER_S, Array


@dataclass(frozen=True, eq=False)
class Observation(Measurement):
    """Abstract, but no `ABC`, as that would slow each `isinstance` in a search of the history."""

    source: str

    def apply(self, ekf: Ekf) -> Outcome:
        if reason := self.screen(ekf):
            outcome = Outcome(reason=reason)
        elif not self.is_started(ekf):
            outcome = self.start(ekf)
        elif self.is_timed_out(ekf):
            outcome = self.reset(ekf)
        else:
            outcome = self.fuse(ekf)
        status = ekf.status(self.source).entering(outcome.phase, self.time_ns, outcome.reason, outcome.statistic)
        ekf.statuses = {**ekf.statuses, self.source: status}
        return outcome

    def screen(self, ekf: Ekf) -> str | None:
        """Why it cannot be used at all."""
        return None

    @abstractmethod
    def is_started(self, ekf: Ekf) -> bool: ...

    @abstractmethod
    def start(self, ekf: Ekf) -> Outcome:
        """Initialises the source's own states from this observation."""

    @abstractmethod
    def fuse(self, ekf: Ekf) -> Outcome: ...

    def is_timed_out(self, ekf: Ekf) -> bool:
        return ekf.status(self.source).rejected_for_s(self.time_ns) > tuning.REJECTION_TIMEOUT_S

    def reset(self, ekf: Ekf) -> Outcome:
        return self.start(ekf)


@dataclass(frozen=True, slots=True, eq=False)
class FirstState:
    """What an aid offers a filter that is yet to start."""

    state: InertialState  # in a level frame
    tilt_deviation: float
    speed_deviation: float
    yaw_deviation: float | None = None  # of that frame from NED, if the GPS has shown it

    @property
    def covariance(self) -> Array:
        """Position and yaw have no error, as the start defines them."""
        rest = np.repeat([self.speed_deviation, 0, tuning.GYRO_BIAS_RAD_S, tuning.ACCEL_BIAS_M_S2], 3)
        return np.diag(np.r_[self.tilt_deviation, self.tilt_deviation, 0, rest] ** 2)


def gated(statistic: float, bounds_drift: bool = False) -> Outcome:
    if statistic < tuning.GATE:
        return Outcome(Phase.FUSING, statistic, bounds_drift=bounds_drift)
    return Outcome(Phase.REJECTED, statistic, "it contradicts the other sensors", bounds_drift)


class Aid:
    def __init__(self, name: str, history: History, silence: str) -> None:
        """`silence` is the reason to give while no sample comes."""
        self.name, self._history, self._silence = name, history, silence
        self._stop: tuple[int, str] | None = 0, silence
        self._inserted_ns = 0

    @property
    def status(self) -> SourceStatus:
        ekf, silent_from_ns = self._history.last_known, self._inserted_ns + round(tuning.SILENT_AFTER_S * NS_PER_S)
        status = ekf.status(self.name) if ekf else SourceStatus()
        stop = self._stop or ((silent_from_ns, self._silence) if self._history.imu.newest_ns > silent_from_ns else None)
        return status.entering(Phase.STOPPED, *stop) if stop else status

    def stop(self, time_ns: int, reason: str) -> None:
        """Until the next observation."""
        self._stop = self._stop[0] if self._stop else time_ns, reason

    def insert(self, observation: Observation, otherwise: str = "the filter has not started") -> Entry | None:
        if entry := self._history.insert(observation):
            self._stop, self._inserted_ns = None, observation.time_ns
        else:
            self.stop(observation.time_ns, otherwise)
        return entry
