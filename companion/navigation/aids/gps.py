"""The GPS's life cycle: which fixes are good enough to try, and what to do when they keep being refused."""

import copy
import math
from collections import deque

import numpy as np

from companion.config.schema import GpsConfig
from companion.inertial.buffer import ImuBuffer
from companion.navigation.aids.gps_model import GATE, Concession, Fix
from companion.navigation.aids.gps_noise import GpsNoise
from companion.navigation.earth import Place
from companion.navigation.journal import Entry, Journal
from companion.navigation.layout import GPS_LATENCY
from companion.navigation.status import Phase, SourceStatus
from drivers.samples import NS_PER_S, Array, GpsSample

_SURELY_GOOD_M, _SURELY_BAD_M, _TREND_M_S = 4.0, 5.0, 0.2
_UNSTATED_M = 2.0
_BEST_M = 0.01
_FEWEST_SATELLITES = 5
_FASTEST_M_S = 200.0
_SHORTEST_INTERVAL_NS = 90_000_000
_MAX_LATENCY_S = 0.5
_READING_NS = 50_000_000
_SILENT_AFTER_S = 2.5  # two fixes of the slowest receiver
_SETTLES_S = 3.0
# How long refused fixes are taken to be wrong: with odometry, with only the receiver's speed, and with nothing.
_HOLD_OUT_S, _HOLD_OUT_ON_SPEED_S, _HOLD_OUT_UNAIDED_S = 60.0, 15.0, 3.0
# Without vision, a speed that keeps being refused is likelier a shock that the IMU missed than a fault of the GPS.
_MOST_SPEED_MISFITS = 3
_CREPT_IN_BELOW = 2 * GATE


class Reception:
    """Good or bad, by the stated accuracy and its trend, with hysteresis."""

    def __init__(self) -> None:
        self._good = False
        self._last: tuple[int, float] | None = None

    def is_good(self, time_ns: int, accuracy_m: float) -> bool:
        then_ns, then_m = self._last or (time_ns, accuracy_m)
        self._last = time_ns, accuracy_m
        trend = (accuracy_m - then_m) / max(time_ns - then_ns, 1) * NS_PER_S
        if accuracy_m > _SURELY_BAD_M or (accuracy_m > _SURELY_GOOD_M and trend > _TREND_M_S):
            self._good = False
        elif accuracy_m < _SURELY_GOOD_M or trend < -_TREND_M_S:
            self._good = True
        return self._good


