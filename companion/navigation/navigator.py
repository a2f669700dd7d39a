"""The navigation tier as the rest of the product sees it: samples in, and poses out while they can be trusted."""

from dataclasses import astuple, replace

import numpy as np

from companion.config.schema import Config
from companion.geometry.earth import Place
from companion.inertial.buffer import ImuBuffer
from companion.inertial.state import POSITION, VELOCITY, InertialState
from companion.navigation.aids import attitude, baro, gps_model
from companion.navigation.alignment.keyframes import Keyframes
from companion.navigation.alignment.smoother import SPACING_NS, smooth
from companion.navigation.announcements import Announcements
from companion.navigation.bleeding import Bleeder
from companion.navigation.filter import NUMERICAL_ERRORS, NavigationFilter
from companion.navigation.fusion import Fusion
from companion.navigation.journal import MAX_IMU_GAP_S
from companion.navigation.layout import EARTH
from companion.navigation.markers.survey import surveyed_shift
from companion.navigation.monitor import Fault
from companion.navigation.origin import Origin
from companion.navigation.status import Phase, SourceStatus
from drivers.samples import (
    NS_PER_S,
    Array,
    AutopilotSample,
    Event,
    ImuNoise,
    ImuSample,
    NavigationPose,
    OriginSample,
    Trajectory,
    VisionHint,
    VisionResult,
)

