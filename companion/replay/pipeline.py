"""Both tiers in line, with no files: samples in, poses out."""

from collections.abc import Callable

from companion.config.schema import Config
from companion.navigation.navigator import Navigator
from companion.replay.stopwatch import Stopwatch
from companion.vision.tier import VisionTier
from companion.vision.tracks import TrackSource
from drivers.samples import (
    Array,
    AttitudeSample,
    AutopilotSample,
    BaroSample,
    Calibration,
    CameraCalibration,
    Event,
    Frame,
    ImuSample,
    MarkerView,
    NavigationPose,
    OdometryLost,
    OdometryPose,
    OdometryResult,
    VisionResult,
)


class Pipeline:
    def __init__(
        self,
        calibration: Calibration,
        config: Config,
        keep_odometry: bool = False,
        tracker: TrackSource | None = None,
        imu_from_sensor: Array | None = None,
        smooth: bool = False,
        has_camera: bool = False,
    ) -> None:
        """Without cameras there is no vision tier. `has_camera` then says that its results will come from elsewhere."""
        self.stopwatch = Stopwatch()
        self.on_result: Callable[[VisionResult], None] = lambda _: None
        self.camera: CameraCalibration | None = calibration.cameras[0] if calibration.cameras else None
        self.unforeseen_offset_s: float | None = None
        self.vision = (
            VisionTier(calibration, config, 0, tracker, self.stopwatch.watched) if calibration.cameras else None
        )
        noise = config.imu.noise(calibration.imu_noise)
        self.navigator = Navigator(config, noise, 0, imu_from_sensor, smooth, has_camera or self.vision is not None)
        self.frames = 0
        self.events: list[Event] = []
        self.restarts_ns: list[int] = []
        self.odometry: list[OdometryPose] = []  # stays empty unless `keep_odometry`
        self.last_loss: str | None = None  # why the odometry last gave no pose
        self._keep_odometry = keep_odometry
        self._epoch = 0

    def feed(self, sample: AutopilotSample | Frame | MarkerView) -> NavigationPose | None:
        pose = None
        results: list[VisionResult] = []
        if isinstance(sample, Frame):
            self.frames += 1
            results = self.stopwatch.timed("odometry", self.vision.on_frame, sample) if self.vision else []
        else:
            # Navigation goes first, as in flight, where it never waits for vision.
            pose = self.navigator.on_sample(sample)
            if self.vision and isinstance(sample, ImuSample):
                results = self.stopwatch.timed("odometry", self.vision.on_imu, sample)
            elif self.vision and isinstance(sample, AttitudeSample | BaroSample):
                self.vision.on_hint(sample)
        for result in results:
            self.take_result(result)
        if self.vision:
            self.unforeseen_offset_s = self.vision.unforeseen_offset_s if results else self.unforeseen_offset_s
            self.events += self.vision.take_events()
            for hint in self.navigator.take_hints():
                self.vision.on_hint(hint)
        self.events += self.navigator.take_events()
        self.restarts_ns += self.navigator.take_restarts_ns()
        return pose

    def take_result(self, result: VisionResult) -> None:
        if isinstance(result, OdometryResult):
            self._note(result)
        self.on_result(result)
        self.navigator.on_sample(result)

    def _note(self, result: OdometryResult) -> None:
        """A new epoch that begins with a pose is a handover, and no restart."""
        is_new, self._epoch = result.epoch != self._epoch, result.epoch
        if isinstance(result, OdometryLost):
            self.last_loss = result.reason
            self.restarts_ns += [result.time_ns] * is_new
        elif self._keep_odometry and isinstance(result, OdometryPose):
            self.odometry.append(result)
