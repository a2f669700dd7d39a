"""Finds a first state: from gravity at rest, from a small adjustment in motion, or from the navigation tier."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from companion.geometry.rotations import level_from_down, skew
from companion.inertial.buffer import ImuBuffer
from companion.inertial.propagation import propagate
from companion.inertial.state import ACCEL_BIAS, ATTITUDE, GRAVITY, INERTIAL, POSITION, VELOCITY, InertialState
from companion.vision.tracker.epipolar import rays
from companion.vision.tracks import Tracks
from companion.vision.vio.adjustment import ACCEL_BIAS_DEVIATION, Adjustment
from companion.vision.vio.filter import Rig
from companion.vision.vio.stillness import STILL_AFTER_S, STILL_PX, StillnessWatch
from drivers.samples import NS_PER_S, STANDARD_GRAVITY, Array, OdometrySeed

_LONGEST_S = 2.5
_SHORTEST_S = {1: 0.44, 2: 0.29}  # by the number of cameras
# An attempt costs several frames' time, so the next waits until this share of the window is new.
_RETRY_SHARE = 0.25
_FRAMES_ADJUSTED = 8
_FEWEST_FEATURES = 15
_MAX_IMU_GAP_S = 0.1

_MAX_GYRO_BIAS = 0.2
_MAX_GRAVITY_MISMATCH = 1.0
_MAX_ACCEL_CHANGE = 0.5
_REST_SPEED_DEVIATION = 0.03
_MAX_HIDDEN_SPEED = 0.05
_ROTOR_VIBRATION = 0.25
# No aircraft in flight holds its attitude within a pixel for this long.
_LONGEST_PROOF_S = 1.5

_MAX_SPEED_DEVIATION = 0.05
_MAX_SCALE_DEVIATION = 0.12
_MAX_TILT_DEVIATION = 0.04
_MIN_INLIER_SHARE = 0.65
_INFLATION = 1.2
# The adjustment takes the rig's mounting on the IMU as exact. In attitude, velocity, position and the two biases:
_MODEL_ERRORS = (0.0, 0.02, 0.0, 0.003, 0.02)

# A start of its own is independent of whatever has gone wrong in the navigation tier, so it has the first chance.
_SEED_AFTER_S = 0.6
_MAX_SEED_AGE_S = 1.0


@dataclass(frozen=True, slots=True, eq=False)
class Start:
    state: InertialState
    covariance: Array
    time_offset_s: float
    is_seeded: bool = False


class Starter:
    def __init__(self, imu: ImuBuffer, rig: Rig, gyro_bias: Array, may_be_flying: bool) -> None:
        self.seed: OdometrySeed | None = None
        self._may_be_flying = may_be_flying
        self._imu = imu
        self._rig = rig
        self._gyro_bias = gyro_bias
        self._offset_ns = round(rig.time_offset_s * NS_PER_S)
        self._frames: deque[tuple[int, Tracks]] = deque()
        self._stillness = StillnessWatch()
        self._tried_ns: int | None = None

    def offer(self, stamp_ns: int, tracks: Tracks) -> Start | None:
        still_s = self._stillness.still_for_s(stamp_ns, tracks)
        if self._frames and tracks.find(self._frames[-1][1].ids)[0].sum() < _FEWEST_FEATURES:
            self._frames.clear()
        self._frames.append((stamp_ns, tracks))
        while self._frames and not self._can_begin_at(*self._frames[0], stamp_ns):
            self._frames.popleft()
        if not self._frames:
            return None
        length_s = (stamp_ns - self._frames[0][0]) / NS_PER_S
        still_s = min(still_s, length_s)
        is_still = still_s >= STILL_AFTER_S
        start = self._at_rest(stamp_ns, still_s) if is_still and still_s >= self._proof_of_rest_s(tracks) else None
        start = start or self._in_motion_if_due(stamp_ns, length_s)
        return start or (self._from_seed(stamp_ns) if length_s >= _SEED_AFTER_S and not is_still else None)

    def _from_seed(self, stamp_ns: int) -> Start | None:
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
        return (
            Start(state, covariance, self._rig.time_offset_s, is_seeded=True) if _is_sound(state, covariance) else None
        )

    def _in_motion_if_due(self, stamp_ns: int, length_s: float) -> Start | None:
        waited = self._tried_ns is None or stamp_ns - self._tried_ns >= _RETRY_SHARE * length_s * NS_PER_S
        if length_s < _SHORTEST_S[len(self._rig.imu_from_cameras.position)] or not waited:
            return None
        self._tried_ns = stamp_ns
        return self._in_motion()

    def _can_begin_at(self, first_ns: int, first: Tracks, now_ns: int) -> bool:
        return (
            now_ns - first_ns <= _LONGEST_S * NS_PER_S
            and len(first) >= _FEWEST_FEATURES
            and self._imu.longest_gap_s(first_ns + self._offset_ns, now_ns + self._offset_ns) <= _MAX_IMU_GAP_S
        )

    def _proof_of_rest_s(self, tracks: Tracks) -> float:
        """How long the image must stand still. A far scene does so for a moment in flight too."""
        rotors_stopped = self._imu.quality.is_measured and self._imu.quality.vibration < _ROTOR_VIBRATION
        if rotors_stopped and not self._may_be_flying:
            return STILL_AFTER_S
        paired = tracks.seen[:, 1:].any(1)
        if paired.sum() < _FEWEST_FEATURES:
            return _LONGEST_PROOF_S
        mounts = self._rig.imu_from_cameras
        left, right = (rays(tracks.points[paired, camera]) @ mounts.rotation[camera].T for camera in (0, 1))
        disparity_px = np.median(np.linalg.norm(left - right, axis=1) * tracks.slopes[paired, 0, 0, 0])
        hidden_m = STILL_PX * np.linalg.norm(mounts.position[1] - mounts.position[0]) / max(disparity_px, 1e-3)
        return min(float(hidden_m) / _MAX_HIDDEN_SPEED, _LONGEST_PROOF_S)

    def _at_rest(self, stamp_ns: int, still_s: float) -> Start | None:
        end_ns, half_ns = stamp_ns + self._offset_ns, round(still_s * NS_PER_S / 2)
        early = self._imu.span(end_ns - 2 * half_ns, end_ns - half_ns).mean()
        late = self._imu.span(end_ns - half_ns, end_ns).mean()
        gyro, accel = np.split((early + late) / 2, 2)
        if (
            np.linalg.norm(gyro) > _MAX_GYRO_BIAS
            or abs(np.linalg.norm(accel) - STANDARD_GRAVITY) > _MAX_GRAVITY_MISMATCH
            or np.linalg.norm((late - early)[3:]) > _MAX_ACCEL_CHANGE
        ):
            return None
        attitude = level_from_down(-accel)
        state = InertialState(end_ns, attitude, np.zeros(3), np.zeros(3), gyro, accel + attitude.T @ GRAVITY)
        deviations = [0.01, 0.01, 0, *[_REST_SPEED_DEVIATION] * 3, 0, 0, 0, *[0.005] * 3, *[ACCEL_BIAS_DEVIATION] * 3]
        # At rest a tilt and an accelerometer bias look the same, so their errors go together.
        coupling = np.eye(15)
        coupling[ATTITUDE, ACCEL_BIAS] = -skew(GRAVITY) @ attitude / STANDARD_GRAVITY**2
        covariance = coupling @ np.diag(np.square(deviations)) @ coupling.T
        return Start(state, covariance, self._rig.time_offset_s)

    def _in_motion(self) -> Start | None:
        frames = list(self._frames)
        picks = np.unique(np.linspace(0, len(frames) - 1, _FRAMES_ADJUSTED).round().astype(int))
        solution = Adjustment(self._imu, self._rig, [frames[pick] for pick in picks]).solve(
            self._gyro_bias, _MAX_SCALE_DEVIATION
        )
        if solution and solution.inlier_share < _MIN_INLIER_SHARE:
            # Something in the window does not fit, and a longer one would still hold it.
            self._frames = deque(frames[len(frames) // 2 :])
            return None
        if solution is None or not _is_sound(solution.state, solution.covariance):
            return None
        return Start(*_in_new_frame(solution.state, solution.covariance[INERTIAL, INERTIAL]), solution.time_offset_s)


def _in_new_frame(state: InertialState, covariance: Array) -> tuple[InertialState, Array]:
    """The frame begins here, so its yaw and position are exact."""
    fresh = _INFLATION * np.eye(15)
    fresh[POSITION] = fresh[2] = 0
    return replace(state, position=np.zeros(3)), fresh @ covariance @ fresh.T + np.diag(
        np.repeat(_MODEL_ERRORS, 3) ** 2
    )


def _is_sound(state: InertialState, covariance: Array) -> bool:
    deviations = np.sqrt(state.plain_covariance(covariance).diagonal())
    speed = float(np.linalg.norm(state.velocity))
    return bool(
        np.linalg.norm(deviations[VELOCITY]) <= 2 * _MAX_SPEED_DEVIATION + _MAX_SCALE_DEVIATION * speed
        and np.linalg.norm(deviations[ATTITUDE]) <= _MAX_TILT_DEVIATION
        and np.linalg.norm(state.gyro_bias) <= _MAX_GYRO_BIAS
        and np.linalg.norm(state.accel_bias) <= _MAX_GRAVITY_MISMATCH
    )
