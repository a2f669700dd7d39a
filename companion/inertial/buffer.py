"""The latest seconds of IMU samples, cut into spans on request."""

import math
import struct
from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from operator import sub

import numpy as np

from companion.config.schema import ImuConfig
from companion.inertial.quality import SPECTRUM_SAMPLES, ImuQuality
from drivers.samples import NS_PER_S, Array, ImuNoise, ImuSample

# Eight seconds at 1 kHz, which covers the navigation filter's history.
_KEPT_SAMPLES = 8000
_SAMPLES_PER_SPECTRUM = 16
_ROW = struct.Struct("6d")  # packs a reading into the array faster than an assignment does
_LEAP_S = 1.0
_CLEAR_CHANGE_CHI_SQUARE = 16.0  # the 99.9 % point, with three degrees of freedom
_LONG_GAP_S = 0.3  # over a longer one, the readings at its ends say nothing of its middle
_MAX_HELD_S = 0.03  # beyond the newest sample
_GUESS_DENSITIES = np.repeat([0.1, 1.0], 3) ** 2  # over a frame, these are 0.45 rad/s and 4.5 m/s^2
# A rate is taken over this long on either side, which keeps most vibration out of it.
RATE_REACH_S = 0.015
_REACHES_S = RATE_REACH_S * np.array([[-1], [0], [1]])
# Beyond any flight IMU's full scale, in rad/s and m/s^2: such a reading is corrupt.
_IMPOSSIBLE_ANGULAR_RATE, _IMPOSSIBLE_FORCE = 100.0, 1000.0


@dataclass(frozen=True, slots=True, eq=False)
class ImuSpan:
    """N steps, each with its mean reading and squared noise density: gyro first, then accelerometer."""

    end_ns: int
    steps_s: Array  # (N,)
    readings: Array  # (N, 6)
    densities: Array  # (N, 6)
    bias_walk: Array  # (6,), squared
    accel_slopes: Array | None = None  # (N, 3): how the accelerometer's readings change with its assumed lag

    def mean(self) -> Array:
        mean: Array = self.steps_s.dot(self.readings) / sum(self.steps_s.tolist())
        return mean


