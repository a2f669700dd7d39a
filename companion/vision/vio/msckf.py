"""One filter of `vio`, from its initialisation until it is lost. `Msckf.step` is the outline of the algorithm."""

import math
from dataclasses import dataclass

import numpy as np

from companion.geometry.quick import are_among, median
from companion.geometry.rotations import log_so3
from companion.inertial.buffer import ImuBuffer, ImuSpan
from companion.inertial.state import GRAVITY, InertialState
from companion.vision.ranging import Rangefinder
from companion.vision.tracks import Indices, Mask, Stamp, Tracks
from companion.vision.vio import tuning, updates
from companion.vision.vio.filter import WindowFilter
from companion.vision.vio.health import FeatureCounts
from companion.vision.vio.history import StillnessDetector, TrackHistory, is_still
from companion.vision.vio.range_update import RangeUpdate
from drivers.samples import NS_PER_S, Array


@dataclass(frozen=True, slots=True, eq=False)
class _PendingUpdate:
    """The second half of a step."""

    slots: Indices  # of the window's clones, oldest first
    prior: tuple[InertialState, Array] | None  # the state before any update and its variances, to learn IMU noise from


class Msckf:
    """One filter from its initialisation until it is lost: an MSCKF that also keeps some landmarks in its state."""

    def __init__(
        self,
        window: WindowFilter,
        imu: ImuBuffer,
        focal_px: float,
        adaptive: bool,
        stillness: StillnessDetector,
        rangefinder: Rangefinder,
    ) -> None:
        """`stillness` is the initialiser's, so that a standstill goes on."""
        self.window, self.range = window, RangeUpdate(window, rangefinder)
        self._imu, self._focal_px, self._adaptive = imu, focal_px, adaptive
        self._history = TrackHistory(tuning.CLONE_SLOTS, window.camera_count)
        self._stillness = stillness
        self._noise_px, self._zupt_depth_m = tuning.FIRST_TRACK_NOISE_PX, tuning.ZUPT_DEPTH_GUESS_M
        self._keyframes: list[int] = []  # the slots of the clones that stay in the window, oldest first
        self._keyframe_tracks: Tracks | None = None
        self._keyframe_ns = 0
        self._previous: Tracks | None = None
        self._pending: _PendingUpdate | None = None
        self._defers = False
        self.reprojection_px = math.nan  # the landmarks' median residual
        self._seen_rate: Array = np.zeros(3)  # the angular rate over the last step
        self._inliers = self._outliers = 0  # since the last step's end

    def step(self, stamp: Stamp, tracks: Tracks) -> FeatureCounts:
        window = self.window
        self._finish_step()
        time_ns = max(window.rig.time_of(stamp), window.state.time_ns)
        before = window.state
        shifts_px = tracks.shifts_px(tracks if self._previous is None else self._previous)

        # 1. Propagate to the frame, and clone the pose into a free slot.
        span = self._span_to(time_ns)
        window.propagate(span)
        window.add_clock_noise(tuning.TIME_OFFSET_WALK_S_PER_ROOT_S**2 * span.steps_s.sum() + stamp.shift_s**2)
        slot = min(set(range(tuning.CLONE_SLOTS)) - set(self._keyframes))
        slots = np.array([*self._keyframes, slot])
        window.clone(slot, self._gyro_at(time_ns) if self._is_moving(shifts_px) else None, stamp.jitter_s)
        self.range.record(slot, tracks)
        prior = window.state, window.state.plain_covariance(window.covariance).diagonal()

        # 2. Apply the ZUPT if the image is still, and decide whether the clone stays in the window.
        still_s = self._stillness.still_for_s(stamp.steady_ns, tracks)
        window.holds_cameras = is_standing = still_s >= tuning.STILL_AFTER_S
        at_rest = is_standing and self._update_zero_velocity(slot, still_s)
        if self._is_keyframe(tracks, still_s, at_rest):
            self._keyframes.append(slot)
            self._keyframe_tracks, self._keyframe_ns = tracks, window.state.time_ns

        # 3. Update from the landmarks. They go first, as a track that becomes one in part 4 uses this frame there.
        window.marginalise_landmarks(~tracks.find(window.landmarks.ids)[0])
        self._history.record(slot, tracks, window.landmarks.ids)
        landmark_inliers = self._update_landmarks(slot, tracks, shifts_px)

        # 4. The MSCKF and range updates. They wait for a frame that has no step, so that this pose is sent sooner.
        can_learn = landmark_inliers >= tuning.MIN_LANDMARKS_TO_LEARN and not (at_rest or self._imu.is_in_gap(time_ns))
        self._pending = _PendingUpdate(slots, prior if can_learn else None)
        if not self._defers:
            self._finish_step()
        if time_ns > before.time_ns:
            rotated = log_so3(before.world_from_imu.T @ window.state.world_from_imu)
            self._seen_rate = rotated * NS_PER_S / (time_ns - before.time_ns)
        counts = FeatureCounts(len(shifts_px), self._inliers, self._outliers, at_rest, tracks.is_obstructed)
        self._previous, self._inliers, self._outliers, self._defers = tracks, 0, 0, False
        return counts

    def between_steps(self) -> None:
        self._finish_step()
        self._defers = True

    def _finish_step(self) -> None:
        pending, self._pending = self._pending, None
        if pending:
            self._update_tracks(pending.slots)
            self.range.update(pending.slots, self._noise_px)
            self._slide_window(pending.slots[-1])
            if pending.prior:
                self._imu.quality.learn(_normalised_corrections(self.window, *pending.prior))

    def _span_to(self, time_ns: int) -> ImuSpan:
        """Through a gap in the IMU, the aircraft is taken to keep its velocity and its angular rate."""
        state = self.window.state
        if not self._imu.is_in_gap(state.time_ns, time_ns):
            return self._imu.lagged_span(state.time_ns, time_ns, self.window.rig.accel_lag_s)
        force = state.accel_bias - GRAVITY @ state.world_from_imu
        return self._imu.guessed_span(state.time_ns, time_ns, np.append(state.gyro_bias + self._seen_rate, force))

    def _gyro_at(self, time_ns: int) -> Array:
        is_in_gap = self._imu.is_in_gap(time_ns)
        return self.window.state.gyro_bias + self._seen_rate if is_in_gap else self._imu.gyro_at(time_ns)

    def _is_moving(self, shifts_px: Array) -> bool:
        """Before the first step the initial state tells, as a static initialisation has a velocity of exactly zero."""
        if self._previous is None:
            return bool(self.window.state.velocity.any())
        return not is_still(shifts_px)

    def _update_zero_velocity(self, slot: int, still_s: float) -> bool:
        window, angle_rad = self.window, tuning.STILL_PX / self._focal_px
        if len(window.landmarks.ids):
            self._zupt_depth_m = 1 / max(median(window.landmarks.points[:, 2]), 1e-3)
        elif spot := self.range.spot(slot):
            self._zupt_depth_m = 1 / spot.inverse_depth
        rest_slot = self._keyframes[-1] if self._keyframe_age_s() <= still_s else slot
        return updates.update_zero_velocity(window, slot, rest_slot, angle_rad, self._zupt_depth_m, still_s)

    def _keyframe_age_s(self) -> float:
        return (self.window.state.time_ns - self._keyframe_ns) / NS_PER_S

    def _is_keyframe(self, tracks: Tracks, still_s: float, at_rest: bool) -> bool:
        if self._keyframe_tracks is None:
            return True
        if at_rest:
            # Every ZUPT of one standstill refers to the same clone, so that no drift accumulates.
            return self._keyframe_age_s() > still_s
        shifts_px = tracks.shifts_px(self._keyframe_tracks)
        if len(shifts_px) <= len(tracks) / 2 or self._keyframe_age_s() >= tuning.KEYFRAME_AFTER_S:
            return True
        return median(shifts_px) > tuning.KEYFRAME_SHIFT_PX

    def _update_landmarks(self, slot: int, tracks: Tracks, shifts_px: Array) -> int:
        """Also adapts the track noise to the residuals. Returns how many landmarks passed the gate."""
        window = self.window
        shift_px = min(median(shifts_px), tuning.MAX_WALK_SHIFT_PX) if len(shifts_px) else 0.0
        window.add_bearing_noise(tuning.TRACK_WALK_PX_PER_ROOT_PX**2 * shift_px / self._focal_px**2)
        rows = tracks.find(window.landmarks.ids)[1]
        if not len(rows):
            self.reprojection_px = math.nan
            return 0
        points, seen = tracks.points[rows, None], tracks.seen[rows, None]
        observations = window.rig.observe(points, seen, window.clone_rates[slot, None], self._noise_px)
        passed, chi_squares, residuals = updates.update_landmarks(window, slot, observations, self._adaptive)
        self.reprojection_px = self._noise_px * median(residuals)
        self._noise_px = _adapted_noise_px(self._noise_px, chi_squares)
        inliers = int(np.count_nonzero(passed))
        self._inliers += inliers
        self._outliers += len(passed) - inliers
        return inliers

    def _update_tracks(self, slots: Indices) -> None:
        """The MSCKF update from the tracks that are due. Live tracks with a good depth also become landmarks."""
        window, history, anchor = self.window, self._history, self._keyframes[-1]
        rows, due = self._choose_tracks()
        if not len(rows):
            return
        observations = window.rig.observe(*history.points(rows, slots), window.clone_rates[slots], self._noise_px)
        tracks = updates.triangulate_tracks(window, slots, anchor, observations)
        tracks = self.range.with_assumed_depths(tracks, slots, anchor, observations)
        eligible = history.alive[rows] & tracks.could_be_landmarks()
        tested = tracks.are_usable() & (due | eligible)
        passed = updates.gate_tracks(window, tracks, tested)
        promoted = passed & eligible
        promoted &= promoted.cumsum() <= tuning.MAX_LANDMARKS - len(window.landmarks.ids)
        used = promoted | (passed & due)
        if promoted.any():
            updates.initialise_landmarks(window, tracks[promoted], history.ids[rows[promoted]], anchor)
        if used.any():
            updates.update_msckf(window, tracks[used])
        history.consume(rows[used | (tested & ~passed)])
        self._inliers += int(used.sum())
        self._outliers += int((tested & ~passed).sum())

    def _choose_tracks(self) -> tuple[Indices, Mask]:
        """The history's rows to triangulate now, longest first, and which of them are due.

        A track is due when it has ended, or when its oldest clone is about to be marginalised.
        """
        history = self._history
        views = history.seen.sum((1, 2))
        long_enough = (history.seen[:, :, 0].sum(1) >= 2) & (views >= tuning.MIN_TRACK_VIEWS)
        leaving = history.seen[:, self._keyframes[0], 0] & (len(self._keyframes) == tuning.CLONE_SLOTS)
        due = (~history.alive | leaving) & long_enough
        # With few landmarks, as after an initialisation, young tracks are promoted without waiting until they are due.
        are_scarce = len(self.window.landmarks.ids) < tuning.MAX_LANDMARKS // 2
        early = history.alive & (history.ages >= tuning.MIN_TRACK_VIEWS) & long_enough & are_scarce
        rows = np.flatnonzero(due | early)
        rows = rows[np.lexsort((-views[rows], ~due[rows]))][: tuning.MAX_TRACKS_PER_UPDATE]
        return rows, due[rows]

    def _slide_window(self, newest_slot: int) -> None:
        """Frees the oldest slot of a full window. Its clone is marginalised when the next step clones into it."""
        history = self._history
        history.keep(history.alive & ~are_among(history.ids, self.window.landmarks.ids))
        if len(self._keyframes) == tuning.CLONE_SLOTS:
            oldest = self._keyframes.pop(0)
            self.window.change_anchor(oldest, newest_slot)
            history.clear_slot(oldest)


def _adapted_noise_px(noise_px: float, chi_squares: Array) -> float:
    """Moves the track noise toward what the landmarks' chi-square values show, so one config serves any camera."""
    if len(chi_squares) < tuning.MIN_LANDMARKS_TO_LEARN:
        return noise_px
    excess = min(max(median(chi_squares) / tuning.WANTED_MEDIAN_CHI_SQUARE, 0.3), 10.0)
    lowest_px, highest_px = tuning.TRACK_NOISE_RANGE_PX
    return min(max(noise_px * math.pow(excess, tuning.TRACK_NOISE_GAIN), lowest_px), highest_px)


def _normalised_corrections(window: WindowFilter, prior: InertialState, prior_variances: Array) -> Array:
    """For attitude and velocity: the squared correction since `prior`, over its expected value."""
    after = window.state
    corrections = np.append(log_so3(after.world_from_imu @ prior.world_from_imu.T), after.velocity - prior.velocity)
    expected = (prior_variances - prior.plain_covariance(window.covariance).diagonal())[:6]
    ratios: Array = (corrections**2).reshape(2, 3).sum(1) / np.maximum(expected.reshape(2, 3).sum(1), 1e-18)
    return ratios
