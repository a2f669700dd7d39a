"""Checks a calibration's labels and the IMU's signs against a few of the recording's images, before a replay.

Where the calibration does not fit as stated, and one other reading of it alone does, that reading is taken, with a
warning. Where several do, the recording is refused. A calibration that is merely inexact is left to the estimator.
"""

import logging
import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import islice
from typing import TypeVar

import numpy as np
from scipy.spatial.transform import Rotation

from companion.calibration import readings
from companion.calibration.pairing import are_swapped_by, precise_matches
from companion.calibration.placing import Cameras
from companion.calibration.readings import LEAST_MATCHES, motion_of, stereo_error_px
from drivers.errors import InputError
from drivers.recordings.bags.bag import BagRecording
from drivers.recordings.calibration.entries import second_is_on_the_left
from drivers.recordings.frames import Pictured, Shot
from drivers.recordings.orientations import OPPOSED, force_agreement
from drivers.recordings.recording import Recording
from drivers.samples import NS_PER_S, Array, CameraCalibration, ImuSample, Trajectory

log = logging.getLogger(__name__)

_MOST_LOOKS, _VOTES = 30, 3
_LOOK_AGAIN_NS = NS_PER_S  # at a dark or far scene
_FITS_PX, _CLEARLY = 0.4, 1.35  # a well calibrated real lens gives 0.2 to 0.35 px
_UNALIGNED_PX = 0.9  # most matches are then off by the worst that is counted
_TURN_RAD, _LONGEST_TURN_NS = math.radians(4), NS_PER_S // 2  # from one image of a pair to the other
_STILL_PX = 1.0
_FEW_TURNS, _MOST_TURNS, _TURNS_WITHIN_NS = 2, 10, 120 * NS_PER_S
_AGREES, _DISAGREES = 0.4, 0.6  # the miss of the gyro's rotation, as a share of it; its bias may give 0.3
_ROWS_FOR_GRAVITY, _TRACK_STEP_NS, _TRACK_STEPS = 100, NS_PER_S // 11, 60
_GYRO_REVERSED = "with the gyro's sign reversed"

_Item = TypeVar("_Item")


