"""The pose that goes out, and the one place that decides whether there is one."""

import math
from dataclasses import dataclass, replace
from operator import add, sub

import numpy as np

from companion.config.schema import Config
from companion.geometry.earth import Place
from companion.geometry.poses import Poses
from companion.geometry.quick import identity
from companion.geometry.rotations import about_z, log_so3, matrix_of, skew
from companion.inertial.propagation import Strapdown
from companion.inertial.state import ACCEL_BIAS, GYRO_BIAS, MOTION, POSITION, VELOCITY, InertialState
from companion.navigation import tuning
from companion.navigation.aids.gps import GpsAid, GpsState
from companion.navigation.aids.markers import Markers
from companion.navigation.aids.odometry import OdometryAid
from companion.navigation.aids.pad import surveyed_shift
from companion.navigation.announcements import Announcements
from companion.navigation.ekf import EARTH, MAP, YAW, Ekf, Landmark
from companion.navigation.history import History
from companion.navigation.map_frame import MapFrameState, against_map
from companion.navigation.predictor import Predictor
from companion.navigation.trust import Trust
from drivers.map_records import MapFix
from drivers.samples import NS_PER_S, Array, ImuSample, LandingTarget, NavigationPose

_UNCERTAIN_SPEED = "speed is uncertain"
_LEAST_COVARIANCE = np.diag(np.repeat([1e-8, 0.0], [9, 6]))  # some errors are nil at a start


