"""Images drawn along a recording's true path, beside its real IMU."""

import logging
from bisect import bisect_left
from collections.abc import Iterator
from itertools import dropwhile, takewhile

import numpy as np
from scipy.interpolate import CubicSpline

from companion.geometry.poses import Poses
from companion.geometry.rotations import apply, matrix_from_quaternion
from companion.sim.flight import BaseFlight
from companion.sim.scenario import Scenario
from companion.sim.scene.rooms import Scene, build_scene
from companion.sim.sensors.autopilot import Period
from drivers.errors import InputError
from drivers.recordings.asl.reader import AslRecording
from drivers.recordings.asl_format import IMU, TRUTH
from drivers.recordings.calibration.reader import require_imu_pose
from drivers.samples import NS_PER_S, STANDARD_GRAVITY, Array, AutopilotSample, Calibration, Frame, Trajectory

log = logging.getLogger(__name__)

_FLOOR_BELOW_PATH_M = 0.8
_LONGEST_GAP_S = 0.5
_MIN_UPRIGHTNESS = 0.95  # the share of gravity that must lie along one axis of the truth's world


class RecordedFlight(BaseFlight):
    """It lasts while the recording has both IMU and truth. Its world has z down, and its origin at the start."""

    def __init__(
        self,
        recording: AslRecording,
        seed: int,
        calibration: Calibration | None = None,
        scenario: Scenario | None = None,
    ) -> None:
        """`calibration` replaces the recording's.

        Of a `scenario`, these apply: faults, rig errors, boxes, texture, and the camera's rate, noise and exposure.
        """
        truth = _truth_of(recording)
        period = _shared_period(recording, truth)
        calibration = _calibration_for(recording, calibration)
        super().__init__(Scenario.model_validate(scenario or Scenario()), seed, calibration, period)
        self._recording = recording
        times_s = (truth.times_ns - period.start_ns) / NS_PER_S
        self._times_s: list[float] = times_s.tolist()
        self._positions = CubicSpline(times_s, truth.positions)
        self._quaternions = CubicSpline(times_s, _without_sign_flips(truth.quaternions))
        self._down_from_world = self._find_down()
        if gaps := int((np.diff(times_s) > _LONGEST_GAP_S).sum()):
            log.warning(
                "%s: no frames are drawn in its %d gaps over %g s", recording.sensors / TRUTH, gaps, _LONGEST_GAP_S
            )

    def poses(self, times_s: Array) -> Poses:
        rotations = self._down_from_world @ matrix_from_quaternion(self._quaternions(times_s))
        return Poses(rotations, (self._positions(times_s) - self._positions(0.0)) @ self._down_from_world.T)

    def _fault_free_samples(self) -> Iterator[AutopilotSample]:
        samples = (sample for sample in self._recording.samples({}, odometry=False) if not isinstance(sample, Frame))
        begun = dropwhile(lambda sample: sample.time_ns < self.start_ns, samples)
        return takewhile(lambda sample: sample.time_ns <= self.end_ns, begun)

    def _build_scene(self) -> Scene:
        path = np.vstack([block.positions[::10] for block in self.truth_blocks()])
        room = self.scenario.scene.model_copy(update={"kind": "room"})
        return build_scene(room, path, float(path[:, 2].max()) + _FLOOR_BELOW_PATH_M, self.seed)

    def _is_known(self, time_s: float) -> bool:
        after = min(max(bisect_left(self._times_s, time_s), 1), len(self._times_s) - 1)
        earlier_s, later_s = self._times_s[after - 1 : after + 1]
        return later_s - earlier_s <= _LONGEST_GAP_S or time_s in (earlier_s, later_s)

    def _find_down(self) -> Array:
        """Finds the vertical from the mean specific force. It snaps to the nearest axis, which removes any bias."""
        rows = np.fromiter(
            ((self._period.seconds(sample.time_ns), *sample.accel) for sample in self._recording.imu()), (float, 4)
        )
        rows = rows[
            [self._times_s[0] <= time_s <= self._times_s[-1] and self._is_known(time_s) for time_s in rows[:, 0]]
        ]
        forces = apply(matrix_from_quaternion(self._quaternions(rows[:, 0])), rows[:, 1:])
        up = forces.sum(0) / max(1, len(forces))
        axis = np.abs(up).argmax()
        if abs(up[axis]) < _MIN_UPRIGHTNESS * max(float(np.linalg.norm(up)), 0.9 * STANDARD_GRAVITY):
            raise InputError(
                f"{self._recording.sensors / TRUTH}: rotated by its attitudes, the accelerometer does not point along "
                "an axis of its world. Check that the quaternions are w, x, y, z, world from body, and check its T_BS."
            )
        down = -np.sign(up[axis]) * np.eye(3)[axis]
        level = np.eye(3)[1 if axis == 0 else 0]
        return np.array([level, np.cross(down, level), down])


def _truth_of(recording: AslRecording) -> Trajectory:
    truth = recording.truth()
    if truth is None or len(truth.times_ns) < 2 or not recording.has_imu:
        raise InputError(
            f"{recording.path}: images are drawn along a recording's ground truth, beside its IMU. "
            f"Give a folder with rows in both mav0/{TRUTH} and mav0/{IMU}."
        )
    if np.median(np.diff(truth.times_ns)) > _LONGEST_GAP_S * NS_PER_S:
        raise InputError(
            f"{recording.sensors / TRUTH}: its poses are too far apart. Give {1 / _LONGEST_GAP_S:g} Hz or more."
        )
    return truth


def _shared_period(recording: AslRecording, truth: Trajectory) -> Period:
    stamps = np.fromiter((sample.time_ns for sample in recording.imu()), np.int64)
    stamps = stamps[(stamps >= truth.times_ns[0]) & (stamps <= truth.times_ns[-1])]
    if len(stamps) < 2:
        raise InputError(f"{recording.sensors / TRUTH}: its times miss the IMU's. Stamp both on one clock.")
    return Period(int(stamps[0]), int(stamps[-1]))


def _calibration_for(recording: AslRecording, given: Calibration | None) -> Calibration:
    cameras = (given.cameras if given else ()) or require_imu_pose(recording.calibration).cameras
    if not cameras:
        raise InputError(
            f"{recording.path}: it describes no camera. "
            "Name one with --set calibration=PATH: a Kalibr file, or an ASL folder that has cameras."
        )
    # The IMU is the recording's own, and so is its noise.
    return Calibration(cameras, recording.calibration.imu_noise or (given.imu_noise if given else None))


def _without_sign_flips(quaternions: Array) -> Array:
    signs = np.cumprod(np.where((quaternions[1:] * quaternions[:-1]).sum(1) < 0, -1, 1))
    return np.vstack([quaternions[:1], quaternions[1:] * signs[:, None]])
