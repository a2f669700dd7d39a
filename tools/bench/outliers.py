"""The adaptive update against plain rejection, on the real clips' tracks, clean and spoilt."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from companion.config.schema import Config, OdometryConfig
from companion.estimator import Estimator, Wiring
from companion.vision.tracker.tracker import Tracker
from companion.vision.tracks import Tracks
from drivers.samples import Array, AutopilotSample, Calibration, Frame, Trajectory
from tools.bench.benchmark import (
    Benchmark,
    Group,
    Measure,
    Values,
)
from tools.bench.data import MONO_CLIP, STEREO_CLIP, needs, real, score

_SPOILT_SHARE = 0.2
_SEEDS = 3
# In pixels: a slide at each frame, one jump to a neighbouring corner, and jitter.
_SLIDE_PX, _JUMP_PX, _JITTER_PX = 0.5, 6.0, 3.0
_METHODS = ("adaptive", "reject")


class _TrackRecorder:
    def __init__(self, calibration: Calibration) -> None:
        self._tracker = Tracker(calibration, Config().odometry.features)
        self.tracks: dict[int, Tracks] = {}

    def track(self, frame: Frame, previous_from_current: Array) -> Tracks:
        self.tracks[frame.time_ns] = self._tracker.track(frame, previous_from_current)
        return self.tracks[frame.time_ns]


class _SpoiltTracks:
    """Spoils tracks after the RANSAC, so that all of it reaches the filter."""

    def __init__(self, tracks: dict[int, Tracks], share: float, seed: int) -> None:
        self._tracks = tracks
        self._random = random = np.random.default_rng(seed)
        count = 1 + max(int(each.ids.max(initial=0)) for each in tracks.values())
        kinds = np.where(random.random(count) < share, random.integers(3, size=count), -1)[:, None]
        self._slides = (kinds == 0) * random.normal(0, _SLIDE_PX, (count, 2))
        self._jumps = (kinds == 1) * random.normal(0, _JUMP_PX, (count, 2))
        self._jitters = (kinds == 2) * _JITTER_PX
        self._jump_ages = random.integers(2, 20, (count, 1))
        self._ages = np.zeros((count, 1))

    def track(self, frame: Frame, previous_from_current: Array) -> Tracks:
        tracks = self._tracks[frame.time_ns]
        ids = tracks.ids
        self._ages[ids] += 1
        error_px = self._slides[ids] * self._ages[ids] + self._jumps[ids] * (self._ages[ids] > self._jump_ages[ids])
        error_px += self._jitters[ids] * self._random.normal(size=(len(ids), 2))
        return replace(tracks, points=tracks.points + (error_px / tracks.jacobians[:, 0, 0, :1])[:, None])


def _on_real(name: str) -> Values:
    clip = real(name)
    return _compare(clip.calibration, clip.samples(), clip.truth())


def _compare(calibration: Calibration, samples: Iterable[AutopilotSample | Frame], truth: Trajectory | None) -> Values:
    """The images are tracked once, and both methods are given those tracks."""
    recorder = _TrackRecorder(calibration)
    estimator = Estimator(Config(), Wiring(calibration, tracker=recorder))
    imageless: list[AutopilotSample | Frame] = []
    for sample in samples:
        estimator.step(sample)
        imageless.append(Frame(sample.time_ns, ()) if isinstance(sample, Frame) else sample)
    kept = [each for each in imageless if not isinstance(each, Frame) or each.time_ns in recorder.tracks]

    def ates_m(method: str, share: float, seeds: int) -> list[float]:
        config = Config(odometry=OdometryConfig.model_validate({"outliers": method}))
        trackers = (_SpoiltTracks(recorder.tracks, share, seed) for seed in range(seeds))
        return [score(Estimator(config, Wiring(calibration, tracker=each)), kept, truth).ate_m for each in trackers]

    clean = {method: ates_m(method, 0.0, 1) for method in _METHODS}
    return clean | {f"{method}, spoilt": ates_m(method, _SPOILT_SHARE, _SEEDS) for method in _METHODS}


def _measures(floor_share: float) -> list[Measure]:
    keys = *_METHODS, *(f"{method}, spoilt" for method in _METHODS)
    return [Measure(f"ATE, {key}", key, "m", floor_share=floor_share) for key in keys]


BENCHMARK = Benchmark(
    "outliers",
    "The adaptive update against plain rejection",
    [
        Group("MH01, stereo", "real", [partial(_on_real, STEREO_CLIP)], _measures(0.15)),
        Group("MH05, one camera", "real", [partial(_on_real, MONO_CLIP)], _measures(0.5), quick=1),
    ],
    needs(STEREO_CLIP, MONO_CLIP),
    is_long=True,
)
