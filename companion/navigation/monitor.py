"""Watches the odometry that is being fused, and says when it has failed."""

from collections import defaultdict, deque
from dataclasses import dataclass

from companion.config.schema import MonitorConfig
from companion.navigation.aids.odometry_models import PoseMeasurement
from companion.navigation.journal import Entry, Journal
from companion.navigation.witnesses import LOWER_LIMIT_3, Evidence, Window
from drivers.samples import NS_PER_S

_WINDOW_NS = 3 * NS_PER_S
_TEST_EVERY_NS = NS_PER_S // 5
_VOTES, _VOTES_NEEDED = 5, 4
_GLARING, _VOTES_NEEDED_IF_GLARING = 3.0, 2  # times the limit
# A fault that builds up slowly is dated from when a statistic passed this share of its limit.
_SUSPECT_SHARE = 0.4
_DOUBT_SHARE, _DOUBT_LASTS_NS = 0.3, 4 * NS_PER_S
# Refused poses put nothing into the filter, but what led up to them may have.
_REFUSED_FOR_NS, _FEWEST_REFUSED, _BEFORE_REFUSAL_NS = 2 * NS_PER_S // 5, 3, NS_PER_S


@dataclass(frozen=True, slots=True)
class Fault:
    time_ns: int
    onset_ns: int  # the odometry is taken to have been sound until here
    test: str
    statistic: float


class Monitor:
    """For one segment of the odometry."""

    def __init__(self, config: MonitorConfig, journal: Journal, start_ns: int) -> None:
        self._config, self._journal = config, journal
        self._start_ns = self._tested_ns = start_ns
        self._votes: dict[str, deque[tuple[int, bool]]] = defaultdict(lambda: deque(maxlen=_VOTES))
        self._refused: list[Entry] = []
        self.shares: dict[str, float] = {}  # of each test's limit, when they were last made
        self._suspect_from_ns: int | None = None
        self._imu_doubted_ns = start_ns - _DOUBT_LASTS_NS

    def judge(self, entry: Entry, heading_is_sure: bool) -> Fault | None:
        """Takes each pose's entry."""
        self._refused = [] if entry.outcome.fused else [*self._refused, entry]
        if self._refused:
            first_ns = self._refused[0].time_ns
            if len(self._refused) >= _FEWEST_REFUSED and entry.time_ns - first_ns >= _REFUSED_FOR_NS:
                return Fault(
                    entry.time_ns, self._onset_ns(first_ns - _BEFORE_REFUSAL_NS), "jump", entry.outcome.statistic
                )
        elif entry.time_ns - self._tested_ns >= _TEST_EVERY_NS * 0.95:
            self._tested_ns = entry.time_ns
            return self._test(entry, heading_is_sure)
        return None

    def _test(self, newest: Entry, heading_is_sure: bool) -> Fault | None:
        entries = [
            entry
            for entry in self._journal.since(max(newest.time_ns - _WINDOW_NS, self._start_ns))
            if entry.after.breaks == newest.after.breaks
            and (entry.outcome.fused or not isinstance(entry.measurement, PoseMeasurement))
        ]
        first = next(index for index, entry in enumerate(entries) if isinstance(entry.measurement, PoseMeasurement))
        window = Window(entries[first:])
        by_imu = window.against_imu()
        if by_imu.statistic > _DOUBT_SHARE * by_imu.limit:
            self._imu_doubted_ns = newest.time_ns
        by_gps = window.against_gps(heading_is_sure, newest.time_ns - self._imu_doubted_ns < _DOUBT_LASTS_NS)
        tests = {
            "frozen": window.frozen(),
            "GPS": by_gps,
            "baro": window.against_baro(),
            "attitude": window.against_attitude(),
            "IMU": by_imu,
            "gyro": window.against_gyro(),
        }
        self.shares = {name: each.statistic / each.limit for name, each in tests.items() if each}
        is_suspect = any(share > _SUSPECT_SHARE for share in self.shares.values())
        self._suspect_from_ns = (self._suspect_from_ns or newest.time_ns) if is_suspect else None
        for name, evidence in tests.items():
            if fault := self._vote(
                name, newest.time_ns, evidence, bool(evidence and evidence.statistic > evidence.limit)
            ):
                return fault
        too_good = bool(self._config.lower_tail and by_gps and by_gps.statistic < LOWER_LIMIT_3)
        return self._vote("lower tail", newest.time_ns, by_gps, too_good)

    def _vote(self, test: str, time_ns: int, evidence: Evidence | None, failed: bool) -> Fault | None:
        votes = self._votes[test]
        votes.append((time_ns, failed))
        failures_ns = [each_ns for each_ns, has_failed in votes if has_failed]
        if evidence is None or not failed:
            return None
        is_glaring = evidence.statistic > _GLARING * evidence.limit
        if len(failures_ns) < (_VOTES_NEEDED_IF_GLARING if is_glaring else _VOTES_NEEDED):
            return None
        return Fault(time_ns, self._onset_ns(failures_ns[0] - _WINDOW_NS), test, evidence.statistic)

    def _onset_ns(self, at_latest_ns: int) -> int:
        return min(at_latest_ns, self._suspect_from_ns - _WINDOW_NS) if self._suspect_from_ns else at_latest_ns
