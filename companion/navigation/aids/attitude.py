"""The autopilot's attitude as an aid. Its yaw has a bias, the compass's."""

import math
from dataclasses import dataclass

import numpy as np

from companion.geometry.rotations import about_z, log_so3
from companion.inertial.state import ATTITUDE
from companion.navigation.filter import NavigationFilter
from companion.navigation.journal import Journal, Outcome
from companion.navigation.layout import COMPASS_BIAS
from companion.navigation.status import Phase, SourceStatus
from drivers.samples import NS_PER_S, Array, AttitudeSample

DEVIATION = math.radians(2.5)
_INTERVAL_NS = NS_PER_S // 2
_BIAS_WALK_PER_SAMPLE = math.radians(0.1)
GATE = 20.0
_REZERO_AFTER_S = 3.0


@dataclass(frozen=True, slots=True, eq=False)
class Attitude:
    time_ns: int
    ned_from_imu: Array
    is_fused: bool  # otherwise it is only a witness, for the monitor and the pose graph
    rezero: bool = False

    def apply(self, running: NavigationFilter) -> Outcome:
        if not running.north_aligned:
            return Outcome(False)
        running.loosen(COMPASS_BIAS, _BIAS_WALK_PER_SAMPLE**2 + self.rezero * math.pi**2)
        if not self.is_fused:
            return Outcome(False)
        residual, jacobian = self.linearise(running)
        noise = np.full(3, DEVIATION**2)
        expected = jacobian @ running.covariance @ jacobian.T + np.diag(noise)
        statistic = float(residual @ np.linalg.solve(expected, residual))
        if statistic < GATE:
            running.update(residual, jacobian, noise)
        return Outcome(statistic < GATE, statistic)

    def linearise(self, running: NavigationFilter) -> tuple[Array, Array]:
        unbiased = about_z(-running.values[COMPASS_BIAS]) @ self.ned_from_imu
        jacobian = np.zeros((3, running.size))
        jacobian[:, ATTITUDE], jacobian[2, COMPASS_BIAS] = np.eye(3), 1
        return log_so3(unbiased @ running.state.world_from_imu.T), jacobian


class AttitudeAid:
    def __init__(self, journal: Journal) -> None:
        self.status = SourceStatus(reason="no attitude")
        self._journal = journal
        self._used_ns: int | None = None

    def add(self, sample: AttitudeSample, vision_is_fusing: bool) -> None:
        """While vision is fused, the autopilot's attitude may be an echo of ours."""
        time_ns = sample.time_ns
        if self._used_ns is not None and time_ns - self._used_ns < _INTERVAL_NS:
            return
        self._used_ns = time_ns
        rezero = self.status.rejected_for_s(time_ns) > _REZERO_AFTER_S
        entry = self._journal.insert(Attitude(time_ns, sample.ned_from_imu, not vision_is_fusing, rezero))
        self.status.statistic = entry.outcome.statistic if entry else 0.0
        if entry is None or vision_is_fusing or not entry.after.north_aligned:
            self.status.idle(time_ns, "not needed")
        elif entry.outcome.fused:
            self.status.enter(Phase.FUSING, time_ns)
        else:
            self.status.enter(Phase.REJECTED, time_ns, "it contradicts the other sensors")
