"""Initialises `vio`: from gravity at rest, by a bundle adjustment in motion, or from the navigation tier's state."""

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.linalg import block_diag

from companion.calibration.placing import angle_between
from companion.geometry.rotations import level_from_down, skew
from companion.inertial.buffer import ImuBuffer
from companion.inertial.propagation import propagate
from companion.inertial.state import ACCEL_BIAS, ATTITUDE, GRAVITY, INERTIAL, POSITION, VELOCITY, InertialState
from companion.vision.pausing import Paused, Spread
from companion.vision.ranging import Rangefinder
from companion.vision.tracks import Stamp, Tracks
from companion.vision.vio.adjustment import ACCEL_BIAS_DEVIATION_M_S2, BundleAdjustment
from companion.vision.vio.history import StillnessDetector
from companion.vision.vio.rig import Rig
from companion.vision.vio.tuning import STILL_AFTER_S, STILL_PX
from drivers.samples import NS_PER_S, STANDARD_GRAVITY, Array, OdometrySeed

# The window of frames.
_MAX_WINDOW_S = 2.5  # few tracks last longer
_MIN_WINDOW_S = {1: 0.44, 2: 0.29}  # by the number of cameras: one camera needs more motion to show the scale
_MIN_FEATURES = 15  # with fewer in common, the window begins anew
_MAX_IMU_GAP_S = 0.1  # the poses follow from the IMU alone, so the window must not span a gap

# Static initialisation.
_MAX_GYRO_BIAS_RAD_S, _MAX_ACCEL_BIAS_M_S2 = 0.2, 1.0  # larger readings are motion, and no bias of a working IMU
_MAX_ACCEL_CHANGE_M_S2 = 0.5  # between the two halves of the standstill: more is a push or a take-off
_ROTOR_VIBRATION_M_S2 = 0.25  # below this the rotors are stopped, so the aircraft is not in flight
_MAX_HIDDEN_SPEED_M_S = 0.05  # the speed that the still image must rule out, as the initial velocity is zero
_MAX_REQUIRED_STILL_S = 1.5  # no aircraft in flight holds its attitude within a pixel for this long
# The initial deviations allow for an aircraft that rocks a little on its legs.
_REST_TILT_DEVIATION_RAD, _REST_SPEED_DEVIATION_M_S, _REST_GYRO_BIAS_DEVIATION_RAD_S = 0.01, 0.03, 0.005

# Dynamic initialisation.
_RETRY_SHARE = 0.25  # an attempt costs several frames' time, so the next waits until this share of the window is new
_FITS_PER_FRAME = 4  # an attempt takes 10 to 40, and is spread over the frames that follow it
_FRAMES_ADJUSTED = 8  # spread over the window, which bounds the cost
_MIN_INLIER_SHARE = 0.65  # in the worst frame: with fewer, the IMU does not explain the images
# From a state less certain than this, the EKF's linearisation would not hold. The scale's share adds to the speed's.
_MAX_SPEED_DEVIATION_M_S, _MAX_SCALE_DEVIATION, _MAX_TILT_DEVIATION_RAD = 0.1, 0.12, 0.04
# A noisy IMU shows the scale only over more time than a window holds. So a long window may start a filter on a rough
# scale, which that must then improve before its first pose. A short one would take the IMU's noise for motion.
_ROUGH_AFTER_S, _ROUGH_SCALE_DEVIATION = 1.5, 0.3
_MAX_REMOUNTING_RAD = math.radians(25)  # beyond this, the stated mounting is wrong or the fit is false
_INFLATION_FACTOR = 1.2  # of the deviations, as the filter uses the last frame's observations again
# For the drift of tracks, which the adjustment does not model: attitude, velocity, position and the biases, in SI.
_MODEL_DEVIATIONS = (0.0, 0.02, 0.0, 0.003, 0.02)

# Initialisation from the navigation tier's state, the seed.
_SEED_AFTER_S = 0.6  # the other two go first, as they are independent of any fault in the navigation tier
_MAX_SEED_AGE_S = 1.0  # an older seed means that the navigation tier has stopped sending them


@dataclass(frozen=True, slots=True, eq=False)
class InitialState:
    state: InertialState
    rig: Rig
    covariance: Array  # of the state and the rig
    scale_deviation: float = 0.0  # as a share; zero where the scale does not come from this start
    kind: Literal["static", "stereo", "monocular"] = "monocular"
    # If the state is of an earlier frame: that one, and one between it and now, for the filter to catch up on.
    earlier: tuple[tuple[Stamp, Tracks], ...] = ()


