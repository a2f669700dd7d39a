"""One turn of the main process: the link, the navigation tier and the publisher. Nothing in it waits."""

from collections.abc import Callable

from companion.config.schema import OutputConfig
from companion.navigation.navigator import Navigator
from companion.service.announcer import Announcer
from companion.service.publisher import Publisher
from companion.service.reset_counter import ResetCounterStore
from companion.service.vision_process import VisionProcess
from companion.service.vision_protocol import ImuBatch
from drivers.cameras.camera import ImuClock
from drivers.mavlink.autopilot import Autopilot
from drivers.samples import AutopilotSample, ImuSample, OdometryResult


class FlightLoop:
    def __init__(
        self,
        autopilot: Autopilot,
        vision: VisionProcess,
        navigator: Navigator,
        reset_counter: ResetCounterStore,
        output: OutputConfig,
        monotonic_ns: Callable[[], int],
    ) -> None:
        self._autopilot, self._vision, self._navigator = autopilot, vision, navigator
        self._reset_counter, self._monotonic_ns = reset_counter, monotonic_ns
        self._publisher = Publisher(autopilot, output)
        self._announcer = Announcer(autopilot.outbox)

    def descriptors(self) -> list[int]:
        return self._autopilot.descriptors() + self._vision.descriptors()

    def turn(self) -> None:
        now_ns = self._monotonic_ns()
        samples = self._autopilot.poll(now_ns)
        self._publisher.watch_imu(now_ns)
        results = self._vision.poll(self._monotonic_ns())
        self._navigate([*results, *samples])
        self._announce()
        self._autopilot.flush(self._monotonic_ns())
        # Last, because waking the vision process may cost us the core.
        self._feed_vision([sample for sample in samples if isinstance(sample, ImuSample)])

    def _navigate(self, inputs: list[AutopilotSample | OdometryResult]) -> None:
        poses = [pose for sample in inputs if (pose := self._navigator.on_sample(sample))]
        if poses:
            self._reset_counter.remember(poses[-1].reset_counter)
            self._publisher.publish(poses[-1], self._monotonic_ns())

    def _announce(self) -> None:
        now_ns = self._monotonic_ns()
        for source in self._autopilot, self._vision, self._navigator, self._publisher:
            for event in source.take_events():
                self._announcer.announce(event, now_ns)
        if self._autopilot.in_contact:
            self._announcer.send_due(now_ns)

    def _feed_vision(self, samples: list[ImuSample]) -> None:
        if not samples:
            return
        clock, now_ns = self._autopilot.clock, samples[-1].time_ns
        host_offset_ns = clock.host_minus_timeline_ns
        if host_offset_ns is None:
            host_offset_ns = self._monotonic_ns() - now_ns
        self._vision.send(ImuBatch.of(samples, ImuClock(now_ns, clock.timeline.boot_offset_ns, host_offset_ns)))
