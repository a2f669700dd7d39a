"""The estimator: the one place where the vision, navigation and map tiers are wired together.

`run`, `replay` and users' programs all pass their samples through it. They differ only in where vision and the map run,
which `Vision` and `Mapper` hide. Nothing on a sample's path touches a clock, a thread, a socket or a file.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Protocol, Self

from companion.causes import Named, note_cause
from companion.config.schema import Config
from companion.mapping.file import read_given
from companion.mapping.tier import MapTier
from companion.navigation.navigator import Navigator, uses_map
from companion.public_samples import Sample, VisionRecord, checked_copy, public_pose
from companion.refinement import Refinement
from companion.rig import configured_calibration, masked
from companion.vision.camera_imu import CameraImuTier
from companion.vision.tier import VisionTier, Watcher
from companion.vision.tracks import TrackSource
from drivers.errors import InputError
from drivers.map_records import MapFix, MapState, Placement, Snapshot
from drivers.recordings.calibration.reader import read_partial_calibration
from drivers.samples import (
    SHARED_WITH_VISION,
    Array,
    AutopilotSample,
    Calibration,
    CameraImuSample,
    Event,
    ExternalPose,
    FindingCode,
    Frame,
    NavigationPose,
    OdometryLost,
    OdometryResult,
    Pose,
    VisionHint,
    VisionResult,
    VisionStart,
)

Input = AutopilotSample | Frame | CameraImuSample | VisionResult | VisionStart | MapFix

_FOR_NAVIGATION, _FOR_VISION = (AutopilotSample, MapFix), (*SHARED_WITH_VISION, Frame, CameraImuSample)
_MOST_KEPT = 10_000  # of events and of restarts, so that memory is bounded if nobody takes them
_RECORDING_REMEDY = "For a recording's samples, use its own config: open_recording(PATH, FILE).config."
_CALIBRATION_REMEDY = f"Set `calibration` to a Kalibr camchain-imucam file or an ASL folder. {_RECORDING_REMEDY}"


class Vision(Protocol):
    """The vision tier, wherever it runs: in line (below), in the daemon's second process, or as a log recorded it."""

    @property
    def has_camera(self) -> bool: ...

    def feed(self, sample: Input) -> list[VisionResult]:
        """Sees every sample, and returns the results that are to be fused now."""

    def hint(self, hint: VisionHint) -> None:
        """Takes what the navigation tier has to tell it, such as a state to restart from."""

    def take_snapshot(self) -> Snapshot | None:
        """For the map tier, once the odometry's pose of the same time has been fused."""

    def take_events(self) -> list[Event]: ...


class Mapper(Protocol):
    """The map tier, wherever it runs: in line, as a `MapTier`, or in a process of the daemon."""

    @property
    def state(self) -> MapState: ...

    def add(self, snapshot: Snapshot, placement: Placement) -> MapFix | None:
        """Returns the fix that is to be fused now. One that comes later is given to the estimator as a sample."""

    def withdraw(self, since_ns: int) -> None:
        """The odometry has proved faulty since then."""

    def take_events(self) -> list[Event]: ...


def inline_mapper(config: Config) -> Mapper | None:
    return MapTier(read_given(config.map.given_file, config.map.required))


class InlineVision:
    """The vision tier in the caller's thread. Without a camera there is no tier."""

    def __init__(self, config: Config, wiring: "Wiring") -> None:
        cameras = wiring.calibration.cameras
        self.has_camera = bool(cameras)
        self.calibration = wiring.calibration  # as stated
        self._baseline_scale = config.camera.baseline_scale
        self.tier: VisionTier | CameraImuTier | None = (
            VisionTier(wiring.calibration, config, 0, wiring.tracker, wiring.watch_tracker) if cameras else None
        )

    @property
    def refinement(self) -> Refinement | None:
        refined = self.tier.refined if self.tier else None
        return Refinement.of(refined, self.calibration.imu_noise, self._baseline_scale) if refined else None

    def feed(self, sample: Input) -> list[VisionResult]:
        if self.tier and isinstance(sample, _FOR_VISION):
            return self.tier.feed(sample)
        return [sample] if isinstance(sample, VisionResult) else []  # a simulation may make results of its own

    def hint(self, hint: VisionHint) -> None:
        if self.tier:
            self.tier.feed(hint)

    def take_snapshot(self) -> Snapshot | None:
        return self.tier.take_snapshot() if self.tier else None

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
    mapper: Callable[[Config], Mapper | None] = inline_mapper
    tracker: TrackSource | None = None  # replaces the feature tracker, for example by a simulated one
    watch_tracker: Watcher | None = None  # wraps the feature tracker, to time it or to see its tracks
    alter_result: Callable[[VisionResult], VisionResult] | None = None  # injects faults between the tiers
    on_result: Callable[[VisionResult], object] | None = None  # sees each result that the navigation tier gets


class RecordingConfig(Config):
    """A recording's config. It also carries what no setting can say, such as a calibration from inside a bag."""

    _wiring: Wiring

    @classmethod
    def of(cls, config: Config, wiring: Wiring) -> Self:
        carrier = cls.model_construct(config.model_fields_set, **dict(config))
        carrier._wiring = wiring
        return carrier


