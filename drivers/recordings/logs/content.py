"""What a flight log holds, as columns: an hour of IMU samples is too large to keep as objects."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from drivers.mavlink.vehicle import Firmware
from drivers.samples import NS_PER_S, Array

METRES_PER_HDOP = 2.0  # a cautious range error, for a receiver that states no accuracy
_LARGEST_STAMP_NS = 2.0**62

Fields = dict[str, NDArray[Any]]  # one kind of record, by column


@dataclass(frozen=True, slots=True, eq=False)
class Series:
    times_ns: NDArray[np.int64]
    values: Array  # a row for each time

    @classmethod
    def of(cls, times_ns: ArrayLike, *columns: ArrayLike) -> Self:
        """A column may be one number for all rows."""
        times = np.asarray(times_ns)
        with np.errstate(invalid="ignore"):  # damaged bytes can be signalling NaNs
            values = np.column_stack([np.broadcast_to(column, times.shape).astype(float) for column in columns])
        usable = (times > 0) & (times < _LARGEST_STAMP_NS)
        return cls(times[usable].astype(np.int64), values[usable])

    def __len__(self) -> int:
        return len(self.times_ns)

    def __iter__(self) -> Iterator[tuple[int, Array]]:
        return zip(map(int, self.times_ns), self.values, strict=True)

    def where(self, keep: NDArray[np.bool_] | np.bool_) -> "Series":
        return Series(self.times_ns[keep], self.values[keep])

    def rising(self) -> "Series":
        """Without repeated stamps, nor damaged ones, each of which could otherwise hide all the rows after it."""
        if len(self) < 2:
            return self
        slack_ns = max(NS_PER_S, 3 * np.median(np.abs(np.diff(self.times_ns))))
        nearby_ns = np.median(sliding_window_view(np.pad(self.times_ns, 2, mode="reflect"), 5), axis=1)
        sound = self.where(np.abs(self.times_ns - nearby_ns) <= slack_ns)
        return sound.where(np.diff(np.maximum.accumulate(sound.times_ns), prepend=0) > 0)


NOTHING = Series(np.empty(0, dtype=np.int64), np.empty((0, 10)))


@dataclass(frozen=True, slots=True)
class LogContent:
    """In SI units, on the autopilot's boot clock. Rows may be damaged or out of order."""

    firmware: Firmware
    imu_remedy: str
    imu: Series  # gyro, then accelerometer
    attitude: Series  # w, x, y, z: NED from IMU
    gps: Series  # as in an ASL folder's gps0
    baro: Series  # pressure, temperature
    landed: Series  # a LandedState's value
    origin: Series  # latitude, longitude, altitude
    position: Series  # the autopilot's own estimate, in its local frame
    odometry: Series = NOTHING  # epoch, position, then w, x, y, z


def stated(accuracy_m: NDArray[Any]) -> Array:
    """A receiver that knows no accuracy logs zero."""
    return np.where(accuracy_m > 0, accuracy_m, np.nan)
