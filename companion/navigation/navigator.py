"""The navigation tier's entry point: samples in, and poses out while they can be trusted.

It hands each sample to its aid once the IMU has passed its time, and starts and stops the filter.
"""

import heapq
import itertools
import math
from dataclasses import astuple, replace

import numpy as np

from companion.config.schema import Config
from companion.failures import reason_for
from companion.geometry.earth import Place
from companion.geometry.poses import Poses
from companion.geometry.rotations import about_z, yaw_between
from companion.inertial.buffer import ImuBuffer
from companion.inertial.state import POSITION, VELOCITY
from companion.navigation import tuning
from companion.navigation.aids import heading
from companion.navigation.aids.baro import BaroAid
from companion.navigation.aids.base import FirstState
from companion.navigation.aids.gps import Fix, GpsAid
from companion.navigation.aids.map import MapAid
from companion.navigation.aids.markers import Markers
from companion.navigation.aids.odometry import AnyPose, OdometryAid, alignment_of
from companion.navigation.aids.range import RangeAid
from companion.navigation.aids.scale import ScaleState
from companion.navigation.alignment.bootstrap import Bootstrap
from companion.navigation.alignment.graph import Keyframes
from companion.navigation.alignment.smoother import smooth
from companion.navigation.alignment.window import GraphWindow
from companion.navigation.ekf import MAP, Ekf
from companion.navigation.history import History
from companion.navigation.map_frame import MapFrameState, place_map
from companion.navigation.output import Output
from companion.navigation.status import Phase, SourceStatus
from companion.navigation.trust import MOVING_SCENE, Trust
from drivers.map_records import MapFix, Placement, Snapshot
from drivers.samples import (
    NS_PER_S,
    Array,
    AttitudeSample,
    AutopilotSample,
    BaroSample,
    Event,
    ExternalPose,
    GpsSample,
    ImuNoise,
    ImuSample,
    LandedSample,
    LandedState,
    MarkerView,
    NavigationPose,
    OdometryLost,
    OdometryResult,
    OriginSample,
    RangeSample,
    Trajectory,
    VisionHint,
    VisionResult,
    VisualPose,
)

Sample = AutopilotSample | VisionResult | MapFix


def uses_map(config: Config, has_camera: bool) -> bool:
    """Keyframes get their depth from our own odometry."""
    return config.map.enabled and has_camera and config.odometry.source != "external"


