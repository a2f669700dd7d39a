"""The one place that decides whether a pose of `vio` may be given out, and when its filter must restart."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from companion.inertial.state import VELOCITY, InertialState
from companion.vision.vio import tuning
from companion.vision.vio.initialiser import InitialState
from drivers.samples import NS_PER_S, Array

DISAGREEMENT, OBSTRUCTION, NO_SCALE = "camera and IMU disagree", "view is obstructed", "scale unknown"
_NO_FAILURES = "", "no frames", "no IMU", "too few features", OBSTRUCTION, NO_SCALE


def is_failure(reason: str) -> bool:
    """Whether a restart for this reason means that the filter went wrong."""
    return reason not in _NO_FAILURES


@dataclass(frozen=True, slots=True)
class FeatureCounts:
    """How well one step's features supported the estimate."""

    tracked: int  # since the last step: new corners do not count, as they may be sensor noise
    inliers: int  # landmarks and tracks that passed the gate
    outliers: int
    at_rest: bool  # the ZUPT passed its gate
    is_obstructed: bool  # much of the view moves apart from the scene


@dataclass(frozen=True, slots=True)
class Fault:
    reason: str
    is_fatal: bool  # the filter must restart; otherwise only this pose is withheld


class Proof:
    """A start is fitted to the frames before it, so only frames after it can show that it is right."""

    def __init__(self, time_ns: int, duration_s: float, scale_deviation: float) -> None:
        self._start_ns, self._duration_s, self._scale_deviation = time_ns, duration_s, scale_deviation
        self._inliers = self._outliers = 0
        self.lacks_scale = False  # it is only that which holds it up

    @staticmethod
    def of(time_ns: int, initial: InitialState, failures: int) -> "Proof":
        duration_s = tuning.PROOF_S[initial.kind]
        if failures > 1:
            duration_s = min(tuning.PROOF_AFTER_FAILURES_S * 2 ** (failures - 2), tuning.MAX_PROOF_S)
        return Proof(time_ns, duration_s, initial.scale_deviation)

    @property
    def has_features(self) -> bool:
        return self._inliers + self._outliers >= tuning.PROOF_FEATURES

    def elapsed_s(self, time_ns: int) -> float:
        return (time_ns - self._start_ns) / NS_PER_S

    def judge(self, time_ns: int, counts: FeatureCounts, scale_deviation: float) -> Fault | None:
        """None if it has passed."""
        elapsed_s = self.elapsed_s(time_ns)
        self._inliers += counts.tracked if counts.at_rest else counts.inliers
        self._outliers += counts.outliers
        if self._scale_deviation and math.isfinite(scale_deviation):
            self._scale_deviation = min(self._scale_deviation, scale_deviation)
        if not self.has_features or elapsed_s < self._duration_s:
            return Fault("starting", is_fatal=False)
        if self._inliers < tuning.PROOF_INLIER_SHARE * (self._inliers + self._outliers):
            return Fault(DISAGREEMENT, is_fatal=True)
        needed = np.interp(elapsed_s, *tuning.PROVEN_SCALE_S_DEVIATION) ** -2
        if self._scale_deviation**2 * (needed + tuning.FALSE_SCALE_INFORMATION_PER_S * elapsed_s) > 1:
            self.lacks_scale = True
            # At rest the scale will never show, and a static start needs none.
            return Fault(NO_SCALE, is_fatal=counts.at_rest or elapsed_s > tuning.MAX_SCALE_WAIT_S)
        return None


