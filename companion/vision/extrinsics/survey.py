"""Gathers views and gyro readings while the aircraft is waved about, and finds the mounting from them."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid

from companion.vision.extrinsics.fit import OFFSET, ROTATION, GyroAngles, MountingProblem, PairTracker, ViewPair
from companion.vision.pausing import finished
from drivers.samples import NS_PER_S, Array, CameraCalibration, Frame, ImuSample

LARGEST_OFFSET_S = 0.3  # the range searched, which covers a camera that buffers several frames
_CORNERS = 120  # about as many as the tracker follows
_SPANS_NS = 80_000_000, 340_000_000  # of a pair: long enough to show a rotation, and short enough to keep the corners
_MIN_PAIRS, _MAX_PAIRS = 30, 600  # enough for the scatter to give a covariance, and few enough to solve in seconds
_MAX_IMU_GAP_NS = NS_PER_S // 10  # the gyro cannot be interpolated over more


@dataclass(frozen=True, slots=True, eq=False)
class Surveyed:
    imu_from_camera: Array  # 3x3
    time_offset_s: float
    turn_deviation: float  # about the least certain axis
    weakest_axis: Array  # on the IMU's axes
    offset_deviation_s: float
    misfit_px: float


class Survey:
    def __init__(self, camera: CameraCalibration) -> None:
        self.frames = 0
        self._focal_px, self._tracker = camera.intrinsics[0], PairTracker(camera, _CORNERS)
        self._pairs: list[ViewPair] = []
        self._imu: list[ImuSample] = []

    def add(self, sample: ImuSample | Frame) -> None:
        if isinstance(sample, ImuSample):
            if np.isfinite(sample.gyro).all() and (not self._imu or sample.time_ns > self._imu[-1].time_ns):
                self._imu.append(sample)
            return
        span_ns = sample.time_ns - self._tracker.first_ns
        pair = (
            self._tracker.follow(sample.time_ns, sample.images[0]) if self.frames and 0 < span_ns < NS_PER_S else None
        )
        if pair and span_ns >= _SPANS_NS[0]:
            self._pairs.append(pair)
        if pair is None or span_ns >= _SPANS_NS[1]:
            self._tracker.start(sample.time_ns, sample.images[0])
        self.frames += 1

    def solve(self) -> Surveyed | None:
        """None if there are too few pairs of views with the IMU around them."""
        times_ns = np.array([each.time_ns for each in self._imu], np.int64)
        pairs = [each for each in self._pairs if _is_covered(each, times_ns)]
        if len(pairs) < _MIN_PAIRS:
            return None
        rates, times_s = np.array([each.gyro for each in self._imu]), (times_ns - times_ns[0]) / NS_PER_S
        gyro = GyroAngles(times_ns, cumulative_trapezoid(rates, times_s, axis=0, initial=0))
        rough = MountingProblem(pairs[:: math.ceil(len(pairs) / 120)], gyro)
        guess = finished(rough.first_guess(np.arange(-LARGEST_OFFSET_S, LARGEST_OFFSET_S, 0.01).tolist()))
        whole = MountingProblem(pairs[:: math.ceil(len(pairs) / _MAX_PAIRS)], gyro)
        fit = finished(whole.refined(finished(rough.refined(guess)).mounting))
        variances, axes = np.linalg.eigh(fit.covariance[ROTATION, ROTATION])
        return Surveyed(
            fit.mounting.imu_from_camera,
            fit.mounting.time_offset_s,
            math.sqrt(variances[-1]),
            axes[:, -1],
            math.sqrt(fit.covariance[OFFSET, OFFSET]),
            self._focal_px * float(np.median(fit.errors_rad)),
        )


def _is_covered(pair: ViewPair, times_ns: np.ndarray) -> bool:
    margin_ns = round(LARGEST_OFFSET_S * NS_PER_S)
    first, last = times_ns.searchsorted([pair.first_ns - margin_ns, pair.second_ns + margin_ns])
    return bool(first > 0 and last < len(times_ns) and np.diff(times_ns[first - 1 : last + 1]).max() < _MAX_IMU_GAP_NS)
