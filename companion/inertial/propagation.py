"""Carries a state and its error over a span of IMU samples, as one block."""

import math
from dataclasses import dataclass

import numpy as np

from companion.geometry.quick import identity
from companion.geometry.rotations import apply, chained, matrix_of, quaternion_of, skew
from companion.inertial.buffer import ImuBuffer, ImuSpan
from companion.inertial.covariance import redefine_states
from companion.inertial.state import (
    ATTITUDE,
    GRAVITY,
    INERTIAL,
    INERTIAL_SIZE,
    MOTION,
    POSITION,
    VELOCITY,
    InertialState,
)
from drivers.samples import STANDARD_GRAVITY, Array

_BIASES = slice(9, 15)


def _effect_terms() -> Array:
    """What a reading that is too high by one unit on the world's axes, for one second, does to the error at the end.

    It is linear in 1, the time that remains, and the velocity and the position in which a free fall would end.
    """
    terms = np.zeros((8, 9, 6))
    terms[0, ATTITUDE, :3] = terms[0, VELOCITY, 3:] = terms[1, POSITION, 3:] = -np.eye(3)
    terms[2:5, VELOCITY, :3] = terms[5:, POSITION, :3] = -skew(np.eye(3))
    return terms.reshape(8, -1)


def _transition_terms() -> Array:
    """The transition without the biases' part, by the powers of the duration."""
    terms = np.zeros((3, INERTIAL_SIZE, INERTIAL_SIZE))
    terms[0], terms[1, POSITION, VELOCITY] = np.eye(INERTIAL_SIZE), np.eye(3)
    terms[1, VELOCITY, ATTITUDE], terms[2, POSITION, ATTITUDE] = skew(GRAVITY), skew(GRAVITY) / 2
    return terms.reshape(3, -1)


def _rotation_terms() -> Array:
    """A unit quaternion's matrix, by the products of its components."""
    axes, terms = np.eye(3), np.zeros((4, 4, 3, 3))
    terms[0, 0], terms[0, 1:] = axes, 2 * skew(axes)
    terms[1:, 1:] = 2 * np.einsum("ia,jb->ijab", axes, axes) - np.multiply.outer(axes, axes)
    return terms.reshape(16, 9)


_EFFECT_TERMS, _TRANSITION_TERMS, _ROTATION_TERMS = _effect_terms(), _transition_terms(), _rotation_terms()


@dataclass(frozen=True, slots=True, eq=False)
class Propagation:
    state: InertialState
    transition: Array  # 15x15
    noise: Array  # 15x15
    by_accel_lag: Array  # (15,): the error that one more second of the accelerometer's lag would leave

    def carry(self, covariance: Array) -> None:
        """In place, for a covariance that begins with the inertial states."""
        redefine_states(covariance, INERTIAL, self.transition, INERTIAL, self.noise)


