"""The adaptive update against plain rejection, on the same spoilt tracks."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import takewhile

import numpy as np

from companion.config.schema import Config, OdometryConfig
from companion.replay import Pipeline
from companion.sim.faults import Blur
from companion.sim.scenario import Scenario
from companion.vision.tracker.tracker import Tracker
from companion.vision.tracks import Tracks
from drivers.samples import NS_PER_S, Array, AutopilotSample, Calibration, Frame, Trajectory
from tools.bench.accuracy import samples_of
from tools.bench.data import MONO_CLIP, STEREO_CLIP, real, rendered, score
from tools.bench.table import Row

_SPOILT_SHARE = 0.2
_SEEDS = 4
_BLURRED_S = 40
_BLUR = Blur(start_s=0, exposure_s=0.02, defocus_px=1.0)
# In pixels: a slide at each frame, one jump to a neighbouring corner, and jitter.
_SLIDE_PX, _JUMP_PX, _JITTER_PX = 0.5, 6.0, 3.0
_METHODS = ("adaptive", "reject")


class _TrackRecorder:
    def __init__(self, calibration: Calibration) -> None:
        self._tracker = Tracker(calibration, Config().odometry.features)
        self.tracks: dict[int, Tracks] = {}

    def track(self, frame: Frame, previous_from_current: Array, warps: bool = False) -> Tracks:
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

    def track(self, frame: Frame, previous_from_current: Array, warps: bool = False) -> Tracks:
        tracks = self._tracks[frame.time_ns]
        ids = tracks.ids
        self._ages[ids] += 1
        error_px = self._slides[ids] * self._ages[ids] + self._jumps[ids] * (self._ages[ids] > self._jump_ages[ids])
        error_px += self._jitters[ids] * self._random.normal(size=(len(ids), 2))
        return replace(tracks, points=tracks.points + (error_px / tracks.slopes[:, 0, 0, :1])[:, None])


def run() -> list[Row]:
    blurred = rendered("V1_02_medium", Scenario(faults=(_BLUR,)))
    samples = takewhile(lambda each: each.time_ns < blurred.start_ns + _BLURRED_S * NS_PER_S, samples_of(blurred))
    results = _compare("V1_02 rendered with blur", blurred.calibration, samples, blurred.truth())
    for name in (STEREO_CLIP, MONO_CLIP):
        clip = real(name)
        results |= _compare(name, clip.calibration, clip.samples(), clip.truth())
    rows = [Row(f"{name}: ATE, adaptive / reject", f"{a:.4f} / {b:.4f} m") for name, (a, b) in results.items()]
    ratio = float(np.exp(np.mean([np.log(a / b) for a, b in results.values()])))
    better, default = _METHODS[ratio > 1], Config().odometry.outliers
    verdict = f"{ratio:.3f}: {better} is better"
    return [*rows, Row("Geometric mean of adaptive over reject", verdict, f"default ({default}) is", better == default)]


def _compare(
    name: str, calibration: Calibration, samples: Iterable[AutopilotSample | Frame], truth: Trajectory | None
) -> dict[str, list[float]]:
    recorder = _TrackRecorder(calibration)
    pipeline = Pipeline(calibration, Config(), tracker=recorder)
    imageless: list[AutopilotSample | Frame] = []
    for sample in samples:
        pipeline.feed(sample)
        imageless.append(Frame(sample.time_ns, ()) if isinstance(sample, Frame) else sample)
    kept = [each for each in imageless if not isinstance(each, Frame) or each.time_ns in recorder.tracks]

    def mean_ate(method: str, share: float, seeds: int) -> float:
        config = Config(odometry=OdometryConfig.model_validate({"outliers": method}))
        trackers = (_SpoiltTracks(recorder.tracks, share, seed) for seed in range(seeds))
        return float(np.mean([score(Pipeline(calibration, config, tracker=t), kept, truth).ate_m for t in trackers]))

    return {
        name: [mean_ate(method, 0.0, 1) for method in _METHODS],
        f"{name}, 20 % spoilt": [mean_ate(method, _SPOILT_SHARE, _SEEDS) for method in _METHODS],
    }
