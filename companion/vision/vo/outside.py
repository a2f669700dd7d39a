"""What the odometry knows from outside vision: attitude, barometric altitude and speed."""

from collections import deque

import numpy as np

from companion.geometry.rotations import level_from_down
from companion.inertial.atmosphere import PRESSURE_RANGE_PA, pressure_altitude
from companion.inertial.buffer import ImuBuffer
from companion.inertial.propagation import carried_attitude
from companion.inertial.state import VELOCITY
from drivers.samples import NS_PER_S, Array, AttitudeSample, BaroSample, OdometrySeed

_FRESH_NS = 6 * NS_PER_S // 10
_BARO_MEAN_NS = NS_PER_S // 4


class Outside:
    def __init__(self, imu: ImuBuffer) -> None:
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
        """The autopilot's. Its tilt is the accelerometer's, whatever we have sent it."""
        sample = self._attitude
        return self._carried(sample.ned_from_imu, sample.time_ns, time_ns) if sample else None

    def best_attitude(self, time_ns: int) -> Array:
        attitude = self.attitude(time_ns)
        if attitude is None and self.seed:
            attitude = self._carried(self.seed.ned_from_imu, self.seed.time_ns, time_ns)
        return (
            level_from_down(-self._imu.span(time_ns - _FRESH_NS, time_ns).mean()[3:]) if attitude is None else attitude
        )

    def altitude_m(self, time_ns: int) -> float | None:
        near = [altitude for each_ns, altitude in self._altitudes if abs(each_ns - time_ns) <= _BARO_MEAN_NS]
        return sum(near) / len(near) if near else None

    def velocity(self, time_ns: int) -> tuple[Array, float] | None:
        """The navigation tier's, with its deviation."""
        if self.seed is None or abs(time_ns - self.seed.time_ns) > _FRESH_NS:
            return None
        return self.seed.velocity, float(np.sqrt(self.seed.covariance.diagonal()[VELOCITY].max()))

    def _carried(self, attitude: Array, since_ns: int, time_ns: int) -> Array | None:
        if abs(time_ns - since_ns) > _FRESH_NS:
            return None
        return carried_attitude(self._imu, attitude, since_ns, time_ns, self.gyro_bias)
