"""One run of the filter, from its start until it is lost: decides what each frame's tracks are used for."""

from dataclasses import dataclass

import numpy as np

from companion.geometry.quick import are_among, median
from companion.inertial.buffer import ImuBuffer
from companion.inertial.state import InertialState
from companion.vision.tracks import Indices, Mask, Tracks
from companion.vision.vio import constraints
from companion.vision.vio.filter import CLONE_SLOTS, WindowFilter
from companion.vision.vio.history import TrackHistory, sightings_in
from companion.vision.vio.landmarks import leave_anchor, update_landmarks
from companion.vision.vio.noise import TrackNoise, surprises
from companion.vision.vio.stillness import STILL_AFTER_S, STILL_PX, StillnessWatch, hold_still, is_still
from drivers.samples import NS_PER_S, Array

MAX_LANDMARKS = 24
_TRACKS_PER_UPDATE = 40
_FEWEST_CLONES = 3
# A frame stays in the window if the view has moved this far, so that the window spans a useful baseline when slow.
_KEYFRAME_PX = 11.0
_KEYFRAME_AFTER_S = 0.25
_DEPTH_GUESS_M = 5.0
_FEWEST_FOR_SURPRISE = 10


@dataclass(frozen=True, slots=True)
class Support:
    """What one frame's features said about the estimate."""

    tracked: int  # from the frame before: new corners may be mere noise
    agreed: int
    disagreed: int
    at_rest: bool


@dataclass(frozen=True, slots=True, eq=False)
class _Unfinished:
    """A step whose tracks are still to be used."""

    slots: Indices
    predicted: tuple[InertialState, Array] | None  # with its variances, if the step can teach the IMU's noise


