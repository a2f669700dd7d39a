"""The `vio` odometry, frame by frame.

`VisualInertialOdometry` initialises a filter, and initialises another when that one is lost. `Msckf.step` is the
outline of the algorithm. `Health` then decides whether the step's pose may be given out.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from companion.config.schema import OdometryConfig
from companion.geometry.poses import Poses
from companion.geometry.quick import are_among, median
from companion.geometry.rotations import log_so3
from companion.inertial.buffer import ImuBuffer
from companion.inertial.state import VELOCITY, InertialState
from companion.vision.projection import Observations, inverse_depths_from
from companion.vision.tracks import Indices, Mask, Tracks
from companion.vision.vio import tuning, updates
from companion.vision.vio.filter import Rig, WindowFilter, calibrated_rig
from companion.vision.vio.history import StillnessDetector, TrackHistory, is_still
from companion.vision.vio.initialiser import VioInitialiser
from drivers.samples import NS_PER_S, Array, Calibration, OdometryLost, OdometryPose, OdometrySeed


class VisualInertialOdometry:
    def __init__(self, calibration: Calibration, config: OdometryConfig, imu: ImuBuffer, first_epoch: int) -> None:
        self.epoch = first_epoch
        self._imu = imu
        self._focal_px = calibration.cameras[0].intrinsics[0]
        positions = [camera.imu_from_camera[:3, 3] for camera in calibration.cameras[:2]]
        baseline_m = math.dist(positions[0], positions[-1])
        self._stereo_range_m = self._focal_px * baseline_m / tuning.STEREO_SCALE_DISPARITY_PX
        self._adaptive = config.outliers == "adaptive"
        # What a restart begins with, and the estimates that will replace it if the filter stays healthy.
        self._rig = calibrated_rig(calibration, config)
        self._gyro_bias: Array = np.zeros(3)
        self._unproven: tuple[int, Rig, Array] | None = None
        self._calibrated_offset_s = self._rig.time_offset_s
        self._initialiser = VioInitialiser(imu, self._rig, self._gyro_bias, may_be_flying=first_epoch > 0)
        self._msckf: Msckf | None = None
        self._health, self._baro, self._depth_m = Health(0), updates.BaroHeight(), math.nan

    @property
    def time_offset_s(self) -> float:
        return self._msckf.window.time_offset_s if self._msckf else self._rig.time_offset_s

    @property
    def gyro_bias(self) -> Array:
        return self._msckf.window.state.gyro_bias if self._msckf else self._gyro_bias

    @property
    def imu_from_camera(self) -> Array:
        return (self._msckf.window if self._msckf else self._rig).imu_from_cameras[0].matrix()

    @property
    def is_running(self) -> bool:
        return self._msckf is not None

    @property
    def depth_m(self) -> float:
        """The landmarks' median depth, or NaN without any."""
        return self._depth_m if self._msckf else math.nan

    def on_tracks(self, stamp_ns: int, tracks: Tracks) -> OdometryPose | OdometryLost:
        """`stamp_ns` is the frame's own stamp, to which the estimated time offset is added here."""
        time_ns = stamp_ns + round(self.time_offset_s * NS_PER_S)
        if self._msckf:
            since_ns = self._msckf.window.state.time_ns
            if time_ns - since_ns > tuning.MAX_FRAME_GAP_S * NS_PER_S:
                return self.restart(time_ns, "no frames")
            if self._imu.longest_gap_s(since_ns, time_ns) > tuning.MAX_IMU_GAP_S:
                return self.restart(time_ns, "no IMU")
        elif initial := self._initialiser.offer(stamp_ns, tracks):
            time_ns, rig = initial.state.time_ns, replace(self._rig, time_offset_s=initial.time_offset_s)
            window = WindowFilter(initial.state, initial.covariance, rig)
            self._msckf = Msckf(window, self._imu, self._focal_px, self._adaptive)
            self._health, self._baro = Health(time_ns, needs_support=initial.is_seeded), updates.BaroHeight()
        else:
            return OdometryLost(time_ns, self.epoch, "starting")
        return self._result(self._msckf.window, tracks, self._msckf.step(time_ns, tracks))

    def between_steps(self) -> None:
        """For a frame that is only tracked."""
        if self._msckf:
            self._msckf.between_steps()

    def fuse_altitude(self, altitude_m: float) -> None:
        if self._msckf:
            self._baro.update(self._msckf.window, altitude_m)

    def take_seed(self, seed: OdometrySeed) -> None:
        self._initialiser.seed = seed

    def restart(self, time_ns: int, reason: str) -> OdometryLost:
        self.epoch += self.is_running
        self._msckf = self._unproven = None
        seed = self._initialiser.seed
        self._initialiser = VioInitialiser(self._imu, self._rig, self._gyro_bias, may_be_flying=True)
        # A seed is kept only if the navigation tier has already taken the failed epoch out of it.
        self._initialiser.seed = seed if seed and seed.faulty_epoch >= self.epoch - 1 else None
        return OdometryLost(time_ns, self.epoch, reason)

    def _result(self, window: WindowFilter, tracks: Tracks, counts: "FeatureCounts") -> OdometryPose | OdometryLost:
        state, self._depth_m = window.state, _median_depth_m(window)
        if not abs(window.time_offset_s - self._calibrated_offset_s) < tuning.MAX_TIME_OFFSET_ERROR_S:
            return self.restart(state.time_ns, "impossible time offset")
        covariance = state.plain_covariance(window.covariance)
        if fault := self._health.check(state, covariance, counts):
            self._unproven = None
            if fault.is_fatal:
                return self.restart(state.time_ns, fault.reason)
            return OdometryLost(state.time_ns, self.epoch, fault.reason)
        self._save_calibration(window)
        return OdometryPose(
            state.time_ns,
            self.epoch,
            window.origin + state.position,
            state.world_from_imu,
            state.velocity,
            covariance,
            state.gyro_bias,
            state.accel_bias,
            counts.tracked,
            self._rests_on_stereo(window, tracks),
        )

    def _rests_on_stereo(self, window: WindowFilter, tracks: Tracks) -> bool:
        """The first poses have no landmarks yet, so there the features' disparity decides."""
        if not math.isnan(self._depth_m):
            return self._depth_m < self._stereo_range_m
        disparities_px = tracks.disparities_px(window.imu_from_cameras)
        return bool(2 * (disparities_px > tuning.STEREO_SCALE_DISPARITY_PX).sum() > len(disparities_px))

    def _save_calibration(self, window: WindowFilter) -> None:
        """Keeps the time offset, extrinsics and gyro bias for a restart, once the filter has stayed healthy on them."""
        if self._unproven:
            if window.state.time_ns - self._unproven[0] < tuning.CALIBRATION_PROVEN_AFTER_S * NS_PER_S:
                return
            _, self._rig, self._gyro_bias = self._unproven
        # The covariance stays the prior's, so that the next filter can still correct a wrong estimate.
        rig = Rig(window.time_offset_s, window.imu_from_cameras, self._rig.covariance)
        self._unproven = window.state.time_ns, rig, window.state.gyro_bias


