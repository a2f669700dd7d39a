"""Decides which source is at fault when two disagree, takes what it gave out of the filter, and says when it is back.

The monitor and `vio` itself bring the evidence. Between the GPS and the odometry the IMU arbitrates. It cannot see a
steady difference, so there the source that the filter was following is kept.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from companion.config.schema import MonitorConfig
from companion.inertial.state import ACCEL_BIAS
from companion.navigation import tuning
from companion.navigation.aids.gps import Dispute, GpsAid, GpsState
from companion.navigation.aids.markers import PadScale
from companion.navigation.aids.odometry import AnyPose, OdometryAid, SegmentPose, VioPose
from companion.navigation.alignment.window import ScaleChange
from companion.navigation.ekf import Ekf
from companion.navigation.history import Entry, History, Measurement, Outcome
from companion.navigation.monitor import Disagreement, Fault, Monitor
from drivers.samples import NS_PER_S, Array, Event, OdometryLost, OdometryPose, OdometryResult

MOVING_SCENE = "the scene moves"
# These reasons for a loss say nothing against the poses before it. Any other one does.
_BLAMELESS = {
    "starting",
    "no frames",
    "no IMU",
    "too few features",
    "view is obstructed",
    "no usable depth",
    "scale unknown",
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


@dataclass(slots=True)
class _Record:
    """A source's failures."""

    last_ns: int = 0  # when it failed, or came back from a failure
    in_a_row: int = 0

    def add(self, time_ns: int) -> None:
        is_repeated = time_ns - self.last_ns < tuning.FAILURES_KEPT_S * NS_PER_S
        self.last_ns, self.in_a_row = time_ns, min(self.in_a_row * is_repeated + 1, 10)

    def proof_ns(self, pardoned: int) -> int:
        """For how long it must be sound before it is believed. The first `pardoned` failures cost nothing."""
        proof_s = min(tuning.MONITOR_WINDOW_S * 2.0 ** (self.in_a_row - pardoned - 1), tuning.MOST_PROOF_S)
        return round(proof_s * NS_PER_S) if self.in_a_row > pardoned else 0


@dataclass(slots=True)
class _Case:
    """Against the GPS."""

    opened_ns: int
    is_drift: bool  # otherwise the scene moves, and the GPS's position is sound
    most_m_s: float  # the largest difference so far
    wrong_ns: int  # when it last disagreed


