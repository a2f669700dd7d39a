"""The estimator: the one place where the vision tier and the navigation tier are wired together.

`run`, `replay` and users' programs all pass their samples through it. They differ only in where the vision tier runs,
which the `Vision` interface hides. Nothing on a sample's path touches a clock, a thread, a socket or a file.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from companion.config.schema import Config
from companion.navigation.navigator import Navigator
from companion.vision.camera_imu import CameraImuTier
from companion.vision.tier import VisionTier, Watcher
from companion.vision.tracks import TrackSource
from drivers.samples import (
    Array,
    AttitudeSample,
    AutopilotSample,
    BaroSample,
    Calibration,
    CameraCalibration,
    CameraImuSample,
    Event,
    ExternalPose,
    Frame,
    ImuSample,
    NavigationPose,
    OdometryLost,
    OdometryResult,
    VisionHint,
    VisionResult,
    VisionStart,
)

Input = AutopilotSample | Frame | CameraImuSample | VisionResult | VisionStart
SHARED_WITH_VISION = ImuSample, AttitudeSample, BaroSample  # the autopilot's samples that both tiers use

_MOST_KEPT = 10_000  # of events and of restarts, so that memory is bounded if nobody takes them


class Vision(Protocol):
    """The vision tier, wherever it runs: in line (below), in the daemon's second process, or as a log recorded it."""

    @property
    def has_camera(self) -> bool: ...

    def feed(self, sample: Input) -> list[VisionResult]:
        """Sees every sample, and returns the results that are to be fused now."""

    def hint(self, hint: VisionHint) -> None:
        """Takes what the navigation tier has to tell it, such as a state to restart from."""

    def take_events(self) -> list[Event]: ...


class InlineVision:
    """The vision tier in the caller's thread. Without a camera there is no tier."""

    def __init__(self, config: Config, wiring: "Wiring") -> None:
        cameras = wiring.calibration.cameras
        self.has_camera = bool(cameras)
        self.camera: CameraCalibration | None = cameras[0] if cameras else None
        self.tier: VisionTier | CameraImuTier | None = (
            VisionTier(wiring.calibration, config, 0, wiring.tracker, wiring.watch_tracker) if cameras else None
        )

    def feed(self, sample: Input) -> list[VisionResult]:
        if self.tier and isinstance(sample, (*SHARED_WITH_VISION, Frame, CameraImuSample)):
            return self.tier.feed(sample)
        return [sample] if isinstance(sample, VisionResult) else []  # a simulation may make results of its own

    def hint(self, hint: VisionHint) -> None:
        if self.tier:
            self.tier.feed(hint)

    def take_events(self) -> list[Event]:
        return self.tier.take_events() if self.tier else []


@dataclass(frozen=True, slots=True, eq=False)
class Wiring:
    """What the daemon, a replay, a benchmark or a test tells the estimator beyond the config. It is internal."""

    calibration: Calibration  # without cameras, unless the vision tier is to run in line
    imu_from_sensor: Array | None = None  # 4x4: the mounting of an external odometry's sensor, if it is known
    smooth: bool = False  # keeps keyframes for `navigator.smoothed()`, so memory grows with the flight
    reset_counter: int = 0  # of the first pose
    vision: Callable[[Config, "Wiring"], Vision] = InlineVision
    tracker: TrackSource | None = None  # replaces the feature tracker, for example by a simulated one
    watch_tracker: Watcher | None = None  # wraps the feature tracker, to time it or to see its tracks
    alter_result: Callable[[VisionResult], VisionResult] | None = None  # injects faults between the tiers
    on_result: Callable[[VisionResult], object] | None = None  # sees each result that the navigation tier gets


class Estimator:
    def __init__(self, config: Config, wiring: Wiring) -> None:
        self._wiring = wiring
        self.vision = wiring.vision(config, wiring)
        self.navigator = Navigator(
            config,
            config.imu.noise(wiring.calibration.imu_noise),
            wiring.reset_counter,
            wiring.imu_from_sensor,
            wiring.smooth,
            has_camera=self.vision.has_camera or config.odometry.source == "external",
        )
        self.events: list[Event] = []  # of both tiers, since `take_events` was last called
        self.restarts_ns: list[int] = []  # when the odometry restarted
        # One odometry at a time feeds the filter, and our own has priority unless the config says otherwise.
        self._ignores_external = self.vision.has_camera and config.odometry.source != "external"
        self._epoch = 0

    def step(self, sample: Input) -> NavigationPose | None:
        """Passes one sample through both tiers. A pose comes back on an IMU sample, at the publishing rate."""
        # Navigation goes first, so that a pose never waits for vision.
        pose = self._navigate(sample)
        for result in self.vision.feed(sample):
            self._fuse(result)
        for hint in self.navigator.take_hints() if self.vision.has_camera else ():
            self.vision.hint(hint)
        self._collect_events()
        return pose

    def take_events(self) -> list[Event]:
        self._collect_events()
        events, self.events = self.events, []
        return events

    def _navigate(self, sample: Input) -> NavigationPose | None:
        if not isinstance(sample, AutopilotSample) or (self._ignores_external and isinstance(sample, ExternalPose)):
            return None
        return self.navigator.on_sample(sample)

    def _fuse(self, result: VisionResult) -> None:
        if self._wiring.alter_result:
            result = self._wiring.alter_result(result)
        if isinstance(result, OdometryResult):
            # A new epoch that begins with a pose is a handover between `vio` and `vo`, and not a restart.
            if result.epoch != self._epoch and isinstance(result, OdometryLost):
                self.restarts_ns.append(result.time_ns)
            self._epoch = result.epoch
        if self._wiring.on_result:
            self._wiring.on_result(result)
        self.navigator.on_sample(result)

    def _collect_events(self) -> None:
        self.events += self.vision.take_events() + self.navigator.take_events()
        self.restarts_ns += self.navigator.take_restarts_ns()
        del self.events[:-_MOST_KEPT], self.restarts_ns[:-_MOST_KEPT]
