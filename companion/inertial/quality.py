"""How far each IMU sample can be trusted: gaps, clipping and vibration become noise."""

import math
from functools import cache
from operator import gt

import numpy as np

from companion.config.schema import ImuConfig
from companion.geometry.quick import median
from drivers.samples import STANDARD_GRAVITY, Array, ImuNoise

SPECTRUM_SAMPLES = 64
HIGH_VIBRATION_M_S2 = 4.0  # RMS: from here on, one camera needs many seconds more to find its scale
# Below this the spectrum holds the aircraft's real motion.
_LOWEST_VIBRATION_HZ = 15.0
_LOWEST_FOLDED_HZ, _FOLDED_GAIN = 4.0, 0.15  # that band is narrow, so it is averaged over several spectra
_FOLDED_SCATTER = 8.0  # no one spectrum is this far below the mean by chance
_FOLDED_SHARE = 0.2  # of its power, as most of a folded tone still integrates to nothing
# Rotor tones integrate to nearly nothing, but a decimated stream folds some of them down to zero frequency.
_TONE_SHARE = 0.02
# Bounds and pace of the share of the vibration's power that counts as noise; see `learn`.
_LEAST_SHARE, _MOST_SHARE = 0.03, np.array([30.0, 1.0])
_SHARE_GAIN = 0.15
_WANTED_SURPRISE = 0.5
_SURPRISE_LIMIT = 4.0
# What a multirotor may do unseen in a gap: angular acceleration in rad/s^2, then jerk in m/s^3.
_UNSEEN_CHANGE = np.repeat([1.5, 5.0], 3)
_GAP_INTERVALS = 1.6
# The smallest full scales on the market: a repeated extreme beyond these is a rail.
_SMALLEST_RANGE = np.repeat([math.radians(240), 1.9 * STANDARD_GRAVITY], 3)
_RAIL_TOLERANCE = 2e-3
# The accelerometer is shaken beyond this broadband density, or if it vibrates by this much at so low a rate.
_SHAKEN_M_S2_PER_ROOT_HZ, _SHAKEN_M_S2, _SHAKEN_BELOW_HZ = 0.095, 0.5, 70.0
_window = cache(np.hanning)


class ImuQuality:
    """Gives squared noise densities, for the gyro's three axes and then the accelerometer's."""

    def __init__(self, noise: ImuNoise, config: ImuConfig) -> None:
        self._nominal = np.repeat([noise.gyroscope_noise_density, noise.accelerometer_noise_density], 3) ** 2
        self._range = np.repeat(
            [math.radians(config.gyroscope_range_deg_s), config.accelerometer_range_g * STANDARD_GRAVITY], 3
        )
        self._extreme = _SMALLEST_RANGE.copy()
        self._never_clipped = np.minimum(_SMALLEST_RANGE, 0.98 * self._range).tolist()
        self._density: Array = self._nominal
        self._vibration_density: Array = np.zeros(2)
        self._floor: Array = np.zeros(2)
        self._folded = 0.0
        self._noise_share: Array = np.ones(2)
        self._interval_s = 0.02
        self._vibration_variance: Array = np.zeros(6)
        self.clipped_samples = 0
        self.is_measured = False

    @property
    def vibration(self) -> float:
        """RMS acceleration above the band of real motion, in m/s^2."""
        return math.sqrt(self._vibration_variance[3:].sum())

    def measure(self, times_s: Array, readings: Array) -> None:
        """Takes the noise floor from the spectrum of the latest readings: SPECTRUM_SAMPLES, or at first fewer."""
        count, window = len(readings), _window(len(readings))
        self._interval_s = median(times_s[1:] - times_s[:-1])
        spectrum = np.fft.rfft((readings - readings.mean(0)) * window[:, None], axis=0)
        lowest = max(min(math.ceil(_LOWEST_VIBRATION_HZ * count * self._interval_s), count // 4), 2)
        whole = np.abs(spectrum) ** 2 * (self._interval_s / (window @ window))
        power = whole[lowest:]
        # The median passes over the tones; for white noise it is ln 2 of the mean.
        ordered = np.sort(power, axis=0)
        floor = (ordered[(len(power) - 1) // 2] + ordered[len(power) // 2]) / (2 * math.log(2))
        mean = power.mean(0)
        self._floor = (floor + _TONE_SHARE * mean).reshape(2, 3).mean(1)
        # An aircraft's thrust changes slowly, so what the accelerometer reads just below that band is noise too: tones
        # that a slow stream has folded down, or vibration that a low-pass filter has hidden everywhere else.
        slowest = max(math.ceil(_LOWEST_FOLDED_HZ * count * self._interval_s), 2)
        if slowest < lowest:
            folded = float(whole[slowest:lowest, 3:].mean())
            self._folded += (_FOLDED_GAIN if self._folded else 1) * (folded - self._folded)
            self._folded = min(self._folded, _FOLDED_SCATTER * folded)  # or a shock would last for seconds
        self._vibration_density = np.maximum(self._floor, [0.0, _FOLDED_SHARE * self._folded])
        self._update_density()
        self._vibration_variance = mean / self._interval_s
        self.is_measured = True

    @property
    def steady_density(self) -> Array:
        """Of a sample that is not clipped and follows no gap."""
        return self._density

    @property
    def white_accel_density(self) -> float:
        """Squared. It is that above the band of motion, which a low-pass filter leaves quiet."""
        return float(max(self._floor[1], self._nominal[3]))

    @property
    def is_shaken(self) -> bool:
        """Whether its noise outweighs the accelerations of gentle flight."""
        aliases = self.vibration > _SHAKEN_M_S2 and self._interval_s > 1 / _SHAKEN_BELOW_HZ
        return aliases or self.white_accel_density > _SHAKEN_M_S2_PER_ROOT_HZ**2

    def learn(self, surprises: Array) -> None:
        """Takes a frame's corrections of attitude and velocity, squared, over what the filter expected of them.

        Vibration that is sampled fast enough is real motion and integrates truly; aliased, it is noise. The two have
        the same spectrum, and only the camera can tell them apart. Until it has, all of it counts as noise. Tones that
        have folded into the band of motion show in no spectrum, so the gyro's noise may also grow beyond that. The
        accelerometer's may not, because a wrong scale would then pass for noise.
        """
        shaking = self._vibration_density > 2 * self._nominal[::3]
        wanted = np.where(self._noise_share > 1, 1.0, _WANTED_SURPRISE)
        change = _SHARE_GAIN * shaking * (np.minimum(surprises, _SURPRISE_LIMIT) - wanted)
        self._noise_share = np.clip(self._noise_share * np.exp(change), _LEAST_SHARE, _MOST_SHARE)
        self._update_density()

    def _update_density(self) -> None:
        self._density = np.maximum(self._nominal, np.repeat(self._noise_share * self._vibration_density, 3))

    def density(self, reading: list[float], interval_s: float) -> Array:
        """For the interval that ends with this reading."""
        density: Array = self._density
        if interval_s > _GAP_INTERVALS * self._interval_s:
            unseen = self._vibration_variance / 2 + (_UNSEEN_CHANGE * interval_s) ** 2
            density = density + unseen * interval_s
        if any(map(gt, map(abs, reading), self._never_clipped)):
            size = np.abs(reading)
            clipped = (size > 0.98 * self._range) | (np.abs(size - self._extreme) < _RAIL_TOLERANCE)
            self._extreme = np.maximum(self._extreme, size)
            self.clipped_samples += bool(clipped.any())
            # What was cut off may be as large as what was read, and always has the same sign.
            density = density + clipped * size**2 * interval_s
        return density