@dataclass(frozen=True, slots=True, eq=False)
class _Basis:
    """What the poses take from one state of the filter. It is worked out once, for all poses until the next."""

    ekf: Ekf
    predictor: Predictor  # on the axes of the poses, before the shift
    shift: list[float]
    dead_band: list[float]  # of the shift
    localised: MapFix | None  # if the poses are in a given map's frame
    is_on_earth: bool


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
        self._announcements, self._smoother = Announcements(history.events), OutputSmoother()
        self._reset_counter, self._has_given, self._resets = reset_counter, False, 0
        self._is_withholding = self._has_sent = False
        self._datum_offset: tuple[Place, Array] | None = None
        self._was_in_map = False
        self._basis: _Basis | None = None
        self._vision_names = [each.name for each in (self._odometry, *self._markers.pads)]

    def move_origin(self, place: Place) -> None:
        if place.is_valid and place != self.origin:
            self.origin, self._datum_offset, self._smoother, self._basis = place, None, OutputSmoother(), None

    def interrupt(self, reason: str) -> None:
        """In a silence the autopilot goes its own way, so the next pose counts as a jump."""
        self.why_none = reason
        self._smoother.restart()

    def pose_at(self, sample: ImuSample, expects_vision: bool) -> NavigationPose | None:
        now_ns, latest = sample.time_ns, self._history.latest
        vision_age_s = math.inf
        if latest:
            for name in self._vision_names:
                vision_age_s = min(latest.status(name).age_s(now_ns), vision_age_s)
        has_vision = vision_age_s <= (self._config.max_coast_s if self._trust.may_coast else tuning.TICK_S)
        why_no_gps = None if has_vision else self._gps.why_not_enough(now_ns)
        why_none = why_unaided = "" if has_vision else self._why_unaided(now_ns, expects_vision, why_no_gps)
        basis = None
        if latest and not why_no_gps:
            basis = self._basis = self._basis if self._basis and self._basis.ekf is latest else self._basis_of(latest)
            basis.predictor.advance(now_ns)
            covariance = basis.predictor.covariance()
            why_none = self._why_untrusted(latest, basis.predictor.mean, covariance)
        self._announcements.of_gps(now_ns, self._gps.status)
        self._announcements.of_poses(now_ns, why_none)
        if expects_vision:
            self._announcements.of_vision(now_ns, why_unaided or why_none)
        if basis is None or why_none:
            self.interrupt(why_none)
            return None
        self.why_none = ""
        return self._pose(basis, covariance, sample, vision_age_s, expects_vision)

    def frame(self, ekf: Ekf) -> Poses:
        """What takes the filter's poses to the frame of those that go out."""
        if (given := self._given_map(ekf)) is None:
            return Poses(np.eye(3), shifted[0] if (shifted := self._shift(ekf)) else np.zeros(3))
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

    def _shift(self, ekf: Ekf) -> tuple[Array, Array] | None:
        """What takes the filter's positions to the frame of the poses where no map gives that, and its Jacobian."""
        if self.origin and (datum := ekf.recall(GpsState).datum):
            return self._offset_of(datum) + ekf.values[EARTH], np.eye(3, ekf.size, EARTH.start)
        return surveyed_shift(ekf)

    def _offset_of(self, place: Place) -> Array:
        assert self.origin
        if self._datum_offset is None or self._datum_offset[0] != place:
            self._datum_offset = place, self.origin.offset_of(place)
        return self._datum_offset[1]

    def _basis_of(self, ekf: Ekf) -> _Basis:
        # The sum is finite only if every term is.
        if not math.isfinite(np.add.reduce(ekf.covariance, None)):
            raise FloatingPointError("the filter is not finite")
        own, in_map, given, shift = ekf.state, ekf.recall(MapFrameState), self._given_map(ekf), [0.0] * 3
        state = InertialState(
            own.time_ns, own.world_from_imu, own.velocity, ekf.position, own.gyro_bias, own.accel_bias
        )
        jacobian = np.zeros((15, ekf.size))
        jacobian[MOTION, MOTION] = own.plain_from_invariant()
        jacobian[GYRO_BIAS, GYRO_BIAS] = jacobian[ACCEL_BIAS, ACCEL_BIAS] = own.world_from_imu
        if given:
            frame = self.frame(ekf)
            jacobian[[YAW, 6, 7, 8]] = against_map(ekf, given)
            jacobian[VELOCITY, given.first_state] += skew(state.velocity)[:, 2]
            jacobian = (frame.rotation @ jacobian.reshape(5, 3, -1)).reshape(15, -1)
            imu, velocity = frame @ Poses(state.world_from_imu, state.position), frame.rotation @ state.velocity
            state = replace(state, world_from_imu=imu.rotation, velocity=velocity, position=imu.position)
        elif shifted := self._shift(ekf):
            shift = shifted[0].tolist()
            jacobian[POSITION] += shifted[1]
        covariance = jacobian.dot(ekf.covariance).dot(jacobian.T) + _LEAST_COVARIANCE
        if ekf.landmarks and (given or not ekf.has_gps):
            covariance[YAW, YAW] += in_map.variances[0]
            covariance[POSITION, POSITION] += in_map.variances[1] * identity(3)
        # Once there has been vision, a GPS's wander must not move a hover.
        localised = in_map.localised if given else None
        is_on_earth = bool(self.origin and (ekf.recall(GpsState).datum or in_map.origin))
        is_steadied = is_on_earth and not localised and ekf.status(self._odometry.name).fused_ns is not None
        dead_band = np.sqrt(ekf.covariance.diagonal()[EARTH]).tolist() if is_steadied else [0.0] * 3
        return _Basis(ekf, Predictor(self._history.imu, state, covariance), shift, dead_band, localised, is_on_earth)

    def _why_unaided(self, now_ns: int, expects_vision: bool, why_no_gps: str | None) -> str:
        imu = self._history.imu
        if len(imu) > 1 and imu.longest_gap_s(now_ns - 1, now_ns) > tuning.MAX_IMU_GAP_S:
            return "no IMU"
        return (self._odometry.status.reason or "no frames") if expects_vision else why_no_gps or "no IMU"

    def _why_untrusted(self, ekf: Ekf, mean: Strapdown, covariance: Array) -> str:
        variances = covariance.diagonal().tolist()
        if not math.isfinite(sum(mean.position) + sum(variances)):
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
        if self._trust.is_on_probation(ekf, mean.time_ns):
            return "vision is on probation"
        allowed = tuning.TRUSTED_SPEED_ERROR[0] + tuning.TRUSTED_SPEED_ERROR[1] * math.hypot(*mean.velocity)
        allowed *= tuning.TRUSTED_AGAIN_SHARE if self.why_none == _UNCERTAIN_SPEED else 1
        return _UNCERTAIN_SPEED if sum(variances[VELOCITY]) > allowed**2 else ""

    def _pose(
        self, basis: _Basis, covariance: Array, sample: ImuSample, vision_age_s: float, expects_vision: bool
    ) -> NavigationPose:
        ekf, mean, localised = basis.ekf, basis.predictor.mean, basis.localised
        if (ekf.resets, bool(localised)) != (self._resets, self._was_in_map):
            self._resets, self._was_in_map = ekf.resets, bool(localised)
            self._smoother.restart()
        attitude, position, has_jumped = self._smoother.smooth(basis, covariance)
        was_withholding = self._is_withholding and self._has_sent
        is_for_autopilot = self._is_for_autopilot(sample.time_ns, vision_age_s, expects_vision)
        self._reset_counter += (has_jumped and self._has_given) or (was_withholding and is_for_autopilot)
        self._has_given = True
        return NavigationPose(
            time_ns=sample.time_ns,
            position=position,
            ned_from_imu=attitude,
            velocity=np.array(mean.velocity),
            angular_velocity=sample.gyro - ekf.state.gyro_bias,
            covariance=covariance,
            reset_counter=self._reset_counter % 256,
            north_aligned=localised.north_aligned if localised else ekf.north_aligned,
            vision_age_s=vision_age_s,
            origin_latitude_deg=self.origin.latitude_deg if self.origin and basis.is_on_earth else None,
            target=self._target(basis) if self._markers.pads else None,
            is_for_autopilot=is_for_autopilot,
        )

    def _target(self, basis: _Basis) -> LandingTarget | None:
        mean = basis.predictor.mean
        if not (places := self._markers.landing_places(basis.ekf, mean.time_ns)):
            return None
        imu = Poses(matrix_of(mean.quaternion), np.array(mean.position))
        imu = self.frame(basis.ekf).inverse() @ imu if basis.localised else imu
        marker, place = min(places, key=lambda each: math.dist(each[1].tolist(), imu.position.tolist()))
        return LandingTarget(marker.id, marker.size_m, (place - imu.position).dot(imu.rotation))

    def _is_for_autopilot(self, time_ns: int, vision_age_s: float, expects_vision: bool) -> bool:
        """A pose with no vision in it would only hand the autopilot its own GPS again."""
        is_withheld = vision_age_s > self._config.max_without_vision_s and not self._config.only_source
        if is_withheld != self._is_withholding and expects_vision:
            self._announcements.of_sending(time_ns, is_withheld, self._has_sent)
        self._is_withholding, self._has_sent = is_withheld, self._has_sent or not is_withheld
        return not is_withheld


