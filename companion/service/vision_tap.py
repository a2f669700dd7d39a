"""Lets `companion view` see the vision process's frames, tracks and markers.

The vision loop only keeps references to what it has made anyway, and only while somebody asks. It takes no lock and
makes no system call here. The snapshot is built and sent on the server's thread.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from companion.calibration.lens import Lens
from companion.config.schema import MarkerConfig
from companion.service.local_sockets import CAMERA
from companion.service.snapshots import CameraSnapshot, Snapshot, SnapshotServer
from companion.vision.tracks import Tracks, TrackSource
from drivers.samples import NS_PER_S, Array, CameraCalibration, Frame, MarkerCorners, MarkerView, VisionResult

_WATCHED_FOR_S = 2.0  # after the last request
_KEPT_FRAMES = 9  # the tier may hold eight back for the IMU
_RECENT_NS = 35 * NS_PER_S // 100  # a little over the longest time between two looks at a pad that is in view


@dataclass(frozen=True, slots=True, eq=False)
class _Seen:
    frame: Frame
    taken_s: float
    tracks: Tracks | None = None
    markers: tuple[MarkerCorners, ...] = ()


@dataclass(frozen=True, slots=True)
class _TappedTracker:
    tracker: TrackSource
    on_tracks: Callable[[Frame, Tracks], None]

    def track(self, frame: Frame, previous_from_current: Array) -> Tracks:
        tracks = self.tracker.track(frame, previous_from_current)
        self.on_tracks(frame, tracks)
        return tracks


class VisionTap:
    def __init__(self, directory: Path | None, markers: Sequence[MarkerConfig]) -> None:
        """With no directory, nobody can ask."""
        self.cameras: tuple[CameraCalibration, ...] = ()  # to be set before the first frame
        self._markers = markers
        self._asked_s = -math.inf
        self._seen: deque[_Seen] = deque(maxlen=_KEPT_FRAMES)
        self._marked: _Seen | None = None  # kept apart, as a fast camera has more frames between two looks
        self._server = SnapshotServer(directory / CAMERA, self._snapshot) if directory else None
        if self._server:
            self._server.start()

    def watch_tracker(self, tracker: TrackSource) -> TrackSource:
        return _TappedTracker(tracker, self._add_tracks)

    def add_frame(self, frame: Frame) -> None:
        """Call it before the tier gets the frame."""
        if (now_s := time.monotonic()) - self._asked_s < _WATCHED_FOR_S:
            self._seen.append(_Seen(frame, now_s))
        elif self._seen:
            self._seen.clear()
            self._marked = None

    def add_results(self, results: Sequence[VisionResult], unforeseen_offset_s: float) -> None:
        for result in results if self._seen else ():
            if isinstance(result, MarkerView):
                stamp_ns = result.time_ns - round((self.cameras[0].time_offset_s + unforeseen_offset_s) * NS_PER_S)
                # A look at a frame from before the first request has no image here.
                first_ns, last_ns = self._seen[0].frame.time_ns, self._seen[-1].frame.time_ns
                if stamp_ns >= first_ns - (last_ns - first_ns) // (2 * len(self._seen)):
                    nearest = min(self._seen, key=lambda each: abs(each.frame.time_ns - stamp_ns))
                    self._marked = replace(nearest, markers=result.seen)

    def close(self) -> None:
        if self._server:
            self._server.close()

    def _add_tracks(self, frame: Frame, tracks: Tracks) -> None:
        # The tier changes a frame's stamp and may leave out its right image, so the left image identifies it.
        for index in range(len(self._seen)):
            if self._seen[index].frame.images[0] is frame.images[0]:
                self._seen[index] = replace(self._seen[index], tracks=tracks)

    def _snapshot(self) -> Snapshot | None:
        """Only some frames are searched for markers or matched in stereo. Each find is shown on its own image."""
        self._asked_s = time.monotonic()
        seen, marked = self._seen.copy(), self._marked
        if not seen:
            return None
        recent = [each for each in reversed(seen) if seen[-1].frame.time_ns - each.frame.time_ns <= _RECENT_NS]
        tracked = [each for each in recent if each.tracks is not None]
        paired = [each for each in tracked if each.tracks and each.tracks.seen[:, 1:].any()]
        if marked and seen[-1].frame.time_ns - marked.frame.time_ns <= _RECENT_NS:
            left = marked
        else:
            left = (paired or tracked or recent)[0]
        right = min(paired, key=lambda each: abs(each.frame.time_ns - left.frame.time_ns), default=left)
        return Snapshot(left.taken_s, [self._left(left), *([self._right(right)] if right.frame.images[1:] else [])])

    def _left(self, seen: _Seen) -> CameraSnapshot:
        to_pixels, tracks = self._lenses[0].to_pixels, seen.tracks
        markers = [(self._markers[each.marker].id, to_pixels(each.points)) for each in seen.markers]
        shown = CameraSnapshot(seen.frame.images[0], self.cameras[0].mask, markers=markers)
        return replace(shown, ids=tracks.ids, pixels=to_pixels(tracks.points[:, 0])) if tracks else shown

    def _right(self, seen: _Seen) -> CameraSnapshot:
        shown, tracks = CameraSnapshot(seen.frame.images[1], self.cameras[1].mask), seen.tracks
        if not tracks:
            return shown
        matched = tracks.seen[:, 1]
        left, right = (self._lenses[camera].to_pixels(tracks.points[matched, camera]) for camera in (0, 1))
        return replace(shown, ids=tracks.ids[matched], pixels=right, left_pixels=left)

    @cached_property
    def _lenses(self) -> list[Lens]:
        return [Lens(replace(each, mask=None)) for each in self.cameras]  # a mask would cost a distance transform
