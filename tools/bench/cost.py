"""CPU time per frame of both tiers together, in yardsticks. Decoding and drawing the images is not counted."""

import runpy
import time
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from companion.config.schema import Config
from companion.replay import Pipeline
from drivers.samples import AutopilotSample, Calibration, Frame
from tools.bench.accuracy import samples_of
from tools.bench.data import MONO_CLIP, SHARED, STEREO_CLIP, VICON_FLIGHTS, real, rendered
from tools.bench.table import Row

_LIMIT, _MOST_OVER_MEDIAN = 1.2, 2.5
_MADE_AHEAD = 4400  # samples: 20 s, so that drawing does not clear the caches between frames


def run() -> list[Row]:
    stereo, mono, flight = real(STEREO_CLIP), real(MONO_CLIP), rendered(VICON_FLIGHTS[1])
    return [
        *_rows(f"{VICON_FLIGHTS[1]}, whole, rendered", flight.calibration, samples_of(flight)),
        *_rows(STEREO_CLIP, stereo.calibration, stereo.samples()),
        *_rows(MONO_CLIP, mono.calibration, mono.samples()),
    ]


def _rows(name: str, calibration: Calibration, samples: Iterable[AutopilotSample | Frame]) -> list[Row]:
    yardstick_ms = runpy.run_path(str(SHARED / "tools" / "yardstick.py"))["yardstick_ms"]
    pipeline, stream, costs, yardsticks_ms = Pipeline(calibration, Config()), iter(samples), [], []
    while stretch := list(islice(stream, _MADE_AHEAD)):
        before_ms, frames_ms = yardstick_ms(), list(_frame_times_ms(pipeline, stretch))
        yardsticks_ms.append((before_ms + yardstick_ms()) / 2)
        costs += [each / yardsticks_ms[-1] for each in frames_ms]
    mean, ratio = float(np.mean(costs)), float(np.percentile(costs, 99) / np.median(costs))
    return [
        Row(name, f"{mean:.2f} yardsticks of {np.mean(yardsticks_ms):.1f} ms", f"<= {_LIMIT}", mean <= _LIMIT),
        Row("  99th percentile over the median", f"{ratio:.2f}", f"<= {_MOST_OVER_MEDIAN}", ratio <= _MOST_OVER_MEDIAN),
    ]


def _frame_times_ms(pipeline: Pipeline, samples: list[AutopilotSample | Frame]) -> Iterator[float]:
    """All the work from one frame to the next."""
    last_s = None
    for sample in samples:
        if isinstance(sample, Frame):
            now_s = time.process_time()
            if last_s is not None:
                yield 1000 * (now_s - last_s)
            last_s = now_s
        pipeline.feed(sample)