class ImuBuffer:
    def __init__(self, noise: ImuNoise, config: ImuConfig) -> None:
        self.quality = ImuQuality(noise, config)
        self._bias_walk = np.repeat([noise.gyroscope_random_walk, noise.accelerometer_random_walk], 3) ** 2
        self._times_ns: list[int] = []
        self._readings = np.zeros((2 * _KEPT_SAMPLES, 6))
        self._densities = np.zeros((2 * _KEPT_SAMPLES, 6))
        self._since_spectrum = 0
        self._leapt_ns = 0
        self.newest_ns = 0

    def __len__(self) -> int:
        return len(self._times_ns)

    @property
    def oldest_ns(self) -> int:
        return self._times_ns[0] if self._times_ns else 0

    def add(self, sample: ImuSample) -> bool:
        """False for a sample that is corrupt or out of order: it then counts as a gap."""
        gyro, accel = sample.gyro.tolist(), sample.accel.tolist()
        rate, force, time_ns, count = math.hypot(*gyro), math.hypot(*accel), int(sample.time_ns), len(self._times_ns)
        interval_s = (time_ns - self.newest_ns) / NS_PER_S if count else 0.0
        if (count and interval_s <= 0) or not (rate < _IMPOSSIBLE_ANGULAR_RATE and force < _IMPOSSIBLE_FORCE):
            return False
        if interval_s > _LEAP_S and not 0 < time_ns - self._leapt_ns < _LEAP_S * NS_PER_S:
            # One stamp far in the future would shut out all after it, so a leap must be confirmed by the next.
            self._leapt_ns = time_ns
            return False
        if count == 2 * _KEPT_SAMPLES:
            for column in (self._readings, self._densities):
                column[:_KEPT_SAMPLES] = column[_KEPT_SAMPLES:]
            del self._times_ns[:_KEPT_SAMPLES]
            count = _KEPT_SAMPLES
        self._times_ns.append(time_ns)
        self.newest_ns, quality = time_ns, self.quality
        _ROW.pack_into(self._readings.data, count * _ROW.size, *gyro, *accel)
        is_steady = quality.is_steady(rate, force, interval_s)
        self._densities[count] = quality.steady_density if is_steady else quality.density(gyro + accel, interval_s)
        self._since_spectrum += 1
        if self._since_spectrum >= _SAMPLES_PER_SPECTRUM:
            self._measure()
        return True

    def usual_interval_s(self) -> float:
        """Of the last few samples, so that neither a gap nor a burst counts. Zero until there are some."""
        return self._median_interval_s(32) if len(self._times_ns) > 2 else 0.0

    def longest_gap_s(self, start_ns: int, end_ns: int) -> float:
        """The longest interval between samples that overlaps this time, counting what lies outside the buffer."""
        times_ns = self._times_ns[self._around(start_ns, end_ns)]
        inside: int = max(map(sub, times_ns[1:], times_ns), default=0)
        return max(inside, self.oldest_ns - start_ns, end_ns - self.newest_ns) / NS_PER_S

    def span(self, start_ns: int, end_ns: int) -> ImuSpan:
        """Readings are interpolated between samples, and held beyond the first and the last."""
        around = self._around(start_ns, end_ns)
        times_ns, readings = self._times_ns[around], self._readings[around]
        if len(times_ns) > 1 and times_ns[0] <= start_ns < end_ns <= times_ns[-1]:
            # The usual case: every step but the two at the ends is one whole interval.
            means, edges_ns = (readings[:-1] + readings[1:]) * 0.5, [start_ns, *times_ns[1:-1], end_ns]
            for step, cut_ns in (0, start_ns - times_ns[0]), (len(means) - 1, end_ns - times_ns[-1]):
                if cut_ns:
                    share = cut_ns / (2 * (times_ns[step + 1] - times_ns[step]))
                    means[step] += share * (readings[step + 1] - readings[step])
            steps_s = np.fromiter(map(sub, edges_ns[1:], edges_ns), float, len(means)) / NS_PER_S
            densities = self._densities[around.start + 1 : around.stop].copy()
            return ImuSpan(end_ns, steps_s, means, densities, self._bias_walk)
        times = (np.array(times_ns) - start_ns) / NS_PER_S
        duration = (end_ns - start_ns) / NS_PER_S
        edges = np.concatenate([[0.0], times[(times > 0) & (times < duration)], [duration]])
        place = np.interp((edges[1:] + edges[:-1]) / 2, times, np.arange(len(times)))
        before = place.astype(int)
        after = np.minimum(before + 1, len(times) - 1)
        means = readings[before] + (place - before)[:, None] * (readings[after] - readings[before])
        return ImuSpan(end_ns, edges[1:] - edges[:-1], means, self._densities[around][after], self._bias_walk)

    def lagged_span(self, start_ns: int, end_ns: int, accel_lag_s: float) -> ImuSpan:
        """For an accelerometer whose readings are older than the gyro's, as behind a slower low-pass filter."""
        span, lag_ns = self.span(start_ns, end_ns), round(accel_lag_s * NS_PER_S)
        reach_ns = round(RATE_REACH_S * NS_PER_S)
        around = self._around(start_ns + lag_ns - reach_ns, end_ns + lag_ns + reach_ns)
        times_s, forces = (np.array(self._times_ns[around]) - start_ns) / NS_PER_S, self._readings[around, 3:]
        middles_s = span.steps_s.cumsum() - span.steps_s / 2 + accel_lag_s
        # The slope is centred, or its noise would be correlated with that of the readings and bias the lag.
        wanted_s, values = middles_s + _REACHES_S, np.empty((3, len(middles_s), 3))
        for axis in range(3):
            values[..., axis] = np.interp(wanted_s, times_s, forces[:, axis])
        earlier, span.readings[:, 3:], later = values[0], values[1], values[2]
        slopes = (later - earlier) / (2 * RATE_REACH_S)
        # Noise in the slopes would still pull the lag, so they count only as far as they stand clear of it.
        change, noise = span.steps_s @ slopes, self.quality.white_accel_density / RATE_REACH_S
        slopes *= max(1 - _CLEAR_CHANGE_CHI_SQUARE * noise / max(change @ change, 1e-12), 0.0)
        return ImuSpan(end_ns, span.steps_s, span.readings, span.densities, span.bias_walk, slopes)

    def is_in_gap(self, start_ns: int, end_ns: int | None = None) -> bool:
        """Whether this time has no samples to interpolate between: it is past the newest, or in a long gap."""
        end_ns = start_ns if end_ns is None else end_ns
        return end_ns - self.newest_ns > _MAX_HELD_S * NS_PER_S or self.longest_gap_s(start_ns, end_ns) > _LONG_GAP_S

    def guessed_span(self, start_ns: int, end_ns: int, reading: Array) -> ImuSpan:
        """Stands in for the samples in a gap, with the noise of all that an aircraft may do unseen."""
        step_s = (end_ns - start_ns) / NS_PER_S
        return ImuSpan(end_ns, np.array([step_s]), reading[None], _GUESS_DENSITIES[None], self._bias_walk)

    def gyro_at(self, time_ns: int) -> Array:
        """Averaged over 20 ms, to keep vibration out of it."""
        return self.span(time_ns - 10_000_000, time_ns + 10_000_000).mean()[:3]

    def _measure(self) -> None:
        count, self._since_spectrum = len(self._times_ns), 0
        latest = slice(max(count - SPECTRUM_SAMPLES, 0), count)
        self.quality.measure(self._median_interval_s(SPECTRUM_SAMPLES), self._readings[latest])
        if count <= SPECTRUM_SAMPLES:  # the first samples came before anything was known of their noise
            self._densities[latest] = np.maximum(self._densities[latest], self.quality.steady_density)

    def _median_interval_s(self, samples: int) -> float:
        times_ns = self._times_ns[-samples:]
        intervals_ns: list[int] = sorted(map(sub, times_ns[1:], times_ns))
        return intervals_ns[len(intervals_ns) // 2] / NS_PER_S

    def _around(self, start_ns: int, end_ns: int) -> slice:
        times_ns = self._times_ns
        first = max(bisect_right(times_ns, start_ns) - 1, 0)
        return slice(first, min(bisect_left(times_ns, end_ns, first) + 1, len(times_ns)))
