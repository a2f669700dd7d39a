"""The odometry's scale: how it starts, walks, fades when `vio` leaves stereo, and is reset when a pad has measured it.

Otherwise it is an ordinary state of the filter, which the GPS, the IMU and each view of a pad correct.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from companion.geometry.poses import Poses
from companion.inertial.scale import vio_scale_deviation
from companion.inertial.state import POSITION, VELOCITY
from companion.navigation import tuning
from companion.navigation.ekf import AXES_FROM_SCALES, AXIS_SCALES, FRAME_POSITION, SCALE, SCALES, SCALES_FROM_AXES, Ekf
from drivers.samples import NS_PER_S, Array


@dataclass(frozen=True, slots=True, eq=False)
class ScaleState:
    start_ns: int = 0
    start: Array | None = None  # the odometry's position when the segment began
    was_measured: bool = False  # by a pad, in this segment or in an earlier one that still counts
    is_measured: bool = False  # for this segment
    is_metric: bool = False
    deviation: float = 0.0  # the largest prior that this segment has had
    noise_factor: float = 1.0
    raised_ns: int = 0

    def noise_factor_at(self, time_ns: int) -> float:
        return float(self.noise_factor ** math.exp((self.raised_ns - time_ns) / NS_PER_S / tuning.SCALE_ERROR_LASTS_S))


def start_scale(ekf: Ekf, scale: float, deviation: float, keeps_frame: bool) -> None:
    """For the segment that has just been attached. `keeps_frame` says that the odometry may only have glitched."""
    assert ekf.attachment
    last, is_metric = ekf.recall(ScaleState), ekf.attachment.model.is_metric
    was_measured = last.was_measured and last.is_metric == is_metric
    errors = np.log(scale / ekf.scales)
    allowed = 2 * deviation + tuning.SIGNIFICANT * np.sqrt(ekf.scale_covariance().diagonal())
    is_kept = was_measured and keeps_frame and bool((errors + allowed).max() > 0 > (errors - allowed).min())
    if is_kept:
        ekf.add_noise(SCALE, tuning.KNOWN_SCALE_DEVIATION**2)
    else:
        # What a pad has shown of a metric odometry is the rig's error, and outlasts a restart.
        was_measured = was_measured and is_metric
        ekf.initialise(SCALE, ekf.values[SCALE] if was_measured else math.log(scale), deviation**2)
        ekf.initialise(AXIS_SCALES, 0.0, 0.0)
    ekf.remember(ScaleState(ekf.state.time_ns, ekf.attachment.anchor, was_measured, is_kept, is_metric, deviation))


def walk_scale(ekf: Ekf, variance: float) -> float:
    """Returns the variance that was added."""
    state = ekf.recall(ScaleState)
    assert ekf.attachment
    variance *= state.noise_factor_at(ekf.state.time_ns)
    # The IMU shows a scale only roughly, and must not soon wear away one that a pad has measured.
    if state.is_measured and ekf.attachment.model is tuning.EXTERNAL:
        variance *= tuning.MEASURED_SCALE_WALK
    ekf.add_noise(SCALE, variance)
    return variance


def admit_scale_change(ekf: Ekf, error: float) -> None:
    """A scale that has changed faster than its model allows may do so again, so its walk is raised for a while."""
    state, now_ns, (step, most) = ekf.recall(ScaleState), ekf.state.time_ns, tuning.RAISED_SCALE_WALK
    ekf.add_noise(SCALE, error**2)
    ekf.remember(replace(state, noise_factor=min(step * state.noise_factor_at(now_ns), most), raised_ns=now_ns))


def leave_stereo(ekf: Ekf, moved_m: float) -> None:
    """For each pose of `vio` whose scale is the IMU's. It sheds the baseline's error, which a pad may have measured."""
    state, deviation = ekf.recall(ScaleState), vio_scale_deviation(rests_on_stereo=False)
    if state.was_measured and not ekf.has_gps:
        ekf.decay(SCALES, math.exp(-moved_m / tuning.BASELINE_ERROR_FADES_M), np.array([deviation**2, 0, 0, 0]))
    elif state.deviation < deviation:
        ekf.add_noise(SCALE, deviation**2 - state.deviation**2)
        ekf.remember(replace(state, deviation=deviation))


def reset_scales(ekf: Ekf, scales: Array, covariance: Array) -> None:
    """To those that a pad has measured, as they may be too far off for a linear update.

    A take-off is drawn again from its start, unless a pad has corrected the track since.
    """
    scale_state, state, frame = ekf.recall(ScaleState), ekf.state, ekf.frame
    assert scale_state.start is not None
    pivot, since_ns = ekf.sensor_position(scale_state.start), scale_state.start_ns
    is_corrected = any(ekf.status(each.name).age_s(since_ns) < 0 for each in ekf.pads)
    sensor = ekf.mount_position  # its track is what grows, and the IMU keeps its distance from it
    if is_corrected or math.dist(pivot, sensor) > tuning.REDRAWN_WITHIN_M:
        pivot, since_ns = sensor, state.time_ns
    growth, axes, gain = scales / ekf.scales - 1, frame.rotation, np.zeros((ekf.size, 3))
    gain[SCALES] = SCALES_FROM_AXES

    def grown(states: slice, vector: Array) -> Array:
        along = vector @ axes
        gain[states] = axes * along * (1 + growth)
        change: Array = axes @ (along * growth)
        return change

    ekf.state = replace(
        state,
        velocity=state.velocity + grown(VELOCITY, state.velocity),
        position=state.position + grown(POSITION, sensor - pivot),
    )
    ekf.frame = Poses(axes, frame.position + grown(FRAME_POSITION, frame.position - pivot))
    for each in (each for each in ekf.pads if each.mapped_ns >= since_ns):
        shift = grown(each.position_states, each.pose.position + each.pose.rotation @ each.seen_from - pivot)
        ekf.put(replace(each, pose=Poses(each.pose.rotation, each.pose.position + shift)))
    ekf.values[SCALES] = gain[SCALES] @ np.log(scales)

    kept = np.eye(ekf.size)
    kept[:, SCALES] -= gain @ AXES_FROM_SCALES
    kept[SCALES] = 0
    ekf.covariance = kept @ ekf.covariance @ kept.T + gain @ covariance @ gain.T
    ekf.remember(replace(scale_state, was_measured=True, is_measured=True))
