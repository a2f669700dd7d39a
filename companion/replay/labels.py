"""Checks a calibration's labels against a few of the recording's images, before the replay starts.

Where the calibration does not fit as stated, and one other reading of it alone does, that reading is taken, with a
warning. Where several do, the recording is refused. A calibration that is merely inexact is left to the estimator.
"""

import logging
import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import TypeVar

import numpy as np

from companion.calibration import readings
from companion.calibration.pairing import are_swapped_by, precise_matches
from companion.calibration.placing import Cameras
from companion.calibration.readings import LEAST_MATCHES, motion_of, stereo_error_px
from drivers.errors import InputError
from drivers.recordings.bags.bag import BagRecording
from drivers.recordings.calibration.entries import second_is_on_the_left
from drivers.recordings.frames import Pictured, Shot
from drivers.recordings.recording import Recording
from drivers.samples import NS_PER_S, Array, CameraCalibration, ImuSample

log = logging.getLogger(__name__)

_MOST_LOOKS, _VOTES = 30, 3
_LOOK_AGAIN_NS = NS_PER_S  # at a dark or far scene
_FITS_PX, _CLEARLY = 0.45, 1.35  # a well calibrated real lens gives 0.2 to 0.35 px
_TURN_RAD, _LONGEST_TURN_NS = math.radians(4), NS_PER_S // 2  # from one image of a pair to the other
_FEW_TURNS, _MOST_TURNS, _TURNS_WITHIN_NS = 2, 10, 120 * NS_PER_S
_AGREES, _DISAGREES = 0.4, 0.7  # the miss of the gyro's rotation, as a share of it; its bias may give 0.3
_GYRO_REVERSED = "with the gyro's sign reversed"

_Item = TypeVar("_Item")


class Labels:
    def __init__(self, recording: Recording, cameras: Mapping[str, CameraCalibration], is_own: bool) -> None:
        """`is_own` says that the cameras are the recording's, and not the config's."""
        self.corrections: list[str] = []
        self._recording, self._names, self._cameras = recording, list(cameras), tuple(cameras.values())
        self._is_gyro_reversed = False
        if not cameras or not isinstance(recording, Pictured):
            return
        self._pictured = recording
        if len(cameras) > 1:
            self._check_pair(came_with_images=is_own and isinstance(recording, BagRecording))
        self._check_motion()

    @property
    def cameras(self) -> dict[str, CameraCalibration]:
        return dict(zip(self._names, self._cameras, strict=True))

    def corrected(self, samples: Iterator[_Item]) -> Iterator[_Item | ImuSample]:
        if not self._is_gyro_reversed:
            return samples
        return (replace(each, gyro=-each.gyro) if isinstance(each, ImuSample) else each for each in samples)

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
            errors = {name: stereo_error_px(pixels, each) for name, each in others.items()}
            fitting = [name for name in errors if errors[name] < _CLEARLY * min(errors.values()) + 0.01]
            causes = "Likely causes: the cameras are swapped, or the baseline has the wrong sign. "
            self._take("what both cameras see lies behind them", {name: others[name] for name in fitting}, causes)
            stated = stereo_error_px(pixels, self._cameras)
        others = readings.lens_readings(self._cameras)
        if stated > _FITS_PX:
            others |= readings.mount_readings(self._cameras)
        self._take_best(stated, {name: stereo_error_px(pixels, each) for name, each in others.items()}, others)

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
        if misses[""].max() < _AGREES and errors[""] <= min(errors.values()):
            return
        seen += islice(turns, _MOST_TURNS - _FEW_TURNS)
        if len(seen) < _MOST_TURNS // 2:
            return
        errors = self._lens_errors(seen)
        self._take_best(errors.pop(""), errors, readings.lens_readings(self._cameras))
        medians = {name: float(np.median(each)) for name, each in self._gyro_misses(seen).items()}
        if medians[""] > _DISAGREES:
            others = {**self._mounts(), _GYRO_REVERSED: self._cameras}
            fitting = {name: each for name, each in others.items() if medians[name] < _AGREES}
            self._take(f"the images' rotations miss the gyro's by {medians['']:.0%}", fitting)
            self._is_gyro_reversed = _GYRO_REVERSED in fitting

    def _mounts(self) -> dict[str, Cameras]:
        """Those that keep a stereo pair as well aligned as it is."""
        mounts = readings.mount_readings(self._cameras)
        if len(self._cameras) == 1 or not (looks := self._looks[0]):
            return mounts
        most_px = _CLEARLY * stereo_error_px(looks[0], self._cameras)
        return {name: each for name, each in mounts.items() if stereo_error_px(looks[0], each) < most_px}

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
            name: float(np.mean([motion_of(pixels, each[0])[1] for pixels, _ in turns]))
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
                if (
                    len(images) == 2
                    and (pixels := readings.followed(images, self._cameras[0])).shape[1] >= 2 * LEAST_MATCHES
                ):
                    yield pixels, angles - earlier[1]
                recent.clear()
                due_ns, tries = shot[0] + _LONGEST_TURN_NS // 2, tries + 1
            if tries == _MOST_LOOKS:
                return
            if shot[0] >= due_ns:
                recent.append((shot, angles))

    def _angles(self, shots: Iterable[Shot]) -> Iterator[tuple[Shot, Array]]:
        """Each with the gyro's integral up to its time."""
        imu = (each for each in self._recording.samples({}, odometry=False) if isinstance(each, ImuSample))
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
