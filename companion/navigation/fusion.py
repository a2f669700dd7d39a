"""Hands each sample to its aiding source once the IMU has passed its time, and keeps one estimate going."""

import heapq
import itertools
import math
from collections.abc import Callable

import numpy as np

from companion.config.schema import Config
from companion.inertial.buffer import ImuBuffer
from companion.inertial.state import POSITION, VELOCITY, InertialState
from companion.navigation.aids.attitude import DEVIATION, AttitudeAid
from companion.navigation.aids.baro import BaroAid
from companion.navigation.aids.external import ExternalAid
from companion.navigation.aids.gps import GpsAid
from companion.navigation.aids.gps_model import Fix
from companion.navigation.aids.odometry import OdometryAid, Surroundings
from companion.navigation.aids.vio import VioAid
from companion.navigation.aids.vo import VoAid
from companion.navigation.alignment.manoeuvre import align_by_manoeuvre
from companion.navigation.filter import NUMERICAL_ERRORS, NavigationFilter
from companion.navigation.heading import Heading
from companion.navigation.journal import MAX_LATENESS_NS, Entry, Journal
from companion.navigation.markers.aid import MarkerAid
from companion.navigation.north import North
from companion.navigation.seeds import Seeds
from companion.navigation.starts import Starter, deviations
from drivers.samples import (
    NS_PER_S,
    Array,
    AttitudeSample,
    BaroSample,
    Event,
    ExternalPose,
    GpsSample,
    LandedSample,
    LandedState,
    MarkerView,
    OdometryLost,
    OdometryPose,
    OdometryResult,
    OdometrySeed,
    VisionResult,
    VisualPose,
)

Aiding = VisionResult | ExternalPose | GpsSample | BaroSample | AttitudeSample | LandedSample

_MAX_EARLINESS_NS = NS_PER_S // 2
_MOST_WAITING = 500
# Beyond this, the last good position is a better guess than the IMU's, unless the aircraft has surely left it.
_MAX_DEAD_RECKONING_S = 10.0
_SURELY_LEFT = 3.0  # deviations
_LANDED_HOLDS_NS = 2 * NS_PER_S
_VISION_FUSING_WITHIN_S = 1.0
_UNKNOWN_SPEED = 10.0
_COMPASS_IN_DOUBT_NS = 30 * NS_PER_S


