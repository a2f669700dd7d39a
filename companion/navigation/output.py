"""The pose that goes out, and the one place that decides whether there is one."""

import math
from dataclasses import replace

import numpy as np

from companion.config.schema import Config
from companion.geometry.earth import Place
from companion.geometry.poses import Poses
from companion.geometry.rotations import about_z, log_so3, skew
from companion.inertial.buffer import ImuBuffer
from companion.inertial.propagation import rotation_over
from companion.inertial.state import GRAVITY, POSITION, VELOCITY, InertialState
from companion.navigation import tuning
from companion.navigation.aids.gps import GpsAid, GpsState
from companion.navigation.aids.markers import Markers
from companion.navigation.aids.odometry import OdometryAid
from companion.navigation.aids.pad import surveyed_shift
from companion.navigation.announcements import Announcements
from companion.navigation.ekf import EARTH, MAP, YAW, Ekf, Landmark
from companion.navigation.history import History
from companion.navigation.map_frame import MapFrameState, against_map
from companion.navigation.trust import Trust
from drivers.samples import NS_PER_S, Array, ImuSample, NavigationPose


class Output:
    def __init__(
        self,
        config: Config,
        history: History,
        aids: tuple[OdometryAid, GpsAid, Markers],
        trust: Trust,
        reset_counter: int,
    ) -> None:
        self.why_none = "no IMU"  # empty while there are poses
        self.origin = Place(**config.origin.model_dump()) if config.origin else None  # if one was given
        self._config, self._history, (self._odometry, self._gps, self._markers) = config.output, history, aids
        self._trust, self._needs_map = trust, config.map.enabled and config.map.required
        self._announcements, self._smoother = Announcements(history.events), OutputSmoother(history.imu)
        self._reset_counter, self._has_given, self._resets = reset_counter, False, 0
        self._is_withholding = self._has_sent = False
        self._datum_offset: tuple[Place, Array] | None = None
        self._was_in_map = False

    def move_origin(self, place: Place) -> None:
        if place.is_valid and place != self.origin:
            self.origin, self._datum_offset, self._smoother = place, None, OutputSmoother(self._history.imu)

    def interrupt(self, reason: str) -> None:
        """In a silence the autopilot goes its own way, so the next pose counts as a jump."""
        self.why_none = reason
        self._smoother.restart()

    def pose_at(self, sample: ImuSample, expects_vision: bool) -> NavigationPose | None:
        now_ns, latest = sample.time_ns, self._history.latest
        vision = self._odometry, *self._markers.pads
        vision_age_s = min(latest.status(each.name).age_s(now_ns) if latest else math.inf for each in vision)
        has_vision = vision_age_s <= (self._config.max_coast_s if self._trust.may_coast else tuning.TICK_S)
        why_no_gps = self._gps.why_not_enough(now_ns)
        ekf = self._history.predicted(now_ns) if has_vision or not why_no_gps else None
        why_unaided = "" if has_vision else self._why_unaided(now_ns, expects_vision, why_no_gps)
        why_none = self._why_untrusted(ekf) if ekf else why_unaided
        self._announcements.of_gps(now_ns, self._gps.status)
        self._announcements.of_poses(now_ns, why_none)
        if expects_vision:
            self._announcements.of_vision(now_ns, why_unaided or why_none)
        if ekf is None or why_none:
            self.interrupt(why_none)
            return None
        self.why_none = ""
        return self._pose(ekf, sample, vision_age_s, expects_vision)

    def frame(self, ekf: Ekf) -> Poses:
        """What takes the filter's poses to the frame of those that go out."""
        if (given := self._given_map(ekf)) is None:
            return Poses(np.eye(3), self._shift(ekf)[0])
        map_from_filter = Poses(given.pose.rotation, ekf.centre + given.pose.position).inverse()
        place = ekf.recall(MapFrameState).origin
        return Poses(np.eye(3), self._offset_of(place) if self.origin and place else np.zeros(3)) @ map_from_filter

    def own_origin(self, ekf: Ekf) -> Place | None:
        """The place that positions are about if none was given: the given map's, or else as the GPS has found it."""
        datum = ekf.recall(GpsState).datum
        by_gps = datum.moved(ekf.values[EARTH] + self.frame(ekf).inverse().position) if datum else None
        return ekf.recall(MapFrameState).origin or by_gps

    def _given_map(self, ekf: Ekf) -> Landmark | None:
        """Its frame, if the poses are in it. One with no place on the Earth yields to the GPS and a given origin."""
        known = ekf.recall(MapFrameState)
        yields = known.origin is None and self.origin and ekf.recall(GpsState).datum
        return ekf.landmark_of(MAP) if known.localised and not yields else None

    def _shift(self, ekf: Ekf) -> tuple[Array, Array]:
        """What takes the filter's positions to the frame of the poses where no map gives that, and its Jacobian."""
        if self.origin and (datum := ekf.recall(GpsState).datum):
            return self._offset_of(datum) + ekf.values[EARTH], np.eye(3, ekf.size, EARTH.start)
        return surveyed_shift(ekf) or (np.zeros(3), np.zeros((3, ekf.size)))

    def _offset_of(self, place: Place) -> Array:
        assert self.origin
        if self._datum_offset is None or self._datum_offset[0] != place:
            self._datum_offset = place, self.origin.offset_of(place)
        return self._datum_offset[1]

    def _in_frame(self, ekf: Ekf) -> tuple[InertialState, Array, Array]:
        """The state on the axes of the poses, the shift that is still to be added, and the covariance of their sum."""
        jacobian, state = ekf.plain_jacobian(), replace(ekf.state, position=ekf.position)
        shift: Array = np.zeros(3)
        if given := self._given_map(ekf):
            frame = self.frame(ekf)
            jacobian[np.r_[YAW, POSITION]] = against_map(ekf, given)
            jacobian[VELOCITY, given.first_state] += skew(state.velocity)[:, 2]
            jacobian = np.kron(np.eye(3), frame.rotation) @ jacobian
            imu, velocity = frame @ Poses(state.world_from_imu, state.position), frame.rotation @ state.velocity
            state = replace(state, world_from_imu=imu.rotation, velocity=velocity, position=imu.position)
        else:
            shift, by_shift = self._shift(ekf)
            jacobian[POSITION] += by_shift
        covariance = jacobian @ ekf.covariance @ jacobian.T + 1e-8 * np.eye(9)  # some errors are nil at a start
        if given or not ekf.has_gps:
            covariance[[YAW, 6, 7, 8], [YAW, 6, 7, 8]] += ekf.recall(MapFrameState).variances[[0, 1, 1, 1]]
        return state, shift, covariance

    def _why_unaided(self, now_ns: int, expects_vision: bool, why_no_gps: str | None) -> str:
        imu = self._history.imu
        if len(imu) > 1 and imu.longest_gap_s(now_ns - 1, now_ns) > tuning.MAX_IMU_GAP_S:
            return "no IMU"
        return (self._odometry.status.reason or "no frames") if expects_vision else why_no_gps or "no IMU"

    def _why_untrusted(self, ekf: Ekf) -> str:
        if not (np.isfinite(ekf.covariance).all() and np.isfinite(ekf.position).all()):
            raise FloatingPointError("the filter is not finite")
        in_map = ekf.recall(MapFrameState)
        if self._needs_map and in_map.localised is None:
            return "not yet found in the map"
        # Until the GPS has tied the two, tracking is taken to have begun at the origin, unless a fix says otherwise.
        # With no heading the tie waits for motion, which an aircraft that has no other source needs our poses for.
        if self.origin and (reception := self._gps.reception) and not (ekf.recall(GpsState).datum or in_map.origin):
            awaits_tie = reception.is_good and (ekf.north_aligned or not self._config.only_source)
            mismatch_m = math.hypot(*self.origin.offset_of(reception.place)[:2]) - math.hypot(*ekf.position[:2])
            if awaits_tie or abs(mismatch_m) > tuning.GPS_UNSTATED_M + tuning.SIGNIFICANT * reception.accuracy_m:
                return "GPS has not found the origin"
        if self._trust.is_on_probation(ekf):
            return "vision is on probation"
        allowed = tuning.TRUSTED_SPEED_ERROR[0] + tuning.TRUSTED_SPEED_ERROR[1] * ekf.speed
        return "speed is uncertain" if ekf.plain_variances(VELOCITY).sum() > allowed**2 else ""

    def _pose(self, ekf: Ekf, sample: ImuSample, vision_age_s: float, expects_vision: bool) -> NavigationPose:
        state, shift, covariance = self._in_frame(ekf)
        localised = ekf.recall(MapFrameState).localised if self._given_map(ekf) else None
        if (ekf.resets, bool(localised)) != (self._resets, self._was_in_map):
            self._resets, self._was_in_map = ekf.resets, bool(localised)
            self._smoother.restart()
        # Once there has been vision, a GPS's wander must not move a hover.
        is_on_earth = bool(self.origin and (ekf.recall(GpsState).datum or ekf.recall(MapFrameState).origin))
        is_steadied = is_on_earth and not localised and ekf.status(self._odometry.name).fused_ns is not None
        dead_band = np.sqrt(ekf.covariance.diagonal()[EARTH]) * is_steadied
        state, has_jumped = self._smoother.smooth(state, shift, dead_band, covariance)
        was_withholding = self._is_withholding and self._has_sent
        is_for_autopilot = self._is_for_autopilot(sample.time_ns, vision_age_s, expects_vision)
        self._reset_counter += (has_jumped and self._has_given) or (was_withholding and is_for_autopilot)
        self._has_given = True
        return NavigationPose(
            time_ns=sample.time_ns,
            position=state.position,
            ned_from_imu=state.world_from_imu,
            velocity=state.velocity,
            angular_velocity=sample.gyro - state.gyro_bias,
            covariance=covariance,
            reset_counter=self._reset_counter % 256,
            north_aligned=localised.north_aligned if localised else ekf.north_aligned,
            vision_age_s=vision_age_s,
            origin_latitude_deg=self.origin.latitude_deg if self.origin and is_on_earth else None,
            target=self._markers.target(ekf),
            is_for_autopilot=is_for_autopilot,
        )

    def _is_for_autopilot(self, time_ns: int, vision_age_s: float, expects_vision: bool) -> bool:
        """A pose with no vision in it would only hand the autopilot its own GPS again."""
        is_withheld = vision_age_s > self._config.max_without_vision_s and not self._config.only_source
        if is_withheld != self._is_withholding and expects_vision:
            self._announcements.of_sending(time_ns, is_withheld, self._has_sent)
        self._is_withholding, self._has_sent = is_withheld, self._has_sent or not is_withheld
        return not is_withheld


