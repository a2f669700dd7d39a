"""Who is right when the GPS and the filter disagree."""

import math
from collections import deque

import numpy as np

from companion.inertial.state import VELOCITY
from companion.navigation.aids.gps_model import GATE, Concession, Fix
from companion.navigation.filter import NavigationFilter
from companion.navigation.journal import Entry
from drivers.samples import NS_PER_S, Array

# How long refused fixes are taken to be wrong: with odometry, with only the receiver's speed, and with nothing.
_HOLD_OUT_S, _HOLD_OUT_ON_SPEED_S, _HOLD_OUT_UNAIDED_S = 60.0, 15.0, 3.0
# The first fixes may be the wrong ones, so each that was fused earns only so much of that.
_HOLD_OUT_EARNED_S = 1.0
# Without vision, a speed that keeps being refused is likelier a shock that the IMU missed than a fault of the GPS.
_MOST_SPEED_MISFITS = 3
_CREPT_IN_BELOW = 2 * GATE
_STEP_M_S, _AGREED_M_S = 0.8, 0.4
_SHOCK_DEVIATIONS, _SHOCK_LASTS_NS = 10.0, 3 * NS_PER_S // 2
_STUCK_ABOVE_M_S = 0.5


class Dispute:
    def __init__(self) -> None:
        self.aided_ns: int | None = None  # when a position or a velocity was last fused
        self._refused_since_ns: int | None = None
        self._first_refusal = 0.0  # its statistic
        self._earned_s = _HOLD_OUT_UNAIDED_S
        self._speed_misfits = 0  # in a row
        self._trusts_next_fix = False

    def note(self, entry: Entry) -> None:
        outcome = entry.outcome
        assert outcome.residual is not None and outcome.variances is not None
        refused = np.isnan(outcome.variances) & np.isfinite(outcome.residual)
        self._speed_misfits = self._speed_misfits + 1 if refused[3:].any() else 0
        if np.isfinite(outcome.variances[[0, 3]]).any():
            self.aided_ns = entry.time_ns
        if outcome.fused:
            self._refused_since_ns, self._earned_s = None, self._earned_s + _HOLD_OUT_EARNED_S
        elif self._refused_since_ns is None:
            self._refused_since_ns, self._first_refusal = entry.time_ns, outcome.statistic

    def blame_odometry(self, since_ns: int) -> None:
        """Refusals that crept in with a fault, and outlast its taking back, mean that it began earlier still."""
        is_as_old = self._refused_since_ns is not None and self._refused_since_ns > since_ns - NS_PER_S
        self._trusts_next_fix = is_as_old and self._first_refusal < _CREPT_IN_BELOW

    def concession(self, time_ns: int, vision_is_fusing: bool) -> Concession:
        refused_s = 0.0 if self._refused_since_ns is None else (time_ns - self._refused_since_ns) / NS_PER_S
        trusts_it, self._trusts_next_fix = self._trusts_next_fix, False
        if trusts_it:
            return Concession.MOTION
        if vision_is_fusing:
            return Concession.EARTH if refused_s > min(_HOLD_OUT_S, self._earned_s) else Concession.NONE
        unaided_s = (time_ns - (self.aided_ns or 0)) / NS_PER_S
        if refused_s > min(_HOLD_OUT_ON_SPEED_S, self._earned_s) or min(refused_s, unaided_s) > _HOLD_OUT_UNAIDED_S:
            return Concession.MOTION
        return Concession.SPEED if self._speed_misfits >= _MOST_SPEED_MISFITS else Concession.NONE


class GlitchWatch:
    """Finds a receiver that is stuck, or whose velocity has made a step that the IMU did not feel."""

    def __init__(self) -> None:
        self._last_position: Array | None = None
        self._earlier: deque[tuple[int, Array, float]] = deque()  # time, velocity less the IMU's, the IMU's noise
        self._stepped_ns: int | None = None

    def is_glitch(self, fix: Fix, running: NavigationFilter | None) -> bool:
        """`running` is the filter at the fix's time."""
        is_repeated = self._last_position is not None and np.array_equal(fix.position, self._last_position)
        self._last_position = fix.position
        if running is None or running.gps_ns is None:
            self._earlier.clear()
            self._stepped_ns = None
            return False
        if is_repeated and math.hypot(*running.state.velocity) > _STUCK_ABOVE_M_S:
            return True
        if np.isfinite(fix.velocity[:2]).all():
            self._follow_velocity(fix, running)
        if self._stepped_ns is not None and fix.time_ns - self._stepped_ns > _HOLD_OUT_S * NS_PER_S:
            self._stepped_ns = None
        return self._stepped_ns is not None

    def _follow_velocity(self, fix: Fix, running: NavigationFilter) -> None:
        slip, noise = fix.velocity[:2] - running.reckoning.velocity[:2], running.reckoning.velocity_variance
        while self._earlier and fix.time_ns - self._earlier[0][0] > _SHOCK_LASTS_NS:
            self._earlier.popleft()
        doubt = math.sqrt(running.state.plain_covariance(running.covariance).diagonal()[VELOCITY].max())
        if math.dist(fix.velocity[:2], running.state.velocity[:2]) < _AGREED_M_S + 3 * (fix.errors.speed[0] + doubt):
            self._stepped_ns = None
        elif self._earlier and self._stepped_ns is None:
            missed = _SHOCK_DEVIATIONS * math.sqrt(max(noise - self._earlier[0][2], 0))
            if math.dist(slip, self._earlier[-1][1]) > _STEP_M_S + 4 * fix.errors.speed[0] + missed:
                self._stepped_ns = fix.time_ns
        self._earlier.append((fix.time_ns, slip, noise))