_TRUSTED_SPEED_DEVIATION = 1.0
_TRUSTED_SPEED_SHARE = 0.15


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
        self.waiting_for = "no IMU"  # why there is no pose
        self._output, self._has_camera = config.output, has_camera
        self._imu = ImuBuffer(imu_noise, config.imu)
        self._keyframes = Keyframes(SPACING_NS)
        self.fusion = Fusion(config, self._imu, imu_from_sensor, self._keyframes.add if smooth else None)
        self._announcements, self._bleeder = Announcements(self.fusion.events), Bleeder(self._imu)
        self._origin = Origin(Place(**config.origin.model_dump()) if config.origin else None)
        self._reset_counter, self._has_sent = reset_counter, False
        self._breaks = 0
        self._due_ns: int | None = None

    @property
    def scale(self) -> float | None:
        """Metres per odometry unit."""
        return self.fusion.odometry.scale

    @property
    def axis_scales(self) -> list[float] | None:
        """The same on each of the odometry's axes, once a marker has measured them."""
        running = self._last_filter()
        return running.scales.tolist() if running and running.measured_segment is not None else None

    @property
    def origin(self) -> tuple[float, float, float] | None:
        """Latitude, longitude and altitude of the point that positions are about."""
        running = self._last_filter()
        surveyed = surveyed_shift(running) if running else None
        place = self._origin.place(self.fusion.gps.datum, running, surveyed[0] if surveyed else np.zeros(3))
        return astuple(place) if place else None

    @property
    def faults(self) -> list[Fault]:
        """The latest that the monitor found in the odometry."""
        return list(self.fusion.odometry.faults)

    @property
    def vibration(self) -> float:
        return self._imu.quality.vibration

    @property
    def clipped_samples(self) -> int:
        return self._imu.quality.clipped_samples

    @property
    def pads(self) -> dict[str, SourceStatus]:
        return {each.pad.name: each.status for each in self.fusion.markers.pads}

    @property
    def sources(self) -> dict[str, SourceStatus]:
        fusion = self.fusion
        statuses = fusion.odometry.status, fusion.gps.status, fusion.baro.status, fusion.attitude.status
        return dict(zip(("odometry", "gps", "baro", "attitude"), statuses, strict=True))

    @property
    def biases(self) -> list[float]:
        """The gyro's, then the accelerometer's."""
        running = self._last_filter()
        return [*running.state.gyro_bias.tolist(), *running.state.accel_bias.tolist()] if running else []

    def threshold_shares(self, now_ns: int) -> dict[str, float]:
        """Each chi-square statistic that is being made, over its threshold."""
        sources, odometry = self.sources, self.fusion.odometry
        shares = {
            name: sources[name.lower()].statistic / gate
            for name, gate in (("GPS", gps_model.GATE), ("baro", baro.GATE), ("attitude", attitude.GATE))
            if sources[name.lower()].phase in (Phase.FUSING, Phase.REJECTED)
        }
        is_watched = odometry.status.age_s(now_ns) < 1 or now_ns - odometry.status.since_ns < NS_PER_S // 4
        return shares | {f"odometry: {name}": share for name, share in odometry.test_shares.items() if is_watched}

    def on_sample(self, sample: AutopilotSample | VisionResult) -> NavigationPose | None:
        """A pose comes back on an IMU sample, at the publishing rate."""
        if isinstance(sample, ImuSample):
            if self._imu.add(sample):
                self.fusion.catch_up()
                if self._is_due(sample.time_ns):
                    return self._publish_safely(sample)
        elif not isinstance(sample, OriginSample):
            self.fusion.add(sample)
        else:
            self._take_origin(Place(sample.latitude_deg, sample.longitude_deg, sample.altitude_m))
        return None

    def take_events(self) -> list[Event]:
        events = self.fusion.events.copy()
        self.fusion.events.clear()
        return events

    def take_hints(self) -> list[VisionHint]:
        """For the vision tier."""
        return [hint for hint in (self.fusion.take_seed(), self.fusion.markers.take_search()) if hint]

    def take_restarts_ns(self) -> list[int]:
        """When an external odometry was found to have broken."""
        restarts_ns = list(self.fusion.external.restarts_ns)
        self.fusion.external.restarts_ns.clear()
        return restarts_ns

    def smoothed(self) -> Trajectory:
        """Of the whole flight, which this ends."""
        running = self._last_filter()
        self.fusion.journal.stop()
        shift = self._origin.shift(self.fusion.gps.datum, running) if running else None
        if shift is None and running and (surveyed := surveyed_shift(running)):
            shift = surveyed[0]
        return smooth(self._keyframes, running, self._output.rate_hz, np.zeros(3) if shift is None else shift)

    def _take_origin(self, place: Place) -> None:
        if abs(place.latitude_deg) <= 90 and np.isfinite(astuple(place)).all() and self._origin.move_to(place):
            self._bleeder.forget()

    def _publish_safely(self, sample: ImuSample) -> NavigationPose | None:
        try:
            with np.errstate(all="ignore"):
                return self._publish(sample)
        except NUMERICAL_ERRORS:
            self.fusion.give_up()
            self._bleeder.forget()
            return None

    def _last_filter(self) -> NavigationFilter | None:
        return self.fusion.journal.latest or self.fusion.starter.last_good

    def _is_due(self, time_ns: int) -> bool:
        if self._due_ns is not None and time_ns < self._due_ns:
            return False
        # Keeping to a grid gives the right mean rate from any IMU rate; after a gap the grid starts anew.
        period_ns = round(NS_PER_S / self._output.rate_hz)
        on_grid = self._due_ns is not None and time_ns - self._due_ns < period_ns
        self._due_ns = (self._due_ns if self._due_ns is not None and on_grid else time_ns) + period_ns
        return True

    def _publish(self, sample: ImuSample) -> NavigationPose | None:
        fusion, now_ns = self.fusion, sample.time_ns
        fusion.keep_up()
        has_vision = fusion.vision_age_s(now_ns) <= self._output.max_coast_s
        running = fusion.journal.filter_at(now_ns) if has_vision or not fusion.gps.obstacle(now_ns) else None
        pose = self._trusted_pose(running, sample) if running else self._why_unaided(now_ns)
        obstacle = pose if isinstance(pose, str) else None
        self._announcements.of_gps(now_ns, fusion.gps.status)
        self._announcements.of_output(now_ns, obstacle)
        if self.expects_vision:
            self._announcements.of_vision(now_ns, obstacle if has_vision else self._why_unaided(now_ns))
        if isinstance(pose, NavigationPose):
            self.waiting_for = ""
            return pose
        self.waiting_for = pose
        # After a silence the autopilot has gone its own way, so resuming counts as a jump.
        self._bleeder.forget()
        return None

    @property
    def expects_vision(self) -> bool:
        return self._has_camera or self.fusion.odometry is self.fusion.external

    def _why_unaided(self, now_ns: int) -> str:
        if len(self._imu) > 1 and self._imu.longest_gap_s(now_ns - 1, now_ns) > MAX_IMU_GAP_S:
            return "no IMU"
        if self.expects_vision:
            return self.fusion.odometry.status.reason or "no frames"
        return self.fusion.gps.obstacle(now_ns) or "no IMU"

    def _trusted_pose(self, running: NavigationFilter, sample: ImuSample) -> NavigationPose | str:
        """The pose, or why there is none."""
        if self._origin.must_wait(self.fusion.gps.report, running):
            return "GPS has not found the origin"
        jacobian, shift = running.plain_jacobian(), self._origin.shift(self.fusion.gps.datum, running)
        position, withheld = running.position, np.zeros(3)
        if shift is not None:
            steadied = self._origin.steadied(shift, running, self.fusion.odometry.status.fused_ns is not None)
            position, withheld, jacobian[POSITION, EARTH] = position + steadied, shift - steadied, np.eye(3)
        elif surveyed := surveyed_shift(running):
            position, jacobian[POSITION] = position + surveyed[0], jacobian[POSITION] + surveyed[1]
        state, covariance = replace(running.state, position=position), jacobian @ running.covariance @ jacobian.T
        covariance[POSITION, POSITION] += np.outer(withheld, withheld)
        if not (np.isfinite(covariance).all() and np.isfinite(state.position).all()):
            self.fusion.give_up()
            return "numerical fault"
        allowed = _TRUSTED_SPEED_DEVIATION + _TRUSTED_SPEED_SHARE * np.linalg.norm(state.velocity)
        if np.trace(covariance[VELOCITY, VELOCITY]) > allowed**2:
            return "speed is uncertain"
        covariance += 1e-8 * np.eye(9)  # at a start some errors are nil by definition
        state = self._continuous(state, covariance, running.breaks)
        return NavigationPose(
            sample.time_ns,
            state.position,
            state.world_from_imu,
            state.velocity,
            sample.gyro - state.gyro_bias,
            covariance,
            self._reset_counter % 256,
            running.north_aligned,
            self.fusion.vision_age_s(sample.time_ns),
            self._origin.given.latitude_deg if self._origin.given and shift is not None else None,
            self.fusion.markers.target(running),
        )

    def _continuous(self, state: InertialState, covariance: Array, breaks: int) -> InertialState:
        if breaks != self._breaks:
            self._breaks = breaks
            self._bleeder.forget()
        state, jumped = self._bleeder.smooth(state, covariance)
        self._reset_counter += jumped and self._has_sent
        self._has_sent = True
        return state