class OutputSmoother:
    """Keeps the pose continuous. A correction is let in slowly or, if it is too large for that, marked as a jump."""

    def __init__(self, imu: ImuBuffer) -> None:
        self._imu = imu
        self._last: InertialState | None = None
        self._shift: Array | None = None
        self._held: Array = np.zeros(3)
        self._held_yaw = 0.0

    def restart(self) -> None:
        """The next state goes out as it is."""
        self._last, self._held, self._held_yaw = None, np.zeros(3), 0.0

    def smooth(
        self, state: InertialState, shift: Array, dead_band: Array, covariance: Array
    ) -> tuple[InertialState, bool]:
        """The state to send, and whether it jumps. The origin's `shift` is followed only beyond the dead band.

        All that is held back is added to `covariance`.
        """
        steady = shift if self._shift is None else np.clip(self._shift, shift - dead_band, shift + dead_band)
        state, self._shift = replace(state, position=state.position + steady), steady if dead_band.any() else None
        has_jumped, self._last = self._last is None or self._hold_correction(self._last, state), state
        held = self._held + shift - steady
        covariance[POSITION, POSITION] += np.outer(held, held)
        covariance[YAW, YAW] += self._held_yaw**2
        attitude = about_z(-self._held_yaw) @ state.world_from_imu
        return replace(state, position=state.position - self._held, world_from_imu=attitude), has_jumped

    def _hold_correction(self, last: InertialState, state: InertialState) -> bool:
        """The correction is what the IMU does not explain. A controller needs those of velocity and tilt at once."""
        span, elapsed_s = self._imu.span(last.time_ns, state.time_ns), (state.time_ns - last.time_ns) / NS_PER_S
        attitude = last.world_from_imu @ rotation_over(span, last.gyro_bias)
        rotation = log_so3(state.world_from_imu @ attitude.T)
        acceleration = (last.world_from_imu + attitude) @ (span.mean()[3:] - last.accel_bias) / 2 + GRAVITY
        held = self._held + state.position - last.position - (last.velocity + acceleration * elapsed_s / 2) * elapsed_s
        held_m, held_yaw = math.hypot(*held), self._held_yaw + rotation[2]
        if held_m > tuning.JUMP_M or abs(held_yaw) > tuning.ROUGH_HEADING_RAD:
            self.restart()
            return True
        self._held = held * _kept(held_m, tuning.SMOOTHING_M_S, elapsed_s)
        self._held_yaw = held_yaw * _kept(abs(held_yaw), tuning.SMOOTHING_RAD_S, elapsed_s)
        faster = math.dist(state.velocity, last.velocity + acceleration * elapsed_s)
        return faster > tuning.JUMP_M_S or math.hypot(*rotation[:2]) > tuning.JUMP_TILT_RAD


def _kept(size: float, rate: float, elapsed_s: float) -> float:
    """What is held back leaves at a fixed rate, plus half of itself each second."""
    return max(1 - (rate / size + 0.5) * elapsed_s, 0.0) if size else 0.0