def _wiring_of(config: Config) -> Wiring:
    if isinstance(config, RecordingConfig):
        return config._wiring
    source = config.odometry.source
    if source == "external" and not config.markers:
        return Wiring(Calibration((), read_partial_calibration(config.calibration).imu_noise))
    calibration = masked(configured_calibration(config), config)
    if source in ("vio", "vo") and not calibration.cameras:
        raise InputError(f"odometry.source is '{source}', but the config has no camera. {_CALIBRATION_REMEDY}")
    return Wiring(calibration)


@cache
def _thread_pools() -> Any:
    """BLAS's. The filters' matrices are small, so on a busy computer more than one thread slows them severalfold.

    The command sets an environment variable instead, but a user's program may want the threads for its own work.
    """
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class Estimator:
    """Samples in, poses out. The same samples in the same order give the same poses.

    The Python API is `Estimator(config)`, `push` and `waiting_for`. Everything else here is internal.
    """

    def __init__(self, config: Config, wiring: Wiring | None = None) -> None:
        if not isinstance(config, Config):
            raise InputError(
                f"Estimator takes a Config, not a {type(config).__name__}. "
                "Give it companion.load_config(FILE), or a recording's config."
            )
        self._wiring = wiring = wiring or _wiring_of(config)
        self._source = config.odometry.source
        self.vision = wiring.vision(config, wiring)
        self.navigator = Navigator(
            config,
            config.imu.noise(wiring.calibration.imu_noise),
            wiring.reset_counter,
            wiring.imu_from_sensor,
            wiring.smooth,
            has_camera=self.vision.has_camera or config.odometry.source == "external",
        )
        self.mapper = wiring.mapper(config) if uses_map(config, self.vision.has_camera) else None
        if config.map.file and config.map.enabled and not uses_map(config, self.vision.has_camera):
            raise InputError(f"{config.map.file}: a map needs a camera, and odometry.source other than 'external'.")
        self.events: list[Event] = []  # of all tiers, since `take_events` was last called
        self.causes: dict[FindingCode, Named] = {}  # of the whole run
        self.restarts_ns: list[int] = []  # when the odometry restarted
        # One odometry at a time feeds the filter, and our own has priority unless the config says otherwise.
        self._ignores_external = self.vision.has_camera and config.odometry.source != "external"
        self._epoch = 0

    @property
    def waiting_for(self) -> str:
        """Why poses are withheld, in words for a person. It is empty while they come."""
        return self.navigator.waiting_for

    def push(self, sample: Sample) -> list[Pose]:
        """Takes the next sample, and returns any pose that is due. Poses come on IMU samples, at `output.rate_hz`."""
        with _thread_pools().limit(limits=1):
            pose = self.step(self._checked(sample))
        return [public_pose(pose)] if pose else []

    def step(self, sample: Input) -> NavigationPose | None:
        """`push` for our own drivers, whose samples need no check, and whose publisher needs the whole state."""
        # Navigation goes first, so that a pose never waits for vision.
        pose = self._navigate(sample)
        # Vision tracks frames as the IMU reaches their time, and the filter fuses what it finds.
        for result in self.vision.feed(sample):
            self._fuse(result)
        # The map gets a snapshot with the place where it was taken, and may answer with a fix.
        if self.mapper:
            self._map(self.mapper)
        # Navigation answers, for example with a state for the odometry to restart from.
        if self.navigator.has_news and self.vision.has_camera:
            for hint in self.navigator.take_hints():
                self.vision.hint(hint)
        self._collect_events()
        return pose

    def take_events(self) -> list[Event]:
        self._collect_events()
        events, self.events = self.events, []
        return events

    def _checked(self, sample: Sample) -> Input:
        if isinstance(sample, VisionRecord):
            if self._wiring.vision is InlineVision:
                raise InputError(f"The samples are a flight log's, and the config is not. {_RECORDING_REMEDY}")
            return sample.content
        if isinstance(sample, Frame) and not self.vision.has_camera and self._source != "external":
            raise InputError(f"A Frame was pushed, but the config has no camera. {_CALIBRATION_REMEDY}")
        return checked_copy(sample, self._wiring.calibration.cameras)

    def _navigate(self, sample: Input) -> NavigationPose | None:
        if not isinstance(sample, _FOR_NAVIGATION) or (self._ignores_external and isinstance(sample, ExternalPose)):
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

    def _map(self, mapper: Mapper) -> None:
        for since_ns in self.navigator.take_withdrawals_ns():
            mapper.withdraw(since_ns)
        snapshot = self.vision.take_snapshot()
        if snapshot and (placement := self.navigator.place(snapshot)) and (fix := mapper.add(snapshot, placement)):
            self.navigator.on_sample(fix)

    def _collect_events(self) -> None:
        events = self.vision.take_events()
        if self.navigator.has_news:
            self.navigator.has_news = False
            events = events + self.navigator.take_events()
            self.restarts_ns += self.navigator.take_restarts_ns()
            del self.restarts_ns[:-_MOST_KEPT]
        for event in events + self.mapper.take_events() if self.mapper else events:
            self.events.append(event)
            note_cause(self.causes, event)
            del self.events[:-_MOST_KEPT]
