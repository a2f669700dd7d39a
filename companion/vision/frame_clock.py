"""Recovers a camera's steady clock from stamps that jitter, as those do that are taken on arrival."""

import math
from collections import deque

import numpy as np
from scipy.special import xlogy

from companion.vision.tracks import Stamp
from drivers.samples import NS_PER_S, Array

_KEPT_FRAMES = 200  # enough to average the jitter away, and few enough to follow a clock that wanders
_MIN_FRAMES = 4  # fewer cannot show a jitter
_LEAST_JITTER_S = 0.0005  # less moves no feature by a tenth of a pixel, so such stamps pass as they are
_RECOUNT_FRAMES = 32  # at first the frames are counted afresh each time, as the period is still unsure
_STEADY_FIT_FRAMES = 10  # while the stamps lie on the line, it is fitted only this often, which saves time
_DROP_PENALTY = 2.0  # in log-likelihood, as a late frame is commoner than a lost one
_MAX_GAP_S = 3.0  # over longer, the count of lost frames is unsure
# A stamp this far from the line, in jitters or in periods, is a stray: it passes as it is, and stays out of the fit.
_STRAY_JITTERS, _STRAY_PERIODS = 4.0, 0.75
# The line no longer holds, as after a step of the clock or a change of the frame rate, if two strays come within the
# first number of frames, or if the second number in a row lie on one side of it.
_STRAY_WITHIN_FRAMES, _ONE_SIDED_FRAMES = 4, 14


class FrameClock:
    """Fits a line to the stamps against the count of exposures, lost frames included."""

    def __init__(self) -> None:
        self.jitter_s = 0.0  # RMS
        self._first_ns, self._last_ns = 0, -(2**63)
        self._since_stray = _STRAY_WITHIN_FRAMES
        self._since_fit = 0
        self._times_s: deque[float] = deque(maxlen=_KEPT_FRAMES)
        self._counts: Array = np.empty(0)
        self._line = 0.0, 0.0  # the period, and the time of count zero

    @property
    def frames(self) -> int:
        return len(self._times_s)

    @property
    def lost_share(self) -> float:
        return float(1 - len(self._counts) / (self._counts[-1] - self._counts[0] + 1)) if len(self._counts) else 0.0

    def steadied(self, stamp_ns: int) -> Stamp:
        """Stamps must rise, and so do the results."""
        self._since_stray += 1
        stamp = self._on_line(stamp_ns) or Stamp(stamp_ns)
        self._last_ns = max(stamp.steady_ns, self._last_ns + 1)
        return Stamp(self._last_ns, stamp.jitter_s, stamp.shift_s)

    def _on_line(self, stamp_ns: int) -> Stamp | None:
        if not self._times_s or (stamp_ns - self._first_ns) / NS_PER_S - self._times_s[-1] > _MAX_GAP_S:
            self._first_ns = stamp_ns
            self._times_s.clear()
            if self._since_stray < _STRAY_WITHIN_FRAMES:  # frames that were held up come in a burst
                return None
        time_s, before = (stamp_ns - self._first_ns) / NS_PER_S, self._line
        is_settled = len(self._times_s) >= _RECOUNT_FRAMES
        counts = self._continued(time_s) if is_settled else None
        if counts is not None and self._is_stray(time_s - before[0] * counts[-1] - before[1]):
            if self._since_stray < _STRAY_WITHIN_FRAMES:
                self._times_s.clear()
            self._since_stray = 0
            return None
        self._times_s.append(time_s)
        self._since_fit += 1
        if counts is not None and self._since_fit < _STEADY_FIT_FRAMES and self._is_steady(time_s, counts):
            self._counts = counts[-len(self._times_s) :]
            return None
        self._since_fit = 0
        if len(times_s := np.array(self._times_s)) < _MIN_FRAMES:
            return None
        self._counts = _counted(times_s) if counts is None else counts[-len(times_s) :]
        self._line, misfits_s = _fitted(self._counts, times_s)
        if is_settled and self._is_outdated(misfits_s):
            self._times_s.clear()
            return None
        self.jitter_s = math.sqrt(misfits_s @ misfits_s / (len(times_s) - 2))
        if self.jitter_s < _LEAST_JITTER_S:
            return None
        shift_s = (self._line[0] - before[0]) * self._counts[-1] + self._line[1] - before[1]
        shift_s = min(abs(shift_s), self.jitter_s)
        return Stamp(stamp_ns - round(misfits_s[-1] * NS_PER_S), float(misfits_s[-1]), float(shift_s))

    def _is_steady(self, time_s: float, counts: Array) -> bool:
        misfit_s = time_s - self._line[0] * counts[-1] - self._line[1]
        return bool(max(self.jitter_s, abs(misfit_s)) < _LEAST_JITTER_S / 2)

    def _is_stray(self, misfit_s: float) -> bool:
        return abs(misfit_s) > min(_STRAY_JITTERS * max(self.jitter_s, _LEAST_JITTER_S), _STRAY_PERIODS * self._line[0])

    def _is_outdated(self, misfits_s: Array) -> bool:
        """Frames that never come a period apart have a longer period, and are not being lost."""
        last_s, is_slower = misfits_s[-_ONE_SIDED_FRAMES:], np.diff(self._counts[-_RECOUNT_FRAMES:]).min() > 1
        return bool(is_slower or (last_s > _LEAST_JITTER_S).all() or (last_s < -_LEAST_JITTER_S).all())

    def _continued(self, time_s: float) -> Array:
        """The newest frame is the next exposure, unless it is too late for that even with the usual jitter."""
        (period_s, start_s), counts = self._line, self._counts.copy()
        late = (time_s - start_s) / period_s - counts[-1] - 1
        if late < -0.5 and counts[-1] - counts[-2] > 1:  # the frame before was only late, and none was lost
            counts[-1], late = counts[-1] - 1, late + 1
        lost = max(math.floor(late + 0.5 - _DROP_PENALTY * (self.jitter_s / period_s) ** 2), 0)
        return np.append(counts, counts[-1] + 1 + lost)


def _counted(times_s: Array) -> Array:
    """The likeliest count of exposures: with none lost, or by a period that is among the shorter intervals."""
    intervals_s = np.diff(times_s)
    ordered = np.sort(intervals_s)
    steps = [np.ones(len(ordered))]
    periods_s = *(ordered[len(ordered) // share] for share in (2, 4, 8)), ordered[0]
    steps += [np.maximum(np.round(intervals_s / period_s), 1) for period_s in periods_s]
    steps.append(np.maximum(np.floor(intervals_s / periods_s[0] + 0.25), 1))  # only the clearest losses
    candidates = [np.append(0, each.cumsum()) for each in steps]

    def cost(counts: Array) -> float:
        """For each frame. A shorter period always fits more closely, but must pay for the losses that it implies."""
        misfits_s, mean_step = _fitted(counts, times_s)[1], counts[-1] / len(intervals_s)
        variance = misfits_s @ misfits_s / (len(counts) - 2) + _LEAST_JITTER_S**2
        return float(math.log(variance) / 2 + xlogy(mean_step, mean_step) - xlogy(mean_step - 1, mean_step - 1))

    return min(candidates, key=cost)


def _fitted(counts: Array, times_s: Array) -> tuple[tuple[float, float], Array]:
    """The period and the time of count zero, and each stamp's distance from that line."""
    mean_count, mean_s = counts.sum() / len(counts), times_s.sum() / len(counts)
    centred = counts - mean_count
    period_s = float(centred @ times_s / (centred @ centred))
    return (period_s, float(mean_s - period_s * mean_count)), times_s - mean_s - period_s * centred
