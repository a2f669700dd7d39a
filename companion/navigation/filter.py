"""The IMU-driven error-state filter, and the operations that the aiding sources are made of."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from companion.geometry.poses import Poses
from companion.geometry.quick import identity
from companion.geometry.rotations import about_z, exp_so3, skew
from companion.inertial.buffer import ImuSpan
from companion.inertial.propagation import propagate
from companion.inertial.state import ATTITUDE, INERTIAL, MOTION, POSITION, VELOCITY, InertialState
from companion.navigation.landmarks import Landmark
from companion.navigation.layout import (
    AXES_FROM_SCALES,
    COMPASS_BIAS,
    FRAME,
    FRAME_SHIFT,
    FRAME_TURN,
    FRAME_YAW,
    MOUNT_SHIFT,
    MOUNT_TURN,
    SCALE,
    SCALES,
    SIZE,
    STRETCH,
    YAW,
)
from companion.navigation.reckoning import Reckoning
from drivers.samples import NS_PER_S, Array

# The invariant error's covariance grows with the square of the distance from the origin, and would lose precision.
_RECENTRE_BEYOND_M = 100.0
# numpy's LinAlgError is a ValueError, and a singular sparse matrix raises RuntimeError.
NUMERICAL_ERRORS = ArithmeticError, ValueError, RuntimeError
_GPS_AIDS_FOR_NS = 3 * NS_PER_S
_YAW_AND_POSITION = [YAW, 6, 7, 8]


@dataclass(frozen=True, slots=True, eq=False)
class Attachment:
    """The odometry whose frame the filter holds."""

    segment: int  # rises each time a frame is attached
    anchor: Array  # the odometry position that `frame.position` stands for
    drift: Array  # variances added so far: of yaw, position and scale
    start_ns: int
    start: Array  # the odometry's position then
    imu_scale_deviation: float = 0.0  # the accelerometer says nothing of a scale that is known better than this

    @staticmethod
    def at(segment: int, time_ns: int, position: Array, imu_scale_deviation: float = 0.0) -> "Attachment":
        return Attachment(segment, position, np.zeros(3), time_ns, position, imu_scale_deviation)


class NavigationFilter:
    """Cheap to copy: all but `values` and `covariance` are replaced, never changed in place."""

    def __init__(self, state: InertialState, plain_covariance: Array) -> None:
        self.state = state
        self.centre: Array = np.zeros(3)  # of the positions in `state` and `frame`
        self.frame = Poses(np.eye(3), np.zeros(3))
        self.mount = Poses(np.eye(3), np.zeros(3))
        self.values: Array = np.zeros(SIZE)  # of the states that are plain numbers
        self.covariance: Array = np.zeros((SIZE, SIZE))
        self.reckoning = Reckoning.start()
        self.attachment: Attachment | None = None
        self.gps_ns: int | None = None  # of the last fix; None until one has tied the frame to the Earth
        self.last_baro: tuple[int, float] | None = None  # time and height
        self.north_aligned = False
        self.breaks = 0  # how often the track has been turned or resumed
        self.landmarks: tuple[Landmark, ...] = ()
        self.measured_segment: int | None = None  # the last whose scales are from a marker
        self.unaided_m = 0.0  # flown without GPS
        self.add_plain_error(plain_covariance)

    @property
    def size(self) -> int:
        return len(self.values)

    @property
    def position(self) -> Array:
        return self.centre + self.state.position

    @property
    def scale(self) -> float:
        return float(np.exp(self.values[SCALE]))

    @property
    def scales(self) -> Array:
        """On each of the odometry's axes."""
        scales: Array = np.exp(self.values[SCALE] + self.values[STRETCH])
        return scales

    @property
    def has_gps(self) -> bool:
        return self.gps_ns is not None and self.state.time_ns - self.gps_ns <= _GPS_AIDS_FOR_NS

    @property
    def scale_is_measured(self) -> bool:
        return self.attachment is not None and self.attachment.segment == self.measured_segment

    def scale_covariance(self) -> Array:
        """Of the logarithms of `scales`."""
        covariance: Array = AXES_FROM_SCALES @ self.covariance[SCALES][:, SCALES] @ AXES_FROM_SCALES.T
        return covariance

    def by_scales(self, vector: Array) -> Array:
        """How a vector on NED axes that the odometry has drawn grows with each of the `SCALES`."""
        return np.concatenate([vector[:, None], self.frame.rotation * (vector @ self.frame.rotation)], axis=1)

    def landmark_of(self, pad: int) -> Landmark | None:
        return next((each for each in self.landmarks if each.pad == pad), None)

    def put(self, landmark: Landmark) -> None:
        """In place of the one with the same states."""
        by_state = {each.first_state: each for each in (*self.landmarks, landmark)}
        self.landmarks = tuple(by_state.values())

    def extend(self, count: int) -> int:
        """Adds states that have no error yet, and returns where they begin."""
        self.values, self.covariance = np.pad(self.values, (0, count)), np.pad(self.covariance, (0, count))
        return self.size - count

    def copy(self) -> "NavigationFilter":
        other = object.__new__(NavigationFilter)  # quicker than `copy.copy`
        other.__dict__.update(self.__dict__)
        other.values, other.covariance = self.values.copy(), self.covariance.copy()
        return other

    def propagate(self, span: ImuSpan) -> None:
        step = propagate(self.state, span)
        step.carry(self.covariance)
        if not self.has_gps:
            self.unaided_m += math.dist(step.state.position, self.state.position)
            if self.attachment and self.covariance[SCALE, SCALE] < self.attachment.imu_scale_deviation**2:
                self._hide_scale_from_imu(step.state)
        self.state, self.reckoning = step.state, self.reckoning.after(self.state, step)
        if np.abs(self.state.position).max() > _RECENTRE_BEYOND_M:
            self.recentre()

    def plain_jacobian(self) -> Array:
        """Of attitude, velocity and position on NED axes, by all the errors."""
        jacobian = np.zeros((9, self.size))
        jacobian[:, MOTION] = self.state.plain_from_invariant()
        return jacobian

    def update(self, residual: Array, jacobian: Array, variances: Array, holds_scales: bool = False) -> None:
        spread = jacobian @ self.covariance
        gain = np.linalg.solve(spread @ jacobian.T + identity(len(variances)) * variances, spread).T
        if holds_scales:
            gain[SCALES] = 0
        error = gain @ residual
        reset, before = _reset_jacobian(error), self._scaling()
        self.correct(error)
        # In uniform flight a larger scale and speed look the same. Left in its old direction, that doubt would seem
        # visible to the next pose, and the scale would creep upward with every update.
        reset[:, SCALES] += self._scaling() - before
        kept, gain = reset @ (identity(self.size) - gain @ jacobian), reset @ gain
        covariance = kept @ self.covariance @ kept.T + (gain * variances) @ gain.T
        self.covariance = (covariance + covariance.T) / 2

    def correct(self, error: Array) -> None:
        self.state = self.state.corrected(error[INERTIAL])
        self.values += error
        if self.attachment:
            self.frame = self.frame.corrected(error[FRAME])
            turned = exp_so3(error[MOUNT_TURN]) @ self.mount.rotation
            self.mount = Poses(turned, self.mount.position + error[MOUNT_SHIFT])
        self.landmarks = tuple(
            replace(each, pose=each.pose.corrected(np.append([0, 0], error[each.states]))) for each in self.landmarks
        )

    def redefine(self, states: slice, jacobian: Array) -> None:
        """Makes the errors of these states a linear function of the present errors."""
        rows = jacobian @ self.covariance
        rows[:, states] = rows @ jacobian.T
        self.covariance[states] = rows
        self.covariance[:, states] = rows.T

    def forget(self, states: slice | int, variance: Array | float) -> None:
        """Makes these errors independent of all others."""
        self.covariance[states] = self.covariance[:, states] = 0
        self.loosen(states, variance)

    def loosen(self, states: slice | int, variance: Array | float) -> None:
        self.covariance.reshape(-1)[:: self.size + 1][states] += variance

    def add_plain_error(self, covariance: Array) -> None:
        """To the inertial states alone: 15x15, with attitude, velocity and position as plain differences."""
        self.covariance[INERTIAL, INERTIAL] += self.state.restated(covariance, as_plain=False)

    def add_shared_error(self, yaw_variance: float, position_variances: Array, *along: Landmark) -> None:
        """An error that the state and the odometry's frame have in common, with the yaw's about the present place."""
        effect = np.zeros((self.size, 4))
        effect[:, 0] = self._turning(self.state.position, along)
        for each in along:
            effect[each.shift_states, 1:] = np.eye(3)
        effect[POSITION, 1:] = effect[FRAME_SHIFT, 1:] = np.eye(3)
        self.covariance += (effect * np.append(yaw_variance, position_variances)) @ effect.T

    def turn(self, angle: float, pivot: Array, deviation: float) -> None:
        """Turns the track about `pivot` onto a heading known to `deviation`. The old heading's doubt goes with it."""
        rotation, pivot = about_z(angle), pivot - self.centre
        motion, state = Poses(rotation, pivot - rotation @ pivot), self.state
        self.frame = motion @ self.frame
        imu = motion @ Poses(state.world_from_imu, state.position)
        self.state = replace(state, world_from_imu=imu.rotation, position=imu.position)
        self.state = replace(self.state, velocity=rotation @ state.velocity)
        self.values[COMPASS_BIAS] -= angle

        moved = np.eye(self.size)
        moved[FRAME, FRAME] = moved[np.ix_(*[np.r_[ATTITUDE, POSITION]] * 2)] = motion.adjoint()
        moved[VELOCITY, VELOCITY] = rotation
        on_track = [each for each in self.landmarks if each.is_on_track]
        for each in on_track:
            self.put(replace(each, pose=motion @ each.pose))
            moved[each.states, each.states] = motion.adjoint()[2:, 2:]
        turning = self._turning(pivot, on_track)
        moved -= np.outer(turning, moved[YAW])
        self.covariance = moved @ self.covariance @ moved.T + deviation**2 * np.outer(turning, turning)
        self.north_aligned = True
        self.breaks += 1

    def resumed(self, state: InertialState, plain_covariance: Array) -> "NavigationFilter":
        """A filter at this one's position that knows nothing else of its motion, but keeps its sensors' states."""
        other = self.copy()
        other.recentre()
        kept = np.zeros((15, self.size))
        kept[_YAW_AND_POSITION, _YAW_AND_POSITION] = 1
        other.redefine(INERTIAL, kept)
        other.state, other.attachment = state, None
        other.forget(FRAME, 0.0)
        if self.north_aligned:
            other.landmarks = tuple(replace(each, is_on_track=False) for each in other.landmarks)
        other.add_plain_error(plain_covariance)
        other.breaks += 1
        return other

    def recentre(self) -> None:
        shift = self.state.position
        self.centre = self.centre + shift
        self.state = replace(self.state, position=np.zeros(3))
        self.frame = Poses(self.frame.rotation, self.frame.position - shift)
        moved = np.eye(self.size)
        moved[POSITION, ATTITUDE] = moved[FRAME_SHIFT, FRAME_TURN] = -skew(shift)
        for each in self.landmarks:
            self.put(replace(each, pose=Poses(each.pose.rotation, each.pose.position - shift)))
            moved[each.shift_states, each.first_state] = -skew(shift)[:, 2]
        self.covariance = moved @ self.covariance @ moved.T

    def sensor_position(self, odometry_position: Array) -> Array:
        """Where the attached frame puts a position of the odometry, from `centre`."""
        assert self.attachment
        return self.frame.position + self.frame.rotation @ (self.scales * (odometry_position - self.attachment.anchor))

    def _hide_scale_from_imu(self, later: InertialState) -> None:
        """Lets this step's acceleration share the scale's error.

        In steady flight much of it is noise, which the odometry does not show, and so the scale would creep upward.
        """
        state, covariance, effect = self.state, self.covariance, np.zeros(self.size)
        effect[VELOCITY] = later.velocity - state.velocity
        effect[POSITION] = later.position - state.position - state.velocity * (later.time_ns - state.time_ns) / NS_PER_S
        half = np.outer(effect, covariance[SCALE] + covariance[SCALE, SCALE] / 2 * effect)
        covariance += half + half.T

    def _scaling(self) -> Array:
        """The error that a world larger by some small share would be, per unit of that share."""
        error = np.zeros((self.size, len(SCALES)))
        if self.attachment:
            error[VELOCITY] = self.by_scales(self.state.velocity)
            error[POSITION] = self.by_scales(self.state.position - self.frame.position)
        return error

    def _turning(self, pivot: Array, along: Iterable[Landmark]) -> Array:
        """The error that one radian of yaw about this point is. A compass would then seem off the other way."""
        error = np.zeros(self.size)
        for each in along:
            error[each.states] = 1, pivot[1], -pivot[0], 0
        error[[YAW, FRAME_YAW, COMPASS_BIAS]] = 1, 1, -1
        error[POSITION] = error[FRAME_SHIFT] = pivot[1], -pivot[0], 0
        return error


def _reset_jacobian(error: Array) -> Array:
    """Restates the rotation errors about the corrected estimate.

    A yaw error stays a pure yaw. Otherwise each correction would reveal a little of a heading that no sensor saw.
    """
    reset = identity(len(error)).copy()
    for turn in (ATTITUDE, FRAME_TURN):
        reset[turn, turn.start : turn.start + 2] += skew(error[turn])[:, :2] / 2
    reset[MOUNT_TURN, MOUNT_TURN] += skew(error[MOUNT_TURN]) / 2
    return reset
