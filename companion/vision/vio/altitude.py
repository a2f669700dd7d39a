"""Holds the filter's height to the baro's, high above the ground."""

import numpy as np

from companion.inertial.state import MOTION, POSITION
from companion.vision.vio.filter import WindowFilter
from drivers.samples import NS_PER_S

_EVERY_NS, _DEVIATION_M, _GATE = NS_PER_S, 2.0, 16.0


class AltitudePrior:
    def __init__(self) -> None:
        self._offset_m: float | None = None
        self._used_ns = 0

    def update(self, window: WindowFilter, altitude_m: float) -> None:
        state = window.state
        if state.time_ns - self._used_ns < _EVERY_NS:
            return
        self._used_ns, down_m = state.time_ns, float(window.origin[2] + state.position[2])
        if self._offset_m is None:
            self._offset_m = down_m + altitude_m
        jacobian = np.zeros((1, len(window.covariance)))
        jacobian[0, MOTION] = state.plain_from_invariant()[POSITION][2]
        spread, residual = jacobian @ window.covariance, np.array([self._offset_m - altitude_m - down_m])
        innovation = spread @ jacobian.T + _DEVIATION_M**2
        if residual[0] ** 2 < _GATE * innovation[0, 0]:
            window.update(jacobian, spread, innovation, residual)
        else:
            self._offset_m = None
