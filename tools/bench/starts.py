"""Each real clip from six start frames, and the stereo clip with either camera alone."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from companion.config.schema import Config
from companion.replay import Pipeline
from drivers.samples import NS_PER_S, AutopilotSample, Calibration, Frame, Trajectory
from tools.bench.data import MONO_CLIP, STEREO_CLIP, Score, real, score
from tools.bench.runs import in_parallel
from tools.bench.table import Row

_STARTS, _FRAME_NS = 6, NS_PER_S // 20
_DIVERGED_M = 0.5


@dataclass(frozen=True, slots=True)
class Case:
    title: str
    clip: str
    cameras: tuple[int, ...]
    frames_apart: int


CASES = (
    Case("MH01, stereo", STEREO_CLIP, (0, 1), 20),
    Case("MH01, cam0 alone", STEREO_CLIP, (0,), 20),
    Case("MH01, cam1 alone", STEREO_CLIP, (1,), 20),
    Case("MH05, one camera", MONO_CLIP, (0,), 50),
)


def run() -> list[Row]:
    return [described(case, in_parallel(_fly, [(case, start) for start in range(_STARTS)])) for case in CASES]


def described(case: Case, scores: Sequence[tuple[float, float, int]]) -> Row:
    ates_m, coverages, restarts = np.array(scores).T
    measured = (
        f"ATE {np.median(ates_m):.4f}, worst {ates_m.max():.4f} m; "
        f"coverage {np.median(coverages):.1%}, worst {coverages.min():.1%}; {restarts.sum():.0f} restarts"
    )
    return Row(case.title, measured, f"none over {_DIVERGED_M} m", bool(ates_m.max() < _DIVERGED_M))


def scored_from(
    case: Case,
    start: int,
    calibration: Calibration,
    samples: Iterable[AutopilotSample | Frame],
    truth: Trajectory | None,
) -> Score:
    def later() -> Iterator[AutopilotSample | Frame]:
        first_ns = None
        for sample in samples:
            first_ns = first_ns or sample.time_ns
            if sample.time_ns >= first_ns + start * case.frames_apart * _FRAME_NS:
                yield (
                    Frame(sample.time_ns, tuple(sample.images[each] for each in case.cameras))
                    if isinstance(sample, Frame)
                    else sample
                )

    rig = replace(calibration, cameras=tuple(calibration.cameras[each] for each in case.cameras))
    return score(Pipeline(rig, Config()), later(), truth)


def _fly(job: tuple[Case, int]) -> tuple[float, float, int]:
    cv2.setNumThreads(1)
    clip = real(job[0].clip)
    result = scored_from(*job, clip.calibration, clip.samples(), clip.truth())
    return result.ate_m, result.coverage, result.restarts
