"""CPU time per frame of both tiers together, in yardsticks."""

import runpy
import time

import numpy as np

from companion.config.schema import Config
from companion.replay import Pipeline
from tools.bench.data import MONO_CLIP, SHARED, STEREO_CLIP, real
from tools.bench.table import Row

_ROUNDS = 3
_LIMIT = 2.5


def run() -> list[Row]:
    rows = []
    for name in (STEREO_CLIP, MONO_CLIP):
        clip = real(name)
        samples = list(clip.samples())  # decoded now, as that is not counted
        yardstick_ms = runpy.run_path(str(SHARED / "tools" / "yardstick.py"))["yardstick_ms"]
        yardsticks_ms, frames_ms = [yardstick_ms()], []
        for _ in range(_ROUNDS):
            pipeline, start = Pipeline(clip.calibration, Config()), time.process_time()
            for sample in samples:
                pipeline.feed(sample)
            frames_ms.append(1000 * (time.process_time() - start) / pipeline.frames)
            yardsticks_ms.append(yardstick_ms())
        costs = np.array(frames_ms) / np.convolve(yardsticks_ms, [0.5, 0.5], "valid")
        cost = float(np.median(costs))
        measured = f"{cost:.2f} yardsticks ({costs.min():.2f} to {costs.max():.2f}), {np.median(frames_ms):.1f} ms"
        rows.append(Row(name, measured, f"<= {_LIMIT}", cost <= _LIMIT) if name == STEREO_CLIP else Row(name, measured))
    return rows
