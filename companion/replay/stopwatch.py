"""CPU time by stage. The tiers have no clock, so it is taken from outside."""

import time
from collections import defaultdict
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from companion.estimator import InlineVision, Input, Vision
from companion.vision.tracks import Tracks, TrackSource
from drivers.samples import Array, Frame, VisionResult

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class Stopwatch:
    def __init__(self, is_running: bool) -> None:
        self._is_running = is_running
        self.spent_s: dict[str, float] = defaultdict(float)
        self.tracks: Tracks | None = None  # the last that a watched tracker gave
        self._inner_s = 0.0

    def timed(
        self, stage: str, job: Callable[_Arguments, _Result], *args: _Arguments.args, **kwargs: _Arguments.kwargs
    ) -> _Result:
        """Charges the job's time to `stage`, less that of any stages that are timed within it."""
        if not self._is_running:
            return job(*args, **kwargs)
        outer_s, self._inner_s, start_s = self._inner_s, 0.0, time.thread_time()
        result = job(*args, **kwargs)
        elapsed_s = time.thread_time() - start_s
        self.spent_s[stage] += elapsed_s - self._inner_s
        self._inner_s = outer_s + elapsed_s
        return result

    def watch_tracker(self, tracker: TrackSource) -> TrackSource:
        return _WatchedTracker(tracker, self)

    def watch_vision(self, vision: InlineVision) -> Vision:
        return _WatchedVision(vision, self) if self._is_running else vision


class _WatchedVision:
    def __init__(self, vision: InlineVision, stopwatch: Stopwatch) -> None:
        self._vision, self._stopwatch = vision, stopwatch
        self.has_camera, self.hint, self.take_events = vision.has_camera, vision.hint, vision.take_events

    def feed(self, sample: Input) -> list[VisionResult]:
        if self._vision.tier is None:  # logged results cost nothing, and are not a stage
            return self._vision.feed(sample)
        return self._stopwatch.timed("odometry", self._vision.feed, sample)


class _WatchedTracker:
    def __init__(self, tracker: TrackSource, stopwatch: Stopwatch) -> None:
        self._tracker, self._stopwatch = tracker, stopwatch

    def track(self, frame: Frame, previous_from_current: Array, warps: bool = False) -> Tracks:
        self._stopwatch.tracks = self._stopwatch.timed(
            "tracker", self._tracker.track, frame, previous_from_current, warps
        )
        return self._stopwatch.tracks