@dataclass(frozen=True, slots=True)
class FeatureCounts:
    """How well one step's features supported the estimate."""

    tracked: int  # since the last step: new corners do not count, as they may be sensor noise
    inliers: int  # landmarks and tracks that passed the gate
    outliers: int
    at_rest: bool  # the ZUPT passed its gate


@dataclass(frozen=True, slots=True, eq=False)
class _PendingUpdate:
    """The second half of a step."""

    slots: Indices  # of the window's clones, oldest first
    prior: tuple[InertialState, Array] | None  # the state before any update and its variances, to learn IMU noise from


class Msckf:
    """One filter from its initialisation until it is lost: an MSCKF that also keeps some landmarks in its state."""

    def __init__(self, window: WindowFilter, imu: ImuBuffer, focal_px: float, adaptive: bool) -> None:
        self.window = window
        self._imu, self._focal_px, self._adaptive = imu, focal_px, adaptive
        self._history = TrackHistory(tuning.CLONE_SLOTS, window.camera_count)
        self._stillness = StillnessDetector()
        self._noise_px, self._zupt_depth_m = tuning.FIRST_TRACK_NOISE_PX, tuning.ZUPT_DEPTH_GUESS_M
        self._keyframes: list[int] = []  # the slots of the clones that stay in the window, oldest first
        self._keyframe_tracks: Tracks | None = None
        self._keyframe_ns = 0
        self._previous: Tracks | None = None
        self._pending: _PendingUpdate | None = None
        self._defers = False
        self._inliers = self._outliers = 0  # since the last step's end

    def step(self, time_ns: int, tracks: Tracks) -> FeatureCounts:
        """`time_ns` is the frame's time on the IMU's clock, by the current time offset."""
        window = self.window
        self._finish_step()
        shifts_px = tracks.shifts_px(tracks if self._previous is None else self._previous)

        # 1. Propagate to the frame, and clone the pose into a free slot.
        window.propagate(self._imu.span(window.state.time_ns, max(time_ns, window.state.time_ns)))
        slot = min(set(range(tuning.CLONE_SLOTS)) - set(self._keyframes))
        slots = np.array([*self._keyframes, slot])
        window.clone(slot, self._imu.gyro_at(time_ns) if self._is_moving(shifts_px) else None)
        prior = window.state, window.state.plain_covariance(window.covariance).diagonal()

        # 2. Apply the ZUPT if the image is still, and decide whether the clone stays in the window.
        still_s = self._stillness.still_for_s(time_ns, tracks)
        at_rest = still_s >= tuning.STILL_AFTER_S and self._update_zero_velocity(slot, still_s)
        if self._is_keyframe(tracks, still_s, at_rest):
            self._keyframes.append(slot)
            self._keyframe_tracks, self._keyframe_ns = tracks, window.state.time_ns

        # 3. Update from the landmarks. They go first, as a track that becomes one in part 4 uses this frame there.
        window.marginalise_landmarks(~tracks.find(window.landmarks.ids)[0])
        self._history.record(slot, tracks, window.landmarks.ids)
        landmark_inliers = self._update_landmarks(slot, tracks, shifts_px)

        # 4. The MSCKF update. It waits for the next frame if that has no step, so that this pose is sent sooner.
        can_learn = landmark_inliers >= tuning.MIN_LANDMARKS_TO_LEARN and not at_rest
        self._pending = _PendingUpdate(slots, prior if can_learn else None)
        if not self._defers:
            self._finish_step()
        counts = FeatureCounts(len(shifts_px), self._inliers, self._outliers, at_rest)
        self._previous, self._inliers, self._outliers, self._defers = tracks, 0, 0, False
        return counts

    def between_steps(self) -> None:
        self._finish_step()
        self._defers = True

    def _finish_step(self) -> None:
        pending, self._pending = self._pending, None
        if pending:
            self._update_tracks(pending.slots)
            self._slide_window(pending.slots[-1])
            if pending.prior:
                self._imu.quality.learn(_normalised_corrections(self.window, *pending.prior))

    def _is_moving(self, shifts_px: Array) -> bool:
        """Before the first step the initial state tells, as a static initialisation has a velocity of exactly zero."""
        if self._previous is None:
            return bool(self.window.state.velocity.any())
        return not is_still(shifts_px)

    def _update_zero_velocity(self, slot: int, still_s: float) -> bool:
        window, angle_rad = self.window, tuning.STILL_PX / self._focal_px
        if len(window.landmarks.ids):
            self._zupt_depth_m = 1 / max(median(window.landmarks.points[:, 2]), 1e-3)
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
        observations = Observations(tracks.points[rows], tracks.jacobians[rows] / self._noise_px, tracks.seen[rows])
        passed, chi_squares = updates.update_landmarks(window, slot, observations, self._adaptive)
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
        tracks = updates.triangulate_tracks(window, slots, anchor, history.observations(rows, slots, self._noise_px))
        eligible = history.alive[rows] & tracks.could_be_landmarks()
        tested = tracks.are_usable() & (due | eligible)
        passed = updates.gate_tracks(window, tracks, tested)
        promoted = passed & eligible
        promoted &= promoted.cumsum() <= tuning.MAX_LANDMARKS - len(window.landmarks.ids)
        used = promoted | (passed & due)
        if promoted.any():
            updates.initialise_landmarks(window, tracks, promoted, history.ids[rows], anchor)
        if used.any():
            updates.update_msckf(window, tracks, used)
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