class Navigator:
    def __init__(
        self,
        config: Config,
        imu_noise: ImuNoise,
        reset_counter: int = 0,
        imu_from_sensor: Array | None = None,
        smooth: bool = False,
        has_camera: bool = True,
    ) -> None:
        """`imu_from_sensor` is an external odometry's mounting. With `smooth`, memory grows with the flight."""
        self._config, self._has_camera, self._imu = config, has_camera, ImuBuffer(imu_noise, config.imu)
        self._keyframes = Keyframes(tuning.STEP_S)
        self.history = history = History(self._imu, self._keyframes.add) if smooth else History(self._imu)
        self._odometry, self._markers = OdometryAid(history), Markers(config.markers, history)
        self._gps, self._baro = GpsAid(config.gps, history), BaroAid(history)
        self._heading, self._range = heading.HeadingAid(history), RangeAid(config.range, history)
        self.map, self._has_map = MapAid(history), uses_map(config, has_camera)
        self._bootstrap = Bootstrap(config.odometry, imu_from_sensor, history)
        self._trust, self._graph = Trust(config.monitor, history, self._odometry, self._gps), GraphWindow(history, 0)
        self.faults = self._trust.faults
        self._output = Output(config, history, (self._odometry, self._gps, self._markers), self._trust, reset_counter)
        self._landed = LandedSample(0, LandedState.UNKNOWN)
        self._waiting: list[tuple[int, int, Sample]] = []
        self._arrivals = itertools.count()
        self._due_ns: int | None = None
        self.has_news = False  # there may be hints, events or restarts. Whoever takes them clears it.

    def on_sample(self, sample: Sample) -> NavigationPose | None:
        """A pose comes back on an IMU sample, at the publishing rate."""
        try:
            imu = sample if isinstance(sample, ImuSample) else None
            if not (self._imu.add(imu) if imu else self._queue(sample)):
                return None
            due = imu if imu and self._is_due(imu.time_ns) else None
            if due is None and not (self._waiting and self._has_ready()):
                return None
            self.has_news = True
            with np.errstate(all="ignore"):
                while self._has_ready():
                    self._route(heapq.heappop(self._waiting)[2])
                if due:
                    self._keep_up(due.time_ns)
                    return self._output.pose_at(due, self.expects_vision)
        except Exception as error:  # the filter starts again, and the flight goes on
            self.history.abandon()
            self._odometry.stop(self._imu.newest_ns, reason := reason_for(error))
            self._output.interrupt(reason)
        return None

    def take_events(self) -> list[Event]:
        events, self.history.events[:] = self.history.events.copy(), []
        return events

    def take_hints(self) -> list[VisionHint]:
        """For the vision tier."""
        search = self._markers.take_search(self._landed_at(self._imu.newest_ns)) if self._markers.pads else None
        return [hint for hint in (self._odometry.take_seed(), search) if hint]

    def place(self, snapshot: Snapshot) -> Placement | None:
        """For the map tier. None unless the odometry that took the snapshot is being fused."""
        ekf = self.history.latest
        frame = ekf.landmark_of(MAP) if ekf else None
        if not (ekf and frame and self._odometry.is_attached(snapshot.epoch)):
            return None
        try:
            with np.errstate(all="ignore"):
                if (placement := self.map.place(snapshot)) is None:
                    return None
                output = self._output.frame(ekf) @ Poses(frame.pose.rotation, ekf.centre + frame.pose.position)
        except Exception as error:  # the filter can do without the map
            reason_for(error)
            return None
        return replace(placement, output_from_map=output.matrix(), origin=self.origin, north_aligned=ekf.north_aligned)

    def take_withdrawals_ns(self) -> list[int]:
        """For the map tier: since when the odometry had been faulty, for each fault that has been found."""
        stretches = [self._trust.withdrawals.popleft() for _ in range(len(self._trust.withdrawals))]
        for stretch in stretches:
            self.map.withdraw(*stretch)
        return [since_ns for since_ns, _ in stretches]

    def take_restarts_ns(self) -> list[int]:
        """When an external odometry was found to have broken."""
        return [self._odometry.restarts_ns.popleft() for _ in range(len(self._odometry.restarts_ns))]

    def smoothed(self) -> Trajectory:
        """Of the whole flight, which this ends."""
        ekf = self.history.last_known
        self.history.stop()
        frame = self._output.frame(ekf) if ekf else Poses(np.eye(3), np.zeros(3))
        return smooth(self._keyframes, ekf, self._config.output.rate_hz, frame)

    @property
    def waiting_for(self) -> str:
        """Why there is no pose. Empty while there are poses."""
        return self._output.why_none

    @property
    def expects_vision(self) -> bool:
        return self._has_camera or self._odometry.is_external

    @property
    def scale(self) -> float | None:
        """Metres per odometry unit."""
        ekf = self.history.last_known
        return ekf.scale if ekf and ekf.recall(ScaleState).start is not None else None

    @property
    def axis_scales(self) -> list[float] | None:
        """The same on each of the odometry's axes, once a pad has measured them."""
        ekf = self.history.last_known
        return ekf.scales.tolist() if ekf and ekf.recall(ScaleState).was_measured else None

    @property
    def origin(self) -> tuple[float, float, float] | None:
        """Latitude, longitude and altitude of the point that positions are about."""
        ekf = self.history.last_known
        place = self._output.origin or (self._output.own_origin(ekf) if ekf else None)
        return astuple(place) if place else None

    @property
    def has_map_origin(self) -> bool:
        """Whether the aircraft has been found in a map that has a place on the Earth."""
        ekf = self.history.last_known
        return ekf is not None and ekf.recall(MapFrameState).origin is not None

    @property
    def gps_status(self) -> SourceStatus:
        return self._gps.status

    @property
    def has_good_fix(self) -> bool:
        """By the receiver's own word, whether it is fused or not."""
        fix = self._gps.reception
        return fix is not None and fix.is_good and self._imu.newest_ns - fix.time_ns < tuning.SILENT_AFTER_S * NS_PER_S

    @property
    def vibration(self) -> float:
        return self._imu.quality.vibration

    @property
    def clipped_samples(self) -> int:
        return self._imu.quality.clipped_samples

    @property
    def sources(self) -> dict[str, SourceStatus]:
        aids = self._odometry, self._gps, self._baro, self._heading
        return {each.name: each.status for each in (*aids, *(one for one in (self._range, self.map) if one.is_present))}

    @property
    def pads(self) -> dict[str, SourceStatus]:
        return {each.name: each.status for each in self._markers.pads}

    @property
    def biases(self) -> list[float]:
        """The gyro's, then the accelerometer's."""
        ekf = self.history.last_known
        return [*ekf.state.gyro_bias.tolist(), *ekf.state.accel_bias.tolist()] if ekf else []

    def threshold_shares(self, now_ns: int) -> dict[str, float]:
        """Each chi-square statistic that is being made, over its threshold."""
        statuses = {"GPS": self._gps.status, "baro": self._baro.status, "attitude": self._heading.status}
        tested = {name: each for name, each in statuses.items() if each.phase in (Phase.FUSING, Phase.REJECTED)}
        odometry = self._odometry.status
        is_watched = odometry.age_s(now_ns) < tuning.RECENT_S or now_ns - odometry.since_ns < tuning.TICK_S * NS_PER_S
        shares = {f"odometry: {name}": share for name, share in self._trust.monitor.shares.items() if is_watched}
        return {name: each.statistic / tuning.GATE for name, each in tested.items()} | shares

    def _queue(self, sample: Sample) -> bool:
        """False if there is nothing more to do."""
        if isinstance(sample, OriginSample):
            self._output.move_origin(Place(sample.latitude_deg, sample.longitude_deg, sample.altitude_m))
            return False
        age_s = (self._imu.newest_ns - sample.time_ns) / NS_PER_S
        if len(self._imu) and -tuning.MAX_IMU_GAP_S <= age_s <= tuning.MAX_LATENESS_S and len(self._waiting) < 500:
            heapq.heappush(self._waiting, (sample.time_ns, next(self._arrivals), sample))
            return True
        if isinstance(sample, AnyPose | OdometryLost):
            self._odometry.stop(self._imu.newest_ns, "vision is late" if age_s > 0 else "vision is ahead of the IMU")
        return False

    def _has_ready(self) -> bool:
        return bool(self._waiting) and self._waiting[0][0] <= self._imu.newest_ns

    def _route(self, sample: Sample) -> None:
        landed = self._landed_at(sample.time_ns)
        if isinstance(sample, OdometryResult):
            self._trust.hear(sample)
        match sample:
            case OdometryLost():
                self._odometry.stop(sample.time_ns, sample.reason)
            case MarkerView():
                self._markers.add(sample, landed)
            case MapFix():
                self.map.add(sample)
            case GpsSample() if self._config.gps.fuse and (fix := self._gps.read(sample)):
                self._on_fix(fix)
            case BaroSample() if self._config.baro.fuse:
                self._baro.add(sample, landed)
            case RangeSample() if self._config.range.fuse:
                self._range.add(sample)
            case AttitudeSample() if self._config.compass.fuse:
                self._heading.add(sample, landed is LandedState.ON_GROUND)
            case LandedSample():
                self._landed = sample
            case _ if isinstance(sample, AnyPose) and self._odometry.admit(sample):
                self._on_odometry(sample)

    def _on_odometry(self, pose: AnyPose) -> None:
        if self._odometry.alignment is None and (reason := self._begin_segment(pose)) is not None:
            self._odometry.stop(pose.time_ns, reason or self._odometry.status.reason)
        elif (entry := self._odometry.add(pose)) and self._trust.judge(entry) and entry.outcome.fused:
            self._graph.update(entry.time_ns)

    def _begin_segment(self, pose: AnyPose) -> str | None:
        """Returns why not, if it must wait."""
        fixes = list(self._gps.recent)
        if isinstance(pose, ExternalPose):
            alignment = self._bootstrap.add(pose, self._odometry.trail, fixes, has_failed=bool(self.faults))
        else:
            alignment = alignment_of(pose)
        if isinstance(alignment, str):
            return alignment
        if self._trust.sees_moving_scene(pose):
            return MOVING_SCENE
        # `vo` cannot correct a dead reckoning that began with no velocity, as `vio` can.
        ekf = self.history.latest
        if isinstance(pose, VisualPose) and ekf and ekf.plain_variances(VELOCITY).max() > tuning.UNKNOWN_SPEED_M_S**2:
            self.history.stop()
        if self.history.latest is None:
            # An external odometry can wait for the GPS to show north, as it waits for motion anyway.
            has_gps = bool(fixes) and pose.time_ns - fixes[-1].time_ns < tuning.SILENT_AFTER_S * NS_PER_S
            if reason := self._start(alignment.first, needs_north=has_gps and isinstance(pose, ExternalPose)):
                return reason
        self._odometry.begin_segment(alignment)
        self._trust.begin_segment(pose.time_ns)
        self._graph = GraphWindow(self.history, pose.time_ns)
        return None

    def _on_fix(self, fix: Fix) -> None:
        fixes = list(self._gps.recent)
        if self.history.latest is None and not self._gps.dispute and (first := self._heading.first_state(fixes)):
            self._start(first)
        self._heading.add_fixes(fixes)
        self._gps.insert(fix, "heading unknown")

    def _start(self, first: FirstState, needs_north: bool = False) -> str | None:
        """At the origin the first time, and later where the filter was last aided. Returns why it must wait."""
        state, last = first.state, self.history.last_aided
        compass_yaw = heading.compass_yaw(self._heading.settled(state.time_ns, state.gyro_bias), state)
        if compass_yaw is None and first.yaw_deviation is None:
            if self._heading.recent(state.time_ns):
                return "autopilot attitude unsettled"
            if needs_north:
                return "heading unknown"
        yaw = yaw_between(last.state.world_from_imu, state.world_from_imu) if last else 0.0
        attitude, velocity = about_z(yaw) @ state.world_from_imu, about_z(yaw) @ state.velocity
        state = replace(state, world_from_imu=attitude, velocity=velocity, position=np.zeros(3))
        ekf = last.resumed(state, first.covariance) if last else Ekf(state, first.covariance)
        if last:
            unseen_s = (state.time_ns - last.state.time_ns) / NS_PER_S
            moved_m = (tuning.UNSEEN_SPEED_M_S + max(last.speed, ekf.speed)) * unseen_s
            ekf.add_drift(min(tuning.UNSEEN_RATE_RAD_S * unseen_s, math.pi) ** 2, moved_m**2)
        heading.restart(ekf, keeps_pivot=last is not None and not last.north_aligned)
        if compass_yaw is not None:
            heading.follow_compass(ekf, compass_yaw - yaw)
        elif first.yaw_deviation is not None:
            heading.align(ekf, -yaw, tuning.CORRELATED_FIT_FACTOR * first.yaw_deviation)
        if self._has_map and ekf.landmark_of(MAP) is None:
            place_map(ekf, Poses(np.eye(3), -ekf.centre))
        self.history.start(ekf)
        return None

    def _keep_up(self, now_ns: int) -> None:
        self.history.keep_up()
        for pad in self._markers.pads:
            pad.fit_scale(self._odometry, now_ns)
        ekf, aided = self.history.latest, self.history.last_aided
        unaided_s = (now_ns - aided.state.time_ns) / NS_PER_S if aided else 0.0
        if ekf and aided and unaided_s > tuning.MAX_DEAD_RECKONING_S:
            # The last aided position is now the better guess, unless the aircraft has surely flown further from it.
            before_m, now_m = (math.sqrt(each.plain_variances(POSITION).sum()) for each in (aided, ekf))
            if aided.speed * unaided_s < tuning.SIGNIFICANT * (now_m - before_m):
                self.history.stop()
            else:
                self.history.keep_track()

    def _is_due(self, time_ns: int) -> bool:
        """Keeping to a grid gives the right mean rate from any IMU rate. After a gap the grid starts again."""
        if (due_ns := self._due_ns) is not None and time_ns < due_ns:
            return False
        period_ns = round(NS_PER_S / self._config.output.rate_hz)
        self._due_ns = (due_ns if due_ns is not None and time_ns - due_ns < period_ns else time_ns) + period_ns
        return True

    def _landed_at(self, time_ns: int) -> LandedState:
        is_recent = time_ns - self._landed.time_ns < tuning.SILENT_AFTER_S * NS_PER_S
        return self._landed.state if is_recent else LandedState.UNKNOWN