class Trust:
    def __init__(self, config: MonitorConfig, history: History, odometry: OdometryAid, gps: GpsAid) -> None:
        self.faults: deque[Fault] = deque(maxlen=100)  # that the monitor has found
        self.monitor = Monitor(config, history, 0)
        self.withdrawals: deque[tuple[int, int]] = deque(maxlen=100)  # the stretches of odometry that were rolled back
        self._config, self._history, self._odometry, self._gps = config, history, odometry, gps
        self._complaint_ns: int | None = None  # since when `vio` has said that something is wrong with it
        self._odometry_record, self._gps_record, self._proven_ns = _Record(), _Record(), 0
        self._case: _Case | None = None
        self._has_agreed = False  # this segment with the GPS, over a whole window
        # By how much the last start of `vio` differed from a filter on the GPS, and the same if the one before did too.
        self._start_offset: Array | None = None
        self._scene_offset: Array | None = None

    @property
    def may_coast(self) -> bool:
        """Not on a state that `vio` itself calls into question."""
        return self._complaint_ns is None

    def is_on_probation(self, ekf: Ekf, now_ns: int) -> bool:
        """After repeated failures the odometry is fused, so that the monitor can test it, but no pose is sent yet."""
        return now_ns < self._proven_ns and ekf.status(self._odometry.name).age_s(now_ns) < tuning.RECENT_S

    def sees_moving_scene(self, pose: AnyPose) -> bool:
        """Whether a segment that began with this pose would fail as the last two did."""
        if self._scene_offset is None or not isinstance(pose, OdometryPose):
            return False
        return _is_alike(self._offset_from_gps(pose), self._scene_offset)

    def begin_segment(self, time_ns: int) -> None:
        self.monitor, self._has_agreed = Monitor(self._config, self._history, time_ns), False
        # An external odometry has had its proof in the bootstrap.
        self._proven_ns = 0 if self._odometry.is_external else time_ns + self._odometry_record.proof_ns(pardoned=1)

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
            onset_ns, self._complaint_ns = self._complaint_ns - tuning.MONITOR_WINDOW_S * NS_PER_S, None
            self._fail_odometry(result.time_ns, onset_ns, self._odometry.status.reason, is_sudden=False)

    def judge(self, entry: Entry) -> bool:
        """Takes each pose's entry. False if the odometry has failed."""
        fault, apart = self.monitor.judge(entry), self.monitor.with_gps
        if fault is None:
            if self.monitor.checked_ns == entry.time_ns:
                self._note_agreement(entry, apart)
            return True
        if fault.test == "GPS" and apart and self._is_gps_wrong(entry, apart.velocity):
            self._dispute_gps(entry.time_ns, math.hypot(*apart.velocity))
            return True
        self._fail_odometry(fault.time_ns, fault.onset_ns, f"failed the {fault.test} test", fault.test in _SUDDEN)
        self.faults.append(fault)
        text = f"Odometry fault: {fault.test}, chi2 {fault.statistic:.3g}"
        self._history.events.append(Event(fault.time_ns, "error", text))
        if isinstance(entry.measurement, VioPose):
            self._note_failed_start(entry.measurement.pose)
        return False

    def _is_gps_wrong(self, entry: Entry, apart: Array) -> bool:
        """`apart` is the GPS's velocity less the odometry's."""
        window = self.monitor.window(entry, tuning.HISTORY_S)
        of_odometry, of_gps = window.misfits_to_imu(apart / math.hypot(*apart))
        if of_odometry > min(of_gps + tuning.DECISIVE_MISFIT, 2 * tuning.GATE):
            return False
        if of_gps > of_odometry + tuning.DECISIVE_MISFIT:
            return True
        # The difference is steady, or has crept in. Only `vio` checks itself well enough to be believed then,
        # and not if its own corrections have made the difference.
        pose, ekf = entry.measurement, entry.after
        if not isinstance(pose, VioPose) or -window.vio_corrections() @ apart > apart @ apart:
            return False
        along = apart @ ekf.state.velocity / max(ekf.speed**2, 1e-9)
        most = tuning.UNCHECKED_SCALE_ERROR if pose.pose.rests_on_stereo else 1.0
        may_be_scale = abs(along) < most and _is_alike(along * ekf.state.velocity, apart)
        if self._has_agreed:
            return pose.pose.rests_on_stereo or not may_be_scale or of_gps > of_odometry
        was_on_gps = ekf.recall(GpsState).tied_ns < self.monitor.start_ns - tuning.MONITOR_WINDOW_S * NS_PER_S
        return not (may_be_scale or (was_on_gps and ekf.recall(GpsState).datum))

    def _dispute_gps(self, time_ns: int, speed_m_s: float) -> None:
        """The fixes are undone back to the middle of the last window in which they agreed."""
        history, is_drift = self._history, self._has_agreed
        self._case = _Case(time_ns, is_drift, speed_m_s, time_ns)
        self._gps_record.add(time_ns)
        onset_ns = self.monitor.quiet_ns - tuning.MONITOR_WINDOW_S * NS_PER_S // 2 if is_drift else 0
        since_ns = max(onset_ns, history.entries[0].time_ns)
        history.roll_back(since_ns, lambda each: isinstance(each, ScaleChange | Dispute))
        history.insert(Dispute(since_ns, "it drifts" if is_drift else MOVING_SCENE))
        if is_drift:
            text = f"GPS drifts at {speed_m_s:.1f} m/s from vision and IMU"
            history.events.append(Event(time_ns, "warning", text, "gps_drift"))
        else:
            self._announce_scene(time_ns, speed_m_s)

    def _note_agreement(self, entry: Entry, apart: Disagreement | None) -> None:
        now_ns, case = entry.time_ns, self._case
        agrees = apart is not None and apart.statistic < tuning.GATE
        if case is None:
            if self._gps.dispute:  # the filter has resumed from before the case was closed
                self._history.insert(Dispute(now_ns, ""))
            if agrees and now_ns - self.monitor.start_ns >= tuning.MONITOR_WINDOW_S * NS_PER_S:
                self._has_agreed, self._start_offset, self._scene_offset = True, None, None
            return
        # Without the GPS our uncertainty grows, and that alone must not let it back in.
        speed_m_s = math.hypot(*apart.velocity) if apart else 0.0
        case.most_m_s = max(case.most_m_s, speed_m_s)
        # Only the segment that saw the GPS leave knows for certain where it should come back to.
        is_witness = case.is_drift and self.monitor.start_ns < case.opened_ns
        if not agrees or speed_m_s > case.most_m_s / 2 or (is_witness and self._gps.status.statistic > tuning.GATE):
            case.wrong_ns = now_ns
        elif now_ns - case.wrong_ns >= self._gps_record.proof_ns(pardoned=0):
            self._case, self._has_agreed, self._gps_record.last_ns = None, True, now_ns
            self._history.insert(Dispute(now_ns, ""))

    def _fail_odometry(self, time_ns: int, onset_ns: int, reason: str, is_sudden: bool) -> None:
        """Earlier segments go too, as the fault may be that of an odometry which has just handed over."""
        history = self._history
        history.roll_back(onset_ns, lambda each: isinstance(each, SegmentPose | PadScale | ScaleChange))
        if history.entries:
            onset_ns = max(onset_ns, history.entries[0].time_ns)
            if not is_sudden and self._odometry.vio_epoch is not None:
                history.insert(Doubt(onset_ns))
            # The GPS lost its case on the word of the stretch that has now failed.
            if self._case and onset_ns < self._case.opened_ns:
                self._case = None
                history.roll_back(onset_ns, lambda each: isinstance(each, Dispute))
                history.insert(Dispute(onset_ns, ""))
        self.withdrawals.append((onset_ns, time_ns))
        self._odometry_record.add(time_ns)
        self._odometry.fail(time_ns, reason)

    def _note_failed_start(self, pose: OdometryPose) -> None:
        """Two starts in a row that differ from the GPS by the same velocity are not both wrong."""
        offset = None if self._has_agreed else self._offset_from_gps(pose)
        if offset is not None and math.hypot(*offset) > tuning.STANDING_M_S and _is_alike(self._start_offset, offset):
            self._scene_offset = offset
            self._announce_scene(pose.time_ns, math.hypot(*offset))
        self._start_offset = offset

    def _offset_from_gps(self, pose: OdometryPose) -> Array | None:
        """The pose's velocity, less that of a filter which has the GPS. None if there is no such filter."""
        ekf = self._history.predicted(pose.time_ns)
        if ekf is None or not ekf.has_gps:
            return None
        offset: Array = ekf.state.world_from_imu @ (pose.velocity @ pose.odom_from_imu) - ekf.state.velocity
        return offset

    def _announce_scene(self, time_ns: int, speed_m_s: float) -> None:
        text = f"The scene moves at {speed_m_s:.1f} m/s against the GPS"
        self._history.events.append(Event(time_ns, "warning", text, "moving_scene"))


def _is_alike(velocity: Array | None, other: Array) -> bool:
    return velocity is not None and math.dist(velocity, other) < tuning.ALIKE_SHARE * math.hypot(*other)
