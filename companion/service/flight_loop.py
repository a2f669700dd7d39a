"""One turn of the main process: the link, the navigation tier and the publisher. Nothing in it waits."""

from collections.abc import Callable

from companion.config.schema import OutputConfig
from companion.navigation.navigator import Navigator
from companion.service.announcer import Announcer
from companion.service.publisher import Publisher
from companion.service.reset_counter import ResetCounterStore
from companion.service.vision_gate import VisionGate
from companion.service.vision_process import VisionProcess
from companion.service.vision_protocol import ImuBatch
from drivers.cameras.camera import ImuClock
from drivers.mavlink.autopilot import Autopilot
from drivers.samples import (
    NS_PER_S,
    AttitudeSample,
    AutopilotSample,
    BaroSample,
    Event,
    ExternalPose,
    ImuSample,
    VisionResult,
)

_ODOMETRY_OVERDUE_NS = 10 * NS_PER_S


class FlightLoop:
    def __init__(
        self,
        autopilot: Autopilot,
        vision: VisionProcess | None,
        navigator: Navigator,
        reset_counter: ResetCounterStore,
        output: OutputConfig,
        monotonic_ns: Callable[[], int],
        is_external: bool = False,
    ) -> None:
        """With `is_external` the odometry is the one that arrives on the link, and vision only looks for markers."""
        self._autopilot, self._vision, self._navigator = autopilot, vision, navigator
        self._reset_counter, self._monotonic_ns = reset_counter, monotonic_ns
        self._publisher = Publisher(autopilot, output)
        self._gate = VisionGate(output)
        self._announcer = Announcer(autopilot.outbox)
        self._is_external = self._awaits_odometry = is_external or vision is None
        self._first_sample_ns: int | None = None

    def descriptors(self) -> list[int]:
        return self._autopilot.descriptors() + (self._vision.descriptors() if self._vision else [])

    def turn(self) -> None:
        now_ns = self._monotonic_ns()
        samples = self._autopilot.poll(now_ns)
        self._publisher.watch_imu(now_ns)
        results = self._vision.poll(self._monotonic_ns()) if self._vision else []
        wanted = [sample for sample in samples if self._is_external or not isinstance(sample, ExternalPose)]
        self._navigate([*results, *wanted])
        self._watch_for_odometry(samples, now_ns)
        self._announce()
        self._autopilot.flush(self._monotonic_ns())
        if self._vision:  # last, because waking the vision process may cost us the core
            self._feed_vision(self._vision, [sample for sample in samples if isinstance(sample, ImuSample)])
            for sample in samples:
                if isinstance(sample, AttitudeSample | BaroSample) and not self._is_external:
                    self._vision.send_hint(sample)

    def _navigate(self, inputs: list[AutopilotSample | VisionResult]) -> None:
        poses = [pose for sample in inputs if (pose := self._navigator.on_sample(sample))]
        if poses and (pose := self._gate.admit(poses[-1])):
            self._reset_counter.remember(pose.reset_counter)
            self._publisher.publish(pose, self._monotonic_ns())

    def _watch_for_odometry(self, samples: list[AutopilotSample], now_ns: int) -> None:
        if not self._awaits_odometry or not samples:
            return
        self._first_sample_ns = self._first_sample_ns or now_ns
        if any(isinstance(sample, ExternalPose) for sample in samples):
            self._awaits_odometry = False
        elif now_ns - self._first_sample_ns > _ODOMETRY_OVERDUE_NS:
            self._awaits_odometry = False
            text = "No external odometry arrives: check its system id, and that it is forwarded to this link"
            self._announcer.announce(Event(samples[-1].time_ns, "warning", text), now_ns)

    def _announce(self) -> None:
        now_ns = self._monotonic_ns()
        for source in self._autopilot, self._vision, self._navigator, self._gate, self._publisher:
            for event in source.take_events() if source else ():
                self._announcer.announce(event, now_ns)
        if self._autopilot.in_contact:
            self._announcer.send_due(now_ns)

    def _feed_vision(self, vision: VisionProcess, samples: list[ImuSample]) -> None:
        if not samples:
            return
        clock, now_ns = self._autopilot.clock, samples[-1].time_ns
        host_offset_ns = clock.host_minus_timeline_ns
        if host_offset_ns is None:
            host_offset_ns = self._monotonic_ns() - now_ns
        vision.send(ImuBatch.of(samples, ImuClock(now_ns, clock.timeline.boot_offset_ns, host_offset_ns)))
        for hint in self._navigator.take_hints():  # after the IMU that leads up to them
            vision.send_hint(hint)
