"""The navigation filter: an error-state EKF that the IMU drives, and the operations that the aids apply to it.

Its errors are right-invariant, as in `inertial.state`. The first 15 are the inertial ones, and the rest follow here.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Literal, TypeVar

import numpy as np
from scipy.linalg import lapack

from companion.geometry.poses import Poses
from companion.geometry.quick import identity
from companion.geometry.rotations import about_z, exp_so3, matrix_of, quaternion_of, skew
from companion.inertial.buffer import ImuSpan
from companion.inertial.propagation import Propagation, propagate
from companion.inertial.state import ATTITUDE, INERTIAL, MOTION, POSITION, VELOCITY, InertialState
from companion.navigation import tuning
from companion.navigation.status import SourceStatus
from drivers.samples import NS_PER_S, Array, Event, FindingCode

SCALE = 15  # the logarithm of metres per odometry unit
AXIS_SCALES = slice(16, 19)  # added to SCALE on each of the odometry's axes; zero until a pad has measured them
MOUNT, MOUNT_ROTATION, MOUNT_POSITION = slice(19, 25), slice(19, 22), slice(22, 25)  # the odometry's sensor on the IMU
FRAME, FRAME_ROTATION, FRAME_POSITION = slice(25, 31), slice(25, 28), slice(28, 31)  # the odometry's frame in NED
GPS_BIAS, EARTH = slice(31, 34), slice(34, 37)  # the latter is where tracking started, from the GPS's datum
GPS_LATENCY, BARO_BIAS, COMPASS_BIAS, ODOMETRY_DELAY = 37, 38, 39, 40
VIO_VELOCITY_ERROR = slice(41, 44)  # in the deviations that `vio` states
SIZE = 44
# These have no error until a pad is mapped. The last is in pixels: ink and glare shift a marker's edges.
CAMERA, CAMERA_ROTATION, CAMERA_DELAY, MARKER_EDGE = slice(44, 49), slice(44, 47), 47, 48
MAP = -1  # in place of a pad's number, for the landmark that is the map's frame
YAW, SCALES = 2, slice(SCALE, AXIS_SCALES.stop)
AXES_FROM_SCALES = np.column_stack([np.ones(3), np.eye(3)])
SCALES_FROM_AXES = np.vstack([np.full(3, 1 / 3), np.eye(3) - 1 / 3])

_AidState = TypeVar("_AidState")
_NO_AXIS_VARIANCE = 1e-10  # below it the axes have one scale, as when a pad's correction has faded
_WAITING = SourceStatus()
_first_state: Callable[[type], Any] = cache(lambda kind: kind())  # they are frozen, so one serves all filters


@dataclass(frozen=True, slots=True, eq=False)
class DeadReckoning:
    """The IMU's own track: every step that the filter took, and none of its corrections.

    Over a few seconds it has the true track's shape, so any sound sensor's track differs from it by a straight line.
    """

    attitude: Array
    velocity: Array
    position: Array
    attitude_variance: float = 0.0  # the IMU's noise so far, on one axis
    velocity_variance: float = 0.0

    def after(self, before: InertialState, step: Propagation) -> "DeadReckoning":
        after, duration_s = step.state, (step.state.time_ns - before.time_ns) / NS_PER_S
        noise = after.plain_covariance(step.noise).diagonal().tolist()
        attitude = self.attitude.dot(before.world_from_imu.T).dot(after.world_from_imu)
        ahead = self.velocity - before.velocity
        return DeadReckoning(
            matrix_of(quaternion_of(attitude)),  # or rounding would pile up over hours
            ahead + after.velocity,
            self.position + after.position - before.position + ahead * duration_s,
            self.attitude_variance + max(noise[ATTITUDE]),
            self.velocity_variance + max(noise[VELOCITY]),
        )


@dataclass(frozen=True, slots=True, eq=False)
class Attachment:
    """The odometry whose frame the filter holds."""

    segment: int
    model: tuning.OdometryModel
    anchor: Array  # the odometry's position that `Ekf.frame.position` stands for


@dataclass(frozen=True, slots=True, eq=False)
class Landmark:
    """A pad, or the map's frame. Its four states are its yaw and its position. Its tilt stays as first seen."""

    pad: int
    name: str
    first_state: int
    pose: Poses  # from the filter's centre
    seen_from: Array  # where the odometry's sensor was when the pad was mapped, on the pad's axes
    mapped_ns: int
    is_on_track: bool = True  # it was mapped with the present heading, so it rotates when that is corrected
    survey: tuple[Array, Array] | None = None  # a point of the pad and its place in NED, from the config

    @property
    def states(self) -> slice:
        return slice(self.first_state, self.first_state + 4)

    @property
    def position_states(self) -> slice:
        return slice(self.first_state + 1, self.first_state + 4)

    def corrected(self, error: Array) -> "Landmark":
        pose = self.pose.corrected(np.array([0.0, 0.0, *error[self.states].tolist()]))
        seen = self.seen_from, self.mapped_ns, self.is_on_track, self.survey
        return Landmark(self.pad, self.name, self.first_state, pose, *seen)

    def jacobian_of(self, place: Array, size: int) -> Array:
        """Of the plain position of a point that is fixed to the pad, and is now at `place`."""
        jacobian = identity(size)[self.position_states].copy()
        jacobian[0, self.first_state], jacobian[1, self.first_state] = -place[1], place[0]
        return jacobian


