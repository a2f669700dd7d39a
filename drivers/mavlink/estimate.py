"""The autopilot's own idea of its pose. It never reaches our estimator: it only puts a landing target in its frame."""

import numpy as np

from drivers.mavlink.dialect import Message
from drivers.samples import NS_PER_S, Array, AttitudeSample

_FRESH_NS = 3 * NS_PER_S // 10


class OwnEstimate:
    def __init__(self) -> None:
        self.attitude: AttitudeSample | None = None
        self._motion: tuple[int, Array, Array] | None = None

    def on_local_position(self, message: Message, time_ns: int) -> None:
        values = np.array([message.x, message.y, message.z, message.vx, message.vy, message.vz])
        self._motion = (time_ns, values[:3], values[3:]) if np.isfinite(values).all() else None

    def at(self, time_ns: int) -> tuple[Array, AttitudeSample] | None:
        """Its position then, and its last attitude. None unless both are fresh."""
        if self._motion is None or self.attitude is None:
            return None
        since_ns, position, velocity = self._motion
        if max(abs(time_ns - since_ns), abs(time_ns - self.attitude.time_ns)) > _FRESH_NS:
            return None
        return position + velocity * (time_ns - since_ns) / NS_PER_S, self.attitude
