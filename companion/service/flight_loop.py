"""One iteration of the main process: the link, the estimator and the publisher. Nothing in it waits."""

from collections.abc import Callable

from companion.config.schema import OutputConfig
from companion.estimator import Estimator
from companion.service.announcer import Announcer
from companion.service.map_process import MapProcess
from companion.service.publisher import Publisher
from companion.service.recorder import NavigationInput, Recorder
from companion.service.reset_counter import ResetCounterStore
from companion.service.source_switch import SourceSwitch
from companion.service.vision_process import VisionProcess
from drivers.cameras.camera import ImuClock
from drivers.mavlink.autopilot import Autopilot
from drivers.samples import (
    NS_PER_S,
    AutopilotSample,
    Event,
    ExternalPose,
    ImuSample,
    NavigationPose,
)

_ODOMETRY_OVERDUE_NS = 10 * NS_PER_S
_ORIGIN_EVERY_NS = NS_PER_S // 4
_LONGEST_HELD_NS = NS_PER_S // 25
_LONGEST_SEARCH_NS = 4 * NS_PER_S


class FlightLoop:
    def __init__(
        self,
        autopilot: Autopilot,
        vision: VisionProcess | None,
        estimator: Estimator,
        reset_counter: ResetCounterStore,
        output: OutputConfig,
        monotonic_ns: Callable[[], int],
        is_external: bool = False,
        recorder: Recorder | None = None,
    ) -> None:
        """With `is_external` the odometry is the one that arrives on the link, and vision only looks for markers."""
        self.poses_sent = 0
        self.is_searching = False  # for its place in the map, while poses wait
        self.last_sent: NavigationPose | None = None
        self.last_warning: tuple[int, str] | None = None  # with its time on the monotonic clock
        self._autopilot, self._vision, self._estimator = autopilot, vision, estimator
        self._map = estimator.mapper if isinstance(estimator.mapper, MapProcess) else None
        self._recorder, self._sequence = recorder or Recorder(), 0
        self._reset_counter, self._monotonic_ns = reset_counter, monotonic_ns
        self._publisher = Publisher(autopilot, output)
        self._announcer = Announcer(autopilot.tell_pilot)
        self._switch = SourceSwitch(autopilot) if output.switch_sources else None
        self._awaits_odometry = is_external or vision is None
        self._held: list[NavigationInput] = []
        self._held_since_ns = self._origin_ns = 0
        self._first_sample_ns: int | None = None
        self._first_pose_ns: int | None = None

    def descriptors(self) -> list[int]:
        return self._autopilot.descriptors() + (self._vision.descriptors() if self._vision else [])

    def take_oldest_pose_ns(self) -> int:
        oldest_ns, self._publisher.oldest_ns = self._publisher.oldest_ns, 0
        return oldest_ns

    def iterate(self) -> NavigationPose | None:
        """Handles whatever has arrived, and returns the pose that was sent, if any."""
        now_ns = self._monotonic_ns()
        samples = self._autopilot.poll(now_ns)
        self._publisher.watch_imu(now_ns)

        # The IMU goes first, and its pose leaves before any other work is done.
        imu = [each for each in samples if isinstance(each, ImuSample)]
        poses = [pose for each in imu if (pose := self._estimator.step(each))]
        sent = self._publish(poses[-1]) if poses else None
        self._autopilot.flush(self._monotonic_ns())

        aids = self._aids_due(samples, bool(poses), now_ns)
        for aid in aids:
            self._estimator.step(aid)
        self._record([*imu, *aids], poses, sent, now_ns)
        self._watch_for_odometry(samples, now_ns)
        if poses or aids:
            self._keep_autopilot_informed(sent)
        self._announce()
        self._autopilot.flush(self._monotonic_ns())

        # The other processes come last, because waking one may cost us the core.
        self._recorder.flush(now_ns)
        if self._vision:
            self._flush_vision(self._vision)
        return sent

    def _aids_due(self, samples: list[AutopilotSample], has_pose: bool, now_ns: int) -> list[NavigationInput]:
        """Fusing takes milliseconds, so aiding data is held until just after a pose, when the next is furthest off."""
        if not self._held:
            self._held_since_ns = now_ns
        self._held += self._vision.poll(self._monotonic_ns()) if self._vision else []
        if self._map:
            self._map.watch(samples)
        self._held += [each for each in samples if not isinstance(each, ImuSample)]
        if not (has_pose or self._estimator.waiting_for or now_ns - self._held_since_ns > _LONGEST_HELD_NS):
            return []
        aids, self._held = self._held, []
        return [*aids, *(self._map.poll(now_ns) if self._map else ())]  # which may have a process to start

    def _publish(self, pose: NavigationPose) -> NavigationPose | None:
        self.is_searching = self._awaits_map(pose)
        if self.is_searching or not pose.is_for_autopilot:
            return None
        self._reset_counter.remember(pose.reset_counter)
        if not self._publisher.publish(self._switch.blended(pose) if self._switch else pose, self._monotonic_ns()):
            return None
        self.poses_sent, self.last_sent = self.poses_sent + 1, pose
        return pose

    def _awaits_map(self, pose: NavigationPose) -> bool:
        """After a reboot in the air, poses about a new origin would send the aircraft off to regain its setpoint."""
        self._first_pose_ns = self._first_pose_ns or pose.time_ns
        if not (self._map and self._map.is_resuming and pose.time_ns - self._first_pose_ns < _LONGEST_SEARCH_NS):
            return False
        return pose.origin_latitude_deg is None and self._estimator.navigator.map.localised_ns is None

    def _record(
        self,
        inputs: list[NavigationInput],
        poses: list[NavigationPose],
        sent: NavigationPose | None,
        now_ns: int,
    ) -> None:
        """The inputs are logged in the order in which the estimator got them, so that a replay can repeat it."""
        self._sequence += len(inputs)
        self._recorder.add_inputs(inputs, self._sequence, now_ns)
        for pose in poses[:-1] if sent else poses:
            self._recorder.add_pose(pose, False, now_ns)
        if sent:
            self._recorder.add_pose(sent, True, now_ns)

    def _watch_for_odometry(self, samples: list[AutopilotSample], now_ns: int) -> None:
        if not self._awaits_odometry or not samples:
            return
        self._first_sample_ns = self._first_sample_ns or now_ns
        if any(isinstance(sample, ExternalPose) for sample in samples):
            self._awaits_odometry = False
        elif now_ns - self._first_sample_ns > _ODOMETRY_OVERDUE_NS:
            self._awaits_odometry = False
            text = "No external odometry arrives: check its system id, and that it is forwarded to this link"
            self._report(Event(samples[-1].time_ns, "warning", text), now_ns)

    def _keep_autopilot_informed(self, sent: NavigationPose | None) -> None:
        autopilot, navigator = self._autopilot, self._estimator.navigator
        now_ns = autopilot.clock.timeline.latest_ns
        if autopilot.origins and not autopilot.has_origin and abs(now_ns - self._origin_ns) > _ORIGIN_EVERY_NS:
            self._origin_ns, autopilot.origins.of_poses = now_ns, navigator.origin
            autopilot.origins.is_of_map = navigator.has_map_origin
        if self._switch:
            self._switch.update(now_ns, navigator.gps_status, navigator.has_good_fix, sent)

    def _announce(self) -> None:
        now_ns = self._monotonic_ns()
        for source in self._autopilot, self._estimator, self._publisher, self._recorder, self._switch:
            for event in source.take_events() if source else ():
                self._report(event, now_ns)
        if self._autopilot.in_contact:
            self._announcer.send_due(now_ns)

    def _report(self, event: Event, now_ns: int) -> None:
        self._announcer.announce(event, now_ns)
        self._recorder.add_event(event, now_ns)
        if event.severity != "info":
            self.last_warning = now_ns, event.text

    def _flush_vision(self, vision: VisionProcess) -> None:
        clock = self._autopilot.clock
        now_ns, host_offset_ns = clock.timeline.latest_ns, clock.host_minus_timeline_ns
        if host_offset_ns is None:
            host_offset_ns = self._monotonic_ns() - now_ns
        vision.flush(ImuClock(now_ns, clock.timeline.boot_offset_ns, host_offset_ns), self._sequence)
