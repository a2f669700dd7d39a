"""CPU time by stage. The tiers have no clock, so it is taken from outside."""

import time
from collections import defaultdict
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from companion.vision.tracks import Tracks, TrackSource
from drivers.samples import Array, Frame

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class Stopwatch:
    def __init__(self) -> None:
        self.is_running = False
        self.spent_s: dict[str, float] = defaultdict(float)
        self.tracks: Tracks | None = None  # the last that a watched tracker gave
        self._inner_s = 0.0

    def timed(
        self, stage: str, job: Callable[_Arguments, _Result], *args: _Arguments.args, **kwargs: _Arguments.kwargs
    ) -> _Result:
        """Less the stages that are timed within it."""
        if not self.is_running:
            return job(*args, **kwargs)
        outer_s, self._inner_s, start_s = self._inner_s, 0.0, time.thread_time()
        result = job(*args, **kwargs)
        elapsed_s = time.thread_time() - start_s
        self.spent_s[stage] += elapsed_s - self._inner_s
        self._inner_s = outer_s + elapsed_s
        return result

    def watched(self, tracker: TrackSource) -> TrackSource:
        return _WatchedTracker(tracker, self)


class _WatchedTracker:
    def __init__(self, tracker: TrackSource, stopwatch: Stopwatch) -> None:
        self._tracker, self._stopwatch = tracker, stopwatch

    def track(self, frame: Frame, previous_from_current: Array, warps: bool = False) -> Tracks:
        self._stopwatch.tracks = self._stopwatch.timed(
            "tracker", self._tracker.track, frame, previous_from_current, warps
        )
        return self._stopwatch.tracks