class GpsAid:
    def __init__(self, config: GpsConfig, imu: ImuBuffer, journal: Journal) -> None:
        self.status = SourceStatus(reason="no fix")
        self.datum: Place | None = None  # the first good fix
        self.recent: deque[Fix] = deque(maxlen=150)
        self.aided_ns: int | None = None  # when its position or its velocity was last fused
        self._config, self._imu, self._journal = config, imu, journal
        self._reception, self._noise = Reception(), GpsNoise()
        self._earlier_noise: deque[tuple[int, GpsNoise]] = deque(maxlen=100)
        self._first_refusal = 0.0  # its statistic
        self._trusts_next_fix = False
        self._stamp_ns: int | None = None
        self._conceded_ns: int | None = None
        self._last: tuple[Fix, int, Array] | None = None  # with the filter's breaks, and the residual left
        self._speed_misfits = 0  # in a row

    def read(self, sample: GpsSample, vision_is_fusing: bool) -> Fix | None:
        """None for a sample that is not to be fused."""
        if self._stamp_ns is not None and sample.time_ns - self._stamp_ns < _SHORTEST_INTERVAL_NS:
            return None
        self._stamp_ns = sample.time_ns
        accuracy_m = _or(sample.horizontal_accuracy_m, _UNSTATED_M)
        if not _has_position(sample):
            self.status.idle(sample.time_ns, "no fix")
            return None
        if not self._reception.is_good(sample.time_ns, accuracy_m) or 0 < sample.satellites < _FEWEST_SATELLITES:
            self.status.idle(sample.time_ns, "poor reception")
            return None
        place = Place(sample.latitude_deg, sample.longitude_deg, sample.altitude_m)
        self.datum = self.datum or place
        stated = np.maximum([accuracy_m / math.sqrt(2), _or(sample.vertical_accuracy_m, 1.5 * accuracy_m)], _BEST_M)
        latency_s = self._latency_s()
        time_ns = sample.time_ns - round(latency_s * NS_PER_S)
        fix = Fix(
            time_ns,
            latency_s,
            self.datum.offset_of(place),
            np.where(np.abs(sample.velocity_ned) < _FASTEST_M_S, sample.velocity_ned, np.nan),
            self._noise.errors(stated),
            np.array(self._config.antenna_m),
            self._imu.span(time_ns - _READING_NS, time_ns + _READING_NS).mean(),
            self._concession(time_ns, vision_is_fusing),
        )
        if self.recent and time_ns <= self.recent[-1].time_ns:
            return None
        self.recent.append(fix)
        return fix

    def fuse(self, fix: Fix, vision_is_fusing: bool) -> None:
        entry = self._journal.insert(fix)
        if entry is None or entry.outcome.residual is None or entry.outcome.variances is None:
            self.status.idle(fix.time_ns, "heading unknown")
            return
        self._earlier_noise.append((fix.time_ns, copy.copy(self._noise)))
        self._learn(fix, entry, entry.outcome.residual, vision_is_fusing)
        refused = np.isnan(entry.outcome.variances) & np.isfinite(entry.outcome.residual)
        self._speed_misfits = self._speed_misfits + 1 if refused[3:].any() else 0
        if fix.concession in (Concession.SPEED, Concession.MOTION):
            self._conceded_ns = fix.time_ns
        self._note(entry)

    def reconsider(self, since_ns: int) -> None:
        """After a fault has been taken back, the fixes that it made the filter refuse may have been fused after all."""
        self._speed_misfits, self._last = 0, None
        self._noise = next((noise for time_ns, noise in self._earlier_noise if time_ns >= since_ns), self._noise)
        for entry in self._journal.since(since_ns):
            if isinstance(entry.measurement, Fix) and entry.outcome.variances is not None:
                self._note(entry)
        # If not, and the trouble crept in with the fault, then the fault reached back farther than the journal.
        is_as_old = self.status.phase is Phase.REJECTED and self.status.since_ns > since_ns - NS_PER_S
        self._trusts_next_fix = is_as_old and self._first_refusal < _CREPT_IN_BELOW

    def obstacle(self, now_ns: int) -> str | None:
        """Why the GPS alone cannot carry the output. A filter that has just been proved wrong must first settle."""
        if self.aided_ns is None or now_ns - self.aided_ns > _SILENT_AFTER_S * NS_PER_S:
            return f"GPS: {self.status.reason or 'no fix'}"
        is_settling = self._conceded_ns is not None and now_ns - self._conceded_ns < _SETTLES_S * NS_PER_S
        return "IMU contradicts the GPS" if is_settling else None

    def watch(self, now_ns: int) -> None:
        silent = self._stamp_ns is not None and now_ns - self._stamp_ns > _SILENT_AFTER_S * NS_PER_S
        if silent and self.status.phase in (Phase.FUSING, Phase.REJECTED):
            self.status.idle(now_ns, "no fix")

    def _note(self, entry: Entry) -> None:
        assert entry.outcome.variances is not None
        self.status.statistic = entry.outcome.statistic
        if entry.outcome.fused:
            self.status.enter(Phase.FUSING, entry.time_ns)
        else:
            if self.status.phase is not Phase.REJECTED:
                self._first_refusal = entry.outcome.statistic
            self.status.enter(Phase.REJECTED, entry.time_ns, "it contradicts the other sensors")
        if np.isfinite(entry.outcome.variances[[0, 3]]).any():
            self.aided_ns = entry.time_ns

    def _latency_s(self) -> float:
        running = self._journal.latest
        if running is None or running.gps_ns is None:
            return self._config.latency_s
        return min(max(float(running.values[GPS_LATENCY]), 0.0), _MAX_LATENCY_S)

    def _concession(self, time_ns: int, vision_is_fusing: bool) -> Concession:
        rejected_s = self.status.rejected_for_s(time_ns)
        trusts_it, self._trusts_next_fix = self._trusts_next_fix, False
        if trusts_it:
            return Concession.MOTION
        if vision_is_fusing:
            return Concession.EARTH if rejected_s > _HOLD_OUT_S else Concession.NONE
        unaided_s = (time_ns - (self.aided_ns or 0)) / NS_PER_S
        overdue = rejected_s > _HOLD_OUT_ON_SPEED_S or min(rejected_s, unaided_s) > _HOLD_OUT_UNAIDED_S
        if overdue:
            return Concession.MOTION
        return Concession.SPEED if self._speed_misfits >= _MOST_SPEED_MISFITS else Concession.NONE

    def _learn(self, fix: Fix, entry: Entry, residual: Array, vision_is_fusing: bool) -> None:
        """Without vision the estimate is too weak a yardstick, and the receiver's own speeds serve if it has any."""
        if self._last and self._last[1] == entry.after.breaks:
            last, _, misfit = self._last
            interval_s = (fix.time_ns - last.time_ns) / NS_PER_S
            by_speed = fix.position - last.position - (fix.velocity + last.velocity) * interval_s / 2
            step = np.where(vision_is_fusing | np.isnan(by_speed), residual[:3] - misfit, by_speed)
            self._noise.learn_position(step, interval_s)
        self._last = fix, entry.after.breaks, fix.linearise(entry.after)[0][:3]
        if np.isfinite(residual[3]):
            self._noise.learn_speed(residual[3:])


def _has_position(sample: GpsSample) -> bool:
    on_earth = abs(sample.latitude_deg) <= 90 and abs(sample.longitude_deg) <= 180 and abs(sample.altitude_m) < 1e5
    return sample.fix_type >= 3 and on_earth


def _or(accuracy_m: float, unstated_m: float) -> float:
    return accuracy_m if accuracy_m >= 0 else unstated_m
