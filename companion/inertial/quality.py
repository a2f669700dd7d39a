"""How far each IMU sample can be trusted: gaps, clipping and vibration become noise."""

import math
from functools import cache
from operator import mul

import numpy as np

from companion.config.schema import ImuConfig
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
_LEAST_SHARE, _MOST_SHARES = 0.5, (30.0, 1.0)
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


@cache
def _transform(count: int) -> Array:
    """Takes readings to the real and then the imaginary parts of their spectrum, less the mean and in a Hann window."""
    window = np.hanning(count)
    spectrum = np.fft.rfft((np.eye(count) - 1 / count) * window[:, None], axis=0) / math.sqrt(window @ window)
    return np.vstack([spectrum.real, spectrum.imag])


class ImuQuality:
    """Gives squared noise densities, for the gyro's three axes and then the accelerometer's."""

    def __init__(self, noise: ImuNoise, config: ImuConfig) -> None:
        self._nominal = np.repeat([noise.gyroscope_noise_density, noise.accelerometer_noise_density], 3) ** 2
        self._range = np.repeat(
            [math.radians(config.gyroscope_range_deg_s), config.accelerometer_range_g * STANDARD_GRAVITY], 3
        )
        self._extreme = _SMALLEST_RANGE.copy()
        self._never_clipped: list[float] = np.minimum(_SMALLEST_RANGE, 0.98 * self._range)[::3].tolist()
        self._density: Array = self._nominal
        # These pairs are the gyro's and the accelerometer's.
        self._least: list[float] = self._nominal[::3].tolist()
        self._vibration_density, self._floor, self._noise_share = [0.0, 0.0], [0.0, 0.0], [1.0, 1.0]
        self._folded = 0.0
        self._interval_s = 0.02
        self._vibration_variance: Array = np.zeros(6)
        self.clipped_samples = 0
        self.is_measured = False

    @property
    def vibration(self) -> float:
        """RMS acceleration above the band of real motion, in m/s^2."""
        return math.sqrt(sum(self._vibration_variance[3:].tolist()))

    def measure(self, interval_s: float, readings: Array) -> None:
        """Takes the noise floor from the spectrum of the latest readings: SPECTRUM_SAMPLES, or at first fewer."""
        count, self._interval_s = len(readings), interval_s
        parts = np.square(_transform(count).dot(readings))
        whole = parts[: count // 2 + 1] + parts[count // 2 + 1 :]
        lowest = max(min(math.ceil(_LOWEST_VIBRATION_HZ * count * interval_s), count // 4), 2)
        power, bins = whole[lowest:], len(whole) - lowest
        power.sort(axis=0)
        # The median passes over the tones; for white noise it is ln 2 of the mean.
        medians, mean = (power[(bins - 1) // 2] + power[bins // 2]).tolist(), np.add.reduce(power) / bins
        floors = [a / (2 * math.log(2)) + _TONE_SHARE * b for a, b in zip(medians, mean.tolist(), strict=True)]
        self._floor = [sum(floors[:3]) * interval_s / 3, sum(floors[3:]) * interval_s / 3]
        # An aircraft's thrust changes slowly, so what the accelerometer reads just below that band is noise too: tones
        # that a slow stream has folded down, or vibration that a low-pass filter has hidden everywhere else.
        slowest = max(math.ceil(_LOWEST_FOLDED_HZ * count * self._interval_s), 2)
        if slowest < lowest:
            folded = sum(whole[slowest:lowest, 3:].ravel().tolist()) * interval_s / (3 * (lowest - slowest))
            self._folded += (_FOLDED_GAIN if self._folded else 1) * (folded - self._folded)
            self._folded = min(self._folded, _FOLDED_SCATTER * folded)  # or a shock would last for seconds
        self._vibration_density = [self._floor[0], max(self._floor[1], _FOLDED_SHARE * self._folded)]
        self._update_density()
        self._vibration_variance = mean
        self.is_measured = True

    @property
    def steady_density(self) -> Array:
        """Of a sample that is not clipped and follows no gap."""
        return self._density

    @property
    def white_accel_density(self) -> float:
        """Squared. It is that above the band of motion, which a low-pass filter leaves quiet."""
        return max(self._floor[1], self._least[1])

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
        for sensor, surprise in enumerate(surprises.tolist()):
            if self._vibration_density[sensor] > 2 * self._least[sensor]:
                share = self._noise_share[sensor]
                wanted = 1.0 if share > 1 else _WANTED_SURPRISE
                share *= math.exp(_SHARE_GAIN * (min(surprise, _SURPRISE_LIMIT) - wanted))
                self._noise_share[sensor] = min(max(share, _LEAST_SHARE), _MOST_SHARES[sensor])
        self._update_density()

    def _update_density(self) -> None:
        gyro, accel = map(max, map(mul, self._noise_share, self._vibration_density), self._least)
        self._density = np.array((gyro, gyro, gyro, accel, accel, accel))

    def is_steady(self, rate: float, force: float, interval_s: float) -> bool:
        """Whether a reading of these magnitudes is sure to have the `steady_density`."""
        most_rate, most_force = self._never_clipped
        return rate <= most_rate and force <= most_force and interval_s <= _GAP_INTERVALS * self._interval_s

    def density(self, reading: list[float], interval_s: float) -> Array:
        """For the interval that ends with this reading."""
        density: Array = self._density
        if interval_s > _GAP_INTERVALS * self._interval_s:
            unseen = self._vibration_variance / 2 + (_UNSEEN_CHANGE * interval_s) ** 2
            density = density + unseen * interval_s
        if not self.is_steady(max(map(abs, reading[:3])), max(map(abs, reading[3:])), 0.0):
            size = np.abs(reading)
            clipped = (size > 0.98 * self._range) | (np.abs(size - self._extreme) < _RAIL_TOLERANCE)
            self._extreme = np.maximum(self._extreme, size)
            self.clipped_samples += bool(clipped.any())
            # What was cut off may be as large as what was read, and always has the same sign.
            density = density + clipped * size**2 * interval_s
        return density
