"""Every setting, with its default and its limits."""

from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from drivers.samples import ImuNoise


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class LinkConfig(Section):
    url: str | None = None
    baud: int = Field(default=921600, gt=0)
    imu_rate_hz: float = Field(default=250.0, ge=50, le=1000)


class CameraConfig(Section):
    source: str | None = None


class ImuConfig(Section):
    """The noise terms override the calibration's."""

    gyroscope_noise_density: float | None = Field(default=None, gt=0)
    gyroscope_random_walk: float | None = Field(default=None, gt=0)
    accelerometer_noise_density: float | None = Field(default=None, gt=0)
    accelerometer_random_walk: float | None = Field(default=None, gt=0)
    accelerometer_range_g: float = Field(default=16.0, gt=1)
    gyroscope_range_deg_s: float = Field(default=2000.0, gt=0)

    def noise(self, calibrated: ImuNoise | None) -> ImuNoise:
        base = calibrated or ImuNoise()
        return ImuNoise(
            self.gyroscope_noise_density or base.gyroscope_noise_density,
            self.gyroscope_random_walk or base.gyroscope_random_walk,
            self.accelerometer_noise_density or base.accelerometer_noise_density,
            self.accelerometer_random_walk or base.accelerometer_random_walk,
        )


class OdometryConfig(Section):
    source: Literal["auto", "vio", "vo", "external"] = "auto"
    features: int = Field(default=150, ge=40, le=1000)
    outliers: Literal["adaptive", "reject"] = "reject"
    estimate_time_offset: bool = True
    estimate_extrinsics: bool = True


class OutputConfig(Section):
    message: Literal["vision_position_estimate", "odometry"] = "vision_position_estimate"
    rate_hz: float = Field(default=30.0, ge=10, le=100)
    max_coast_s: float = Field(default=1.0, ge=0.3, le=10)


class LogConfig(Section):
    directory: Path | None = None


class MarkerConfig(Section):
    dictionary: str
    id: int = Field(ge=0)
    size_m: float = Field(gt=0)


class Config(Section):
    link: LinkConfig = LinkConfig()
    camera: CameraConfig = CameraConfig()
    calibration: tuple[Path, ...] = ()
    imu: ImuConfig = ImuConfig()
    odometry: OdometryConfig = OdometryConfig()
    output: OutputConfig = OutputConfig()
    log: LogConfig = LogConfig()
    markers: tuple[MarkerConfig, ...] = ()
