"""What the pose graph is made from, picked out of the filter's journal."""

from dataclasses import dataclass, field

import numpy as np

from companion.geometry.rotations import exp_so3
from companion.inertial.state import VELOCITY
from companion.navigation.aids.attitude import Attitude
from companion.navigation.aids.baro import Height
from companion.navigation.aids.gps_model import Concession, Fix
from companion.navigation.aids.odometry_models import ExternalUpdate, PoseMeasurement, VioPose
from companion.navigation.filter import NavigationFilter
from companion.navigation.journal import Entry
from companion.navigation.landmarks import Landmark
from companion.navigation.layout import ODOMETRY_DELAY, SCALE
from companion.navigation.markers.models import Mapping, PadFix, PadView
from companion.navigation.reckoning import Reckoning
from drivers.samples import NS_PER_S, Array

_VIO_JITTER = np.array([0.001, 0.002])
# The odometry has this long to make the next keyframe, before any other measurement does.
_ODOMETRY_DUE_NS = NS_PER_S // 5


@dataclass(frozen=True, slots=True, eq=False)
class Sighting:
    """An odometry pose, restated for the IMU at the keyframe's time."""

    segment: int
    odom_from_imu: Array
    position: Array  # the sensor's, in the odometry's units
    lever: Array  # to that point, in metres on the IMU's axes
    jitter: Array  # deviations of attitude and position
    drift: Array  # see `Attachment`
    stretch: Array  # by which each of its axes is to be multiplied, beyond the scale


@dataclass(slots=True, eq=False)
class Keyframe:
    time_ns: int
    breaks: int
    reckoning: Reckoning
    sighting: Sighting | None
    # As the filter had them:
    attitude: Array
    position: Array
    velocity: Array
    speed_variance: float
    log_scale: float
    scale_variance: float
    solution: Array | None = None  # the graph's, in its layout


@dataclass(frozen=True, slots=True, eq=False)
class Reading:
    """Of GPS, baro or attitude."""

    time_ns: int
    measurement: Fix | Height | Attitude
    reckoning: Reckoning
    velocity: Array
    deviation: float  # of a height
    gps_velocity: Array  # the IMU's, by the receiver; NaN where it gave none or was refused


@dataclass(frozen=True, slots=True, eq=False)
class PadReading:
    time_ns: int
    reckoning: Reckoning
    velocity: Array
    landmark: Landmark
    from_pad: Array  # the IMU's position, on the pad's axes
    deviation: float


@dataclass(slots=True)
class Keyframes:
    spacing_ns: int
    frames: list[Keyframe] = field(default_factory=list)
    readings: list[Reading] = field(default_factory=list)
    pads: list[PadReading] = field(default_factory=list)

    def add(self, entry: Entry) -> None:
        measurement, running = entry.measurement, entry.after
        if isinstance(measurement, Fix) and measurement.concession in (Concession.EARTH, Concession.DATUM):
            self.readings = [each for each in self.readings if not isinstance(each.measurement, Fix)]
        is_witness = isinstance(measurement, Attitude) and not measurement.is_fused and running.north_aligned
        if isinstance(measurement, Fix | Height | Attitude) and (entry.outcome.fused or is_witness):
            deviation = measurement.deviation(running) if isinstance(measurement, Height) else 0.0
            self.readings.append(
                Reading(
                    entry.time_ns,
                    measurement,
                    running.reckoning,
                    running.state.velocity,
                    deviation,
                    _gps_velocity(entry),
                )
            )
        if isinstance(measurement, Mapping) or (isinstance(measurement, PadFix) and entry.outcome.fused):
            self.pads.append(_pad_reading(measurement.view, running))
        sighting = (
            _sighting(measurement, running)
            if isinstance(measurement, PoseMeasurement) and entry.outcome.fused
            else None
        )
        if self.frames:
            last = self.frames[-1]
            waits_ns = _ODOMETRY_DUE_NS if last.sighting and not sighting else 0
            if entry.time_ns - last.time_ns < 0.95 * self.spacing_ns + waits_ns:
                return
        state = running.state
        speed_variance = state.plain_covariance(running.covariance).diagonal()[VELOCITY].max()
        self.frames.append(
            Keyframe(
                entry.time_ns,
                running.breaks,
                running.reckoning,
                sighting,
                state.world_from_imu,
                running.position,
                state.velocity,
                speed_variance,
                running.values[SCALE],
                running.covariance[SCALE, SCALE],
            )
        )

    def keep_last(self, count: int) -> None:
        del self.frames[:-count]
        self.readings = [each for each in self.readings if each.time_ns >= self.frames[0].time_ns]
        self.pads = [each for each in self.pads if each.time_ns >= self.frames[0].time_ns]


def _pad_reading(view: PadView, running: NavigationFilter) -> PadReading:
    seen, _, noise = view.expect(running)
    landmark, state = running.landmark_of(view.pad), running.state
    assert landmark
    from_pad = (state.position - seen.position) @ landmark.pose.rotation
    return PadReading(view.time_ns, running.reckoning, state.velocity, landmark, from_pad, noise[1:, 1:].trace() ** 0.5)


def _gps_velocity(entry: Entry) -> Array:
    if not isinstance(entry.measurement, Fix) or entry.outcome.variances is None:
        return np.full(3, np.nan)
    residual = entry.measurement.linearise(entry.after)[0][3:]
    return np.where(np.isnan(entry.outcome.variances[3:]), np.nan, entry.after.state.velocity + residual)


def _sighting(measurement: PoseMeasurement, running: NavigationFilter) -> Sighting:
    assert running.attachment
    drift, state = running.attachment.drift, running.state
    stretch = running.scales / running.scale
    if isinstance(measurement, VioPose):
        pose = measurement.pose
        return Sighting(
            measurement.segment, pose.odom_from_imu, pose.position, np.zeros(3), _VIO_JITTER, drift, stretch
        )
    assert isinstance(measurement, ExternalUpdate)
    delay_s = running.values[ODOMETRY_DELAY]
    attitude = measurement.pose.odom_from_sensor @ running.mount.rotation.T
    attitude = attitude @ exp_so3(delay_s * (measurement.gyro - state.gyro_bias))
    lever = running.mount.position - delay_s * state.world_from_imu.T @ state.velocity
    return Sighting(measurement.segment, attitude, measurement.pose.position, lever, measurement.jitter, drift, stretch)
