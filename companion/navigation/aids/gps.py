"""The GPS's life cycle."""

import copy
import math
from collections import deque
from dataclasses import replace

import numpy as np

from companion.config.schema import GpsConfig
from companion.geometry.earth import Place
from companion.inertial.buffer import ImuBuffer
from companion.navigation.aids.gps_dispute import Dispute, GlitchWatch
from companion.navigation.aids.gps_model import Concession, Fix
from companion.navigation.aids.gps_noise import GpsNoise
from companion.navigation.aids.gps_receiver import Reception, Report
from companion.navigation.journal import Entry, Journal
from companion.navigation.layout import GPS_LATENCY
from companion.navigation.status import Phase, SourceStatus
from drivers.samples import NS_PER_S, Array, GpsSample

_SHORTEST_INTERVAL_NS = 90_000_000
_MAX_LATENCY_S = 0.5
_READING_NS = 50_000_000
_SILENT_AFTER_S = 2.5  # two fixes of the slowest receiver
_SETTLES_S = 3.0
# A datum this far from where the aircraft really is has axes that point elsewhere.
_STRAY_DATUM_M = 1000.0


class GpsAid:
    def __init__(self, config: GpsConfig, imu: ImuBuffer, journal: Journal) -> None:
        self.status = SourceStatus(reason="no fix")
        self.datum: Place | None = None  # the first good fix
        self.report: Report | None = None  # the latest, good or not
        self.recent: deque[Fix] = deque(maxlen=150)
        self.dispute = Dispute()
        self.conceded_ns: int | None = None  # when the filter's motion last gave way
        self._config, self._imu, self._journal = config, imu, journal
        self._reception, self._glitches, self._noise = Reception(), GlitchWatch(), GpsNoise()
        self._earlier_noise: deque[tuple[int, GpsNoise]] = deque(maxlen=100)
        self._stamp_ns: int | None = None
        self._last: tuple[Fix, int, Array] | None = None  # with the filter's breaks, and the residual left

    def read(self, sample: GpsSample, vision_is_fusing: bool) -> Fix | None:
        """None for a sample that is not to be fused."""
        if self._stamp_ns is not None and sample.time_ns - self._stamp_ns < _SHORTEST_INTERVAL_NS:
            return None
        self._stamp_ns, self.report = sample.time_ns, self._reception.report(sample)
        if self.report is None or not self.report.is_good:
            self.status.idle(sample.time_ns, "poor reception" if self.report else "no fix")
            return None
        fix = self._fix_of(sample.time_ns, self.report, vision_is_fusing)
        if self.recent and fix.time_ns <= self.recent[-1].time_ns:
            return None
        if self._glitches.is_glitch(fix, self._journal.filter_at(fix.time_ns)):
            self.status.enter(Phase.REJECTED, fix.time_ns, "it contradicts the IMU")
            return None
        self.recent.append(fix)
        return fix

    def fuse(self, fix: Fix, vision_is_fusing: bool) -> None:
        entry = self._journal.insert(fix)
        if entry is None or entry.outcome.residual is None:
            self.status.idle(fix.time_ns, "heading unknown")
            return
        self._earlier_noise.append((fix.time_ns, copy.copy(self._noise)))
        self._learn(fix, entry, entry.outcome.residual, vision_is_fusing)
        if fix.concession in (Concession.SPEED, Concession.MOTION):
            self.conceded_ns = fix.time_ns
        self._note(entry)

    def reconsider(self, since_ns: int) -> None:
        """After a fault has been taken back, the fixes that it made the filter refuse may have been fused after all."""
        self._last = None
        self._noise = next((noise for time_ns, noise in self._earlier_noise if time_ns >= since_ns), self._noise)
        for entry in self._journal.since(since_ns):
            if isinstance(entry.measurement, Fix) and entry.outcome.residual is not None:
                self._note(entry)
        self.dispute.blame_odometry(since_ns)

    def obstacle(self, now_ns: int) -> str | None:
        """Why the GPS alone cannot carry the output. A filter that has just been proved wrong must first settle."""
        aided_ns = self.dispute.aided_ns
        if aided_ns is None or now_ns - aided_ns > _SILENT_AFTER_S * NS_PER_S:
            return f"GPS: {self.status.reason or 'no fix'}"
        is_settling = self.conceded_ns is not None and now_ns - self.conceded_ns < _SETTLES_S * NS_PER_S
        return "IMU contradicts the GPS" if is_settling else None

    def watch(self, now_ns: int) -> None:
        silent = self._stamp_ns is not None and now_ns - self._stamp_ns > _SILENT_AFTER_S * NS_PER_S
        if silent and self.status.phase in (Phase.FUSING, Phase.REJECTED):
            self.status.idle(now_ns, "no fix")

    def _fix_of(self, stamp_ns: int, report: Report, vision_is_fusing: bool) -> Fix:
        running = self._journal.latest
        latency_s = self._config.latency_s
        if running and running.gps_ns is not None:
            latency_s = min(max(float(running.values[GPS_LATENCY]), 0.0), _MAX_LATENCY_S)
        time_ns = stamp_ns - round(latency_s * NS_PER_S)
        self.datum = self.datum or report.place
        fix = Fix(
            time_ns,
            latency_s,
            self.datum.offset_of(report.place),
            report.velocity,
            self._noise.errors(report.deviations),
            np.array(self._config.antenna_m),
            self._imu.span(time_ns - _READING_NS, time_ns + _READING_NS).mean(),
            self.dispute.concession(time_ns, vision_is_fusing),
        )
        # Before the tie, or when the fixes win a dispute, an offset this large means that the first fix was the stray.
        is_open = self.dispute.aided_ns is None or fix.concession in (Concession.EARTH, Concession.MOTION)
        if is_open and math.hypot(*(self._last[2] if self._last else fix.position)) > _STRAY_DATUM_M:
            self.datum, self._last = report.place, None
            self.recent.clear()
            return replace(fix, position=np.zeros(3), concession=Concession.DATUM)
        return fix

    def _note(self, entry: Entry) -> None:
        self.dispute.note(entry)
        self.status.statistic = entry.outcome.statistic
        if entry.outcome.fused:
            self.status.enter(Phase.FUSING, entry.time_ns)
        else:
            self.status.enter(Phase.REJECTED, entry.time_ns, "it contradicts the other sensors")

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