class Health:
    def __init__(self, time_ns: int, proof: Proof | None = None) -> None:
        self.proof = proof  # None once it has passed
        self._time_ns = self._supported_ns = self._consistent_ns = time_ns
        self._inliers = self._outliers = 0.0  # fading sums
        self.is_borne_out = False  # by nearly all of the last step's features
        self._is_obstructed = False
        self._needs_support = False  # features must update the filter again before it gives a pose

    def check(
        self, state: InertialState, plain_covariance: Array, counts: FeatureCounts, scale_deviation: Callable[[], float]
    ) -> Fault | None:
        fault = self._check_running(state, plain_covariance, counts)
        self.is_borne_out = counts.inliers >= tuning.BORNE_OUT_INLIERS + tuning.BORNE_OUT_PER_OUTLIER * counts.outliers
        if self.proof and not (fault and fault.is_fatal):
            verdict = self.proof.judge(state.time_ns, counts, scale_deviation())
            if verdict is None and fault is None:
                self.proof = None
            return verdict if verdict and (verdict.is_fatal or not fault) else fault
        return fault

    def _check_running(self, state: InertialState, plain_covariance: Array, counts: FeatureCounts) -> Fault | None:
        if not (np.isfinite(plain_covariance).all() and (plain_covariance.diagonal() > -1e-9).all()):
            return Fault("numerical fault", is_fatal=True)
        gyro_bias, accel_bias = np.linalg.norm(state.gyro_bias), np.linalg.norm(state.accel_bias)
        if not (gyro_bias < tuning.MAX_GYRO_BIAS_RAD_S and accel_bias < tuning.MAX_ACCEL_BIAS_M_S2):
            return Fault("impossible IMU bias", is_fatal=True)

        is_consistent = self._count(state.time_ns, counts)
        unsupported_s = (state.time_ns - self._supported_ns) / NS_PER_S
        is_overdue = unsupported_s > tuning.RESTART_UNSUPPORTED_AFTER_S
        if counts.tracked < tuning.MIN_TRACKED_FEATURES:
            self._needs_support = True
            return Fault("too few features", is_overdue)
        self._needs_support &= counts.inliers < tuning.MIN_INLIERS and not counts.at_rest
        # Outliers that began with an obstruction are its features. The IMU is sound, and carries the filter past it.
        self._is_obstructed = counts.is_obstructed or (self._is_obstructed and not self._is_clear())
        if not is_consistent and self._is_obstructed:
            return Fault(OBSTRUCTION, is_overdue)
        if not is_consistent:
            inconsistent_s = (state.time_ns - self._consistent_ns) / NS_PER_S
            return Fault(DISAGREEMENT, inconsistent_s > tuning.MAX_DISAGREEMENT_S)
        if unsupported_s > tuning.MAX_UNSUPPORTED_S or self._needs_support:
            return Fault("no usable depth", is_overdue)
        allowed = tuning.MAX_SPEED_DEVIATION_M_S + tuning.MAX_SPEED_DEVIATION_SHARE * np.linalg.norm(state.velocity)
        deviation = math.sqrt(abs(np.trace(plain_covariance[VELOCITY, VELOCITY])))
        if deviation > allowed:
            return Fault("speed is uncertain", bool(deviation > tuning.RESTART_SPEED_DEVIATION_FACTOR * allowed))
        return None

    def _is_clear(self) -> bool:
        return self._outliers < tuning.CLEAR_OUTLIER_SHARE * (self._inliers + self._outliers)

    def _count(self, time_ns: int, counts: FeatureCounts) -> bool:
        """Returns whether enough of the recent features have passed the gate. At rest, all tracked features count."""
        fading = math.exp((self._time_ns - time_ns) / NS_PER_S / tuning.INLIER_MEMORY_S)
        self._time_ns = time_ns
        self._inliers = fading * self._inliers + (counts.tracked if counts.at_rest else counts.inliers)
        self._outliers = fading * self._outliers + counts.outliers
        is_consistent = self._inliers + tuning.MIN_INLIERS >= tuning.MIN_INLIER_SHARE * (self._inliers + self._outliers)
        if is_consistent:
            self._consistent_ns = time_ns
            if self._inliers >= 2 * tuning.MIN_INLIERS and (counts.inliers or counts.at_rest):
                self._supported_ns = time_ns
        return is_consistent
