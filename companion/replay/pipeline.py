"""The old way to run both tiers in line. It goes once the benchmarks use `Estimator`."""

from companion.config.schema import Config
from companion.estimator import Estimator, Input, Wiring
from companion.vision.tracks import TrackSource
from drivers.samples import Array, Calibration, NavigationPose, OdometryPose, VisionResult


class Pipeline(Estimator):
    def __init__(
        self,
        calibration: Calibration,
        config: Config,
        keep_odometry: bool = False,
        tracker: TrackSource | None = None,
        imu_from_sensor: Array | None = None,
        smooth: bool = False,
    ) -> None:
        self.odometry: list[OdometryPose] = []
        keep = self._keep if keep_odometry else None
        super().__init__(config, Wiring(calibration, imu_from_sensor, smooth, tracker=tracker, on_result=keep))

    def feed(self, sample: Input) -> NavigationPose | None:
        return self.step(sample)

    def _keep(self, result: VisionResult) -> None:
        if isinstance(result, OdometryPose):
            self.odometry.append(result)
