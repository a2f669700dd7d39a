"""CPU time per frame of vision and navigation, in yardsticks. Decoding and drawing the images is not counted."""

import math
import runpy
import time
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice

import numpy as np

from companion.config.schema import Config, MapConfig
from companion.estimator import Estimator, Wiring
from drivers.samples import AutopilotSample, Calibration, Frame
from tools.bench.accuracy import first_seconds
from tools.bench.benchmark import (
    Benchmark,
    Group,
    Measure,
    Values,
)
from tools.bench.data import MONO_CLIP, SHARED, STEREO_CLIP, VICON_FLIGHTS, needs, real, rendered
from tools.bench.pad_flights import estimator_over_pad, with_wrong_baseline

_YARDSTICK = SHARED / "tools" / "yardstick.py"
_WITHOUT_MAP = Config(map=MapConfig(enabled=False))  # which has a benchmark of its own
_MADE_AHEAD = 4400  # samples: 20 s, so that drawing does not clear the caches between frames


def _on_real(name: str) -> Values:
    clip = real(name)
    return _cost(clip.calibration, clip.samples())


def _on_rendered(duration_s: float) -> Values:
    flight = rendered(VICON_FLIGHTS[1])
    return _cost(flight.calibration, first_seconds(flight, duration_s))


def _cost(calibration: Calibration, samples: Iterable[AutopilotSample | Frame]) -> Values:
    yardstick_ms = runpy.run_path(str(_YARDSTICK))["yardstick_ms"]
    estimator, stream, costs, yardsticks_ms = Estimator(_WITHOUT_MAP, Wiring(calibration)), iter(samples), [], []
    while stretch := list(islice(stream, _MADE_AHEAD)):
        before_ms, frames_ms = yardstick_ms(), list(_frame_times_ms(estimator, stretch))
        yardsticks_ms.append((before_ms + yardstick_ms()) / 2)
        costs += [each / yardsticks_ms[-1] for each in frames_ms]
    return {
        "yardsticks": float(np.mean(costs)),
        "tail": np.percentile(costs, 99) / np.median(costs),
        "yardstick_ms": yardsticks_ms,
    }


def _frame_times_ms(estimator: Estimator, samples: list[AutopilotSample | Frame]) -> Iterator[float]:
    """All the work from one frame to the next."""
    last_s = None
    for sample in samples:
        if isinstance(sample, Frame):
            now_s = time.process_time()
            if last_s is not None:
                yield 1000 * (now_s - last_s)
            last_s = now_s
        estimator.step(sample)


def _added_by_markers(lone_marker: bool, duration_s: float = math.inf) -> Values:
    """With markers and without take turns on the same images, so that both meet the same load."""
    flight = with_wrong_baseline(0, lone_marker)
    order = [(has_markers, estimator_over_pad(flight, has_markers)) for has_markers in (True, False)]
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
    missing = needs(STEREO_CLIP, MONO_CLIP, "euroc_no_images")()
    return missing or (None if _YARDSTICK.is_file() else f"{_YARDSTICK}: not found.")


# One commit has read from 0.9 to 1.4 yardsticks on one machine.
_MEASURES = (
    Measure("Yardsticks for a frame", "yardsticks", most=1.2, floor_share=0.5),
    Measure("99th percentile over the median", "tail", most=2.5, floor_share=0.4),
    Measure("A yardstick took", "yardstick_ms", "ms", better="neither"),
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
