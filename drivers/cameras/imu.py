"""Joins the gyro and the accelerometer inside a camera, which run at rates of their own."""

from collections import deque

from drivers.cameras.live import Motion, Stamp
from drivers.samples import Array

_KEPT = 50


class ImuPairing:
    """The accelerometer is interpolated to the gyro's stamps, on the device's clock. Either may arrive first."""

    def __init__(self, camera_from_imu: Array) -> None:
        self._camera_from_imu = camera_from_imu
        self._gyros: deque[tuple[int, int, Array]] = deque(maxlen=_KEPT)
        self._accels: deque[tuple[int, Array]] = deque(maxlen=_KEPT)
        self._gyro_ns: int | None = None

    def add_gyro(self, host_ns: int, device_ns: int, gyro: Array) -> None:
        if self._gyro_ns is None or device_ns > self._gyro_ns:
            self._gyro_ns = device_ns
            self._gyros.append((host_ns, device_ns, gyro))

    def add_accel(self, device_ns: int, accel: Array) -> None:
        if not self._accels or device_ns > self._accels[-1][0]:
            self._accels.append((device_ns, accel))

    def take(self) -> list[Motion]:
        """The samples that are whole by now, on the first camera's axes."""
        motions, rotation = [], self._camera_from_imu
        while self._gyros and self._accels and self._gyros[0][1] <= self._accels[-1][0]:
            host_ns, device_ns, gyro = self._gyros.popleft()
            motions.append(Motion(Stamp(host_ns, device_ns), rotation @ gyro, rotation @ self._accel_at(device_ns)))
        return motions

    def _accel_at(self, time_ns: int) -> Array:
        accels = self._accels
        while len(accels) > 1 and accels[1][0] < time_ns:
            accels.popleft()
        before_ns, before = accels[0]
        if time_ns <= before_ns:
            return before
        after_ns, after = accels[1]
        return before + (after - before) * ((time_ns - before_ns) / (after_ns - before_ns))
