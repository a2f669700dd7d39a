"""Two checks of the camera's configured rotation: against the gyro, and against the camera's own IMU if it has one."""

import math
from collections import deque
from contextlib import suppress

import numpy as np

from companion.failures import NUMERICAL_ERRORS
from companion.geometry.rotations import log_so3
from companion.inertial.buffer import ImuBuffer
from companion.vision.extrinsics.fit import GyroAngles, Mounting, MountingProblem, PairTracker, ViewPair
from companion.vision.pausing import Paused, Spread
from drivers.samples import NS_PER_S, Array, CameraCalibration, Image, ImuSample

# The camera against the gyro.
_CORNERS = 70  # fewer than the tracker's, as this runs beside it
_ROTATION_RANGE_RAD = math.radians(2.5), math.radians(15)  # of a pair: well above the noise, and within KLT's reach
_MAX_PAIR_NS = NS_PER_S // 2  # over longer, an unknown gyro bias would count
_KEPT_PAIRS, _MIN_DISAGREEING_PAIRS = 8, 4  # a single pair may be spoilt by blur or a moving object
_MAX_ATTEMPTS = 80  # an undecided check ends, so that it does not cost CPU for the whole flight
_AGREES_PX = 0.35  # the median epipolar error of a pair under the right mounting is below this
_CONFIRMED_BY_RAD = math.radians(8)  # of agreeing rotations about each of two axes, as one axis leaves a freedom
# A poor lens model, a late camera or a moving scene cause errors too. So the mounting is only contradicted by another
# that fits this many times better, in this share of the pairs, and predicts rotations that differ by this share.
_BETTER_FACTOR, _BETTER_SHARE, _DIFFERS_SHARE = 2.5, 0.75, 0.3
_STEPS_PER_FRAME = 2  # of the search for another mounting, which takes up to 30
_REFINABLE_RAD = math.radians(16)  # `vio` corrects a smaller error, but may go wrong on a larger one

# The camera's IMU against the autopilot's.
_WINDOW_NS = NS_PER_S // 3  # means over this long are free of vibration and of the clocks' offset
_MIN_RATE_CHANGE_RAD_S = 0.12  # well above the noise of such means
_MAX_DIFFERENCE_SHARE = 0.6  # of that change: a mounting that is wrong by a right angle gives up to 1.4
_GRAVITY_COSINE = math.cos(math.radians(25))  # allows for the lever arm between the IMUs
_KEPT_WINDOWS, _DISAGREEING_WINDOWS = 6, 4  # a single knock must not decide


