"""Every setting, with its default and its limits."""

from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from drivers.samples import ImuNoise

Vector = tuple[float, float, float]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class LinkConfig(Section):
    url: str | None = None
    baud: int = Field(default=921600, gt=0)
    imu_rate_hz: float = Field(default=250.0, ge=50, le=1000)
    signing_key_file: Path | None = None
    stop_other_streams: bool = True
    warnings_url: str | None = None
    warnings_baud: int = Field(default=115200, gt=0)


class CameraConfig(Section):
    source: str | None = None
    rate_hz: float = Field(default=20.0, ge=5, le=60)
    max_exposure_ms: float = Field(default=5.0, ge=0.1, le=33)
    rotation_deg: Vector | None = None
    position_m: Vector = (0.0, 0.0, 0.0)
    imu_rotation_deg: Vector | None = None
    baseline_scale: float = Field(default=1.0, ge=0.8, le=1.25)
    readout_s: float | None = Field(default=None, ge=-0.1, le=0.1)
    mask: tuple[Path, ...] = ()


class ImuConfig(Section):
    """The noise terms override the calibration's."""

    source: Literal["autopilot", "camera"] = "autopilot"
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


class GpsConfig(Section):
    fuse: bool = True
    antenna_m: Vector = (0.0, 0.0, 0.0)
    latency_s: float = Field(default=0.1, ge=0, le=0.5)


class BaroConfig(Section):
    fuse: bool = True


class RangeConfig(Section):
    fuse: bool = True
    position_m: Vector | None = None  # overrides the one that a recording states


class CompassConfig(Section):
    fuse: bool = True


class OriginConfig(Section):
    latitude_deg: float = Field(ge=-90, le=90)
    longitude_deg: float = Field(ge=-180, le=180)
    altitude_m: float = Field(ge=-1000, le=10_000)


class OdometryConfig(Section):
    source: Literal["auto", "vio", "vo", "external"] = "auto"
    features: int = Field(default=150, ge=40, le=1000)
    outliers: Literal["adaptive", "reject"] = "reject"
    priors: Literal["multirotor", "fixed_wing", "off"] = "multirotor"
    estimate_time_offset: bool = True
    estimate_extrinsics: bool = True
    estimate_lens: bool = True
    scale: float | None = Field(default=None, gt=0)
    sensor_rotation_deg: Vector | None = None
    sensor_position_m: Vector | None = None


class MonitorConfig(Section):
    lower_tail: bool = False


class OutputConfig(Section):
    message: Literal["vision_position_estimate", "odometry"] = "vision_position_estimate"
    rate_hz: float = Field(default=30.0, ge=10, le=100)
    max_coast_s: float = Field(default=1.0, ge=0.3, le=10)
    only_source: bool = False
    switch_sources: bool = False
    max_without_vision_s: float = Field(default=6.0, ge=0.3, le=600)


class LogConfig(Section):
    directory: Path | None = None
    enabled: bool = True
    images: Literal["jpeg", "lossless", "none"] = "jpeg"
    quota_mb: float = Field(default=8000.0, ge=1)
    min_free_mb: float = Field(default=1000.0, ge=0)


class MapConfig(Section):
    enabled: bool = True
    file: Path | None = None
    save: bool | Path = Field(default=False, union_mode="left_to_right")  # True stands for `file`
    required: bool = False

    @property
    def saved_file(self) -> Path | None:
        return self.save if isinstance(self.save, Path) else self.file if self.save else None

    @property
    def given_file(self) -> Path | None:
        """A file that is also to be saved need not exist yet."""
        is_new = self.file is not None and self.file == self.saved_file and not self.file.exists()
        return None if is_new else self.file


class MarkerConfig(Section):
    dictionary: str
    id: int = Field(ge=0)
    size_m: float = Field(gt=0)
    pad: str | None = Field(default=None, coerce_numbers_to_str=True)
    offset_m: tuple[float, float] = (0.0, 0.0)
    position_m: Vector | None = None
    rotation_deg: Vector | None = None


class Config(Section):
    link: LinkConfig = LinkConfig()
    camera: CameraConfig = CameraConfig()
    calibration: tuple[Path, ...] = ()
    imu: ImuConfig = ImuConfig()
    gps: GpsConfig = GpsConfig()
    baro: BaroConfig = BaroConfig()
    range: RangeConfig = RangeConfig()
    compass: CompassConfig = CompassConfig()
    origin: OriginConfig | None = None
    odometry: OdometryConfig = OdometryConfig()
    monitor: MonitorConfig = MonitorConfig()
    output: OutputConfig = OutputConfig()
    log: LogConfig = LogConfig()
    map: MapConfig = MapConfig()
    markers: tuple[MarkerConfig, ...] = ()
