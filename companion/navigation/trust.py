"""Decides who is at fault when the odometry fails, and takes what that source gave out of the filter."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from companion.config.schema import MonitorConfig
from companion.inertial.state import ACCEL_BIAS
from companion.navigation import tuning
from companion.navigation.aids.markers import PadScale
from companion.navigation.aids.odometry import OdometryAid, SegmentPose
from companion.navigation.alignment.window import ScaleChange
from companion.navigation.ekf import Ekf
from companion.navigation.history import Entry, History, Measurement, Outcome
from companion.navigation.monitor import Fault, Monitor
from drivers.samples import NS_PER_S, Event, OdometryLost, OdometryResult

# These reasons for a loss say nothing against the poses before it. Any other one does.
_BLAMELESS = {
    "starting",
    "no frames",
    "no IMU",
    "too few features",
    "no usable depth",
    "camera frozen",
    "wrong image size",
}
# An odometry that fails these tests was sound until it did. With the others it may have been going wrong for long.
_SUDDEN = "jump", "frozen"


@dataclass(frozen=True, eq=False)
class Doubt(Measurement):
    """Forgets how well the velocity, the tilt and the biases were known, as they came from a `vio` that then failed."""

    def apply(self, ekf: Ekf) -> Outcome:
        speed = tuning.STANDING_M_S + tuning.UNCHECKED_SCALE_ERROR * ekf.speed
        of_motion = [tuning.ATTITUDE_DEVIATION_RAD, speed, 0.0]
        covariance = np.diag(np.repeat([*of_motion, tuning.GYRO_BIAS_RAD_S, tuning.ACCEL_BIAS_M_S2], 3) ** 2)
        covariance[2, 2] = 0
        covariance[ACCEL_BIAS, ACCEL_BIAS] += np.outer(ekf.state.accel_bias, ekf.state.accel_bias)
        ekf.add_plain_error(covariance)
        return Outcome()


class Trust:
    def __init__(self, config: MonitorConfig, history: History, odometry: OdometryAid) -> None:
        self.faults: deque[Fault] = deque(maxlen=100)  # that the monitor has found
        self.monitor = Monitor(config, history, 0)
        self._config, self._history, self._odometry = config, history, odometry
        self._complaint_ns: int | None = None  # since when `vio` has said that something is wrong with it

    @property
    def may_coast(self) -> bool:
        """Not on a state that `vio` itself calls into question."""
        return self._complaint_ns is None

    def begin_segment(self, time_ns: int) -> None:
        self.monitor = Monitor(self._config, self._history, time_ns)

    def hear(self, result: OdometryResult) -> None:
        """Takes each result before it is used, to learn when `vio` has restarted itself for a fault."""
        if (epoch := self._odometry.vio_epoch) is None:
            self._complaint_ns = None
            return
        is_lost = isinstance(result, OdometryLost)
        if isinstance(result, OdometryLost) and result.reason not in _BLAMELESS:
            self._complaint_ns = self._complaint_ns or result.time_ns
        elif is_lost or result.epoch == epoch:
            self._complaint_ns = None
        if result.epoch != epoch and self._complaint_ns is not None:
            self._roll_back(self._complaint_ns - tuning.MONITOR_WINDOW_S * NS_PER_S, is_sudden=False)
            self._odometry.fail(result.time_ns, self._odometry.status.reason)
            self._complaint_ns = None

    def judge(self, entry: Entry) -> bool:
        """Takes each pose's entry. False if the odometry has failed."""
        if (fault := self.monitor.judge(entry)) is None:
            return True
        self._roll_back(fault.onset_ns, fault.test in _SUDDEN)
        self._odometry.fail(fault.time_ns, f"failed the {fault.test} test")
        self.faults.append(fault)
        text = f"Odometry fault: {fault.test}, chi2 {fault.statistic:.3g}"
        self._history.events.append(Event(fault.time_ns, "error", text))
        return False

    def _roll_back(self, onset_ns: int, is_sudden: bool) -> None:
        """Earlier segments go too, as the fault may be that of an odometry which has just handed over."""
        history = self._history
        history.roll_back(onset_ns, lambda each: isinstance(each, SegmentPose | PadScale | ScaleChange))
        if history.entries and not is_sudden and self._odometry.vio_epoch is not None:
            history.insert(Doubt(max(onset_ns, history.entries[0].time_ns)))