class VioInitialiser:
    def __init__(
        self, imu: ImuBuffer, rig: Rig, rig_root: Array, gyro_bias: Array, may_be_flying: bool, rangefinder: Rangefinder
    ) -> None:
        self.seed: OdometrySeed | None = None
        self._may_be_flying = may_be_flying
        self._imu, self._rangefinder = imu, rangefinder
        self._rig, self._rig_root = rig, rig_root
        self._gyro_bias = gyro_bias
        self._offset_ns = round(rig.time_offset_s * NS_PER_S)
        self._frames: deque[tuple[Stamp, Tracks]] = deque()
        self.stillness = StillnessDetector()
        self._tried_ns: int | None = None
        self._last_adjustment: BundleAdjustment | None = None
        self._attempt: Spread[InitialState | None] = Spread(_FITS_PER_FRAME)

    def offer(self, stamp: Stamp, tracks: Tracks) -> InitialState | None:
        """Adds a frame to the window, and tries the static, the dynamic and the seeded initialisation in turn."""
        stamp_ns = stamp.steady_ns
        still_s = self.stillness.still_for_s(stamp_ns, tracks)
        if self._frames and tracks.find(self._frames[-1][1].ids)[0].sum() < _MIN_FEATURES:
            self._frames.clear()
        self._frames.append((stamp, tracks))
        while self._frames and not self._can_begin_at(*self._frames[0], stamp_ns):
            self._frames.popleft()
        if not self._frames or self._frames[0][0].steady_ns > (self._tried_ns or stamp_ns):
            self._attempt.work = None
        if not self._frames:
            return None
        length_s = (stamp_ns - self._frames[0][0].steady_ns) / NS_PER_S
        still_s = min(still_s, length_s)
        is_still = still_s >= STILL_AFTER_S
        initial = self._static(stamp_ns, still_s) if is_still and still_s >= self._required_still_s(tracks) else None
        initial = initial or self._dynamic_if_due(stamp_ns, length_s)
        return initial or (self.from_seed(stamp_ns) if length_s >= _SEED_AFTER_S and not is_still else None)

    def from_seed(self, stamp_ns: int) -> InitialState | None:
        """This is how one camera starts in uniform flight, where nothing that it sees shows the scale."""
        seed, time_ns = self.seed, stamp_ns + self._offset_ns
        if (
            seed is None
            or not 0 <= time_ns - seed.time_ns < _MAX_SEED_AGE_S * NS_PER_S
            or not np.isfinite(seed.covariance).all()
        ):
            return None
        state = InertialState(
            seed.time_ns, seed.ned_from_imu, seed.velocity, np.zeros(3), seed.gyro_bias, seed.accel_bias
        )
        carried = state.restated(seed.covariance, as_plain=False)
        step = propagate(state, self._imu.span(seed.time_ns, time_ns))
        step.carry(carried)
        state, covariance = _in_new_frame(step.state, carried)
        if not _is_certain_enough(state, covariance, _MAX_SCALE_DEVIATION):
            return None
        return InitialState(state, self._rig, self._with_rig(covariance))

    def _dynamic_if_due(self, stamp_ns: int, length_s: float) -> InitialState | None:
        waited = self._tried_ns is None or stamp_ns - self._tried_ns >= _RETRY_SHARE * length_s * NS_PER_S
        if not self._attempt.work and waited and length_s >= _MIN_WINDOW_S[self._rig.camera_count]:
            self._tried_ns, self._attempt.work = stamp_ns, self._dynamic()
        return self._attempt.advance()

    def _can_begin_at(self, stamp: Stamp, first: Tracks, now_ns: int) -> bool:
        first_ns = stamp.steady_ns
        return (
            now_ns - first_ns <= _MAX_WINDOW_S * NS_PER_S
            and len(first) >= _MIN_FEATURES
            and self._imu.longest_gap_s(first_ns + self._offset_ns, now_ns + self._offset_ns) <= _MAX_IMU_GAP_S
        )

    def _required_still_s(self, tracks: Tracks) -> float:
        """How long the image must be still to prove rest. A far scene is still for a moment in flight too."""
        rotors_stopped = self._imu.quality.is_measured and self._imu.quality.vibration < _ROTOR_VIBRATION_M_S2
        if rotors_stopped and not self._may_be_flying:
            return STILL_AFTER_S
        mounts = self._rig.imu_from_cameras
        disparities_px = tracks.disparities_px(mounts)
        if len(disparities_px) < _MIN_FEATURES:
            return _MAX_REQUIRED_STILL_S
        baseline_m = np.linalg.norm(mounts.position[1] - mounts.position[0])
        hidden_m = STILL_PX * baseline_m / max(np.median(disparities_px), 1e-3)
        return min(float(hidden_m) / _MAX_HIDDEN_SPEED_M_S, _MAX_REQUIRED_STILL_S)

    def _static(self, stamp_ns: int, still_s: float) -> InitialState | None:
        end_ns, half_ns = stamp_ns + self._offset_ns, round(still_s * NS_PER_S / 2)
        early = self._imu.span(end_ns - 2 * half_ns, end_ns - half_ns).mean()
        late = self._imu.span(end_ns - half_ns, end_ns).mean()
        gyro, accel = np.split((early + late) / 2, 2)
        if (
            np.linalg.norm(gyro) > _MAX_GYRO_BIAS_RAD_S
            or abs(np.linalg.norm(accel) - STANDARD_GRAVITY) > _MAX_ACCEL_BIAS_M_S2
            or np.linalg.norm((late - early)[3:]) > _MAX_ACCEL_CHANGE_M_S2
        ):
            return None
        attitude = level_from_down(-accel)
        state = InertialState(end_ns, attitude, np.zeros(3), np.zeros(3), gyro, accel + attitude.T @ GRAVITY)
        of_motion = _REST_TILT_DEVIATION_RAD, _REST_SPEED_DEVIATION_M_S, 0.0
        deviations = np.repeat([*of_motion, _REST_GYRO_BIAS_DEVIATION_RAD_S, ACCEL_BIAS_DEVIATION_M_S2], 3)
        deviations[2] = 0  # yaw
        # At rest a tilt and an accelerometer bias are indistinguishable, so their errors are correlated.
        coupling = np.eye(15)
        coupling[ATTITUDE, ACCEL_BIAS] = -skew(GRAVITY) @ attitude / STANDARD_GRAVITY**2
        covariance = coupling @ np.diag(np.square(deviations)) @ coupling.T
        return InitialState(state, self._rig, self._with_rig(covariance), kind="static")

    def _dynamic(self) -> Paused[InitialState | None]:
        frames = list(self._frames)
        picks = np.unique(np.linspace(0, len(frames) - 1, _FRAMES_ADJUSTED).round().astype(int))
        adjustment = BundleAdjustment(self._imu, self._rig, self._rig_root, [frames[pick] for pick in picks])
        length_s = (frames[-1][0].steady_ns - frames[0][0].steady_ns) / NS_PER_S
        limit = _ROUGH_SCALE_DEVIATION if length_s > _ROUGH_AFTER_S else _MAX_SCALE_DEVIATION
        camera = self._rig.imu_from_cameras[0]
        spots = [self._rangefinder.spot(self._rig.time_of(frames[pick][0]), camera) for pick in picks]
        solution = yield from adjustment.solve(self._gyro_bias, limit, spots, self._last_adjustment)
        self._last_adjustment = adjustment
        if solution and solution.inlier_share < _MIN_INLIER_SHARE:
            # Something in the window does not fit. Waiting would keep it there, so the older half is dropped.
            self._frames = deque(self._frames_since(frames[len(frames) // 2][0]))
            return None
        if solution is None or not _is_certain_enough(solution.state, solution.covariance, limit):
            return None
        if angle_between(solution.rig.imu_from_cameras[0].rotation, camera.rotation) > _MAX_REMOUNTING_RAD:
            return None
        state, covariance = _in_new_frame(solution.state, solution.covariance)
        kind: Literal["stereo", "monocular"] = "stereo" if adjustment.has_stereo else "monocular"
        missed = self._frames_since(frames[-1][0])[:-1]
        earlier = tuple(missed[:: max((len(missed) + 1) // 2, 1)])
        if earlier:  # it must see the frames in their order
            self.stillness = StillnessDetector()
        return InitialState(state, solution.rig, covariance, solution.scale_deviation, kind, earlier)

    def _frames_since(self, stamp: Stamp) -> list[tuple[Stamp, Tracks]]:
        return [frame for frame in self._frames if frame[0].steady_ns >= stamp.steady_ns]

    def _with_rig(self, covariance: Array) -> Array:
        joined: Array = block_diag(covariance, self._rig_root @ self._rig_root.T)
        return joined


def _in_new_frame(state: InertialState, covariance: Array) -> tuple[InertialState, Array]:
    """The odometry frame begins here, so its yaw and position are exact."""
    reset = np.eye(len(covariance))
    reset[INERTIAL] *= _INFLATION_FACTOR
    reset[POSITION] = reset[2] = 0
    covariance = reset @ covariance @ reset.T
    covariance[INERTIAL, INERTIAL] += np.diag(np.repeat(_MODEL_DEVIATIONS, 3) ** 2)
    return replace(state, position=np.zeros(3)), covariance


def _is_certain_enough(state: InertialState, covariance: Array, speed_share: float) -> bool:
    deviations = np.sqrt(state.plain_covariance(covariance).diagonal())
    speed = float(np.linalg.norm(state.velocity))
    return bool(
        np.linalg.norm(deviations[VELOCITY]) <= _MAX_SPEED_DEVIATION_M_S + speed_share * speed
        and np.linalg.norm(deviations[ATTITUDE]) <= _MAX_TILT_DEVIATION_RAD
        and np.linalg.norm(state.gyro_bias) <= _MAX_GYRO_BIAS_RAD_S
        and np.linalg.norm(state.accel_bias) <= _MAX_ACCEL_BIAS_M_S2
    )
