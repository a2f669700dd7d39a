"""A calibration refined in flight, and its file: a Kalibr camchain with four more keys under `cam0`."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Self

from companion.calibration.placing import with_baseline_scaled
from drivers.files.documents import read_yaml
from drivers.recordings.calibration.kalibr import camchain_text
from drivers.recordings.calibration.reader import read_calibration
from drivers.samples import Calibration, ImuNoise, RefinedCalibration

REFINED_FILE = "refined-camchain.yaml"
COMMENT = "Refined in flight by companion, which may replace or delete this file. Keep it with `calibrate --adopt`."


@dataclass(frozen=True, slots=True, eq=False)
class Refinement:
    # Without `baseline_scale`, like any other calibration, so that the flight's config does not apply it twice.
    calibration: Calibration
    baseline_scale: float
    readout_s: float
    accel_lag_s: float
    tracked_s: float

    @classmethod
    def of(cls, refined: RefinedCalibration, imu_noise: ImuNoise | None, baseline_scale: float) -> Self:
        calibration = Calibration(with_baseline_scaled(refined.cameras, 1 / baseline_scale), imu_noise)
        return cls(calibration, baseline_scale, refined.readout_s, refined.accel_lag_s, refined.tracked_s)

    @classmethod
    def read(cls, path: Path) -> Self:
        calibration, document = read_calibration([path]), read_yaml(path)
        camera = document.get("cam0")
        if not (camera and camera.get("tracked_s")):
            raise document.error(
                f"it was not refined in flight. Give a flight log, the file beside it, or a replay's {REFINED_FILE}."
            )
        return cls(calibration, *(camera.require(field.name).number() for field in fields(cls)[1:]))

    def text(self) -> str:
        figures = {field.name: round(float(getattr(self, field.name)), 6) for field in fields(self)[1:]}
        return camchain_text(self.calibration, COMMENT, figures)
