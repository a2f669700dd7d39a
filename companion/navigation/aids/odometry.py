"""The life cycle that both kinds of odometry share: attached, watched, and on a fault taken back out of the filter."""

from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from typing import ClassVar

from companion.config.schema import Config
from companion.inertial.buffer import ImuBuffer
from companion.navigation.aids.gps import GpsAid
from companion.navigation.aids.gps_model import Fix
from companion.navigation.aids.odometry_models import OdometryMeasurement, PoseMeasurement
from companion.navigation.alignment.window import GraphWindow
from companion.navigation.filter import NUMERICAL_ERRORS
from companion.navigation.journal import Entry, Journal
from companion.navigation.markers.models import PadFix
from companion.navigation.markers.rescaling import Rescaling
from companion.navigation.monitor import Fault, Monitor
from companion.navigation.north import North
from companion.navigation.starts import Starter
from companion.navigation.status import Phase, SourceStatus
from companion.navigation.trail import Trail
from drivers.samples import Event


@dataclass(frozen=True, slots=True)
class Surroundings:
    """The parts of the navigation tier that an odometry works with."""

    config: Config
    imu: ImuBuffer
    journal: Journal
    starter: Starter
    north: North
    gps: GpsAid
    events: list[Event]
    faults: deque[Fault] = field(default_factory=lambda: deque(maxlen=100))
    trail: Trail = field(default_factory=Trail)
    segment_numbers: Iterator[int] = field(default_factory=lambda: count(1))


@dataclass(frozen=True, slots=True)
class Segment:
    """A stretch over which the odometry keeps one frame."""

    number: int
    monitor: Monitor
    graph: GraphWindow


@dataclass(frozen=True, slots=True)
class Traits:
    """What a marker may find of a kind of odometry."""

    is_metric: bool  # otherwise only the filter knows what its scale should be
    plausible_ratio: float  # to that scale, either way
    axis_deviation: float  # from the common scale, as a share
    jitter_m: float
    drift_per_root_m: float
    walks: tuple[float, float] = (0.0, 0.0)  # of scale and position, added for each root metre in view of a pad


class OdometryAid:
    traits: ClassVar[Traits]

    def __init__(self, around: Surroundings) -> None:
        self.trail = around.trail
        self.epoch = self.faulty_epoch = -1  # the vision tier's: the one attached, and the last that failed
        self.status = SourceStatus(reason="no frames")
        self.scale: float | None = None
        self.test_shares: dict[str, float] = {}  # the monitor's, which outlast a fault
        self.faults = around.faults
        self._around, self._journal = around, around.journal
        self._segment: Segment | None = None

    @property
    def is_attached(self) -> bool:
        running = self._journal.latest
        attached = running.attachment.segment if running and running.attachment else None
        return self._segment is not None and attached == self._segment.number

    def _begin_segment(self, time_ns: int) -> Segment:
        number = next(self._around.segment_numbers)
        monitor = Monitor(self._around.config.monitor, self._journal, time_ns - 1)
        self._segment = Segment(number, monitor, GraphWindow(self._journal, number, time_ns))
        return self._segment

    def _live_segment(self) -> Segment | None:
        """None once the filter that held its frame has stopped."""
        running = self._journal.latest
        if running is None or running.attachment is None:
            self._segment = None
        return self._segment

    def _fuse(self, segment: Segment, measurement: PoseMeasurement) -> Entry | Fault | None:
        """The entry if the pose was fused, or the fault that it completed."""
        entry = self._journal.insert(measurement)
        if entry is None:
            self.status.idle(measurement.time_ns, "vision is late")
            return None
        self.status.statistic = entry.outcome.statistic
        fault, self.test_shares = segment.monitor.judge(entry, self._around.north.is_confirmed), segment.monitor.shares
        if fault:
            self._take_back(fault)
            return fault
        if not entry.outcome.fused:
            self.status.enter(Phase.REJECTED, entry.time_ns, "vision contradicts the IMU")
            return None
        self.status.enter(Phase.FUSING, entry.time_ns)
        self.scale, self._around.starter.last_good = entry.after.scale, entry.after
        with suppress(*NUMERICAL_ERRORS):  # the filter can do without a second opinion
            segment.graph.update(entry.time_ns)
        return entry

    def _take_back(self, fault: Fault) -> None:
        assert self._segment
        number, self._segment = self._segment.number, None
        # Earlier segments too: the fault may be that of an odometry which has just handed over.
        self._journal.take_back(
            fault.onset_ns, lambda each: isinstance(each, OdometryMeasurement | Rescaling) and each.segment <= number
        )
        self._around.gps.reconsider(fault.onset_ns)
        self._around.north.forget_course()
        running, starter = self._journal.entries[-1].after, self._around.starter
        # Only real aid makes a state good, or one fault after another would keep dead reckoning alive for ever.
        aided = [
            each.after
            for each in self._journal.entries
            if each.outcome.fused and isinstance(each.measurement, PoseMeasurement | Fix | PadFix)
        ]
        if aided or starter.last_good is None or starter.last_good.state.time_ns > fault.onset_ns:
            starter.last_good = aided[-1] if aided else self._journal.entries[0].after
        if running.attachment:
            self.scale = running.scale
        self.status.enter(Phase.STOPPED, fault.time_ns, f"failed the {fault.test} test")
        self.status.fused_ns = min(self.status.fused_ns or fault.onset_ns, fault.onset_ns)
        self.faults.append(fault)
        self._around.events.append(
            Event(fault.time_ns, "error", f"Odometry fault: {fault.test}, chi2 {fault.statistic:.3g}")
        )
