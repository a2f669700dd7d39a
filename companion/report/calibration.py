"""The refined calibration beside the stated one, as the rows of a table."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from companion.calibration.placing import angle_between, angles_deg_of, first_from_second
from companion.geometry.rotations import log_so3
from companion.refinement import Refinement
from drivers.samples import Array, CameraCalibration

Row = tuple[str, str, str, str]  # the label, the stated value, the refined one and the change


def calibration_rows(stated: Sequence[CameraCalibration], refinement: Refinement) -> Iterator[Row]:
    refined = refinement.calibration.cameras
    for number, (old, new) in enumerate(zip(stated, refined, strict=False)):
        focal, centre = (old.intrinsics[:2], new.intrinsics[:2]), (old.intrinsics[2:], new.intrinsics[2:])
        longer = 100 * (sum(focal[1]) / sum(focal[0]) - 1)
        yield _row(f"cam{number} focal length (px)", focal, 1, f"{longer:+z.2f} %")
        yield _row(f"cam{number} centre (px)", centre, 1, f"{math.dist(*centre):.1f} px")
        yield _row(f"cam{number} distortion", [old.distortion, new.distortion], 4, "")
    mounts = [each[0].imu_from_camera for each in (stated, refined)]
    yield _row("Rotation on the IMU (°)", [angles_deg_of(each[:3, :3]) for each in mounts], 2, _angle(*mounts))
    places_mm = [1000 * each[:3, 3] for each in mounts]
    yield _row("Position on the IMU (mm)", places_mm, 0, f"{math.dist(*places_mm):.0f} mm")
    if min(len(stated), len(refined)) > 1:
        pairs = [first_from_second(each) for each in (stated, refined)]
        yield _row("Stereo rotation (°)", [np.degrees(log_so3(each[:3, :3])) for each in pairs], 2, _angle(*pairs))
        old_mm, new_mm = (1000 * math.hypot(*each[:3, 3]) for each in pairs)
        yield _row("Baseline (mm)", [[old_mm], [new_mm]], 1, f"{100 * (new_mm / old_mm - 1):+z.2f} %")
    old_ms, new_ms = (1000 * each[0].time_offset_s for each in (stated, refined))
    yield _row("Time offset (ms)", [[old_ms], [new_ms]], 1, f"{new_ms - old_ms:+z.1f} ms")
    yield _row("Readout (ms)", [[], [1000 * refinement.readout_s]], 1, "")
    yield _row("Accelerometer's lag (ms)", [[], [1000 * refinement.accel_lag_s]], 1, "")


def _row(label: str, values: Iterable[Iterable[float]], decimals: int, change: str) -> Row:
    old, new = (", ".join(f"{number:z.{decimals}f}" for number in each) for each in values)
    return label, old, new, change


def _angle(one: Array, other: Array) -> str:
    return f"{math.degrees(angle_between(one, other)):.2f}°"
