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
_DROP_PENALTY = 2.0  # in log-likelihood, as a late frame is commoner than a lost one
_MAX_GAP_S = 3.0  # over longer, the count of lost frames is unsure
# The line no longer holds, as after a step of the clock or a change of the frame rate, if two of the last few stamps
# are this far from it, in jitters or in periods; or if so many in a row lie on one side of it.
_STRAY_JITTERS, _STRAY_PERIODS, _STRAY_WITHIN_FRAMES = 4.0, 0.75, 4
_ONE_SIDED_FRAMES = 14


class FrameClock:
    """Fits a line to the stamps against the count of exposures, lost frames included."""

    def __init__(self) -> None:
        self.jitter_s = 0.0  # RMS
        self._first_ns = 0
        self._times_s: deque[float] = deque(maxlen=_KEPT_FRAMES)
        self._counts: Array = np.empty(0)
        self._line = 0.0, 0.0  # the period, and the time of count zero

    @property
    def frames(self) -> int:
        return len(self._times_s)

    @property
    def lost_share(self) -> float:
        return float(1 - len(self._counts) / (np.ptp(self._counts) + 1)) if len(self._counts) else 0.0

    def steadied(self, stamp_ns: int) -> Stamp:
        """Stamps must rise."""
        if not self._times_s or (stamp_ns - self._first_ns) / NS_PER_S - self._times_s[-1] > _MAX_GAP_S:
            self._first_ns = stamp_ns
            self._times_s.clear()
        self._times_s.append((stamp_ns - self._first_ns) / NS_PER_S)
        times_s, before = np.array(self._times_s), self._line
        if len(times_s) < _MIN_FRAMES:
            return Stamp(stamp_ns)
        self._counts = _counted(times_s) if len(times_s) <= _RECOUNT_FRAMES else self._continued(times_s)
        self._line, misfits_s = _fitted(self._counts, times_s)
        if len(times_s) > _RECOUNT_FRAMES and self._is_broken(misfits_s):
            self._times_s = deque(times_s[-1:].tolist(), _KEPT_FRAMES)
            return Stamp(stamp_ns, shift_s=abs(float(misfits_s[-1])))
        self.jitter_s = math.sqrt(misfits_s @ misfits_s / (len(times_s) - 2))
        if self.jitter_s < _LEAST_JITTER_S:
            return Stamp(stamp_ns)
        shift_s = (self._line[0] - before[0]) * self._counts[-1] + self._line[1] - before[1]
        shift_s = min(abs(shift_s), self.jitter_s)
        return Stamp(stamp_ns - round(misfits_s[-1] * NS_PER_S), float(misfits_s[-1]), float(shift_s))

    def _is_broken(self, misfits_s: Array) -> bool:
        jitter_s = max(float(misfits_s[:-_STRAY_WITHIN_FRAMES].std()), _LEAST_JITTER_S)
        limit_s = min(_STRAY_JITTERS * jitter_s, _STRAY_PERIODS * self._line[0])
        last_s = misfits_s[-_ONE_SIDED_FRAMES:]
        is_one_sided = (last_s > _LEAST_JITTER_S).all() or (last_s < -_LEAST_JITTER_S).all()
        return bool(is_one_sided or np.count_nonzero(np.abs(last_s[-_STRAY_WITHIN_FRAMES:]) > limit_s) > 1)

    def _continued(self, times_s: Array) -> Array:
        """The newest frame is the next exposure, unless it is too late for that even with the usual jitter."""
        (period_s, start_s), counts = self._line, self._counts[1 - len(times_s) :].copy()
        late = (times_s[-1] - start_s) / period_s - counts[-1] - 1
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