class Estimator:
    def __init__(self, window: WindowFilter, imu: ImuBuffer, focal_px: float, adaptive: bool) -> None:
        self.window = window
        self._imu = imu
        self._focal_px = focal_px
        self._adaptive = adaptive
        self._history = TrackHistory(CLONE_SLOTS, window.camera_count)
        self._noise = TrackNoise()
        self._stillness = StillnessWatch()
        self._keyframes: list[int] = []  # slots, oldest first
        self._keyframe_tracks: Tracks | None = None
        self._keyframe_ns = 0
        self._previous: Tracks | None = None
        self._depth_m = _DEPTH_GUESS_M
        self._unfinished: _Unfinished | None = None
        self._had_spare_time = False
        self._agreed = self._disagreed = 0  # tracks, since the last step's end

    def step(self, time_ns: int, tracks: Tracks) -> Support:
        """`time_ns` is the frame's time on the IMU's clock, by the current time offset."""
        self._finish()
        window = self.window
        window.propagate(self._imu.span(window.state.time_ns, max(time_ns, window.state.time_ns)))
        slot = min(set(range(CLONE_SLOTS)) - set(self._keyframes))
        shifts_px = tracks.shifts_px(tracks if self._previous is None else self._previous)
        window.clone(slot, self._imu.gyro_at(time_ns) if self._is_moving(shifts_px) else None)

        predicted = window.state, window.state.plain_covariance(window.covariance).diagonal()
        still_s = self._stillness.still_for_s(time_ns, tracks)
        at_rest = still_s >= STILL_AFTER_S and self._hold_still(slot, still_s)
        slots = np.array([*self._keyframes, slot])
        if self._is_keyframe(tracks, still_s, at_rest):
            self._keyframes.append(slot)
            self._keyframe_tracks, self._keyframe_ns = tracks, window.state.time_ns

        window.keep_landmarks(tracks.find(window.landmarks.ids)[0])
        self._history.record(slot, tracks, window.landmarks.ids)
        # Landmarks go first: a track that becomes one below has spent this frame's sighting.
        self._previous = tracks
        window.loosen_landmarks(self._noise.slide_variance_px(shifts_px) / self._focal_px**2)
        passed = self._use_landmarks(slot, tracks)
        agreed = int(np.count_nonzero(passed))
        self._unfinished = _Unfinished(slots, predicted if agreed >= _FEWEST_FOR_SURPRISE and not at_rest else None)
        if not self._had_spare_time:
            self._finish()
        support = Support(len(shifts_px), self._agreed + agreed, self._disagreed + len(passed) - agreed, at_rest)
        self._agreed, self._disagreed, self._had_spare_time = 0, 0, False
        return support

    def use_spare_time(self) -> None:
        """Between two steps. While there is such time, each step leaves its tracks to it, which evens the load."""
        self._finish()
        self._had_spare_time = True

    def _finish(self) -> None:
        step, self._unfinished = self._unfinished, None
        if step:
            self._use_tracks(step.slots)
            self._slide(step.slots[-1])
            if step.predicted:
                self._imu.quality.learn(surprises(self.window, *step.predicted))

    def _is_moving(self, shifts_px: Array) -> bool:
        """Since the last step. Before the first, the start tells: one at rest has no speed at all."""
        if self._previous is None:
            return bool(self.window.state.velocity.any())
        return not is_still(shifts_px)

    def _use_landmarks(self, slot: int, tracks: Tracks) -> Mask:
        window = self.window
        sightings = sightings_in(tracks, tracks.find(window.landmarks.ids)[1], self._noise.pixels)
        passed, statistics = update_landmarks(window, slot, sightings, self._adaptive)
        self._noise.learn(statistics)
        return passed

    def _hold_still(self, slot: int, still_s: float) -> bool:
        window = self.window
        if len(window.landmarks.ids):
            self._depth_m = 1 / max(median(window.landmarks.points[:, 2]), 1e-3)
        rest_slot = self._keyframes[-1] if self._keyframe_age_s() <= still_s else slot
        return hold_still(window, slot, rest_slot, STILL_PX / self._focal_px, self._depth_m, still_s)

    def _keyframe_age_s(self) -> float:
        return (self.window.state.time_ns - self._keyframe_ns) / NS_PER_S

    def _is_keyframe(self, tracks: Tracks, still_s: float, at_rest: bool) -> bool:
        if self._keyframe_tracks is None:
            return True
        if at_rest:
            # One clone from within the spell serves for all of it, so no drift adds up.
            return self._keyframe_age_s() > still_s
        shifts = tracks.shifts_px(self._keyframe_tracks)
        if len(shifts) <= len(tracks) / 2 or self._keyframe_age_s() >= _KEYFRAME_AFTER_S:
            return True
        return median(shifts) > _KEYFRAME_PX

    def _use_tracks(self, slots: Indices) -> None:
        window, history, anchor = self.window, self._history, self._keyframes[-1]
        rows, due = self._choose_tracks()
        if not len(rows):
            return
        tracks = constraints.triangulated(window, slots, anchor, history.sightings(rows, slots, self._noise.pixels))
        worthy = history.alive[rows] & tracks.fit_for_landmarks()
        tested = tracks.usable() & (due | worthy)
        passed = constraints.passes_gate(window, tracks, tested)
        promoted = passed & worthy
        promoted &= promoted.cumsum() <= MAX_LANDMARKS - len(window.landmarks.ids)
        used = promoted | (passed & due)
        if promoted.any():
            constraints.promote(window, tracks, promoted, history.ids[rows], anchor)
        if used.any():
            constraints.update_poses(window, tracks, used)
        history.spend(rows[used | (tested & ~passed)])
        self._agreed += int(used.sum())
        self._disagreed += int((tested & ~passed).sum())

    def _choose_tracks(self) -> tuple[Indices, np.ndarray]:
        """The rows worth triangulating now, longest first, and which of them cannot wait."""
        history = self._history
        views = history.seen.sum((1, 2))
        leaving = history.seen[:, self._keyframes[0], 0] & (len(self._keyframes) == CLONE_SLOTS)
        clones = history.seen[:, :, 0].sum(1)
        due = (~history.alive | leaving) & (clones >= 2) & (views >= _FEWEST_CLONES)
        # With few landmarks, as at a start, young tracks are promoted rather than waited for.
        scarce = len(self.window.landmarks.ids) < MAX_LANDMARKS // 2
        early = history.alive & (history.ages >= _FEWEST_CLONES) & (clones >= 2) & (views >= _FEWEST_CLONES) & scarce
        rows = np.flatnonzero(due | early)
        rows = rows[np.lexsort((-views[rows], ~due[rows]))][:_TRACKS_PER_UPDATE]
        return rows, due[rows]

    def _slide(self, slot: int) -> None:
        history = self._history
        history.keep(history.alive & ~are_among(history.ids, self.window.landmarks.ids))
        if len(self._keyframes) == CLONE_SLOTS:
            oldest = self._keyframes.pop(0)
            leave_anchor(self.window, oldest, slot)
            history.forget_slot(oldest)
