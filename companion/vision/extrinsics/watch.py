"""Checks the configured rotation of the camera against the gyro, in the first turns of a run."""

import math
from collections import deque

import numpy as np

from companion.geometry.rotations import log_so3
from companion.inertial.buffer import ImuBuffer
from companion.vision.extrinsics.fit import Gyro, Mounting, Problem
from companion.vision.extrinsics.views import PairMaker, ViewPair
from drivers.samples import NS_PER_S, Array, CameraCalibration, Image

_CORNERS = 70
_TURNS_RAD = math.radians(2.5), math.radians(15)
_LONGEST_NS = NS_PER_S // 2
_KEPT, _FEWEST, _MOST_TRIED = 8, 4, 80
_AGREES_PX = 0.35
_CONFIRMED_BY_RAD = math.radians(8)  # of agreeing turns, about each of two axes
# A poor lens model, a late camera or a moving scene misfit too. Only another mounting that fits far better counts.
_BETTER, _BETTER_SHARE, _DIFFERS = 2.5, 0.75, 0.3


class MountingWatch:
    def __init__(self, camera: CameraCalibration, imu: ImuBuffer, is_contradicted: bool = False) -> None:
        self.is_contradicted = is_contradicted
        self._imu, self._focal_px = imu, camera.intrinsics[0]
        self._configured = Mounting(camera.imu_from_camera[:3, :3], np.zeros(3), 0.0)
        self._maker = PairMaker(camera, _CORNERS)
        self._reference: tuple[int, Image] | None = None
        self._pairs: deque[tuple[ViewPair, Gyro, bool]] = deque(maxlen=_KEPT)
        self._agreed: Array = np.zeros((3, 3))
        self._tried = self._misfits = 0
        self._rival_due = _FEWEST  # that many misfits
        self._is_done = False

    def contradict(self) -> None:
        """For good, on other evidence than the images."""
        self.is_contradicted = self._is_done = True

    def look(self, time_ns: int, image: Image, gyro_bias: Array) -> None:
        """`time_ns` is on the IMU's clock."""
        if self._is_done:
            return
        if self._reference and 0 < time_ns - self._reference[0] <= _LONGEST_NS:
            first_ns, first = self._reference
            span = self._imu.span(first_ns, time_ns)
            angles = np.cumsum(np.vstack([np.zeros(3), (span.readings[:, :3] - gyro_bias) * span.steps_s[:, None]]), 0)
            if (turned := math.hypot(*angles[-1])) < _TURNS_RAD[0]:
                return
            self._maker.start(first_ns, first)
            if turned < _TURNS_RAD[1] and (pair := self._maker.follow(time_ns, image)):
                times_ns = first_ns + np.round(np.append(0, span.steps_s.cumsum()) * NS_PER_S).astype(np.int64)
                times_ns[0] += 1  # apart from the pair before
                self._add(pair, Gyro(times_ns, angles))
            self._tried += 1
            self._is_done |= self._tried >= _MOST_TRIED and not self.is_contradicted
        self._reference = time_ns, image

    def _add(self, pair: ViewPair, gyro: Gyro) -> None:
        agrees = bool(Problem([pair], gyro).misfits_rad(self._configured)[0] * self._focal_px < _AGREES_PX)
        reached = self._pairs[-1][1].angles[-1] if self._pairs else 0.0
        self._pairs.append((pair, Gyro(gyro.times_ns, gyro.angles + reached), agrees))
        self._agreed = self._agreed + agrees * np.outer(gyro.angles[-1], gyro.angles[-1])
        self._misfits += not agrees
        against = [each for each in self._pairs if not each[2]]
        if len(against) < _FEWEST:
            self._is_done = not against and np.linalg.eigvalsh(self._agreed)[1] > _CONFIRMED_BY_RAD**2
            self.is_contradicted &= not self._is_done
        elif not (agrees or self.is_contradicted) and self._misfits >= self._rival_due:
            # A fit takes as long as several frames, so after the first few they come ever more rarely.
            self._rival_due = self._misfits + 1 if self._misfits < _KEPT + _FEWEST else 2 * self._misfits
            self.is_contradicted = self._has_a_better_rival()

    def _has_a_better_rival(self) -> bool:
        pairs, gyros, agreeing = zip(*self._pairs, strict=True)
        gyro = Gyro(np.concatenate([each.times_ns for each in gyros]), np.vstack([each.angles for each in gyros]))
        problem, against = Problem(pairs, gyro), ~np.array(agreeing)
        ours = problem.refined(self._configured, holds_turn=True, holds_offset=True)
        if np.median(ours.misfits_rad[against]) * self._focal_px < _AGREES_PX:
            return False
        rival = problem.refined(problem.first_guess([0.0]), holds_offset=True)
        our_turns, its_turns = (log_so3(problem.turns(each.mounting))[against] for each in (ours, rival))
        differs = np.linalg.norm(our_turns - its_turns) > _DIFFERS * np.linalg.norm(our_turns)
        is_better = (ours.misfits_rad > _BETTER * rival.misfits_rad)[against].mean() >= _BETTER_SHARE
        return bool(differs and is_better and np.median(rival.misfits_rad) * self._focal_px < 2 * _AGREES_PX)