class Labels:
    def __init__(self, recording: Recording, cameras: Mapping[str, CameraCalibration], is_own: bool) -> None:
        """`is_own` says that the cameras are the recording's, and not the config's."""
        self.corrections: list[str] = []
        self.doubts: list[str] = []  # what a sound rig may show too, and so gets no warning
        self._recording, self._names, self._cameras = recording, list(cameras), tuple(cameras.values())
        self._gyro_sign = self._accel_sign = 1
        self._turned_ns: int | None = None  # when the first rotation began
        if not cameras or not isinstance(recording, Pictured):
            return
        self._pictured = recording
        if len(cameras) > 1:
            self._check_pair(came_with_images=is_own and isinstance(recording, BagRecording))
        self._check_motion()
        self._check_gravity()

    @property
    def cameras(self) -> dict[str, CameraCalibration]:
        return dict(zip(self._names, self._cameras, strict=True))

    def corrected(self, samples: Iterator[_Item]) -> Iterator[_Item | ImuSample]:
        if self._gyro_sign == self._accel_sign == 1:
            return samples
        return (
            ImuSample(each.time_ns, self._gyro_sign * each.gyro, self._accel_sign * each.accel)
            if isinstance(each, ImuSample)
            else each
            for each in samples
        )

    def _imu(self) -> Iterator[ImuSample]:
        return (each for each in self._recording.samples({}, odometry=False) if isinstance(each, ImuSample))

    def _check_pair(self, came_with_images: bool) -> None:
        looks, is_swapped = self._looks
        if not looks:
            return
        pixels = np.concatenate(looks, axis=1)
        stated = stereo_error_px(pixels, self._cameras)
        if is_swapped:
            # A driver that puts its second camera on the left has given the baseline the wrong sign.
            trusts_first = came_with_images and second_is_on_the_left(*(each.imu_from_camera for each in self._cameras))
            others = readings.swapped_readings(self._cameras, trusts_first)
            others |= {} if trusts_first else self._pair_mounts(pixels, _FITS_PX)
            errors = {name: stereo_error_px(pixels, each) for name, each in others.items()}
            best_px = min(errors.values())
            fitting = [name for name in errors if errors[name] < _CLEARLY * best_px + 0.01 or best_px > _FITS_PX]
            causes = (
                "Likely causes: the cameras are swapped, the baseline has the wrong sign, or one camera is rotated "
                "towards the side by degrees. "
            )
            seen = "what both cameras see lies behind them, as for a swapped pair"
            self._take(seen, {name: others[name] for name in fitting}, causes)
            stated = stereo_error_px(pixels, self._cameras)
        others = readings.lens_readings(self._cameras)
        if stated > _FITS_PX:
            others |= self._pair_mounts(pixels, _FITS_PX)
        self._take_best(stated, {name: stereo_error_px(pixels, each) for name, each in others.items()}, others)

    def _pair_mounts(self, pixels: Array, most_px: float) -> dict[str, Cameras]:
        """The readings of the mount that keep these stereo matches aligned, and in front of the cameras."""
        return {
            name: each
            for name, each in readings.mount_readings(self._cameras).items()
            if stereo_error_px(pixels, each) < most_px and not are_swapped_by(pixels, each)
        }

    @cached_property
    def _looks(self) -> tuple[list[Array], bool]:
        """The stereo matches of a few frames, and whether they put the scene behind the cameras."""
        looks, votes, tries, due_ns = list[Array](), 0, 0, -math.inf
        for shot in self._pictured.shots(self._names):
            frame = next(self._pictured.frames(self.cameras, [shot]), None) if shot[0] >= due_ns else None
            if frame is None or len(frame.images) < 2:
                continue
            pixels = precise_matches(frame.images, self._cameras)
            looks += [pixels] * (pixels.shape[1] >= LEAST_MATCHES)
            verdict = are_swapped_by(pixels, self._cameras)
            votes, tries, due_ns = votes + bool(verdict), tries + 1, shot[0] + (0 if verdict else _LOOK_AGAIN_NS)
            is_settled = verdict is False and (len(looks) >= _VOTES or self._fits_best(pixels))
            if is_settled or votes == _VOTES or tries == _MOST_LOOKS:
                break
        return looks, votes == _VOTES

    def _fits_best(self, pixels: Array) -> bool:
        others = (stereo_error_px(pixels, each) for each in readings.lens_readings(self._cameras).values())
        return stereo_error_px(pixels, self._cameras) <= min([_FITS_PX, *others])

    def _check_motion(self) -> None:
        """The first camera against the gyro. Two turns are enough, if nothing in them is amiss."""
        turns = self._turns()
        seen = list(islice(turns, _FEW_TURNS))
        if len(seen) < _FEW_TURNS:
            return
        misses, errors = self._gyro_misses(seen), self._lens_errors(seen)
        if misses[""].mean() < _AGREES and errors[""] <= 1.1 * min(errors.values()):
            return
        seen += islice(turns, _MOST_TURNS - _FEW_TURNS)
        if len(seen) < _MOST_TURNS // 2:
            return
        errors = self._lens_errors(seen)
        self._take_best(errors.pop(""), errors, readings.lens_readings(self._cameras))
        misses = self._gyro_misses(seen)
        # By the mean, as wrong axes show only in the rotations that are about them.
        if (stated := misses[""].mean()) > _DISAGREES:
            others = {**self._mounts(), _GYRO_REVERSED: self._cameras}
            fitting = {
                name: each
                for name, each in others.items()
                if np.median(misses[name]) < _AGREES and 2 * misses[name].mean() < stated
            }
            self._take(f"the images' rotations miss the gyro's by {stated:.0%}", fitting)
            self._gyro_sign = -1 if _GYRO_REVERSED in fitting else 1

    def _check_gravity(self) -> None:
        """An accelerometer with the wrong sign makes the camera seem upside down. Only motion tells whether it is."""
        camera_from_imu = self._cameras[0].imu_from_camera[:3, :3].T
        up = camera_from_imu @ sum((each.accel for each in islice(self._imu(), _ROWS_FOR_GRAVITY)), np.zeros(3))
        if up[1] + up[2] <= 0:
            return
        if self._turned_ns is None or len(self._cameras) == 1:
            self.doubts.append(
                "by the accelerometer, the camera starts upside down or looks up. If it does not, the likely causes "
                "are a wrong mounting, or an accelerometer with the wrong sign"
            )
            return
        agreement = force_agreement(self._stereo_track(self._turned_ns), camera_from_imu, self._imu())
        if agreement < -OPPOSED:
            seen = f"the camera seems upside down, and its acceleration correlates with the IMU's by {agreement:.2f}"
            self._take(seen, {"with the accelerometer's sign reversed": self._cameras})
            self._accel_sign = -1

    def _stereo_track(self, start_ns: int) -> Trajectory:
        """The first camera's, for some seconds or until it is lost."""
        stamps, poses, before = list[int](), [np.eye(4)], None
        for shot in self._pictured.shots(self._names):
            due_ns = stamps[-1] + _TRACK_STEP_NS if stamps else start_ns
            if shot[0] < due_ns or len(shot[1]) < len(self._recording.camera_names):
                continue
            frame = next(self._pictured.frames(self.cameras, [shot]), None)
            if frame is None or len(frame.images) < 2 or len(stamps) == _TRACK_STEPS:
                break
            if before:
                if (step := readings.stereo_step(before.images, frame.images[0], self._cameras)) is None:
                    break
                poses.append(poses[-1] @ step)
            before = frame
            stamps.append(shot[0])
        matrices = np.array(poses)
        times_ns = np.array(stamps, np.int64) + round(self._cameras[0].time_offset_s * NS_PER_S)
        return Trajectory(
            times_ns, matrices[:, :3, 3], Rotation.from_matrix(matrices[:, :3, :3]).as_quat(scalar_first=True)
        )

    def _mounts(self) -> dict[str, Cameras]:
        """Those that keep a stereo pair as well aligned as it is."""
        if len(self._cameras) == 1 or not (looks := self._looks[0]):
            return readings.mount_readings(self._cameras)
        return self._pair_mounts(looks[0], min(_CLEARLY * stereo_error_px(looks[0], self._cameras), _UNALIGNED_PX))

    def _gyro_misses(self, turns: Sequence[tuple[Array, Array]]) -> dict[str, Array]:
        """By reading, where the stated one has no name."""
        by_images = np.array([motion_of(pixels, self._cameras[0])[0] for pixels, _ in turns])
        by_gyro = np.array([rotation for _, rotation in turns])
        mounts = {"": self._cameras, **readings.mount_readings(self._cameras)}
        on_imu = {name: by_images @ each[0].imu_from_camera[:3, :3].T for name, each in mounts.items()}
        on_imu[_GYRO_REVERSED] = -on_imu[""]
        return {
            name: np.linalg.norm(each - by_gyro, axis=1) / np.linalg.norm(by_gyro, axis=1)
            for name, each in on_imu.items()
        }

    def _lens_errors(self, turns: Sequence[tuple[Array, Array]]) -> dict[str, float]:
        """A pair's lenses are already judged, and better, by its two views."""
        if len(self._cameras) > 1:
            return {"": 0.0}
        lenses = {"": self._cameras, **readings.lens_readings(self._cameras)}
        return {
            name: float(np.median([motion_of(pixels, each[0])[1] for pixels, _ in turns]))
            for name, each in lenses.items()
        }

    def _turns(self) -> Iterator[tuple[Array, Array]]:
        """The first camera's matches across a rotation of a few degrees, and the gyro's rotation vector for it."""
        recent: deque[tuple[Shot, Array]] = deque()
        due_ns, tries = -math.inf, 0
        for shot, angles in self._angles(self._pictured.shots(self._names)):
            while recent and shot[0] - recent[0][0][0] > _LONGEST_TURN_NS:
                recent.popleft()
            turned = (each for each in reversed(recent) if math.dist(angles, each[1]) > _TURN_RAD)
            if earlier := next(turned, None):
                shots = [(time_ns, pictures[:1]) for time_ns, pictures in (earlier[0], shot)]
                images = [frame.images[0] for frame in self._pictured.frames(self.cameras, shots)]
                pixels = readings.followed(images, self._cameras[0]) if len(images) == 2 else np.empty((2, 0, 2))
                # A frozen image fits any lens and any motion.
                if (np.linalg.norm(pixels[1] - pixels[0], axis=1) > _STILL_PX).sum() >= 2 * LEAST_MATCHES:
                    self._turned_ns = self._turned_ns or earlier[0][0]
                    yield pixels, angles - earlier[1]
                recent.clear()
                due_ns, tries = shot[0] + _LONGEST_TURN_NS // 2, tries + 1
            if tries == _MOST_LOOKS:
                return
            if shot[0] >= due_ns:
                recent.append((shot, angles))

    def _angles(self, shots: Iterable[Shot]) -> Iterator[tuple[Shot, Array]]:
        """Each with the gyro's integral up to its time."""
        imu = self._imu()
        latest, angles, offset_ns = next(imu, None), np.zeros(3), self._cameras[0].time_offset_s * NS_PER_S
        end_ns = self._recording.start_ns + _TURNS_WITHIN_NS
        for shot in shots:
            while latest and latest.time_ns - shot[0] < offset_ns and (following := next(imu, None)):
                latest, angles = following, angles + following.gyro * (following.time_ns - latest.time_ns) / NS_PER_S
            if latest is None or shot[0] > end_ns:
                return
            yield shot, angles

    def _take_best(self, stated_px: float, errors_px: Mapping[str, float], others: Mapping[str, Cameras]) -> None:
        best_px = min(errors_px.values(), default=math.inf)
        if best_px < _FITS_PX and _CLEARLY * best_px + 0.02 < stated_px:
            # Readings that fit equally well here differ by less than the images can show.
            best = min(errors_px, key=errors_px.__getitem__)
            seen = f"matches lie {stated_px:.2f} px from their epipolar lines, where {best_px:.2f} px is possible"
            self._take(seen, {best: others[best]})

    def _take(self, seen: str, fitting: Mapping[str, Cameras], causes: str = "") -> None:
        seen = f"with the calibration as stated, {seen}"
        if len(fitting) > 1:
            raise InputError(
                f"{self._recording.path}: {seen}. The images fit it {', or '.join(fitting)}, and do not tell which is "
                f"right. {causes}Correct the calibration, or run `companion calibrate`."
            )
        for name, cameras in fitting.items():
            self._cameras = cameras
            self.corrections.append(f"{seen}, so it is read {name}")
            log.warning("%s: %s", self._recording.path, self.corrections[-1])
