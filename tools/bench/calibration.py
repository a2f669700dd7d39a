"""`companion calibrate` on the real clips, with their frames stamped early."""

import math
from dataclasses import replace

from companion.geometry.rotations import log_so3
from companion.vision.extrinsics.survey import Survey
from drivers.recordings.asl.reader import AslRecording
from drivers.samples import NS_PER_S, Frame, ImuSample
from tools.bench.data import MONO_CLIP, STEREO_CLIP, real
from tools.bench.table import Row

_OFFSET_S = 0.04


def calibrated_with_offset(clip: AslRecording, offset_s: float) -> tuple[float, float]:
    """The degrees from the clip's own rotation, and the offset found."""
    camera = clip.calibration.cameras[0]
    survey = Survey(camera)
    for sample in clip.samples({"cam0": camera}):
        if isinstance(sample, Frame):
            survey.add(replace(sample, time_ns=sample.time_ns - round(offset_s * NS_PER_S)))
        elif isinstance(sample, ImuSample):
            survey.add(sample)
    if (found := survey.solve()) is None:
        return math.inf, math.inf
    return math.degrees(
        math.hypot(*log_so3(found.imu_from_camera.T @ camera.imu_from_camera[:3, :3]))
    ), found.time_offset_s


def run() -> list[Row]:
    rows = []
    for name in STEREO_CLIP, MONO_CLIP:
        degrees, offset_s = calibrated_with_offset(real(name), _OFFSET_S)
        is_met = degrees <= 1 and abs(offset_s - _OFFSET_S) <= 0.002
        rows.append(Row(name, f"{degrees:.2f} deg, {1000 * offset_s:.1f} ms", "<= 1 deg, 40 +- 2 ms", is_met))
    return rows
