"""`companion calibrate` on the real clips, with their frames stamped early."""

import math
from dataclasses import replace
from functools import partial

from companion.geometry.rotations import log_so3
from companion.vision.extrinsics.survey import Survey
from drivers.recordings.asl.reader import AslRecording
from drivers.samples import NS_PER_S, Frame, ImuSample
from tools.bench.benchmark import (
    Benchmark,
    Group,
    Measure,
    Values,
)
from tools.bench.data import MONO_CLIP, STEREO_CLIP, needs, real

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


def _measure(name: str) -> Values:
    degrees, offset_s = calibrated_with_offset(real(name), _OFFSET_S)
    return {"rotation_deg": degrees, "offset_ms": 1000 * abs(offset_s - _OFFSET_S)}


_MEASURES = (
    Measure("Rotation error", "rotation_deg", "°", most=1, floor=0.1),
    Measure("Time offset error", "offset_ms", "ms", most=2, floor=0.5),
)
BENCHMARK = Benchmark(
    "calibrate",
    "The camera's rotation and an injected time offset",
    [
        Group(title, "real", [partial(_measure, name)], _MEASURES)
        for title, name in (("MH01", STEREO_CLIP), ("MH05", MONO_CLIP))
    ],
    needs(STEREO_CLIP, MONO_CLIP),
)