class RotationCheck:
    """Compares the images with the gyro during the first rotations of a run."""

    def __init__(self, camera: CameraCalibration, imu: ImuBuffer, is_contradicted: bool = False) -> None:
        self.is_contradicted = is_contradicted
        self._imu, self._focal_px = imu, camera.intrinsics[0]
        self._configured = Mounting(camera.imu_from_camera[:3, :3], np.zeros(3), 0.0)
        self._tracker = PairTracker(camera, _CORNERS)
        self._reference: tuple[int, Image] | None = None
        self._pairs: deque[tuple[ViewPair, GyroAngles, bool]] = deque(maxlen=_KEPT_PAIRS)
        self._agreed: Array = np.zeros((3, 3))
        self._attempts = self._disagreements = 0
        self._refit_due = _MIN_DISAGREEING_PAIRS  # at this many disagreements
        self._refit: Spread[bool] = Spread(_STEPS_PER_FRAME)
        self._is_done = False
        self._is_borne_out = False  # ever since the reference

    def contradict(self) -> None:
        """Marks the rotation as wrong for good, on other evidence than the images."""
        self.is_contradicted = self._is_done = True

    def add(self, time_ns: int, image: Image, gyro_bias: Array, borne_out: Array | None = None) -> None:
        """`time_ns` is on the IMU's clock. `borne_out` is the mounting with which `vio` explains its features, if any.

        While that is near the configured one, no corners need be tracked here.
        """
        if self._is_done and not self._refit.work:
            return
        likeness = -1.0 if borne_out is None else np.vdot(borne_out[:3, :3], self._configured.imu_from_camera)
        is_borne_out = bool(likeness > 1 + 2 * math.cos(_REFINABLE_RAD))
        self._is_borne_out &= is_borne_out
        if self._refit.work:  # no pair is taken meanwhile, so that no frame pays for both
            with np.errstate(all="ignore"), suppress(*NUMERICAL_ERRORS):
                self.is_contradicted |= bool(self._refit.advance())
            self._reference = time_ns, image
            return
        if self._reference and 0 < time_ns - self._reference[0] <= _MAX_PAIR_NS:
            first_ns, first = self._reference
            if self._is_borne_out and time_ns - first_ns < _MAX_PAIR_NS // 2:  # longer stretches cost less
                return
            span = self._imu.span(first_ns, time_ns)
            angles = np.cumsum(np.vstack([np.zeros(3), (span.readings[:, :3] - gyro_bias) * span.steps_s[:, None]]), 0)
            if (rotated := math.hypot(*angles[-1])) < _ROTATION_RANGE_RAD[0]:
                return
            if self._is_borne_out:
                self._add_agreement(angles[-1])
            elif rotated < _ROTATION_RANGE_RAD[1]:
                self._tracker.start(first_ns, first)
                if pair := self._tracker.follow(time_ns, image):
                    times_ns = first_ns + np.round(np.append(0, span.steps_s.cumsum()) * NS_PER_S).astype(np.int64)
                    times_ns[0] += 1  # apart from the pair before
                    with np.errstate(all="ignore"), suppress(*NUMERICAL_ERRORS):  # a degenerate pair proves nothing
                        self._add_pair(pair, GyroAngles(times_ns, angles))
            self._attempts += 1
            self._is_done |= self._attempts >= _MAX_ATTEMPTS and not self.is_contradicted
        self._reference, self._is_borne_out = (time_ns, image), is_borne_out

    def _add_agreement(self, angles: Array) -> None:
        """It counts as a pair that agrees, and so takes the place of the oldest."""
        if self._pairs:
            self._pairs.popleft()
        self._agreed = self._agreed + np.outer(angles, angles)
        self._is_done = self._is_confirmed()

    def _is_confirmed(self) -> bool:
        return all(each[2] for each in self._pairs) and np.linalg.eigvalsh(self._agreed)[1] > _CONFIRMED_BY_RAD**2

    def _add_pair(self, pair: ViewPair, gyro: GyroAngles) -> None:
        agrees = bool(MountingProblem([pair], gyro).errors_rad(self._configured)[0] * self._focal_px < _AGREES_PX)
        reached = self._pairs[-1][1].angles[-1] if self._pairs else 0.0
        self._pairs.append((pair, GyroAngles(gyro.times_ns, gyro.angles + reached), agrees))
        self._agreed = self._agreed + agrees * np.outer(gyro.angles[-1], gyro.angles[-1])
        self._disagreements += not agrees
        disagreeing = [each for each in self._pairs if not each[2]]
        if len(disagreeing) < _MIN_DISAGREEING_PAIRS:
            self._is_done = self._is_confirmed()
            self.is_contradicted &= not self._is_done
        elif not (agrees or self.is_contradicted) and self._disagreements >= self._refit_due:
            # A fit takes as long as several frames, so after the first few they come ever more rarely.
            is_early = self._disagreements < _KEPT_PAIRS + _MIN_DISAGREEING_PAIRS
            self._refit_due = self._disagreements + 1 if is_early else 2 * self._disagreements
            self._refit.work = self._another_mounting_fits()

    def _another_mounting_fits(self) -> Paused[bool]:
        pairs, gyros, agreeing = zip(*self._pairs, strict=True)
        gyro = GyroAngles(np.concatenate([each.times_ns for each in gyros]), np.vstack([each.angles for each in gyros]))
        problem, disagreeing = MountingProblem(pairs, gyro), ~np.array(agreeing)
        ours = yield from problem.refined(self._configured, holds_rotation=True, holds_offset=True)
        if np.median(ours.errors_rad[disagreeing]) * self._focal_px < _AGREES_PX:
            return False
        guess = yield from problem.first_guess([0.0])
        alternative = yield from problem.refined(guess, holds_offset=True)
        our_rotations, its_rotations = (
            log_so3(problem.rotations(each.mounting))[disagreeing] for each in (ours, alternative)
        )
        differs = np.linalg.norm(our_rotations - its_rotations) > _DIFFERS_SHARE * np.linalg.norm(our_rotations)
        apart = log_so3(alternative.mounting.imu_from_camera @ self._configured.imu_from_camera.T)
        differs &= math.hypot(*apart) > _REFINABLE_RAD
        is_better = (ours.errors_rad > _BETTER_FACTOR * alternative.errors_rad)[disagreeing].mean() >= _BETTER_SHARE
        return bool(differs and is_better and np.median(alternative.errors_rad) * self._focal_px < 2 * _AGREES_PX)


class DualImuCheck:
    """Rotated onto the same axes, the camera's IMU and the autopilot's must measure the same motion."""

    def __init__(self, is_contradicted: bool = False) -> None:
        self.is_contradicted = is_contradicted
        self._sums: Array = np.zeros((2, 7))  # of each IMU: gyro, accelerometer and count
        self._ends_ns: list[int] = [0, 0]
        self._means: list[deque[tuple[int, Array]]] = [deque(maxlen=4), deque(maxlen=4)]
        self._last: Array | None = None
        self._disagreeing: deque[bool] = deque(maxlen=_KEPT_WINDOWS)

    def add(self, sample: ImuSample, is_cameras: bool) -> None:
        """Both on the autopilot's axes and clock."""
        side = int(is_cameras)
        if sample.time_ns >= self._ends_ns[side]:
            if count := self._sums[side, 6]:
                self._means[side].append((self._ends_ns[side], self._sums[side, :6] / count))
                self._pair(side)
            self._sums[side], self._ends_ns[side] = 0, (sample.time_ns // _WINDOW_NS + 1) * _WINDOW_NS
        self._sums[side] += (*sample.gyro, *sample.accel, 1)

    def _pair(self, side: int) -> None:
        end_ns, mean = self._means[side][-1]
        other = dict(self._means[1 - side]).get(end_ns)
        if other is None or not np.isfinite([mean, other]).all():
            return
        both = np.array([other, mean] if side else [mean, other])
        last, self._last = self._last, both
        if both[0, 3:] @ both[1, 3:] < _GRAVITY_COSINE * np.linalg.norm(both[:, 3:], axis=1).prod():
            self._disagreeing.append(True)
        elif last is not None:
            ours, theirs = (both - last)[:, :3]  # changes, so that the biases drop out
            if math.hypot(*ours) > _MIN_RATE_CHANGE_RAD_S:
                self._disagreeing.append(math.dist(ours, theirs) > _MAX_DIFFERENCE_SHARE * math.hypot(*ours))
        # Rotations about the axis of the error agree, so agreement never clears the fault.
        self.is_contradicted |= sum(self._disagreeing) >= _DISAGREEING_WINDOWS