@dataclass(frozen=True, slots=True)
class Fault:
    reason: str
    is_fatal: bool  # the filter must restart; otherwise only this pose is withheld


class Health:
    def __init__(self, time_ns: int, needs_support: bool = False) -> None:
        """With `needs_support`, the initial state did not come from the camera, and features must confirm it first."""
        self._time_ns = self._supported_ns = self._consistent_ns = time_ns
        self._inliers = self._outliers = 0.0  # fading sums
        self._needs_support = needs_support

    def check(self, state: InertialState, plain_covariance: Array, counts: FeatureCounts) -> Fault | None:
        if not (np.isfinite(plain_covariance).all() and (plain_covariance.diagonal() > -1e-9).all()):
            return Fault("numerical fault", is_fatal=True)
        gyro_bias, accel_bias = np.linalg.norm(state.gyro_bias), np.linalg.norm(state.accel_bias)
        if not (gyro_bias < tuning.MAX_GYRO_BIAS_RAD_S and accel_bias < tuning.MAX_ACCEL_BIAS_M_S2):
            return Fault("impossible IMU bias", is_fatal=True)

        is_consistent = self._count(state.time_ns, counts)
        unsupported_s = (state.time_ns - self._supported_ns) / NS_PER_S
        is_overdue = unsupported_s > tuning.RESTART_UNSUPPORTED_AFTER_S
        if counts.tracked < tuning.MIN_TRACKED_FEATURES:
            self._needs_support = True
            return Fault("too few features", is_overdue)
        self._needs_support &= counts.inliers < tuning.MIN_INLIERS and not counts.at_rest
        if not is_consistent:
            inconsistent_s = (state.time_ns - self._consistent_ns) / NS_PER_S
            return Fault("camera and IMU disagree", inconsistent_s > tuning.MAX_DISAGREEMENT_S)
        if unsupported_s > tuning.MAX_UNSUPPORTED_S or self._needs_support:
            return Fault("no usable depth", is_overdue)
        allowed = tuning.MAX_SPEED_DEVIATION_M_S + tuning.MAX_SPEED_DEVIATION_SHARE * np.linalg.norm(state.velocity)
        deviation = math.sqrt(abs(np.trace(plain_covariance[VELOCITY, VELOCITY])))
        if deviation > allowed:
            return Fault("speed is uncertain", bool(deviation > tuning.RESTART_SPEED_DEVIATION_FACTOR * allowed))
        return None

    def _count(self, time_ns: int, counts: FeatureCounts) -> bool:
        """Returns whether enough of the recent features have passed the gate. At rest, all tracked features count."""
        fading = math.exp((self._time_ns - time_ns) / NS_PER_S / tuning.INLIER_MEMORY_S)
        self._time_ns = time_ns
        self._inliers = fading * self._inliers + (counts.tracked if counts.at_rest else counts.inliers)
        self._outliers = fading * self._outliers + counts.outliers
        is_consistent = self._inliers + tuning.MIN_INLIERS >= tuning.MIN_INLIER_SHARE * (self._inliers + self._outliers)
        if is_consistent:
            self._consistent_ns = time_ns
            if self._inliers >= 2 * tuning.MIN_INLIERS and (counts.inliers or counts.at_rest):
                self._supported_ns = time_ns
        return is_consistent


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


def _median_depth_m(window: WindowFilter) -> float:
    """From the present camera, because in a climb the anchors are many metres lower."""
    points, anchors = window.landmarks.points, window.anchor_poses(window.landmarks.anchors)
    if not len(points):
        return math.nan
    camera = Poses(window.state.world_from_imu, window.state.position) @ window.imu_from_cameras[0]
    return 1 / max(median(inverse_depths_from(camera, points, anchors)), 1e-4)
