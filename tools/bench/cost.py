"""CPU time per frame of vision and navigation, beside an earlier commit's. Decoding and drawing are not counted."""

import math
import time
from collections.abc import Iterable
from functools import partial
from itertools import islice

import numpy as np

from companion.estimator import Estimator, Wiring
from drivers.samples import AutopilotSample, Calibration, Frame
from tools.bench import reference
from tools.bench.accuracy import first_seconds
from tools.bench.benchmark import (
    Benchmark,
    Group,
    Measure,
    Values,
)
from tools.bench.data import MONO_CLIP, SHARED, STEREO_CLIP, VICON_FLIGHTS, WITHOUT_MAP, needs, real, rendered
from tools.bench.pad_flights import estimator_over_pad, with_wrong_baseline

_MADE_AHEAD = 4400  # samples: 20 s, so that drawing does not clear the caches between frames
_TURN = 220  # samples: a second, within which the machine's speed hardly changes


def _on_real(name: str) -> Values:
    clip = real(name)
    return _cost(clip.calibration, clip.samples(), name)


def _on_rendered(duration_s: float) -> Values:
    flight = rendered(VICON_FLIGHTS[1])
    return _cost(flight.calibration, first_seconds(flight, duration_s), STEREO_CLIP)


def _cost(calibration: Calibration, samples: Iterable[AutopilotSample | Frame], calibrated_clip: str) -> Values:
    """A frame's cost is all the work since the frame before."""
    estimator, stream = Estimator(WITHOUT_MAP, Wiring(calibration)), iter(samples)
    frames_s, earlier_s = [0.0], 0.0
    with reference.earlier_estimator(calibrated_clip, SHARED) as feed_earlier:
        while stretch := list(islice(stream, _MADE_AHEAD)):
            for turn in (stretch[first : first + _TURN] for first in range(0, len(stretch), _TURN)):
                earlier_s += feed_earlier(turn)
                before_s = time.process_time()
                for sample in turn:
                    estimator.step(sample)
                    if isinstance(sample, Frame):
                        frames_s[-1] += (now_s := time.process_time()) - before_s
                        frames_s.append(0.0)
                        before_s = now_s
                frames_s[-1] += time.process_time() - before_s
    return {
        "over_earlier": sum(frames_s) / earlier_s,
        "frame_ms": 1000 * float(np.mean(frames_s)),
        "tail": np.percentile(frames_s, 99) / np.median(frames_s),
        "worst": max(frames_s) / float(np.median(frames_s)),
    }


def _added_by_markers(lone_marker: bool, duration_s: float = math.inf) -> Values:
    """With markers and without take turns on the same images, so that both meet the same load."""
    flight = with_wrong_baseline(0, lone_marker)
    order = [(has_markers, estimator_over_pad(flight, has_markers, has_map=False)) for has_markers in (True, False)]
    spent_s = {True: 0.0, False: 0.0}
    for sample in first_seconds(flight, duration_s):
        if isinstance(sample, Frame):
            order.reverse()  # whichever goes second finds the processor's caches warm
        for has_markers, estimator in order:
            before_s = time.process_time()
            estimator.step(sample)
            spent_s[has_markers] += time.process_time() - before_s
    return {"added_percent": 100 * (spent_s[True] / spent_s[False] - 1)}


def _reason_to_skip() -> str | None:
    return needs(STEREO_CLIP, MONO_CLIP, "euroc_no_images")() or reference.reason_to_skip()


_MEASURES = (
    Measure(f"CPU over that of {reference.COMMIT}", "over_earlier", most=0.55),
    Measure("For a frame", "frame_ms", "ms", better="neither"),
    Measure("99th percentile over the median", "tail", most=2.5, floor_share=0.4),
    Measure("Worst over the median", "worst", floor_share=1),
)
_ADDED = Measure("CPU added", "added_percent", "%", most=10, floor=3)
BENCHMARKS = (
    Benchmark(
        "cost",
        "CPU time for each 752x480 frame",
        [
            Group("V1_02, stereo, first 40 s", "rendered", [partial(_on_rendered, 40)], _MEASURES),
            Group("MH01, stereo", "real", [partial(_on_real, STEREO_CLIP)], _MEASURES),
            Group("MH05, one camera", "real", [partial(_on_real, MONO_CLIP)], _MEASURES),
        ],
        _reason_to_skip,
        runs_alone=True,
    ),
    Benchmark(
        "marker-cost",
        "CPU time that markers add over a flight",
        [
            Group(title, "rendered", [partial(_added_by_markers, lone_marker)], [_ADDED])
            for title, lone_marker in (("One marker", True), ("Printed pad", False))
        ],
        is_long=True,
    ),
)
