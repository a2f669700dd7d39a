"""What `vo` knows from other sensors: attitude, barometric altitude, range, and the navigation tier's velocity."""

from collections import deque

import numpy as np

from companion.geometry.rotations import level_from_down
from companion.inertial.atmosphere import PRESSURE_RANGE_PA, pressure_altitude
from companion.inertial.buffer import ImuBuffer
from companion.inertial.propagation import carried_attitude
from companion.inertial.state import VELOCITY
from companion.vision.ranging import Rangefinder
from drivers.samples import NS_PER_S, Array, AttitudeSample, BaroSample, OdometrySeed

_MAX_AGE_NS = 6 * NS_PER_S // 10  # rides out a lost message, and is short enough for the gyro to bridge
_BARO_MEAN_NS = NS_PER_S // 4  # on either side of a frame, to average out the baro's noise


class Aiding:
    def __init__(self, imu: ImuBuffer, rangefinder: Rangefinder) -> None:
        self.rangefinder = rangefinder
        self.seed: OdometrySeed | None = None
        self._imu = imu
        self._attitude: AttitudeSample | None = None
        self._altitudes: deque[tuple[int, float]] = deque(maxlen=50)

    @property
    def gyro_bias(self) -> Array:
        return self.seed.gyro_bias if self.seed else np.zeros(3)

    def add(self, sample: AttitudeSample | BaroSample | OdometrySeed) -> None:
        if isinstance(sample, BaroSample):
            if PRESSURE_RANGE_PA[0] < sample.pressure_pa < PRESSURE_RANGE_PA[1]:
                self._altitudes.append((sample.time_ns, pressure_altitude(sample.pressure_pa)))
        elif isinstance(sample, AttitudeSample):
            self._attitude = sample if np.isfinite(sample.ned_from_imu).all() else None
        elif np.isfinite(sample.covariance).all():
            self.seed = sample

    def attitude(self, time_ns: int) -> Array | None:
        """The autopilot's attitude. Its tilt comes from the accelerometer, so it is independent of our output."""
        sample = self._attitude
        return self._propagated(sample.ned_from_imu, sample.time_ns, time_ns) if sample else None

    def best_attitude(self, time_ns: int) -> Array:
        attitude = self.attitude(time_ns)
        if attitude is None and self.seed:
            attitude = self._propagated(self.seed.ned_from_imu, self.seed.time_ns, time_ns)
        return (
            level_from_down(-self._imu.span(time_ns - _MAX_AGE_NS, time_ns).mean()[3:])
            if attitude is None
            else attitude
        )

    def altitude_m(self, time_ns: int) -> float | None:
        near = [altitude for each_ns, altitude in self._altitudes if abs(each_ns - time_ns) <= _BARO_MEAN_NS]
        return sum(near) / len(near) if near else None

    def velocity(self, time_ns: int) -> tuple[Array, float] | None:
        """The navigation tier's velocity, with its deviation."""
        if self.seed is None or abs(time_ns - self.seed.time_ns) > _MAX_AGE_NS:
            return None
        return self.seed.velocity, float(np.sqrt(self.seed.covariance.diagonal()[VELOCITY].max()))

    def _propagated(self, attitude: Array, since_ns: int, time_ns: int) -> Array | None:
        if abs(time_ns - since_ns) > _MAX_AGE_NS:
            return None
        return carried_attitude(self._imu, attitude, since_ns, time_ns, self.gyro_bias)