class OutputSmoother:
    """Keeps the pose continuous. A correction is let in slowly or, if it is too large for that, marked as a jump."""

    def __init__(self) -> None:
        self._last: _Basis | None = None
        self._last_ns = 0
        self._shift = [0.0] * 3  # as far as it has been followed
        self._is_steadied = False
        self._held, self._held_yaw = [0.0] * 3, 0.0

    def restart(self) -> None:
        """The next state goes out as it is."""
        self._last, self._held, self._held_yaw = None, [0.0] * 3, 0.0

    def smooth(self, basis: _Basis, covariance: Array) -> tuple[Array, Array, bool]:
        """The attitude and position to send, and whether they jump. All that is held back is added to `covariance`."""
        mean = basis.predictor.mean
        has_jumped = basis is not self._last and self._hold_correction(basis)
        elapsed_s, self._last, self._last_ns = (mean.time_ns - self._last_ns) / NS_PER_S, basis, mean.time_ns
        kept = _kept(math.hypot(*self._held), tuning.SMOOTHING_M_S, elapsed_s)
        self._held = [each * kept for each in self._held]
        self._held_yaw *= _kept(abs(self._held_yaw), tuning.SMOOTHING_RAD_S, elapsed_s)
        attitude, position = matrix_of(mean.quaternion), np.array(list(map(add, mean.position, basis.shift)))
        if kept or self._is_steadied:
            held = np.array(self._held) + list(map(sub, basis.shift, self._shift))
            covariance[POSITION, POSITION] += held[:, None] * held
            position -= held
        if self._held_yaw:
            covariance[YAW, YAW] += self._held_yaw**2
            attitude = about_z(-self._held_yaw).dot(attitude)
        return attitude, position, has_jumped

    def _hold_correction(self, basis: _Basis) -> bool:
        """The correction is the new prediction less the old. A controller needs those of velocity and tilt at once."""
        shift, mean = self._shift, basis.predictor.mean
        # The origin's shift is followed only beyond the dead band.
        bands = zip(shift, basis.shift, basis.dead_band, strict=True)
        self._shift = (
            [min(max(old, new - band), new + band) for old, new, band in bands] if self._is_steadied else basis.shift
        )
        self._is_steadied = any(basis.dead_band)
        if self._last is None:
            return True
        self._last.predictor.advance(mean.time_ns)
        last = self._last.predictor.mean
        *tilt, yaw = log_so3(matrix_of(mean.quaternion).dot(matrix_of(last.quaternion).T)).tolist()
        terms = zip(self._held, mean.position, self._shift, last.position, shift, strict=True)
        self._held = [held + (new + new_shift) - (old + old_shift) for held, new, new_shift, old, old_shift in terms]
        self._held_yaw += yaw
        if math.hypot(*self._held) > tuning.JUMP_M or abs(self._held_yaw) > tuning.ROUGH_HEADING_RAD:
            self.restart()
            return True
        return math.dist(mean.velocity, last.velocity) > tuning.JUMP_M_S or math.hypot(*tilt) > tuning.JUMP_TILT_RAD


def _kept(size: float, rate: float, elapsed_s: float) -> float:
    """What is held back leaves at a fixed rate, plus half of itself each second."""
    return max(1 - (rate / size + 0.5) * elapsed_s, 0.0) if size else 0.0
