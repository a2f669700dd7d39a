"""The latest seconds of IMU samples, cut into spans on request."""

import math
from dataclasses import dataclass, replace
from operator import sub

import numpy as np

from companion.config.schema import ImuConfig
from companion.inertial.quality import SPECTRUM_SAMPLES, ImuQuality
from drivers.samples import NS_PER_S, Array, ImuNoise, ImuSample

# Eight seconds at 1 kHz, which covers the navigation filter's history.
_KEPT_SAMPLES = 8000
_SAMPLES_PER_SPECTRUM = 16
_LEAP_S = 1.0
_LONG_GAP_S = 0.3  # over a longer one, the readings at its ends say nothing of its middle
_MAX_HELD_S = 0.03  # beyond the newest sample
_GUESS_DENSITIES = np.repeat([0.1, 1.0], 3) ** 2  # over a frame, these are 0.45 rad/s and 4.5 m/s^2
# A rate is taken over this long on either side, which keeps most vibration out of it.
RATE_REACH_S = 0.015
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
        mean: Array = self.steps_s @ self.readings / self.steps_s.sum()
        return mean


class ImuBuffer:
    def __init__(self, noise: ImuNoise, config: ImuConfig) -> None:
        self.quality = ImuQuality(noise, config)
        self._bias_walk = np.repeat([noise.gyroscope_random_walk, noise.accelerometer_random_walk], 3) ** 2
        self._times_ns = np.zeros(2 * _KEPT_SAMPLES, dtype=np.int64)
        self._readings = np.zeros((2 * _KEPT_SAMPLES, 6))
        self._densities = np.zeros((2 * _KEPT_SAMPLES, 6))
        self._count = 0
        self._since_spectrum = 0
        self._leapt_ns = 0
        self.newest_ns = 0

    def __len__(self) -> int:
        return self._count

    @property
    def oldest_ns(self) -> int:
        return int(self._times_ns[0])

    def add(self, sample: ImuSample) -> bool:
        """False for a sample that is corrupt or out of order: it then counts as a gap."""
        gyro, accel = sample.gyro.tolist(), sample.accel.tolist()
        reading = gyro + accel
        is_possible = math.hypot(*gyro) < _IMPOSSIBLE_ANGULAR_RATE and math.hypot(*accel) < _IMPOSSIBLE_FORCE
        interval_s = (sample.time_ns - self.newest_ns) / NS_PER_S if self._count else 0.0
        if (self._count and interval_s <= 0) or not is_possible:
            return False
        if interval_s > _LEAP_S and not 0 < sample.time_ns - self._leapt_ns < _LEAP_S * NS_PER_S:
            # One stamp far in the future would shut out all after it, so a leap must be confirmed by the next.
            self._leapt_ns = sample.time_ns
            return False
        if self._count == len(self._times_ns):
            for column in (self._times_ns, self._readings, self._densities):
                column[:_KEPT_SAMPLES] = column[_KEPT_SAMPLES:]
            self._count = _KEPT_SAMPLES
        self._times_ns[self._count] = self.newest_ns = int(sample.time_ns)
        self._readings[self._count] = reading
        self._densities[self._count] = self.quality.density(reading, interval_s)
        self._count += 1
        self._since_spectrum += 1
        if self._since_spectrum >= _SAMPLES_PER_SPECTRUM:
            latest = slice(max(self._count - SPECTRUM_SAMPLES, 0), self._count)
            self.quality.measure((self._times_ns[latest] - sample.time_ns) / NS_PER_S, self._readings[latest])
            self._since_spectrum = 0
            if self._count <= SPECTRUM_SAMPLES:  # the first samples came before anything was known of their noise
                self._densities[latest] = np.maximum(self._densities[latest], self.quality.steady_density)
        return True

    def usual_interval_s(self) -> float:
        """Of the last few samples, so that neither a gap nor a burst counts. Zero until there are some."""
        intervals_ns = sorted(np.diff(self._times_ns[max(self._count - 32, 0) : self._count]).tolist())
        return intervals_ns[len(intervals_ns) // 2] / NS_PER_S if len(intervals_ns) > 1 else 0.0

    def longest_gap_s(self, start_ns: int, end_ns: int) -> float:
        """The longest interval between samples that overlaps this time, counting what lies outside the buffer."""
        times_ns: list[int] = self._times_ns[self._around(start_ns, end_ns)].tolist()
        inside = max(map(sub, times_ns[1:], times_ns), default=0)
        return max(inside, self.oldest_ns - start_ns, end_ns - self.newest_ns) / NS_PER_S

    def span(self, start_ns: int, end_ns: int) -> ImuSpan:
        """Readings are interpolated between samples, and held beyond the first and the last."""
        around = self._around(start_ns, end_ns)
        times_ns, readings = self._times_ns[around].tolist(), self._readings[around]
        if len(times_ns) > 1 and times_ns[0] <= start_ns < end_ns <= times_ns[-1]:
            # The usual case: every step but the two at the ends is one whole interval.
            edges_ns = [start_ns, *times_ns[1:-1], end_ns]
            shares = np.full((len(edges_ns) - 1, 1), 0.5)
            for step in 0, -1:
                (left_ns, right_ns), (before_ns, after_ns) = (
                    each[-2:] if step else each[:2] for each in (edges_ns, times_ns)
                )
                shares[step] = (left_ns + right_ns - 2 * before_ns) / (2 * (after_ns - before_ns))
            means = readings[:-1] + shares * (readings[1:] - readings[:-1])
            steps_s = np.array(list(map(sub, edges_ns[1:], edges_ns))) / NS_PER_S
            return ImuSpan(end_ns, steps_s, means, self._densities[around][1:].copy(), self._bias_walk)
        times = (self._times_ns[around] - start_ns) / NS_PER_S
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
        times_s, forces = (self._times_ns[around] - start_ns) / NS_PER_S, self._readings[around, 3:]
        middles_s = span.steps_s.cumsum() - span.steps_s / 2 + accel_lag_s
        # The slope is centred, or its noise would be correlated with that of the readings and bias the lag.
        wanted_s = middles_s + RATE_REACH_S * np.array([[-1], [0], [1]])
        earlier, now, later = np.stack([np.interp(wanted_s, times_s, axis) for axis in forces.T], axis=-1)
        readings = np.hstack([span.readings[:, :3], now])
        slopes = self.quality.lag_visibility * (later - earlier) / (2 * RATE_REACH_S)
        return replace(span, readings=readings, accel_slopes=slopes)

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

    def _around(self, start_ns: int, end_ns: int) -> slice:
        times = self._times_ns[: self._count]
        first = max(int(times.searchsorted(start_ns, "right")) - 1, 0)
        return slice(first, min(max(int(times.searchsorted(end_ns)), first) + 1, self._count))