class Ekf:
    """Cheap to copy: only `values` and `covariance` are changed in place, and all else is replaced."""

    def __init__(self, state: InertialState, plain_covariance: Array) -> None:
        self.state = state
        self.centre: Array = np.zeros(3)  # of the positions in `state`, `frame` and `landmarks`
        self.frame = self.mount = Poses(np.eye(3), np.zeros(3))
        self.landmarks: tuple[Landmark, ...] = ()
        self.values: Array = np.zeros(SIZE)  # of the states that are plain numbers
        self.covariance: Array = np.zeros((SIZE, SIZE))
        self.dead_reckoning = DeadReckoning(np.eye(3), np.zeros(3), np.zeros(3))
        self.attachment: Attachment | None = None
        self.north_aligned = False
        self.heading_corrected_ns = 0  # when the GPS or a pad last overruled the heading
        self.resets = 0  # how often the pose has jumped
        self.flown_without_gps_m = 0.0
        self.statuses: dict[str, SourceStatus] = {}
        self.events: tuple[Event, ...] = ()  # of the last measurement
        self._aid_states: dict[tuple[type, int], Any] = {}
        self.add_plain_error(plain_covariance)

    def copy(self) -> "Ekf":
        other = object.__new__(Ekf)  # quicker than `copy.copy`
        other.__dict__.update(self.__dict__)
        other.values, other.covariance, other.events = self.values.copy(), self.covariance.copy(), ()
        return other

    # What the aids keep here, so that a rollback restores it too.

    def recall(self, kind: type[_AidState], number: int = 0) -> _AidState:
        state: _AidState = self._aid_states.get((kind, number)) or _first_state(kind)
        return state

    def remember(self, state: object, number: int = 0) -> None:
        self._aid_states = {**self._aid_states, (type(state), number): state}

    def status(self, source: str) -> SourceStatus:
        return self.statuses.get(source, _WAITING)

    def announce(self, severity: Literal["info", "warning"], text: str, code: FindingCode | None = None) -> None:
        self.events += (Event(self.state.time_ns, severity, text, code),)

    # The estimate.

    @property
    def has_gps(self) -> bool:
        return self.status("gps").age_s(self.state.time_ns) < tuning.SILENT_AFTER_S

    @property
    def has_odometry(self) -> bool:
        return self.status("odometry").age_s(self.state.time_ns) < tuning.RECENT_S

    @property
    def size(self) -> int:
        return len(self.values)

    @property
    def position(self) -> Array:
        return self.centre + self.state.position

    @property
    def mount_position(self) -> Array:
        """Of the odometry's sensor, from `centre`."""
        lever: Array = self.state.world_from_imu.dot(self.mount.position)
        return self.state.position + lever

    @property
    def speed(self) -> float:
        return math.hypot(*self.state.velocity.tolist())

    @property
    def scale(self) -> float:
        return float(np.exp(self.values[SCALE]))

    @property
    def scales(self) -> Array:
        """On each of the odometry's axes."""
        scales: Array = np.exp(AXES_FROM_SCALES.dot(self.values[SCALES]))
        return scales

    def scale_covariance(self) -> Array:
        """Of the logarithms of `scales`."""
        covariance: Array = AXES_FROM_SCALES @ self.covariance[SCALES, SCALES] @ AXES_FROM_SCALES.T
        return covariance

    def plain_variances(self, states: slice) -> Array:
        """Of the attitude, the velocity or the position, on NED axes."""
        return self.state.plain_covariance(self.covariance).diagonal()[states]

    def plain_jacobian(self) -> Array:
        """Of attitude, velocity and position on NED axes, by all the errors."""
        jacobian = np.zeros((9, self.size))
        jacobian[:, MOTION] = self.state.plain_from_invariant()
        return jacobian

    def scale_jacobian(self, vector: Array) -> Array:
        """Of a vector on NED axes that the odometry has measured, by the `SCALES`."""
        rotation = self.frame.rotation
        jacobian: Array = (rotation * vector.dot(rotation)).dot(AXES_FROM_SCALES)
        return jacobian

    def sensor_position(self, odometry_position: Array) -> Array:
        """Where the attached frame puts a position of the odometry, from `centre`."""
        assert self.attachment
        moved: Array = self.frame.rotation.dot(self.scales * (odometry_position - self.attachment.anchor))
        return self.frame.position + moved

    @property
    def pads(self) -> list[Landmark]:
        return [each for each in self.landmarks if each.pad != MAP]

    @property
    def has_pad(self) -> bool:
        return any(self.status(each.name).age_s(self.state.time_ns) < tuning.RECENT_S for each in self.pads)

    def landmark_of(self, pad: int) -> Landmark | None:
        return next((each for each in self.landmarks if each.pad == pad), None)

    # Prediction.

    def propagate(self, span: ImuSpan) -> None:
        step = propagate(self.state, span)
        step.carry(self.covariance)
        if not self.has_gps:
            self.flown_without_gps_m += math.dist(step.state.position.tolist(), self.state.position.tolist())
            if self.attachment and self.covariance[SCALE, SCALE] < self.attachment.model.imu_scale_limit**2:
                self._hide_scale_from_imu(step.state)
        self.state, self.dead_reckoning = step.state, self.dead_reckoning.after(self.state, step)
        if max(map(abs, self.state.position.tolist())) > tuning.RECENTRE_BEYOND_M:
            self.recentre()

    def add_noise(self, states: slice | int, variance: Array | float) -> None:
        self.covariance.reshape(-1)[:: len(self.values) + 1][states] += variance

    def decay(self, states: slice, kept: Array | float, variance: Array | float) -> None:
        """One step of a first-order Gauss-Markov process with this steady variance."""
        self.values[states] *= kept
        columns = self.covariance[:, states] * kept
        self.covariance[:, states] = columns
        self.covariance[states] = columns.T
        self.covariance[states, states] *= kept
        self.add_noise(states, variance * (1 - kept**2))

    def add_plain_error(self, covariance: Array) -> None:
        """To the inertial states alone: 15x15, with attitude, velocity and position as plain differences."""
        self.covariance[INERTIAL, INERTIAL] += self.state.restated(covariance, as_plain=False)

    def add_drift(self, yaw_variance: float, position_variance: float, *along: Landmark) -> None:
        """An error that the aircraft and the odometry's frame have in common. The yaw is about the present place."""
        shift = self.shift_error(*along)
        self.covariance += (position_variance * shift).dot(shift.T)
        if yaw_variance:
            yaw = self._yaw_error(self.state.position, along)
            self.covariance += np.outer(yaw_variance * yaw, yaw)

    # Correction.

    def update(self, residual: Array, jacobian: Array, variances: Array, holds_scales: bool = False) -> None:
        spread = jacobian @ self.covariance
        gain = solved(spread.dot(jacobian.T) + identity(len(variances)) * variances, spread).T
        has_axes = not holds_scales and self.covariance[AXIS_SCALES.start, AXIS_SCALES.start] > _NO_AXIS_VARIANCE
        if holds_scales:
            gain[SCALES] = 0
        elif has_axes:
            self._hold_unmoved_axes(gain)
        error = gain @ residual
        reset, before = reset_jacobian(error), self._scale_error()
        if has_axes:
            # One axis may still be off by half. Positions are linear in its scale, and not in the logarithm.
            growth = np.maximum(1 + AXES_FROM_SCALES.dot(error[SCALES]), 0.5)
            error[SCALES] = SCALES_FROM_AXES.dot(np.log(growth))
            reset[SCALES, SCALES] = (SCALES_FROM_AXES / growth).dot(AXES_FROM_SCALES)
        self.correct(error)
        # In uniform flight, a larger scale with a larger speed cannot be observed. That direction depends on the
        # estimate, so the covariance must follow each correction, or the scale would seem observed and creep upward.
        reset[:, SCALES] += self._scale_error() - before
        self._joseph(reset @ (identity(self.size) - gain @ jacobian), reset @ gain, variances)

    def reset(self, gain: Array, residual: Array, jacobian: Array, variances: Array) -> None:
        """Sets some states to what a measurement says, and discards what was known of them.

        This is an update whose gain is chosen, with `jacobian @ gain` the identity. No other state learns from it.
        """
        error, moved = gain @ residual, np.eye(self.size)
        self.correct(error)
        # An invariant error is a rotation about the origin, so it must be restated about the new position and velocity.
        for states, rotation in (VELOCITY, ATTITUDE), (POSITION, ATTITUDE), (FRAME_POSITION, FRAME_ROTATION):
            moved[states, rotation] = skew(error[states])
        self._joseph(moved @ (identity(self.size) - gain @ jacobian), gain, variances)

    def gain_of(self, states: slice | int) -> Array:
        """For `reset`, where a measurement's rows are these states plus others."""
        return identity(self.size)[:, states].reshape(self.size, -1)

    def correct(self, error: Array) -> None:
        self.state = self.state.corrected(error[INERTIAL])
        self.values += error
        if self.attachment:
            self.frame = self.frame.corrected(error[FRAME])
            rotation = exp_so3(error[MOUNT_ROTATION]) @ self.mount.rotation
            self.mount = Poses(rotation, self.mount.position + error[MOUNT_POSITION])
        self.landmarks = tuple(each.corrected(error) for each in self.landmarks)

    # Changes of what the states mean.

    def initialise(self, states: slice | int, value: Array | float, variance: Array | float) -> None:
        """From a prior that is independent of all other states."""
        self.values[states] = value
        self.covariance[states] = self.covariance[:, states] = 0
        self.add_noise(states, variance)

    def redefine(self, states: slice, jacobian: Array) -> None:
        """Makes the errors of these states a linear function of the present errors."""
        rows = jacobian.dot(self.covariance)
        rows[:, states] = rows.dot(jacobian.T)
        self.covariance[states] = rows
        self.covariance[:, states] = rows.T

    def augment(self, count: int) -> int:
        """Adds states that have no error yet, and returns where they begin. That is after the `CAMERA`'s."""
        added = max(CAMERA.stop - self.size, 0) + count
        self.values, self.covariance = np.pad(self.values, (0, added)), np.pad(self.covariance, (0, added))
        return self.size - count

    def put(self, landmark: Landmark) -> None:
        """In place of the one with the same states."""
        self.landmarks = tuple({each.first_state: each for each in (*self.landmarks, landmark)}.values())

    def reset_yaw(self, angle: float, pivot: Array, deviation: float, turns_landmarks: bool = True) -> None:
        """Rotates the track about `pivot` onto a heading known to `deviation`. What was known of the yaw is dropped."""
        rotation, pivot = about_z(angle), pivot - self.centre
        motion, state = Poses(rotation, pivot - rotation @ pivot), self.state
        self.frame, imu = motion @ self.frame, motion @ Poses(state.world_from_imu, state.position)
        velocity = rotation @ state.velocity
        self.state = replace(state, world_from_imu=imu.rotation, velocity=velocity, position=imu.position)
        self.values[COMPASS_BIAS] -= angle

        moved = np.eye(self.size)
        moved[FRAME, FRAME] = moved[np.ix_(*[np.r_[ATTITUDE, POSITION]] * 2)] = motion.adjoint()
        moved[VELOCITY, VELOCITY] = rotation
        on_track = [each for each in self.landmarks if each.is_on_track and turns_landmarks]
        for each in on_track:
            self.put(replace(each, pose=motion @ each.pose))
            moved[each.states, each.states] = motion.adjoint()[2:, 2:]
        gain = self._yaw_error(pivot, on_track)
        self._joseph(moved - np.outer(gain, moved[YAW]), gain[:, None], np.array([deviation**2]))
        self.resets += 1

    def resumed(self, state: InertialState, plain_covariance: Array) -> "Ekf":
        """A filter at this one's position that knows nothing else of its motion, but keeps its sensors' states."""
        other = self.copy()
        other.recentre()
        other.redefine(INERTIAL, np.eye(15, self.size) * np.isin(np.arange(15), np.r_[YAW, POSITION])[:, None])
        other.state, other.attachment, other.north_aligned = state, None, False
        other.initialise(FRAME, 0.0, 0.0)
        if self.north_aligned:
            other.landmarks = tuple(replace(each, is_on_track=False) for each in other.landmarks)
        other.add_plain_error(plain_covariance)
        other.resets += 1
        return other

    def recentre(self) -> None:
        shift = self.state.position
        self.centre = self.centre + shift
        self.state = replace(self.state, position=np.zeros(3))
        self.frame = Poses(self.frame.rotation, self.frame.position - shift)
        moved = np.eye(self.size)
        moved[POSITION, ATTITUDE] = moved[FRAME_POSITION, FRAME_ROTATION] = -skew(shift)
        for each in self.landmarks:
            self.put(replace(each, pose=Poses(each.pose.rotation, each.pose.position - shift)))
            moved[each.position_states, each.first_state] = -skew(shift)[:, 2]
        self.covariance = moved @ self.covariance @ moved.T

    def shift_error(self, *along: Landmark) -> Array:
        """The errors that a shift of the aircraft, the odometry's frame and these pads would be, by axis."""
        error = np.zeros((self.size, 3))
        for states in POSITION, FRAME_POSITION, *(each.position_states for each in along):
            error[states] = identity(3)
        return error

    def _yaw_error(self, pivot: Array, along: Iterable[Landmark]) -> Array:
        """The error that one radian of yaw about this point would be. A compass would then seem off the other way."""
        error = np.zeros(self.size)
        for each in along:
            error[each.states] = 1, pivot[1], -pivot[0], 0
        error[[YAW, FRAME.start + YAW, COMPASS_BIAS]] = 1, 1, -1
        error[POSITION] = error[FRAME_POSITION] = pivot[1], -pivot[0], 0
        return error

    def _scale_error(self) -> Array:
        """The errors that a slightly larger world would be, by each of the `SCALES`."""
        error = np.zeros((self.size, 4))
        if self.attachment:
            error[VELOCITY] = self.scale_jacobian(self.state.velocity)
            error[POSITION] = self.scale_jacobian(self.state.position - self.frame.position)
        return error

    def _hold_unmoved_axes(self, gain: Array) -> None:
        """An axis of the odometry along which the aircraft does not move learns its scale only from the others.

        The odometry's drift on it would pass for motion, and would teach a scale that is both too small and too sure.
        """
        if self.attachment is None:
            return
        drift_m_s = self.attachment.model.drift[1] * math.sqrt(self.speed / tuning.STEP_S)
        moves = np.abs(self.state.velocity.dot(self.frame.rotation)) > tuning.SIGNIFICANT * drift_m_s
        if moves.any() and not moves.all():
            covariance, by_axes = self.scale_covariance()[:, moves], AXES_FROM_SCALES.dot(gain[SCALES])
            gain[AXIS_SCALES] += covariance.dot(solved(covariance[moves], by_axes[moves])) - by_axes

    def _hide_scale_from_imu(self, later: InertialState) -> None:
        """Lets this step's acceleration share the scale's error.

        In steady flight much of it is noise, which the odometry does not show, and so the scale would creep upward.
        """
        state, covariance, effect = self.state, self.covariance, np.zeros(self.size)
        effect[VELOCITY] = later.velocity - state.velocity
        effect[POSITION] = later.position - state.position - state.velocity * (later.time_ns - state.time_ns) / NS_PER_S
        half = np.outer(effect, covariance[SCALE] + covariance[SCALE, SCALE] / 2 * effect)
        covariance += half + half.T

    def _joseph(self, kept: Array, gain: Array, variances: Array) -> None:
        covariance = kept @ self.covariance @ kept.T + (gain * variances) @ gain.T
        self.covariance = (covariance + covariance.T) / 2


def reset_jacobian(error: Array) -> Array:
    """Restates the rotation errors about the corrected estimate.

    A yaw error stays a pure yaw. Otherwise each correction would reveal a little of a heading that no sensor saw.
    """
    reset = identity(len(error)).copy()
    for states in (ATTITUDE, FRAME_ROTATION):
        reset[states, states.start : states.start + 2] += skew(error[states])[:, :2] / 2
    reset[MOUNT_ROTATION, MOUNT_ROTATION] += skew(error[MOUNT_ROTATION]) / 2
    return reset


def chi_square(residual: Array, covariance: Array) -> float:
    return float(residual.dot(solved(covariance, residual)))


def solved(matrix: Array, right: Array) -> Array:
    """`numpy.linalg.solve` without its overhead, which is several times the work for so few rows."""
    *_, solution, failure = lapack.dgesv(matrix, right)
    if failure:
        raise np.linalg.LinAlgError("Singular matrix")
    return np.asarray(solution)
