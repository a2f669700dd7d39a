"""Hands the vision tier the navigation state to start from, and tells it of a fault."""

import numpy as np

from companion.inertial.state import INERTIAL
from companion.navigation.journal import Journal
from drivers.samples import NS_PER_S, OdometrySeed

_EVERY_NS = NS_PER_S // 5
_AGE_NS = NS_PER_S // 4  # frames come late, and a state can be carried forward only
_SLACK_NS = NS_PER_S // 8


class Seeds:
    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._sent_ns, self._told_epoch = 0, -1

    def is_recent(self, time_ns: int | None, now_ns: int) -> bool:
        return time_ns is not None and now_ns - time_ns <= _EVERY_NS

    def take(self, now_ns: int, faulty_epoch: int, is_awaited: bool) -> OdometrySeed | None:
        """Repeated, so a lost one does no harm. `is_awaited` says that the faulty epoch has not ended yet."""
        if now_ns - self._sent_ns < _EVERY_NS and faulty_epoch == self._told_epoch:
            return None
        self._sent_ns, self._told_epoch = now_ns, faulty_epoch
        running = self._journal.filter_at(now_ns - _AGE_NS, or_earlier_ns=_SLACK_NS)
        if running is None:
            zero = np.zeros(3)
            unknown = OdometrySeed(now_ns, faulty_epoch, np.eye(3), zero, zero, zero, np.full((15, 15), np.inf))
            return unknown if is_awaited else None
        state = running.state
        covariance = state.restated(running.covariance[INERTIAL, INERTIAL], as_plain=True)
        motion = state.world_from_imu, state.velocity, state.gyro_bias, state.accel_bias
        return OdometrySeed(state.time_ns, faulty_epoch, *motion, covariance)