class Fusion:
    def __init__(
        self, config: Config, imu: ImuBuffer, imu_from_sensor: Array | None, on_final: Callable[[Entry], None] | None
    ) -> None:
        self.events: list[Event] = []
        self.journal = Journal(imu, on_final)
        self._config, self._imu = config, imu
        self._heading = Heading(imu)
        self._north = North(self._heading, self.journal, self.events)
        self.starter = Starter(self.journal, self._heading, self._north)
        self.gps, self.baro = GpsAid(config.gps, imu, self.journal), BaroAid(self.journal)
        self.attitude = AttitudeAid(self.journal)
        around = Surroundings(config, imu, self.journal, self.starter, self._north, self.gps, self.events)
        self.vio, self.external = VioAid(around), ExternalAid(around, imu_from_sensor)
        self.odometry: OdometryAid = self.vio  # whichever was heard last
        self.vo, self._seeds = VoAid(around), Seeds(self.journal)
        self.markers = MarkerAid(around)
        self._landed = LandedSample(0, LandedState.UNKNOWN)
        self._waiting: list[tuple[int, int, Aiding]] = []
        self._arrivals = itertools.count()

    def add(self, sample: Aiding) -> None:
        age_ns = self._imu.newest_ns - sample.time_ns
        if len(self._imu) and -_MAX_EARLINESS_NS <= age_ns <= MAX_LATENESS_NS and len(self._waiting) < _MOST_WAITING:
            heapq.heappush(self._waiting, (sample.time_ns, next(self._arrivals), sample))
            self.catch_up()
        elif isinstance(sample, OdometryResult | ExternalPose):
            self.odometry.status.idle(
                self._imu.newest_ns, "vision is late" if age_ns > 0 else "vision is ahead of the IMU"
            )

    def catch_up(self) -> None:
        while self._waiting and self._waiting[0][0] <= self._imu.newest_ns:
            sample = heapq.heappop(self._waiting)[2]
            try:
                with np.errstate(all="ignore"):
                    self._take(sample)
            except NUMERICAL_ERRORS:
                self.give_up()

    def keep_up(self) -> None:
        """Moves the filter on while no measurement does, and stops it when the IMU alone has had it too long."""
        now_ns, last = self._imu.newest_ns, self.starter.last_good
        self.gps.watch(now_ns)
        self.journal.keep_up()
        self.markers.keep_up(self.odometry, self._landed_state(now_ns))
        is_overdue = last and now_ns - last.state.time_ns > _MAX_DEAD_RECKONING_S * NS_PER_S
        if last and is_overdue and (running := self.journal.latest):
            if not _has_left(last, running):
                self.journal.stop()
            else:  # so that a later stop keeps the way flown
                self.starter.reckoned = running

    def give_up(self) -> None:
        """On a numerical fault. The next start is from the last filter that was sound."""
        filters = [entry.after for entry in self.journal.entries]
        sound = [each for each in filters if np.isfinite(each.covariance).all() and np.isfinite(each.position).all()]
        if filters:
            self.starter.last_good = sound[-1] if sound else None
        self.journal.entries.clear()
        self.odometry.status.idle(self._imu.newest_ns, "numerical fault")

    def vision_age_s(self, time_ns: int) -> float:
        return min(self.odometry.status.age_s(time_ns), self.markers.age_s(time_ns))

    def take_seed(self) -> OdometrySeed | None:
        """`vio` wants one only while it gives nothing, and `vo` always, as it may hand over."""
        now_ns, odometry = self._imu.newest_ns, self.odometry
        if odometry is self.external:
            return None
        if odometry is self.vio and odometry.is_attached and self._seeds.is_recent(odometry.status.fused_ns, now_ns):
            return None
        faulty_epoch = max(self.vio.faulty_epoch, self.vo.faulty_epoch)
        return self._seeds.take(now_ns, faulty_epoch, is_awaited=faulty_epoch == odometry.epoch >= 0)

    def _listen_to(self, odometry: OdometryAid) -> None:
        if odometry is not self.odometry:
            odometry.status, odometry.scale = self.odometry.status, self.odometry.scale
            self.odometry = odometry

    def _landed_state(self, time_ns: int) -> LandedState:
        return self._landed.state if time_ns - self._landed.time_ns < _LANDED_HOLDS_NS else LandedState.UNKNOWN

    def _take(self, sample: Aiding) -> None:
        landed = self._landed_state(sample.time_ns)
        vision_is_fusing = self.odometry.status.age_s(sample.time_ns) < _VISION_FUSING_WITHIN_S
        match sample:
            case OdometryPose():
                self._listen_to(self.vio)
                self.vio.add(sample)
            case VisualPose():
                self._listen_to(self.vo)
                self.vo.add(sample)
            case OdometryLost():
                self.odometry.status.idle(sample.time_ns, sample.reason)
            case ExternalPose():
                self._listen_to(self.external)
                self.external.add(sample)
            case MarkerView():
                self.markers.add(sample, self.odometry)
            case GpsSample() if self._config.gps.fuse:
                if fix := self.gps.read(sample, vision_is_fusing):
                    self._take_fix(fix, vision_is_fusing)
            case BaroSample() if self._config.baro.fuse:
                self.baro.add(sample, landed)
            case AttitudeSample() if self._heading.add(sample):
                self._north.follow_compass(landed is LandedState.ON_GROUND)
                self.attitude.add(sample, vision_is_fusing)
            case LandedSample():
                self._landed = sample

    def _take_fix(self, fix: Fix, vision_is_fusing: bool) -> None:
        if self.journal.latest is None:
            self._start_by_gps(fix)
        if vision_is_fusing:
            self._north.follow_course(fix)
        elif self._has_lately_conceded(fix.time_ns) and (
            aligned := align_by_manoeuvre(self._imu, list(self.gps.recent))
        ):
            self._north.follow_manoeuvre(*aligned)
        self.gps.fuse(fix, vision_is_fusing)
        if self.gps.dispute.aided_ns == fix.time_ns:
            self.starter.last_good = self.journal.latest

    def _has_lately_conceded(self, time_ns: int) -> bool:
        return self.gps.conceded_ns is not None and time_ns - self.gps.conceded_ns < _COMPASS_IN_DOUBT_NS

    def _start_by_gps(self, fix: Fix) -> None:
        if found := self._heading.attitude_and_gyro_bias(fix.time_ns):
            zero = np.zeros(3)
            doubts = deviations(DEVIATION, 0.5, 0.01, 0.2)
            doubts[VELOCITY][np.isnan(fix.velocity)] = _UNKNOWN_SPEED
            self.starter.start(
                InertialState(fix.time_ns, found[0], np.nan_to_num(fix.velocity), zero, found[1], zero), doubts
            )
        elif aligned := align_by_manoeuvre(self._imu, list(self.gps.recent)):
            self.starter.start(aligned[0], deviations(2 * DEVIATION, 1.0, 0.02, 0.2), aligned[1])


def _has_left(last_good: NavigationFilter, running: NavigationFilter) -> bool:
    """Whether the speed that it had has taken it much further than the IMU can have erred since."""
    before, now = (
        each.state.plain_covariance(each.covariance)[POSITION, POSITION].trace() for each in (last_good, running)
    )
    elapsed_s = (running.state.time_ns - last_good.state.time_ns) / NS_PER_S
    return bool(math.hypot(*last_good.state.velocity) * elapsed_s > _SURELY_LEFT * (math.sqrt(now) - math.sqrt(before)))