class Strapdown:
    """Integrates a state's mean by the midpoint rule, in plain floats, which beat arrays of three severalfold."""

    def __init__(self, state: InertialState) -> None:
        self.time_ns, self.quaternion = state.time_ns, quaternion_of(state.world_from_imu)
        self.velocity: list[float] = state.velocity.tolist()
        self.position: list[float] = state.position.tolist()
        self._start, self._biases = state, np.concatenate((state.gyro_bias, state.accel_bias))

    @property
    def state(self) -> InertialState:
        motion = matrix_of(self.quaternion), np.array(self.velocity), np.array(self.position)
        return InertialState(self.time_ns, *motion, self._start.gyro_bias, self._start.accel_bias)

    def advance(self, span: ImuSpan) -> list[float]:
        """Returns eleven numbers for the middle of each step: its time, quaternion, velocity and position."""
        (w, x, y, z), (vx, vy, vz), (px, py, pz) = self.quaternion, self.velocity, self.position
        middles: list[float] = []
        time_s, rows = 0.0, (span.readings - self._biases).tolist()
        for step_s, (a, b, c, fx, fy, fz) in zip(span.steps_s.tolist(), rows, strict=True):
            half_s, rate = step_s * 0.5, math.hypot(a, b, c)
            angle = rate * half_s * 0.5
            d, share = (math.cos(angle), math.sin(angle) / rate) if 0 < rate < math.inf else (1.0, 1.0)
            a, b, c = a * share, b * share, c * share
            mw, mx = w * d - x * a - y * b - z * c, w * a + x * d + y * c - z * b
            my, mz = w * b - x * c + y * d + z * a, w * c + x * b - y * a + z * d
            w, x = mw * d - mx * a - my * b - mz * c, mw * a + mx * d + my * c - mz * b
            y, z = mw * b - mx * c + my * d + mz * a, mw * c + mx * b - my * a + mz * d
            # Half of the step's change of velocity, from the force as the middle attitude rotates it.
            tx, ty, tz = my * fz - mz * fy, mz * fx - mx * fz, mx * fy - my * fx
            hx = fx * half_s + (mw * tx + my * tz - mz * ty) * step_s
            hy = fy * half_s + (mw * ty + mz * tx - mx * tz) * step_s
            hz = (fz + STANDARD_GRAVITY) * half_s + (mw * tz + mx * ty - my * tx) * step_s
            vx, vy, vz = vx + hx, vy + hy, vz + hz
            sx, sy, sz = vx * half_s, vy * half_s, vz * half_s
            px, py, pz = px + sx, py + sy, pz + sz
            middles += time_s + half_s, mw, mx, my, mz, vx, vy, vz, px, py, pz
            vx, vy, vz = vx + hx, vy + hy, vz + hz
            px, py, pz = px + sx, py + sy, pz + sz
            time_s += step_s
        self.time_ns, self.quaternion = span.end_ns, (w, x, y, z)
        self.velocity, self.position = [vx, vy, vz], [px, py, pz]
        return middles


def propagate(state: InertialState, span: ImuSpan) -> Propagation:
    strapdown = Strapdown(state)
    middles = np.array(strapdown.advance(span)).reshape(-1, 11)
    return Propagation(strapdown.state, *_error_model(span, middles))


def rotation_over(span: ImuSpan, gyro_bias: Array) -> Array:
    """The IMU at the span's start from the IMU at its end."""
    return chained((span.readings[:, :3] - gyro_bias) * span.steps_s[:, None])


def carried_attitude(imu: ImuBuffer, attitude: Array, from_ns: int, to_ns: int, gyro_bias: Array) -> Array:
    """By the gyro, forward or back."""
    if from_ns == to_ns:
        return attitude
    rotation = rotation_over(imu.span(min(from_ns, to_ns), max(from_ns, to_ns)), gyro_bias)
    return attitude @ (rotation if from_ns < to_ns else rotation.T)


def _error_model(span: ImuSpan, middles: Array) -> tuple[Array, Array, Array]:
    duration, count = sum(span.steps_s.tolist()), len(middles)
    attitudes = (middles[:, 1:5, None] * middles[:, None, 1:5]).reshape(count, 16).dot(_ROTATION_TERMS)
    factors, remaining = middles[:, 3:].copy(), duration - middles[:, 0]
    factors[:, 0], factors[:, 1], gained = 1, remaining, STANDARD_GRAVITY * remaining
    factors[:, 5:] += factors[:, 2:5] * remaining[:, None]
    factors[:, 4] += gained
    factors[:, 7] += gained * remaining / 2
    effect = (factors.dot(_EFFECT_TERMS).reshape(count, 18, 3) @ attitudes.reshape(count, 3, 3)).reshape(count, 9, 6)

    transition = np.dot((1.0, duration, duration * duration), _TRANSITION_TERMS).reshape(INERTIAL_SIZE, INERTIAL_SIZE)
    transition[MOTION, _BIASES] = span.steps_s.dot(effect.reshape(count, 54)).reshape(9, 6)

    deviations = np.sqrt(span.densities * np.abs(span.steps_s)[:, None])
    spread = effect.transpose(1, 0, 2).reshape(9, -1) * deviations.ravel()
    noise = np.zeros((INERTIAL_SIZE, INERTIAL_SIZE))
    noise[MOTION, MOTION] = spread.dot(spread.T)
    noise[_BIASES, _BIASES] = identity(6) * (span.bias_walk * abs(duration))
    by_accel_lag = np.zeros(INERTIAL_SIZE)
    if span.accel_slopes is not None:
        by_accel_lag[MOTION] = -span.steps_s @ apply(effect[:, :, 3:], span.accel_slopes)
    return transition, noise, by_accel_lag
